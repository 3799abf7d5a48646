"""Arrays in files, one module a format. Opening reads headers; values are read when asked for."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from . import hdf5
from .folder import FRAME_SUFFIXES, listing, natural_key, open_frames
from .lazy import Lazy, damaged, reading
from .matlab import open_mat
from .mrc import open_mrc
from .npy import open_npy, open_npz
from .png import open_png
from .table import read_table
from .tiff import open_tiff

__all__ = ["Lazy", "format_of", "main_array", "natural_key", "open_arrays", "read_array"]

_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "MATLAB": (b"MATLAB",),
    "HDF5": (b"\x89HDF",),
    "OLE": (b"\xd0\xcf\x11\xe0",),
    "PNG": (b"\x89PNG",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_SUFFIXES = {  # for files with no signature at their start
    "npy": (".npy",),
    "npz": (".npz",),
    "MATLAB": (".mat",),
    "HDF5": (".h5", ".hdf5", ".hdf", ".nx", ".nxs"),
    "OLE": (".txrm",),
    "PNG": (".png",),
    "TIFF": (".tif", ".tiff"),
    "MRC": (".mrc", ".mrcs", ".st", ".ali", ".rec"),
}


def format_of(path: Path) -> str:
    """A key of `_SUFFIXES`, "folder" or "text": by the content, or else by the suffix."""
    with reading(path):
        if path.is_dir():
            return "folder"
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: expected a file or a folder, got a pipe or a device")
        with open(path, "rb") as file:
            start = file.read(212)
    if not start:
        raise damaged(path, "it is empty")
    known = [name for name, marks in _SIGNATURES.items() if start.startswith(marks)]
    known += ["MRC"] if start[208:] == b"MAP " and 0 in start[:16] else []
    known += [name for name, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes]
    return known[0] if known else "text"


def open_arrays(path: Path, closing: contextlib.ExitStack) -> dict[str, Lazy]:
    """Every array of a file by its name, which is "" in formats that hold only one."""
    kind = format_of(path)
    with reading(path):
        if kind == "npz":
            return open_npz(path)
        if kind == "MATLAB":
            return open_mat(path, closing)
        if kind == "HDF5":
            return {name: hdf5.lazy(d) for name, d in hdf5.datasets(hdf5.open_file(path, closing))}
        if kind == "folder":
            files = [file for file in listing(path) if file.suffix.lower() in FRAME_SUFFIXES]
            if not files:
                raise InputError(
                    f"{path}: expected TIFF, PNG or .npy files in the folder, got none"
                )
            return {"": open_frames(files)}
        if kind == "MRC":
            return {"": open_mrc(path)}
        if kind == "PNG":
            return {"": open_png(path)}
        if kind == "OLE":
            raise InputError(f"{path}: expected arrays or text; save a spreadsheet as CSV")
        if kind == "text":
            return {"": Lazy.of(str(path), read_table(path)[0])}
        return {"": open_npy(path) if kind == "npy" else open_tiff(path, closing)}


def main_array(path: Path, arrays: Mapping[str, Lazy], ndim: int, cure: str) -> str:
    """The name of the only array of numbers that has at least `ndim` axes longer than 1."""
    if list(arrays) == [""]:
        return ""
    names = [n for n, a in arrays.items() if a.dtype.kind in "iufc" and a.squeeze().ndim >= ndim]
    if len(names) != 1:
        held = ", ".join(f"{name!a} {arrays[name].shape}" for name in (names or list(arrays))[:12])
        raise InputError(f"{path}: expected one array to read, got {held or 'none'}; {cure}")
    return names[0]


def read_array(path: Path, *names: str, ndim: int = 2) -> np.ndarray:
    """The first of the named arrays that a file has, or else its only one of `ndim` axes."""
    with contextlib.ExitStack() as closing:
        arrays = open_arrays(path, closing)
        name = next((name for name in names if name in arrays), None)
        return arrays[name or main_array(path, arrays, ndim, "save it on its own")].read()
