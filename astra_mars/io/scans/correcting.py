"""Chooses the corrections for an open file, from its options and a few of its rows."""

import dataclasses
import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...core.cone import in_cells
from ...core.corrections import skipped
from ...core.geometry import Geometry
from ...corrections import flat_field
from ...corrections.beam_hardening import estimate_hardening
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError, MarsWarning
from ...readings.kind import guess_readings
from .binned_rows import AnyReader
from .survey import rows_near

log = logging.getLogger(__name__)


READINGS = ("counts", "line-integrals")


def from_options(values: Mapping[str, Any], sample: list[RawSlice]) -> Correction:
    """What the options ask for. The `sample` fills in the kind of readings and their noise."""
    fields = [name for name in ("flat", "dark") if name in values]
    if "readings" in values:
        kind = checks.choice("readings", values["readings"], READINGS)
    elif fields:
        kind = "counts"
    else:
        kind = _guess(sample[0])
    if kind != "counts" and fields:
        raise InputError(
            f"{fields[0]}: applies to counts, got line integrals; drop it, or give "
            "--readings counts"
        )
    if not isinstance(rings := values.get("rings", False), bool | np.bool_):
        raise InputError(f"rings: expected true or false, got {rings!a}")
    skip = skipped("skip", values.get("skip", ()))
    if "rings" in values and not rings:
        skip = skipped("skip", (*skip, "rings"))
    correction = Correction(kind == "counts", 0.0, values.get("water"), bool(rings), skip=skip)
    if (sigma := values.get("electronic_sigma")) is None:
        darks = (correction.chosen_frames(raw)[0].dark for raw in sample)
        sigma = np.median(
            [flat_field.electronic_sigma(dark) for dark in darks if dark is not None] or 0
        )
    sigma = checks.number("electronic_sigma", sigma, 0)
    return dataclasses.replace(correction, electronic_sigma=sigma)


def _guess(raw: RawSlice) -> str:
    kind = guess_readings(raw.trusted()) or ("counts" if raw.incident is not None else None)
    if kind is None:
        raise InputError(
            "cannot tell whether the readings are counts or line integrals, as they show no air; "
            "give --readings counts or --readings line-integrals"
        )
    log.info("the readings look like %s; --readings changes that", kind.replace("-", " "))
    return kind


def with_hardening(
    correction: Correction,
    given: Any,
    reader: AnyReader,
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
        solid = list(rows_near(float(in_cells(geometry, 0, 0)[0]), reader).values())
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
