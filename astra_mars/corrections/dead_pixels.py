"""Readings that the detector got wrong.

A reading is faulty only if its neighbours rule it out by many times their noise. So the zeros and
negative counts of a starved ray stay: they lie among other faint readings.
"""

from collections.abc import Callable

import numpy as np

from ..readings.air import median

KINDS = ("non-finite", "dead", "hot", "in dead channels")

_DEAD = 0.02  # of the neighbours' level
_BLACK = 2e-6  # of the incident level; programs put such a floor under a logarithm
_HOT = 1.5  # times the neighbours' level
_UNRELIABLE = 0.1  # a channel with this share of faults is not trusted in its other views either
_PHYSICAL = 12  # line integrals beyond this are in some other unit than nature's

Noise = Callable[[np.ndarray], np.ndarray]


def find_faults(readings: np.ndarray, incident: np.ndarray | None) -> dict[str, np.ndarray]:
    """A mask for each of `KINDS`; no two overlap. With no `incident` these are line integrals."""
    lost = ~np.isfinite(readings)
    values = np.where(lost, np.nan, readings) if lost.any() else readings
    channels = _stuck(values, counts=incident is not None)
    if incident is not None and incident.ndim and incident.shape[-1] > 1:
        flat = np.fmax.reduce(incident.reshape(-1, incident.shape[-1]), keepdims=True)
        channels |= ~(flat > np.fmax(_DEAD * np.fmin(*_side_levels(flat)), 0))[0]
    if channels.any():
        values = np.where(channels, np.nan, values)
    dead = hot = np.zeros(readings.shape, bool)
    if min(readings.shape) >= 8:
        with np.errstate(all="ignore"):
            if incident is None and measured(values):
                values, incident = np.exp(-np.maximum(values, -20)), np.ones((), np.float32)
            if incident is not None:
                dead, hot = _outliers(values, incident)
                channels |= _erratic(values, incident)
    if (faulty := dead | hot).any():
        faulty[faulty.all(1)] = False  # a lost view says nothing about a channel
        channels |= faulty.sum(0) > max(3, _UNRELIABLE * len(readings))
    return dict(zip(KINDS, (lost, dead, hot, channels & ~(lost | dead | hot)), strict=True))


