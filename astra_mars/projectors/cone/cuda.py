"""ASTRA's `cuda3d` projector, for any poses. This module has not run on a GPU.

The kernels have the traits of the 2D ones, which `projectors/cuda.py` explains. ASTRA itself
splits a volume on the host that is too large for the GPU.
"""

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import astra
import numpy as np

from ...core.cone import NEAREST
from ...core.geometry import Geometry
from ...runtime.device import Array, Device, on_gpu
from ..banded import Banded
from ..cuda import filters, gains, in_front, project, wake
from ..protocol import interleaved
from ..split import Split, cells_a_pixel
from .scene import Grid, Poses

_choosing = threading.Lock()  # ASTRA has one list of GPUs for all the 3D calls of a process


class CudaConeOperator:
    """`poses` stand in for the geometry's own."""

    name = "cuda"

    def __init__(self, geometry: Geometry, device: Device, poses: Poses | None = None) -> None:
        self._geometry, self._device, self._split = geometry, device, Split(geometry)
        self._poses = poses = poses or Poses.of(geometry)
        self.size, self.shape, g = geometry.grid, poses.shape, self._split.geometry
        up, across = map(filters, (poses.rows, poses.channels), cells_a_pixel(g))
        self._traced = up[1].shape[0], poses.shape[1], across[1].shape[0]
        traced = poses._replace(rows=self._traced[0], channels=self._traced[2])
        samples = min(max(math.ceil(1 / min(cells_a_pixel(g)) - 0.25), 1), 8)  # skip no voxel
        options = {"DetectorSuperSampling": samples, "GPUindex": device.gpu}
        config = {"type": "cuda3d", **_dicts(traced, Grid.of(g)), "options": options}
        self._projector = astra.projector3d.create(config)
        weakref.finalize(self, astra.projector3d.delete, self._projector)
        # The back projector weighs by the depth alone, and the transpose by each ray's slant too.
        self._slants = gains(g.pixel * _secants(poses))
        self._clear = gains(_clear_of_source(poses, Grid.of(geometry)))
        self._after = Banded(up[0], 0), Banded(g.pixel * across[0])
        self._before = Banded(up[1], 0), Banded(across[1])

    def forward(self, image: Array) -> Array:
        with self._device.use():
            parts = self._split(self._clear(image))
            readings = self._run(astra.projector3d.direct_FP, parts, self._traced)
            return self._after[1](self._after[0](readings))

    def adjoint(self, sinogram: Array) -> Array:
        with self._device.use():
            readings = self._before[1](self._before[0](self._slants(sinogram)))
            parts = self._run(astra.projector3d.direct_BP, readings, self._split.geometry.grid)
            return self._clear(self._split.join(parts))

    def part(self, views: slice | np.ndarray) -> "CudaConeOperator":
        """The operator of some views."""
        return CudaConeOperator(self._geometry, self._device, self._poses.part(views))

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "CudaConeOperator"]]:
        return [(views, self.part(views)) for views in interleaved(self.shape[1], count)]

    def _run(self, direct: Any, source: Array, shape: tuple[int, ...]) -> Array:
        if not on_gpu(source):
            wake(self._device)
        with _choosing:
            self._device.choose_for_3d()
            return project(direct, self._projector, source, shape, self._device)


def _dicts(poses: Poses, grid: Grid) -> dict[str, Any]:
    """In pixels. ASTRA's y rises with the row; where ours falls, the scanner is mirrored."""
    scale = np.sign(grid.steps) / grid.steps[0]
    window = (grid.corners()[:3, [0, -1]] * scale[:, None]).ravel().tolist()
    kind, (x, y, z) = "parallel3d_vec" if poses.parallel else "cone_vec", grid.counts.tolist()
    vectors = (poses.vectors * scale).reshape(-1, 12)
    return {
        "ProjectionGeometry": astra.create_proj_geom(kind, poses.rows, poses.channels, vectors),
        "VolumeGeometry": astra.create_vol_geom(y, x, z, *window),
    }


def _secants(poses: Poses) -> np.ndarray:
    """Of the angle between each ray and the panel's normal. One view stands for all if it can."""
    rays = poses.rays()
    rays = rays / (poses.normals()[:, None] @ rays @ poses.middle())
    squares = rays.swapaxes(1, 2) @ rays  # a ray's squared length, as a quadratic form of its cell
    probes = np.einsum("ic,vij,jc->vc", poses.corners(), squares, poses.corners())
    q = (squares[:1] if np.ptp(probes, axis=0).max() < 1e-3 else squares).astype("f4")[..., None]
    x = np.arange(poses.channels, dtype=np.float32) + 0.5
    y = np.arange(poses.rows, dtype=np.float32)[:, None, None] + 0.5
    level = (q[:, 0, 0] * x + 2 * q[:, 0, 2]) * x + q[:, 2, 2]
    return np.sqrt(level + (q[:, 1, 1] * y + 2 * (q[:, 0, 1] * x + q[:, 1, 2])) * y)


def _clear_of_source(poses: Poses, grid: Grid) -> np.ndarray | None:
    """The voxels that are well in front of the source in every view, or None if all are."""
    if poses.parallel:
        return None
    normals, sources = poses.normals(), poses.vectors[:, 0]
    away = np.linalg.norm(grid.corners()[:3].mean(axis=1) - sources, axis=1)
    planes = np.column_stack([normals, -np.sum(normals * sources, axis=1) - NEAREST * away])
    if (planes @ grid.corners()).min() > 0:
        return None
    x, y, z = grid.middles()
    a, b, c, d = planes.T
    return np.stack([in_front(a, b, c * height + d, x, y) for height in z])
