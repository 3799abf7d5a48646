"""Moving a sinogram sideways, to put a row of a tilted scan on the common centre of rotation."""

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from ..readings.gaps import filled

_TAPS = 4  # on each side, of Lanczos's kernel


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
