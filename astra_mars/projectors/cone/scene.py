"""The views and the grid of any 3D scan, as plain arrays in one frame of x, y and z."""

from typing import Any, NamedTuple

import numpy as np

from ...core import poses
from ...core.geometry import Geometry


class Poses(NamedTuple):
    """A flat panel in each view. `vectors` are ASTRA's rows, as (views, 4, 3): the source or the
    rays' direction, the panel's middle, and the steps between its channels and its rows.

    A *cell* is (channel, row, 1), counted from the panel's corner, so that its edges are whole.
    """

    vectors: np.ndarray
    rows: int
    channels: int
    parallel: bool

    @classmethod
    def of(cls, geometry: Geometry) -> "Poses":
        g = geometry
        return cls(g.poses().reshape(-1, 4, 3), g.rows, g.channels, not g.is_fan)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, len(self.vectors), self.channels

    def part(self, views: Any) -> "Poses":
        return self._replace(vectors=self.vectors[views])

    def corners(self) -> np.ndarray:
        """(3, 4): the panel's corners, as cells."""
        return np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]]) * self._cell(1)

    def middle(self) -> np.ndarray:
        """(3, 1): the panel's middle, as a cell."""
        return self._cell(0.5)

    def _cell(self, share: float) -> np.ndarray:
        return np.array([[share * self.channels], [share * self.rows], [1]])

    def central_rays(self) -> np.ndarray:
        """(views, 3): the rays to the panel's middle."""
        return (self.rays() @ self.middle())[..., 0]

    def normals(self) -> np.ndarray:
        """(views, 3): unit vectors square to the panel, which point the way of the rays."""
        normals = unit(np.cross(self.vectors[:, 2], self.vectors[:, 3]))
        return normals * np.sign(np.sum(normals * self.central_rays(), axis=1, keepdims=True))

    def places(self) -> np.ndarray:
        """(views, 3, 3): matrices from a cell to its place."""
        _, middle, u, v = self.vectors.swapaxes(0, 1)
        return np.stack([u, v, middle - u * self.channels / 2 - v * self.rows / 2], axis=2)

    def rays(self) -> np.ndarray:
        """(views, 3, 3): matrices from a cell to its ray, which in a cone ends on the panel."""
        first = self.vectors[:, 0, :, None] * [0, 0, 1]
        return first if self.parallel else self.places() - first

    def cameras(self) -> np.ndarray:
        """(views, 3, 4): matrices from (x, y, z, 1) to a multiple of the cell that it shades.

        In a cone the multiple is the point's depth in front of the source, over the panel's.
        """
        panel = self.rows, self.channels
        matrices = poses.matrices(self.vectors.reshape(-1, 12), not self.parallel, panel)
        return [[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]] @ matrices

    def onto(self, other: "Poses") -> np.ndarray:
        """(views, 3, 3): homographies from our cells to those of a panel in the same beam."""
        cameras = other.cameras()
        return cameras[..., :3] @ self.places() + cameras[..., 3:] * [0, 0, 1]

    def window(self, first: Any, channels: int, rows: int) -> "Poses":
        """Another panel with the same cells. `first` is its corner: (channel, row), for each view
        or for all."""
        vectors = self.vectors.copy()
        shift = np.add(first, [(channels - self.channels) / 2, (rows - self.rows) / 2])
        vectors[:, 1] += np.sum(shift[..., None] * vectors[:, 2:], axis=1)
        return Poses(vectors, rows, channels, self.parallel)

    def on(self, grid: "Grid") -> "Poses":
        """In a frame where each voxel's middle is at its indices."""
        vectors = self.vectors.copy()
        vectors[:, int(self.parallel) : 2] -= grid.first
        return self._replace(vectors=vectors / grid.steps)


class Grid(NamedTuple):
    """Along x, y and z: the number of voxels, the first one's middle, and the signed step."""

    counts: np.ndarray
    first: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry) -> "Grid":
        g, counts = geometry, np.array([*geometry.size[::-1], geometry.slices])
        steps = np.array([g.pixel, g.pixel * g.aspect * (1 if g.flipped else -1), g.spacing])
        return cls(counts, [*g.centre, g.elevation] - steps * (counts - 1) / 2, steps)

    def middles(self) -> list[np.ndarray]:
        """The voxels' x, y and z."""
        return [first + step * np.arange(count) for count, first, step in zip(*self, strict=True)]

    def spanning(self, other: "Grid") -> "Grid":
        """With the slices of another part of the same volume, and those in between."""
        first = round((other.first[2] - self.first[2]) / self.steps[2])
        low, high = min(first, 0), max(first + other.counts[2], self.counts[2])
        counts = np.array([*self.counts[:2], high - low])
        return Grid(counts, self.first + self.steps * [0, 0, low], self.steps)

    def corners(self) -> np.ndarray:
        """(4, 8): the outer corners, as (x, y, z, 1)."""
        indices = np.indices((2, 2, 2)).reshape(3, -1).T * self.counts - 0.5
        return np.vstack([(self.first + indices * self.steps).T, np.ones(8)])


def unit(vectors: np.ndarray, axis: int = -1) -> np.ndarray:
    """Scaled to length 1. Zeros stay zeros."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=axis, keepdims=True), 1e-300)


def flattened(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Without their part along a unit vector."""
    return vectors - (vectors @ axis)[..., None] * axis
