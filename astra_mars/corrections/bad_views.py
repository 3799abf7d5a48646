"""Views that do not belong: a frame with no object or no beam, or one taken out of place.

An object turns smoothly, so a bad view, or a run of them, begins and ends with a jump.
"""

import numpy as np
from scipy import ndimage

from ..readings.gaps import filled

_BANDS = 32
_JUMP = 4.0  # times the usual step from view to view
_LEAST = 0.02  # of the mean line integral
_MOST = 0.25  # of the views; beyond that, who is to say which are the bad ones


def find_bad_views(sinogram: np.ndarray, angles: np.ndarray, circular: bool) -> np.ndarray:
    """A mask of the views. They are in order of angle, with NaN for unusable line integrals.

    Unless the scan is `circular`, the detector may move, and only a view's sum is judged.
    """
    bad = np.zeros(len(sinogram), bool)
    seen = np.flatnonzero(np.isfinite(sinogram).mean(1) > 0.25)
    if len(seen) < 12:
        return bad
    small, angles = _bands(sinogram[seen], _BANDS if circular else 1), angles[seen]
    # A thin plate changes abruptly as it turns edge on, but its running sum does not.
    marks = np.stack([small, np.cumsum(small, 1) / small.shape[1]], 1)
    stride = max(float(np.quantile(np.diff(angles), 0.75)), 1e-9)
    strides = np.maximum(np.diff(angles) / stride, 1)[:, None]
    steps = np.abs(np.diff(marks, axis=0)).mean(2) / strides
    usual = np.maximum(ndimage.median_filter(steps, (15, 1), mode="mirror"), np.median(steps, 0))
    limit = _JUMP * usual + _LEAST * np.median(np.abs(marks).mean(2), 0)
    runs = np.split(np.arange(len(seen)), np.flatnonzero((steps > limit).all(1)) + 1)
    longest = int(np.argmax([len(run) for run in runs]))
    for outwards in (runs[longest:], [run[::-1] for run in runs[longest::-1]]):
        last, jump = outwards[0][-1], np.zeros(2)
        for run in outwards[1:]:
            apart, here = np.abs(marks[run[0]] - marks[last]).mean(1), min(last, len(steps) - 1)
            drift = usual[here] * abs(angles[run[0]] - angles[last]) / stride
            # The scan is back on its course where most of the jump is undone.
            if (apart < np.minimum(limit[here] + drift, np.maximum(jump / 2, limit[here]))).any():
                last, jump = run[-1], np.zeros(2)
            else:
                bad[seen[run]], jump = True, np.maximum(jump, apart)
    return bad if bad.sum() <= _MOST * len(seen) else np.zeros_like(bad)


def _bands(sinogram: np.ndarray, count: int) -> np.ndarray:
    known = np.isfinite(sinogram)
    whole = sinogram if known.all() else filled(sinogram, known)
    starts = np.unique(np.arange(count) * whole.shape[1] // count)
    return np.add.reduceat(whole, starts, 1) / np.diff(starts, append=whole.shape[1])
