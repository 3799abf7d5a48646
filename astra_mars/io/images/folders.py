"""Outputs that are folders. They too appear whole or not at all, and replace only their like."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from .formats import ome_zarr

_SLICE_NAME = re.compile(r"slice_\d{5,}\.dcm")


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
        check_folder(path)
        path.rename(old)
    draft.replace(path)
    shutil.rmtree(old, ignore_errors=True)


def check_folder(folder: Path) -> None:
    """An output replaces its folder, so that may hold nothing but an earlier output of ours."""
    if not folder.is_dir():
        return
    names = os.listdir(folder)
    if folder.suffix.lower() == ".zarr":
        kind, ours = "an OME-Zarr image", not names or ome_zarr.is_only_ours(folder)
    else:
        kind, ours = "a DICOM series", all(map(_SLICE_NAME.fullmatch, names))
    if not ours or folder.is_symlink() or folder.samefile("."):
        raise InputError(f"{folder}: {kind} needs a folder of its own; name a new one")
