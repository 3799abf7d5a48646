"""What a few slices of a file say of its last view, its axis's lean and its beam's hardening."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import checks
from ...calibration.centre_of_rotation import find_axis
from ...calibration.repeated_view import repeats_first
from ...calibration.tilt import LEAST, fit_tilt
from ...core.angles import axis_channel
from ...core.cone import in_cells
from ...core.geometry import Geometry
from ...core.scan import Scan
from ...corrections.beam_hardening import estimate_hardening
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError, MarsWarning
from ...readings import air
from .angles import Span, wrapped
from .binning import Binned
from .slices import Slices
from .survey import rows_near

log = logging.getLogger(__name__)

_ROWS = 11  # in which the axis is found, once it seems to drift


def with_repeat(
    span: Span, raw: RawSlice, correction: Correction, geometry: Geometry
) -> tuple[Geometry, Correction]:
    """With the end of the range put in, if the last view repeats the first."""
    repeated = dataclasses.replace(correction, repeat=True)
    if not np.array_equal(geometry.angles, wrapped(span.even(geometry.views))):
        return geometry, repeated  # it was so plain that the span has seen to it
    half_turns = abs(span.stop - span.start) / np.pi
    half = abs(half_turns - 1) < 1e-3 and not geometry.is_fan
    if span.inclusive or "repeat" in correction.skip or not (half or abs(half_turns - 2) < 1e-3):
        return geometry, correction
    if not repeats_first(_logs(correction.evidence(raw, geometry)), geometry.plane()):
        return geometry, correction
    _warn("the last view repeats the first, so the range of angles is taken as inclusive")
    angles = dataclasses.replace(span, inclusive=True).even(geometry.views)
    return geometry.replace(angles=wrapped(angles)), repeated


def with_tilt(
    correction: Correction, slices: Slices | Binned, solid: Sequence[RawSlice], geometry: Geometry
) -> Correction:
    """With the drift of the axis from row to row, if there is one."""
    count = slices.shape[0]
    if count < 4:
        return correction

    def axis_of(raw: RawSlice) -> float | None:
        sinogram = _logs(correction.evidence(raw, geometry))
        return find_axis(sinogram, geometry) if air.shows_object(air.outline(sinogram)) else None

    at_hand = [axis for raw in solid if (axis := axis_of(raw)) is not None]
    if len(at_hand) < 2 or np.ptp(at_hand) < LEAST:
        return correction
    axes = {}
    for row in np.unique(np.linspace(0, count - 1, _ROWS).round().astype(int)).tolist():
        with contextlib.suppress(InputError):
            if (axis := axis_of(slices.read(row))) is not None:
                axes[row] = axis
    if (line := fit_tilt(axes)) is None:
        return correction
    _warn(
        f"the rotation axis drifts by {line[1] * (count - 1):+.2f} channels from the first row to "
        f"the last, so all {count} are moved onto one axis; --skip tilt leaves them"
    )
    return dataclasses.replace(correction, tilt=(line[0] - axis_channel(geometry), line[1]))


def with_hardening(
    correction: Correction,
    given: Any,
    slices: Slices | Binned,
    solid: Sequence[RawSlice],
    geometry: Geometry,
) -> Correction:
    """With the coefficient that was given, or for "auto" the one that the readings show."""
    if not (isinstance(given, str) and given.strip().lower() == "auto"):
        try:
            if isinstance(given, bool):
                raise InputError
            return dataclasses.replace(correction, hardening=checks.number("", given, 0))
        except InputError:
            raise InputError(
                f"beam_hardening: expected auto, or a coefficient of at least 0, got {given!a}"
            ) from None
    if geometry.is_cone:
        solid = list(rows_near(float(in_cells(geometry, 0, 0)[0]), slices).values())
    found = estimate_hardening([correction.evidence(raw, geometry) for raw in solid])
    if found is None:
        _warn(
            "these readings cannot tell how much the beam hardens, so they are left as they are: "
            "that takes an object that is not round, with air on both sides in every view; give "
            "--beam-hardening a coefficient"
        )
    elif found:
        log.info("beam hardening: each line integral y becomes y + %.4g y^2", found)
    else:
        log.info("the readings show no beam hardening, and are left as they are")
    return dataclasses.replace(correction, hardening=float(f"{found or 0:.4g}"))


def _logs(scan: Scan) -> np.ndarray:
    return np.where(scan.usable(), scan.line_integrals(), np.nan)


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)
