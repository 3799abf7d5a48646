"""The y and W of the data term, the paper's way and ours."""

import numpy as np
from scipy import ndimage

from ..core.scan import COUNT_FLOOR, Scan
from .gaps import filled
from .noise import electronic_variance, local_mean, relative_trust
from .sweep import Sweep

FLOOR = 0.1  # pixels of the intensity scale: no ray is trusted beyond this
_BLUR = 0.1  # pixels: how well the grid can say where an edge is


def paper_data(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals, and the paper's weights `counts^2 / (counts + sigma^2)`."""
    integrals, usable = scan.line_integrals(), scan.usable()
    weights = np.where(usable, 1 if scan.weights is None else scan.weights, 0)
    if scan.incident is not None:
        counts = np.maximum(np.where(usable, scan.incident, 1) * np.exp(-integrals), COUNT_FLOOR)
        weights = weights * counts * (counts / (counts + scan.electronic_sigma**2))
    return integrals, weights


def predicted_data(scan: Scan, noise: float, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals and their variances, both taken at *predicted* counts.

    Weights from the noisy counts would favour the readings that happen to be high, and so darken
    dense regions. With a prediction m of a reading z, `y = -log(m) + (m - z) / m` is nearly free of
    bias, and a reading at or below zero needs no floor. Readings with no weight are interpolated,
    and their variance is infinite.
    """
    integrals, usable = scan.line_integrals().astype(np.float64), scan.usable()
    relative, angles = relative_trust(scan), scan.geometry.angles
    if growth == 0 or noise == 0:
        return filled(integrals, usable, angles), np.where(usable, noise**2 / relative, np.inf)
    # In shares of the beam. Line integrals become the counts that would have their noise.
    if scan.counts is None or growth != 1:
        passed = np.exp(-np.clip(growth * integrals, -100, 100))
    else:
        passed = np.where(usable, scan.counts, 1.0) / np.where(usable, scan.incident, 1.0)
    photon, electronic = (growth * noise) ** 2 / relative, electronic_variance(scan)

    def deviation(share: np.ndarray) -> np.ndarray:
        return np.sqrt(photon * share + electronic)

    expected = local_mean(passed, usable, Sweep.of(scan.geometry))
    # At an edge the neighbours mislead, and the reading itself is the better guide.
    margin = 3 * deviation(np.maximum(passed, 0) + photon)
    expected = np.clip(expected, passed - margin, passed + margin)
    expected = np.maximum(expected, 0.3 * deviation(photon))
    integrals = (1 - passed / expected - np.log(expected)) / growth
    variances = (deviation(expected) / (growth * expected)) ** 2
    return filled(integrals, usable, angles), np.where(usable, variances, np.inf)


def grid_variance(scan: Scan, integrals: np.ndarray, scale: float) -> np.ndarray:
    """What square pixels add to the variance. They cannot fit a ray that grazes an edge."""
    geometry = scan.geometry
    per_channel = ndimage.gaussian_filter1d(integrals, 1, axis=1, order=1)
    per_pixel = per_channel * (geometry.pixel * geometry.magnification / geometry.pitch)
    return (FLOOR * scale * geometry.pixel) ** 2 + np.square(_BLUR * per_pixel, dtype=np.float64)
