"""How noisy a scan is.

The variance of a line integral y is modelled as

    noise^2 exp(growth y) / relative + (electronic_sigma / expected count)^2

where `relative` is the scan's own weights times its incident level, each over its median. Photon
counts have a growth of 1, and noise^2 is then the detector's gain over the incident reading.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.scan import Scan

_BINS = 12
_MAD = 0.6745  # the median size of a standard normal
_SAMPLE = 200_000  # rays a slice
_LEAST_BLUR, _MOST_BLUR = 1.12, 10.0


def estimate_noise(scans: Sequence[Scan], growth: float | None = None) -> tuple[float, float]:
    """(noise, growth), from fine differences of the readings of one or more slices."""
    if growth is None and scans[0].incident is not None:
        growth = 1.0
    level, variance = _by_level(np.hstack([_differences(scan) for scan in scans]))
    if not variance.size:
        return 0.0, growth or 0.0
    if growth is None:
        steepest = 12 / max(np.abs(level).max(), 1e-30)
        growth = float(np.clip(_median_slope(level, np.log(variance)), 0, steepest))
    # The object's own detail only ever adds to the differences, so trust the quieter bins.
    return float(np.exp(np.quantile(np.log(variance) - growth * level, 0.3) / 2)), growth


def blur_gain(scans: Sequence[Scan]) -> float:
    """How much more noise there is in coarse detail than fine differences show; 1 if it is white.

    A scintillator spreads each photon over its neighbours. That hides noise from the differences,
    but not from the image, which is mostly coarser.
    """
    ratios = []
    for scan in scans:
        order = np.argsort(scan.geometry.angles, kind="stable")
        lit = scan.usable() if scan.counts is None else scan.usable() & (scan.counts > 0)
        views = np.where(lit, scan.line_integrals(), np.nan)[order]
        if min(views.shape) < 16:
            continue
        at = np.arange(2, len(views) - 2, max(1, views.size // _SAMPLE * 4))
        near, far = (views[at - k] - 2 * views[at] + views[at + k] for k in (1, 2))
        width = int(np.clip(views.shape[1] // 64, 4, 12))
        step = np.repeat([1, -1], width) / np.sqrt(2 * width)
        sums = (ndimage.correlate1d(bends, step, mode="wrap") for bends in (near, far))
        fine = ndimage.correlate1d(near, np.array([1, -2, 1]) / 6**0.5)
        level = ndimage.uniform_filter1d(np.nan_to_num(views[at - 2] + views[at + 2]), 9)
        rows = np.stack([level, fine, *sums]).reshape(4, -1)
        rows = rows[:, np.isfinite(rows).all(0)]
        for part in np.array_split(np.argsort(rows[0]), np.clip(rows.shape[1] // 1500, 1, 8)):
            if len(part) >= 1000:
                small, coarse, slower = np.median(np.abs(rows[1:, part]), 1)
                # The object is coarse too; but it changes more over two views than over one.
                if 1e-4 * np.ptp(rows[0]) < small and slower < 1.2 * coarse:
                    ratios.append(coarse / small)
    gain = float(np.min(ratios) if len(ratios) < 5 else np.quantile(ratios, 0.25)) if ratios else 1
    plain = gain > _LEAST_BLUR + 0.6 / max(len(ratios), 1) ** 2
    return min(gain, _MOST_BLUR) if plain else 1.0


def relative_trust(scan: Scan) -> np.ndarray:
    """`relative`, for each reading."""
    usable = scan.usable()
    relative = np.ones(usable.shape)
    for values in (scan.incident, scan.weights):
        if values is not None and values.size > 1 and usable.any():
            values = np.broadcast_to(values, usable.shape)[usable]
            relative[usable] *= values / np.median(values)
    return relative


def electronic_variance(scan: Scan) -> np.ndarray:
    """What the electronics add to the variance of the share of the beam that passes."""
    incident = np.inf if scan.incident is None else scan.incident.astype(np.float64)
    return (scan.electronic_sigma / np.where(scan.usable(), incident, np.inf)) ** 2


def local_mean(values: np.ndarray, usable: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The mean of the usable readings nearby, over as many views as lie within about a degree."""
    order = np.argsort(angles, kind="stable")
    step = np.median(np.diff(angles[order])) if len(angles) > 1 else np.inf
    reach = int(min(2, np.radians(1.1) / step)) if step else 0
    total, count = (values * usable)[order], usable[order].astype(values.dtype)
    # Not running sums: those would leave a bright ray's rounding error in the dark ones after it.
    for axis, width in enumerate((2 * reach + 1, 5 if reach else 9)):
        total, count = (ndimage.correlate1d(a, np.ones(width), axis) for a in (total, count))
    return (total / np.maximum(count, 1))[np.argsort(order)]


def _differences(scan: Scan) -> np.ndarray:
    """Rows for a sample of rays: the line integral nearby, the noise's size, and the electronic
    part of its variance. The last two are scaled to a `relative` of 1."""
    usable, order = scan.usable(), np.argsort(scan.geometry.angles, kind="stable")
    integrals, relative = scan.line_integrals(), relative_trust(scan)
    level = local_mean(integrals, usable, scan.geometry.angles)
    # Second differences both ways cancel smooth structure, and whatever runs along either axis.
    fine, taps = np.where(usable, integrals, np.nan)[order], np.array([1, -2, 1]) / 6**0.5
    for axis in (0, 1):
        if fine.shape[axis] >= 3:
            fine = ndimage.correlate1d(fine, taps, axis, mode="constant", cval=np.nan)
    electronic = electronic_variance(scan) * np.exp(2 * level.clip(max=40)) * relative
    rows = np.stack([level[order], np.abs(fine) * np.sqrt(relative[order]), electronic[order]])
    rows = rows[:, np.isfinite(fine)]
    return rows[:, :: max(1, rows.shape[1] // _SAMPLE)]


def _by_level(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line integral and its variance, in bins that share out air and object alike."""
    level = differences[0]
    if level.size < 4 * _BINS:
        return np.empty(0), np.empty(0)
    low, high = np.quantile(level, [0.01, 0.99])
    index = np.digitize(level, np.linspace(low, high, _BINS + 1)[1:-1])
    full = np.flatnonzero(np.bincount(index) >= min(200, level.size / _BINS / 2))
    level, size, electronic = np.transpose([np.median(differences[:, index == k], 1) for k in full])
    variance = (size / _MAD) ** 2
    # Air may be clipped to zero, and the darkest rays to a floor; neither tells the noise.
    telling = variance > 2 * electronic
    if not telling.any():
        return level[variance > 0][:1], variance[variance > 0][:1] / 2
    return level[telling], (variance - electronic)[telling]


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Theil and Sen's estimate."""
    i, j = np.triu_indices(len(x), 1)
    return float(np.median((y[j] - y[i]) / (x[j] - x[i]))) if len(x) > 1 else 0.0
