"""The few sinograms and coarse projections of a scan from which it is calibrated."""

import contextlib
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.angles import by_angle, coverage
from ..core.cone import in_cells
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.screening import screen
from ..errors import InputError
from ..readings.air import outline, shows_object
from ..readings.sample import SIZE, search

_ROWS = 3  # whose sinograms are compared: enough for a median
_VIEWS = 96  # projections that are read whole
_BINS = 256  # along a side of those, at most
_MOVING = 0.02  # of the range of the rows' variances; a row with more holds some of the object
_DARKEST = 1e-3  # of the brightest reading; the logarithms of darker ones are mostly noise


class Sinogram(NamedTuple):
    """Line integrals of some views, with NaN for gaps, in bins that are `width` channels wide."""

    values: np.ndarray
    row: float
    views: np.ndarray | slice = slice(None)
    width: int = 1


class Projections(NamedTuple):
    """Some views, as (rows, views, channels), in bins of so many cells.

    Attributes:
        logs: line integrals, but for the flat field.
        even: the readings on a scale on which their noise is the same everywhere.
    """

    logs: np.ndarray
    even: np.ndarray
    views: np.ndarray
    tall: int
    wide: int


@dataclass(eq=False)
class Sample:
    """Nothing is read until it is asked for, so a file may be far larger than memory.

    Attributes:
        rows: the number of slices, or of a cone beam's detector rows.
        read: gives one of them, or raises an InputError.
        projection: gives one view's readings as they were recorded, (rows, channels).
        binning: how many recorded channels make one of the geometry's.
        first: the recorded channel at which the geometry's begin.
        skip: the corrections that are left out.
    """

    geometry: Geometry
    rows: int
    read: Callable[[int], Scan]
    projection: Callable[[int], np.ndarray] | None = None
    binning: int = 1
    first: int = 0
    skip: Collection[str] = ()

    def __post_init__(self) -> None:
        self.read = functools.lru_cache(SIZE)(self.read)
        self.screened = functools.lru_cache(_ROWS)(self._screened)

    @classmethod
    def of(cls, scan: Scan) -> "Sample":
        scan.check_whole()
        return cls(scan.geometry, scan.slices, scan.slice, lambda view: scan.readings[:, view])

    def recorded(self, channel: float) -> float:
        """A channel of the geometry, as the user counts it."""
        return self.first + (channel + 0.5) * self.binning - 0.5

    def _screened(self, row: int) -> np.ndarray:
        return line_integrals(screen(self.read(row), [*self.skip, "rings"]).scan)

    @functools.cached_property
    def solid(self) -> list[int]:
        """Rows that hold much of the object."""
        ranked, solid = search(self.rows, lambda row: line_integrals(self.read(row)), SIZE)
        return ranked[: min(solid, _ROWS)]

    @functools.cached_property
    def level(self) -> list[int]:
        """Rows that show the object, and in which a ray has an exact opposite."""
        if not self.geometry.is_cone:
            return self.solid
        plane = float(in_cells(self.geometry, 0, 0)[0])
        nearest = sorted(range(self.rows), key=lambda row: abs(row - plane))[:_ROWS]
        return [row for row in nearest if self.shows_object(row)]

    @functools.cached_property
    def sinograms(self) -> list[Sinogram]:
        """Those in which to look for the centre of rotation."""
        if not self.level and (coarse := self.projections) is not None:
            # Off the source's plane a small object wanders from row to row, but stays in their sum.
            moving = coarse.logs - coarse.logs.mean(1, keepdims=True)  # the flat field drops out
            power = moving.var((1, 2))
            rows = np.flatnonzero(power >= power.min() + _MOVING * np.ptp(power))
            if shows_object(outline(total := moving[rows].sum(0))):
                row = (np.average(rows, weights=power[rows]) + 0.5) * coarse.tall - 0.5
                return [Sinogram(total, row, coarse.views, coarse.wide)]
        return [Sinogram(self.screened(row), row) for row in self.level or self.solid]

    def shows_object(self, row: int) -> bool:
        with contextlib.suppress(InputError):
            return shows_object(outline(line_integrals(self.read(row))))
        return False

    @functools.cached_property
    def projections(self) -> Projections | None:
        """From evenly round the turn; None unless that is full."""
        g = self.geometry
        if self.projection is None or not is_full_turn(g):
            return None
        count = g.views if g.views < 2 * _VIEWS else _VIEWS
        order, angles = by_angle(g.angles)
        places = np.interp(2 * np.pi * np.arange(count) / count, angles, np.arange(g.views))
        views = order[places.round().astype(int)]
        tall, wide = -(-self.rows // _BINS), -(-g.channels // _BINS)
        try:
            size = tall * self.binning, wide * self.binning
            values = np.stack([binned(self.projection(view), size) for view in views], 1)
            counts = self.read((self.level or self.solid)[0]).counts is not None
        except InputError:  # a damaged file is reported when its rows are reconstructed
            return None
        logs = even = np.nan_to_num(values, posinf=0, neginf=0)
        if counts:
            logs, even = -np.log(even.clip(_DARKEST * even.max() + 1e-30)), np.sqrt(even.clip(0))
        return Projections(logs, even, views, tall, wide)


def is_full_turn(geometry: Geometry) -> bool:
    return coverage(geometry.angles) > 1.9 * np.pi


def line_integrals(scan: Scan) -> np.ndarray:
    """With NaN for the readings that have no weight."""
    return np.where(scan.usable(), scan.line_integrals(), np.float32(np.nan))


def binned(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The means of boxes of this size. Cells that fill no box are cut off the ends."""
    (tall, wide), (rows, columns) = size, np.array(image.shape) // size
    with np.errstate(invalid="ignore"):
        bands = image[: rows * tall, : columns * wide].reshape(rows, tall, -1).mean(1, np.float32)
        return bands.reshape(rows, columns, wide).mean(2)
