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
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..core.options import Given
from ..errors import InputError
from ..io.images.formats import npy
from ..io.images.labelled import SOFTWARE, to_json
from ..pipeline.blocks import Block
from ..pipeline.sink import shared_settings

FORMAT_VERSION = 3  # `older.py` takes up 1 and 2
WORKSPACE = ".passes"  # the suffix of a folder where a streamed plan keeps its unfinished work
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
        clear(
            folder, keep=(".npy", ".jsonl", WORKSPACE)
        )  # drafts of a run that was killed as it ended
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
        pass  # this file system has no locks; the checksums still protect the slices


def clear(folder: Path, keep: tuple[str, ...] = ()) -> None:
    """Remove all from a checkpoint folder but what has these suffixes."""
    for path in folder.iterdir():
        if path.name == _LOCK or (path.suffix in keep and not path.name.startswith(".")):
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


class Entry(NamedTuple):
    """A finished slice, as its line in the journal describes it."""

    position: int  # in the output
    block: Block | None  # format 1 has none: each slice was its own
    input: str  # the block's key
    settings: Given
    software: str = SOFTWARE
    version: int = FORMAT_VERSION


class Checkpoint:
    """One job's slices, by their position in the output. One that is not done reads as NaN.

    Attributes:
        done: the positions that are finished.
        settings: those that all finished slices share.
        software: the releases that made them.
    """

    def __init__(self, folder: Path, key: str, shape: tuple[int, ...]) -> None:
        self.pixels, self._journal = folder / f"{key}.npy", folder / f"{key}.jsonl"
        self._header, self.shape = npy.header(shape), shape
        self._bytes = 4 * math.prod(shape[-2:])
        self.done: set[int] = set()
        self.settings: Given = {}
        self.software: set[str] = set()

    def __len__(self) -> int:
        return math.prod(self.shape[:-2])

    def __getitem__(self, position: int) -> np.ndarray:
        if position not in self.done:
            return np.full(self.shape[-2:], np.nan, np.float32)
        return self.pixels_of(position)

    def pixels_of(self, position: int) -> np.ndarray:
        return np.frombuffer(self._read(position), "<f4").reshape(self.shape[-2:])

    @property
    def missing_bytes(self) -> int:
        return (len(self) - len(self.done)) * self._bytes

    def entries(self, versions: Container[int]) -> Iterator[Entry]:
        """Those of these formats whose pixels are intact."""
        if not (self._journal.exists() and self.pixels.exists()):
            return
        for text in self._journal.read_bytes().splitlines():
            with contextlib.suppress(ValueError, KeyError, TypeError):  # a torn line
                line = json.loads(text)
                position, version = line["slice"], line["format_version"]
                if version not in versions or position not in range(len(self)):
                    continue
                if line["crc"] == zlib.crc32(self._read(position)):
                    block = (
                        Block(*(range(*ends) for ends in line["block"])) if version > 1 else None
                    )
                    parts = line["input"], dict(line["settings"]), str(line["software"])
                    yield Entry(position, block, *parts, version)

    def recover(self, key_of: Callable[[Block], str]) -> None:
        """Take up each slice of an earlier run that was made from today's input."""
        for entry in self.entries([FORMAT_VERSION]):
            if entry.block and entry.input == key_of(entry.block):
                self._count(entry)

    def add(self, entry: Entry, image: np.ndarray) -> None:
        pixels = image.astype("<f4").tobytes()
        self.pixels.touch()
        with open(self.pixels, "rb+") as file:
            file.seek(len(self._header) + entry.position * self._bytes)
            file.write(pixels)
        line = {
            "format_version": FORMAT_VERSION,
            "slice": entry.position,
            "input": entry.input,
            "block": [[part.start, part.stop] for part in entry.block or ()],
            "crc": zlib.crc32(pixels),
            "software": entry.software,
            "settings": entry.settings,
        }
        with open(self._journal, "a") as journal:
            journal.write(f"\n{to_json(line)}")  # the line before may be torn
        self._count(entry._replace(settings=json.loads(to_json(entry.settings))))

    def remove(self) -> None:
        self._journal.unlink()
        self.pixels.unlink()

    def cuts(self) -> tuple[np.ndarray, ...]:
        """The planes through every slice's middle row, and through its middle column."""
        rows, columns = self.shape[-2:]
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

    def _count(self, entry: Entry) -> None:
        self.settings = shared_settings(self.settings, entry.settings)
        self.software.add(entry.software)
        self.done.add(entry.position)
