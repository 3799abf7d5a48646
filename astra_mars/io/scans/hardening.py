"""The `beam_hardening` option: a given coefficient, or the one that a few slices show."""

import dataclasses
import logging
import warnings
from collections.abc import Sequence
from typing import Any

from ... import checks
from ...core.cone import in_cells
from ...core.geometry import Geometry
from ...corrections.beam_hardening import estimate_hardening
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError, MarsWarning
from .binning import Binned
from .slices import Slices
from .survey import rows_near

log = logging.getLogger(__name__)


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
        warnings.warn(
            "these readings cannot tell how much the beam hardens, so they are left as they are: "
            "that takes an object that is not round, with air on both sides in every view; give "
            "--beam-hardening a coefficient",
            MarsWarning,
            stacklevel=2,
        )
    elif found:
        log.info("beam hardening: each line integral y becomes y + %.4g y^2", found)
    else:
        log.info("the readings show no beam hardening, and are left as they are")
    return dataclasses.replace(correction, hardening=float(f"{found or 0:.4g}"))