def measured(sinogram: np.ndarray) -> bool:
    """Whether line integrals are noisy logarithms of counts, and so can be judged as counts."""
    sample = sinogram[:: max(1, len(sinogram) // 32)]
    steps = np.diff(sample)
    jitter = np.mean(steps[:, 1:] * steps[:, :-1] < 0)
    physical = np.median(np.mean(sample > _PHYSICAL, axis=1)) < 0.02
    return bool(physical and jitter > 0.2 and 0 < median(np.abs(np.diff(steps))) < 0.3)


def _stuck(values: np.ndarray, counts: bool) -> np.ndarray:
    """Channels that give one value throughout, between channels that keep changing."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    stuck = np.zeros(len(high), bool)
    if len(values) < 8:
        return stuck
    for _, start, stop in zip(*_runs((high == low)[None]), strict=True):
        sides = [k for k in (start - 1, stop) if 0 <= k < len(high)]
        level, beside = high[start:stop], values[:, sides]
        if not sides or (np.diff(beside, axis=0) != 0).mean(0).min() < 0.75:
            continue
        if counts and (level <= _DEAD * median(beside)).all():
            stuck[start:stop] = True
        elif len(sides) == 2 and np.ptp(level) == 0:
            # A round object with no noise has steady channels too, but they lie on a smooth curve.
            middle = beside.mean(1)
            stuck[start:stop] = median(np.abs(middle - level[0])) > median(np.ptp(beside, axis=1))
    return stuck


def _erratic(counts: np.ndarray, incident: np.ndarray) -> np.ndarray:
    """Channels that often stand well out from level surroundings."""
    step = max(1, len(counts) // 128)
    passed = counts[::step] / np.broadcast_to(incident, counts.shape)[::step]
    near = _neighbours(passed)
    top, bottom = near.max(0), near.min(0)
    lit = (bottom > top / 2) & (bottom < top)  # neither starved nor clipped
    margin = np.where(lit, np.maximum(0.12 * top, 2 * (top - bottom)), np.inf)
    above, below = (passed > top + margin).sum(0), (passed < bottom - margin).sum(0)
    often = max(5, len(passed) / 25)
    # A wire is dark too; but it stays dark if it is on the axis, and otherwise moves on.
    usually_fine = np.mean(passed < 0.95 * near.mean(0), axis=0) < 0.3
    alone = 5 * _neighbours(below[None]).sum((0, 1)) < below
    return (above > 2 * often) | ((below > often) & usually_fine & alone)


def _neighbours(values: np.ndarray) -> np.ndarray:
    """The three channels on either side of each, along a new first axis; 0 past the ends."""
    padded = np.pad(values, ((0, 0), (3, 3)))
    return np.stack([padded[:, k : k + values.shape[1]] for k in (0, 1, 2, 4, 5, 6)])


def _outliers(counts: np.ndarray, incident: np.ndarray) -> tuple[np.ndarray, ...]:
    left, right = _side_levels(counts)
    low, high = np.fmin(left, right), np.fmax(left, right)
    dark = counts <= np.fmax(_DEAD * low, _BLACK * incident)
    hot = counts > _HOT * high
    if not (dark.any() or hot.any()):
        return dark, hot
    noise = noise_by_level(counts)
    return _dead(counts, dark, noise), _hot(counts, incident, hot, high, noise)


def _dead(counts: np.ndarray, dark: np.ndarray, noise: Noise) -> np.ndarray:
    """Runs of dark readings that begin and end abruptly in bright ones."""
    dead = np.zeros(counts.shape, bool)
    view, start, stop = _runs(dark)
    if not len(view):
        return dead
    padded = np.pad(counts, ((0, 0), (3, 3)), constant_values=np.nan)
    border = padded[view, np.stack([start + 2, stop + 3])]
    beyond = padded[view, np.stack([start, stop + 5])]
    inside = counts[view, np.stack([start, stop - 1])]
    margin = np.where(inside > _DEAD * border, 0, border / noise(border))
    margin = np.where(np.isnan(border), np.inf, margin).min(0)  # in standard deviations
    abrupt = (margin > 7) & ~(border < 0.6 * beyond).any(0)
    wide = stop - start > 2
    if wide.any() and abrupt[wide].mean() <= 0.5:
        faults = abrupt & ~wide  # dense metal casts a black shadow too, but mostly with a soft rim
    else:
        faults = np.where(wide, abrupt, margin > 7)
    if np.count_nonzero(abrupt & ~wide) >= 10:  # this detector does drop readings, so doubt more
        faults |= ~wide & (margin > 3) & (inside <= 0).all(0)
    faults |= stop - start == counts.shape[1]
    for row, first, last in zip(view[faults], start[faults], stop[faults], strict=True):
        dead[row, first:last] = True
    return dead


def _hot(
    counts: np.ndarray,
    incident: np.ndarray,
    suspect: np.ndarray,
    beside: np.ndarray,
    noise: Noise,
) -> np.ndarray:
    """Spikes that are brighter than air, or far brighter than the views before and after."""
    view, channel = np.divmod(np.flatnonzero(suspect), counts.shape[1])
    value, level = counts[view, channel], beside[view, channel]
    air = np.broadcast_to(incident, counts.shape)[view, channel]
    clear = value - level > np.maximum(10 * noise(level), 2 * noise(air))
    view, channel, value, air = view[clear], channel[clear], value[clear], air[clear]
    # A narrow gap in the object is bright too, but it shows in the next view, or has soft sides.
    around = np.pad(counts, 2, constant_values=np.nan) if len(view) else counts
    ring = [(i, j) for i in (1, 2, 3) for j in range(5) if (i, j) != (2, 2)]
    near = np.stack([around[view + i, channel + j] for i, j in ring])
    top, bottom = np.fmax.reduce(near), np.fmin.reduce(near)
    alone = value - top > np.maximum(3 * (top - bottom), top / 2)
    hot = np.zeros(counts.shape, bool)
    hot[view, channel] = alone | (value > 1.3 * air + 8 * noise(air))
    return hot


def noise_by_level(counts: np.ndarray) -> Noise:
    """The standard deviation of a reading as a function of its level, at any gain."""
    step = max(1, counts.size // 30_000)
    before, here, after = counts[:-2:step], counts[1:-1:step], counts[2::step]
    level = _middle(before, here, after)[:, 1:-1]
    along, across = (before - 2 * here + after)[:, 1:-1], np.diff(here, 2)
    known = np.flatnonzero(np.isfinite(along + across))
    if len(known) < 32:
        return lambda values: np.full(values.shape, np.inf)
    groups = np.array_split(known[np.argsort(level.flat[known])], min(16, len(known) // 32))
    levels = [level.flat[group[len(group) // 2]] for group in groups]
    # Blur hides noise across channels, and the object adds to it between sparse views.
    sigmas = [min(_sigma(along.flat[g]), 2 * _sigma(across.flat[g])) for g in groups]
    return lambda values: np.interp(values, levels, sigmas)


def _sigma(second_differences: np.ndarray) -> float:
    squares = np.sort(second_differences.astype(np.float64) ** 2)
    return float(np.sqrt(squares[: int(0.9 * len(squares))].mean() / (6 * 0.623)))


def _side_levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The medians of the three channels before each, and of the three after."""
    padded = np.pad(values, ((0, 0), (3, 3)), mode="reflect")
    level = _middle(padded[:, :-2], padded[:, 1:-1], padded[:, 2:])
    return level[:, :-4], level[:, 4:]


def _middle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c))


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, start and stop of each run of True."""
    padded = np.pad(mask, ((0, 0), (1, 1)))
    row, column = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), mask.shape[1] + 1)
    return row[::2], column[::2], column[1::2]
