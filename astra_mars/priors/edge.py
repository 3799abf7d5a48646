"""The edge-preserving penalty (EP)."""

from ..runtime.device import Array, dot, namespace

_ALL, _HEAD, _TAIL = slice(None), slice(None, -1), slice(1, None)
_NEIGHBOURS = (  # each pair of the 8-neighbourhood once, with diagonals halved
    ((_ALL, _HEAD), (_ALL, _TAIL), 1.0),
    ((_HEAD, _ALL), (_TAIL, _ALL), 1.0),
    ((_HEAD, _HEAD), (_TAIL, _TAIL), 0.5),
    ((_HEAD, _TAIL), (_TAIL, _HEAD), 0.5),
)


class EdgePreserving:
    """sum over pairs of sqrt(b_j b_k) d^2 (sqrt(1 + (t / d)^2) - 1), where t = x_j - x_k.

    Args:
        strengths: b, an image: beta times the certainty of each pixel.
        delta: d, the difference at which the penalty turns from quadratic to linear.
    """

    def __init__(self, strengths: Array, delta: float) -> None:
        xp = namespace(strengths)
        root, self._delta = xp.sqrt(strengths), delta
        self._pairs = [(j, k, share * root[j] * root[k]) for j, k, share in _NEIGHBOURS]
        self.curvature = xp.zeros_like(strengths)
        for j, k, weights in self._pairs:
            self.curvature[j] += 2 * weights
            self.curvature[k] += 2 * weights

    def update(self, image: Array) -> tuple[float, Array]:
        xp = namespace(image)
        value, gradient = 0.0, xp.zeros_like(image)
        for j, k, weights in self._pairs:
            difference = image[j] - image[k]
            square = difference * difference
            root = xp.sqrt(1 + square / self._delta**2)
            value += dot(weights, square / (root + 1))  # d^2 (root - 1), without the cancellation
            slope = weights * difference / root
            gradient[j] += slope
            gradient[k] -= slope
        return value, gradient

    def gradient(self, image: Array) -> Array:
        return self.update(image)[1]
