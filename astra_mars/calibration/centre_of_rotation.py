"""The channel onto which the rotation axis projects, and the direction of rotation."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..core.angles import coverage
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..errors import InputError
from ..readings.gaps import filled
from .opposite_rays import OppositeRays, lowest, plainly_smaller
from .sample import Sample, Sinogram, binned, is_full_turn, line_integrals

EDGE = 0.06  # of the detector: the least that must lie on the short side of the axis
_COARSE = 64  # bins, or up to twice as many, in the first and exhaustive search
_FIRST_RAYS = 1500  # that are compared at each place of that search
_FINE = 256  # bins, or up to twice as many, in which two geometries are compared
_FEWEST = 8  # views, and channels
_SHORT = 0.06  # radians, or two steps, that the views may lack of a half turn
_RELATED = 0.7  # the greatest mismatch of rays that are taken to be opposite
_AGREED = 0.1  # a mismatch that needs no search
_NEAR = 3  # channels; an axis this far out fits plainly worse
_PAIRED = 0.01  # the least share of the rays that must have an opposite, to tell the direction
_FLOOR = 1e-4  # of the variance; so that noiseless readings of a round object do not seem to tell
# How far a reversal must lower the squared differences. A short scan pairs other rays each way,
# so chance has more room there.
_REVERSED_FULL, _REVERSED_SHORT = 0.8, 0.4


def find_axis(scan: Scan) -> float:
    """The centre of rotation, in channels from 0, whatever the scan's geometry says of it.

    To use it, set the geometry's `offset` to `(channels - 1) / 2` less this channel. On a rolled
    panel it is the channel in the middle row. `docs/alignment.md` says what the search needs.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"scan: expected a Scan, got {type(scan).__name__}")
    if scan.geometry.vectors is not None:
        raise InputError("find_axis: expected views on a circle, got vectors; use align instead")
    if (axis := Centre(Sample.of(scan), scan.geometry).axis) is None:
        raise InputError(
            "the centre of rotation cannot be found from these views: that takes an object, and "
            "half a turn or more; for a shorter arc, use align"
        )
    return axis


@dataclass(eq=False)
class Centre:
    """What a sample says of the centre of rotation, as a channel of the detector's middle row."""

    sample: Sample
    geometry: Geometry

    @functools.cached_property
    def _axes(self) -> list[float]:
        return self._search(self.sample.sinograms)

    @property
    def axis(self) -> float | None:
        return float(np.median(self._axes)) if self._axes else None

    @functools.cached_property
    def reversed(self) -> "Centre":
        return Centre(self.sample, self.geometry.replace(angles=-self.geometry.angles))

    def confirms(self, axis: float) -> bool:
        """A quick look, with no search: whether opposite rays agree well, and best near there."""
        row = (self.sample.level or self.sample.solid)[0]
        rays = self._rays(Sinogram(line_integrals(self.sample.read(row)), row))
        if rays is None or rays.half_turn:
            return False
        left, here, right = (rays.mismatch(axis + self._lean(row) + k) for k in (-_NEAR, 0, _NEAR))
        return here < min(left, right, _AGREED)

    def refutes(self, axis: float, slack: float) -> bool:
        """Whether the readings put the axis elsewhere, by more than `slack` and their own doubt."""
        if self.axis is None or abs(self.axis - axis) <= slack:
            return False
        # Each half of the views gives an axis of its own, with other noise.
        first = self.sample.sinograms[0]
        views = np.arange(self.geometry.views)[first.views]
        again = self._search(
            [first._replace(values=first.values[k::2], views=views[k::2]) for k in (0, 1)]
        )
        doubt = np.ptp([*again, *self._axes]) if again else EDGE * self.geometry.channels
        # A half turn has only its two ends to compare, so the halves share much of their error.
        rays = self._rays(first)
        return bool(abs(self.axis - axis) > slack + (4 if rays and rays.half_turn else 2) * doubt)

    def turns_backwards(self, axis: float | None) -> bool:
        """Whether opposite rays agree far better with the angles negated."""
        share = _REVERSED_FULL if is_full_turn(self.geometry) else _REVERSED_SHORT
        other, ours = self.reversed, self.axis if axis is None else axis
        if ours is not None and self._misfit(ours) < share * other._misfit(ours):
            return False  # plain enough, without a second search for the axis
        if (theirs := other.axis if axis is None else axis) is None:
            return False
        return other._misfit(theirs) < share * self._misfit(theirs if ours is None else ours)

    def _misfit(self, axis: float) -> float:
        """The mean squared difference of opposite rays; NaN if they are few."""
        sinograms = self.sample.sinograms
        found = ((self._rays(sinogram), axis + self._lean(sinogram.row)) for sinogram in sinograms)
        squares = np.square([rays.differences(there) for rays, there in found if rays])
        if np.isfinite(squares).sum() <= _PAIRED * squares.size:
            return np.nan
        return float(np.nanmean(squares) + _FLOOR * np.nanvar(sinograms[0].values))

    def _lean(self, row: float) -> float:
        """The channels by which the panel's roll moves the axis in this row."""
        g = self.geometry
        return math.tan(g.roll) * g.row_pitch / g.pitch * (row - (g.rows - 1) / 2)

    def _rays(self, sinogram: Sinogram) -> OppositeRays | None:
        return _binned_rays(sinogram, self.geometry, max(1, sinogram.values.shape[1] // _FINE))

    def _search(self, sinograms: list[Sinogram]) -> list[float]:
        found = ((search(sinogram, self.geometry), sinogram.row) for sinogram in sinograms)
        return [axis - self._lean(row) for axis, row in found if axis is not None]


def search(sinogram: Sinogram, geometry: Geometry) -> float | None:
    """Try every place on a coarse detector, and then near the best one on finer and finer ones."""
    factor = 2 ** max(0, int(np.log2(sinogram.values.shape[1] / _COARSE)))
    if (rays := _binned_rays(sinogram, geometry, factor, rays=_FIRST_RAYS)) is None:
        return None
    last = geometry.channels - 1
    places = np.arange(EDGE * last, (1 - EDGE) * last, factor * sinogram.width / 2)
    costs = [rays.mismatch(place) for place in places]
    axis = float(places[np.argmin(costs)])
    plain = min(costs) < _RELATED
    while factor and (rays := _binned_rays(sinogram, geometry, factor)):
        width = factor * sinogram.width
        axis, factor = lowest(rays.differences, axis, width / 2), factor // 2
        # A smooth object varies little more than its noise, but its best place still stands out.
        plain = plain or all(
            not rays.half_turn and plainly_smaller(rays.differences(axis), rays.differences(beside))
            for beside in (axis - _NEAR * width, axis + _NEAR * width)
        )
    return axis if plain else None


def _binned_rays(
    sinogram: Sinogram, geometry: Geometry, factor: int, **count: int
) -> OppositeRays | None:
    """Binned by `factor`; None if the views that have readings are few, or under a half turn."""
    known = np.isfinite(sinogram.values)
    seen = known.any(1)
    angles = geometry.angles[sinogram.views][seen]
    if min(len(np.unique(angles)), known.shape[1]) < _FEWEST:
        return None
    if (arc := coverage(angles)) < np.pi - max(2 * arc / len(angles), _SHORT):
        return None
    views = binned(filled(sinogram.values[seen], known[seen]), (1, factor))
    plane = geometry.replace(angles=angles).plane()
    return OppositeRays(views[None], plane, (1, factor * sinogram.width), **count)
