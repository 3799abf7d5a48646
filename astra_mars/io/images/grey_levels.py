"""Attenuation stored as whole numbers, with the straight line that gives it back."""

import logging
import math
from typing import NamedTuple

import numpy as np

from .labelled import Labelled

log = logging.getLogger(__name__)

DTYPES = ("float32", "uint16", "uint8")
_SAMPLE = 2**22  # voxels from which the percentiles are taken
_BULK = 0.01, 99.99  # percentiles that a few stray voxels cannot move
_MARGIN = 0.5  # of the span between them, kept on each side for small dense features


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
    low, high = image.value_range or _robust_range(image)
    top = np.iinfo(dtype).max
    log.info("grey levels 0 to %d stand for attenuation from %.6g to %.6g", top, low, high)
    return GreyLevels(dtype, low, (high - low) / top)


def _robust_range(image: Labelled) -> tuple[float, float]:
    """From the least value to the greatest, unless these lie far outside all the others."""
    random, share = np.random.default_rng(0), math.ceil(_SAMPLE / len(image))
    least, greatest, sample = math.inf, -math.inf, []
    for values in image:
        if (finite := values[np.isfinite(values)]).size:
            least, greatest = min(least, float(finite.min())), max(greatest, float(finite.max()))
            sample.append(finite if finite.size <= share else random.choice(finite, share))
    if least >= greatest:  # a blank volume
        return (least, least + 1) if sample else (0.0, 1.0)
    low, high = np.percentile(np.concatenate(sample), _BULK).tolist()
    margin = _MARGIN * (high - low) or math.inf
    if least < low - margin or greatest > high + margin:
        log.info("a few voxels, out to %.4g and %.4g, are clipped; see --range", least, greatest)
    return max(least, low - margin), min(greatest, high + margin)
