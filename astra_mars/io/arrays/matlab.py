"""MATLAB files, old and v7.3. Shapes are as MATLAB shows them; a struct's field is `name/field`."""

import contextlib
import functools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import hdf5
from .lazy import Lazy, check_bytes, damaged

_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_COMPRESSED = 15  # the type of a zlib element in a level 5 file


def open_mat(path: Path, closing: contextlib.ExitStack) -> dict[str, Lazy]:
    with open(path, "rb") as file:
        header = file.read(128)
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        found = hdf5.datasets(hdf5.open_file(path, closing))
        return {name: _new(item) for name, item in found if "MATLAB_empty" not in item.attrs}
    if header[126:] in (b"IM", b"MI"):
        _check_elements(path, "<" if header[126:] == b"IM" else ">")
    return dict(_old(path))


def _new(dataset: Any) -> Lazy:
    values = hdf5.lazy(dataset).transpose()  # MATLAB writes columns first
    if hdf5.attribute(dataset, "MATLAB_class") == "char":
        return Lazy.of(values.name, "".join(map(chr, values.read().ravel())))
    return values


def _old(path: Path) -> Iterator[tuple[str, Lazy]]:
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(path):
        if kind in _NUMBERS:
            yield name, Lazy.whole(f"{path}: {name}", shape, kind, functools.partial(load, name))
        elif kind in ("struct", "char", "logical"):
            for field, value in _fields(name, load(name)):
                yield field, Lazy.of(f"{path}: {field}", value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].item())
    elif not value.dtype.hasobject:
        yield name, value


def _check_elements(path: Path, order: str) -> None:
    """Add up the sizes that the variables declare, since SciPy lists none for a struct."""
    size, position, total = path.stat().st_size, 128, 0
    with open(path, "rb") as file:
        while position < size:
            file.seek(position)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            position += 8 + length
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
                length = struct.unpack(f"{order}II", tag)[1]
            total += length
    if position > size:
        raise damaged(path, f"its header promises {position} bytes, and it has {size}")
    check_bytes(path, total)
