"""Poses: a row of twelve numbers for each view, as in ASTRA's `cone_vec` and `parallel3d_vec`.

A row holds four vectors: the source (or a parallel beam's direction), the middle of the panel, the
step from one channel to the next, and the step from one row to the next. `fan` says that the first
is a source, and `panel` is (rows, channels).
"""

import math
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError

MIRROR = np.tile([1, -1, 1], 4)  # turns y round
_CIRCLE_TOLERANCE = 0.1  # cells that a departure from the circle may move a shadow
_STACK_TOLERANCE = 1e-3  # of a slice's thickness
_IN_SIGHT = 0.9  # of the views, which see the axis on their panel or near it
_SINGULAR = 1e-6  # a sine that is zero but for rounding


def parts(poses: np.ndarray) -> np.ndarray:
    """The four vectors, each (views, 3)."""
    return poses.reshape(-1, 4, 3).swapaxes(0, 1)


def checked(given: Any, fan: bool) -> np.ndarray:
    """Poses whose rays all cross their panel."""
    poses = checks.array("vectors", given, np.float64, finite=False)
    if poses.ndim != 2 or poses.shape[1] != 12 or not len(poses):
        raise InputError(f"vectors: expected shape (views, 12), got {poses.shape}")
    refuse_views(~np.isfinite(poses).all(1), "finite numbers", "NaN or infinite ones")
    _, _, u, v = parts(poses)
    normal, ray = np.cross(u, v), central_rays(poses, fan)
    no_area = _length(normal) <= _SINGULAR * _length(u) * _length(v)
    refuse_views(no_area, "a panel with an area", "steps u and v that are zero or parallel")
    edge_on = np.abs(_dot(normal, ray)) <= _SINGULAR * _length(normal) * _length(ray)
    got = "a source in the panel's plane" if fan else "a ray that is zero or along the panel"
    refuse_views(edge_on, "rays that cross the detector", got)
    return poses


def refuse_views(bad: np.ndarray, expected: str, got: str) -> None:
    """Name the first view that is bad, if any is."""
    if count := np.count_nonzero(bad):
        others = f" and {count - 1} more" if count > 1 else ""
        raise InputError(f"vectors: expected {expected}, got {got} in view {bad.argmax()}{others}")


def central_rays(poses: np.ndarray, fan: bool) -> np.ndarray:
    """(views, 3): the ray through the middle of the panel."""
    first, middle, _, _ = parts(poses)
    return middle - first if fan else first


def matrices(poses: np.ndarray, fan: bool, panel: tuple[int, int]) -> np.ndarray:
    """(views, 3, 4), which take (x, y, z, 1) to w (channel, row, 1).

    w is the point's depth from the source over the panel's, and 1 in a parallel beam.
    """
    first, middle, u, v = parts(poses)
    corner = middle - (panel[1] - 1) / 2 * u - (panel[0] - 1) / 2 * v
    origin, ray = (first, corner - first) if fan else (corner, first)
    inverse = np.linalg.inv(np.stack([u, v, ray], axis=2))
    result = np.concatenate([inverse, -inverse @ origin[..., None]], axis=2)
    if not fan:
        result[:, 2] = 0, 0, 0, 1
    return result


def frames(angles: np.ndarray) -> np.ndarray:
    """(3, views, 3): unit vectors towards the source, across the panel and up it."""
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros(len(angles))
    return np.array([[sin, -cos, zero], [cos, sin, zero], [zero, zero, zero + 1]]).swapaxes(1, 2)


