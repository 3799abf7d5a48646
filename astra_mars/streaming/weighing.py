"""What FDK is given in place of the readings and their residual, as it cannot weigh them itself.

The tiles take the noise near a voxel to be alike in all directions. That fails for rays that are
starved, or that graze a dense part, and a bare ramp would draw them as streaks. So such a ray gives
way to its neighbours in the first pass, and to the last pass's image after that.
Weights here are over the usual one.
"""

import numpy as np
from scipy import ndimage

_TRUSTED = 0.5  # of the usual weight; a ray with less counts by the square of its share
_SMOOTHING = 1.0  # channels
_SPAN = 5  # channels that are distrusted together; a sudden change of trust would be an edge itself
_END = 4  # channels at each end of a row, whose mean is the residual's level there


def smoothed(integrals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The line integrals for the first pass. They are the same array if all are trusted."""
    if weights.min() >= _TRUSTED:
        return integrals
    around = ndimage.gaussian_filter1d(integrals, _SMOOTHING, axis=-1)
    return around + _trust(weights) * (integrals - around)


def damped(residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The residual for a later pass, less a straight line that brings each row to 0 at its ends.

    Where the object is wider than the beam, a jump there would become a dark rim.
    """
    left, right = (
        end.mean(-1, keepdims=True) for end in (residual[..., :_END], residual[..., -_END:])
    )
    line = left + (right - left) * np.linspace(0, 1, residual.shape[-1], dtype=np.float32)
    return (residual - line) * _trust(weights)


def _trust(weights: np.ndarray) -> np.ndarray:
    return np.minimum(ndimage.minimum_filter1d(weights, _SPAN, -1) / np.float32(_TRUSTED), 1) ** 2
