"""A scan's readings on a coarse detector, and a grid that holds all that those rays cross."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..core import poses
from ..core.geometry import POSED, Geometry
from ..core.regions import is_steep, slices_crossed
from ..core.scan import Scan
from ..errors import InputError
from .sample import line_integrals

_BLUR = 0.35  # bins; about a cell's own. More would pass for a narrower cone
_KNOWN = 0.5  # the least share of a bin's readings that must have any weight
_FEWEST_ROWS = 4  # of a coarse panel, where the real one has as many
_MATTER = 0.1  # of the largest line integrals; more than this at the detector's end is no air
_WIDER = 1.5  # times the field of view: the room for an object that reaches past it
_NEAREST = 0.7  # of the way to the source, which the grid may reach
HALF_FIELD = 1 / 8  # of the detector; with a larger offset, its short side ends in the object


@dataclass(frozen=True, eq=False)
class Coarse:
    """Line integrals in blurred bins, (rows, views, channels), with NaN where none is known.

    Attributes:
        geometry: the scan's own.
        bin_size: a bin's height and width, in the scan's rows and channels. They fill the panel.
    """

    values: np.ndarray
    geometry: Geometry
    bin_size: tuple[float, float]

    @classmethod
    def read(
        cls, geometry: Geometry, rows: int, read: Callable[[int], Scan], shape: tuple[int, int]
    ) -> "Coarse":
        """On a panel of this shape, one detector row at a time. Unreadable rows are left out."""

        def sinograms() -> Iterable[tuple[int, np.ndarray]]:
            for row in range(rows):
                with contextlib.suppress(InputError):
                    yield row, line_integrals(read(row))

        tall = rows / shape[0] if shape[0] > 1 else 1  # a stack may be averaged into one slice
        across = _bins(_flat_places(geometry), shape[1], geometry.channels)
        values = _binned(
            sinograms(), _bins(np.arange(rows), shape[0], rows), across, geometry.views
        )
        return cls(values, geometry, (tall, geometry.channels / shape[1]))

    def halved(self) -> "Coarse":
        rows, views, channels = self.values.shape
        up = _bins(np.arange(rows), max(rows // 2, min(rows, _FEWEST_ROWS)), rows)
        across = _bins(np.arange(channels), channels // 2, channels)
        size = self.bin_size[0] * rows / len(up), self.bin_size[1] * channels / len(across)
        values = _binned(enumerate(self.values), up, across, views)
        return replace(self, values=values, bin_size=size)

    @property
    def voxel(self) -> float:
        """The width of a bin at the axis."""
        return self.bin_size[1] * self.geometry.pitch / self.geometry.magnification

    def binned(self, vectors: np.ndarray) -> np.ndarray:
        """The poses of the coarse panel, from those of the real one."""
        return vectors * np.repeat([1, 1, *self.bin_size[::-1]], 3)

    def scene(self, vectors: np.ndarray) -> Geometry:
        """The coarse panel in these poses, round a grid that the whole object fits in."""
        g, (rows, _, channels) = self.geometry, self.values.shape
        radius = np.abs(g.plane().ray_lines(np.array([-0.5, g.channels - 0.5]))[1]).max()
        radius = max(radius, max(g.extent) / 2) if g.beam in POSED else radius
        radius = radius * (_WIDER if self._is_cut_off() else 1) + self.voxel
        radius = min(radius, _NEAREST * g.distances[0]) if g.is_fan else radius
        vectors = self.binned(vectors)
        row = float(np.linalg.norm(poses.parts(vectors)[3][0]))
        # One slice, as thick as its row is at the panel, is in every ray's way.
        spacing = row / g.magnification if rows > 1 else 4 * row
        scene = Geometry(
            beam="cone_vec" if g.is_fan else "parallel3d_vec",
            vectors=vectors,
            rows=rows,
            channels=channels,
            size=(math.ceil(2 * radius / self.voxel),) * 2,
            pixel=self.voxel,
            centre=g.centre if g.beam in POSED else (0, 0),
            slices=math.ceil(g.slices * g.spacing / spacing) + 1,
            spacing=spacing,
            elevation=g.elevation,
        )
        if rows == 1 or is_steep(scene):
            return scene
        crossed = slices_crossed(scene, range(rows))
        crossed = range(crossed.start - 1, crossed.stop + 1)  # as the views will move
        return scene.replace(slices=len(crossed), elevation=scene.heights(crossed).mean())

    def _is_cut_off(self) -> bool:
        g, values = self.geometry, np.nan_to_num(self.values)
        long_side = [-1 if g.offset > 0 else 0]
        ends = values[..., long_side if abs(g.offset) > HALF_FIELD * g.channels else [0, -1]]
        return bool(np.quantile(ends, 0.95) > _MATTER * np.quantile(values, 0.99))


def _flat_places(geometry: Geometry) -> np.ndarray:
    """Where each channel's ray meets the flat detector that `poses` describes, in its channels."""
    g, channels = geometry, np.arange(geometry.channels)
    if g.beam != "fan-curved":
        return channels
    radius, axis = g.distances[1] / g.pitch, (g.channels - 1) / 2 - g.offset
    return axis + radius * np.tan((channels - axis) / radius)


def _bins(places: np.ndarray, count: int, cells: int) -> np.ndarray:
    """(count, cells): the weight of each cell in each of `count` bins that share a detector."""
    width = cells / count
    middles = np.arange(count)[:, None] + 0.5
    distance = (places + 0.5) / width - middles
    reach = np.minimum(4 * _BLUR, np.minimum(middles, count - middles))  # the same on both sides
    weights = np.exp(-0.5 * (distance / _BLUR) ** 2) * (np.abs(distance) < reach)
    return (weights / np.maximum(weights.sum(1, keepdims=True), 1e-9)).astype(np.float32)


def _binned(
    sinograms: Iterable[tuple[int, np.ndarray]], up: np.ndarray, across: np.ndarray, views: int
) -> np.ndarray:
    sums, shares = np.zeros((2, len(up), views, len(across)), np.float32)
    for row, sinogram in sinograms:
        known, near = np.isfinite(sinogram), np.flatnonzero(up[:, row])
        for total, values in (
            (sums, np.where(known, sinogram, 0)),
            (shares, known.astype(np.float32)),
        ):
            total[near] += up[near, row, None, None] * (values @ across.T)
    return np.divide(sums, shares, out=np.full_like(sums, np.nan), where=shares > _KNOWN)
