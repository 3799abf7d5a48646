"""Attenuation stored as whole numbers, with the straight line that gives it back."""

import logging
from typing import NamedTuple

import numpy as np

from ...intensities import robust_range
from .labelled import Labelled

log = logging.getLogger(__name__)

DTYPES = ("float32", "uint16", "uint8")


class GreyLevels(NamedTuple):
    """The attenuation of a grey level is `low + step * level`."""

    dtype: np.dtype
    low: float
    step: float

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values outside the range are clipped, and NaN becomes level 0."""
        levels = np.nan_to_num((values.astype(float) - self.low) / self.step)
        return np.rint(levels.clip(0, np.iinfo(self.dtype).max)).astype(self.dtype)


def grey_levels(image: Labelled) -> GreyLevels | None:
    """One scale for the whole volume, or None if it is stored as floats."""
    if image.dtype == "float32":
        return None
    dtype = np.dtype(image.dtype).newbyteorder("<")
    low, high = image.value_range or robust_range(image, len(image))
    top = np.iinfo(dtype).max
    log.info("grey levels 0 to %d stand for attenuation from %.6g to %.6g", top, low, high)
    return GreyLevels(dtype, low, (high - low) / top)
