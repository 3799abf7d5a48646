"""Arrays kept between runs. Any trouble with the cache costs only time."""

import contextlib
import hashlib
import json
import logging
import os
import time
from pathlib import Path

import numpy as np
import platformdirs

from .files import atomic

LIMIT = 4 * 2**30  # bytes; the least recently used entries go first
_ALIGN = 4096  # of the header and of each array in a file

log = logging.getLogger(__name__)
Arrays = dict[str, np.ndarray]


def folder() -> Path | None:
    """The cache folder, or None when ASTRA_MARS_CACHE is `off`."""
    chosen = os.environ.get("ASTRA_MARS_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    return Path(chosen) if chosen else platformdirs.user_cache_path("astra-mars")


def key(*parts: object) -> str:
    """A name for everything that shapes an entry."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def load(name: str) -> Arrays | None:
    """The entry's flat arrays, mapped so that processes share them; None if absent or damaged."""
    if (root := folder()) is None:
        return None
    path = root / f"{name}.arrays"
    try:
        raw = np.asarray(np.memmap(path, np.uint8, "r"))
        header = json.loads(raw[:_ALIGN].tobytes())
        arrays = {
            label: raw[start : start + size].view(dtype)
            for label, (dtype, start, size) in header["arrays"].items()
        }
        if header["checksum"] != _checksum(name, arrays):
            raise ValueError("wrong checksum")
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        log.debug("cannot use %s: %s", path, error)
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return arrays


def store(name: str, arrays: Arrays) -> None:
    """Keep flat arrays under `name`, if there is room."""
    table, end = {}, _ALIGN
    for label, values in arrays.items():
        table[label] = values.dtype.str, end, values.nbytes
        end += -(-values.nbytes // _ALIGN) * _ALIGN
    if (root := folder()) is None or end > LIMIT:
        return
    header = json.dumps({"arrays": table, "checksum": _checksum(name, arrays)})
    try:
        root.mkdir(parents=True, exist_ok=True)
        _trim(root, LIMIT - end)
        with atomic(root / f"{name}.arrays", durable=False) as draft, open(draft, "wb") as file:
            file.write(header.encode().ljust(_ALIGN))
            for label, values in arrays.items():
                file.seek(table[label][1])
                file.write(values.data)
    except OSError as error:
        log.debug("nothing cached in %s: %s", root, error)


def _checksum(name: str, arrays: Arrays) -> str:
    """A hash of the sums of each 512 bytes, which runs as fast as memory can be read."""
    parts: list[object] = [name]
    for label, values in arrays.items():
        whole, rest = np.split(values.view(np.uint8), [values.nbytes // 512 * 512])
        parts += [label, values.dtype.str, whole.view(np.uint64).reshape(-1, 64).sum(1), rest]
    return key(*parts)


def _trim(root: Path, room: int) -> None:
    entries = sorted(((path.stat(), path) for path in root.glob("*.arrays")), key=_last_use)
    for status, path in reversed(entries):
        room -= status.st_size
        being_written = path.name.startswith(".") and time.time() - status.st_mtime < 3600
        if not being_written and (room < 0 or path.name.startswith(".")):
            path.unlink(missing_ok=True)


def _last_use(entry: tuple[os.stat_result, Path]) -> float:
    return entry[0].st_mtime
