"""A fan beam's rays from parallel ones, by cubic interpolation: across each view, then round."""

import math

import numpy as np
import scipy.sparse

from ..core.geometry import Geometry
from .orbit import Orbit

_FINER = 1.5  # than the band needs, for the sake of the interpolation
_SPARE_VIEWS = 96  # so that a small image's corners are sampled well


class Rebinning:
    """Attributes: `lines`, the arguments of `Radon` for the half turn of views that it reads."""

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        radius = (max(geometry.extent) / 2 + math.hypot(*geometry.centre)) / geometry.pixel
        views = math.ceil(math.pi * radius) + _SPARE_VIEWS
        band, step, channels = orbit.band, 0.5 / orbit.band / _FINER, geometry.channels
        half = math.ceil(np.abs(orbit.edges).max() / step) + 3
        self.lines = np.arange(views) * np.pi / views, -half * step, step, 2 * half + 1, 0.0, band
        self._shape = geometry.shape

        # A channel is the mean of several lines. Half a turn on, it lies across the axis.
        count = 2 * math.ceil(orbit.width) + 2
        shares = (np.arange(count) + 0.5) / count
        places = orbit.edges[:-1, None] + np.diff(orbit.edges)[:, None] * shares
        cells, weights = _cubic(np.stack([places, -places], 1) / step + half)
        self._across = _rows(weights / count, cells, 2 * channels, 2 * half + 1)
        self._across.sum_duplicates()

        tilts = (orbit.tilts[:-1] + orbit.tilts[1:]) / 2
        turns, weights = _cubic((orbit.angles[:, None] + tilts) * (views / np.pi))
        turns %= 2 * views
        turns += 2 * views * np.arange(channels)[:, None]
        self._round = _rows(weights, turns, math.prod(self._shape), 2 * views * channels)

    def forward(self, views: np.ndarray) -> np.ndarray:
        return (self._round @ (self._across @ views.T).ravel()).reshape(self._shape)

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        turns = self._round.T @ np.asarray(sinogram, np.float32).ravel()
        return (self._across.T @ turns.reshape(self._across.shape[0], -1)).T


def _cubic(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four samples round each place, along a new last axis, and Lagrange's weights for them."""
    below = np.floor(places)
    t = (places - below).astype(np.float32)
    a, b, c = t + 1, t - 1, t - 2
    weights = np.stack([-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6], -1)
    return below.astype(np.int32)[..., None] + np.arange(-1, 3, dtype=np.int32), weights


def _rows(
    values: np.ndarray, columns: np.ndarray, count: int, width: int
) -> scipy.sparse.csr_array:
    """A sparse matrix of `count` rows that all have as many entries."""
    kind = scipy.sparse.get_index_dtype(maxval=values.size)
    starts = np.arange(count + 1, dtype=kind) * (values.size // count)
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, width))
