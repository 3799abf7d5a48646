"""Detector pixels that read nothing, read one value, or cannot be trusted.

Assumes that a shadow has a soft rim, and that neighbouring channels see much the same. A reading is
faulty only if its neighbours rule it out by many times their noise. So the zeros and negative
counts of a starved ray stay: they lie among other faint readings.
"""

from functools import reduce

import numpy as np

from ..readings.air import LOG, median, some_views
from ..readings.noise import looks_measured, middle, noise_by_level

KINDS = ("non-finite", "dead", "in dead channels")

_FEWEST = 8  # views and channels, below which neighbours prove nothing
_SIDE = 3  # channels on either side that a reading is compared with
_DEAD = 0.02  # of the neighbours' level
_BLACK = 2e-6  # of the incident level; programs put such a floor under a logarithm
_SURE, _LIKELY = 7.0, 3.0  # standard deviations by which a dead reading is below its neighbours
_SOFT = 0.6  # of the reading two channels further out; a darker neighbour is the rim of a shadow
_DROPS = 10  # dead readings, after which this detector is known to drop some
_UNRELIABLE = 0.1  # a channel with this share of faults is not trusted in its other views either
_LIVELY = 0.75  # of the views, in which a working channel's reading changes
_ERRATIC = 0.12  # of the neighbours' level; a gain that is off by less is fitted with the image
_OFTEN, _VIEWS = 0.04, 128  # of the views, and how many it takes to tell that share
_SHADOWED = 0.95  # of the neighbours' level; a wire on the axis is below this in most views


def find_faults(readings: np.ndarray, incident: np.ndarray | None) -> dict[str, np.ndarray]:
    """A mask for each of `KINDS`; no two overlap. With no `incident` these are line integrals."""
    lost = ~np.isfinite(readings)
    values = np.where(lost, np.nan, readings) if lost.any() else readings
    channels, dead = np.zeros(readings.shape[1], bool), np.zeros(readings.shape, bool)
    if incident is not None and incident.ndim and incident.shape[-1] > 1:
        flat = np.fmax.reduce(incident.reshape(-1, incident.shape[-1]), keepdims=True)
        channels = ~(flat > np.fmax(_DEAD * _darker_side(flat), 0))[0]
    if min(readings.shape) >= _FEWEST:
        channels |= _stuck(values, counts=incident is not None)
        values = np.where(channels, np.nan, values) if channels.any() else values
        with np.errstate(all="ignore"):
            if incident is None and looks_measured(values):
                values, incident = np.exp(-np.maximum(values, -LOG)), np.ones((), np.float32)
            if incident is not None:
                dead = _dead(values, incident)
                beam = np.broadcast_to(incident, values.shape)
                channels |= _erratic(some_views(values, _VIEWS) / some_views(beam, _VIEWS))
    if dead.any():
        partly = dead[~dead.all(1)]  # a lost view says nothing about a channel
        channels |= partly.sum(0) > max(_FEWEST / 2, _UNRELIABLE * len(readings))
    return dict(zip(KINDS, (lost, dead, channels & ~(lost | dead)), strict=True))


