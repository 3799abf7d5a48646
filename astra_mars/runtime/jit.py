"""Compiled kernels, kept in the project's cache.

numba's own `cache=True` writes beside the source, cannot be switched off, and fails on a damaged
file. Here its machine code is one more entry of the cache, checked before it is loaded.
"""

import contextlib
import functools
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock

from ..version import __version__
from . import cache

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

# A child forked while another thread compiles or imports would wait on that thread's lock for
# ever. So a fork waits for the compiler's lock, which a late import may hold as well.
no_fork = global_compiler_lock
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, to run without the GIL."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(AttributeError):
        compiled._cache = _Cache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, compiled and cached with its caller."""
    options: Any = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def _sources(function: Callable[..., Any]) -> list[Path]:
    """The files that a kernel is made of: its own, and all that that one imports from its package.

    Helpers and constants alike are frozen into the machine code.
    """
    files, left = {Path(__file__)}, [Path(function.__code__.co_filename)]
    while left:
        if (file := left.pop()) not in files:
            files.add(file)
            left += _imported_by(file, file.stat().st_mtime_ns)
    return sorted(files)


@functools.cache
def _imported_by(file: Path, changed: int) -> list[Path]:
    files = []
    for dots, module, names in _RELATIVE_IMPORT.findall(file.read_text("utf-8")):
        base = file.parents[len(dots) - 1].joinpath(*module.split("."))
        for name in re.findall(r"\w+", names):
            # A package's own file may import everything, so it counts only for what is no module.
            homes = base / f"{name}.py", base.with_name(f"{base.name}.py"), base / "__init__.py"
            files += [home for home in homes if home.is_file()][:1]
    return files


class _Cache(caching.NullCache):
    """Treats every failure as a miss, since it leans on numba's internals."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._source = function.__qualname__, None
        with contextlib.suppress(OSError):  # read now, as files may change under a running process
            self._source = cache.key(*(file.read_bytes() for file in _sources(function)))

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = __version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__
        processor = codegen.magic_tuple()
        checked = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        parts = self._function, self._source, str(signature), versions, processor, checked
        return f"kernel-{cache.key(*parts)}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            if entry := cache.load(self._name(sig, target_context.codegen())):
                target_context.refresh()
                parts = pickle.loads(entry["code"].tobytes())
                return compiler.CompileResult._rebuild(target_context, *parts)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            if self._source is not None and not cres.library.has_dynamic_globals:
                code = np.frombuffer(serialize.dumps(cres._reduce()), np.uint8)
                cache.store(self._name(sig, cres.codegen), {"code": code})
