"""A cone beam's third dimension: the panel's rows and the volume's slices.

On the panel, `across` and `up` are measured from where the central ray meets it, level and upright
whatever the roll.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError

if TYPE_CHECKING:
    from .geometry import Geometry

MAX_ROWS = 16_384  # of the panel, and slices of the volume
NEAREST = 0.1  # of the way to the axis; a voxel nearer the source than this casts no shadow
FLAT: dict[str, Any] = {  # the values that every other beam keeps
    "rows": 1,
    "row_pitch": 0.0,
    "row_offset": 0.0,
    "roll": 0.0,
    "slices": 0,
    "elevation": 0.0,
    "flipped": False,
}


def checked(geometry: "Geometry") -> dict[str, Any]:
    """The values of `FLAT`, and `spacing`, with the gaps filled. The others are already checked."""
    g = geometry
    rows = checks.integer("rows", g.rows, 1, MAX_ROWS)
    if rows == 1:
        raise InputError("rows: a cone beam needs 2 or more detector rows; one row is fan-flat")
    row_pitch = checks.number("row_pitch", g.row_pitch, 0) or g.pitch
    spacing = g.spacing or g.pixel
    row = row_pitch / g.magnification
    if not (row / 64 <= spacing <= row * max(rows, 64) and 1 / 64 <= row_pitch / g.pitch <= 64):
        raise InputError(
            f"expected spacing and row_pitch near a row at the axis and a channel, got slices of "
            f"{spacing:g}, rows of {row_pitch:g} and channels of {g.pitch:g}; give them in one unit"
        )
    roll = checks.number("roll", g.roll)
    if abs(math.sin(roll)) > 0.5:
        raise InputError(
            f"roll: expected rows within 30 degrees of level, got {roll:g} radians; convert "
            "degrees, or transpose projections whose axis lies along their rows"
        )
    row_offset = checks.number("row_offset", g.row_offset)
    elevation = checks.number("elevation", g.elevation)
    slices = checks.integer("slices", g.slices, 0, MAX_ROWS) or min(
        math.ceil((rows * row + 2 * abs(row_offset * row - elevation)) / spacing - 1e-6), MAX_ROWS
    )
    return {
        "rows": rows,
        "row_pitch": row_pitch,
        "row_offset": row_offset,
        "roll": roll,
        "slices": slices,
        "spacing": spacing,
        "elevation": elevation,
        "flipped": bool(checks.integer("flipped", g.flipped, 0, 1)),
    }


def on_panel(geometry: "Geometry", rows: Any, channels: Any) -> tuple[np.ndarray, np.ndarray]:
    """`across` and `up` of fractional rows and channels, which broadcast together."""
    g = geometry
    along = (np.asarray(channels) - (g.channels - 1) / 2) * g.pitch
    above = (np.asarray(rows) - (g.rows - 1) / 2) * g.row_pitch
    cos, sin = math.cos(g.roll), math.sin(g.roll)
    return (
        g.offset * g.pitch + cos * along - sin * above,
        g.row_offset * g.row_pitch + sin * along + cos * above,
    )


def cell_centres(geometry: "Geometry") -> tuple[np.ndarray, np.ndarray]:
    """`across` and `up` of every cell, each (rows, channels)."""
    return on_panel(geometry, np.arange(geometry.rows)[:, None], np.arange(geometry.channels))


def cosines(geometry: "Geometry") -> np.ndarray:
    """(rows, channels): of the angle between each ray and the central one."""
    (across, up), far = cell_centres(geometry), geometry.distances[1]
    return (far / np.sqrt(far**2 + across**2 + up**2)).astype(np.float32)


def in_cells(geometry: "Geometry", across: Any, up: Any) -> tuple[np.ndarray, np.ndarray]:
    """The fractional row and channel of places on the panel."""
    g = geometry
    x, z = np.asarray(across) - g.offset * g.pitch, np.asarray(up) - g.row_offset * g.row_pitch
    cos, sin = math.cos(g.roll), math.sin(g.roll)
    return (
        (cos * z - sin * x) / g.row_pitch + (g.rows - 1) / 2,
        (cos * x + sin * z) / g.pitch + (g.channels - 1) / 2,
    )


def heights(geometry: "Geometry") -> np.ndarray:
    """z of each slice's middle, from the source's plane."""
    g = geometry
    return g.elevation + (np.arange(g.slices) - (g.slices - 1) / 2) * g.spacing


def radius(geometry: "Geometry") -> float:
    """From the axis to the volume's farthest edge."""
    (height, width), (x, y) = geometry.extent, geometry.centre
    return math.hypot(abs(x) + width / 2, abs(y) + height / 2)


