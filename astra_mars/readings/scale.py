"""The intensity scale: the attenuation that plays the part of water for the model."""

import numpy as np

_ROUNDS = 3  # of capping the values at twice the level found so far


def intensity_scale(values: np.ndarray) -> float:
    """The level below which half of an object's mass lies; 0 if there is no object.

    Weighting by mass makes air count for nothing, however much of it there is. In a patient this
    is soft tissue, and in an object of one material it is that material. The densest values count
    as if they were less so, which keeps a little metal from setting the scale.
    """
    values = np.sort(values[values > 0], axis=None).astype(np.float64)
    if not values.size:
        return 0.0
    level = values[-1]
    for _ in range(_ROUNDS):
        mass = np.cumsum(np.minimum(values, 2 * level))
        level = values[np.searchsorted(mass, mass[-1] / 2)]
    return float(level)
