"""Where the work runs, and the array library that goes with it."""

import contextlib
import logging
import os
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import array_api_compat
import astra
import numpy as np

from ..errors import InputError
from .threads import cores

Array = Any  # of NumPy, CuPy, or any library with the array API

log = logging.getLogger(__name__)

# ASTRA's 2D CUDA calls share state on a card, so one runs at a time.
_locks: dict[tuple[int, int], threading.RLock] = {}  # by process and card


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


def find_cupy(gpu: int) -> Any:
    """CuPy, if it is installed and works on this card."""
    try:
        import cupy

        with cupy.cuda.Device(gpu):  # it loads its compiler, cuBLAS and cuFFT only on first use
            probe = cupy.ones((2, 2), dtype=cupy.float32)
            cupy.fft.rfftn(probe @ probe + probe)
    except Exception as error:  # which one depends on the library that is missing
        log.debug("CuPy is not usable: %r", error)
        return None
    return cupy


def _current_gpu() -> int:
    """The card that `astra.set_gpu_index` chose, or else the first."""
    found = re.match(r"GPU #(\d+)", astra.get_gpu_info())
    return int(found[1]) if found else 0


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
        index = int(name.partition(":")[2] or _current_gpu())
        if "invalid" in astra.get_gpu_info(index).lower():
            raise InputError(f"device: there is no CUDA device {index}; the first is cuda:0")
        return cls(index, find_cupy(index))

    @property
    def name(self) -> str:
        return "cpu" if self.gpu is None else f"cuda:{self.gpu}" if self.gpu else "cuda"

    def put(self, array: np.ndarray) -> Array:
        """A float32 array where the solver works."""
        array = np.asarray(array, np.float32)
        if self.cupy is None:
            return array
        with self.cupy.cuda.Device(self.gpu):
            return self.cupy.asarray(array)

    def synchronize(self) -> None:
        """Wait for all work on the card."""
        if self.cupy is not None:
            self.cupy.cuda.Device(self.gpu).synchronize()

    @contextlib.contextmanager
    def use(self) -> Iterator[None]:
        """Hold the card, and make it CuPy's current one in this thread."""
        with contextlib.ExitStack() as stack:
            if self.gpu is not None:
                stack.enter_context(_locks.setdefault((os.getpid(), self.gpu), threading.RLock()))
            if self.cupy is not None:
                stack.enter_context(self.cupy.cuda.Device(self.gpu))
            yield


def describe() -> dict[str, str]:
    """What this machine offers."""
    from .simd import native_width

    cupy = find_cupy(_current_gpu()) if astra.use_cuda() else None
    return {
        "ASTRA": astra.__version__,
        "CUDA": astra.get_gpu_info() if astra.use_cuda() else "no device found",
        "CuPy": "not usable (it needs a card and the gpu extra)"
        if cupy is None
        else cupy.__version__,
        "cores": str(cores()),
        "SIMD": f"{native_width()} lanes of float32",
    }
