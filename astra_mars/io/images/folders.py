"""Outputs that are folders. They too appear whole or not at all, and replace only their like."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from .formats import dicom_out, ome_zarr, tiff


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Give a hidden folder beside `path` to fill, and rename it if the block ends well."""
    draft = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        draft.mkdir()
        yield draft
        for written in filter(Path.is_file, draft.rglob("*")):
            with open(written, "rb+") as file:
                os.fsync(file.fileno())
        put_in_place(draft, path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a whole file or folder, over an earlier one if there is any."""
    old = draft.with_name(f"{draft.name}.old")
    if draft.is_dir() and path.is_dir():
        check_folder(path, min(os.listdir(draft)))
        path.rename(old)
    draft.replace(path)
    shutil.rmtree(old, ignore_errors=True)


def check_folder(folder: Path, like: str = dicom_out.NAMES % 0) -> None:
    """An output replaces its folder, so that may hold nothing but an earlier output of ours.

    `like` is the name of one slice's file, in an output that is a series.
    """
    if not folder.is_dir():
        return
    names = os.listdir(folder)
    if folder.suffix.lower() == ".zarr":
        kind, ours = "an OME-Zarr image", not names or ome_zarr.is_only_ours(folder)
    else:
        kind, ours = "a series of slices", all(_same_series(name, like) for name in names)
        ours = ours and (like.endswith(".dcm") or all(tiff.is_ours(folder / n) for n in names))
    if not ours or folder.is_symlink() or folder.samefile("."):
        raise InputError(f"{folder}: {kind} needs a folder of its own; name a new one")


def _same_series(*names: str) -> bool:
    """Whether the names differ only in their last number."""
    return len({re.sub(r"\d+(?=\D*$)", "#", name) for name in names}) == 1
