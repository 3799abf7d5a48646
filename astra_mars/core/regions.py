"""Which rays meet which voxels, and the geometry of some of each. It holds for any orbit."""

import functools
import math
from typing import Any

import numpy as np

from . import poses
from .cone import NEAREST, radius
from .geometry import POSED, Geometry
from .vectors import nearest_circular

_SPARE = 2  # rows that a projector reads past a shadow, where it has to resample the panel
STEEP = math.radians(18)  # a beam that is tilted more comes from above or below, not from beside
_PROBES = 9  # points each way across a slice at which the views that see farthest are found


def is_steep(geometry: Geometry) -> bool:
    """Whether every view looks at the slices from well above or below, as in laminography."""
    g = geometry
    return g.vectors is not None and not _level(g.poses(), g.is_fan).any()


def is_level(geometry: Geometry) -> bool:
    """Whether every view looks at them from the side, so that each slab has rays of its own."""
    g = geometry
    return g.vectors is None or bool(_level(g.poses(), g.is_fan).all())


def centred(geometry: Geometry) -> Geometry:
    """Poses and their grid, moved together until the grid's middle is on the z axis."""
    g = geometry
    return g.replace(vectors=poses.moved(g.poses(), g.is_fan, -g.middle * [1, 1, 0]), centre=0)


def seeing(geometry: Geometry, slices: range, within: float | None = None) -> tuple[range, range]:
    """The rows and the views that see these slices, `within` a radius of the z axis.

    If there are none, they are the two nearest rows of every view.
    """
    g = geometry
    slope, base = _uprights(g, radius(g) if within is None else within)
    z = g.elevation + (np.array([slices.start, slices.stop]) - g.slices / 2) * g.spacing
    row, w = np.concatenate([base + height * slope for height in z], axis=1)
    ahead = (w > 0).all(0)
    row = row / np.where(ahead, w, 1) + 0.5
    spare = _SPARE if g.roll or g.vectors is not None else 0
    low = np.where(ahead, row.min(0) - spare, 0)
    high = np.where(ahead, row.max(0) + spare, g.rows)
    sees = (high > 0) & (low < g.rows)
    views = np.flatnonzero(sees if sees.any() else ~sees)
    least = min(2, g.rows)
    start = min(max(math.floor(low[views].min()), 0), g.rows - least)
    stop = max(min(math.ceil(high[views].max()), g.rows), start + least)
    return range(start, stop), range(views[0], views[-1] + 1)


def views_a_voxel(geometry: Geometry) -> int:
    """How many views see a usual voxel: on a helix, only those of a turn or two."""
    g = geometry
    if g.beam not in POSED:
        return g.views
    z = np.median(passing_heights(g, (g.rows - 1) / 2, np.array([(g.channels - 1) / 2])))
    _, row, w = (g.matrices() @ [*g.centre, z, 1]).T
    return int(np.count_nonzero(np.abs(row - w * (g.rows - 1) / 2) <= w * g.rows / 2)) or g.views


def passing_heights(geometry: Geometry, row: float, channels: np.ndarray) -> np.ndarray:
    """(views, channels): the z at which a row's rays pass the upright through the grid's middle.

    It is clipped to the volume.
    """
    g = geometry
    first, middle, u, v = poses.parts(g.poses())[:, :, None]
    cells = middle + (channels[:, None] - (g.channels - 1) / 2) * u + (row - (g.rows - 1) / 2) * v
    rays = cells - first if g.is_fan else first
    level = rays[..., :2]
    along = np.sum((g.centre - cells[..., :2]) * level, -1) / np.sum(level**2, -1).clip(1e-30)
    return np.clip(cells[..., 2] + along * rays[..., 2], *g.heights()[[0, -1]])


def slices_crossed(geometry: Geometry, rows: range, views: range | None = None) -> range:
    """The slices that these rays cross, were the volume endless upwards and downwards.

    Rays that are too steep to leave it at its sides cross just its own slices.
    """
    g = geometry
    chosen = g.poses() if views is None else g.poses()[views.start : views.stop : views.step]
    first, middle, u, v = poses.parts(chosen)
    towards, _, depths = _cylinder(chosen, g.is_fan, radius(g))
    ends = np.array([rows.start, rows.stop]) - g.rows / 2
    corners = np.array([middle + a * g.channels / 2 * u + b * v for a in (-1, 1) for b in ends])
    rays = corners - first if g.is_fan else first[None]
    run = np.sum(rays * towards, axis=-1)
    if not ((run < 0) if g.is_fan else run).all():
        return range(g.slices)
    start = np.sum(corners * towards, axis=-1)
    z = corners[..., 2] + (depths[:, None] - start) * rays[..., 2] / run
    places = np.round((z - g.elevation) / g.spacing + g.slices / 2, 6)
    return range(math.floor(places.min()), math.ceil(places.max()))


def crossed(geometry: Geometry, slices: range | None = None) -> np.ndarray:
    """(slices, rows, columns): the voxels that are not under or over the beam in every view.

    A 2D geometry gives all the pixels of its image.
    """
    g = geometry
    if not g.is_cone:
        return np.ones(g.size, bool)
    under, over = poses.heights_seen(g.poses(), g.is_fan, (g.rows, g.channels))
    z = g.heights(slices)[:, None, None]
    return (-z < _highest(-under, g) + g.spacing / 2) & (z < _highest(over, g) + g.spacing / 2)


