"""The rotation axis and the direction of turn: what a file says, held against its readings."""

import functools
import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.angles import coverage
from ...core.geometry import Geometry
from ...errors import MarsWarning
from . import scanner
from .binning import unbinned
from .evidence import Evidence
from .recording import Recording

log = logging.getLogger(__name__)

_CENTRED = 0.1  # channels; a smaller offset is not seen, and would cost the scan its symmetry
_EDGE = 0.06  # of the detector; an axis this near its end serves only a full turn
_STRICT, _LAX = 0.3, 1.5  # channels that the readings must miss by, to overrule and to warn


def align(
    known: Mapping[str, Any], evidence: Evidence, found: Recording, options: Mapping[str, Any]
) -> tuple[Geometry, str]:
    """The geometry with its axis in place, and how that is known. The user's axis is obeyed."""
    geometry, factor = evidence.geometry, evidence.factor
    if geometry.vectors is not None:
        return geometry, "as given"
    given = None
    if "offset" in known:
        given = (geometry.channels - 1) / 2 - geometry.offset / math.cos(geometry.roll)
    if geometry.is_fan and not found.calibrated and evidence.turns_backwards(given):
        known = {**known, "angles": -geometry.angles}
        evidence = evidence.reversed()
        _warn("opposite rays agree only if the scan turns the other way, so its angles are negated")
    if given is not None:
        trusted = "offset" in options or "axis" in options or evidence.confirms(given)
        if not trusted and evidence.refutes(given, _LAX):
            _warn(f"{_clash(given, evidence)}; --axis auto takes the readings' word")
        return scanner.build(known), "as given"

    stated = [] if "axis" in options else found.axes
    stated = [(axis - unbinned(0, factor)) / factor for axis in stated]
    axis, how = _from_file(stated, evidence) or _from_readings(evidence)
    return scanner.build({**known, "offset": scanner.offset_of(axis, known)}), how


def _from_file(stated: Sequence[float], evidence: Evidence) -> tuple[float, str] | None:
    """The first meaning of the file's number, unless the readings rule it out."""
    last, factor = evidence.geometry.channels - 1, evidence.factor
    margin = 0 if coverage(evidence.geometry.angles) > 1.9 * np.pi else _EDGE * last
    if not (possible := [axis for axis in stated if margin <= axis <= last - margin]):
        return None
    axis, seen = possible[0], evidence.axis
    if seen is not None and evidence.refutes(axis, _STRICT):
        nearest = min(possible, key=lambda other: abs(other - seen))
        if nearest == axis or evidence.refutes(nearest, _STRICT):
            say = _warn if abs(seen - axis) > _LAX else log.info
            say(f"{_clash(axis, evidence)}, and are followed; --axis overrules both")
            return None
        axis = nearest
    if axis != stated[0]:
        _warn(
            f"the file's rotation axis cannot be at channel {unbinned(stated[0], factor):.2f}; "
            f"counted another way it is at {unbinned(axis, factor):.2f}, which is taken; "
            "--axis changes that"
        )
    check = "the readings cannot tell" if seen is None else "checked against the readings"
    return axis, f"from the file; {check}"


def _from_readings(evidence: Evidence) -> tuple[float, str]:
    middle = (evidence.geometry.channels - 1) / 2
    recorded = functools.partial(unbinned, factor=evidence.factor)
    if evidence.axis is None:
        _warn(
            "the rotation axis cannot be found from these views, so it is put at the middle, "
            f"channel {recorded(middle):g}; --axis changes that"
        )
        return middle, "assumed"
    offset = round(middle - evidence.axis, 2)
    axis = middle - (offset if abs(offset) > _CENTRED else 0.0)
    log.info("rotation axis found at channel %.2f; --axis changes that", recorded(axis))
    return axis, "found from the readings"


def _clash(axis: float, evidence: Evidence) -> str:
    ours, theirs = (unbinned(a or 0, evidence.factor) for a in (axis, evidence.axis))
    return f"the file has the rotation axis at channel {ours:.2f}, the readings at {theirs:.2f}"


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)
