"""The panel of a cone beam on an ideal circle. On any other orbit these values are nominal.

On the panel, `across` and `up` are measured from where the central ray meets it, level and upright
whatever the roll.
"""

import math
from typing import Any

import numpy as np

from .geometry import Geometry

NEAREST = 0.1  # of the way to the axis; a voxel nearer the source than this casts no shadow


def on_panel(geometry: Geometry, rows: Any, channels: Any) -> tuple[np.ndarray, np.ndarray]:
    """`across` and `up` of fractional rows and channels, which broadcast together."""
    g = geometry
    along = (np.asarray(channels) - (g.channels - 1) / 2) * g.pitch
    above = (np.asarray(rows) - (g.rows - 1) / 2) * g.row_pitch
    cos, sin = math.cos(g.roll), math.sin(g.roll)
    return (
        g.offset * g.pitch + cos * along - sin * above,
        g.row_offset * g.row_pitch + sin * along + cos * above,
    )


def cell_centres(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """`across` and `up` of every cell, each (rows, channels)."""
    return on_panel(geometry, np.arange(geometry.rows)[:, None], np.arange(geometry.channels))


def cosines(geometry: Geometry) -> np.ndarray:
    """(rows, channels): of the angle between each ray and the central one."""
    (across, up), far = cell_centres(geometry), geometry.distances[1]
    return (far / np.sqrt(far**2 + across**2 + up**2)).astype(np.float32)


def in_cells(geometry: Geometry, across: Any, up: Any) -> tuple[np.ndarray, np.ndarray]:
    """The fractional row and channel of places on the panel."""
    g = geometry
    x, z = np.asarray(across) - g.offset * g.pitch, np.asarray(up) - g.row_offset * g.row_pitch
    cos, sin = math.cos(g.roll), math.sin(g.roll)
    return (
        (cos * z - sin * x) / g.row_pitch + (g.rows - 1) / 2,
        (cos * x + sin * z) / g.pitch + (g.channels - 1) / 2,
    )


def radius(geometry: Geometry) -> float:
    """From the axis to the volume's farthest edge."""
    (height, width), (x, y) = geometry.extent, geometry.centre
    return math.hypot(abs(x) + width / 2, abs(y) + height / 2)


def field_of_view(geometry: Geometry) -> float:
    """The radius that the panel's longer side sees."""
    g = geometry
    side = (g.channels / 2 + abs(g.offset)) * g.pitch
    if not g.is_fan:
        return side
    near, far = g.distances
    return near * math.sin(math.atan(side / far))
