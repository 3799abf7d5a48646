"""A data term that does not trust every reading to be what the model says.

    min over g, l of   sum rho(A x - y - g - l)  +  |g / stripes|^2 / 2  +  |l / flicker|^2 / 2

`g` is a gain for each channel and `l` a level for each view. `rho` is `W r^2 / 2` up to a few
standard deviations, and beyond them grows only as a logarithm, as a Student-t does. It is 0 where a
saturated reading is darker than predicted. The plain `W r^2 / 2` curves at least as much
everywhere, so the solver's majorizers still hold.
"""

import math

from ..runtime.device import Array, namespace

_KNEE = 4.0  # standard deviations, where the tail begins
_PATIENCE = 0.7  # a step; the knee comes down to there as the image takes up its sharp detail
_FIRST_KNEE = 100.0
_SAMPLE = 20_000  # readings, from which the spread of the residual is taken
_SHARE, _SIZE = 0.8, 1.2816  # of a standard normal, this share is below this size


class RobustFit:
    """Arrays are (views, channels) or (rows, views, channels), or broadcast to that.

    Args:
        weights: W, which is `unit` over each reading's variance.
        tails: whether outliers lose their weight.
        saturated: 1 for a reading that is only a bound, else 0.
        stripes, flicker: standard deviations of `g` and `l`, in the unit of the sinogram.
    """

    def __init__(
        self,
        weights: Array,
        unit: float,
        *,
        tails: bool = True,
        saturated: Array = None,
        stripes: Array = None,
        flicker: Array = None,
    ) -> None:
        self._weights = self._trust = weights
        self._unit, self._tails, self._saturated, self._steps = unit, tails, saturated, 0
        sizes = (-2, stripes), (-1, flicker)
        self._freedom = [(axis, size**2 / unit) for axis, size in sizes if size is not None]
        self._offsets: list[Array] = [0.0] * len(self._freedom)
        xp = namespace(weights)
        (usable,) = xp.nonzero(xp.reshape(weights, (-1,))[:: _stride(weights.shape)] > 0)
        self._sample = usable * _stride(weights.shape)

    def __call__(self, residual: Array) -> tuple[Array, Array]:
        """The value, as an array of no dimensions, and its gradient by `residual` = Ax - y."""
        xp, value = namespace(residual), 0.0
        for k, (axis, freedom) in enumerate(self._freedom):
            others = sum(self._offsets[:k] + self._offsets[k + 1 :])
            pull = xp.sum(self._trust * (residual - others), axis=axis, keepdims=True)
            pull = pull / (1 + freedom * xp.sum(self._trust, axis=axis, keepdims=True))
            self._offsets[k] = freedom * pull
            value = value + xp.sum(self._offsets[k] * pull) / 2
        for offset in self._offsets:
            residual = residual - offset
        trust = self._weights
        if self._saturated is not None:
            trust = trust * (1 - self._saturated * xp.astype(residual < 0, residual.dtype))
        squares = trust * residual * residual
        if self._tails and self._sample.shape[0]:
            knee = self._spread(squares) * (_KNEE + _FIRST_KNEE * _PATIENCE**self._steps) ** 2
            excess = xp.maximum(squares / knee, 1.0)
            trust = trust / excess
            value = value + (xp.sum(squares / excess) + knee * xp.sum(xp.log(excess))) / 2
        else:
            value = value + xp.sum(squares) / 2
        self._trust, self._steps = trust, self._steps + 1
        return value, trust * residual

    def _spread(self, squares: Array) -> Array:
        """The usual `W r^2`, and no less than noise alone would give."""
        xp = namespace(squares)
        sample = xp.sort(xp.take(xp.reshape(squares, (-1,)), self._sample))
        return xp.maximum(sample[int(_SHARE * sample.shape[0])] / _SIZE**2, self._unit)


def _stride(shape: tuple[int, ...]) -> int:
    """Through the flattened readings, so as to meet every channel."""
    stride = max(1, math.prod(shape) // _SAMPLE)
    return next(n for n in range(stride, stride + shape[-1] + 1) if math.gcd(n, shape[-1]) == 1)
