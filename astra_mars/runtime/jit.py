"""Compiled kernels, cached in the project's cache folder.

numba's own `cache=True` writes beside the source, cannot be switched off, and fails on a damaged
file. The classes here change only those three things.
"""

import contextlib
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from . import cache


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, to run without the GIL."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(AttributeError):
        compiled._cache = _Cache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, compiled and cached with its caller."""
    return numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True)(function)


class _Locator(caching.InTreeCacheLocator):
    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str((cache.folder() or Path()) / "kernels")

    def get_source_stamp(self) -> str:
        sources = Path(self._py_file), Path(__file__).with_name("simd.py")
        return cache.key(*(source.read_bytes() for source in sources))

    def get_disambiguator(self) -> str:
        return "0"  # a new version of a kernel replaces the old one


class _Checked(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]

    def reduce(self, cres: Any) -> Any:
        payload = super().reduce(cres)
        return zlib.crc32(repr(payload[0]).encode()), payload

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        checksum, payload = payload
        if checksum != zlib.crc32(repr(payload[0]).encode()):
            raise ValueError("damaged machine code")
        return super().rebuild(target_context, payload)


class _Store(caching.FunctionCache):
    _impl_class = _Checked

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        super().__init__(function)
        # One index for each signature, so that processes which compile at once cannot mix them up.
        name = f"{self._impl.filename_base}-{cache.key(str(signature))[:12]}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, name, stamp)


class _Cache(caching.NullCache):
    """Looks the folder up at each use, and treats every failure as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = inspect.unwrap(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if cache.folder() is not None:
            with contextlib.suppress(Exception):
                return _Store(self._function, sig).load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cache.folder() is not None:
            with contextlib.suppress(Exception):
                store = _Store(self._function, sig)
                store._impl.locator.ensure_cache_path()
                store.flush()
                store.save_overload(sig, cres)
