"""What Data Exchange and NXtomo share: optional lengths and energies that carry their unit."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .... import checks
from ....errors import InputError
from ...arrays import hdf5
from ...arrays.lazy import small
from ...units import in_millimetres, millimetres

log = logging.getLogger(__name__)

_IN_KEV = {
    "ev": 1e-3,
    "electron_volt": 1e-3,
    "kev": 1.0,
    "kiloelectron_volt": 1.0,
    "j": 6.2415e15,
}
_MOST_KEV = 1000  # an energy with no unit that is higher is in eV


def first_pixel(datasets: Mapping[str, Any], *paths: str) -> dict[str, Any]:
    """The pitch from the first of these datasets that holds one, and its twin along y if any."""
    for path in paths:
        if pitch := _length(datasets.get(path)):
            height = _length(datasets.get(re.sub(r"(?<![a-z])x(?![a-z])", "y", path)))
            return {"pitch": pitch, "length_unit": "mm", "row_aspect": (height or 0) / pitch}
    return {}


def for_phase(
    datasets: Mapping[str, Any], energies: Sequence[str], distances: Sequence[str]
) -> dict[str, float]:
    """The beam's energy in keV and the distance to the detector, from the first that hold them."""
    values: dict[str, float] = {}
    for name, paths in (("energy", energies), ("propagation_mm", distances)):
        for dataset in (datasets[path] for path in paths if path in datasets):
            try:
                values[name] = _in_usual_unit(dataset, name == "energy")
                break
            except InputError as error:  # a placeholder
                log.info("passed over %s", error)
    return values


def _in_usual_unit(dataset: Any, is_energy: bool) -> float:
    """In keV or in mm. Some beamlines log the value with each frame."""
    logged = checks.array(dataset.name, small(hdf5.lazy(dataset)), np.float64)
    value = checks.number(dataset.name, np.median(logged) if logged.size else 0, positive=True)
    unit = unit_of(dataset) or ""
    if is_energy and not unit:
        unit = "eV" if value > _MOST_KEV else "keV"
    if not (scale := _IN_KEV.get(unit.casefold()) if is_energy else in_millimetres(unit)):
        raise InputError(f"{dataset.name}: expected a known unit, got {unit[:20]!a}")
    return value * scale


def unit_of(dataset: Any) -> str | None:
    return hdf5.attribute(dataset, "units", "unit")


def _length(dataset: Any) -> float | None:
    if dataset is None:
        return None
    try:
        return millimetres(dataset.name, np.unique(small(hdf5.lazy(dataset))), unit_of(dataset))
    except InputError as error:  # a placeholder
        log.info("passed over %s", error)
        return None
