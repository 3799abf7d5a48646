"""ASTRA's 2D CUDA projector. This module has not run on a GPU.

With CuPy, arrays stay on the GPU and reach ASTRA by DLPack. With NumPy, ASTRA copies them.

The forward projector interpolates between pixels, so a pixel's shadow is a triangle. That is wider
than a square's, so cells that are fine enough to tell are sharpened. The back projector reads the
detector at one point for each pixel, and would skip most such cells. So the readings are first
blurred by the triangle, which makes it nearly the transpose.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import astra
import numpy as np
import scipy.sparse
from astra.log import AstraError

from ..core.cone import NEAREST
from ..core.geometry import Geometry
from ..core.vectors import cross
from ..runtime.device import Array, Device, GpuError, namespace, on_gpu, to_host
from ..runtime.fusion import fused
from ..runtime.launch import Table
from .banded import Banded, sharpening, tent
from .protocol import interleaved
from .rays import Rays, owned
from .split import Split, cells_a_pixel

_SHADOW = 0.9  # pixels from a shadow's peak to its foot: the mean of max(|cos|, |sin|) over views
_EXCESS = 0.075  # square pixels of blur; less this, it passes fine waves as a square pixel does
_UNTOUCHED = -(2.0**-100)  # marks an output, to show whether ASTRA wrote it
_SILENT = {2: "no cause given", 3: "no cause given, but the usual one is too little memory"}


class CudaOperator:
    """It takes a slice, or a slab of them."""

    name, takes_slabs = "cuda", True

    def __init__(self, rays: Rays, device: Device, views: np.ndarray | None = None) -> None:
        g, self._rays, self._device = rays.geometry, rays, device
        self._views = np.arange(g.views) if views is None else views
        self.size, self.shape = g.size, (len(self._views), g.channels)
        self._split = Split(g)
        g = self._split.geometry
        rays = Rays(g, rays.kernel, rays.rays)
        after, before = filters(rays.cells, rays.rays * cells_a_pixel(g)[1])
        self._cells = before.shape[0]
        self._bin = Banded(g.pixel * rays.binning @ after)
        self._spread = Banded(g.pixel * before @ rays.binning.T)
        stretch = None if rays.stretch is None else rays.stretch[self._views]
        self._stretch = self._slants = gains(stretch)
        if g.is_fan:  # the back projector weighs by the depth, and the transpose by the slant too
            self._slants = gains(_secants(rays, self._views) * (1 if stretch is None else stretch))
        self._clear = gains(clear_of_source(self._rays.geometry))
        traced = rays.projection_geometry(self._views) | {"DetectorCount": self._cells}
        config = {
            "type": "cuda",
            "ProjectionGeometry": traced,
            "VolumeGeometry": rays.volume_geometry(),
            "options": {"GPUindex": device.gpu},
        }
        self._projector = astra.projector.create(config)
        weakref.finalize(self, astra.projector.delete, self._projector)

    def forward(self, image: Array) -> Array:
        cells = self.shape[0], self._cells
        with self._device.use():
            fine = self._run(astra.projector.direct_FP, self._split(self._clear(image)), cells)
            return self._stretch(self._bin(fine))

    def adjoint(self, sinogram: Array) -> Array:
        with self._device.use():
            fine = self._spread(self._slants(sinogram))
            parts = self._run(astra.projector.direct_BP, fine, self._split.geometry.size)
            return self._clear(self._split.join(parts))

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "CudaOperator"]]:
        parts = interleaved(self.shape[0], count)
        return [(p, CudaOperator(self._rays, self._device, self._views[p])) for p in parts]

    def _run(self, direct: Any, source: Array, shape: tuple[int, int]) -> Array:
        return project(direct, self._projector, source, shape, self._device)


def _secants(rays: Rays, views: np.ndarray) -> np.ndarray:
    """Of the angle between each channel's rays and the flat detector's normal, in a fan."""
    distinct = slice(1) if rays.geometry.vectors is None and rays.stretch is None else views
    source, middle, step = np.split(rays.vectors[distinct, None], 3, axis=2)
    lines = middle - source + (np.arange(rays.cells) - (rays.cells - 1) / 2)[:, None] * step
    lengths = np.linalg.norm(lines, axis=2) * np.linalg.norm(step, axis=2)
    return lengths / np.abs(cross(lines, step)) @ rays.binning.T


def filters(cells: int, fineness: float) -> tuple[Any, Any]:
    """The matrices that go after the forward projector and before the back projector.

    `fineness` is in cells a pixel. A ray lacks its cell's own blur, which offsets some excess.
    ASTRA's detector has spare cells at each end, for the blur to spill into.
    """
    spare = math.ceil(_SHADOW * fineness - 1e-6) - 1
    crop = scipy.sparse.eye_array(cells, cells + 2 * spare, k=spare)
    after = sharpening(cells, _EXCESS * fineness**2 - 1 / 12) @ crop
    return after, tent(cells + 2 * spare, _SHADOW * fineness) @ after.T


def project(
    direct: Any, projector: int, source: Array, shape: tuple[int, ...], device: Device
) -> Array:
    """ASTRA's `direct_FP` or `direct_BP`, for each array along any extra first axis of `source`.

    ASTRA raises nothing when it fails. A 2D call logs the cause. A 3D call loses even that, and
    only leaves its output as it was, or some of it if ASTRA had split the work.
    """
    xp, extra = namespace(source), source.shape[: -len(shape)]
    if on_gpu(source):
        source = device.cupy.ascontiguousarray(source)
    else:
        source = np.require(source, np.float32, ["C", "W"])
    # To look at a GPU's array is to wait for it, which a 3D call has done anyway.
    marked = not on_gpu(source) or len(shape) == 3
    looked_at: Any = np.s_[:1, :1, :1] if on_gpu(source) else ...
    size, kind = extra + shape, xp.float32
    out = xp.full(size, _UNTOUCHED, dtype=kind) if marked else xp.empty(size, dtype=kind)

    def failure(given: Array, target: Array) -> str:
        _last_error()
        direct(projector, given, out=target)
        if cause := _last_error():
            return cause
        return _SILENT[len(shape)] if marked and _UNTOUCHED in to_host(target[looked_at]) else ""

    for index in np.ndindex(extra):
        given, target = source[*index, ...], out[*index, ...]
        if failure(given, target):
            device.release()  # ASTRA cannot take what CuPy keeps in reserve
            target[...] = _UNTOUCHED
            if cause := failure(given, target):
                raise GpuError(f"ASTRA's CUDA projector failed on {device.name}: {cause}")
    return out


def wake(device: Device) -> None:
    """See that the GPU answers, and make it this thread's current one.

    That is where FBP_CUDA runs, as it drops its `GPUindex`, and where 3D calls run until someone
    calls `astra.set_gpu_index`. This 2D call shows any failure; a 3D one could end the process.
    """
    rays, grid = astra.create_proj_geom("parallel", 1, 1, [0]), astra.create_vol_geom(1, 1)
    tiny = astra.create_projector("cuda", rays, grid, options={"GPUindex": device.gpu})
    with owned(astra.projector, tiny), device.use():
        project(astra.projector.direct_FP, tiny, np.ones((1, 1)), (1, 1), device)


def _last_error() -> str:
    """What ASTRA has logged since this was last asked."""
    return str(AstraError(append_log=True)).strip(": .")


def gains(values: np.ndarray | None) -> Callable[[Array], Array]:
    """The product with these, in which 0 wins even over a NaN. None stands for ones."""
    if values is None:
        return lambda array: array
    table = Table(values.astype(np.float32))
    return lambda array: _scaled(array, table.beside(array))


@fused
def _scaled(array: Array, gains: Array) -> Array:
    return namespace(array).where(gains > 0, array, gains) * gains


def clear_of_source(geometry: Geometry) -> np.ndarray | None:
    """The pixels that are well in front of the source in every view, or None if all are.

    The back projector divides by a pixel's depth, so the others would be infinite or negative.
    """
    if not geometry.is_fan:
        return None
    source, _, step = np.split(geometry.view_vectors(), 3, axis=1)
    normal = step[:, ::-1] * [1, -1]
    a, b = (normal / np.sum(normal * source, axis=1, keepdims=True)).T  # depth is 1 - a x - b y
    clear = in_front(-a, -b, 1 - NEAREST, *geometry.pixel_centres())
    return None if clear.all() else clear


def in_front(a: np.ndarray, b: np.ndarray, c: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(y, x): where `a x + b y + c` is positive in every view."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = -(c + b * y[:, None]) / a  # of each row, in each view
    low = np.where(np.signbit(a), -np.inf, ends).max(axis=1, keepdims=True)
    high = np.where(np.signbit(a), ends, np.inf).min(axis=1, keepdims=True)
    return (low < x) & (x < high)
