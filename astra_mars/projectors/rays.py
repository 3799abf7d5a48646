"""A geometry in ASTRA's terms: a flat detector, maybe finer than the real one, and unit pixels.

Most of ASTRA's kernels are wrong for pixels that are not square, so for those the whole scanner is
squeezed along y until they are.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import astra
import numpy as np
import scipy.sparse

from ..core.geometry import Geometry
from ..errors import InputError


def default_rays(geometry: Geometry) -> int:
    """Rays a channel: enough that they pass about half a pixel apart."""
    width = geometry.pitch / geometry.magnification / geometry.pixel
    return min(8, max(2 if geometry.beam == "fan-curved" else 1, math.ceil(1.9 * width)))


def has_strip(geometry: Geometry) -> bool:
    """Whether ASTRA's strip kernel can trace this geometry."""
    return not geometry.is_fan or (geometry.vectors is None and geometry.aspect == 1)


class Rays:
    """The rays that ASTRA traces, and how they add up to the real channels.

    Attributes:
        vectors: ASTRA's `_vec` rows for the fine detector.
        binning: sparse (channels, cells); a channel is the mean of the cells that it covers.
        centre: of the image.
        stretch: for each reading, its ray's true length over the squeezed one; None if all are 1.
        plain: whether ASTRA is given angles in place of the vectors.
    """

    def __init__(self, geometry: Geometry, kernel: str = "line", rays: int | None = None) -> None:
        self.geometry, self.kernel = geometry, kernel
        self.rays = default_rays(geometry) if rays is None else rays
        # The strip kernel for fans takes only the plain, centred geometry.
        self.plain = kernel == "strip" and geometry.is_fan
        if geometry.is_fan and kernel not in ("line", "strip"):
            raise InputError(f"kernel: ASTRA has line and strip for fan beams, got {kernel}")
        if kernel == "strip" and not has_strip(geometry):
            raise InputError(
                "kernel: ASTRA has only line for fanflat_vec, and for fan beams on pixels that are "
                "not square; got strip"
            )

        vectors = geometry.view_vectors() / geometry.pixel
        edges = np.arange(geometry.channels + 1) - geometry.channels / 2  # in pitches
        middle = 0.0
        if geometry.beam == "fan-curved":
            radius = geometry.distances[1] / geometry.pitch
            edges = radius * np.tan((edges + geometry.offset) / radius) - geometry.offset
            middle = (edges[0] + edges[-1]) / 2
        if self.plain:
            middle = -geometry.offset
        self.cells = math.ceil(2 * np.abs(edges - middle).max() * self.rays - 1e-6)
        self.binning = _overlaps((edges - middle) * self.rays + self.cells / 2, self.cells)
        self.stretch = None if geometry.aspect == 1 else _stretch(geometry, edges)
        vectors[:, 2:4] += middle * vectors[:, 4:]
        vectors[:, 4:] /= self.rays
        vectors[:, 1::2] /= geometry.aspect
        self.vectors = vectors
        self.centre = np.divide(geometry.centre, geometry.pixel) / [1, geometry.aspect]

    def volume_geometry(self) -> dict[str, Any]:
        (x, y), (rows, columns) = self.centre, self.geometry.size
        window = x - columns / 2, x + columns / 2, y - rows / 2, y + rows / 2
        return astra.create_vol_geom(rows, columns, *window)

    def projection_geometry(self, views: np.ndarray) -> dict[str, Any]:
        geometry = self.geometry
        if self.plain:
            near, far = np.array(geometry.distances) / geometry.pixel
            pitch, angles = geometry.pitch / geometry.pixel / self.rays, geometry.angles[views]
            return astra.create_proj_geom("fanflat", pitch, self.cells, angles, near, far - near)
        kind = "fanflat_vec" if geometry.is_fan else "parallel_vec"
        return astra.create_proj_geom(kind, self.cells, self.vectors[views])

    def create_projector(self, views: np.ndarray) -> int:
        """The id of a new CPU projector for some views. The caller deletes it."""
        kind = f"{self.kernel}_fanflat" if self.geometry.is_fan else self.kernel
        return astra.create_projector(kind, self.projection_geometry(views), self.volume_geometry())

    def matrix(self, views: np.ndarray) -> Any:
        """ASTRA's sparse matrix for the real channels of some views."""
        with (
            owned(astra.projector, self.create_projector(views)) as projector,
            owned(astra.matrix, astra.projector.matrix(projector)) as matrix,
        ):
            fine = astra.matrix.get(matrix).astype(np.float32)
        return scipy.sparse.block_diag([self.binning] * len(views), "csr") @ fine

    def lengths(self) -> np.ndarray:
        """For each reading, the mean length of its rays inside the image."""
        geometry, total = self.geometry, 0.0
        half, shifts = np.divide(geometry.extent[::-1], 2), (np.arange(4) - 1.5) / 4
        for shift in shifts:
            normal, distance = geometry.ray_lines(np.arange(geometry.channels) + shift)
            # Against a ray's distance from the middle, its length in a rectangle is a trapezoid.
            shadows = np.abs(normal) * half
            inside = shadows.sum(-1) - np.abs(distance - normal @ geometry.centre)
            rise = np.clip(inside / np.maximum(2 * shadows.min(-1), 1e-9), 0, 1)
            total = total + rise * 2 * half.prod() / shadows.max(-1)
        return np.asarray(total) / len(shifts)

    def entries(self) -> float:
        """About how many entries one view has in the matrix."""
        rows, columns = self.geometry.size
        width = self.geometry.pitch / self.geometry.magnification / self.geometry.pixel
        seen = min(rows * columns, self.geometry.channels * width * max(rows, columns))
        return seen * (1.3 / width + 1 - (1 / self.rays if self.kernel == "line" else 0))


@contextlib.contextmanager
def owned(module: Any, identifier: int) -> Iterator[int]:
    """Delete an ASTRA object at the end of the block."""
    try:
        yield identifier
    finally:
        module.delete(identifier)


def _stretch(geometry: Geometry, edges: np.ndarray) -> np.ndarray:
    first, middle, step = np.split(geometry.view_vectors()[:, None], 3, axis=-1)
    places = (edges[:-1, None] + edges[1:, None]) / 2
    x, y = (middle + places * step - first if geometry.is_fan else first).transpose(2, 0, 1)
    return np.broadcast_to(np.hypot(x, y) / np.hypot(x, y / geometry.aspect), geometry.shape)


def _overlaps(edges: np.ndarray, cells: int) -> Any:
    """Row k holds the share of `edges[k] .. edges[k + 1]` that falls in each unit cell."""
    edges = np.clip(edges.round(6), 0, cells)
    cuts = np.union1d(edges, np.arange(math.ceil(edges[0]), edges[-1]))
    channel = np.searchsorted(edges, cuts[:-1], "right") - 1
    share = (np.diff(cuts) / np.diff(edges)[channel]).astype(np.float32)
    where = channel.astype(np.int32), cuts[:-1].astype(np.int32)
    return scipy.sparse.csr_array((share, where), (len(edges) - 1, cells))
