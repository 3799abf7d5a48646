"""Scatter: a smooth haze of photons that were deflected in the object, and still were counted.

A ray with the transmission p scatters in proportion to `-p^k log p`: the matter that it meets,
times the chance of getting through. The haze is that source, blurred by a wide Gaussian.

Arrays are (rows, views, channels), in shares of the open beam.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

_SHADOW = 0.1  # of the thickest line integral; rays that read more are behind the object
_MOST = 0.9  # of a reading; taking off more would leave only noise
_DARKEST = 1e-4  # of the beam
_ROUNDS = 3  # the haze is made from the readings less the haze, which settles quickly


class Shape(NamedTuple):
    """Of a haze. The defaults serve unless it is fitted.

    Attributes:
        width: the Gaussian's standard deviation over the detector's width; infinite if it is even.
        power: k. It is 1 for photons that are deflected once, and less for a thick object's.
    """

    width: float = 1 / 8
    power: float = 1.0


@dataclass(frozen=True, eq=False)
class Overview:
    """The transmission of evenly spaced detector rows, in bins of channels.

    Attributes:
        rows: their numbers.
        binning: the channels in a bin.
        aspect: the distance between these rows, over the width of a bin.
        levels: what air reads in each view, as a line integral. It has been taken off.
    """

    transmission: np.ndarray
    rows: range
    binning: int
    aspect: float
    levels: np.ndarray

    def of_views(self, views: np.ndarray) -> Self:
        return replace(self, transmission=self.transmission[:, views], levels=self.levels[views])

    def pattern(self, primary: np.ndarray, shape: Shape) -> np.ndarray:
        """The haze that these unscattered rays cause, scaled to a mean of 1 behind the object."""
        if shape.width == np.inf:
            return np.ones_like(primary)
        integrals = integrals_of(primary).clip(0)
        sigma = shape.width * primary.shape[2]
        source = integrals * np.exp(-shape.power * integrals)
        haze = ndimage.gaussian_filter(source, (sigma / self.aspect, 0, sigma), mode="nearest")
        shadow = integrals >= _SHADOW * np.quantile(integrals, 0.99)
        return haze / (haze[shadow].mean() or 1)

    def haze(self, share: float, shape: Shape) -> np.ndarray:
        """The haze in these readings, if its mean behind the object is `share`."""
        haze = np.zeros_like(self.transmission)
        for _ in range(_ROUNDS if share else 0):
            haze = np.float32(share) * self.pattern(less_haze(self.transmission, haze), shape)
        return haze

    def at(self, haze: np.ndarray, row: int, channels: int) -> np.ndarray:
        """A haze in any row of the detector, as (views, channels) in shares of the flat field."""
        up = np.interp(row, self.rows, range(len(self.rows)))
        across = (np.arange(channels) + 0.5) / self.binning - 0.5
        coarse = _interpolated(haze, up, 0) * np.exp(-self.levels[:, None])
        return _interpolated(coarse, across, 1).astype(np.float32)


def less_haze(transmission: np.ndarray, haze: np.ndarray) -> np.ndarray:
    return transmission - np.minimum(haze, _MOST * np.maximum(transmission, 0))


def integrals_of(transmission: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(transmission, _DARKEST))


def _interpolated(values: np.ndarray, places: np.ndarray | float, axis: int) -> np.ndarray:
    places = np.clip(places, 0, values.shape[axis] - 1)
    below = np.floor(places).astype(int)
    low, high = (np.take(values, below + step, axis, mode="clip") for step in (0, 1))
    return low + np.float32(places - below) * (high - low)
