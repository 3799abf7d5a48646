"""The cone beam's system matrix, by separable footprints (Long, Fessler and Balter, 2010).

A voxel's shadow is a trapezoid across the channels times a box up the rows, each averaged over the
cell. The trapezoid is the same for a whole column of voxels. The box depends only on the slice and
on the *depth*, along the central ray, which is rounded to one of a few *sheets*. So for one view

    A = slant * sum over sheets of (boxes of the sheet) (trapezoids of the sheet's columns)

Lengths are in pixels, and the panel is upright.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...core import cone
from ...core.geometry import Geometry

_SHIFT = 0.2  # of a slice or a row: the most that rounding the depth moves a shadow
_THICKEST = 8.0  # sheet


@dataclass(frozen=True)
class Sheets:
    """`count` slabs of depth, square to the central ray, from `front` on."""

    front: float
    thickness: float
    count: int

    @classmethod
    def of(cls, geometry: Geometry) -> "Sheets":
        g, (near, far) = geometry, geometry.distances
        steepest = (g.rows / 2 + abs(g.row_offset)) * g.row_pitch / far
        fine = max(g.spacing, g.row_pitch / g.magnification)
        thickness = min(2 * _SHIFT * fine / steepest, _THICKEST)
        # An irrational front keeps whole rows of voxels off the borders, where rounding decides.
        front = max(near - cone.radius(g), cone.NEAREST * near) - math.pi / 100
        return cls(front, thickness, math.ceil((near + cone.radius(g) + 1 - front) / thickness))


def boxes(geometry: Geometry, sheets: Sheets, sheet: int) -> scipy.sparse.coo_array:
    """(rows, slices): the share of each row that each slice shades, in one sheet."""
    g = geometry
    zoom = g.distances[1] / (sheets.front + (sheet + 0.5) * sheets.thickness) / g.row_pitch
    heights = g.elevation + (np.arange(g.slices + 1) - g.slices / 2) * g.spacing
    edges = heights * zoom + g.rows / 2 - g.row_offset
    cuts = np.union1d(edges, np.arange(g.rows + 1))
    cuts = cuts[(cuts >= max(edges[0], 0)) & (cuts <= min(edges[-1], g.rows))]
    where = cuts[:-1].astype(int), np.searchsorted(edges, cuts[:-1], "right") - 1
    return scipy.sparse.coo_array((np.diff(cuts), where), (g.rows, g.slices))


def slant(geometry: Geometry) -> np.ndarray:
    """(rows, channels): each ray's length over that of its shadow on the source's plane."""
    across, up = cone.cell_centres(geometry)
    return np.hypot(1, up / np.hypot(across, geometry.distances[1])).astype(np.float32)


def trapezoids(geometry: Geometry, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """(channels, columns of voxels): the mean chord of each channel's rays; and each depth."""
    g, (near, far) = geometry, geometry.distances
    x, y = (along.ravel() for along in np.meshgrid(*g.pixel_centres()))
    sin, cos = math.sin(angle), math.cos(angle)
    depth = near - x * sin + y * cos
    with np.errstate(divide="ignore", invalid="ignore"):
        zoom, tangent = far / g.pitch / depth, (x * cos + y * sin) / depth
        sides = np.abs(zoom * [cos + tangent * sin, (sin - tangent * cos) * g.aspect])
        short, long = np.maximum(np.sort(sides, axis=0), 1e-6)
        left = tangent * far / g.pitch + g.channels / 2 - g.offset - (short + long) / 2
        s = np.arange(g.channels + 1)[:, None] - left
        corners = (s.clip(0, short) ** 2 - (s - long).clip(0, short) ** 2) / (2 * short)
        passed = (corners + (s - short).clip(0, long)) / long
        return np.diff(passed, axis=0) * g.aspect * zoom * np.hypot(1, tangent), depth


def plain_forward(geometry: Geometry, volume: np.ndarray) -> np.ndarray:
    """A x, as the formula has it: the twin of the compiled kernel."""
    sheets, columns = Sheets.of(geometry), volume.reshape(geometry.slices, -1)
    readings = np.zeros((geometry.rows, *geometry.shape))
    for view, angle in enumerate(geometry.angles):
        chords, depth = trapezoids(geometry, angle)
        sheet_of = np.floor((depth - sheets.front) / sheets.thickness)
        for sheet in range(sheets.count):
            inside = sheet_of == sheet
            shadow = columns[:, inside] @ chords[:, inside].T
            readings[:, view] += boxes(geometry, sheets, sheet) @ shadow
    return readings * slant(geometry)[:, None]
