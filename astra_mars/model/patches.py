"""The patch operators P_j, for every position at stride 1, with no wrap-around.

The image has two axes or three. A patch is a *box*: its sides, or one side for a square. A flat
box in a volume lies within a slice.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..runtime.device import Array, namespace

Box = int | tuple[int, ...]


def sides(box: Box, dimensions: int) -> tuple[int, ...]:
    """The box's side along each axis of an image."""
    given = box if isinstance(box, tuple) else (box, box)
    return (1,) * (dimensions - len(given)) + given


def patch_grid(size: tuple[int, ...], box: Box) -> tuple[int, ...]:
    """How many patches fit along each axis."""
    return tuple(n - side + 1 for n, side in zip(size, sides(box, len(size)), strict=True))


def centres(image: Array, box: Box) -> Array:
    """The image at the middle of each patch: a view of it, on the patch grid."""
    middle = tuple(side // 2 for side in sides(box, image.ndim))
    return image[_window(middle, patch_grid(image.shape, box))]


def lattice(grid: tuple[int, ...], stride: int) -> np.ndarray:
    """Weights for the rows of the patch grid, by which one row in `stride` stands for them all.

    From slice to slice the rows take turns. The first and last always count, to cover the border.
    """
    rows = np.float32(stride) * (np.indices((*grid[:-1], 1)).sum(0) % stride == 0)
    rows[..., [0, -1], :] = (rows[..., [0, -1], :] + 1) / 2
    return rows


def extract(image: Array, box: Box) -> Array:
    """R_1: every patch as a column."""
    xp = namespace(image)
    shifted = [image[window] for window in _windows(image.shape, box)]
    return xp.reshape(xp.stack(shifted), (len(shifted), math.prod(shifted[0].shape)))


def overlap_add(columns: Array, size: tuple[int, ...], box: Box) -> Array:
    """sum_j P_j' columns[:, j], the adjoint of `extract`."""
    xp, grid = namespace(columns), patch_grid(size, box)
    image = xp.zeros(size, dtype=columns.dtype)
    for k, window in enumerate(_windows(size, box)):
        image[window] += xp.reshape(columns[k, :], grid)
    return image


def coverage(weights: Array, box: Box) -> Array:
    """The diagonal of sum_j weights_j P_j' P_j, for weights on the patch grid."""
    xp = namespace(weights)
    for axis, side in enumerate(sides(box, weights.ndim)):
        line = tuple(side if other == axis else 1 for other in range(weights.ndim))
        size = tuple(n + extra - 1 for n, extra in zip(weights.shape, line, strict=True))
        wider = xp.zeros(size, dtype=weights.dtype)
        for window in _windows(size, line):
            wider[window] += weights
        weights = wider
    return weights


def _windows(size: tuple[int, ...], box: Box) -> Iterator[tuple[slice, ...]]:
    """For each place in a patch, where it lies in the image over all patches."""
    grid = patch_grid(size, box)
    return (_window(corner, grid) for corner in np.ndindex(sides(box, len(size))))


def _window(corner: tuple[int, ...], grid: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(first, first + n) for first, n in zip(corner, grid, strict=True))
