"""The rotation that a scan's poses describe, if they describe one: what FDK needs to know."""

import math
from typing import NamedTuple

import numpy as np

from .scene import Poses, flattened, unit

_WOBBLE = 0.05  # radians, RMS, that the views may stray from one rotation
_OVAL = 0.3  # of the source's distance from the axis: the most that it may change
_LEVEL = math.cos(math.radians(1))  # an axis this near to one of the grid's is taken for it
_STEEPEST = math.sin(math.radians(70))  # rays nearer to the axis than this do not go round it


class Turntable(NamedTuple):
    """An axis, by its direction and a point on it, and where each view looks from.

    Attributes:
        outs: (views, 3) unit vectors square to the axis, towards the source.
        angles: of those, unwrapped.
    """

    axis: np.ndarray
    point: np.ndarray
    outs: np.ndarray
    angles: np.ndarray

    @classmethod
    def about(cls, poses: Poses, axis: np.ndarray, point: np.ndarray) -> "Turntable":
        first = poses.vectors[:, 0]
        outs = unit(flattened(-first if poses.parallel else first - point, axis))
        angles = np.arctan2(outs @ np.cross(axis, outs[0]), outs @ outs[0])
        return cls(axis, point, outs, np.unwrap(angles))

    @classmethod
    def fit(cls, poses: Poses) -> "Turntable | None":
        """None unless the views turn about one axis. They may also move along it, and jitter."""
        rays = unit(poses.central_rays())
        # A rotation leaves the part of any direction along its axis as it is.
        turning = np.stack([rays, unit(poses.vectors[:, 2]), unit(poses.vectors[:, 3])])
        moves = (turning - turning.mean(axis=1, keepdims=True)).reshape(-1, 3)
        spreads, directions = np.linalg.eigh(moves.T @ moves / len(rays))
        axis, nearest = directions[:, 0], np.abs(directions[:, 0]).argmax()
        axis = np.eye(3)[nearest] if abs(axis[nearest]) > _LEVEL else axis * np.sign(axis[nearest])
        if spreads[0] > min(_WOBBLE**2, spreads[2] / 10) or np.abs(rays @ axis).max() > _STEEPEST:
            return None
        if np.ptp(rays, axis=0).max() < _WOBBLE:
            return None

        # The ray to the panel's middle passes the axis at one distance in every view.
        across = unit(np.cross(rays, axis))
        misses, terms = np.sum(across * poses.vectors[:, 1], axis=1), across - across.mean(axis=0)
        damping = 1e-5 * len(rays) * np.eye(3)  # what a short arc cannot tell stays at the origin
        point = np.linalg.solve(terms.T @ terms + damping, terms.T @ misses)
        radii = np.linalg.norm(flattened(poses.vectors[:, 0] - point, axis), axis=1)
        if not poses.parallel and np.ptp(radii) > _OVAL * radii.mean():
            return None
        return cls.about(poses, axis, point)

    def passing(self, poses: Poses, views: np.ndarray, cells: np.ndarray) -> "Passing":
        """How the rays of some cells, (3, count), pass the axis in some views."""
        poses, outs = poses.part(views), self.outs[views, None]
        rays, places = poses.rays() @ cells, poses.places() @ cells - self.point[:, None]
        across = np.cross(self.axis, outs)
        (x, y), (u, v) = ([(across @ part)[:, 0], -(outs @ part)[:, 0]] for part in (places, rays))
        heights = self.axis @ places - (self.axis @ rays) * (x * u + y * v) / (u * u + v * v)
        return Passing(np.arctan2(u, v), (x * v - y * u) / np.hypot(u, v), heights)


class Passing(NamedTuple):
    """Each is (views, cells). Seen along the axis, a ray makes the angle `fan` with the line from
    the source to the axis, and comes nearest to it at a signed `distance`, and at a `height`."""

    fan: np.ndarray
    distance: np.ndarray
    height: np.ndarray
