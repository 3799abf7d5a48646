"""Chooses the corrections for an open file, from its options and a few of its rows."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import checks
from ...core.corrections import skipped
from ...corrections import flat_field
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError
from ...readings.kind import guess_readings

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
    fringed = checks.number("delta_beta", values.get("delta_beta", 0)) > 0
    return dataclasses.replace(correction, electronic_sigma=sigma, fringed=fringed)


def _guess(raw: RawSlice) -> str:
    kind = guess_readings(raw.trusted()) or ("counts" if raw.incident is not None else None)
    if kind is None:
        raise InputError(
            "cannot tell whether the values are counts or line integrals, as they show no air; "
            "give --readings counts or --readings line-integrals"
        )
    log.info("the values look like %s; --readings changes that", kind.replace("-", " "))
    return kind
