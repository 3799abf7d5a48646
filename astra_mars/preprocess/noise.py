"""How noisy a scan is, and the line integrals and weights that follow.

The variance of a line integral y is modelled as

    noise^2 exp(growth y) / relative + (electronic_sigma / expected count)^2

where `relative` is the scan's own weights times its incident level, each over its median. Photon
counts have a growth of 1, and noise^2 is then the detector's gain over the incident reading.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..scan import COUNT_FLOOR, Scan

_BINS = 12
_MAD = 0.6745  # the median size of a standard normal


def estimate_noise(scans: Sequence[Scan], growth: float | None = None) -> tuple[float, float]:
    """(noise, growth), from fine differences of the readings of one or more slices."""
    level, size, electronic = np.hstack([_differences(scan) for scan in scans])
    if growth is None and scans[0].incident is not None:
        growth = 1.0
    if level.size < 4 * _BINS:
        return 0.0, growth or 0.0
    # Rays through air and rays through the object each get their share of the bins.
    low, high = np.quantile(level, [0.01, 0.99])
    index = np.digitize(level, np.linspace(low, high, _BINS + 1)[1:-1])
    bins = [index == k for k in range(_BINS) if np.sum(index == k) >= min(200, level.size / _BINS)]
    middle, spread, extra = (
        np.array([np.median(v[b]) for b in bins]) for v in (level, size, electronic)
    )
    variance = np.maximum((spread / _MAD) ** 2 - extra, (spread / _MAD) ** 2 / 4)
    middle, variance = middle[variance > 0], variance[variance > 0]  # air may be clipped to zero
    if not variance.size:
        return 0.0, growth or 0.0
    if growth is None:
        growth = float(np.clip(_median_slope(middle, np.log(variance)), 0, 15 / max(high, 1e-30)))
    # The object's own detail only ever adds to the differences, so trust the quieter bins.
    return float(np.exp(np.quantile(np.log(variance) - growth * middle, 0.3) / 2)), growth


def paper_data(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals, and the paper's weights `counts^2 / (counts + sigma^2)`."""
    integrals = scan.line_integrals()
    weights = np.where(scan.usable(), 1 if scan.weights is None else scan.weights, 0)
    if scan.incident is not None:
        counts = np.maximum(
            np.nan_to_num(scan.incident * np.exp(-integrals), posinf=0), COUNT_FLOOR
        )
        weights = weights * counts**2 / (counts + scan.electronic_sigma**2)
    return integrals, weights


def predicted_data(scan: Scan, noise: float, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals and their variances, both taken at *predicted* counts.

    Weights from the noisy counts would favour the readings that happen to be high, and so darken
    dense regions. With a prediction m of a reading z, `y = -log(m) + (m - z) / m` has no bias, and
    a reading at or below zero needs no floor.
    """
    integrals, usable = scan.line_integrals().astype(np.float64), scan.usable()
    relative = _relative(scan)
    if growth * np.abs(integrals).max() < 1e-3:
        return integrals, np.where(usable, noise**2 / relative, np.inf)
    if scan.counts is None or growth != 1:
        passed = np.exp(-np.clip(growth * integrals, -30, 60))
    else:
        passed = np.where(usable, scan.counts / np.where(usable, scan.incident, 1), 1)
    electronic = growth**2 * _electronic(scan)

    def variance(fraction: np.ndarray) -> np.ndarray:
        return (growth * noise) ** 2 * fraction / relative + electronic

    expected = _local_mean(passed, usable, scan.geometry.angles)
    # At an edge the neighbours mislead, and the reading itself is the better guide.
    margin = 3 * np.sqrt(
        variance(np.maximum(np.minimum(expected, passed), 0))
        + 9 * variance(0 * passed + (growth * noise) ** 2)
    )
    expected = np.clip(expected, passed - margin, passed + margin)
    expected = np.maximum(
        expected, 0.3 * np.sqrt(variance((growth * noise) ** 2 / relative)) + 1e-30
    )
    integrals = (1 - passed / expected - np.log(expected)) / growth
    return integrals * usable, np.where(
        usable, variance(expected) / (growth * expected) ** 2, np.inf
    )


def _relative(scan: Scan) -> np.ndarray:
    usable = scan.usable()
    relative = np.ones(usable.shape)
    for values in (scan.incident, scan.weights):
        if values is not None and values.size > 1:
            values = np.broadcast_to(values, usable.shape)
            relative[usable] *= values[usable] / np.median(values[usable])
    return relative


def _electronic(scan: Scan) -> np.ndarray:
    """The variance that the electronics add to the fraction of the beam that passes."""
    incident = np.inf if scan.incident is None else scan.incident.astype(np.float64)
    return (scan.electronic_sigma / np.where(scan.usable(), incident, np.inf)) ** 2


def _local_mean(values: np.ndarray, usable: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The mean of the usable readings nearby, over as many views as lie within about a degree."""
    order = np.argsort(angles, kind="stable")
    step = np.median(np.diff(angles[order])) if len(angles) > 1 else np.inf
    reach = int(min(2, np.radians(1.1) / max(step, 1e-9)))
    window = 2 * reach + 1, (9, 5, 5)[reach]
    total, count = (
        ndimage.uniform_filter(a[order], window) for a in (values * usable, 1.0 * usable)
    )
    return (total / np.maximum(count, 1e-6))[np.argsort(order)]


def _differences(scan: Scan) -> np.ndarray:
    """For a sample of rays: the local line integral, the size of its noise, and the electronic
    share of its variance; the last two as if `relative` were 1."""
    usable, angles = scan.usable(), scan.geometry.angles
    integrals, relative = scan.line_integrals(), _relative(scan)
    level = _local_mean(integrals, usable, angles)
    order = np.argsort(angles, kind="stable")
    # Second differences both ways cancel smooth structure, and what runs along either axis.
    fine = np.where(usable, integrals, np.nan)[order]
    for axis in (0, 1):
        if fine.shape[axis] >= 3:
            fine = ndimage.correlate1d(
                fine, np.array([1, -2, 1]) / 6**0.5, axis, cval=np.nan, mode="constant"
            )
    electronic = _electronic(scan) * np.exp(2 * level.clip(max=40)) * relative
    sample = np.stack([level[order], np.abs(fine) * np.sqrt(relative[order]), electronic[order]])
    sample = sample[:, np.isfinite(fine)]
    return sample[:, :: max(1, sample.shape[1] // 200_000)]


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Theil and Sen's estimate."""
    i, j = np.triu_indices(len(x), 1)
    return float(np.median((y[j] - y[i]) / (x[j] - x[i]))) if len(x) > 1 else 0.0
