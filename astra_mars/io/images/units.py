"""Which unit an image is in, and its conversion to attenuation."""

import numpy as np

from ...core.result import from_hu

UNITS = {
    "hu": "HU",
    "shifted-hu": "shifted HU (air 0, water 1000)",
    "attenuation": "attenuation per unit length",
    "grey": "grey levels (the darkest is air, the object's median is water)",
}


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
