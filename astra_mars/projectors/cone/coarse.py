"""A least-squares image on a coarse grid, for what filtered back projection cannot see."""

import math

import numpy as np

from ...runtime.threads import Workers
from ..protocol import majorizer
from .cpu import Pair
from .scene import Grid, Poses

_VOXELS = 2**16  # about the most, which keeps a solve to a second or so
_VIEWS = 64  # enough for such a grid
_ITERATIONS = 40  # more gain little, and begin to fit the noise
_MARGIN = 0.15  # of the volume, added on each side for an object that goes on past it


class Coarse:
    """A scan with binned cells and fewer views, on a grid that is wider than the volume.

    With `plate`, the rays come from above or below, and the object lies within the slices.
    """

    def __init__(self, poses: Poses, grid: Grid, plate: bool, workers: Workers) -> None:
        margins = _MARGIN * grid.counts
        if plate:  # room for all of each ray that crosses the volume
            x, y, z = np.abs(poses.on(grid).central_rays()).T
            margins = np.array([1, 1, 0]) * np.max(np.hypot(x, y) / z) * grid.counts[2]
        spans = grid.counts + 2 * margins
        factor = max(math.ceil((spans.prod() / _VOXELS) ** (1 / 3)), 2)
        counts = np.ceil(spans / factor).astype(int)
        steps = grid.steps * spans / counts
        counts[:2] += 2  # a rim
        middle = grid.first + grid.steps * (grid.counts - 1) / 2
        self.grid = Grid(counts, middle - steps * (counts - 1) / 2, steps)

        self._views = np.unique(np.linspace(0, poses.shape[1], _VIEWS, endpoint=False).astype(int))
        self._bins = up, across = min(factor, poses.rows), min(factor, poses.channels // 2)
        rows, channels = poses.rows // up, poses.channels // across
        vectors = poses.part(self._views).window(0, channels * across, rows * up).vectors
        self.poses = Poses(vectors * [[1], [1], [across], [up]], rows, channels, poses.parallel)
        self.operator, self._plate = Pair(self.poses, self.grid, workers), plate

    def solve(self, readings: np.ndarray) -> np.ndarray:
        """The coarse image, nowhere negative: scaled gradient steps, with Nesterov's momentum."""
        operator = self.operator
        (rows, views, channels), (up, across) = operator.shape, self._bins
        cells = readings[: rows * up, self._views, : channels * across]
        binned = cells.reshape(rows, up, views, channels, across).mean((1, 4), dtype=np.float32)
        weights = np.ones(operator.shape, np.float32)
        if self._plate:  # a ray that leaves by the side may have met more of the plate
            rim = np.ones(operator.size, np.float32)
            chords = operator.forward(rim)
            rim[:, 1:-1, 1:-1] = 0
            weights *= np.abs(operator.forward(rim)) < chords / 50
        curvature = majorizer(operator, weights)
        steps = 1 / np.maximum(curvature, curvature.max() / 100 + 1e-30)
        image = ahead = np.zeros(operator.size, np.float32)
        for k in range(_ITERATIONS):
            gradient = operator.adjoint(weights * (operator.forward(ahead) - binned))
            image, before = np.maximum(ahead - steps * gradient, 0), image
            ahead = image + k / (k + 3) * (image - before)
        return image

    def add(self, volume: np.ndarray, grid: Grid, image: np.ndarray) -> None:
        """Add a coarse image to a volume on this grid, by linear interpolation."""
        x, y, z = map(_interpolation, grid.middles(), self.grid.middles())
        for target, shares in zip(volume, z, strict=True):
            target += y @ np.tensordot(shares, image, 1) @ x.T


def _interpolation(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """(fine, coarse): the shares of evenly spaced places in others."""
    step = abs(coarse[1] - coarse[0]) if len(coarse) > 1 else 1.0
    away = np.abs(fine.clip(coarse.min(), coarse.max())[:, None] - coarse) / step
    return np.maximum(1 - away, 0).astype(np.float32)
