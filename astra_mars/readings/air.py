"""What the detector reads where there is no object. Unusable readings are NaN throughout."""

import numpy as np

_BANDS = 40  # across the detector; the outermost on each side are where air is looked for
_VIEWS = 64  # enough to see the outline of the object


def median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The median of what is not NaN; NaN where all is. `np.nanmedian` warns there, and is slow."""
    ordered = np.sort(values, axis)  # NaN sorts last
    axis = 0 if axis is None else axis
    count = np.count_nonzero(~np.isnan(ordered), axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, axis) for i in ((count - 1) // 2, count // 2))
    return (low / 2 + high / 2).squeeze(axis)


def outline(readings: np.ndarray) -> np.ndarray:
    """A small sinogram that shows the object but few faults: medians of bands of channels."""
    sample = readings[:: max(1, len(readings) // _VIEWS)].astype(np.float64)
    finite = np.isfinite(sample)
    sample = np.where(finite, sample, np.nan)[finite.any(1)][:, finite.any(0)]
    if not sample.size:
        return np.zeros((1, 1))
    bands = np.array_split(sample, min(_BANDS, sample.shape[1]), axis=1)
    small = np.stack([median(band, 1) for band in bands], 1)
    return np.where(np.isnan(small), median(small, 0), small)


def shows_object(small: np.ndarray) -> bool:
    """Whether an outline varies far more than its noise explains."""
    return bool(small.std() > 3 * _noise(small))


def incident_level(counts: np.ndarray) -> tuple[float, bool]:
    """The reading in air and True; or, with no air in sight, the brightest level and False."""
    small = outline(counts)
    top = np.quantile(small, 0.9, axis=0).max()
    sides = np.quantile(small[:, [0, -1]], 0.75, axis=0)
    noise = _noise(small[:, [0, -1]])
    # The rim of a wide object is bright too, but it keeps brightening outwards.
    end, inner = (0, 1) if sides[0] >= sides[1] else (-1, -2)
    slope = np.quantile(small[:, end] - small[:, inner], 0.25) if small.shape[1] > 1 else 0
    if top <= 0 or sides.max() < 0.85 * top - 2 * noise or slope > 0.03 * top + noise:
        return float(top), False
    edges = _edges(counts)
    near = 4 * _noise(edges) + 0.02 * sides.max()
    level = median(edges[np.abs(edges - sides.max()) <= near])
    return float(edges[np.abs(edges - level) <= near].mean()), True


def air_offset(sinogram: np.ndarray) -> float:
    """What line integrals read in air, if that is plainly not 0, as after a drift of the tube."""
    small = outline(sinogram)
    if small.shape[1] < _BANDS:
        return 0.0
    level, noise = float(median(small[:, [0, -1]])), _noise(_edges(sinogram))
    outer = np.median(small[:, [0, 1, -2, -1]], axis=0)
    # The rim of a wide object is not flat, and a scan with no noise has had no drift.
    flat = np.ptp(outer) < min(2 * noise, abs(level))
    return level if flat and noise / 2 < abs(level) < 0.1 * small.max() else 0.0


def _edges(readings: np.ndarray) -> np.ndarray:
    live = np.flatnonzero(np.isfinite(readings).any(0))
    width = max(1, len(live) // _BANDS)
    return readings[:, np.r_[live[:width], live[-width:]]].astype(np.float64)


def _noise(readings: np.ndarray) -> float:
    """The standard deviation from one view to the next."""
    if len(readings) < 2:
        return 0.0
    return float(np.nan_to_num(median(np.abs(np.diff(readings, axis=0))))) / 0.954
