"""Views that do not belong: a frame with no object or no beam, or one taken out of place.

Assumes that the object turns smoothly, so that a bad view, or a run of them, begins and ends with a
jump. A jump is judged against the usual step nearby, which is large where views are few.
"""

import numpy as np
from scipy import ndimage

from ..readings.air import bands
from ..readings.gaps import filled

_BANDS = 32  # across the detector
_FEWEST, _NEARBY = 12, 15  # views: to judge by at all, and to take the usual step from
_EITHER_SIDE = 3  # views of a jump; in a scan that only shakes, some of them are alike
_JUMP = 4.0  # times the usual step from view to view
# Of the mean line integral. A sum alone also changes as the object nears the source or the edge.
_LEAST, _LEAST_OF_SUMS = 0.02, 0.25
_MOST = 0.25  # of the views; beyond that, who is to say which are the bad ones


def find_bad_views(small: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
    """A mask of the views, from the bands of their line integrals, with like views side by side.

    `steps` counts how many usual steps of the orbit each view is from the first. With none, the
    detector may jump about, and only a view's sum is judged.
    """
    bad = np.zeros(len(small), bool)
    seen = np.flatnonzero(np.isfinite(small).mean(1) > _MOST) if small.size else np.arange(0)
    if len(seen) < _FEWEST:
        return bad
    count, least = (1, _LEAST_OF_SUMS) if steps is None else (_BANDS, _LEAST)
    places = seen if steps is None else steps[seen]
    small = bands(filled(small[seen], np.isfinite(small[seen])), count)
    # A thin plate changes abruptly as it turns edge on, but its running sum does not.
    marks = np.stack([small, np.cumsum(small, 1) / small.shape[1]], 1)
    changes = np.abs(np.diff(marks, axis=0)).mean(2) / np.maximum(np.diff(places), 1)[:, None]
    usual = np.stack([ndimage.median_filter(c, _NEARBY, mode="mirror") for c in changes.T], 1)
    usual = np.maximum(usual, np.median(changes, 0))
    limit = _JUMP * usual + least * np.median(np.abs(marks).mean(2), 0)
    runs = np.split(np.arange(len(seen)), np.flatnonzero((changes > limit).all(1)) + 1)
    longest = int(np.argmax([len(run) for run in runs]))
    for outwards in (runs[longest:], [run[::-1] for run in runs[longest::-1]]):
        good, jump = outwards[0], np.zeros(2)
        for run in outwards[1:]:
            pairs = marks[run[:_EITHER_SIDE], None] - marks[good[-_EITHER_SIDE:]]
            apart, here = np.abs(pairs).mean(3).min((0, 1)), min(good[-1], len(changes) - 1)
            drift = usual[here] * abs(places[run[0]] - places[good[-1]])
            # The scan is back on its course where most of the jump is undone.
            if (apart < np.minimum(limit[here] + drift, np.maximum(jump / 2, limit[here]))).any():
                good, jump = np.r_[good, run], np.zeros(2)
            else:
                bad[seen[run]], jump = True, np.maximum(jump, apart)
    return bad if bad.sum() <= _MOST * len(seen) else np.zeros_like(bad)