def field_of_view(geometry: "Geometry") -> float:
    """The radius that the panel's longer side sees."""
    g, (near, far) = geometry, geometry.distances
    return near * math.sin(math.atan((g.channels / 2 + abs(g.offset)) * g.pitch / far))


def rows_through(geometry: "Geometry", slices: range, within: float) -> range:
    """The rows that see these slices `within` a radius; if none does, the two nearest."""
    g = geometry
    z = g.elevation + (np.array([slices.start, slices.stop]) - g.slices / 2) * g.spacing
    up = np.outer(z, g.distances[1] / _depths(g, within)).reshape(-1, 1)
    across = (g.offset + np.array([-0.5, 0.5]) * g.channels) * g.pitch
    rows, spare = in_cells(g, across, up)[0] + 0.5, 2 * bool(g.roll)  # for its interpolation
    start = min(max(math.floor(rows.min()) - spare, 0), g.rows - 2)
    return range(start, max(min(math.ceil(rows.max()) + spare, g.rows), start + 2))


def slices_crossed(geometry: "Geometry", rows: range) -> range:
    """The slices that these rows' rays cross, were the volume endless upwards and downwards."""
    g = geometry
    z = np.outer(_edges(g, rows), _depths(g, radius(g)) / g.distances[1])
    places = (z - g.elevation) / g.spacing + g.slices / 2
    return range(math.floor(places.min()), math.ceil(places.max()))


def crossed(geometry: "Geometry") -> np.ndarray:
    """(slices, rows, columns): the voxels that some ray of a full turn crosses.

    For any other beam, all the pixels of a slice.
    """
    if not geometry.is_cone:
        return np.ones(geometry.size, bool)
    g, (near, far), (x, y) = geometry, geometry.distances, geometry.pixel_centres()
    away = np.hypot(x, y[:, None]) + g.pixel
    z = np.multiply.outer(_edges(g, range(g.rows)) / far, [near - away, near + away])
    middles = heights(g)[:, None, None]
    return (middles > z.min((0, 1)) - g.spacing / 2) & (middles < z.max((0, 1)) + g.spacing / 2)


def _edges(geometry: "Geometry", rows: range) -> np.ndarray:
    """The least and the greatest `up` of some rows."""
    ends = np.array([[rows.start], [rows.stop]]) - 0.5
    up = on_panel(geometry, ends, [-0.5, geometry.channels - 0.5])[1]
    return np.array([up.min(), up.max()])


def _depths(geometry: "Geometry", within: float) -> np.ndarray:
    """How near to the source, and how far from it, things `within` a radius come."""
    near = geometry.distances[0]
    return np.array([max(near - within, NEAREST * near), near + within])


def grid(geometry: "Geometry") -> tuple[int, ...]:
    """The shape of what one projection takes: a cone's volume, or another beam's image."""
    return (geometry.slices, *geometry.size) if geometry.is_cone else geometry.size


def cropped(geometry: "Geometry", rows: range, slices: range) -> "Geometry":
    """Some of the rows and slices, each left where it is. `slices` may run past the volume."""
    g = geometry
    across, up = on_panel(g, (rows[0] + rows[-1]) / 2, (g.channels - 1) / 2)
    return g.replace(
        rows=len(rows),
        offset=float(across) / g.pitch if g.roll else g.offset,
        row_offset=float(up) / g.row_pitch,
        slices=len(slices),
        elevation=g.elevation + (slices[0] + slices[-1] - (g.slices - 1)) / 2 * g.spacing,
    )
