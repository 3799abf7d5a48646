"""Stand-ins for readings that have no weight, for the methods that cannot leave one out."""

from typing import Any

import numpy as np


def filled(sinogram: np.ndarray, known: np.ndarray, angles: np.ndarray | None = None) -> np.ndarray:
    """Interpolate along each view, and across the views where a whole one is missing.

    Without `angles`, the views are taken to be in order.
    """
    result, whole = sinogram.astype(np.float32, order="C"), np.asarray(known.any(1))
    if known.all():
        return result
    # The readings beside each gap are all that its stand-ins need.
    missing, channels = np.flatnonzero(~known), known.shape[1]
    beside = np.unique(np.r_[missing - 1, missing + 1].clip(0, known.size - 1))
    beside, flat = beside[known.ravel()[beside]], result.reshape(-1)
    if len(beside):
        after = np.searchsorted(beside, missing)
        left, right = beside[np.maximum(after - 1, 0)], beside[np.minimum(after, len(beside) - 1)]
        left = np.where(left // channels == missing // channels, left, right)
        right = np.where(right // channels == missing // channels, right, left)
        share = ((missing - left) / np.maximum(right - left, 1)).clip(0, 1)
        flat[missing] = flat[left] + share * (flat[right] - flat[left])
    result[~whole] = 0
    if whole.any() and not whole.all():
        places = np.arange(len(whole)) if angles is None else angles
        good = np.flatnonzero(whole)[np.argsort(places[whole], kind="stable")]
        for column in result.T:
            column[~whole] = np.interp(places[~whole], places[good], column[good])
    return result


def fill_rows(rows: np.ndarray, known: Any) -> None:
    """Give each detector row that is not `known` the values of the nearest that are, in place."""
    for row in np.flatnonzero(~known) if known.any() else ():
        distance = np.where(known, np.abs(np.arange(len(rows)) - row), np.inf)
        rows[row] = rows[distance == distance.min()].mean(0)
