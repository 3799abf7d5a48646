"""PWLS on a small tile of a volume, with no projector.

Near a voxel, projecting and back-projecting is a filter. With x0 an FDK of the readings by a bare
ramp, the gradient of the data term is about

    D M D (T x - x0),    D^2 = A'w,    M = 1 / (pi f) in the slice's plane

where T is the blur of projecting and then FDK. M is levelled off at low frequencies, which FDK gets
right anyway, so that it reaches only a few voxels and tiles can be solved apart.

A sparsity penalty curves far more than this data term, so plain steps would be short. The first
iterations therefore use a *softened* penalty, `gain s R(x / s)`, whose thresholds are s times as
high and whose curvature is s times as low. The last iteration has s = 1, which is the true cost.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from ..priors.protocol import Penalty
from ..runtime.device import Array, dot, namespace
from ..runtime.fusion import fused
from .base import clip
from .fast import extrapolated

_LEVEL = 1 / 16  # cycles a pixel, below which M rises no further
# The first s is this factor over that power of the ratio. Both were fitted over doses 1000 to 1.
_SOFTNESS, _SOFTNESS_POWER, _LEAST_SOFTNESS = 0.42, 0.7, 1.5
_FIRST_GAIN = 0.55  # at the first s; high thresholds would otherwise take too much contrast
_MOMENTUM, _OVERSHOOT = 0.55, 0.8  # with these, steps of up to 1.07 times a majorizer's are stable
_HEADROOM = 1.3  # the preconditioner is exact for this many times the usual ratio


@dataclass(frozen=True)
class LocalModel:
    """What all tiles of a scan share.

    Attributes:
        blur: the variance of T along z, y and x, in voxels squared.
        ratio: the usual D^2 over the penalty's curvature D_R.
    """

    blur: tuple[float, float, float]
    ratio: float

    @property
    def softness(self) -> float:
        """s in the first iteration."""
        return max(_SOFTNESS * self.ratio**-_SOFTNESS_POWER, _LEAST_SOFTNESS)

    def spectra(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """T and M, for a real FFT of this shape."""
        z, y, x = np.ix_(*map(np.fft.fftfreq, shape[:2]), np.fft.rfftfreq(shape[2]))
        blur = math.prod(_blur(*axis) for axis in zip((z, y, x), self.blur, strict=True))
        response = 1 / (np.pi * np.hypot(np.hypot(y, x), _LEVEL))
        return np.asarray(blur, np.float32), response.astype(np.float32)


def _blur(frequency: np.ndarray, variance: float) -> np.ndarray:
    """Three taps, applied as many times as keeps the response well above 0."""
    times = max(math.ceil(2.5 * variance), 1)
    return (1 - 2 * variance / times * np.sin(np.pi * frequency) ** 2) ** times


class Tile:
    """Arrays have the tile's shape. Only changes are filtered, so an FFT may wrap round its edges.

    Args:
        weights: D^2.
    """

    def __init__(self, model: LocalModel, weights: Array, bounds: tuple[float, float]) -> None:
        xp, (blur, response) = namespace(weights), model.spectra(weights.shape)
        self._model, self._weights, self._bounds = model, weights, bounds
        self._blur, self._response = xp.asarray(blur), xp.asarray(response)
        self._steepest, self._root = float(response.max()), xp.sqrt(weights)

    def blurred(self, image: Array) -> Array:
        """T x"""
        return convolve(self._blur, image)

    def along(self, change: Array, residual: Array) -> tuple[float, float]:
        """The data term's slope and curvature along a change, from an image with this residual."""
        filtered = self._root * convolve(self._response, self._root * change)
        return -dot(filtered, residual), dot(filtered, self.blurred(change))

    def solve(
        self, start: Array, residual: Array, iterations: Iterable[tuple[Penalty, float]]
    ) -> tuple[Array, float]:
        """The image and its last penalty, from `start`, whose residual is x0 - T start.

        Each iteration is a penalty and its softening: 1 for the first s, falling to 0 for s = 1.
        """
        root, model, hessian = self._root, self._model, self._blur * self._response
        pull = root * convolve(self._response, root * residual)
        x = previous = began = clip(start, *self._bounds)
        value: Any = 0.0
        for penalty, softening in iterations:
            s, gain = model.softness**softening, _FIRST_GAIN**softening
            began = extrapolated(x, previous, began, _MOMENTUM, _OVERSHOOT, *self._bounds)
            value, of_penalty = penalty.update(began / s)
            of_data = convolve(hessian, root * (began - start))
            ratio = _HEADROOM * model.ratio * s / gain
            curvatures = penalty.curvature, gain / s, self._weights, self._steepest, ratio
            plain, free, scale, scaled = _plain_step(
                began, of_penalty, gain, of_data, root, pull, *curvatures, *self._bounds
            )
            step = convolve(1 / (1 + ratio * hessian), scaled)
            previous, x = x, _moved(began, plain, free, scale, step, *self._bounds)
        return x, float(value)


def convolve(spectrum: Array, image: Array) -> Array:
    xp = namespace(image)
    fft, whole = scipy.fft if xp is np else xp.fft, {"s": image.shape, "axes": (0, 1, 2)}
    transformed = fft.rfftn(image, **whole)
    transformed *= spectrum
    return fft.irfftn(transformed, **whole)


@fused
def _plain_step(
    x: Array,
    of_penalty: Array,
    gain: float,
    of_data: Array,
    root: Array,
    pull: Array,
    curvature: Array,
    softened: float,
    weights: Array,
    steepest: float,
    ratio: float,
    lower: float,
    upper: float,
) -> tuple[Array, ...]:
    """The majorizer's step, the voxels that it leaves off the bounds, and what the preconditioner
    `S (1 + ratio M T)^-1 S` takes: S, and S times the gradient of those voxels."""
    xp = namespace(x)
    gradient, curvature = gain * of_penalty + root * of_data - pull, softened * curvature + 1e-20
    plain = x - gradient / (curvature + steepest * weights)
    free = (plain > lower) & (plain < upper)
    scale = 1 / xp.sqrt(xp.maximum(curvature, weights / ratio))
    return plain, free, scale, xp.astype(free, x.dtype) * scale * gradient


@fused
def _moved(x: Array, plain: Array, free: Array, scale: Array, step: Array, *bounds: float) -> Array:
    return clip(namespace(x).where(free, x - scale * step, plain), *bounds)
