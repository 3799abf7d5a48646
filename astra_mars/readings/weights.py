"""The y and W of the data term, the paper's way and ours."""

import numpy as np
from scipy import ndimage

from ..core.scan import COUNT_FLOOR, Scan
from .air import SIGMAS
from .gaps import filled
from .noise import NEAR_VIEWS, electronic_variance, local_mean, relative_trust
from .sweep import Sweep

FLOOR = 0.1  # pixels of the intensity scale: no ray is trusted beyond this
_BLUR = 0.1  # pixels: how well the grid can say where an edge is
_FAINTEST = 0.3  # of the noise of one photon; no reading is predicted to be fainter
_DARKEST = 100  # of a logarithm, so that its exponential can be squared
_CACHED, _FEWEST = 2**16, 16  # readings at a time, which stay in the cache; and the fewest views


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
    usable, relative, angles = scan.usable(), relative_trust(scan), scan.geometry.angles
    if growth == 0 or noise == 0:
        variances = np.where(usable, np.float64(noise) ** 2 / relative, np.inf)
        return filled(scan.line_integrals(), usable, angles), variances
    # In shares of the beam. Line integrals become the counts that would have their noise.
    if scan.counts is None or growth != 1:
        passed = np.exp(-np.clip(np.float64(growth) * scan.line_integrals(), -_DARKEST, _DARKEST))
    else:
        passed = np.divide(scan.counts, scan.incident, np.ones_like(scan.counts), where=usable)
    photon = passed.dtype.type(growth * noise) ** 2 / relative
    photon, electronic, _ = np.broadcast_arrays(photon, electronic_variance(scan), passed)

    integrals, variances = np.empty((2, *passed.shape), passed.dtype)
    sweep, count = Sweep.of(scan.geometry), max(_CACHED // passed.shape[1], _FEWEST)
    for start in range(0, len(passed), count):
        first = max(start - NEAR_VIEWS, 0)
        views, near = (
            sweep.order[start : start + count],
            sweep.order[first : start + count + NEAR_VIEWS],
        )
        expected = local_mean(passed[near], usable[near], sweep.step)[start - first :][:count]
        given = passed[views], expected, photon[views], electronic[views]
        integrals[views], variances[views] = _linearised(*given, float(growth))
    variances[~usable] = np.inf
    return filled(integrals, usable, angles), variances


def _linearised(
    passed: np.ndarray,
    expected: np.ndarray,
    photon: np.ndarray,
    electronic: np.ndarray,
    growth: float,
) -> tuple[np.ndarray, np.ndarray]:
    def deviation(share: np.ndarray) -> np.ndarray:
        return np.sqrt(photon * share + electronic)

    # At an edge the neighbours mislead, and the reading itself is the better guide.
    margin = SIGMAS * deviation(np.maximum(passed, 0) + photon)
    expected = np.minimum(np.maximum(expected, passed - margin), passed + margin)
    expected = np.maximum(expected, _FAINTEST * deviation(photon))
    integrals = (1 - passed / expected - np.log(expected)) / growth
    return integrals, (deviation(expected) / (growth * expected)) ** 2


def grid_variance(scan: Scan, integrals: np.ndarray, scale: float) -> np.ndarray:
    """What square pixels add to the variance. They cannot fit a ray that grazes an edge."""
    geometry = scan.geometry
    per_channel = ndimage.gaussian_filter1d(integrals, 1, axis=1, order=1)
    per_pixel = per_channel * float(
        _BLUR * geometry.pixel * geometry.magnification / geometry.pitch
    )
    return (FLOOR * scale * geometry.pixel) ** 2 + np.square(per_pixel, dtype=np.float64)
