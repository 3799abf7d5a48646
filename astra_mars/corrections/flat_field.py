"""Flat and dark fields from repeated exposures, given as (frames, channels).

Assumes that most exposures are good, so that one which is unlike their median is not.
"""

import numpy as np

from ..readings.air import median

_ZINGER = 12  # times the usual distance from the median; 8 standard deviations
_MOST = 0.85  # of a frame's channels; it is judged by how far this share are from the median
_ODD = 3  # times the usual frame's distance
_DRIFT = 0.02  # of the beam, which may change by this much between flats
_BLIND = 0.01  # of the usual flat; a bow-tie filter lets several times this through
_NOISE = 8  # times the size of noise's lower quartile; 5 standard deviations


def average(frames: np.ndarray) -> np.ndarray:
    """Each channel's mean, leaving out zingers and lost frames."""
    frames = np.where(np.isfinite(frames), frames, np.nan).astype(np.float64)
    distance = np.abs(frames - median(frames, 0))
    usual = np.maximum(median(distance, 0), median(distance))
    kept = distance <= _ZINGER * usual + 1  # the 1 is for whole numbers, which often repeat
    with np.errstate(invalid="ignore"):
        return (np.sum(frames, 0, where=kept) / kept.sum(0)).astype(np.float32)


def without_blind(flat: np.ndarray) -> np.ndarray:
    """A flat less its dark, with NaN where no beam shows. What is below 0 tells its noise there."""
    low, usual = np.quantile(np.nan_to_num(flat), [1 / 4, 1 / 2])
    return np.where(flat > max(-_NOISE * low, _BLIND * usual), flat, np.float32(np.nan))


def odd_frames(frames: np.ndarray) -> np.ndarray:
    """Which frames are unlike the rest, as a dark with the beam on or a flat with the object in."""
    frames = frames[:, np.isfinite(frames).all(0)].astype(np.float64)
    if len(frames) < 3 or not frames.size:
        return np.zeros(len(frames), bool)
    middle = np.median(frames, 0)
    distance = np.quantile(np.abs(frames - middle), _MOST, axis=1)
    slack = (not np.modf(frames)[0].any()) + _DRIFT * np.abs(middle).mean()  # 1 as above
    return distance > _ODD * np.median(distance) + slack


def electronic_sigma(darks: np.ndarray) -> float:
    """The noise of a reading with no beam; 0 if there are too few frames to tell."""
    if len(darks) < 3:
        return 0.0
    with np.errstate(invalid="ignore"):
        variance = median(darks.astype(np.float64).var(0, ddof=1))
    freedom = len(darks) - 1
    shrinkage = (1 - 2 / (9 * freedom)) ** 3  # the median of a chi-square over its mean
    return float(np.nan_to_num(np.sqrt(variance / shrinkage)))
