"""Flat and dark fields from repeated exposures, given as (frames, channels)."""

import numpy as np

from ..readings.air import median


def average(frames: np.ndarray) -> np.ndarray:
    """Each channel's mean, leaving out stray hits and lost frames."""
    frames = np.where(np.isfinite(frames), frames, np.nan).astype(np.float64)
    distance = np.abs(frames - median(frames, 0))
    usual = np.maximum(median(distance, 0), median(distance))
    kept = distance <= 12 * usual + 1  # the 1 is for whole numbers, which often repeat
    with np.errstate(invalid="ignore"):
        return (np.sum(frames, 0, where=kept) / kept.sum(0)).astype(np.float32)


def odd_frames(frames: np.ndarray) -> np.ndarray:
    """Which frames are unlike the rest, as a dark with the beam on or a flat with the object in."""
    frames = frames[:, np.isfinite(frames).all(0)].astype(np.float64)
    if len(frames) < 3 or not frames.size:
        return np.zeros(len(frames), bool)
    middle = np.median(frames, 0)
    distance = np.quantile(np.abs(frames - middle), 0.85, axis=1)
    # Whole numbers often repeat, and a beam may drift by some hundredths.
    slack = (not np.modf(frames)[0].any()) + 0.02 * np.abs(middle).mean()
    return distance > 3 * np.median(distance) + slack


def electronic_sigma(darks: np.ndarray) -> float:
    """The noise of a reading with no beam; 0 if there are too few frames to tell."""
    if len(darks) < 3:
        return 0.0
    with np.errstate(invalid="ignore"):
        variance = median(darks.astype(np.float64).var(0, ddof=1))
    freedom = len(darks) - 1
    shrinkage = (1 - 2 / (9 * freedom)) ** 3  # the median of a chi-square over its mean
    return float(np.nan_to_num(np.sqrt(variance / shrinkage)))
