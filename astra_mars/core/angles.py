"""The order of a scan's views round the turn, and the arc that they cover."""

import math

import numpy as np

from .geometry import POSED, Geometry

_TURN = 2 * np.pi
_ROUNDING = 1e-5  # of angles in float32


def coverage(angles: np.ndarray) -> float:
    """The arc that the views span, in radians: a turn less the widest gap, plus one step."""
    gaps = gaps_between(np.unique(np.round(angles % _TURN, 6)))
    if len(gaps) < 2:
        return 0.0
    return float(min(_TURN, _TURN - gaps.max() + np.median(gaps)))


def by_angle(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the views round the turn from the end of the widest gap, and their angles."""
    if (np.diff(angles) >= 0).all() and np.ptp(angles) <= _TURN + 1e-6:
        return np.arange(len(angles)), angles - angles[0]
    order = np.argsort(angles % _TURN, kind="stable")
    gaps = gaps_between(angles[order] % _TURN)
    # Of gaps that are equal but for rounding the last is taken, so that an even turn starts at 0.
    order = np.roll(order, -1 - np.flatnonzero(gaps >= gaps.max() - _ROUNDING)[-1])
    return order, (angles[order] - angles[order[0]]) % _TURN


def view_order(geometry: Geometry) -> np.ndarray:
    """The views in an order in which neighbours are alike.

    That is by angle, unless the scanner's own order is smoother, as it is on a helix.
    """
    order = by_angle(geometry.angles)[0]
    if geometry.beam not in POSED:
        return order
    # What moves from view to view: the panel's middle and two of its edges.
    panel = geometry.poses()[:, 3:] * np.repeat([1, geometry.channels / 2, geometry.rows / 2], 3)

    def roughness(views: np.ndarray) -> float:
        return float(np.linalg.norm(np.diff(panel[views], 2, axis=0), axis=1).sum())

    return min(np.arange(geometry.views), order, key=roughness)


def axis_channel(geometry: Geometry) -> float:
    """Where the geometry has the axis, in channels from 0; on a panel, in its middle row."""
    return (geometry.channels - 1) / 2 - geometry.offset / math.cos(geometry.roll)


def gaps_between(ordered: np.ndarray) -> np.ndarray:
    return np.diff(ordered, append=ordered[0] + _TURN)
