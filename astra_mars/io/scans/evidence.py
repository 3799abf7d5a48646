"""What a few sinograms say of the axis and the direction of turn: opposite rays must agree."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...calibration.centre_of_rotation import find_axis
from ...core.angles import coverage
from ...core.cone import in_cells
from ...core.geometry import Geometry
from ...corrections.raw import Correction, RawSlice
from ...readings import air
from ...readings.gaps import filled
from .binning import Binned
from .slices import Slices
from .survey import rows_near

_TURN = 2 * np.pi
_VIEWS = 128  # compared with their opposites
_PAIRS = 200  # fewer rays than this that are measured twice say nothing


@dataclasses.dataclass(eq=False)
class Evidence:
    """Axes are channels of the detector's middle row. Nothing is read until it is asked for.

    Attributes:
        solid: slices that hold much of the object.
        factor: by which the slices are binned.
    """

    slices: Slices | Binned
    solid: Sequence[RawSlice]
    correction: Correction
    geometry: Geometry
    factor: int

    @property
    def _slope(self) -> float:
        """The channels by which a roll moves the axis from one row to the next."""
        return math.tan(self.geometry.roll) * self.geometry.row_pitch / self.geometry.pitch

    @functools.cached_property
    def _sinograms(self) -> list[tuple[np.ndarray, float]]:
        """Each with how far a roll moves the axis in its row."""
        g = self.geometry
        if g.is_cone:  # only in the source's plane does a ray have an exact opposite
            level = float(in_cells(g, 0, 0)[0])
            rows = {j: self._logs(raw) for j, raw in rows_near(level, self.slices).items()}
            near = [(s, self._slope * (j - (g.rows - 1) / 2)) for j, s in rows.items()]
            if near := [pair for pair in near if air.shows_object(air.outline(pair[0]))]:
                return near
        return [(self._logs(raw), 0.0) for raw in self.solid[:3]]

    @functools.cached_property
    def _axes(self) -> list[float]:
        return self._find(slice(None), len(self._sinograms))

    @property
    def axis(self) -> float | None:
        return float(np.median(self._axes)) if self._axes else None

    def reversed(self) -> "Evidence":
        """The same readings, with the angles negated."""
        geometry = self.geometry.replace(angles=-self.geometry.angles)
        other = dataclasses.replace(self, geometry=geometry)
        other._sinograms = self._sinograms
        return other

    def confirms(self, axis: float) -> bool:
        """A quick look, with no search: whether opposite rays agree well, and best near there."""
        g, middle = self.geometry, (self.geometry.rows - 1) / 2
        near = rows_near(float(in_cells(g, 0, 0)[0]), self.slices) if g.is_cone else {}
        row, raw = next(iter(near.items()), (middle, self.solid[0]))
        logs = raw.without_dark().trusted()
        if self.correction.counts:
            logs = np.log(np.maximum(logs, 1e-4 * np.nanmax(logs)))
        axis += self._slope * (row - middle)
        left, here, right = (_mismatch(_opposites(logs, g.plane(), axis + k)) for k in (-3, 0, 3))
        return bool(left and here and right and here < min(left, right, 0.05))

    def refutes(self, axis: float, slack: float) -> bool:
        """Whether the readings put the axis elsewhere, by more than `slack` and their own doubt."""
        if self.axis is None or abs(self.axis - axis) <= slack:
            return False
        there, here = self._disagreement(axis), self._disagreement(self.axis)
        if there is not None and here is not None and here > there:
            return False
        # Each half of the views gives an axis of its own, with other noise.
        again = [axis for start in (0, 1) for axis in self._find(slice(start, None, 2), 1)]
        doubt = np.ptp([*self._axes, *again]) if again else 0.05 * self.geometry.channels
        # A half turn has only its two ends to compare, so the halves share much of their error.
        return bool(abs(self.axis - axis) > slack + (4 if here is None else 2) * doubt)

    def turns_backwards(self, axis: float | None) -> bool:
        """Whether opposite rays agree far better with the angles negated."""
        # A short scan pairs other rays each way, so chance has more room.
        share = 0.8 if coverage(self.geometry.angles) > 1.9 * np.pi else 0.4
        other, ours = self.reversed(), self.axis if axis is None else axis
        forwards = None if ours is None else self._disagreement(ours)
        if forwards is not None and forwards < share * (other._disagreement(ours or 0) or 0):
            return False  # plain enough, without a second search for the axis
        if (theirs := other.axis if axis is None else axis) is None:
            return False
        forwards = self._disagreement(theirs) if forwards is None else forwards
        backwards = other._disagreement(theirs)
        return forwards is not None and backwards is not None and backwards < share * forwards

    def _logs(self, raw: RawSlice) -> np.ndarray:
        scan = self.correction.evidence(raw, self.geometry)
        return np.where(scan.usable(), scan.line_integrals(), np.nan)

    def _find(self, views: slice, most: int) -> list[float]:
        plane = self.geometry.replace(angles=self.geometry.angles[views]).plane()
        found = ((find_axis(s[views], plane), moved) for s, moved in self._sinograms[:most])
        return [axis - moved for axis, moved in found if axis is not None]

    def _disagreement(self, axis: float) -> float | None:
        plane = self.geometry.plane()
        pairs = [_opposites(s, plane, axis + moved) for s, moved in self._sinograms]
        return _mismatch(np.concatenate(pairs, axis=1))


def _mismatch(pairs: np.ndarray) -> float | None:
    """The mean square difference of opposite rays over their variance; None if they are few."""
    ours, theirs = pairs
    if len(ours) < _PAIRS or not ours.var():
        return None
    # The floor keeps noiseless readings of a round object from seeming to tell.
    return float(np.mean((ours - theirs) ** 2) / (ours.var() + theirs.var())) + 1e-5


def _opposites(sinogram: np.ndarray, geometry: Geometry, axis: float) -> np.ndarray:
    """Two rows: some readings, and those of the same rays from the other side."""
    known = np.isfinite(sinogram)
    angles, order = np.unique(np.round(geometry.angles % _TURN, 6), return_index=True)
    if not known.any() or len(angles) < 8:
        return np.zeros((2, 0))
    blur = max(1, geometry.channels / 256)
    views = ndimage.gaussian_filter1d(filled(sinogram, known)[order], blur, axis=1)
    here = np.arange(0, geometry.channels, int(blur))
    here = here[np.abs(2 * axis - here - (geometry.channels - 1) / 2) < geometry.channels / 2 - 1]
    fan = (here - axis) * geometry.pitch / geometry.distances[1] if geometry.is_fan else 0 * here
    fan = np.arctan(fan) if geometry.beam == "fan-flat" else fan
    rows = np.arange(0, len(views), max(1, len(views) // _VIEWS))[:, None]
    closed = np.r_[angles, angles[0] + _TURN]
    facing = (angles[rows] + np.pi - 2 * fan - angles[0]) % _TURN + angles[0]
    place = np.interp(facing, closed, np.arange(len(closed)))
    gaps = np.diff(closed)
    seen = (gaps < 3 * np.quantile(gaps, 0.75))[np.minimum(place.astype(int), len(views) - 1)]
    across = np.broadcast_to(2 * axis - here, place.shape)
    theirs = ndimage.map_coordinates(views, [place[seen], across[seen]], order=1, mode="grid-wrap")
    return np.stack([views[rows, here][seen], theirs])
