"""Stand-ins for readings that have no weight, for the methods that cannot leave one out."""

from typing import Any

import numpy as np


def filled(sinogram: np.ndarray, known: np.ndarray, angles: np.ndarray | None = None) -> np.ndarray:
    """Interpolate along each view, and across the views where a whole one is missing.

    Without `angles`, the views are taken to be in order.
    """
    result, whole = np.where(known, sinogram, 0).astype(np.float32), np.asarray(known.any(1))
    channels = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(whole & ~known.all(1)):
        result[view] = np.interp(channels, channels[known[view]], result[view, known[view]])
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
