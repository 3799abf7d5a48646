"""The ways in which alignment may move a scanner, and the geometry that they give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..core import poses
from ..core.geometry import Geometry
from ..core.vectors import nearest_circular

_UP = np.array([0.0, 0.0, 1.0])
_ON_A_CIRCLE = {"offset", "height", "roll", "cone"}  # these leave a circular scan one


@dataclass(frozen=True, eq=False)
class Movement:
    """From a given geometry to a fitted one. Lengths are the geometry's, and angles are radians.

    Attributes:
        values: by name, and 0 if left out.
            offset, height: the panel moves towards rising channels, and rows;
            stage: the source and the panel both move towards rising channels;
            roll, tilt, slant: the panel turns about its normal, its rows, and its columns;
            turn: all of it turns about the axis, which only turns the image;
            cone: the beam widens by this share, as both distances shrink.
        shifts: (views, 2), of the source and the panel together, along channels and rows.
    """

    shifts: np.ndarray
    values: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> float:
        return self.values.get(name, 0.0)

    @property
    def is_none(self) -> bool:
        return not (any(self.values.values()) or self.shifts.any())

    def plus(self, shifts: np.ndarray | float = 0.0, **changes: float) -> "Movement":
        values = {name: self[name] + by for name, by in changes.items()}
        return Movement(self.shifts + shifts, {**self.values, **values})

    def poses(self, geometry: Geometry) -> np.ndarray:
        """(views, 12): the geometry's poses, moved."""
        out, across, up = directions(geometry)
        first, middle, u, v = poses.parts(geometry.poses())
        middle = middle + self["offset"] * across + self["height"] * up
        for name, axis in ("roll", out), ("tilt", across), ("slant", up):
            u, v = (_turned(step, axis, self[name]) for step in (u, v))
        aside = (self["stage"] + self.shifts[:, :1]) * across + self.shifts[:, 1:] * up
        if not geometry.is_fan:  # a parallel beam tilts with its panel
            return np.hstack([_turned(first, across, self["tilt"]), middle + aside, u, v])
        nearer = self["cone"] / (1 + self["cone"])
        ends = (end - nearer * _along(end, out) + aside for end in (first, middle))
        return np.hstack([_turned(part, _UP, self["turn"]) for part in (*ends, u, v)])

    def applied(self, geometry: Geometry, rows: int) -> Geometry:
        """The moved geometry in its simplest form. `rows` is the scan's number of them."""
        g, moving = geometry, np.asarray(self.shifts.any(0))
        if self.is_none:
            return g
        rolled = bool(self["roll"] or self["tilt"] or moving[1])
        if rolled and not g.slices:  # rays now cross from one slice of the stack to the next
            return g.with_poses(self.poses(g), rows)
        if (
            g.vectors is None
            and not moving.any()
            and all(n in _ON_A_CIRCLE or not self[n] for n in self.values)
        ):
            return self._circle(g)
        if g.slices:
            return g.with_poses(self.poses(g))
        return g.replace(**nearest_circular(poses.in_plane(self.poses(g)), g.is_fan), offset=0.0)

    def _circle(self, g: Geometry) -> Geometry:
        g = g.replace(offset=g.offset + self["offset"] / g.pitch)
        if g.is_fan:
            near, far = np.divide(g.distances, 1 + self["cone"])
            g = g.replace(source_to_axis=near, source_to_detector=far)
        if g.slices:
            height = g.row_offset + self["height"] / g.row_pitch
            g = g.replace(row_offset=height, roll=g.roll + self["roll"])
        return g

    def by_the_stage(self, circle: Geometry) -> "Movement":
        """The same rays, with the panel centred on the source and the stage off to one side.

        The readings cannot tell the two apart: only the object's angle and size differ.
        """
        far = circle.distances[1] / (1 + self["cone"])
        aside = circle.offset * circle.pitch + self["offset"]
        angle = math.atan2(aside, far)  # from the ray through the axis to the panel's middle
        widened = circle.distances[1] / math.hypot(aside, far)
        values = {
            "offset": -circle.offset * circle.pitch,
            "stage": math.tan(angle) * circle.distances[0] / widened,
            "slant": self["slant"] + angle,
            "cone": widened - 1,
        }
        return Movement(self.shifts, {**self.values, **values})


def directions(geometry: Geometry) -> np.ndarray:
    """(3, views, 3): unit vectors out of the panel, along its rows and along its columns."""
    if geometry.vectors is None:
        return poses.frames(geometry.angles)
    _, _, u, v = poses.parts(geometry.poses())
    out = np.cross(u, v)
    vectors = np.array([out, u, np.cross(out, u)])
    return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)


def _along(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    return axis * np.sum(vectors * axis, axis=1, keepdims=True)


def _turned(vectors: np.ndarray, axis: np.ndarray, angle: float) -> np.ndarray:
    still = _along(vectors, axis)
    return still + math.cos(angle) * (vectors - still) + math.sin(angle) * np.cross(axis, vectors)
