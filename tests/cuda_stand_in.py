"""A CUDA card made of CPU parts, with the traits of ASTRA's that matter.

Projectors of type `cuda` are ASTRA's own; only their runs are replaced. As in ASTRA's source, the
forward projector is ray-driven, the back projector is pixel-driven, and FBP_CUDA weights a fan
itself. In CuPy's place, array-api-strict keeps "device" arrays apart from NumPy's.
"""

import contextlib
import sys
import threading
import time
import types

import array_api_strict
import astra
import numpy as np
from astra.log import AstraError

from astra_mars.projectors.rays import owned


def cross(a, b):
    return (np.conj(a) * b).imag


def smear(sinogram, rays, grid, fbp=False):
    """Pixel-driven back projection on unit pixels, with linear interpolation."""
    if not rays["type"].endswith("_vec"):
        rays = astra.geom_2vec(rays)
    window = grid.get("option") or grid["options"]
    x = window["WindowMinX"] + 0.5 + np.arange(grid["GridColCount"])
    y = window["WindowMaxY"] - 0.5 - np.arange(grid["GridRowCount"])
    points, image, cells = x + 1j * y[:, None], 0, sinogram.shape[1]
    for view, (first, middle, step) in zip(
        sinogram, np.ascontiguousarray(rays["Vectors"]).view(complex), strict=True
    ):
        if rays["type"] == "parallel_vec":
            ray, gain = first, abs(first / cross(step, first))
        elif fbp:
            ray, gain = points - first, (cross(step, first) / cross(step, first - points)) ** 2
        else:
            ray = points - first
            gain = cross(step, middle - first) / cross(step, ray) / abs(step)
        at = cross(points - middle, ray) / cross(step, ray) + (cells - 1) / 2
        image = image + gain * np.interp(at, np.arange(-1, cells + 1), np.pad(view, 1))
    return image


def fbp_cuda(sinogram, rays, grid):
    views, cells = sinogram.shape
    if rays["type"] == "fanflat":
        window = grid["options"]
        if any(abs(window[f"WindowMin{a}"] + window[f"WindowMax{a}"]) > 1e-3 for a in "XY"):
            raise AstraError("FBP_CUDA: Failed to extract circular fan beam parameters")
        near, pitch = rays["DistanceOriginSource"], rays["DetectorWidth"]
        far = near + rays["DistanceOriginDetector"]
        cosine = far / np.hypot(far, (np.arange(cells) - (cells - 1) / 2) * pitch)
        sinogram = sinogram * cosine * far / (pitch * near)
    lag = abs(np.arange(cells) - np.arange(cells)[:, None])
    ramp = np.where(lag, -(lag % 2) / (np.pi * lag.clip(1)) ** 2, 1 / 4)
    return smear(sinogram @ ramp, rays, grid, fbp=True) * np.pi / views


class Card:
    """Attributes: `calls` lists (what, type of array); `crowded` says whether two overlapped."""

    def __init__(self, monkeypatch, cupy):
        self.calls, self.crowded, self.broken, self.current = [], False, False, 0
        self._busy = threading.Lock()
        self._create, self._run = astra.algorithm.create, astra.algorithm.run
        self._fbps = {}
        patch = monkeypatch.setattr
        patch(astra, "use_cuda", lambda: True)
        patch(astra, "get_gpu_info", self._info)
        for name in ("direct_FP", "direct_BP"):
            patch(astra.projector, name, self._direct(name, getattr(astra.projector, name)))
        patch(astra.algorithm, "create", self._create_algorithm)
        patch(astra.algorithm, "run", self._run_algorithm)
        monkeypatch.setitem(sys.modules, "cupy", _strict_cupy(monkeypatch) if cupy else None)

    def _info(self, index=-1):
        index = self.current if index < 0 else index
        return f"GPU #{index}: " + (
            "Stand-in, with 1024MB" if index < 2 else "Invalid device (101)"
        )

    @contextlib.contextmanager
    def _in_use(self, *call):
        self.calls.append(call)
        self.crowded |= self._busy.locked()
        with self._busy:
            time.sleep(1e-4)  # give other threads their chance
            yield

    def _direct(self, name, on_cpu):
        def project(projector, source, *, out):
            if not astra.projector.is_cuda(projector):
                return on_cpu(projector, source, out=out)
            given, target = np.from_dlpack(source), np.from_dlpack(out)
            assert given.dtype == target.dtype == np.float32
            assert given.flags.c_contiguous and given.flags.writeable
            rays = astra.projector.projection_geometry(projector)
            grid = astra.projector.volume_geometry(projector)
            with self._in_use(name, type(source)):
                if self.broken:
                    pass
                elif name == "direct_BP":
                    target[:] = smear(given, rays, grid)
                else:
                    kind = "line_fanflat" if "fan" in rays["type"] else "linear"
                    with owned(astra.projector, astra.create_projector(kind, rays, grid)) as cpu:
                        on_cpu(cpu, given, out=target)
            return out

        return project

    def _create_algorithm(self, config):
        if config["type"] != "FBP_CUDA":
            return self._create(config)
        assert config["options"].keys() == {"GPUindex"}
        ids = config["ProjectionDataId"], config["ReconstructionDataId"]
        self._fbps[token := -1 - len(self._fbps)] = ids
        return token

    def _run_algorithm(self, algorithm, iterations=1):
        if algorithm not in self._fbps:
            return self._run(algorithm, iterations)
        sinogram, image = self._fbps[algorithm]
        geometries = map(astra.data2d.get_geometry, (sinogram, image))
        with self._in_use("FBP_CUDA", np.ndarray):
            return astra.data2d.store(image, fbp_cuda(astra.data2d.get(sinogram), *geometries))


def _strict_cupy(monkeypatch):
    class Device(contextlib.nullcontext):
        def synchronize(self):
            pass

    def refuse(*args, **kwargs):
        raise TypeError("as with CuPy, a device array does not turn into NumPy's by itself")

    monkeypatch.setattr(type(array_api_strict.ones(1)), "__array__", refuse, raising=False)
    cupy = types.ModuleType("cupy")
    vars(cupy).update({name: getattr(array_api_strict, name) for name in array_api_strict.__all__})
    cupy.__version__, cupy.cuda = "13.4", types.SimpleNamespace(Device=Device)
    cupy.ndarray = type("ndarray", (), {})  # array-api-compat looks it up
    return cupy
