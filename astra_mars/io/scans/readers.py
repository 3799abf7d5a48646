"""Which reader a file needs."""

import contextlib
from collections.abc import Collection
from pathlib import Path

from ...errors import InputError
from ..arrays import format_of, hdf5, open_arrays
from ..arrays.lazy import reading
from . import data_exchange, helsinki, nxtomo
from .folder import read_folder
from .keyed import read_keyed
from .recording import Recording


def read_recording(
    path: Path, key: str | None, others: Collection[Path], closing: contextlib.ExitStack
) -> Recording:
    """`key` chooses among several scans in a file; `others` are files that options name."""
    form = format_of(path)
    if form == "folder":
        return read_folder(path, others)
    if form == "text":
        raise InputError(
            f"{path}: expected a scan (.npz, .npy, .mat, HDF5, TIFF or a folder of TIFFs), "
            "got a file of another kind"
        )
    with reading(path):
        if form == "HDF5" and path.suffix.lower() != ".mat":
            datasets = dict(hdf5.datasets(hdf5.open_file(path, closing)))
            if data_exchange.DATA in datasets and key in (None, data_exchange.DATA):
                return data_exchange.read_data_exchange(datasets)
            if nxtomo.entries(datasets) and key not in datasets:
                return nxtomo.read_nxtomo(path, datasets, key)
        arrays = open_arrays(path, closing)
        if helsinki.structs(arrays) and key not in arrays:
            return helsinki.read_helsinki(path, arrays, key)
        return read_keyed(path, form, arrays, key)
