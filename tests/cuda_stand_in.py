"""A CUDA GPU made of CPU parts, with the traits of ASTRA's that matter.

Projectors of type `cuda` and `cuda3d` are ASTRA's own; only their runs are replaced, by
`cuda/projectors.cpp`. As in ASTRA, a 2D projection that fails only logs its cause, and a 3D one not
even that. Only 2D projectors heed their `GPUindex`: FBP_CUDA runs on the thread's current GPU, and
3D calls on the list of `set_gpu_index`.
"""

import contextlib
import ctypes
import sys
import threading
import time

import astra
import compilers
import numpy as np
from astra.log import AstraError
from cupy_stand_in import CuPy

FULL = "allocateGPUMemory mallocpitch: CUDA error 2: out of memory."


def in_voxels(rays, grid):
    """As in ASTRA: each view's vectors on unit voxels round the origin, and a voxel's sides."""
    vectors = (rays if rays["type"].endswith("_vec") else astra.geom_2vec(rays))["Vectors"]
    window = {"WindowMinZ": -0.5, "WindowMaxZ": 0.5} | (grid.get("option") or grid["options"])
    low, high = (np.array([window[f"Window{end}{a}"] for a in "XYZ"]) for end in ("Min", "Max"))
    voxel = (high - low) / [
        grid["GridColCount"],
        grid["GridRowCount"],
        grid.get("GridSliceCount", 1),
    ]
    views = np.zeros((len(vectors), 4, 3))
    if solid := "GridSliceCount" in grid:
        views[:] = vectors.reshape(-1, 4, 3)
    else:
        views[:, :3, :2], views[:, 3, 2] = vectors.reshape(-1, 3, 2), 1
    views[:, "parallel" in rays["type"] : 2] -= (low + high) / 2
    views[..., 1] *= 1 if solid else -1  # in 2D, y falls with the row
    return views / voxel, voxel


