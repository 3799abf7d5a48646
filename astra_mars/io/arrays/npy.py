"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from .lazy import Lazy, raw


def open_npy(path: Path) -> Lazy:
    with open(path, "rb") as file:
        shape, fortran, dtype = _header(file, str(path))
        start = file.tell()
    if fortran:
        return raw(path, start, shape[::-1], dtype).transpose()
    return raw(path, start, shape, dtype)


def open_npz(path: Path) -> dict[str, Lazy]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                name = f"{path}: {member[:-4]}"
                with archive.open(member) as file:
                    shape, _, dtype = _header(file, name)
                load = functools.partial(_load, path, member)
                arrays[member[:-4]] = Lazy.whole(name, shape, dtype, load)
    return arrays


def _load(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{name}: expected a plain array, got pickled Python objects, which are never "
            "loaded; save numbers or text"
        )
    return shape, fortran, dtype
