"""Datasets of an HDF5 file, by their path."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .lazy import Box, Lazy

_DEPTH = 6  # links can form loops
_CACHE = 2**20  # bytes of decoded chunks that HDF5 keeps for each dataset


def open_file(path: Path, closing: contextlib.ExitStack) -> Any:
    import h5py

    return closing.enter_context(h5py.File(path, "r", rdcc_nbytes=_CACHE))


def datasets(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each dataset under a group, with its path. Unlike `visit`, this follows links."""
    for name in group:
        item = group.get(name)  # None for a broken link
        if hasattr(item, "dtype"):
            if getattr(item, "shape", None) is not None:
                yield name, item
        elif item is None or name.startswith("#") or len(above) == _DEPTH or item in above:
            continue
        else:
            for path, dataset in datasets(item, (*above, group)):
                yield f"{name}/{path}", dataset


def lazy(dataset: Any) -> Lazy:
    name = f"{dataset.file.filename}: {dataset.name}"

    def fetch(box: Box) -> np.ndarray:
        _load_filters(name, dataset)
        return dataset[box]

    grain = tuple(n if axis > 1 else 1 for axis, n in enumerate(dataset.chunks or dataset.shape))
    if dataset.id.get_create_plist().get_nfilters():
        grain = dataset.chunks
    return Lazy(name, dataset.shape, dataset.dtype, fetch, grain)


def sources(dataset: Any) -> list[Path]:
    """The files that hold a dataset's values. HDF5 would read a missing one as zeros."""
    home = Path(dataset.file.filename)
    names = {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else set()
    files = [home]
    for name in sorted(names - {"."}):
        found = [p for p in (home.parent / name, home.parent / Path(name).name) if p.is_file()]
        if not found:
            raise InputError(
                f"{home}: {dataset.name} keeps its values in {name}, which is missing; "
                "copy that file too"
            )
        files.append(found[0])
    return files


def text(value: Any) -> str:
    """A string, however it was stored: as bytes, as text, or in an array of one."""
    items = np.ravel(value).tolist()
    words = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in items)
    return ":".join(map(str, words)).strip()


def attribute(dataset: Any, *names: str) -> str | None:
    """The first of these attributes that a dataset has, as text."""
    return next((text(dataset.attrs[name]) for name in names if name in dataset.attrs), None)


def _load_filters(name: str, dataset: Any) -> None:
    import h5py

    creation = dataset.id.get_create_plist()
    for code in (creation.get_filter(i)[0] for i in range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:
                importlib.import_module("hdf5plugin")
            except ImportError:
                raise InputError(
                    f"{name}: compressed with HDF5 filter {code}, which needs another package: "
                    "pip install hdf5plugin"
                ) from None