def heights_seen(poses: np.ndarray, fan: bool, panel: tuple[int, int]) -> np.ndarray:
    """(2, views, 3): the planes `z = a x + b y + c` under and over each view's beam, as (a, b, c).

    They pass through the two edges of the panel that are nearest to level. Where a beam is too
    steep to have such a plane, c is infinite.
    """
    channel, row, w = matrices(poses, fan, panel).swapaxes(0, 1)
    # Each is positive on the beam's side of one edge: (pair, edge, views, 4).
    edges = np.array(
        [[at + w / 2, (n - 0.5) * w - at] for at, n in zip((row, channel), panel, strict=True)]
    )
    edges /= _length(edges[..., :3])[..., None]
    rows_level = np.ptp(edges[0, ..., 2], axis=0) >= np.ptp(edges[1, ..., 2], axis=0)
    edges = np.where(rows_level[:, None], edges[0], edges[1])
    edges = np.where((edges[0, :, 2] > edges[1, :, 2])[:, None], edges, edges[::-1])
    side = np.array([-1, 1]).reshape(2, 1, 1)
    upward = edges[..., 2:3]
    with np.errstate(divide="ignore", invalid="ignore"):
        planes = -edges[..., [0, 1, 3]] / upward
    return np.where(side * upward < -_SINGULAR, planes, side * [0, 0, np.inf])


def moved(poses: np.ndarray, fan: bool, by: Any) -> np.ndarray:
    """The whole scanner, shifted by (x, y, z)."""
    return poses + np.concatenate([np.multiply(by, fan), by, np.zeros(6)])


def pivot(poses: np.ndarray, fan: bool, panel: tuple[int, int], centre: np.ndarray) -> np.ndarray:
    """A point of the upright that a scanner is taken to turn about, with z = 0.

    It is the origin, as is usual, unless that is far out of sight. Then it is under `centre`.
    """
    channel, _, w = (matrices(poses, fan, panel) @ [0, 0, centre[2], 1]).T
    in_sight = np.abs(channel - w * panel[1] / 2) < w * panel[1]
    return centre * [1, 1, 0] * (in_sight.mean() < _IN_SIGHT)


def nominal(
    poses: np.ndarray, fan: bool, panel: tuple[int, int], centre: np.ndarray
) -> dict[str, Any]:
    """`Geometry`'s values for a circular scanner whose rows see about what these do.

    `centre` is the (x, y, z) of the volume's middle. The values serve estimates that look at one
    row at a time, and place no ray.
    """
    axis = pivot(poses, fan, panel, centre)
    poses, centre = moved(poses, fan, -axis), centre - axis
    first, middle, u, v = parts(poses)
    ray, normal = central_rays(poses, fan), np.cross(u, v)
    normal *= (np.sign(_dot(normal, ray)) / _length(normal))[:, None]  # away from the source
    angles = np.unwrap(np.arctan2(-ray[:, 0], ray[:, 1]))
    across = frames(angles)[1]
    if fan:
        far = float(np.mean(_dot(ray, normal)))
        near = max(float(np.mean(_dot(centre - first, normal))), _SINGULAR * far)
        zoom = _zoom(near, far)
        values = {"source_to_axis": near, "source_to_detector": zoom * far}
        widths = zoom * _length(u), zoom * _length(v)
    else:
        values, along = {}, ray / _length(ray)[:, None]
        widths = _length(np.cross(u, along)), _length(np.cross(v, along))
        if np.mean(_dot(u, across)) < 0:  # a parallel beam is the same from either end
            angles, across = angles + np.pi, -across

    def cell_of_axis(heights: np.ndarray) -> np.ndarray:
        columns = matrices(poses, fan, panel)[..., 2:]
        cells = columns[..., 0] * heights[:, None] + columns[..., 1]
        return np.median(cells[:, :2] / np.maximum(cells[:, 2:], _SINGULAR), axis=0)

    level = np.maximum(_dot(ray[:, :2], ray[:, :2]), _SINGULAR * _dot(ray, ray))
    passing = middle[:, 2] - ray[:, 2] * _dot(middle[:, :2], ray[:, :2]) / level
    offset = (panel[1] - 1) / 2 - cell_of_axis(passing)[0]
    row_offset = (panel[0] - 1) / 2 - cell_of_axis(first[:, 2] if fan else passing)[1]
    return values | {
        "angles": checks.array("angles", angles, np.float64),
        "pitch": float(np.median(widths[0])),
        "row_pitch": float(np.median(widths[1])),
        "offset": _tidy(np.clip(offset, -panel[1] / 2, panel[1] / 2)),
        "row_offset": _tidy(row_offset) if abs(row_offset) < panel[0] / 2 else 0.0,
        "roll": _tidy(math.atan2(u[:, 2].mean(), _dot(u, across).mean())),
    }


