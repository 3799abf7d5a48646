"""Any panel as an upright one that is resampled.

Two flat panels in the same beam see the same rays, at cells that a homography relates. So a panel
that is rolled, tilted or sheared can be replaced by one whose columns run along a chosen axis.
"""

import math
from typing import Any

import numpy as np

from ...runtime.jit import inlined, kernel
from ...runtime.simd import item
from .scene import Poses, flattened, unit

_TOLERANCE = 0.005  # cells that a panel may be off upright; ASTRA rounds vectors to float32
_SPARE = 2  # cells past the real panel, for the interpolation
_FACING = math.cos(math.radians(30))  # a panel that is turned further from its rays is no guide
_WIDEST = 4.0  # tangent of the most oblique ray that an upright panel takes: 76 degrees
_STEEPEST = math.sin(math.radians(55))  # rays that are nearer to z than this run along its columns
_UPRIGHT = math.sin(math.radians(10))  # a panel that leans less changes little when it is stood up
_OBLIQUE = math.cos(math.radians(65))  # up to here, an upright panel for z is not unduly large


def column_axes(poses: Poses) -> np.ndarray:
    """For each view, an axis of the grid along which to stand its panel: z wherever that serves."""
    central, corners = unit(poses.central_rays()), unit(poses.rays() @ poses.corners(), axis=1)
    normals = np.stack([unit(flattened(central, axis)) for axis in np.eye(3)], axis=1)
    cosines = (normals @ corners).min(axis=2)  # of the most oblique ray
    serves = (np.abs(poses.normals()[:, 2]) < _UPRIGHT) | (cosines[:, 2] > _OBLIQUE)
    return np.where(serves & (np.abs(central[:, 2]) < _STEEPEST), 2, cosines.argmax(axis=1))


def is_upright(poses: Poses, axis: np.ndarray) -> bool:
    """Whether every panel's rows are square to a unit vector, and are counted along it."""
    u, v = poses.vectors[:, 2], poses.vectors[:, 3]
    pitch, rise = np.linalg.norm(u, axis=1), v @ axis
    roll = np.abs(u @ axis) * poses.channels / 2
    tilt = np.linalg.norm(np.cross(v, axis), axis=1) * poses.rows / 2
    return bool(np.all(roll < _TOLERANCE * rise) and np.all(tilt < _TOLERANCE * pitch))


def upright(poses: Poses, axis: np.ndarray) -> Poses:
    """Upright panels that cover the real ones, and have cells as large in the middle."""
    if is_upright(poses, axis):
        return poses
    ray = poses.central_rays()
    normal, ahead = (unit(flattened(v, axis)) for v in (poses.normals(), ray))
    normal = np.where(np.sum(normal * ahead, axis=1, keepdims=True) > _FACING, normal, ahead)
    vectors = poses.vectors.copy()
    vectors[:, 2], vectors[:, 3] = np.cross(normal, axis), axis

    # Scale each step so that it crosses one real cell.
    moved = poses.cameras()[..., :3] @ vectors[:, 2:].swapaxes(1, 2)
    cells = moved[:, :2] - poses.middle()[:2] * moved[:, 2:]
    vectors[:, 2:] /= np.linalg.norm(cells, axis=1)[..., None]
    level = poses._replace(vectors=vectors)

    corners = poses.onto(level) @ poses.corners()
    corners = corners[:, :2] / np.maximum(corners[:, 2:], 1e-6)
    if not poses.parallel:
        reach = np.sum(ray * normal, axis=1)[:, None] / np.linalg.norm(vectors[:, 2:], axis=2)
        reach = np.maximum(_WIDEST * reach[..., None], max(poses.rows, poses.channels))
        corners = corners.clip(poses.middle()[:2] - reach, poses.middle()[:2] + reach)
    first = np.floor(corners.min(axis=2) + _TOLERANCE) - _SPARE
    channels, rows = np.ceil(corners.max(axis=2) - _TOLERANCE - first).max(axis=0) + _SPARE
    return level.window(first, int(channels), int(rows))


def resampled(
    readings: np.ndarray, source: Poses, target: Poses, continued: bool = False
) -> np.ndarray:
    """Readings on one panel, (rows, views, channels), at the cells of another.

    It interpolates by Catmull-Rom splines. Past the panel they are zero, unless the outermost
    are `continued`.
    """
    result = np.empty(target.shape, np.float32)
    _resample(True, _plain(readings), result, target.onto(source).astype(np.float32), continued)
    return result


def spread(readings: np.ndarray, source: Poses, target: Poses) -> np.ndarray:
    """The transpose of `resampled`: from the target's cells to the source's."""
    result = np.zeros(source.shape, np.float32)
    _resample(False, result, _plain(readings), target.onto(source).astype(np.float32), False)
    return result


def _plain(readings: np.ndarray) -> np.ndarray:
    return np.require(readings, np.float32, ["C", "W"])


@kernel
def _resample(forward: bool, source: Any, target: Any, homographies: Any, continued: bool) -> None:
    rows, views, channels = source.shape
    count, flat = target.shape[2], source.ravel()
    down, across = np.empty((4, count), np.float32), np.empty((4, count), np.float32)
    lines, cells = np.empty((4, count), np.int32), np.empty((4, count), np.int32)
    for view in range(views):
        for row in range(target.shape[0]):
            _taps(homographies[view], 0, row, channels, cells, across, continued)
            _taps(homographies[view], 1, row, rows, lines, down, continued)
            values = target[row, view]
            for k in range(count):
                a, b, c, d = across[0, k], across[1, k], across[2, k], across[3, k]
                total = np.float32(0)
                for tap in range(4):
                    line = (lines[tap, k] * views + view) * channels
                    i, j = line + cells[0, k], line + cells[1, k]
                    m, n = line + cells[2, k], line + cells[3, k]
                    if forward:
                        left = a * item(flat, i) + b * item(flat, j)
                        total += down[tap, k] * (left + (c * item(flat, m) + d * item(flat, n)))
                    else:
                        share = down[tap, k] * values[k]
                        flat[np.uintp(i)] += a * share
                        flat[np.uintp(j)] += b * share
                        flat[np.uintp(m)] += c * share
                        flat[np.uintp(n)] += d * share
                if forward:
                    values[k] = total


@inlined
def _taps(
    homography: Any, axis: int, row: int, count: int, cells: Any, shares: Any, continued: bool
) -> None:
    """For each cell of a target's row: four cells along an axis of the source, and their shares."""
    half, one, last = np.float32(0.5), np.float32(1), np.int32(count - 1)
    h, y = homography, np.float32(row) + half
    step, start = h[axis, 0], h[axis, 1] * y + h[axis, 2]
    nearing, depth = h[2, 0], h[2, 1] * y + h[2, 2]
    for k in range(cells.shape[1]):
        x = np.float32(np.int32(k)) + half
        at = (step * x + start) / max(nearing * x + depth, np.float32(1e-6)) - half
        kept = np.float32(continued | ((at > -one) & (at < np.float32(count))))
        at = min(max(at, -one), np.float32(count))
        below = np.floor(at)
        t, u = at - below, one - (at - below)
        shares[0, k], shares[3, k] = -half * t * u * u * kept, -half * u * t * t * kept
        shares[1, k] = (one + t * t * (np.float32(1.5) * t - np.float32(2.5))) * kept
        shares[2, k] = (one + u * u * (np.float32(1.5) * u - np.float32(2.5))) * kept
        for tap in range(4):
            cells[tap, k] = min(max(np.int32(np.int32(below) + tap - 1), np.int32(0)), last)
