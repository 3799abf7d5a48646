"""Counts at the top of the detector's range. All that they say is "at least this bright".

Assumes that the readings are noisy, so that few of a channel's tie at its highest by chance.
"""

import numpy as np

from ..core.scan import Scan
from ..readings.air import LOG
from ..readings.noise import looks_measured

_TIES, _SHARE = 8, 0.05  # the fewest of a channel's readings at its highest, and their least share
_SPREAD = 0.1  # of the ceiling among channels, whose dark levels differ
_ABOVE = 0.02  # of the channels, which may be hot and read above the ceiling
_BEAM = 1e6  # for line integrals; so bright that no two readings are a count apart by chance
_NOISY = 0.03  # a quarter of the fine differences of root counts are below 0.3 with photon noise


def find_saturated(scan: Scan) -> np.ndarray | None:
    """A mask, or None if no ceiling shows.

    Line integrals show a floor instead. One at 0 is left alone: many programs put one there.
    """
    readings = np.where(scan.usable(), scan.readings, np.float32(np.nan))
    if scan.counts is not None:
        return _at_ceiling(readings, scan.incident)
    floor = _at_ceiling(np.exp(np.log(_BEAM) - readings.clip(-LOG)), np.array(_BEAM))
    if floor is None:
        return None
    rest = readings.T[(~floor & np.isfinite(readings)).T][None]  # along the views
    return floor if rest.size > _TIES and looks_measured(rest) else None


def cleared(integrals: np.ndarray, saturated: np.ndarray | None) -> np.ndarray:
    """Line integrals with air for the bounds, which is the likeliest thing behind one."""
    return integrals if saturated is None else np.where(saturated, integrals.clip(max=0), integrals)


def _at_ceiling(counts: np.ndarray, incident: np.ndarray) -> np.ndarray | None:
    top = np.fmax.reduce(counts)
    at_top = counts == top
    ties = np.count_nonzero(at_top, axis=0)
    clipped = (ties >= max(_TIES, _SHARE * len(counts))) & (top > 0)
    # Noise of a few photons ties too, but more often one count lower.
    next_down = np.rint(top[clipped] - counts[:, clipped]) <= 1
    clipped[clipped] = ties[clipped] > 2 * (next_down.sum(0) - ties[clipped])
    if np.count_nonzero(clipped) < 2:
        return None
    ceiling = float(np.median(top[clipped]))
    clipped &= np.abs(top - ceiling) <= _SPREAD * ceiling
    if np.count_nonzero(clipped) < 2 or np.mean(top > (1 + _SPREAD) * ceiling) > _ABOVE:
        return None
    saturated = at_top & (top >= top[clipped].min())
    # A simulation with no noise reads exactly the incident level in air.
    exact = np.allclose(incident, ceiling) and not _noisy(np.where(saturated, np.nan, counts))
    return None if exact else saturated


def _noisy(counts: np.ndarray) -> bool:
    """Whether these are whole numbers, with a fair part of the noise that photons would have."""
    fine = np.diff(np.diff(np.sqrt(np.abs(counts)), 2, axis=0), 2, axis=1) / 3
    fine = np.abs(fine[np.isfinite(fine)])
    whole = not np.nan_to_num(np.modf(counts)[0]).any()
    return bool(whole and fine.size and np.quantile(fine, 1 / 4) > _NOISY)
