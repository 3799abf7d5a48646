"""The consistency of opposite rays: a ray that is measured from both sides must read the same.

This one cost gives the centre of rotation, the detector's roll, the direction of rotation and the
range of the angles. In a cone beam it is exact in the source's plane. Elsewhere opposite rays
cross at a small angle, and their differences cancel over a full turn.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..core.angles import by_angle, coverage
from ..core.geometry import Geometry

_TURN = 2 * np.pi
_BLUR = 1.2  # bins; against noise, and so that straight lines interpolate well
_RAYS = 12_000  # that are compared, whatever the size of the scan
_FEWEST_BINS = 12  # fewer pairs of opposite bins say nothing
_WIDE_GAP = 3  # usual steps; no view is interpolated across a wider gap
_REACH = np.radians(2)  # of the views from which an end of a half turn is extrapolated
_AIR = 0.1  # of the way from the lowest line integral to the highest; a lower one may be air
_FAINT = 0.02  # of the variance of all readings; air that varies less does so by chance
_GROUPS = 48  # of neighbouring rays, whose scatter shows what chance can do
_SIGMAS = 4.0  # standard errors of a plain difference


class OppositeRays:
    """Rays from all over some projections, with the means to look up their opposites.

    The rays lie at random places between the bins. Interpolation then smooths the noise equally
    in every geometry, and so favours none.

    Args:
        views: line integrals, as (rows, views, channels).
        geometry: of the source's plane, with an angle for each view.
        bin_size: the height and the width of a bin of `views`, in the geometry's channels.

    Attributes:
        half_turn: whether only the two ends of a parallel half turn face each other.
    """

    def __init__(
        self,
        views: np.ndarray,
        geometry: Geometry,
        bin_size: tuple[float, float] = (1, 1),
        rays: int = _RAYS,
    ) -> None:
        self._geometry, self._bin_size = geometry, bin_size
        order, angles = by_angle(geometry.angles)
        views, step = views[:, order], _TURN / len(angles)
        self.half_turn = not geometry.is_fan and coverage(angles) < np.pi + 2 * max(_REACH, step)
        if self.half_turn:
            ends = (angles[-1] - np.pi) / 2 + np.array([0, np.pi])
            views = np.stack([_extrapolated(views, angles, end) for end in ends], 1)
            angles = np.array([0, np.pi])
        closed = np.concatenate([views, views[:, :1]], 1)
        self._views = ndimage.gaussian_filter(closed, (_BLUR, 0, _BLUR), mode="nearest")
        self._angles = np.r_[angles, _TURN]
        gaps = np.diff(self._angles)
        self._bridged = gaps < _WIDE_GAP * np.quantile(gaps[gaps > 0], 0.75)

        rows, count, channels = views.shape
        random = np.random.default_rng(0)
        self._rows, self._channels = (random.uniform(*_inner(n), rays) for n in (rows, channels))
        places = np.linspace(0, 0 if self.half_turn else count, rays, endpoint=False)
        self._directions = np.interp(places, np.arange(count + 1), self._angles)
        self._ours = self._at(self._rows, self._directions, self._channels)
        self._in_air = self._ours < self._views.min() + _AIR * np.ptp(self._views)
        self._variance = self._views.var()
        self._bins_a_ray = views.size / rays / (2 if self.half_turn else 1)

    def differences(self, axis: float, roll: float = 0.0) -> np.ndarray:
        """Each ray less its opposite; NaN where that was not measured.

        Args:
            axis: the geometry's channel at which the axis crosses the middle row of the views.
        """
        g, (tall, wide) = self._geometry, self._bin_size
        along = (self._channels + 0.5) * wide - 0.5 - axis
        above = (self._rows - (len(self._views) - 1) / 2) * tall
        across = np.cos(roll) * along - np.sin(roll) * above
        fan = across * g.pitch / g.distances[1] if g.is_fan else 0.0
        fan = np.arctan(fan) if g.beam == "fan-flat" else fan
        return self._ours - self._at(
            self._rows + 2 * across * np.sin(roll) / tall,
            self._directions + np.pi - 2 * fan,
            self._channels - 2 * across * np.cos(roll) / wide,
        )

    def mismatch(self, axis: float) -> float:
        """Near 0 if opposite rays agree; 1 or more if they are unrelated, few, or all in air."""
        differences = self.differences(axis)
        paired = np.isfinite(differences)
        bins = paired.sum() * min(self._bins_a_ray, 1)
        if bins < _FEWEST_BINS or not self._variance:
            return np.inf
        ours, differences = self._ours[paired], differences[paired]
        faint = (_FAINT * self._in_air[paired].mean() + 1e-6) * self._variance
        spread = ours.var() + (ours - differences).var()
        return float((np.mean(differences**2) + faint) / (spread + faint) + 3 / np.sqrt(bins))

    def _at(self, rows: np.ndarray, angles: np.ndarray, channels: np.ndarray) -> np.ndarray:
        (low, high), (left, right) = map(_inner, self._views.shape[::2])
        inside = (low <= rows) & (rows <= high) & (left <= channels) & (channels <= right)
        views = np.interp(angles[inside] % _TURN, self._angles, np.arange(len(self._angles)))
        bridged = self._bridged[np.minimum(views.astype(int), len(self._bridged) - 1)]
        found = ndimage.map_coordinates(
            self._views, [rows[inside], views, channels[inside]], order=1
        )
        values = np.full(len(rows), np.nan)
        values[inside] = np.where(bridged, found, np.nan)
        return values


def lowest(differences: Callable[[float], np.ndarray], near: float, step: float) -> float:
    """The value within two steps of `near` at which opposite rays differ least."""
    values = near + step * np.arange(-2, 3)
    squares = np.square([differences(value) for value in values])
    costs = squares[:, np.isfinite(squares).all(0)].sum(1)
    best = int(np.argmin(costs))
    if not 0 < best < len(costs) - 1:
        return float(values[best]) if np.ptp(costs) else near
    left, middle, right = costs[best - 1 : best + 2]  # a parabola goes through them
    return float(values[best] + step * (left - right) / (2 * (left - 2 * middle + right)))


def plainly_smaller(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the `new` differences of the same rays are smaller by more than chance allows."""
    gains = (old**2 - new**2)[np.isfinite(old + new)]
    sums = [group.sum() for group in np.array_split(gains, _GROUPS)]
    return bool(np.mean(sums) > _SIGMAS * np.std(sums) / np.sqrt(_GROUPS))


def _inner(bins: int) -> tuple[float, float]:
    """The first and the last place that is used: nearer to the ends, the blur is lopsided."""
    border = min(_BLUR, (bins - 1) / 2)
    return border, bins - 1 - border


def _extrapolated(views: np.ndarray, angles: np.ndarray, angle: float) -> np.ndarray:
    """The view at an angle, from a straight line through the nearest ones in each bin."""
    distance = np.abs(angles - angle)
    near = distance <= max(np.sort(distance)[1], distance.min() + _REACH)
    weights = np.linalg.pinv(np.vander(angles[near] - angle, 2))[1]
    return np.tensordot(weights, views[:, near], (0, 1))
