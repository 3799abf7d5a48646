"""What every file gets: its range of angles, direction, centre of rotation and roll are checked."""

import logging
import math
import warnings
from collections.abc import Sequence

import numpy as np

from ..core.angles import axis_channel
from ..core.geometry import Geometry
from ..errors import MarsWarning
from .centre_of_rotation import EDGE, Centre
from .repeated_view import repeats_first
from .roll import find_roll, find_tilt
from .sample import Sample, is_full_turn

log = logging.getLogger(__name__)

_CENTRED = 0.1  # channels; a smaller offset is not seen, and would cost the scan its symmetry
_STRICT, _LAX = 0.3, 1.5  # channels that the readings must differ by, to overrule and to warn


def with_range(sample: Sample, geometry: Geometry, inclusive: np.ndarray) -> Geometry:
    """With the `inclusive` angles, if the last view repeats the first."""
    if not repeats_first(sample.screened((sample.level or sample.solid)[0]), geometry, inclusive):
        return geometry
    _warn(
        "the last view repeats the first, so the range of angles is taken as inclusive; "
        "--skip repeat turns that off"
    )
    return geometry.replace(angles=inclusive)


def with_direction(centre: Centre, axis: float | None) -> Centre:
    """With the angles negated, if the scan turns the other way. `axis` is the user's, if any."""
    if not centre.geometry.is_fan or not centre.turns_backwards(axis):
        return centre
    _warn("the projections show that the scan turns the other way, so its angles are negated")
    return centre.reversed


def check_axis(centre: Centre) -> None:
    """Warn if the geometry's centre of rotation, which is kept, is not that of the readings."""
    axis = axis_channel(centre.geometry)
    if not centre.confirms(axis) and centre.refutes(axis, _LAX):
        _warn(f"{_clash(axis, centre)}; the file's is kept, and --axis auto takes the other")


def choose_axis(centre: Centre, stated: Sequence[float]) -> tuple[float, str]:
    """The centre of rotation, and how it is known.

    Args:
        stated: the channels that a file's number may mean, the likeliest first.
    """
    if from_file := _from_file(stated, centre):
        return from_file
    middle, recorded = (centre.geometry.channels - 1) / 2, centre.sample.recorded
    if centre.axis is None:
        _warn(
            "the centre of rotation cannot be found from these views, so it is put at the middle, "
            f"channel {recorded(middle):g}; give it with --axis, or fit it with --align"
        )
        return middle, "assumed"
    offset = round(middle - centre.axis, 2)
    axis = middle - (offset if abs(offset) > _CENTRED else 0.0)
    log.info("centre of rotation found at channel %.2f; --axis changes that", recorded(axis))
    return axis, "found from the projections"


def with_roll(sample: Sample, geometry: Geometry) -> Geometry:
    """A cone beam with the roll that its readings show."""
    if (rolled := find_roll(sample, geometry)) is None:
        return geometry
    _warn(
        f"the projections show that the detector is rolled by {math.degrees(rolled.roll):.3g} "
        f"degrees, and that replaces {math.degrees(geometry.roll):.3g}; --roll overrules it"
    )
    return rolled


def tilt_of(sample: Sample, geometry: Geometry) -> tuple[float, float] | None:
    """How far a stack's axis in row 0 is from the geometry's, and its change from row to row."""
    if (line := find_tilt(sample, geometry)) is None:
        return None
    _warn(
        f"the rotation axis drifts by {line[1] * (sample.rows - 1):+.2f} channels from the first "
        f"row to the last, so all {sample.rows} are moved onto one axis; --skip tilt leaves them"
    )
    return line[0] - axis_channel(geometry), line[1]


def _from_file(stated: Sequence[float], centre: Centre) -> tuple[float, str] | None:
    """The first meaning of the file's number, unless the readings rule it out."""
    last, recorded = centre.geometry.channels - 1, centre.sample.recorded
    margin = 0 if is_full_turn(centre.geometry) else EDGE * last
    if not (possible := [axis for axis in stated if margin <= axis <= last - margin]):
        return None
    axis, seen = possible[0], centre.axis
    if seen is not None and centre.refutes(axis, _STRICT):
        nearest = min(possible, key=lambda other: abs(other - seen))
        if nearest == axis or centre.refutes(nearest, _STRICT):
            say = _warn if abs(seen - axis) > _LAX else log.info
            say(f"{_clash(axis, centre)}; the latter is used, and --axis overrules both")
            return None
        axis = nearest
    if axis != stated[0]:
        _warn(
            f"the file's centre of rotation cannot be at channel {recorded(stated[0]):.2f}; "
            f"counted from another origin, or with the other sign, it is at {recorded(axis):.2f}, "
            "which is taken; --axis changes that"
        )
    check = "it could not be checked" if seen is None else "checked against the projections"
    return axis, f"from the file; {check}"


def _clash(axis: float, centre: Centre) -> str:
    ours, theirs = (centre.sample.recorded(a or 0) for a in (axis, centre.axis))
    return (
        f"the file puts the centre of rotation at channel {ours:.2f}, but the projections at "
        f"{theirs:.2f}"
    )


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)