def _stuck(values: np.ndarray, counts: bool) -> np.ndarray:
    """Channels that give one value throughout, between channels that keep changing."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    stuck = np.zeros(len(high), bool)
    for _, start, stop in zip(*_runs((high == low)[None]), strict=True):
        sides = [k for k in (start - 1, stop) if 0 <= k < len(high)]
        level, beside = high[start:stop], values[:, sides]
        if not sides or (np.diff(beside, axis=0) != 0).mean(0).min() < _LIVELY:
            continue
        if counts and (level <= _DEAD * median(beside)).all():
            stuck[start:stop] = True
        elif len(sides) == 2 and np.ptp(level) == 0:
            # A round object with no noise has steady channels too, but they lie on a smooth curve.
            middle = beside.mean(1)
            stuck[start:stop] = median(np.abs(middle - level[0])) > median(np.ptp(beside, axis=1))
    return stuck


def _erratic(passed: np.ndarray) -> np.ndarray:
    """Channels that often stand well out from level surroundings."""
    near = _neighbours(passed)
    top, bottom = reduce(np.maximum, near), reduce(np.minimum, near)
    lit = (bottom > top / 2) & (bottom < top)  # neither starved nor clipped
    margin = np.where(lit, np.maximum(_ERRATIC * top, 2 * (top - bottom)), np.inf)
    above, below = (passed > top + margin).sum(0), (passed < bottom - margin).sum(0)
    often = max(_FEWEST / 2, _OFTEN * len(passed))
    # A wire is dark too; but it stays dark if it is on the axis, and otherwise moves on.
    usually_fine = np.mean(passed < _SHADOWED * sum(near) / len(near), axis=0) < 1 / 3
    alone = np.sum(_neighbours(below[None]), (0, 1)) < below / (2 * _SIDE)
    return (above > 2 * often) | ((below > often) & usually_fine & alone)


def _dead(counts: np.ndarray, incident: np.ndarray) -> np.ndarray:
    """Runs of dark readings that begin and end abruptly in bright ones."""
    dead, black = np.zeros(counts.shape, bool), _BLACK * incident
    darkest, brightest = np.fmin.reduce(counts, 1), np.fmax.reduce(counts, 1)
    suspects = np.flatnonzero(darkest <= np.fmax(_DEAD * brightest, np.fmax.reduce(black, None)))
    views = counts[suspects]
    floor = np.fmax(_DEAD * _darker_side(views), np.broadcast_to(black, counts.shape)[suspects])
    view, start, stop = _runs(views <= floor)
    if not len(view):
        return dead
    padded = np.pad(views, ((0, 0), (_SIDE, _SIDE)), constant_values=np.nan)
    ends, outwards = np.stack([start, stop - 1]) + _SIDE, np.array([[-1], [1]])
    inside, border, beyond = (padded[view, ends + k * outwards] for k in (0, 1, _SIDE))
    margin = np.where(inside > _DEAD * border, 0, border / noise_by_level(counts)(border))
    margin = np.where(np.isnan(border), np.inf, margin).min(0)  # in standard deviations
    abrupt, wide = (margin > _SURE) & ~(border < _SOFT * beyond).any(0), stop - start >= _SIDE
    if wide.any() and abrupt[wide].mean() <= 1 / 2:
        faults = abrupt & ~wide  # dense metal casts a black shadow too, but mostly with a soft rim
    else:
        faults = np.where(wide, abrupt, margin > _SURE)
    if np.count_nonzero(abrupt & ~wide) >= _DROPS:
        faults |= ~wide & (margin > _LIKELY) & (inside <= 0).all(0)
    faults |= stop - start == counts.shape[1]
    for row, first, last in zip(suspects[view[faults]], start[faults], stop[faults], strict=True):
        dead[row, first:last] = True
    return dead


def _neighbours(values: np.ndarray) -> list[np.ndarray]:
    """The channels on either side of each; 0 past the ends."""
    padded = np.pad(values, ((0, 0), (_SIDE, _SIDE)))
    shifts = (k for k in range(2 * _SIDE + 1) if k != _SIDE)
    return [padded[:, k : k + values.shape[1]] for k in shifts]


def _darker_side(values: np.ndarray) -> np.ndarray:
    """The lesser of the medians of the three channels before each, and of the three after."""
    padded = np.pad(values, ((0, 0), (_SIDE, _SIDE)), mode="reflect")
    level = middle(padded[:, :-2], padded[:, 1:-1], padded[:, 2:])
    return np.fmin(level[:, : -_SIDE - 1], level[:, _SIDE + 1 :])


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, start and stop of each run of True."""
    padded = np.pad(mask, ((0, 0), (1, 1)))
    row, column = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), mask.shape[1] + 1)
    return row[::2], column[::2], column[1::2]
