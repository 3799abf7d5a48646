"""An axis that is not quite upright, and so lies at another channel in each detector row."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from .gaps import filled

LEAST = 0.25  # channels from the first row to the last; less is not seen
_SIGMAS = 5.0
_TAPS = 4  # on each side, of Lanczos's kernel


def fit_tilt(axes: Mapping[int, float]) -> tuple[float, float] | None:
    """The axis in row 0 and its change a row, from that in some rows; None if it stays put."""
    if len(axes) < 4:
        return None
    rows, found = np.array(list(axes)), np.array(list(axes.values()))
    i, j = np.triu_indices(len(rows), 1)
    slope = np.median((found[j] - found[i]) / (rows[j] - rows[i]))  # a row may be far out
    start = np.median(found - slope * rows)
    misses = np.sort(np.abs(found - start - slope * rows))
    scatter = max(1.5 * np.sqrt(np.mean(misses[: -1 if len(rows) > 5 else None] ** 2)), 0.02)
    plain = abs(slope) * np.std(rows) * np.sqrt(len(rows) - 2) > _SIGMAS * scatter
    return (float(start), float(slope)) if plain and abs(slope) * np.ptp(rows) > 2 * LEAST else None


def shifted(scan: Scan, by: float) -> Scan:
    """Each channel takes the reading that lies `by` channels further on."""
    usable, whole = scan.usable(), round(by)
    with np.errstate(all="ignore"):
        values = filled(scan.readings / (1 if scan.counts is None else scan.incident), usable)
    lags = np.arange(-_TAPS, _TAPS + 1) - (by - whole)
    taps = np.sinc(lags) * np.sinc(lags / (_TAPS + 0.5))
    source = np.arange(usable.shape[1]) + whole
    nearest = source.clip(0, usable.shape[1] - 1)
    values = ndimage.correlate1d(values, taps / taps.sum(), mode="nearest")[:, nearest]
    values = np.where(usable[:, nearest] & (source == nearest), values, np.float32(np.nan))

    def moved(array: np.ndarray | None) -> np.ndarray | None:
        return array if array is None or array.shape[-1:] in ((), (1,)) else array[..., nearest]

    scan = scan.replace(incident=moved(scan.incident), weights=moved(scan.weights))
    if scan.counts is None:
        return scan.replace(sinogram=values)
    return scan.replace(counts=values * scan.incident)
