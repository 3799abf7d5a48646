"""The values in an image: which unit they are in, and the range worth showing or storing."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from .core.result import from_hu

log = logging.getLogger(__name__)

Window = tuple[float, float]  # level and width, in HU
SOFT_TISSUE = (40.0, 400.0)
UNITS = {
    "hu": "HU",
    "shifted-hu": "shifted HU (air 0, water 1000)",
    "attenuation": "attenuation per unit length",
    "grey": "grey levels (the darkest is air, the object's median is water)",
}
_SAMPLE = 2**22  # voxels from which the percentiles are taken
_BULK = 0.01, 99.99  # percentiles that a few stray voxels cannot move
_MARGIN = 0.5  # of the span between them, kept on each side for small dense features


def typical(values: np.ndarray) -> float:
    """The median of the object, where air is 0."""
    inside = values[values > 0.3 * np.percentile(values, 99)]
    return float(np.median(inside)) if inside.size else 0.0


def guess_unit(values: np.ndarray) -> str:
    """The likeliest of `UNITS`, from the values alone."""
    low, high = np.percentile(values, [1, 99])
    whole = bool((values == np.rint(values)).all())
    if low < -max(20, 0.15 * high) and high < 20_000:
        return "hu"
    if not values.any() or (high < 200 and not whole):
        return "attenuation"
    return "shifted-hu" if low < 300 and 850 < typical(values) < 1200 else "grey"


def grey_range(values: np.ndarray) -> tuple[float, float]:
    """The grey levels that stand for air and for water."""
    air = float(np.percentile(values, 1))
    return air, air + (typical(values - air) or 1.0)


def to_attenuation(
    values: np.ndarray, unit: str, water: float, grey: tuple[float, float]
) -> np.ndarray:
    """Float32 attenuation. In HU and grey levels, all that is below air is padding or noise."""
    if unit == "attenuation":
        return values
    if unit == "grey":
        values = 1000 * (values - grey[0]) / (grey[1] - grey[0])
    return from_hu(np.maximum(values if unit == "hu" else values - 1000, -1000), water)


def like_water(attenuation: float, water: float) -> bool:
    return 0.85 < attenuation / water < 1.15


def auto_window(image: np.ndarray, water: float, tissue: bool = True) -> Window:
    """Soft `tissue` for an object that is mostly like water, and otherwise its whole range."""
    rim = min(image.shape[-2:]) // 32  # an object wider than the image piles up there
    inner = image[..., rim : -rim or None, rim : -rim or None]
    values = inner[np.isfinite(inner)]
    if not values.size or (like_water(level := typical(values), water) and tissue):
        return SOFT_TISSUE
    low, high = np.percentile(values, [0.5, 99.9]).astype(float)
    high = min(high, 4 * level)  # a little metal must not darken all else
    if high <= low:
        low, high = float(values.min()), float(values.max())
    return 1000 * ((low + high) / 2 / water - 1), 1000 * (high - low) / water or 1.0


def robust_range(slices: Iterable[np.ndarray], count: int) -> tuple[float, float]:
    """From the least value to the greatest, unless these lie far outside all the others."""
    random, share = np.random.default_rng(0), math.ceil(_SAMPLE / count)
    least, greatest, sample = math.inf, -math.inf, []
    for values in slices:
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
