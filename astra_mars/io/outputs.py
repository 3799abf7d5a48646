"""Find out before the work starts that its results can be written."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..runtime.files import PathLike


def check_output(
    path: PathLike,
    suffixes: Iterable[str] = (),
    *,
    inputs: Iterable[PathLike] = (),
    size: int = 0,
    folder: bool = False,
) -> Path:
    """Refuse an output of `size` bytes that cannot be written, or would replace an input."""
    path = Path(path)
    if (suffixes := tuple(suffixes)) and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: expected a name that ends in {', '.join(suffixes)}")
    try:
        if path.exists():
            _check_replaceable(path, inputs, folder)
        if not path.parent.is_dir():
            raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
        with tempfile.TemporaryFile(dir=path.parent):
            free = shutil.disk_usage(path.parent).free
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    if size > free:
        raise InputError(
            f"{path}: expected {size / 1e6:.1f} MB of free disk, got {free / 1e6:.1f} MB; "
            "make room, or write elsewhere"
        )
    return path


def _check_replaceable(path: Path, inputs: Iterable[PathLike], folder: bool) -> None:
    for source in map(Path, inputs):
        if source.exists() and (path.samefile(source) or path.samefile(source.parent)):
            raise InputError(f"{path}: writing it would overwrite an input; choose another name")
    if not (path.is_dir() if folder else path.is_file()):
        wanted = "folder" if folder else "file"
        raise InputError(f"{path}: cannot be written: it exists and is no {wanted}")
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot be written: it is read-only")