def project(way, rays, grid, given, target, samples=1):
    readings, volume = (target, given) if way == "forward" else (given, target)
    beam = ["par", "fan", "con"].index(rays["type"][:3])
    scan = np.array([beam, samples, *(1, *readings.shape)[-3:], *(1, *volume.shape)[-3:]])
    arrays = scan, *in_voxels(rays, grid), given, target
    library = compilers.library((compilers.FOLDER / "projectors.cpp").read_text())
    getattr(library, way)(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    return target


def ramp(readings):
    lag = abs(np.arange(cells := readings.shape[-1]) - np.arange(cells)[:, None])
    return readings @ np.where(lag, -(lag % 2) / (np.pi * lag.clip(1)) ** 2, 1 / 4)


def fbp_cuda(sinogram, rays, grid):
    image = np.empty(astra.geom_size(grid), np.float32)
    if rays["type"] == "parallel":
        return project(
            "back", rays, grid, np.float32(ramp(sinogram) * np.pi / len(sinogram)), image
        )
    window = grid["options"]
    if any(abs(window[f"WindowMin{a}"] + window[f"WindowMax{a}"]) > 1e-3 for a in "XY"):
        raise AstraError("FBP_CUDA: Failed to extract circular fan beam parameters")
    views = in_voxels(rays, grid)[0] * [1, -1, 1]
    rays = astra.create_proj_geom("cone_vec", 1, sinogram.shape[1], views.reshape(-1, 12))
    return fdk_cuda(sinogram[None], rays, astra.create_vol_geom(*image.shape, 1))[0, ::-1]


def fdk_cuda(readings, rays, grid):
    """What FBP_CUDA runs for a fan. It takes the volume and the panel for centred on the axis."""
    (rows, count, channels), ((source, middle, u, v), *_) = readings.shape, in_voxels(rays, grid)[0]
    near, pitch = np.hypot(*source[:2]), np.hypot(*u[:2])
    far = near + np.hypot(*middle[:2])
    across = (np.arange(channels) - (channels - 1) / 2) * pitch
    up = (np.arange(rows)[:, None, None] - (rows - 1) / 2) * v[2] + middle[2] - source[2]
    weighted = readings * far / np.sqrt(far**2 + across**2 + up**2) * np.pi / count
    filtered = ramp(weighted) * abs(v[2]) * near / far  # from the density of rays to FDK's weight
    volume = np.empty(astra.geom_size(grid), np.float32)
    return project("back", rays, grid, np.float32(filtered), volume)


class StandIn:
    """Attributes:
    calls: (what, type of array) for each of ASTRA's.
    chosen: the GPUs that ran them.
    crowded: whether two overlapped.
    capacity: bytes, which ASTRA shares with CuPy.
    capacity_3d: bytes, for 3D calls alone.
    broken: makes projections do nothing, without a word.
    """

    def __init__(self, monkeypatch, cupy):
        self.calls, self.crowded, self.broken, self.current = [], False, False, 0
        self.cupy, self.capacity = CuPy(monkeypatch) if cupy else None, np.inf
        self.capacity_3d, self.chosen, self.listed, self._gpus = np.inf, set(), [], {}
        self._busy, self._samples, self._algorithms = threading.Lock(), {}, {}
        self._create, self._run = astra.algorithm.create, astra.algorithm.run
        self._create3d, patch = astra.projector3d.create, monkeypatch.setattr
        patch(astra, "use_cuda", lambda: True)
        patch(astra, "get_gpu_info", self._info)
        for module in (astra.projector, astra.projector3d):
            for name, way in (("direct_FP", "forward"), ("direct_BP", "back")):
                patch(module, name, self._direct(module, way, getattr(module, name)))
        self._create2d = astra.projector.create
        patch(astra, "set_gpu_index", self._set_gpu_index)
        patch(astra.projector, "create", self._create_projector_2d)
        patch(astra.projector3d, "create", self._create_projector)
        patch(astra.algorithm, "create", self._create_algorithm)
        patch(astra.algorithm, "run", self._run_algorithm)
        monkeypatch.setitem(sys.modules, "cupy", self.cupy)

    def limit(self, capacity):
        self.capacity = capacity
        if self.cupy:
            self.cupy.capacity = capacity

    def _set_gpu_index(self, index, memory=0):
        self.listed = np.ravel(index).tolist()
        self.current = self.listed[0]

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

    def _fits(self, *arrays):
        """ASTRA takes its own copies."""
        return sum(a.nbytes for a in arrays) + (self.cupy.held if self.cupy else 0) <= self.capacity

    def _direct(self, module, way, on_cpu):
        def direct(projector, source, *, out):
            if not module.is_cuda(projector):
                return on_cpu(projector, source, out=out)
            # ASTRA uses DLPack, but through it NumPy 2.1 gives only read-only arrays.
            given, target = (getattr(array, "_array", array) for array in (source, out))
            for array in (given, target):
                assert (
                    array.dtype == np.float32 and array.flags.c_contiguous and array.flags.writeable
                )
            rays, grid = module.projection_geometry(projector), module.volume_geometry(projector)
            shapes = [astra.geom_size(grid), astra.geom_size(rays)]
            assert [given.shape, target.shape] == shapes[:: 1 if way == "forward" else -1]
            with self._in_use(way, type(source)):
                if solid := module is astra.projector3d:
                    self.chosen.update(self.listed or [self.current])
                else:
                    self.current = self._gpus.get(projector, self.current)
                    self.chosen.add(self.current)
                too_large = solid and given.nbytes + target.nbytes > self.capacity_3d
                if too_large or not self._fits(given, target):
                    astra.log.error(FULL)
                elif not self.broken:
                    project(
                        way, rays, grid, given, target, self._samples[projector] if solid else 1
                    )
                if solid:
                    AstraError(append_log=True)  # made, which takes the message, and never raised
            return out

        return direct

    def _create_projector_2d(self, config):
        made = self._create2d(config)
        if "GPUindex" in (options := config.get("options", {})):
            self._gpus[made] = options["GPUindex"]
        return made

    def _create_projector(self, config):
        assert config["options"].keys() <= {"GPUindex", "DetectorSuperSampling"}
        made = self._create3d(config)
        self._samples[made] = config["options"]["DetectorSuperSampling"]
        return made

    def _create_algorithm(self, config):
        if config["type"] != "FBP_CUDA":
            return self._create(config)
        assert config.get("options", {}).keys() <= {"GPUindex"}
        self._algorithms[token := -1 - len(self._algorithms)] = config
        return token

    def _run_algorithm(self, algorithm, iterations=1):
        if not (config := self._algorithms.get(algorithm)):
            return self._run(algorithm, iterations)
        data, ids = astra.data2d, (config["ProjectionDataId"], config["ReconstructionDataId"])
        self.chosen.add(self.current)
        with self._in_use(config["type"], np.ndarray):
            if not self._fits(*map(data.get, ids)):
                raise AstraError(f"Algorithm failed: {FULL}")
            return data.store(ids[1], fbp_cuda(data.get(ids[0]), *map(data.get_geometry, ids)))
