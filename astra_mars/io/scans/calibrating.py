"""Hands an open file's readings to `calibration`, and applies what it finds."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...core.geometry import Geometry
from ...corrections.raw import Correction, RawSlice
from . import scanner, settling
from .alignment import align
from .angles import Span
from .binning import Binned
from .evidence import Evidence
from .recording import Recording
from .rolling import with_roll
from .slices import Slices


def calibrated(
    known: Mapping[str, Any],
    span: Span | None,
    found: Recording,
    options: Mapping[str, Any],
    slices: Slices | Binned,
    recorded: Slices,
    solid: Sequence[RawSlice],
    correction: Correction,
) -> tuple[Geometry, Correction, str]:
    """The geometry and the correction as the readings show them, and how the axis is known."""
    geometry = scanner.build(known)
    factor = slices.factor if isinstance(slices, Binned) else 1
    if span is not None:
        geometry, correction = settling.with_repeat(span, solid[0], correction, geometry)
        known = {**known, "angles": geometry.angles}
    evidence = Evidence(slices, solid, correction, geometry, factor)
    geometry, axis = align(known, evidence, found, options)
    if axis not in ("as given", "assumed") and "tilt" not in correction.skip:
        if not geometry.is_cone:
            correction = settling.with_tilt(correction, slices, solid, geometry)
        elif "roll" not in options:
            geometry = with_roll(geometry, recorded, correction.counts, factor)
    return geometry, correction, axis
