"""What the readings support of a fitted movement. The rest of the geometry stays as given."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from .matching import Estimate

_SIGMAS = 4.0  # standard errors by which a value must differ from the given one
_DOUBT = 2.0  # times a shift's variance, as the volume has absorbed some of its view's noise


def supported_values(estimate: Estimate, least: Sequence[float]) -> np.ndarray:
    """The values, less those that may be 0, with the others fitted anew.

    Args:
        least: for each, the size under which it may be due to the coarse voxels.
    """
    kept = np.ones(len(least), bool)
    while kept.any():
        # With some held at 0, the lowest point of the same quadratic is this mixture of them all.
        mixture = np.linalg.solve(estimate.curvature[np.ix_(kept, kept)], estimate.curvature[kept])
        values = mixture @ estimate.values
        errors = np.sqrt(np.diag(mixture @ estimate.covariance @ mixture.T))
        plainness = np.abs(values) / np.maximum(_SIGMAS * errors, np.array(least)[kept])
        if plainness.min() >= 1:
            return np.bincount(np.flatnonzero(kept), values, len(kept))
        kept[np.flatnonzero(kept)[plainness.argmin()]] = False
    return np.zeros(len(kept))


def supported_shifts(shifts: np.ndarray, errors: np.ndarray, least: float) -> np.ndarray:
    """One direction's shifts, less each octave of their spectrum that may be noise.

    So a slow drift comes out smooth, and jitter is kept whole. If the RMS of what is left is under
    `least`, nothing is.
    """
    waves, noise = fft.dct(shifts, norm="ortho"), np.mean(errors**2)
    for octave in np.split(waves, 2 ** np.arange(2, int(np.log2(len(waves))))):
        power = np.mean(octave**2)
        chance = _DOUBT * noise * (1 + _SIGMAS * np.sqrt(2 / len(octave)))
        octave *= 1 - noise / power if power > chance else 0
    return fft.idct(waves, norm="ortho") * (np.sqrt(np.mean(waves**2)) > least)
