"""The channel onto which the rotation axis projects.

A ray that is measured twice, from opposite sides, must read the same both times. A half turn of a
parallel beam has no such pairs, so its two ends are first carried on until they face each other.
"""

from collections.abc import Callable

import numpy as np

from ..core.angles import coverage, gaps_between
from ..core.geometry import Geometry
from ..readings.gaps import filled

_TURN = 2 * np.pi
_COARSE = 96  # channels in the first, exhaustive search
_VIEWS = 360  # compared with their opposites
_OVERLAP = 0.06  # the least share of the detector on the short side of the axis
_REACH = np.radians(2)  # of the views that carry an end on

# From some channels and twice an axis: their readings, and those of the opposite rays.
Pairs = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def find_axis(sinogram: np.ndarray, geometry: Geometry) -> float | None:
    """The axis, in channels from 0, or None if these line integrals do not tell. NaN is a gap."""
    if min(sinogram.shape) < 8 or not np.isfinite(sinogram).any():
        return None
    known = np.isfinite(sinogram)
    seen = known.any(1)
    angles, views = _in_order(geometry.angles[seen], filled(sinogram[seen], known[seen]))
    arc, step = coverage(angles), np.median(np.diff(angles)) if len(angles) > 1 else 0
    if len(angles) < 8 or arc < np.pi - max(2 * step, 0.06) or not np.ptp(views):
        return None
    if geometry.is_fan or arc > np.pi + 2 * max(_REACH, step):
        return _search(views, lambda binned, factor: _opposites(binned, angles, geometry, factor))
    seam = (angles[-1] - np.pi) / 2
    ends = np.stack([_view_at(views, angles, seam), _view_at(views, angles, seam + np.pi)])
    return _search(ends, lambda binned, factor: _mirrored(binned))


def _in_order(angles: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct views, by rising angle from 0 at the end of the widest gap."""
    ordered, index = np.unique(np.round(angles % _TURN, 6), return_index=True)
    first = np.argmax(gaps_between(ordered)) + 1
    ordered, index = np.roll(ordered, -first), np.roll(index, -first)
    return (ordered - ordered[0]) % _TURN, views[index]


def _view_at(views: np.ndarray, angles: np.ndarray, angle: float) -> np.ndarray:
    """The view at an angle, from a straight line through the nearest ones in each channel."""
    distance = np.abs(angles - angle)
    near = distance <= max(np.sort(distance)[1], distance.min() + _REACH)
    return np.polynomial.polynomial.polyfit(angles[near] - angle, views[near], 1)[0]


def _search(views: np.ndarray, pairing: Callable[[np.ndarray, int], Pairs]) -> float | None:
    """Try every place on a coarse detector, then near the best one on finer and finer ones.

    Places are counted as twice the axis: channel k then faces channel `twice - k`, and no
    interpolation smooths the noise more at one place than at another.
    """
    channels = views.shape[1]
    factor = 2 ** max(0, int(np.log2(channels / _COARSE)))
    binned = _binned(views, factor)
    pairs, count = pairing(binned, factor), binned.shape[1]
    places = range(int(2 * _OVERLAP * count), int(2 * (1 - _OVERLAP) * count))
    faint = 0.02 * binned.var()
    costs = [_mismatch(*pairs(_facing(t, t, count), t), faint) for t in places]
    if not min(costs) < 0.7:
        return None
    axis = (places[int(np.argmin(costs))] / 2 + 0.5) * factor - 0.5
    while factor:
        pairs = pairing(_binned(views, factor), factor)
        middle = round(2 * (axis + 0.5) / factor - 1)
        here = _facing(middle - 4, middle + 4, channels // factor)
        misses = [np.subtract(*pairs(here, t)) for t in range(middle - 4, middle + 5)]
        if min(miss.size for miss in misses) < 12:
            break
        costs = [np.mean(miss**2) for miss in misses]
        axis = ((middle - 4 + _lowest(costs)) / 2 + 0.5) * factor - 0.5
        factor //= 2
    return float(axis)


def _facing(first: int, last: int, count: int) -> np.ndarray:
    """The channels that face one on the detector at every place from `first` to `last`."""
    return np.arange(max(0, last - count + 1), min(count, first + 1))


def _mismatch(ours: np.ndarray, theirs: np.ndarray, faint: float) -> float:
    """Near 0 if opposite rays agree; 1 or more if they are unrelated, few, or all in air."""
    if ours.size < 12:
        return np.inf
    share = (np.mean((ours - theirs) ** 2) + faint) / (ours.var() + theirs.var() + faint)
    return float(share + 3 / np.sqrt(ours.size))


def _mirrored(ends: np.ndarray) -> Pairs:
    return lambda here, twice: (ends[0, here], ends[1, twice - here])


def _opposites(views: np.ndarray, angles: np.ndarray, geometry: Geometry, factor: int) -> Pairs:
    closed = np.r_[angles, _TURN]
    gaps = np.diff(closed)
    bridged = gaps < 3 * np.quantile(gaps, 0.75)
    rows = np.arange(0, len(views), max(1, len(views) * factor // _VIEWS // 2))[:, None]

    def pairs(here: np.ndarray, twice: int) -> tuple[np.ndarray, np.ndarray]:
        there, fan = twice - here, np.zeros(1)
        if geometry.is_fan:
            fan = (here - there) / 2 * factor * geometry.pitch / geometry.distances[1]
            fan = np.arctan(fan) if geometry.beam == "fan-flat" else fan
        place = np.interp((angles[rows] + np.pi - 2 * fan) % _TURN, closed, np.arange(len(closed)))
        before = np.minimum(place.astype(int), len(views) - 1)
        share, after = place - before, (before + 1) % len(views)
        opposite = (1 - share) * views[before, there] + share * views[after, there]
        seen = np.broadcast_to(bridged[before], opposite.shape)
        return views[rows, here][seen], opposite[seen]

    return pairs


def _binned(views: np.ndarray, factor: int) -> np.ndarray:
    """A coarser detector, with a binomial blur about 1.2 of its channels wide."""
    count = views.shape[1] // factor
    binned = views[:, : count * factor].reshape(len(views), count, factor).mean(2)
    binned = np.pad(binned, ((0, 0), (3, 3)), mode="reflect", reflect_type="odd")
    for _ in range(6):
        binned = (binned[:, 1:] + binned[:, :-1]) / 2
    return binned


def _lowest(costs: list[float]) -> float:
    """The lowest point of the parabola through the least cost and its neighbours."""
    best = int(np.argmin(costs))
    if not 0 < best < len(costs) - 1:
        return best
    left, middle, right = costs[best - 1 : best + 2]
    return best + (left - right) / (2 * (left - 2 * middle + right))
