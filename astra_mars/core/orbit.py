"""A cone beam as ASTRA's `cone_vec` rows: source, panel's middle, channel step and row step."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError

if TYPE_CHECKING:
    from .geometry import Geometry

_TOLERANCE = 0.1  # cells that a departure from the circle may move a shadow


def vectors(geometry: "Geometry") -> np.ndarray:
    """(views, 12), with the source's plane at z = 0."""
    g, (near, far) = geometry, geometry.distances
    out, across, up = _frames(g.angles)
    middle = (near - far) * out + g.offset * g.pitch * across + g.row_offset * g.row_pitch * up
    cos, sin = math.cos(g.roll), math.sin(g.roll)
    steps = g.pitch * (cos * across + sin * up), g.row_pitch * (cos * up - sin * across)
    return np.hstack([near * out, middle, *steps])


def circle(given: Any, rows: int, channels: int, middle: np.ndarray) -> dict[str, Any]:
    """`Geometry`'s values for vectors and the (x, y, z) of an ASTRA volume's middle.

    The orbit must be a level circle, with a rigid panel that is square to the central ray.
    """
    values = checks.array("vectors", given, np.float64)
    if values.ndim != 2 or values.shape[1] != 12 or not len(values):
        raise InputError(f"vectors: expected shape (views, 12), got {values.shape}")
    source, panel, u, v = values.reshape(-1, 4, 3).transpose(1, 0, 2)
    pitch, row_pitch = (float(np.linalg.norm(step, axis=1).mean()) for step in (u, v))
    normal = np.cross(u, v)
    facing = np.sum(normal * (source - panel), axis=1)
    if not facing.all():
        raise InputError("vectors: expected rays that cross the detector; some views have none")
    if facing.mean() < 0:  # channels that run backwards do not in a mirror, which flips the image
        mirrored = circle(values * np.tile([1, -1, 1], 4), rows, channels, middle * [1, -1, 1])
        return mirrored | {"flipped": False}

    far = float(np.mean(facing / np.linalg.norm(normal, axis=1)))
    origin = _axis(source, _TOLERANCE * min(pitch, row_pitch) / far)
    source, panel, middle = source - origin, panel - origin, middle - origin
    angles, radii = np.arctan2(source[:, 0], -source[:, 1]), np.hypot(*source[:, :2].T)
    near, frames = checks.number("source_to_axis", radii.mean(), positive=True), _frames(angles)
    # In each view's own frame: towards the source, across and up.
    panel, u, v = (np.einsum("kvi,vi->kv", frames, part) for part in (panel, u, v))
    roll = math.atan2(u[2].mean(), u[1].mean())
    cos, sin, half = math.cos(roll), math.sin(roll), np.array([channels, rows]) / 2
    wide = float(np.hypot(*half * [pitch, row_pitch])) / far  # what a step in depth moves sideways
    bent = np.abs(u[1:].T - [pitch * cos, pitch * sin]) * half[0]
    bent += np.abs(v[1:].T - [-row_pitch * sin, row_pitch * cos]) * half[1]
    faults = {
        "a source that rises or falls (a helix, or a tilted axis)": np.abs(source[:, 2] / near)
        * far,
        "a source whose distance from the axis changes": np.abs(radii / near - 1) * far * wide,
        "a panel that is not square to the central ray (it is tilted or slanted)": wide
        * (np.abs(u[0]) * half[0] + np.abs(v[0]) * half[1]),
        "a panel that moves from view to view": np.abs(panel.T - panel.mean(1)) * [wide, 1, 1],
        "a panel that is sheared, or turns from view to view": bent,
    }
    for fault, shifts in faults.items():
        if (cells := shifts.max() / min(pitch, row_pitch)) > _TOLERANCE:
            cure = "; give an axis that is off centre as a shift of the panel" * ("slant" in fault)
            raise InputError(
                f"expected a cone beam on a circle about z, got {fault}, which moves shadows by "
                f"up to {cells:.2g} cells; only a flat panel on such a circle is reconstructed"
                + cure
            )
    zoom = 1.0 if far > near * 1.000001 else 2 * near / far  # a virtual panel sees the same rays
    return {
        "angles": angles,
        "pitch": zoom * pitch,
        "row_pitch": zoom * row_pitch,
        "offset": _tidy(panel[1].mean() / pitch),
        "row_offset": _tidy(panel[2].mean() / row_pitch),
        "roll": _tidy(roll),
        "source_to_axis": near,
        "source_to_detector": zoom * far,
        "centre": middle[:2],
        "elevation": middle[2],
        "flipped": True,
    }


def _frames(angles: np.ndarray) -> np.ndarray:
    """(3, views, 3): unit vectors towards the source, across the panel and up it."""
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros(len(angles))
    return np.array([[sin, -cos, zero], [cos, sin, zero], [zero, zero, zero + 1]]).swapaxes(1, 2)


def _axis(source: np.ndarray, tolerance: float) -> np.ndarray:
    """The middle of the source's circle, which is on z itself wherever that serves."""
    level, radii = source[:, :2], np.hypot(*source[:, :2].T)
    centre = np.zeros(2)
    if np.ptp(radii) > tolerance * radii.mean():
        terms = np.column_stack([2 * level, np.ones(len(level))])
        centre = np.linalg.lstsq(terms, radii**2)[0][:2]
    return np.append(centre, source[:, 2].mean())


def _tidy(value: float) -> float:
    """Without the rounding of ASTRA's float32, which would make a level panel a rolled one."""
    return float(value) if abs(value) > 1e-6 else 0.0
