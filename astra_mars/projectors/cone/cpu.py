"""The matched pair of 3D projectors for the CPU, where ASTRA has none. It takes any poses."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.geometry import Geometry
from ...runtime import simd
from ...runtime.threads import Workers
from ..protocol import interleaved
from . import kernel
from .footprints import Bricks, Sheets, slant
from .scene import Grid, Poses
from .upright import column_axes, is_upright, resampled, spread, upright

HELD = 2**26  # readings that a back projection holds at a time
_TASK = 2**19  # readings that a thread prepares at a time
_VIEWS = 12  # for one task of the forward projection, which reads the whole volume

Readings = Callable[[np.ndarray], np.ndarray]  # from some views' indices to their readings


class Pair:
    """From (slices, rows, columns) to (rows, views, channels), in the poses' unit of length."""

    name = "footprint"

    def __init__(
        self, poses: Poses, grid: Grid, workers: Workers, width: int | None = None
    ) -> None:
        self.size, self.shape = tuple(grid.counts[::-1].tolist()), poses.shape
        axes, lanes = column_axes(poses), simd.token(width or simd.native_width())
        self._groups = [
            _Group(poses, np.flatnonzero(axes == axis), axis, grid, workers, lanes)
            for axis in np.unique(axes)
        ]

    def forward(self, image: np.ndarray) -> np.ndarray:
        image, readings = np.require(image, np.float32, "W"), np.empty(self.shape, np.float32)
        for group in self._groups:
            group.project(image, readings)
        return readings

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        image = np.zeros(self.size, np.float32)
        self.add_adjoint(image, lambda views: sinogram.take(views, axis=1))
        return image

    def add_adjoint(self, image: np.ndarray, readings: Readings) -> None:
        """Back project in place. The threads ask for the readings, a few views at a time."""
        for group in self._groups:
            group.smear(image, readings)

    def part(self, views: slice | np.ndarray) -> "Pair":
        """The operator of some views."""
        part, chosen = copy.copy(self), np.arange(self.shape[1])[views]
        part.shape = self.shape[0], len(chosen), self.shape[2]
        part._groups = [some for group in self._groups if (some := group.part(chosen))]
        return part

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "Pair"]]:
        return [(views, self.part(views)) for views in interleaved(self.shape[1], count)]


class ConeOperator(Pair):
    """The pair of a geometry."""

    def __init__(self, geometry: Geometry, workers: Workers, width: int | None = None) -> None:
        super().__init__(Poses.of(geometry), Grid.of(geometry), workers, width)


class _Group:
    """The views whose columns of voxels run along one axis, which in here is called z."""

    def __init__(
        self, poses: Poses, views: np.ndarray, axis: int, grid: Grid, workers: Workers, lanes: Any
    ) -> None:
        order = np.roll([0, 1, 2], 2 - axis)
        self._views, self._workers, self._lanes = views, workers, lanes
        grid, real = Grid(*(along[order] for along in grid)), poses.part(views)
        real, up = real._replace(vectors=real.vectors[..., order]), np.sign(grid.steps) * [0, 0, 1]
        self._axes, self._steps = 2 - order[::-1], grid.steps
        self._bricks = Bricks.of(tuple(grid.counts.tolist()))
        self._real, self._upright = real.on(grid), upright(real, up).on(grid)
        self._resampled = not is_upright(real, up)
        rows, _, channels = self._upright.shape
        self._panel = channels, rows, len(lanes) * math.ceil(rows / len(lanes))

    def part(self, chosen: np.ndarray) -> "_Group | None":
        """Those of these views that are in the group, on the same upright panels."""
        part = copy.copy(self)
        part._views = np.flatnonzero(np.isin(chosen, self._views))
        own = np.searchsorted(self._views, chosen[part._views])
        part._real, part._upright = self._real.part(own), self._upright.part(own)
        return part if len(own) else None

    def project(self, image: np.ndarray, readings: np.ndarray) -> None:
        image, origins = image.transpose(self._axes), self._bricks.origins()
        width, depth, height = self._bricks.sides
        bricks = simd.aligned_zeros(len(origins), depth, width, height)

        def pack(k: int) -> bool:
            return kernel.exchange(True, image[self._bricks.window(origins[k])], bricks[k])

        filled = np.flatnonzero(self._workers.map(pack, range(len(origins))))
        origins = np.column_stack([origins[filled], filled * bricks[0].size])

        def project(task: np.ndarray) -> None:
            flat, views = self._zeros(len(task))
            sheets = Sheets.of(self._upright.part(task), self._bricks)
            self._run(True, bricks, origins, flat, sheets)
            for part in batches(self._upright.part(task)):
                poses = self._upright.part(task[part])
                lines = (views[part] * slant(poses, self._steps)).transpose(2, 0, 1)
                if self._resampled:
                    lines = resampled(lines, poses, self._real.part(task[part]))
                readings[:, self._views[task[part]]] = lines

        count, threads = len(self._views), self._workers.threads
        tasks = min(threads * math.ceil(count / threads / _VIEWS), count)
        self._workers.map(project, np.array_split(np.arange(count), tasks))

    def smear(self, image: np.ndarray, readings: Readings) -> None:
        for batch in batches(self._upright, HELD):
            self._smear(image.transpose(self._axes), readings, batch)

    def _smear(self, image: np.ndarray, readings: Readings, batch: np.ndarray) -> None:
        flat, views = self._zeros(len(batch))
        width, depth, height = self._bricks.sides

        def pack(part: np.ndarray) -> None:
            given, poses = readings(self._views[batch[part]]), self._upright.part(batch[part])
            if self._resampled:
                given = spread(given, poses, self._real.part(batch[part]))
            target = views[part[0] : part[-1] + 1]
            target[...] = given.transpose(1, 2, 0)
            target *= slant(poses, self._steps)

        def smear(origin: np.ndarray) -> None:
            brick = simd.aligned_zeros(depth, width, height)
            self._run(False, brick, np.array([[*origin, 0]]), flat, sheets)
            kernel.exchange(False, image[self._bricks.window(origin)], brick)

        sheets = Sheets.of(self._upright.part(batch), self._bricks)
        self._workers.map(pack, batches(self._upright.part(batch)))
        self._workers.map(smear, self._bricks.origins())

    def _zeros(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Views as the kernel has them, and the (views, channels, rows) among them that count."""
        channels, rows, padded = self._panel
        shape = count, channels + kernel.SPARE, padded
        flat = simd.aligned_zeros(math.prod(shape) + 2 * kernel.EDGE)
        return flat, flat[kernel.EDGE : -kernel.EDGE].reshape(shape)[:, :channels, :rows]

    def _run(self, forward: bool, bricks: Any, origins: Any, views: Any, sheets: Sheets) -> None:
        sides, panel = self._bricks.sides, self._panel
        kernel.project(forward, bricks.ravel(), origins, sides, views, panel, sheets, self._lanes)


def batches(poses: Poses, most: int = _TASK) -> list[np.ndarray]:
    """The views' indices, in runs of about `most` readings or fewer, and at least one view."""
    count = min(math.ceil(math.prod(poses.shape) / most), poses.shape[1])
    return np.array_split(np.arange(poses.shape[1]), count) if count else []
