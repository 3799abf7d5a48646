"""The system matrix for upright panels, by separable footprints (Long, Fessler and Balter, 2010).

A voxel's shadow is a trapezoid across the channels times a box up the rows, each averaged over the
cell. The trapezoid is the same for a whole column of voxels. The box depends only on the slice and
on the column's *depth*, along the panel's normal. The volume is cut into *bricks*, and in each the
depth is rounded to one of a few *sheets*. So for one view and one brick

    A = slant * sum over sheets of (boxes of the sheet) (trapezoids of the sheet's columns)

Lengths are in voxels: x and y count a slice's columns and rows, and z counts the slices.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...core.cone import NEAREST
from .scene import Poses, unit

STEP = 0.5  # of depth; a sheet is a whole number of these thick
_SHIFT = 0.15  # of a slice or a row: about the most that rounding the depth moves a shadow
_THICKEST = 16  # steps
_BRICK = 32, 32, 64  # about; it then stays in a core's own cache
_LANES = 16  # a brick's height is a multiple of the widest vector


class Bricks(NamedTuple):
    """Along x, y and z: the voxels of the volume and of a brick. The last bricks may overhang."""

    counts: tuple[int, ...]
    sides: tuple[int, ...]

    @classmethod
    def of(cls, counts: tuple[int, ...]) -> "Bricks":
        x, y, z = (math.ceil(n / max(round(n / b), 1)) for n, b in zip(counts, _BRICK, strict=True))
        return cls(counts, (x, y, _LANES * math.ceil(z / _LANES)))

    def origins(self) -> np.ndarray:
        """(bricks, 3): each one's first voxel."""
        along = (range(0, n, side) for n, side in zip(self.counts, self.sides, strict=True))
        return np.array(list(itertools.product(*along)))

    def window(self, origin: np.ndarray) -> tuple[slice, ...]:
        """A brick's place in a volume, which is indexed by z, y and x."""
        return tuple(slice(a, a + n) for a, n in zip(origin, self.sides, strict=True))[::-1]


class Sheets(NamedTuple):
    """For each view, how any brick's columns fall into sheets.

    Attributes:
        cameras: as `Poses.cameras`, scaled so that the divisor is about 1 in the volume's middle.
        normals: (views, 2) the direction of depth.
        fronts: (views,) the depth at which a brick's first sheet begins, from its first column.
        columns: (views, 2, columns) x and y within a brick, by rising depth.
        starts: (views, steps + 1) how many of those lie before each step of depth.
        thickness: (views, layers of bricks) in steps. Steeper rays need thinner sheets.
    """

    cameras: np.ndarray
    normals: np.ndarray
    fronts: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    thickness: np.ndarray

    @classmethod
    def of(cls, poses: Poses, bricks: Bricks) -> "Sheets":
        cameras, normals = poses.cameras(), unit(poses.normals()[:, :2])
        if not poses.parallel:
            away = np.divide(bricks.counts[:2], 2) - poses.vectors[:, 0, :2]
            middle = np.hypot(*cameras[:, 2, :2].T) * np.maximum(np.hypot(*away.T), 1)
            cameras /= middle[:, None, None]
        places = np.indices(bricks.sides[:2], np.uint8).reshape(2, -1)
        depths = normals.astype(np.float32) @ places.astype(np.float32)
        fronts = depths.min(axis=1) - np.float32(STEP / 2)
        steps = ((depths - fronts[:, None]) / np.float32(STEP)).astype(np.uint8)
        count, views = math.ceil(math.hypot(*bricks.sides[:2]) / STEP) + 1, np.arange(len(steps))
        filled = np.bincount((steps + 1 + count * views[:, None]).ravel(), None, count * len(views))
        starts = filled.reshape(-1, count).cumsum(axis=1)
        columns = places.take(np.argsort(steps, axis=1, kind="stable"), axis=1).swapaxes(0, 1)
        thickness = _thickness(cameras, normals, poses.rows, bricks)
        return cls(cameras, normals, fronts, columns.copy(), starts, thickness)


