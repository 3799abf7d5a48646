"""ASTRA's CUDA projector and FBP_CUDA. This module has not run on a GPU.

With CuPy, arrays stay on the card and reach ASTRA by DLPack. With NumPy, ASTRA copies them.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import astra
import numpy as np

from ..errors import MarsError
from ..runtime.device import Array, Device, namespace
from .rays import Rays


class CudaOperator:
    """Its adjoint is only close to the transpose: CUDA's back projector is pixel-driven."""

    name = "cuda"

    def __init__(self, rays: Rays, device: Device, views: np.ndarray | None = None) -> None:
        self._rays, self._device = rays, device
        self._views = np.arange(rays.geometry.views) if views is None else views
        self.size, self.shape = rays.geometry.size, (len(self._views), rays.geometry.channels)
        self._bin, self._unbin = _Banded(rays.binning, device), _Banded(rays.binning.T, device)
        config = {
            "type": "cuda",
            "ProjectionGeometry": rays.projection_geometry(self._views),
            "VolumeGeometry": rays.volume_geometry(),
            "options": {"GPUindex": device.gpu},
        }
        self._projector = astra.projector.create(config)
        weakref.finalize(self, astra.projector.delete, self._projector)

    def forward(self, image: Array) -> Array:
        shape = self.shape[0], self._rays.cells
        with self._device.use():
            return self._bin(self._call(astra.projector.direct_FP, image, shape))

    def adjoint(self, sinogram: Array) -> Array:
        with self._device.use():
            return self._call(astra.projector.direct_BP, self._unbin(sinogram), self.size)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "CudaOperator"]]:
        parts = [np.arange(i, self.shape[0], count) for i in range(min(count, self.shape[0]))]
        return [(p, CudaOperator(self._rays, self._device, self._views[p])) for p in parts]

    def _call(self, project: Any, source: Array, shape: tuple[int, int]) -> Array:
        xp = namespace(source)
        dense = xp.empty(source.shape, dtype=xp.float32)  # ASTRA wants it writable and C-ordered
        dense[...] = source * self._rays.geometry.pixel
        out = xp.zeros(shape, dtype=xp.float32)
        out[0, 0] = math.nan  # ASTRA does not report a failed run, but then leaves `out` alone
        self._device.synchronize()  # it names no stream to DLPack, and works on its own
        project(self._projector, dense, out=out)
        self._device.synchronize()
        if math.isnan(float(out[0, 0])) and not xp.any(xp.isnan(dense)):
            raise MarsError(
                f"ASTRA's CUDA projector failed on {self._device.name}; the card may be out of "
                "memory, or this process forked after CUDA had started (spawn it instead)"
            )
        return out


class _Banded:
    """A matrix with a few entries a row, applied to each view with array API calls alone."""

    def __init__(self, matrix: Any, device: Device) -> None:
        matrix = matrix.tocsr()
        first, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
        self._bands = []
        with device.use():
            for band in range(lengths.max()):
                entry = np.minimum(first + band, matrix.nnz - 1)
                shares = device.put(matrix.data[entry] * (band < lengths))
                self._bands.append((shares, namespace(shares).asarray(matrix.indices[entry])))

    def __call__(self, views: Array) -> Array:
        xp = namespace(views)
        return sum(shares * xp.take(views, columns, axis=1) for shares, columns in self._bands)
