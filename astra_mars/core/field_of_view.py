"""How wide a scanner sees, from `Geometry`'s values before there is a grid."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from . import poses
from .angles import coverage
from .geometry import POSED
from .vectors import cross

HALF_FIELD = 1 / 8  # of the detector; an axis farther off centre was moved to widen the field
_FULL_TURN = 1.9 * np.pi  # only then is the wider side seen from every direction
_DISTANCES = ("source_to_axis", "source_to_detector")


def field_of_view(values: Mapping[str, Any]) -> tuple[float, float]:
    """The width of a channel at the axis, and that of the circle that the scan sees."""
    if "vectors" in values:
        return _of_vectors(values)
    pitch = checks.number("pitch", values["pitch"], positive=True)
    channels, offset = values["channels"], abs(checks.number("offset", values.get("offset", 0)))
    if offset > HALF_FIELD * channels and coverage(values["angles"]) > _FULL_TURN:
        channels += 2 * offset  # a detector set to one side, to see more in a full turn
    if values["beam"] == "parallel":
        return pitch, channels * pitch
    near, far = (checks.number(name, values[name], positive=True) for name in _DISTANCES)
    fan = channels * pitch / 2 / far
    fan = min(fan, math.pi / 2) if values["beam"] == "fan-curved" else math.atan(fan)
    return pitch * near / far, 2 * near * math.sin(fan)


def _of_vectors(values: Mapping[str, Any]) -> tuple[float, float]:
    fan, channels = not values["beam"].startswith("parallel"), values["channels"]
    vectors = values["vectors"]
    if values["beam"] in POSED:
        panel = values["rows"], channels
        values = poses.nominal(poses.checked(vectors, fan), fan, panel, np.zeros(3))
        vectors = poses.in_plane(vectors)
    channel = values["pitch"] * (
        values["source_to_axis"] / values["source_to_detector"] if fan else 1
    )
    first, middle, step = np.split(vectors, 3, axis=1)
    edges = middle + np.multiply.outer([-channels / 2, channels / 2], step)
    rays = edges - first if fan else first
    misses = np.abs(cross(rays, edges)) / np.maximum(np.hypot(rays[..., 0], rays[..., 1]), 1e-300)
    near, far = np.sort(np.median(misses, axis=1))  # from the axis to the two outermost rays
    half_field = (far - near) / 2 > HALF_FIELD * (far + near) and coverage(
        values["angles"]
    ) > _FULL_TURN
    return channel, float(2 * far if half_field else near + far)
