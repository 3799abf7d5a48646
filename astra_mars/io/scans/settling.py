"""What a few slices of a file say of its last view, its axis's lean and its beam's hardening."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Sequence

import numpy as np

from ...calibration.centre_of_rotation import find_axis
from ...calibration.repeated_view import repeats_first
from ...calibration.tilt import LEAST, fit_tilt
from ...core.angles import axis_channel
from ...core.geometry import Geometry
from ...core.scan import Scan
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError, MarsWarning
from ...readings import air
from .angles import Span, wrapped
from .binning import Binned
from .slices import Slices

log = logging.getLogger(__name__)

_ROWS = 11  # in which the axis is found, once it seems to drift


def with_repeat(
    span: Span, raw: RawSlice, correction: Correction, geometry: Geometry
) -> tuple[Geometry, Correction]:
    """With the end of the range put in, if the last view repeats the first."""
    repeated = dataclasses.replace(correction, repeat=True)
    half_turns = abs(span.stop - span.start) / np.pi
    half = abs(half_turns - 1) < 1e-3 and not geometry.is_fan
    if span.inclusive or "repeat" in correction.skip or not (half or abs(half_turns - 2) < 1e-3):
        return geometry, correction
    closed = not half and _closed(raw.readings)
    if not closed and not repeats_first(
        _logs(correction.evidence(raw, geometry)), geometry.plane()
    ):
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


def _logs(scan: Scan) -> np.ndarray:
    return np.where(scan.usable(), scan.line_integrals(), np.nan)


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)


def _closed(readings: np.ndarray) -> bool:
    """Whether the last view is much more like the first than their neighbours are."""
    if len(readings) < 8:
        return False
    seam, *steps = (
        np.nansum((readings[a] - readings[b]) ** 2) for a, b in ((0, -1), (0, 1), (-1, -2))
    )
    return bool(seam < 0.4 * min(steps))
