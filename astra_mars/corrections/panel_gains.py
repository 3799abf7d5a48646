"""A first estimate of the pixels' gains, from several detector rows at once.

Gains stand still as the object turns, so they are in the mean of the views. They differ from row to
row, where an object goes on through many rows or ends in an edge. Small windows of that mean are
therefore split into cosines: the weak ones are taken for gains, and the strong ones are kept.

Assumes that the gains are as rough on one side of the axis as on the other. Their roughness is
measured in what the two sides do not share, so that nothing round and centred can add to it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..readings.air import MAD, SIGMAS, median
from ..readings.gaps import filled
from .rings import LEAST, PLAIN

_WINDOW = 8  # rows and channels
_FEWEST = 3  # rows
_STRONG = 2.5  # standard deviations; a stronger cosine is more and more left to the object
_CAUGHT = 0.75  # of the variance of independent gains, which the estimate has
_WINDOWS = 64  # along each side, from which the roughness is taken


def standing(sectors: np.ndarray) -> np.ndarray:
    """From a row's means over sectors of the orbit: their mean, and that with alternate quarters
    negated. Noise and a turning object give as much to each, and gains only to the first."""
    signs = (-1) ** (4 * np.arange(len(sectors)) // len(sectors))
    return np.stack([sectors.mean(0), signs @ sectors / len(sectors)]).astype(np.float32)


def find_gains(means: np.ndarray, axis: float) -> np.ndarray | None:
    """What each pixel adds to every view, as (rows, channels); None if no pattern stands out.

    `means` holds each row's `standing`, with NaN where it is not known. What all rows share is left
    to the fit, as it looks like a wire or a tube.
    """
    rows, _, channels = means.shape
    near = np.flatnonzero(np.abs(np.arange(channels) - axis) <= min(axis, channels - 1 - axis))
    known = np.isfinite(means[:, 0])
    if rows < _FEWEST or len(near) < 2 * _WINDOW or not known.any():
        return None
    lopsided = (means[..., near] - means[..., round(2 * axis) - near]) / 2**0.5
    still, height = filled(means[:, 0], known), min(rows, _WINDOW)
    rough, doubt = (_roughness(lopsided[:, k], height) for k in (0, 1))
    if not np.median(rough - PLAIN * doubt) > LEAST * np.ptp(still):
        return None

    limits = np.square(_STRONG * np.r_[np.zeros((1, _WINDOW)), rough])
    gains, cover = np.zeros((2, rows, channels), np.float32)
    for top, windows in enumerate(sliding_window_view(still, (height, _WINDOW))):
        spectra = fft.dctn(windows, axes=(1, 2), norm="ortho")
        spectra *= limits / np.maximum(spectra**2, limits + np.finfo(np.float32).tiny)
        for left, part in enumerate(fft.idctn(spectra, axes=(1, 2), norm="ortho").T):
            place = np.s_[top : top + height, left : left + len(windows)]
            gains[place] += part
            cover[place] += 1
    # A bead on the axis is many weak cosines, so their sum must be limited too.
    most = SIGMAS * float(np.sqrt(np.mean(rough**2)))
    return np.clip(gains / cover, -most, most) * known


def remaining(stripes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The standard deviations that are left for the fit, once `gains` are taken off."""
    return np.sqrt(np.maximum(stripes**2 - np.mean(gains**2) / _CAUGHT, stripes**2 / _WINDOW))


def _roughness(image: np.ndarray, height: int) -> np.ndarray:
    """The standard deviation of each cosine that changes from row to row."""
    down, across = (max(1, side // _WINDOWS) for side in image.shape)
    windows = sliding_window_view(image, (height, _WINDOW))[::down, ::across]
    spectra = fft.dctn(windows.reshape(-1, height, _WINDOW), axes=(1, 2), norm="ortho")
    return ndimage.uniform_filter(median(np.abs(spectra[:, 1:]), 0) / MAD, _FEWEST, mode="nearest")
