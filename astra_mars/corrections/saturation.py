"""Counts at the top of the detector's range. All that they say is "at least this bright"."""

import numpy as np

from .dead_pixels import measured

_TIES = 8  # readings of a channel at its very highest, and at least a twentieth of the views
_SPREAD = 0.1  # of the ceiling among channels, whose dark levels differ


def find_saturated(counts: np.ndarray, incident: np.ndarray) -> np.ndarray | None:
    """A mask, or None if no ceiling shows. Unusable counts are NaN."""
    top = np.fmax.reduce(counts)
    at_top = counts == top
    ties = np.count_nonzero(at_top, axis=0)
    # Noise of a few photons ties too, but more often one count lower.
    next_down = np.count_nonzero(~at_top & (counts > top - 1.5), axis=0)
    clipped = (ties >= max(_TIES, len(counts) / 20)) & (ties > 2 * next_down) & (top > 0)
    if np.count_nonzero(clipped) < 2:
        return None
    ceiling = float(np.median(top[clipped]))
    clipped &= np.abs(top - ceiling) <= _SPREAD * ceiling
    if np.count_nonzero(clipped) < 2 or np.mean(top > (1 + _SPREAD) * ceiling) > 0.02:
        return None
    saturated = at_top & (top >= top[clipped].min())
    # A simulation with no noise reads exactly the incident level in air.
    exact = np.allclose(incident, ceiling) and not _noisy(np.where(saturated, np.nan, counts))
    return None if exact else saturated


def find_floor(sinogram: np.ndarray) -> np.ndarray | None:
    """The same in noisy line integrals. A floor at 0 is left alone: many programs put one there."""
    beam = np.float64(1e6)  # so bright that no two readings are a count apart by chance
    floor = find_saturated(beam * np.exp(-sinogram.astype(np.float64).clip(-20)), np.array(beam))
    if floor is None:
        return None
    rest = sinogram.T[(~floor & np.isfinite(sinogram)).T][None]  # along the views
    return floor if rest.size > _TIES and measured(rest) else None


def _noisy(counts: np.ndarray) -> bool:
    """Whether these are whole numbers, with a fair part of the noise that photons would have."""
    fine = np.diff(np.diff(np.sqrt(np.abs(counts)), 2, axis=0), 2, axis=1) / 3
    fine = np.abs(fine[np.isfinite(fine)])
    whole = not np.nan_to_num(np.modf(counts)[0]).any()
    return bool(whole and fine.size and np.quantile(fine, 0.25) > 0.03)
