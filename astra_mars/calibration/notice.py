"""Whether a reconstruction's residual looks like that of a misaligned scan.

A view that is out of place leaves a residual in the shape of its own gradient. Noise, rings, beam
hardening and a smooth image do not.
"""

from typing import Any

import numpy as np

from ..core.geometry import Geometry

_BAND = 8  # rows that are taken together; a rolled panel shifts each band by another amount
_BANDS = 4  # of a block, that are looked at
# Cells RMS, by the axis: along the channels, and along the rows. Many objects change so little from
# row to row that any small error looks like a shift there.
_LEAST = {2: 0.1, 0: 0.3}
_PLAIN = 8.0  # times what white noise would explain; a detector's blur makes that up to 4


def leftover_shift(
    geometry: Geometry, residual: np.ndarray, projection: np.ndarray, weights: np.ndarray
) -> float:
    """The RMS shift of the views that the residual plainly shows, in cells; or else 0.

    The arrays are (rows, views, channels), or one row.
    """
    shape = -1, *residual.shape[-2:]
    arrays = [a.reshape(shape) for a in np.broadcast_arrays(residual, projection, weights)]
    starts = range(0, len(arrays[0]), max(_BAND, len(arrays[0]) // _BANDS))
    bands = [[a[start : start + _BAND] for a in arrays] for start in starts]
    # Voxels that are wider than the cells leave a residual of their own, as wide as they are.
    width = max(1, geometry.pixel * geometry.magnification / geometry.pitch)
    for axis, least in _LEAST.items():
        explained, by_chance, curvature = np.sum(
            [_sums(r, p, w, axis) for r, p, w in bands], axis=0
        )
        if explained > max(_PLAIN * width * by_chance, (least * width) ** 2 * curvature):
            return float(np.sqrt(explained / curvature))
    return 0.0


def _sums(residual: np.ndarray, projection: np.ndarray, weights: np.ndarray, axis: int) -> Any:
    """Weighted squares: those that each view's shift explains, would of noise, and would at 1."""
    slope = (np.roll(projection, -1, axis) - np.roll(projection, 1, axis)) / 2
    np.moveaxis(slope, axis, 0)[[0, -1]] = 0  # the ends have no neighbours on one side
    terms = weights * slope * residual, weights * slope**2, weights * residual**2, weights > 0
    sums = np.array([term.sum((0, 2), dtype=float) for term in terms])
    pull, curvature, squares, count = sums[:, sums[1] > 0]
    return np.sum([pull**2 / curvature, squares / count, curvature], 1)
