"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import dataclasses
import functools
import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from .lazy import Lazy, raw

_CHECKED = 2**26  # bytes; a smaller member of an archive is read whole, which tests its checksum
_ZIP_HEADER = struct.Struct("<26xHH")  # ends in the lengths of the name and the extra field


def open_npy(path: Path, start: int = 0) -> Lazy:
    """The array that begins `start` bytes into the file."""
    with open(path, "rb") as file:
        file.seek(start)
        shape, fortran, dtype = _header(file, str(path))
        start = file.tell()
    if fortran:
        return raw(path, start, shape[::-1], dtype).transpose()
    return raw(path, start, shape, dtype)


def open_npz(path: Path) -> dict[str, Lazy]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        return {member.filename[:-4]: _open_member(path, archive, member) for member in members}


def _open_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Lazy:
    name = f"{path}: {member.filename[:-4]}"
    with archive.open(member) as file:
        shape, _, dtype = _header(file, name)
    if member.compress_type != zipfile.ZIP_STORED or member.file_size < _CHECKED:
        return Lazy.whole(name, shape, dtype, functools.partial(_load, path, member.filename))
    with open(path, "rb") as stream:
        stream.seek(member.header_offset)
        start = sum(_ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size))) + stream.tell()
    return dataclasses.replace(open_npy(path, start), name=name)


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
