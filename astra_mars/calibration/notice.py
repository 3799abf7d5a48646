"""Whether a reconstruction's residual looks like that of a misaligned scan.

A view that is out of place leaves a residual in the shape of its own gradient. Noise, rings, beam
hardening and a smooth image do not.
"""

import numpy as np

_BAND = 8  # rows that are taken together; a rolled panel shifts each band by another amount
_BANDS = 4  # of a block, that are looked at
_LEAST = 0.12  # cells RMS; the image has absorbed part of the shifts, so the true ones are larger
_PLAIN = 8.0  # times what white noise would explain; a detector's blur makes that up to 4


def leftover_shift(residual: np.ndarray, projection: np.ndarray, weights: np.ndarray) -> float:
    """The RMS shift of the views that the residual plainly shows, in cells; or else 0.

    The arrays are (rows, views, channels), or one row.
    """
    arrays = [
        a.reshape(-1, *a.shape[-2:]) for a in np.broadcast_arrays(residual, projection, weights)
    ]
    starts = range(0, len(arrays[0]), max(_BAND, len(arrays[0]) // _BANDS))
    bands = [[a[start : start + _BAND] for a in arrays] for start in starts]
    found = 0.0
    for axis in (2, 0):
        sums = [_sums(*band, axis) for band in bands if band[0].shape[axis] > 2]
        explained, by_chance, curvature = np.sum(sums, 0) if sums else np.zeros(3)
        if explained > _PLAIN * by_chance:
            found = max(found, float(np.sqrt((explained - by_chance) / curvature)))
    return found if found > _LEAST else 0.0


def _sums(
    residual: np.ndarray, projection: np.ndarray, weights: np.ndarray, axis: int
) -> tuple[float, float, float]:
    """The weighted squares that a shift of each view explains; those that it would of noise; and
    those of a shift by one cell."""
    inner = (slice(None),) * axis + (slice(1, -1),)  # a one-sided gradient shares the noise
    slope, residual, weights = (
        np.gradient(projection, axis=axis)[inner],
        residual[inner],
        weights[inner],
    )
    pull, curvature, squares, count = (
        np.sum(values, (0, 2), dtype=float)
        for values in (
            weights * slope * residual,
            weights * slope**2,
            weights * residual**2,
            weights > 0,
        )
    )
    seen = curvature > 0
    return (
        np.sum(pull[seen] ** 2 / curvature[seen]),
        np.sum(squares[seen] / count[seen]),
        curvature.sum(),
    )
