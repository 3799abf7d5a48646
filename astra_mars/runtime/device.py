"""Where the work runs, and the array library that goes with it."""

import contextlib
import functools
import os
import re
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import array_api_compat
import astra
import numpy as np
from astra.log import AstraError

from ..errors import InputError, MarsError
from .threads import cores

Array = Any  # of NumPy, CuPy, or any library with the array API

# ASTRA's CUDA calls share state on a GPU, so one runs at a time.
_locks: dict[tuple[int, int], threading.RLock] = {}  # by process and GPU


class GpuError(MarsError):
    """The GPU could not do something, most often for want of memory."""


def is_full(cause: str) -> bool:
    """Whether a GPU's failure was for want of memory. cuFFT has its own word for that."""
    return "memory" in cause.lower() or "ALLOC_FAILED" in cause


def namespace(array: Array) -> Any:
    """The array API functions that go with `array`."""
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def on_gpu(array: Any) -> bool:
    return hasattr(type(array), "__cuda_array_interface__")


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    return array.get() if on_gpu(array) else np.from_dlpack(array)


def dot(a: Array, b: Array) -> float:
    """The inner product, without BLAS, whose threads would change the rounding."""
    return float(namespace(a).sum(a * b))


def _current_gpu() -> int:
    """The GPU that `astra.set_gpu_index` chose, or else the first."""
    found = re.match(r"GPU #(\d+)", astra.get_gpu_info())
    return int(found[1]) if found else 0


def _exists(gpu: int) -> bool:
    return "invalid" not in astra.get_gpu_info(gpu).lower()


@functools.cache
def _pool(cupy: Any) -> Any:
    """Apart from the caller's, so that emptying it costs them nothing."""
    return cupy.cuda.MemoryPool()


@dataclass(frozen=True)
class Device:
    """The CPU, or a GPU with or without CuPy to hold the arrays.

    Attributes:
        lack: why a GPU has no CuPy, if that was wanted.
        anywhere: whether any GPU would do, as none was named and no arrays are kept on one.
    """

    gpu: int | None = None
    cupy: Any = None
    lack: str = field(default="", compare=False)
    anywhere: bool = field(default=False, compare=False)

    @classmethod
    def find(cls, name: str, with_cupy: bool = True) -> "Device":
        """From "auto", "cpu", "cuda" or "cuda:N"."""
        if name == "cpu" or (name == "auto" and not astra.use_cuda()):
            return cls()
        if not astra.use_cuda():
            raise InputError(
                f"device: {name} was asked for, but ASTRA finds no CUDA device; use cpu or auto, "
                "and see `astra-mars info` for what was found"
            )
        index = int(name.partition(":")[2] or _current_gpu())
        if not _exists(index):
            raise InputError(f"device: there is no CUDA device {index}; the first is cuda:0")
        device = cls._with_cupy(index) if with_cupy else cls(index)
        return replace(device, anywhere=device.cupy is None and ":" not in name)

    @classmethod
    def _with_cupy(cls, gpu: int) -> "Device":
        try:
            import cupy

            device = cls(gpu, cupy)
            with device.use():  # it loads its compiler and cuFFT only on first use
                cupy.fft.rfftn(2 * cupy.ones((2, 2), dtype=cupy.float32))
            device.release()
        except Exception as error:  # which one depends on the library that is missing
            return cls(gpu, lack=_brief(error))
        return device

    @property
    def name(self) -> str:
        return "cpu" if self.gpu is None else f"cuda:{self.gpu}" if self.gpu else "cuda"

    @property
    def as_options(self) -> dict[str, str]:
        """What runs where."""
        return {"device": self.name, "solver_device": "cpu" if self.cupy is None else "cuda"}

    @property
    def pool(self) -> Any:
        """CuPy's memory pool for our arrays."""
        return _pool(self.cupy)

    def put(self, array: np.ndarray) -> Array:
        """A float32 array where the solver works."""
        array = np.asarray(array, np.float32)
        if self.cupy is None:
            return array
        with self.use():
            return self.cupy.asarray(array, order="C")

    @contextlib.contextmanager
    def use(self) -> Iterator[None]:
        """Hold the GPU, make it this thread's current one, and raise its errors as ours."""
        if self.gpu is None:
            yield
            return
        try:
            with contextlib.ExitStack() as stack:
                stack.enter_context(_locks.setdefault((os.getpid(), self.gpu), threading.RLock()))
                if self.cupy is not None:
                    cuda = self.cupy.cuda
                    stack.enter_context(cuda.Device(self.gpu))
                    # ASTRA's streams and this one wait for each other, so the host need not.
                    stack.enter_context(cuda.Stream.null)
                    stack.enter_context(cuda.using_allocator(self.pool.malloc))
                yield
        except Exception as error:
            of_cupy = type(error).__module__.startswith(("cupy", "cuda", "nvmath"))
            if of_cupy or isinstance(error, AstraError):
                raise GpuError(f"{self.name} failed: {_brief(error)}") from error
            raise

    def choose_for_3d(self) -> None:
        """Send ASTRA's 3D calls here. They heed only the list of `astra.set_gpu_index`.

        That list cannot be read, and so cannot be put back. It is left alone wherever it may be.
        """
        if not self.anywhere and _exists(1):
            astra.set_gpu_index(self.gpu)

    def release(self) -> None:
        """Give back the GPU's memory that no array of ours is using."""
        if self.cupy is not None:
            with contextlib.suppress(GpuError), self.use():
                self.cupy.fft.config.get_plan_cache().clear()  # a plan keeps a work area
                self.pool.free_all_blocks()

    def release_after(self, owner: object, arrays: list[Any] | dict[Any, Any]) -> None:
        """Once `owner` is gone, empty what holds its arrays, and give their memory back."""

        def let_go() -> None:
            arrays.clear()
            self.release()

        if self.cupy is not None:
            weakref.finalize(owner, let_go).atexit = False


def _brief(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _versions(cupy: Any) -> str:
    driver = cupy.cuda.runtime.driverGetVersion()
    return f"{cupy.__version__}, on a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"


def describe(device: Device | None = None) -> dict[str, str]:
    """What this machine offers."""
    from .simd import native_width

    device = device or Device.find("auto")
    lack = f"not usable ({device.lack or 'it needs a GPU and the gpu extra'})"
    none = "not used" if astra.use_cuda() else "no device found"
    return {
        "ASTRA": astra.__version__,
        "CUDA": none if device.gpu is None else astra.get_gpu_info(device.gpu),
        "CuPy": lack if device.cupy is None else _versions(device.cupy),
        "cores": str(cores()),
        "SIMD": f"{native_width()} lanes of float32",
    }
