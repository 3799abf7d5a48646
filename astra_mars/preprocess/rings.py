"""Errors of gain in single channels: stripes in the sinogram, rings in the image."""

import numpy as np

from .air import median

_WIDTH = 15  # channels; stripes up to about half as wide are found


def find_stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each channel adds to the line integrals of every view.

    Fine detail that is round and centred on the axis looks the same, and would go with it.
    """
    from scipy.ndimage import gaussian_filter1d, median_filter

    live = np.isfinite(sinogram).any(0)
    stripes = np.zeros(sinogram.shape[1], np.float32)
    if live.sum() < _WIDTH:
        return stripes
    # The object's edges move from view to view, so the median step keeps only what stands still.
    steps = np.nan_to_num(median(np.diff(sinogram[:, live].astype(np.float64)), 0))
    profile = np.r_[0, np.cumsum(steps)]
    # On a slope a running median follows the stripes, so the slope is taken out first.
    slope = gaussian_filter1d(median_filter(steps, _WIDTH, mode="nearest"), 2, mode="nearest")
    level = profile - np.r_[0, np.cumsum(slope)]
    stripes[live] = level - gaussian_filter1d(median_filter(level, _WIDTH, mode="mirror"), 2)
    return stripes
