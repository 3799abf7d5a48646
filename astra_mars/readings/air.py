"""Summaries of a sinogram that faults hardly move, and the counts in air where there is no flat.

Unusable readings are NaN throughout.
"""

import numpy as np

MAD = 0.6745  # the median size of a standard normal
SIGMAS = 3.0  # standard deviations, beyond which an average is plainly not noise
LOG = 20.0  # no detector measures a larger line integral, and its exponential fits a float32

_OUTLINE, _BANDS = 40, 64  # bands across the detector; the outermost are where air is looked for
_VIEWS = 64  # enough to see the outline of the object
_BRIGHT, _CLEAR = 0.9, 0.75  # quantiles over the views: of the brightest band, and of an end's air
# Shares of the brightest level:
_SHADED = 0.85  # air at an end reads no less
_SLOPE = 0.03  # and brightens by no more than this in one band
_DRIFT = 0.02  # and stays this near to its usual reading


def median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The median of what is not NaN; NaN where all is. `np.nanmedian` warns there, and is slow."""
    ordered = np.sort(values, axis)  # NaN sorts last
    axis = 0 if axis is None else axis
    count = np.count_nonzero(~np.isnan(ordered), axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, axis) for i in ((count - 1) // 2, count // 2))
    return (low / 2 + high / 2).squeeze(axis)


def deviation(values: np.ndarray) -> float:
    """The standard deviation about 0, from the median size; 0 if there are no values."""
    sizes = np.abs(values[~np.isnan(values)])
    return float(np.sort(sizes)[len(sizes) // 2]) / MAD if len(sizes) else 0.0


def some_views(readings: np.ndarray, fewest: int = _VIEWS) -> np.ndarray:
    return readings[:: max(1, len(readings) // fewest)]


def bands(sinogram: np.ndarray, most: int = _BANDS) -> np.ndarray:
    """Every view's means over bands of two or more channels. Blind bands are left out."""
    channels = sinogram.shape[1]
    count = max(1, min(most, channels // 2))
    starts, lost = np.arange(count) * channels // count, np.isnan(sinogram)
    sizes = np.diff(starts, append=channels).astype(np.float32)
    if not lost.any():
        return np.add.reduceat(sinogram, starts, 1) / sizes
    sizes = sizes - np.add.reduceat(lost, starts, 1, np.float32)
    with np.errstate(invalid="ignore"):
        return (np.add.reduceat(np.where(lost, 0, sinogram), starts, 1) / sizes)[:, sizes.any(0)]


def outline(readings: np.ndarray) -> np.ndarray:
    """A small sinogram that shows the object but few faults: medians of bands of channels."""
    sample = some_views(readings).astype(np.float64)
    finite = np.isfinite(sample)
    sample = np.where(finite, sample, np.nan)[finite.any(1)][:, finite.any(0)]
    if not sample.size:
        return np.zeros((1, 1))
    parts = np.array_split(sample, min(_OUTLINE, sample.shape[1]), axis=1)
    small = np.stack([median(part, 1) for part in parts], 1)
    return np.where(np.isnan(small), median(small, 0), small)


def shows_object(small: np.ndarray) -> bool:
    """Whether an outline varies far more than its noise explains."""
    return bool(small.std() > SIGMAS * _noise(small))


def incident_level(counts: np.ndarray) -> tuple[float, bool]:
    """The reading in air and True; or, with no air in sight, the brightest level and False."""
    small = outline(counts)
    top = np.quantile(small, _BRIGHT, axis=0).max()
    sides = np.quantile(small[:, [0, -1]], _CLEAR, axis=0)
    noise = _noise(small[:, [0, -1]])
    # The rim of a wide object is bright too, but it keeps brightening outwards.
    end, inner = (0, 1) if sides[0] >= sides[1] else (-1, -2)
    slope = np.quantile(small[:, end] - small[:, inner], 1 - _CLEAR) if small.shape[1] > 1 else 0
    if top <= 0 or sides.max() < _SHADED * top - 2 * noise or slope > _SLOPE * top + noise:
        return float(top), False
    live = np.flatnonzero(np.isfinite(counts).any(0))
    width = max(1, len(live) // _OUTLINE)
    edges = counts[:, np.r_[live[:width], live[-width:]]].astype(np.float64)
    near = SIGMAS * _noise(edges) + _DRIFT * sides.max()
    level = median(edges[np.abs(edges - sides.max()) <= near])
    return float(edges[np.abs(edges - level) <= near].mean()), True


def _noise(readings: np.ndarray) -> float:
    """The standard deviation from one view to the next."""
    return deviation(np.diff(readings, axis=0)) / 2**0.5