def cropped(
    geometry: Geometry,
    rows: range | None = None,
    slices: range | None = None,
    views: Any = None,
    channels: range | None = None,
) -> Geometry:
    """Some rows, slices, views and channels, each left where it is; None keeps them all.

    `slices` may run past the volume, and `views` is any index. A 2D geometry is the same for
    every row and slice.
    """
    g = geometry
    changes: dict[str, Any] = {}
    if views is not None and not np.array_equal(np.arange(g.views)[views], range(g.views)):
        angles = g.angles[views]
        # Part of many turns could be taken for degrees.
        changes["angles"] = angles % (2 * np.pi) if np.ptp(angles) > 2 * np.pi else angles
        changes["vectors"] = None if g.vectors is None else g.vectors[views]
    if not g.is_cone:
        rows = None
    elif slices is not None:
        shift = (slices[0] + slices[-1] - (g.slices - 1)) / 2
        changes |= {"slices": len(slices), "elevation": g.elevation + shift * g.spacing}
    if rows is not None or channels is not None:
        window = rows or range(g.rows), channels or range(g.channels)
        changes |= _panel(g, changes.get("vectors", g.vectors), *window)
    return g.replace(**changes) if changes else g


def coarser(geometry: Geometry, factor: int | tuple[int, int]) -> Geometry:
    """With cells and voxels that are `factor` times as large, or (up, across) times.

    Cells that are left over at the panel's far ends are dropped. The grid keeps its middle, and
    covers the old one.
    """
    g, (up, across) = geometry, np.broadcast_to(factor, 2).tolist()
    rows, channels = range(g.rows - g.rows % up or 1), range(g.channels - g.channels % across)
    changes = _panel(g, g.vectors, rows, channels, up, across)
    changes |= {"size": -(-np.array(g.size) // across), "slices": -(-g.slices // up)}
    return g.replace(**changes, pixel=g.pixel * across, spacing=g.spacing * up)


def _panel(
    geometry: Geometry,
    vectors: np.ndarray | None,
    rows: range,
    channels: range,
    taller: int = 1,
    wider: int = 1,
) -> dict[str, Any]:
    """`Geometry`'s values for a window of the panel, with its cells binned."""
    g = geometry
    across = (channels[0] + channels[-1] - (g.channels - 1)) / 2
    up = (rows[0] + rows[-1] - (g.rows - 1)) / 2
    counts = {"rows": len(rows) // taller, "channels": len(channels) // wider}
    if vectors is None:
        cos, sin, tall = math.cos(g.roll), math.sin(g.roll), g.row_pitch / g.pitch or 1.0
        return counts | {
            "pitch": g.pitch * wider,
            "row_pitch": g.row_pitch * taller,
            "offset": (g.offset + cos * across - sin * up * tall) / wider,
            "row_offset": (g.row_offset + cos * up + sin * across / tall) / taller,
        }
    if vectors.shape[1] == 6:
        first, middle, u = np.split(vectors, 3, axis=1)
        moved = np.hstack([first, middle + across * u, wider * u])
        return counts | nearest_circular(moved, g.is_fan)
    first, middle, u, v = poses.parts(vectors)
    moved = np.hstack([first, middle + across * u + up * v, wider * u, taller * v])
    return counts | {"vectors": moved}


@functools.lru_cache(maxsize=2)  # the search for a scan's slabs asks thousands of times
def _uprights(geometry: Geometry, within: float) -> tuple[np.ndarray, np.ndarray]:
    """`w row` and `w` along the four upright edges of a box round a cylinder, in each view.

    They are linear in z, so this is their slope, (2, 1, views), and value at 0, (2, 4, views).
    """
    towards, across, depths = _cylinder(geometry.poses(), geometry.is_fan, within)
    feet = [d[:, None] * towards + side * across for d in depths for side in (-within, within)]
    matrices = geometry.matrices()[:, 1:]
    base = np.einsum("vij,cvj->icv", matrices[..., :3], feet) + matrices[..., 3].T[:, None]
    return matrices[..., 2].T[:, None], base


def _cylinder(
    views: np.ndarray, fan: bool, within: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each view, level unit vectors towards the source and across; and (2, views), the least
    and the most that an upright cylinder round z reaches towards the source."""
    first = poses.parts(views)[0]
    towards, across, _ = poses.frames(np.arctan2(first[:, 0], -first[:, 1]))
    front = np.full(len(views), within)
    if fan:
        # A voxel casts no shadow from nearer than this, unless the source is over or under it.
        away = np.hypot(first[:, 0], first[:, 1])
        front = np.where(_level(views, fan), np.minimum(front, (1 - NEAREST) * away), front)
    return towards, across, np.array([np.full(len(views), -within), front])


def _level(views: np.ndarray, fan: bool) -> np.ndarray:
    ray = poses.central_rays(views, fan)
    return np.abs(ray[:, 2]) < math.tan(STEEP) * np.hypot(ray[:, 0], ray[:, 1])


def _highest(planes: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(rows, columns): the top of some planes `z = a x + b y + c`, anywhere near each pixel."""
    g, (x, y) = geometry, geometry.pixel_centres()
    a, b, c = planes.T
    c = c + np.hypot(a, b) * g.pixel
    across, down = (np.linspace(along[0], along[-1], _PROBES) for along in (x, y))
    probes = across[:, None] * a + down[:, None, None] * b + c
    top = np.full(g.size, -np.inf, np.float32)
    for view in np.unique(probes.argmax(-1)):
        plane = np.add.outer(b[view] * y + c[view], a[view] * x, dtype=np.float32)
        np.maximum(top, plane, out=top)
    return top
