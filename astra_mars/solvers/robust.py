"""A data term that does not trust every reading to be what the model says.

    min over g, l of   sum rho(A x - y - g - l)  +  |g / stripes|^2 / 2  +  |l / flicker|^2 / 2

`g` is a gain for each channel and `l` a level for each view. `rho` is `W r^2 / 2` up to a few
standard deviations, and beyond them grows only as a logarithm, as a Student-t does. It is 0 where a
saturated reading is darker than predicted. The plain `W r^2 / 2` curves at least as much
everywhere, so the solver's majorizers still hold.

A reading must also miss by several times what the views before and after it do. Where they all
miss, as behind a part that hardens the beam, to believe some and drop others would draw streaks.
"""

import copy
import math
from functools import reduce
from operator import sub
from typing import Any

import numpy as np

from ..runtime.device import Array, namespace, to_host
from ..runtime.fusion import fused, total
from .offsets import Offsets

_KNEE = 5.0  # standard deviations, where the tail begins
# A smooth start misses sharp detail by far more, so the knee comes down to there step by step.
_FIRST_KNEE, _DECAY = 100.0, 0.7
_SETTLED, _ROUNDS = 30, 3  # steps after which it is there, and those that settle gains and levels
_DROPPED = 16.0  # a reading that keeps less than one part in so many of its weight is counted
_SAMPLE = 20_000  # readings, from which the spread of the residual is taken
_SQUARES = {0.8: 1.642, 0.95: 3.841}  # these shares of a standard normal's squares are below these


class RobustFit:
    """Arrays are (views, channels) or (rows, views, channels), or broadcast to that.

    Args:
        weights: W, which is `unit` over each reading's variance.
        order: of the views, by angle. With none, outliers keep their weight.
        saturated: 1 for a reading that is only a bound, else 0.
        stripes, flicker: standard deviations of `g` and `l`, in the unit of the sinogram.
    """

    def __init__(
        self,
        weights: Array,
        unit: float,
        *,
        order: np.ndarray | None,
        saturated: Array = None,
        stripes: Array = None,
        flicker: Array = None,
    ) -> None:
        xp, stride = namespace(weights), _stride(weights.shape)
        self._weights = self._trust = weights
        self._unit, self._saturated, self._steps = unit, saturated, 0
        sizes = (-2, stripes), (-1, flicker)
        self._offsets = [Offsets(weights, unit, s, axis) for axis, s in sizes if s is not None]
        self._sample = xp.nonzero(xp.reshape(weights, (-1,))[::stride] > 0)[0] * stride
        self._seen = self._excess = None
        self._beside = []  # for each view, the one before it and the one after
        if order is not None and len(order) > 1 and self._sample.shape[0]:
            mirrored, place = np.pad(order, 1, mode="reflect"), np.argsort(order)
            self._beside = [xp.asarray(mirrored[place + step]) for step in (0, 2)]

    def __copy__(self) -> "RobustFit":
        """One whose calls leave this one as it is. Arrays are shared, as a call replaces them."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _offsets=[copy.copy(part) for part in self._offsets])
        return twin

    def __call__(self, residual: Array) -> tuple[Any, Array]:
        """The value, which `float` reads, and its gradient by `residual` = Ax - y.

        `g` and `l` take one step each, with the weights that the last call left.
        """
        xp, parts = namespace(residual), self._offsets
        prices = [p.step(_pull, self._trust, residual, *(p.values for p in parts)) for p in parts]
        given = self._weights, self._saturated, residual, *(p.values for p in parts)
        residual, trust, squares = _squared(*given)
        self._seen = xp.sort(xp.take(xp.reshape(squares, (-1,)), self._sample))
        if self._beside:
            beside = (xp.take(squares, views, axis=-2) for views in self._beside)
            knee = (_KNEE + _FIRST_KNEE * _DECAY**self._steps) ** 2
            given = self._quantile(0.8), self._unit, knee, *beside
            value, gradient, trust, self._excess = _with_tails(residual, trust, squares, *given)
        else:
            value, gradient = _without_tails(residual, trust, squares)
        self._trust, self._steps = trust if parts else None, self._steps + 1
        return sum(prices, value), gradient

    def cleaned(self, residual: Array) -> Array:
        """A residual that stays fixed, less its gains and levels, with outliers scaled down."""
        self._steps = _SETTLED
        for _ in range(_ROUNDS if self._offsets else 1):
            gradient = self(residual)[1]
        xp = namespace(residual)
        return gradient / xp.where(self._weights > 0, self._weights, xp.ones_like(self._weights))

    def misfit(self) -> float:
        """The last residual's size over that of the noise; 0 if there is none."""
        if self._seen is None or not self._seen.shape[0]:
            return 0.0
        return math.sqrt(float(self._quantile(0.95)) / _SQUARES[0.95] / self._unit)

    def outliers(self) -> np.ndarray:
        """For each row, the readings that had next to no weight in the last call."""
        if self._excess is None:
            return np.zeros(self._weights.shape[:-2] or 1, int)
        return np.atleast_1d(np.count_nonzero(to_host(self._excess > _DROPPED), axis=(-2, -1)))

    def _quantile(self, share: float) -> Array:
        """The `W r^2` that this share of the readings is below."""
        assert self._seen is not None
        return self._seen[int(share * self._seen.shape[0]), ...]


def _pull(trust: Array, residual: Array, *offsets: Array) -> Array:
    return trust * reduce(sub, offsets, residual)


@fused
def _squared(trust: Array, saturated: Array, residual: Array, *offsets: Array) -> Any:
    residual = reduce(sub, offsets, residual)
    if saturated is not None:
        trust = trust * (1 - saturated * namespace(trust).astype(residual < 0, residual.dtype))
    return residual, trust, trust * residual * residual


@fused
def _without_tails(residual: Array, trust: Array, squares: Array) -> Any:
    return total(squares) / 2, trust * residual


@fused
def _with_tails(
    residual: Array,
    trust: Array,
    squares: Array,
    quantile: Array,
    unit: float,
    knee: float,
    *beside: Array,
) -> Any:
    xp = namespace(residual)
    usual = xp.maximum(xp.maximum(*beside), xp.maximum(quantile / _SQUARES[0.8], unit))
    bend = usual * knee
    excess = xp.maximum(squares / bend, 1.0)
    trust, squares = trust / excess, xp.minimum(squares, bend) + bend * xp.log(excess)
    return *_without_tails(residual, trust, squares), trust, excess


def _stride(shape: tuple[int, ...]) -> int:
    """Through the flattened readings, so as to meet every channel."""
    stride = max(1, math.prod(shape) // _SAMPLE)
    return next(n for n in range(stride, stride + shape[-1] + 1) if math.gcd(n, shape[-1]) == 1)
