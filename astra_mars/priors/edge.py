"""The edge-preserving penalty (EP), written plainly for any array library."""

from ..runtime.device import Array, dot, namespace

_ENDS = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}  # the pixels with that neighbour


def neighbours(dimensions: int, spacing: float) -> dict[tuple[int, ...], float]:
    """The step to each neighbour, one of every opposite two, and the pair's share.

    They are the 8 in a slice, with diagonals halved, and the 2 in the slices on either side. Those
    stand for a whole axis, which within a slice has a share of 2.
    """
    shares = {(0, 0, 1): 1.0, (0, 1, 0): 1.0, (0, 1, 1): 0.5, (0, 1, -1): 0.5}
    if dimensions == 3:
        shares[1, 0, 0] = 2 / max(spacing, 1) ** 2
    return {step[-dimensions:]: share for step, share in shares.items()}


class EdgePreserving:
    """sum over pairs of share sqrt(b_j b_k) d^2 (sqrt(1 + (t / d)^2) - 1), where t = x_j - x_k.

    Args:
        strengths: b, an image or a volume: beta times the certainty of each pixel.
        delta: d, the difference at which the penalty turns from quadratic to linear.
        spacing: of a volume's slices, in pixels.
    """

    def __init__(self, strengths: Array, delta: float, spacing: float = 1.0) -> None:
        xp = namespace(strengths)
        self._root, self._delta = xp.sqrt(strengths), delta
        self._neighbours = neighbours(strengths.ndim, spacing)
        self._pairs = [
            (tuple(_ENDS[n] for n in step), tuple(_ENDS[-n] for n in step), share)
            for step, share in self._neighbours.items()
        ]
        self.curvature = xp.zeros_like(strengths)
        for j, k, share in self._pairs:
            self.curvature[j] += 2 * share * self._root[k]
            self.curvature[k] += 2 * share * self._root[j]
        self.curvature *= self._root

    def update(self, image: Array) -> tuple[float, Array]:
        xp = namespace(image)
        value, gradient = 0.0, xp.zeros_like(image)
        for j, k, share in self._pairs:
            weights, difference = share * self._root[j] * self._root[k], image[j] - image[k]
            square = difference * difference
            root = xp.sqrt(1 + square / self._delta**2)
            value += dot(weights, square / (root + 1))  # d^2 (root - 1), without the cancellation
            slope = weights * difference / root
            gradient[j] += slope
            gradient[k] -= slope
        return value, gradient

    def gradient(self, image: Array) -> Array:
        return self.update(image)[1]
