"""Finished slices, kept beside the output until the volume is whole.

A job has two files, named by its key: an `.npy` file that slices are written into, and a journal
with a line for each. A slice counts only while its pixels match the checksum in its line, so
neither a torn write nor the order in which writes reach the disk can do harm.
"""

import contextlib
import json
import math
import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..io.images.formats import npy
from ..io.images.labelled import SOFTWARE, to_json
from ..pipeline.blocks import Block

FORMAT_VERSION = 2  # 1 has no "block": each slice is its own
_LOCK = "astra-mars.lock"


@contextlib.contextmanager
def claim(output: Path) -> Iterator[Path]:
    """The output's checkpoint folder, for this run alone. It is removed if it ends up empty."""
    folder = output.with_name(f"{output.name}.checkpoint")
    try:
        folder.mkdir(exist_ok=True)
        if (names := os.listdir(folder)) and _LOCK not in names:
            raise InputError(f"{folder}: expected a checkpoint, got other files; move them")
        lock = open(folder / _LOCK, "ab")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    with lock:
        _take(lock, output)
        try:
            yield folder
        finally:
            if os.listdir(folder) == [_LOCK]:
                lock.close()
                shutil.rmtree(folder, ignore_errors=True)


def _take(lock: BinaryIO, output: Path) -> None:
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{output}: another run is writing it; wait, or stop that one") from None
    except (ImportError, OSError):
        pass  # no locks here; the checksums still keep the slices right


def clear(folder: Path, keep: tuple[str, ...] = ()) -> None:
    """Remove all from a checkpoint folder but the files with these suffixes."""
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != _LOCK and (path.suffix not in keep or path.name.startswith(".")):
            path.unlink()


class Checkpoint:
    """One job's slices, by their position in the output. One that is not done reads as NaN.

    Attributes:
        done: the positions that are finished.
        settings: those on which all finished slices agree, and whether any left a card.
        software: the releases that made those of earlier runs.
    """

    def __init__(self, folder: Path, key: str, shape: tuple[int, ...]) -> None:
        self.pixels, self._journal = folder / f"{key}.npy", folder / f"{key}.jsonl"
        self._header, self._shape = npy.header(shape), shape
        self._bytes = 4 * math.prod(shape[-2:])
        self.done: set[int] = set()
        self.settings: dict[str, Any] = {}
        self.software: set[str] = set()
        clear(folder, keep=(".npy", ".jsonl"))  # drafts of a run that was killed as it ended

    def __len__(self) -> int:
        return math.prod(self._shape[:-2])

    def __getitem__(self, position: int) -> np.ndarray:
        if position not in self.done:
            return np.full(self._shape[-2:], np.nan, np.float32)
        return np.frombuffer(self._read(position), "<f4").reshape(self._shape[-2:])

    @property
    def missing_bytes(self) -> int:
        return (len(self) - len(self.done)) * self._bytes

    def recover(self, chosen: range, key_of: Callable[[Block], str | None]) -> None:
        """Take up each slice of an earlier run that is intact and was made from today's input."""
        if not (self._journal.exists() and self.pixels.exists()):
            return
        with open(self._journal, "rb") as journal:
            for line in journal:
                try:
                    entry = json.loads(line)
                    position, key, settings = entry["slice"], entry["input"], entry["settings"]
                    intact = (
                        entry["format_version"] in (1, FORMAT_VERSION)
                        and position in range(len(self))
                        and entry["crc"] == zlib.crc32(self._read(position))
                    )
                    ends = entry.get("block") or [[chosen[position], chosen[position] + 1]] * 3
                    block = Block(*(range(start, stop) for start, stop in ends))
                except (ValueError, KeyError, TypeError, IndexError):
                    continue
                if intact and key == key_of(block):
                    self._count(position, settings)
                    self.software.add(str(entry.get("software")))

    def add(
        self, position: int, block: Block, key: str, image: np.ndarray, settings: dict[str, Any]
    ) -> None:
        pixels = image.astype("<f4").tobytes()
        self.pixels.touch()
        with open(self.pixels, "rb+") as file:
            file.seek(len(self._header) + position * self._bytes)
            file.write(pixels)
        entry = {"format_version": FORMAT_VERSION, "slice": position, "input": key}
        entry["block"] = [[part.start, part.stop] for part in block]
        line = to_json(
            entry | {"crc": zlib.crc32(pixels), "software": SOFTWARE, "settings": settings}
        )
        with open(self._journal, "a") as journal:
            journal.write(f"\n{line}")  # the line before may be torn
        self._count(position, json.loads(line)["settings"])

    def cuts(self) -> tuple[np.ndarray, ...]:
        """The planes through every slice's middle row, and through its middle column."""
        rows, columns = self._shape[-2:]
        images = (self[position] for position in range(len(self)))
        lines = [(image[rows // 2].copy(), image[:, columns // 2].copy()) for image in images]
        return tuple(np.stack(plane) for plane in zip(*lines, strict=True))

    def seal(self) -> Path:
        """Make the finished slices a valid `.npy` file, safely on disk."""
        with open(self.pixels, "rb+") as file:
            file.write(self._header)
            file.truncate(len(self._header) + len(self) * self._bytes)
            os.fsync(file.fileno())
        return self.pixels

    def _read(self, position: int) -> bytes:
        with open(self.pixels, "rb") as file:
            file.seek(len(self._header) + position * self._bytes)
            return file.read(self._bytes)

    def _count(self, position: int, settings: dict[str, Any]) -> None:
        agreed = self.settings if self.done else settings
        self.settings = {name: v for name, v in agreed.items() if settings.get(name) == v}
        for name in ("device", "solver_device"):
            if "cpu" in (agreed.get(name), settings.get(name)):
                self.settings[name] = "cpu"
        self.done.add(position)
