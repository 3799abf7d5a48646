"""Numbered files as one stack."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from .lazy import Box, Lazy, extent, reading
from .npy import open_npy
from .png import open_png
from .tiff import open_tiff

FRAME_SUFFIXES = (".tif", ".tiff", ".npy", ".png")


def natural_key(path: Path | str) -> list[str | int]:
    """A sort key that puts `slice_2` before `slice_10`, whatever the case."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def listing(folder: Path) -> list[Path]:
    """The visible files of a folder, in natural order."""
    with reading(folder):
        files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]
    return sorted(files, key=natural_key)


def subfolders(folder: Path) -> list[Path]:
    """The visible folders in a folder, in natural order."""
    with reading(folder):
        found = [p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__"))]
    return sorted(found, key=natural_key)


def open_frames(files: Sequence[Path]) -> Lazy:
    """One image a file. A file is open only while it is read, and fails only then."""
    with contextlib.ExitStack() as closing:
        model = _first_whole(files, closing)
    parsed: dict[Path, Lazy] = {}  # files that are read in parts come round again for each part

    def fetch(box: Box) -> np.ndarray:
        values = np.empty(extent(box), model.dtype)
        for index, file in enumerate(files[box[0]]):
            with contextlib.ExitStack() as closing, reading(file):
                image = parsed.get(file) or _open(file, closing)
                if image.shape != model.shape:
                    raise InputError(
                        f"{file}: expected shape {model.shape} like {model.name}, got "
                        f"{image.shape}; keep only one scan in the folder"
                    )
                values = values.astype(np.promote_types(values.dtype, image.dtype), copy=False)
                values[index] = image.fetch(box[1:])
                if image.direct and values.shape[1:] != image.shape:
                    parsed[file] = image
        return values

    shape, dtype = (len(files), *model.shape), model.dtype
    return Lazy(str(files[0].parent), shape, dtype, fetch, (1, *model.grain))


def _first_whole(files: Sequence[Path], closing: contextlib.ExitStack) -> Lazy:
    for file in files[:-1]:
        with contextlib.suppress(InputError):
            return _open(file, closing)
    return _open(files[-1], closing)


def _open(file: Path, closing: contextlib.ExitStack) -> Lazy:
    with reading(file):
        match file.suffix.lower():
            case ".npy":
                image = open_npy(file)
            case ".png":
                image = open_png(file)
            case _:
                image = open_tiff(file, closing)
    return image.reshape(*image.shape[1:]) if image.ndim == 3 and image.shape[0] == 1 else image
