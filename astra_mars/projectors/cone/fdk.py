"""Filtered back projection of a cone beam (Feldkamp, Davis and Kress, 1984).

Each row is weighted and filtered as a fan beam's is. The projector's adjoint then back-projects:
but for a factor on each reading, it has FDK's inverse square of the depth.
"""

import math

import numpy as np

from ...core import cone
from ...core.geometry import Geometry
from ...runtime.device import Device
from ...runtime.threads import Workers
from ..fbp import ramp_filter, smooth
from ..redundancy import ray_weights
from . import cuda
from .cpu import ConeOperator
from .roll import Resampler

_READINGS = 2**25  # filtered at a time


class FDK:
    """The tables for one geometry.

    Where the panel ends inside the object, the readings are continued: sideways as a round
    object's, and up and down by the last row. So the object has no bright rim or dark ends.
    """

    def __init__(self, geometry: Geometry, workers: Workers) -> None:
        g, (near, far) = geometry.replace(roll=0.0), geometry.distances
        self._workers, self._roll = workers, Resampler(geometry, g) if geometry.roll else None
        # Both sides reach as far as the longer, and filtered views are needed out to the corners.
        sine, reach = min(cone.radius(g) / near, 0.87), math.ceil(g.channels / 2)
        half = min(far / g.pitch * math.tan(math.asin(sine)) + 2, 2 * g.channels)
        half = max(half, g.channels / 2 + abs(g.offset) + reach)
        left, right = (round(half - g.channels / 2 - side * g.offset) for side in (-1, 1))
        ends = (cone.heights(g)[[0, -1]] + [-g.spacing / 2, g.spacing / 2])[:, None]
        reached = cone.in_cells(g, 0, ends * far / near / [1 - sine, 1 + sine])[0]
        past = np.ceil([-reached.min(), reached.max() + 1 - g.rows]).clip(0, 2 * g.rows + 64)
        below, above = map(int, past)
        self._sides, self._ends, self._reach = (left, right), (below, above), reach
        self._halves = [max(g.channels / 2 + side * g.offset, 0) for side in (-1, 1)]
        self._wide = g.replace(
            channels=left + g.channels + right,
            offset=g.offset + (right - left) / 2,
            rows=below + g.rows + above,
            row_offset=g.row_offset + (above - below) / 2,
        )
        self._cosines = cone.cosines(self._wide)[below : below + g.rows]
        self._weights = _weights(g, self._wide, reach)
        self._operator = ConeOperator(self._wide, workers)

    def runs_on(self, device: Device) -> bool:
        """Whether there is a card, and FDK_CUDA takes this scan."""
        return device.gpu is not None and cuda.offers_fdk(self._wide)

    def __call__(
        self, sinogram: np.ndarray, cutoff: float, device: Device | None = None
    ) -> np.ndarray:
        """The volume, with a Hann window along the rows that ends at `cutoff` times Nyquist."""
        g, heights = self._wide, (self._ends, (0, 0), (0, 0))
        if device is not None and self.runs_on(device):
            weighted = self._weighted(sinogram, np.arange(g.views), cutoff)
            return cuda.fdk(
                g, np.pad(weighted * np.float32(g.views / np.pi), heights, "edge"), device
            )

        voxel = g.pixel**2 * g.aspect * g.spacing
        gains = cone.cosines(g)[:, None] * np.float32(g.row_pitch / g.magnification / voxel)
        volume = np.zeros(self._operator.size, np.float32)
        parts = math.ceil(math.prod(self._operator.shape) / _READINGS)
        for views, operator in self._operator.subsets(parts):
            weighted = self._weighted(sinogram, views, cutoff)
            weighted *= self._cosines[:, None]
            filtered = np.pad(self._workers.map(ramp_filter, weighted), heights, "edge")
            filtered *= gains
            volume += operator.adjoint(filtered)
        return volume

    def _weighted(self, sinogram: np.ndarray, views: np.ndarray, cutoff: float) -> np.ndarray:
        """Some views on the wide panel: level, smoothed, and weighted for lines seen twice."""
        level = self._roll(sinogram[:, views]) if self._roll else sinogram[:, views]
        weights = self._weights[views]

        def weigh(row: np.ndarray) -> np.ndarray:
            return weights * _continued(smooth(row, cutoff), self._sides, self._halves, self._reach)

        return np.stack(self._workers.map(weigh, level))


def _continued(
    row: np.ndarray, sides: tuple[int, int], halves: list[float], most: int
) -> np.ndarray:
    """Views with more channels, as if a round object on the axis ran up to `most` past each end.

    `halves` are the channels from the axis to each end.
    """
    sample = np.sort(row[:, :: max(1, row.shape[1] // 32)])
    # The longest chord, less noise and grains; but not the air's, beside a small object.
    peak = np.maximum(sample[:, [int(0.8 * sample.shape[1])]], 0.7 * row.max(1, keepdims=True))
    peak, ends = np.maximum(peak, 1e-20), []
    for edge, count, half in zip((row[:, :1], row[:, -1:]), sides, halves, strict=True):
        inside = np.sqrt(1 - (edge / peak).clip(0, 0.999) ** 2)  # the panel's share of the radius
        length = (half / inside - half).clip(2, max(most, 2))
        past = np.arange(1, count + 1, dtype=np.float32)
        fall = past * (2 * half + past) / (length * (2 * half + length))
        ends.append(edge * np.sqrt((1 - fall).clip(0)))
    return np.hstack([ends[0][:, ::-1], row, ends[1]])


def _weights(geometry: Geometry, wide: Geometry, reach: int) -> np.ndarray:
    """(views, cells of the wide panel). The short side of a half-field scan is not continued."""
    g = geometry
    cells = np.arange(wide.channels) - (wide.channels - 1) / 2 + wide.offset  # from the axis
    low, high = g.offset - g.channels / 2, g.offset + g.channels / 2
    low, high = (
        low - reach * (g.offset < g.channels / 8),
        high + reach * (g.offset > -g.channels / 8),
    )
    inside = np.stack([np.minimum(c - low, high - c) for c in (cells, -cells)])
    taper = np.clip(2 * min(-low, high), 2, max(reach / 2, 2))
    fan = np.arctan(cells * g.pitch / g.distances[1])
    return ray_weights(g.angles, fan[None], inside[None] / taper).astype(np.float32)
