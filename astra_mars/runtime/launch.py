"""Launching CUDA kernels through CuPy, and reading their sums with few waits for the GPU.

A kernel is called `run`. Its arguments are `Index count`, then arrays, `Index` and `float`, and
last `double* sums` if it has any. `launch.cu` is put before its source.
"""

import functools
import weakref
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from .device import Array, namespace, on_gpu, to_host

THREADS, _BLOCKS = 128, 2048  # the same on every GPU, so that sums are rounded alike
_LEDGER = 16 * _BLOCKS  # numbers


@functools.cache
def read(package: str, name: str, **constants: int) -> str:
    """A `.cu` file of a package, with these constants defined."""
    lines = [f"#define {constant} {value}" for constant, value in constants.items()]
    return "\n".join([*lines, resources.files(package).joinpath(name).read_text("utf-8")])


def launch(source: str, count: int, *arguments: Any, sums: int = 0) -> list["Total"]:
    """Run a kernel over `count` items, within `Device.use`. Arrays that it fills must be dense."""
    import cupy

    blocks, totals = min(-(-count // THREADS), _BLOCKS) or 1, list[Total]()
    given = [np.int64(count), *(_argument(cupy, value) for value in arguments)]
    if sums:
        place, totals = _Ledger.reserve(cupy, sums, blocks)
        given.append(place)
    _compiled(cupy, source)((blocks,), (THREADS,), tuple(given))
    return totals


@functools.cache
def _compiled(cupy: Any, source: str) -> Any:
    return cupy.RawKernel(read(__package__, "launch.cu", THREADS=THREADS) + source, "run")


def _argument(cupy: Any, value: Any) -> Any:
    if on_gpu(value):
        return cupy.ascontiguousarray(value)
    return np.int64(value) if isinstance(value, int | np.integer) else np.float32(value)


class Total:
    """A sum that the GPU is still working out. Only `float` waits for it."""

    def __init__(self, value: Callable[[], float]) -> None:
        self._value = value

    def __float__(self) -> float:
        return self._value()

    def __add__(self, other: Any) -> "Total":
        return Total(lambda: float(self) + float(other))

    __radd__ = __add__

    def __truediv__(self, other: float) -> "Total":
        return Total(lambda: float(self) / other)


class _Ledger:
    """The blocks' parts of all sums since the last wait, so that one copy brings them all."""

    def __init__(self, cupy: Any) -> None:
        self._parts, self._used = cupy.empty(_LEDGER, dtype=cupy.float64), 0

    @classmethod
    def reserve(cls, cupy: Any, sums: int, blocks: int) -> tuple[Array, list[Total]]:
        self = _open.get(gpu := cupy.cuda.Device().id)
        if self is None or not on_gpu(self._parts) or self._used + sums * blocks > _LEDGER:
            self = _open[gpu] = cls(cupy)
        first, self._used = self._used, self._used + sums * blocks
        starts = range(first, self._used, blocks)
        totals = [Total(functools.partial(self._sum, start, start + blocks)) for start in starts]
        return self._parts[first : self._used], totals

    def _sum(self, start: int, stop: int) -> float:
        self._parts = to_host(self._parts[: self._used])
        return float(self._parts[start:stop].sum())


_open = weakref.WeakValueDictionary[int, _Ledger]()  # by GPU


class Table:
    """A NumPy array that is copied to the GPU once, when it is first needed there."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self._copy = values, None

    def beside(self, array: Array) -> Array:
        if not on_gpu(array):
            return self._values
        if self._copy is None:
            self._copy = namespace(array).asarray(np.ascontiguousarray(self._values))
        return self._copy
