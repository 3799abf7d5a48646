"""Errors of gain in single channels: stripes in the sinogram, rings in the image."""

import numpy as np

from .air import median

_PERIOD = 12  # channels; slower changes across the detector are left to the object


def find_stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each channel adds to the line integrals of every view.

    Fine detail that is round and centred on the axis looks the same, and would go with it.
    """
    live = np.isfinite(sinogram).any(0)
    stripes = np.zeros(sinogram.shape[1], np.float32)
    if live.sum() < _PERIOD:
        return stripes
    # The object's edges move from view to view, so the median keeps only what stands still.
    bends = np.nan_to_num(median(np.diff(sinogram[:, live].astype(np.float64), 2), 0))
    # Undo the second difference, damped so that the object's own slow curve stays out.
    length = len(bends) + 8 * _PERIOD
    response = 2 * np.cos(2 * np.pi * np.fft.rfftfreq(length)) - 2
    damping = (2 * np.pi / _PERIOD) ** 4
    spectrum = np.fft.rfft(np.r_[0, bends], length) * response / (response**2 + damping)
    stripes[live] = np.fft.irfft(spectrum, length)[: len(bends) + 2]
    return stripes
