"""How the object's shadow moves from view to view. It is the same however the orbit was given."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.angles import axis_channel, by_angle, coverage, view_order
from ..core.geometry import POSED, Geometry
from .air import SIGMAS, deviation

_KEPT = 4  # geometries; every row of a scan asks for the same one
_DIGITS = 3  # of a channel; beyond them is only the rounding of vectors
_USUAL = 0.75  # the quantile of the steps; interlaced views have many that are next to 0
_JUMPY = 3.0  # cells; where the detector jitters by more, one view is not like the next


@dataclass(frozen=True, eq=False)
class Sweep:
    """The views in an order in which like ones are side by side.

    Attributes:
        axis: the channel of the centre of rotation.
        jitter: the standard deviation of the detector's jumps from view to view, in cells.
        arc: the angle that the views cover; 0 if they are not alike.
        step: the usual angle between views; infinite if they are not alike.
        steps: how many usual moves each view is from the first; None if they are not alike.
        reach: the most channels that a shadow moves in a step; None if they are not alike.
    """

    order: np.ndarray
    axis: float
    jitter: float
    arc: float = 0.0
    step: float = math.inf
    steps: np.ndarray | None = None
    reach: int | None = None

    @classmethod
    @functools.lru_cache(_KEPT)
    def of(cls, geometry: Geometry, known: bool = True) -> Self:
        """With a user's own operator, it is not `known` where the rays are."""
        posed = geometry.beam in POSED
        order = view_order(geometry) if posed else by_angle(np.unwrap(geometry.angles))[0]
        angles, shadow = geometry.angles[order], _shadow_of_origin(geometry)[order]
        # The shadow swings to and fro unless the axis goes through the origin, and a helix's rises.
        course = np.c_[np.vander(np.linspace(-1, 1, len(order)), 2), np.cos(angles), np.sin(angles)]
        terms = np.linalg.lstsq(course, shadow - shadow[0])[0]
        jumps = np.linalg.norm(np.diff(shadow - course @ terms, axis=0), axis=1).round(_DIGITS)
        axis, jitter = round(float(shadow[0, 0] + terms[1, 0]), _DIGITS), deviation(jumps)
        if not known or jitter > _JUMPY or len(order) < 2:
            return cls(order, axis, jitter)
        turns = np.abs(np.diff(np.unwrap(angles)))
        step = max(float(np.quantile(turns, _USUAL)), 10.0 ** (-2 * _DIGITS))
        edge = step * geometry.channels / 2  # the channels that the edge of the field moves
        steps = np.cumsum(np.r_[0, turns / step + 2 * jumps / edge])
        reach = math.ceil(round(edge + SIGMAS * jitter, _DIGITS)) + 1
        return cls(order, axis, jitter, coverage(angles), step, steps, reach)


def _shadow_of_origin(geometry: Geometry) -> np.ndarray:
    """Its channel and row in each view."""
    if geometry.vectors is None:
        return np.tile([axis_channel(geometry), 0], (geometry.views, 1))
    origin = geometry.matrices()[..., 3]
    return origin[:, :2] / origin[:, 2:]
