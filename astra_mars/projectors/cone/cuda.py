"""ASTRA's `cuda3d` projector and FDK_CUDA. This module has not run on a GPU.

Lengths are given to ASTRA in pixels. Its volumes have y rising with the row, so others are flipped.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import astra
import numpy as np

from ...core import cone, orbit
from ...core.geometry import Geometry
from ...errors import MarsError
from ...runtime.device import Array, Device, namespace
from ..rays import owned


class CudaConeOperator:
    """Its adjoint is only close to the transpose: CUDA's back projector is voxel-driven."""

    name = "cuda"

    def __init__(self, geometry: Geometry, device: Device) -> None:
        self._geometry, self._device = geometry, device
        self.size = geometry.slices, *geometry.size
        self.shape = geometry.rows, *geometry.shape
        rays, grid = _dicts(geometry)
        rays_a_cell, points_a_voxel = _samples(geometry)
        options = {"DetectorSuperSampling": rays_a_cell, "VoxelSuperSampling": points_a_voxel}
        config = {"type": "cuda3d", "ProjectionGeometry": rays, "VolumeGeometry": grid}
        config["options"] = options | {"GPUindex": device.gpu}
        self._projector = astra.projector3d.create(config)
        weakref.finalize(self, astra.projector3d.delete, self._projector)
        # The back projector weighs by the depth alone, and the transpose by each ray's slant too.
        with device.use():
            self._slants = device.put(1 / cone.cosines(geometry)[:, None])

    def forward(self, image: Array) -> Array:
        with self._device.use():
            volume = _turned(self._geometry, image)
            return self._call(astra.projector3d.direct_FP, volume, self.shape)

    def adjoint(self, sinogram: Array) -> Array:
        with self._device.use():
            volume = self._call(astra.projector3d.direct_BP, sinogram * self._slants, self.size)
            return _turned(self._geometry, volume)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "CudaConeOperator"]]:
        g = self._geometry
        parts = [np.arange(i, g.views, count) for i in range(min(count, g.views))]
        scanners = (g.replace(angles=g.angles[part] % (2 * np.pi)) for part in parts)
        return [
            (p, CudaConeOperator(s, self._device)) for p, s in zip(parts, scanners, strict=True)
        ]

    def _call(self, project: Any, source: Array, shape: tuple[int, ...]) -> Array:
        xp = namespace(source)
        dense = xp.empty(source.shape, dtype=xp.float32)  # ASTRA wants it writable and C-ordered
        dense[...] = source * self._geometry.pixel
        out = xp.zeros(shape, dtype=xp.float32)
        out[0, 0, 0] = math.nan  # a run that fails without a word leaves `out` alone
        self._device.synchronize()
        project(self._projector, dense, out=out)
        self._device.synchronize()
        if math.isnan(float(out[0, 0, 0])) and not xp.any(xp.isnan(dense)):
            raise MarsError(
                f"ASTRA's cuda3d projector failed on {self._device.name}; the card may be out of "
                "memory, or this process forked after CUDA had started (spawn it instead)"
            )
        return out


def offers_fdk(geometry: Geometry) -> bool:
    """FDK_CUDA takes only cubes, and would divide by zero where the source meets a voxel."""
    g = geometry
    cubes = g.aspect == 1 and math.isclose(g.spacing, g.pixel, rel_tol=1e-6)
    return cubes and cone.radius(g) < 0.9 * g.distances[0]


def fdk(geometry: Geometry, readings: np.ndarray, device: Device) -> np.ndarray:
    """FDK_CUDA, for a level panel that is centred on the axis, with readings as of a full turn."""
    rays, grid = _dicts(geometry)
    options = {"GPUindex": device.gpu, "VoxelSuperSampling": _samples(geometry)[1]}
    with (
        device.use(),
        owned(astra.data3d, astra.data3d.create("-sino", rays, readings)) as sinogram,
        owned(astra.data3d, astra.data3d.create("-vol", grid, 0)) as volume,
    ):
        config = {"ProjectionDataId": sinogram, "ReconstructionDataId": volume, "options": options}
        with owned(astra.algorithm, astra.algorithm.create({"type": "FDK_CUDA", **config})) as job:
            astra.algorithm.run(job)
        return _turned(geometry, astra.data3d.get(volume)) / np.float32(geometry.pixel)


def _dicts(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    g = geometry.in_pixels()
    middle, (height, width) = np.array([*g.centre, g.elevation]), g.extent
    half = np.array([width, height, g.slices * g.spacing]) / 2
    window = np.stack([middle - half, middle + half], 1).ravel().tolist()
    rays = astra.create_proj_geom("cone_vec", g.rows, g.channels, orbit.vectors(g))
    return rays, astra.create_vol_geom(*g.size, g.slices, *window)


def _samples(geometry: Geometry) -> tuple[int, int]:
    """Along each side: rays a cell, and points a voxel, so that neither skips the other."""
    g = geometry
    ratios = np.array([g.pitch / g.pixel, g.row_pitch / g.spacing]) / g.magnification
    rays, points = (min(math.ceil(r - 0.25), 4) or 1 for r in (ratios.max(), 1 / ratios.min()))
    return rays, points


def _turned(geometry: Geometry, volume: Array) -> Array:
    return volume if geometry.flipped else namespace(volume).flip(volume, axis=1)
