"""The usual departures from a circular scan: a helix, laminography and a moved stage."""

import math

import numpy as np

from .. import checks
from ..errors import InputError
from . import poses
from .geometry import Geometry
from .vectors import nearest_circular


def orbit(
    circle: Geometry,
    rows: int | None = None,
    *,
    rise: float = 0.0,
    tilt: float = 0.0,
    stage: float = 0.0,
) -> Geometry:
    """A circular scanner that is moved about the same grid. With no movement it is `circle`.

    Args:
        rows: of the detector, if `circle` is that of a stack's slice.
        rise: how far the source and the panel rise past the object in each turn. The middle of
            the scan is at z = 0.
        tilt: radians between the central ray and the slices, for laminography. The source of a
            positive tilt is below the object.
        stage: how far the axis has been moved from the central ray, towards rising channels.
            The angles still give the source's direction from the axis.
    """
    rise, stage = checks.number("helix", rise), checks.number("stage_offset", stage)
    if abs(checks.number("lamino_angle", tilt)) >= math.pi / 2:
        raise InputError(
            f"lamino_angle: expected less than 90 degrees, got {math.degrees(tilt):g}; it is 0 "
            "for ordinary tomography"
        )
    if not (rise or tilt or stage):
        return circle
    if circle.vectors is not None or circle.beam == "fan-curved":
        raise InputError(
            "a helix, a laminography angle or a stage offset needs a flat detector on a circle; "
            "with vectors, put the movement into them"
        )
    cos, sin = math.cos(tilt), math.sin(tilt)
    slant = math.atan2(stage, cos * circle.distances[0]) if circle.is_fan else 0.0
    frames, (out, across, up) = poses.frames(circle.angles), poses.frames(circle.angles + slant)
    tilted = np.array([cos * out - sin * up, across, cos * up + sin * out])
    own = np.einsum("kvi,pvi->kpv", frames, poses.parts(circle.poses()))  # in each view's frame
    parts = np.einsum("kpv,kvi->vpi", own, tilted)
    shift = rise * _turns(circle.angles)[:, None] * up - stage * across
    parts[:, 1] += shift
    if circle.is_fan:
        parts[:, 0] += shift
    moved = parts.reshape(-1, 12)
    if rise or tilt or circle.beam == "cone":
        return circle.with_poses(moved, rows)
    return circle.replace(**nearest_circular(poses.in_plane(moved), circle.is_fan), offset=0.0)


def shifted(geometry: Geometry, shifts: np.ndarray, rows: int | None = None) -> Geometry:
    """With each view's panel moved in its own plane, by (views, 2) channels and rows."""
    first, middle, u, v = poses.parts(geometry.poses())
    middle = middle + shifts[:, :1] * u + shifts[:, 1:] * v
    return geometry.with_poses(np.hstack([first, middle, u, v]), rows)


def _turns(angles: np.ndarray) -> np.ndarray:
    """How far the scan has come at each view, in turns from its middle."""
    if np.ptp(angles) <= 2 * np.pi:  # several turns may have been wrapped into one
        angles = np.unwrap(angles)
    direction = 1 if angles[-1] >= angles[0] else -1
    return direction * (angles - (angles.min() + angles.max()) / 2) / (2 * np.pi)
