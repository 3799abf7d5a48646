"""Stray hits: bright spots, a few channels wide, that are in one view only.

A pore is bright too, but the views before and after show it nearby. A dense grain is dark.
"""

import math

import numpy as np
from scipy import ndimage

from .dead_pixels import noise_by_level

_WIDTH = 11  # channels; a hit is narrower
_SIGMAS = 6.0
_CROWDED, _PASSES = 0.003, 5  # with more than this share of the readings hit, look again


def find_hits(bright: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A mask. `bright` is in order of angle: 1 in air, less behind matter, NaN if unusable."""
    hits = np.zeros(bright.shape, bool)
    # Crowded hits hide each other, and pass for noise.
    for _ in range(_PASSES * (min(bright.shape) >= _WIDTH)):
        more = _plainest(bright, angles, known=bool(hits.any())) & ~hits
        hits |= more
        if hits.mean() <= _CROWDED or more.sum() <= hits.sum() / 200:
            break
        ranked = np.where(np.isnan(bright), np.inf, bright)
        beneath = ndimage.rank_filter(ranked, 1, (5, 1), mode="mirror")
        bright = np.where(hits, np.fmin(bright, beneath), bright)
    return hits


def _plainest(bright: np.ndarray, angles: np.ndarray, known: bool) -> np.ndarray:
    """The hits that stand out. Unless some are `known` already, one must be beyond doubt."""
    hits = np.zeros(bright.shape, bool)
    noise, lost = noise_by_level(bright), np.isnan(bright)
    if not known and not np.fmax.reduce(bright, None) > 1 + _SIGMAS * noise(np.ones(())):
        return hits
    floor = ndimage.grey_opening(np.where(lost, np.inf, bright), (1, _WIDTH))
    height = np.where(lost, 0, bright - floor)
    values = np.where(lost, -np.inf, bright)
    # A mirror gives the first and last views their one neighbour twice.
    before, after = np.r_[1, : len(bright) - 1], np.r_[1 : len(bright), -2]
    least = max(_SIGMAS * float(noise(np.sort(floor[::16, ::16], None)).min()), 0)
    view, channel = np.nonzero(
        (height > least) & (values > np.maximum(values[before], values[after]))
    )
    spike, value = height[view, channel], values[view, channel]
    sigma = noise(value - spike / 2)
    view, channel, spike, value, sigma = (
        a[spike > _SIGMAS * sigma] for a in (view, channel, spike, value, sigma)
    )
    if not len(view):
        return hits

    step = np.quantile(np.diff(angles), 0.75)
    span = 2 * math.ceil(step * bright.shape[1] / 2) + 3  # as far as anything moves in a step

    def nearby(array: np.ndarray) -> np.ndarray:
        widest = ndimage.maximum_filter1d(array, span)
        return np.stack([widest[before[view], channel], widest[after[view], channel]])

    rivals = nearby(height)
    plain = (spike > 4 * rivals.min(0)) & (value - nearby(values).max(0) > _SIGMAS * sigma)
    # A slit is plain too, in the view that looks along it, but it is no brighter than air.
    air = floor[np.isfinite(floor)].max(initial=1)
    if not known and not (value[plain] > air + _SIGMAS * noise(air)).any():
        return hits
    found = plain | (spike > 2 * rivals.min(0))
    hits[view[found], channel[found]] = True
    for side in (-1, 1):  # a scintillator gives a hit soft flanks
        flank = view[found], np.clip(channel[found] + side, 0, bright.shape[1] - 1)
        hits[flank] |= height[flank] > 4 * sigma[found]
    return hits
