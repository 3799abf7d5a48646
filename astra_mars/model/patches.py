"""The patch operators P_j, for every position at stride 1, with no wrap-around."""

from ..runtime.device import Array, namespace


def patch_grid(size: tuple[int, ...], patch: int) -> tuple[int, int]:
    """How many patches fit down and across an image."""
    return size[0] - patch + 1, size[1] - patch + 1


def extract(image: Array, patch: int) -> Array:
    """R_1: every patch as a column."""
    xp = namespace(image)
    down, across = patch_grid(image.shape, patch)
    shifted = [image[i : i + down, j : j + across] for i in range(patch) for j in range(patch)]
    return xp.reshape(xp.stack(shifted), (patch * patch, -1))


def overlap_add(columns: Array, size: tuple[int, int], patch: int) -> Array:
    """sum_j P_j' columns[:, j], the adjoint of `extract`."""
    xp = namespace(columns)
    down, across = patch_grid(size, patch)
    image = xp.zeros(size, dtype=columns.dtype)
    for k in range(patch * patch):
        i, j = divmod(k, patch)
        image[i : i + down, j : j + across] += xp.reshape(columns[k, :], (down, across))
    return image


def coverage(weights: Array, patch: int) -> Array:
    """The diagonal of sum_j weights_j P_j' P_j, for weights on the patch grid."""
    xp = namespace(weights)
    for _ in range(2):
        wider = xp.zeros((weights.shape[0] + patch - 1, weights.shape[1]), dtype=weights.dtype)
        for i in range(patch):
            wider[i : i + weights.shape[0], :] += weights
        weights = wider.T
    return weights
