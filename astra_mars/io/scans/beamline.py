"""What Data Exchange and NXtomo share: optional lengths that carry their unit."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..arrays import hdf5
from .options import small
from .units import millimetres

log = logging.getLogger(__name__)


def first_pitch(datasets: Mapping[str, Any], *paths: str) -> dict[str, float]:
    """The pitch from the first of these datasets that holds one. Placeholders are passed over."""
    for dataset in (datasets[path] for path in paths if path in datasets):
        try:
            value = np.unique(small(hdf5.lazy(dataset)))
            return {"pitch": millimetres(dataset.name, value, unit_of(dataset))}
        except InputError as error:
            log.info("passed over %s", error)
    return {}


def unit_of(dataset: Any) -> str | None:
    return hdf5.attribute(dataset, "units", "unit")