def as_circle(
    poses: np.ndarray, panel: tuple[int, int], centre: np.ndarray, flipped: bool
) -> dict[str, Any] | None:
    """`Geometry`'s values for a cone beam that is an ideal circle about z, and otherwise None.

    Its source keeps one height and one distance, and its panel is rigid and square to the ray
    through the axis. `centre` is the (x, y, z) of the volume's middle.
    """
    source, middle, u, v = parts(poses)
    pitch, row_pitch = float(_length(u).mean()), float(_length(v).mean())
    normal = np.cross(u, v)
    facing = _dot(normal, source - middle)
    if facing.mean() < 0:  # channels that run backwards do not in a mirror, which flips the image
        return as_circle(poses * MIRROR, panel, centre * MIRROR[:3], not flipped)

    far = float(np.mean(facing / _length(normal)))
    tolerance = _CIRCLE_TOLERANCE * min(pitch, row_pitch)
    origin = _axis(source, tolerance / far)
    source, middle, centre = source - origin, middle - origin, centre - origin
    angles, radii = np.arctan2(source[:, 0], -source[:, 1]), np.hypot(*source[:, :2].T)
    if min(near := float(radii.mean()), far) <= 0:
        return None
    # In each view's own frame: towards the source, across and up.
    middle, u, v = (np.einsum("kvi,vi->kv", frames(angles), part) for part in (middle, u, v))
    roll = math.atan2(u[2].mean(), u[1].mean())
    cos, sin, half = math.cos(roll), math.sin(roll), np.array(panel[::-1]) / 2
    wide = float(np.hypot(*half * [pitch, row_pitch])) / far  # what a step in depth moves sideways
    rise = np.abs(source[:, 2] / near) * far
    breathing = np.abs(radii / near - 1) * far * wide
    slant = wide * (np.abs(u[0]) * half[0] + np.abs(v[0]) * half[1])
    wobble = np.abs(middle.T - middle.mean(1)) * [wide, 1, 1]
    shear = np.abs(u[1:].T - [pitch * cos, pitch * sin]) * half[0]
    shear += np.abs(v[1:].T - [-row_pitch * sin, row_pitch * cos]) * half[1]
    if any(shift.max() > tolerance for shift in (rise, breathing, slant, wobble, shear)):
        return None
    zoom = _zoom(near, far)
    return {
        "angles": angles,
        "pitch": zoom * pitch,
        "row_pitch": zoom * row_pitch,
        "offset": _tidy(middle[1].mean() / pitch),
        "row_offset": _tidy(middle[2].mean() / row_pitch),
        "roll": _tidy(roll),
        "source_to_axis": near,
        "source_to_detector": zoom * far,
        "centre": centre[:2],
        "elevation": centre[2],
        "flipped": flipped,
    }


def is_stack(poses: np.ndarray, panel: tuple[int, int], spacing: float, elevation: float) -> bool:
    """Whether each row of a parallel beam lies in one slice of a volume with as many slices."""
    (rows, channels), (ray, middle, u, v) = panel, parts(poses)
    tolerance = _STACK_TOLERANCE * spacing
    width = _length(u[:, :2]) * channels
    rising = np.abs(ray[:, 2]) * width > tolerance * _length(ray[:, :2])
    roll, shear = np.abs(u[:, 2]) * channels, _length(v[:, :2]) * rows
    miss = np.abs(middle[:, 2] - elevation) + np.abs(v[:, 2] - spacing) * (rows - 1) / 2
    return not rising.any() and all(shift.max() <= tolerance for shift in (roll, shear, miss))


def in_plane(poses: np.ndarray) -> np.ndarray:
    """(views, 6): ASTRA's 2D vectors, for poses that are level."""
    return poses[:, [0, 1, 3, 4, 6, 7]]


def _zoom(near: float, far: float) -> float:
    """A virtual panel, on the axis or before it, sees the same rays as a larger one behind it."""
    return 1.0 if far > near * (1 + _SINGULAR) else 2 * near / far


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
    return float(value) if abs(value) > _SINGULAR else 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1)


def _length(a: np.ndarray) -> np.ndarray:
    return np.linalg.norm(a, axis=-1)
