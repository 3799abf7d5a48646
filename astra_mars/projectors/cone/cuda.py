"""ASTRA's `cuda3d` projector and FDK_CUDA. This module has not run on a GPU.

The kernels have the traits of the 2D ones, which `projectors/cuda.py` explains. ASTRA itself
splits a volume on the host that is too large for the card.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import astra
import numpy as np

from ...core import cone, orbit
from ...core.geometry import Geometry
from ...runtime.device import Array, Device, on_card
from ..banded import Banded, box
from ..cuda import clear_of_source, filters, gains, project, wake
from ..rays import owned
from ..split import Split, cells_a_pixel


class CudaConeOperator:
    name = "cuda"

    def __init__(self, geometry: Geometry, device: Device) -> None:
        g, self._geometry, self._device = geometry, geometry, device
        self.size, self.shape = (g.slices, *g.size), (g.rows, *g.shape)
        self._split = Split(g)
        g = self._split.geometry
        up, across = map(filters, (g.rows, g.channels), cells_a_pixel(g))
        self._traced = up[1].shape[0], g.views, across[1].shape[0]
        rays, grid = _dicts(g)
        rays |= {"DetectorRowCount": self._traced[0], "DetectorColCount": self._traced[2]}
        samples = min(max(math.ceil(1 / min(cells_a_pixel(g)) - 0.25), 1), 8)  # skip no voxel
        config = {"type": "cuda3d", "ProjectionGeometry": rays, "VolumeGeometry": grid}
        config["options"] = {"DetectorSuperSampling": samples, "GPUindex": device.gpu}
        self._projector = astra.projector3d.create(config)
        weakref.finalize(self, astra.projector3d.delete, self._projector)
        # The back projector weighs by the depth alone, and the transpose by each ray's slant too.
        self._slants = gains(g.pixel / cone.cosines(g)[:, None])
        self._clear = gains(clear_of_source(geometry.plane()))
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
            size = cone.grid(self._split.geometry)
            parts = self._run(astra.projector3d.direct_BP, readings, size)
            return self._clear(self._split.join(parts))

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "CudaConeOperator"]]:
        g = self._geometry
        parts = [np.arange(i, g.views, count) for i in range(min(count, g.views))]
        scanners = (g.replace(angles=g.angles[part] % (2 * np.pi)) for part in parts)
        return [
            (p, CudaConeOperator(s, self._device)) for p, s in zip(parts, scanners, strict=True)
        ]

    def _run(self, direct: Any, source: Array, shape: tuple[int, ...]) -> Array:
        if not on_card(source):
            wake(self._device)
        return project(direct, self._projector, source, shape, self._device)


def offers_fdk(geometry: Geometry) -> bool:
    """FDK_CUDA takes only cubes round the axis, and divides by zero where the source meets one."""
    g = geometry
    cubes = g.aspect == 1 and math.isclose(g.spacing, g.pixel, rel_tol=1e-6)
    return cubes and not any(g.centre) and clear_of_source(g.plane()) is None


def fdk(geometry: Geometry, readings: np.ndarray, device: Device) -> np.ndarray:
    """FDK_CUDA, for a level panel that is centred on the axis, with readings as of a full turn."""
    rays, grid = _dicts(geometry)
    for axis, width in zip((0, 2), cells_a_pixel(geometry), strict=True):
        readings = Banded(box(readings.shape[axis], width), axis)(readings)  # it reads one point
    with (
        device.use(),
        owned(astra.data3d, astra.data3d.create("-sino", rays, readings)) as sinogram,
        owned(astra.data3d, astra.data3d.create("-vol", grid, 0)) as volume,
    ):
        wake(device)
        config = {"type": "FDK_CUDA", "ProjectionDataId": sinogram, "ReconstructionDataId": volume}
        with owned(astra.algorithm, astra.algorithm.create(config)) as algorithm:
            astra.algorithm.run(algorithm)
        return astra.data3d.get(volume) / np.float32(geometry.pixel)


def _dicts(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """In pixels. ASTRA's y rises with the row; where ours falls, the scanner is mirrored."""
    g, mirror = geometry.in_pixels(), np.array([1, 1 if geometry.flipped else -1, 1])
    middle, (height, width) = mirror * [*g.centre, g.elevation], g.extent
    half = np.array([width, height, g.slices * g.spacing]) / 2
    window = np.stack([middle - half, middle + half], 1).ravel().tolist()
    vectors = orbit.vectors(g) * np.tile(mirror, 4)
    rays = astra.create_proj_geom("cone_vec", g.rows, g.channels, vectors)
    return rays, astra.create_vol_geom(*g.size, g.slices, *window)
