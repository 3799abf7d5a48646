"""Files that appear whole or not at all, and archives that are read without trust."""

import contextlib
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError

PathLike = str | os.PathLike[str]
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    ValueError,
    RuntimeError,
    SyntaxError,
)


@contextlib.contextmanager
def atomic(path: PathLike, *, durable: bool = True) -> Iterator[Path]:
    """Give a hidden path beside `path` to write to, and rename it if the block ends well."""
    path = Path(path)
    draft = path.with_name(f".{secrets.token_hex(6)}.part{path.suffix}")
    try:
        yield draft
        if durable:
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read_npz(path: PathLike, limit: int) -> dict[str, np.ndarray]:
    """Every array of an `.npz` file. Pickles, and more than `limit` bytes, are refused unread."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            size = sum(_declared_bytes(archive, name) for name in names)
            if size > limit:
                raise InputError(f"{path}: expected at most {limit} bytes of arrays, got {size}")
            return {name[:-4]: np.lib.format.read_array(archive.open(name)) for name in names}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: expected a whole .npz file of plain arrays, got one that is damaged, "
            f"truncated or of another kind ({error}); copy or save it again"
        ) from None


def _declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    return math.prod(shape) * dtype.itemsize
