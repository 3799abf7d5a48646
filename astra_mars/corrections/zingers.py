"""Zingers: bright spots, a few channels wide, that are in one view only.

Assumes that what is really there shows nearby in the view before or after, as a pore does. A slit
does not, but it is no brighter than air. So one spot must be beyond doubt before any other counts.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.scan import Scan
from ..readings.air import LOG, some_views
from ..readings.noise import looks_measured, noise_by_level

_WIDTH = 11  # channels; a zinger is narrower
_PLAIN, _FLANK = 6.0, 4.0  # standard deviations, of a zinger and of the soft flanks beside it
_SURE, _LIKELY = 4.0, 2.0  # times the height of the like spot in a neighbouring view
_ALONE = 1.5  # times all of its neighbours; no gap in an object is so sharp
_CROWDED, _PASSES = 0.003, 5  # with more than this share of the readings hit, look again
_FAINT = 0.25  # the darkest shadow that numbers of an unknown unit are given


def find_zingers(scan: Scan, order: np.ndarray, reach: int | None) -> np.ndarray:
    """A mask of the readings.

    `order` puts like views side by side, and nothing moves more than `reach` channels between
    them. With no `reach` they need not be alike, and only spots beyond doubt are found.
    """
    mask = np.zeros(scan.readings.shape, bool)
    if min(mask.shape) < _WIDTH:
        return mask
    bright, total = _brightness(scan)[order], 0
    for _ in range(_PASSES):  # crowded zingers hide each other, and pass for noise
        view, channel = _spots(bright, reach, known=total > 0)
        mask[order[view], channel], bright[view, channel] = True, np.nan
        total += len(view)
        if total <= _CROWDED * mask.size or not len(view):
            break
    return mask


def _brightness(scan: Scan) -> np.ndarray:
    """1 in air, less behind matter, and NaN where a reading is unusable."""
    values = np.where(scan.usable(), scan.readings, np.float32(np.nan))
    with np.errstate(all="ignore"):
        if scan.counts is not None:
            return values / scan.incident
        if looks_measured(values):
            return np.exp(-np.maximum(values, -LOG))
        return 1 - _FAINT * values / np.fmax.reduce(np.abs(values), None)


def _spots(bright: np.ndarray, reach: int | None, known: bool) -> tuple[np.ndarray, np.ndarray]:
    """The views and channels of those that stand out. Some may be `known` already."""
    noise, half = noise_by_level(bright), (reach or 2) + _WIDTH - 1
    # A mirror gives the first and last views their one neighbour twice.
    padded = np.pad(bright, ((1, 1), (half, half)), mode="reflect")
    beside = np.fmax(padded[:-2, half:-half], padded[2:, half:-half])
    places = np.flatnonzero(bright - beside > _FLANK * noise.least)
    value, level = bright.ravel()[places], beside.ravel()[places]
    risen = value - level > _FLANK * noise((value + level) / 2)
    view, channel = np.divmod(places[risen], bright.shape[1])
    suspect = value > np.minimum(1 + _PLAIN * noise(np.ones(())), _ALONE * level)
    if not (risen & (suspect | known)).any():
        return view[:0], channel[:0]

    # Each candidate with the channels round it, in its own view and in the two beside that.
    windows = sliding_window_view(padded, (3, 2 * half + 1))[view, channel]
    floor = ndimage.grey_opening(np.where(np.isnan(windows), np.inf, windows), (1, 1, _WIDTH))
    heights, near = np.nan_to_num(windows - floor), np.s_[:, ::2, _WIDTH - 1 : 1 - _WIDTH]
    value, spike = windows[:, 1, half], heights[:, 1, half]
    sigma, rival = noise(value - spike / 2), heights[near].max(2).min(1)
    around = np.fmax.reduce(windows[near], (1, 2))
    standing = spike > _PLAIN * sigma
    plain = standing & (spike > _SURE * rival) & (value - around > _PLAIN * sigma)
    air = ndimage.minimum_filter1d(np.nan_to_num(some_views(bright)), _WIDTH).max(initial=1)
    blazing = plain & (value > air + _PLAIN * noise(air))
    around = np.fmax(around, np.fmax.reduce(windows[:, 1, half + np.array([-2, -1, 1, 2])], 1))
    found = blazing | plain & (value > _ALONE * around) & (spike > _PLAIN * noise(air))
    if reach and (known or blazing.any()):
        found = standing & (spike > _LIKELY * rival)

    flanks = heights[found, 1, half - 1 : half + 2] > _FLANK * sigma[found, None]
    spot, side = np.nonzero(flanks)
    return view[found][spot], np.clip(channel[found][spot] + side - 1, 0, bright.shape[1] - 1)
