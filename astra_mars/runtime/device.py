"""Where the work runs, and the array library that goes with it."""

import contextlib
import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import array_api_compat
import astra
import numpy as np

from ..errors import InputError
from .threads import cores

Array = Any  # of NumPy, CuPy, or any library with the array API

# ASTRA's 2D CUDA calls share state on a card, so one runs at a time.
_locks: defaultdict[tuple[int, int], threading.RLock] = defaultdict(threading.RLock)
_locks_guard = threading.Lock()


def namespace(array: Array) -> Any:
    """The array API functions that go with `array`."""
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    return array.get() if array_api_compat.is_cupy_array(array) else np.from_dlpack(array)


def dot(a: Array, b: Array) -> float:
    """The inner product, without BLAS, whose threads would change the rounding."""
    return float(namespace(a).sum(a * b))


def find_cupy() -> Any:
    """CuPy, if it is installed and sees a card."""
    try:
        import cupy

        return cupy if cupy.cuda.runtime.getDeviceCount() else None
    except (ImportError, RuntimeError):
        return None


@dataclass(frozen=True)
class Device:
    """The CPU, or a card with or without CuPy to hold the arrays."""

    gpu: int | None = None
    cupy: Any = None

    @classmethod
    def find(cls, name: str) -> "Device":
        """From "auto", "cpu", "cuda" or "cuda:N"."""
        if name == "cpu" or (name == "auto" and not astra.use_cuda()):
            return cls()
        if not astra.use_cuda():
            raise InputError(
                f"device: {name} was asked for, but ASTRA finds no CUDA device; use cpu or auto, "
                "and see `astra-mars info` for what was found"
            )
        index = int(name.partition(":")[2] or 0)
        if "invalid" in astra.get_gpu_info(index).lower():
            raise InputError(f"device: there is no CUDA device {index}; the first is cuda:0")
        return cls(index, find_cupy())

    @property
    def name(self) -> str:
        return "cpu" if self.gpu is None else f"cuda:{self.gpu}" if self.gpu else "cuda"

    def put(self, array: np.ndarray) -> Array:
        """A float32 array where the solver works."""
        array = np.asarray(array, np.float32)
        return array if self.cupy is None else self.cupy.asarray(array)

    def synchronize(self) -> None:
        """Wait for all work on the card."""
        if self.cupy is not None:
            self.cupy.cuda.Device(self.gpu).synchronize()

    @contextlib.contextmanager
    def use(self) -> Iterator[None]:
        """Hold the card, and make it CuPy's current one in this thread."""
        with contextlib.ExitStack() as stack:
            if self.gpu is not None:
                with _locks_guard:
                    lock = _locks[os.getpid(), self.gpu]
                stack.enter_context(lock)
            if self.cupy is not None:
                stack.enter_context(self.cupy.cuda.Device(self.gpu))
            yield


def describe() -> dict[str, str]:
    """What this machine offers."""
    from .simd import native_width

    cupy = find_cupy()
    return {
        "ASTRA": astra.__version__,
        "CUDA": astra.get_gpu_info() if astra.use_cuda() else "no device found",
        "CuPy": "not usable (it comes with the gpu extra)" if cupy is None else cupy.__version__,
        "cores": str(cores()),
        "SIMD": f"{native_width()} lanes of float32",
    }
