"""A flat from the counts themselves, for a beam that dims towards the edges of the panel.

As the object turns, matter far from the axis must pass in front of all that is nearer. So where a
row is brightest on each side of the axis, nothing lies further out, and what dims there is the
beam. Unusable counts are NaN.

Assumes that what stands still at both ends is not the wall of a centred tube; the user is warned.
"""

import numpy as np
from scipy import ndimage

from ..readings import air

_FEWEST, _END, _SMOOTH = 16, 3, 5  # views and bands; bands at each end; channels of a median
_DIM = 0.85  # of the brightest: the most that both ends of a shaded row may read
_STILL = 0.03  # of the brightest: how much more than noise the ends may change as the object turns


def is_shaded(counts: np.ndarray) -> bool:
    """Whether both ends of a row are dim in a way that does not turn with the object."""
    small = air.outline(counts)
    profile = np.median(small, axis=0)
    if min(small.shape) < _FEWEST or not (top := profile.max()) > 0:
        return False
    ends = small[:, np.r_[:_END, -_END:0]]
    noise = np.median(np.abs(np.diff(ends, axis=0)))
    still = np.median(ends.std(0)) < _STILL * top + 2 * noise
    return bool(still and profile[[0, -1]].max() < _DIM * top)


def own_flat(counts: np.ndarray, axis: float) -> np.ndarray:
    """Each channel's usual count out from the two brightest places, and a straight line between."""
    usual = air.median(counts, 0)
    if not (known := np.flatnonzero(usual > 0)).size:
        return np.ones(len(usual), np.float32)
    smooth = ndimage.median_filter(np.interp(np.arange(len(usual)), known, usual[known]), _SMOOTH)
    middle = min(max(round(axis), 1), len(usual) - 1)
    left, right = smooth[:middle].argmax(), middle + smooth[middle:].argmax()
    usual[left : right + 1] = np.linspace(smooth[left], smooth[right], right + 1 - left)
    return usual.astype(np.float32)
