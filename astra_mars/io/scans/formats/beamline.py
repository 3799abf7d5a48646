"""What Data Exchange and NXtomo share: optional lengths that carry their unit."""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....errors import InputError
from ...arrays import hdf5
from ...arrays.lazy import small
from ...units import millimetres

log = logging.getLogger(__name__)


def first_pixel(datasets: Mapping[str, Any], *paths: str) -> dict[str, Any]:
    """The pitch from the first of these datasets that holds one, and its twin along y if any."""
    for path in paths:
        if pitch := _length(datasets.get(path)):
            height = _length(datasets.get(re.sub(r"(?<![a-z])x(?![a-z])", "y", path)))
            return {"pitch": pitch, "length_unit": "mm", "row_aspect": (height or 0) / pitch}
    return {}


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