def _thickness(cameras: np.ndarray, normals: np.ndarray, rows: int, bricks: Bricks) -> np.ndarray:
    (width, depth, slices), height = bricks.counts, bricks.sides[2]
    corners = np.array([[0, width, 0, width], [0, 0, depth, depth], [0] * 4, [1] * 4])
    _, level, divisor = (cameras @ corners).swapaxes(0, 1)[..., None]
    _, rising, nearing = (cameras[..., :2] @ normals[..., None]).swapaxes(0, 1)[..., None]
    divisor, scale = np.maximum(divisor, NEAREST), cameras[:, 1, 2, None, None]
    ends = np.append(np.arange(0, slices, height), slices) - 0.5
    row = ((level + scale * ends) / divisor).clip(0, rows)
    slopes = (np.abs(rising - row * nearing) / np.maximum(scale, divisor)).max(axis=1)
    steepest = np.maximum(slopes[:, :-1], slopes[:, 1:]).clip(1e-9)
    return np.rint(2 * _SHIFT / STEP / steepest).clip(1, _THICKEST).astype(np.int64)


def slant(poses: Poses, steps: np.ndarray) -> np.ndarray:
    """(views, channels, rows): each ray's length, for each voxel that it passes as seen from above.

    `steps` are a voxel's sides.
    """
    rays = poses.rays()
    channels, rows = np.arange(poses.channels) + 0.5, np.arange(poses.rows) + 0.5
    level = (rays[:, :2, :1] * channels + rays[:, :2, 2:]) ** 2
    up = ((rays[:, 2, 1:2] * rows + rays[:, 2, 2:]) * steps[2]) ** 2
    flat = (steps[:2] ** 2 @ level).astype(np.float32)[..., None]
    lengths = flat + up.astype(np.float32)[:, None]
    lengths /= level.sum(axis=1, dtype=np.float32)[..., None]
    return np.sqrt(lengths, out=lengths)


def trapezoids(camera: np.ndarray, x: np.ndarray, y: np.ndarray, channels: int) -> np.ndarray:
    """(channels, columns of voxels): the mean chord of each channel's rays, seen from above."""
    across, _, divisor = camera[:, [0, 1, 3]] @ [x, y, np.ones(len(x))]
    seen, divisor = divisor >= NEAREST, np.maximum(divisor, NEAREST)
    middle = across / divisor
    sides = np.abs(camera[0, :2, None] - middle * camera[2, :2, None]) / divisor
    short, long = np.maximum(np.sort(sides, axis=0), 1e-6)
    s = np.arange(channels + 1)[:, None] - (middle - (short + long) / 2)
    corners = (s.clip(0, short) ** 2 - (s - long).clip(0, short) ** 2) / (2 * short)
    passed = (corners + (s - short).clip(0, long)) / long
    return np.diff(passed, axis=0) * np.hypot(short, long) * seen


def boxes(camera: np.ndarray, place: np.ndarray, slices: np.ndarray, rows: int) -> np.ndarray:
    """(rows, slices): the share of each row that each slice shades, in a column at `place`."""
    _, level, divisor = camera[:, [0, 1, 3]] @ [*place, 1]
    low, high = (level + camera[1, 2] * (slices + np.c_[[-0.5, 0.5]])) / max(divisor, NEAREST)
    return np.diff(np.arange(rows + 1)[:, None].clip(low, high), axis=0)


def plain_forward(poses: Poses, steps: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """A x, as the formula has it: the twin of the compiled kernel."""
    bricks = Bricks.of(volume.shape[::-1])
    readings, sheets = np.zeros(poses.shape), Sheets.of(poses, bricks)
    volume = np.pad(volume, [(0, side) for side in bricks.sides[::-1]])
    for view, origin in itertools.product(range(poses.shape[1]), bricks.origins()):
        camera, normal, front, columns, starts, thickness = (table[view] for table in sheets)
        slices = origin[2] + np.arange(bricks.sides[2])
        thick = thickness[origin[2] // bricks.sides[2]]
        for step in range(0, len(starts) - 1, thick):
            inside = slice(starts[step], starts[min(step + thick, len(starts) - 1)])
            x, y = origin[:2, None] + columns[:, inside]
            shadow = volume[slices[:, None], y, x] @ trapezoids(camera, x, y, poses.channels).T
            middle = origin[:2] + normal * (front + (step + thick / 2) * STEP)
            readings[:, view] += boxes(camera, middle, slices, poses.rows) @ shadow
    return readings * slant(poses, steps).transpose(2, 0, 1)
