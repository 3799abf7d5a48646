"""Where the passes keep their arrays. Each task's result appears whole, so a killed run resumes."""

import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

Arrays = Mapping[str, np.ndarray]
Stored = np.ndarray | Path


class Scratch:
    """The results of tasks, by name: in a folder, or with none in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = None if folder is None else folder.resolve()  # workers may read it too
        self._held: dict[str, Arrays] = {}
        self.lasts = folder is not None

    def __contains__(self, name: str) -> bool:
        return name in self._held if self._folder is None else (self._folder / name).is_dir()

    def __getitem__(self, name: str) -> Mapping[str, Stored]:
        if self._folder is None:
            return self._held[name]
        return {path.stem: path for path in (self._folder / name).glob("*.npy")}

    def __setitem__(self, name: str, arrays: Arrays) -> None:
        if self._folder is None:
            self._held[name] = arrays
            return
        draft = self._folder / ".draft"
        try:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            for key, values in arrays.items():
                with open(draft / f"{key}.npy", "wb") as file:
                    np.save(file, values, allow_pickle=False)
                    file.flush()
                    os.fsync(file.fileno())
            draft.rename(self._folder / name)
        except OSError as error:
            raise InputError(
                f"{self._folder}: cannot be written: {error.strerror or error}; free some disk "
                "space there, or write the output to another disk"
            ) from None

    def drop(self, *arrays: "Pieces") -> None:
        """Free the space of arrays that no task needs any more. Their tasks stay done."""
        for piece in (piece for array in arrays for piece in array.pieces):
            if isinstance(piece.stored, Path):
                piece.stored.unlink(missing_ok=True)


def mapped(stored: Stored) -> np.ndarray:
    """The array, without reading it. Pages of a map count as memory, so do not keep it."""
    return np.load(stored, mmap_mode="r") if isinstance(stored, Path) else stored


class Piece(NamedTuple):
    corner: tuple[int, int]  # where it starts along the first two axes
    shape: tuple[int, ...]
    stored: Stored
    offsets: np.ndarray | None = None  # taken off it as it is read, alike along the second axis


@dataclass(frozen=True)
class Pieces:
    """An array of three axes, stored in pieces. Where there is none it reads as 0."""

    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, parts: Iterable[tuple[tuple[int, int], Stored]]) -> "Pieces":
        return cls(tuple(Piece(corner, mapped(stored).shape, stored) for corner, stored in parts))

    def less(self, offsets: np.ndarray) -> "Pieces":
        """With an array of the first and third axes taken off."""
        parts = ((p, offsets[p.corner[0] : p.corner[0] + p.shape[0], None]) for p in self.pieces)
        return Pieces(tuple(piece._replace(offsets=part) for piece, part in parts))

    def within(self, first: range) -> "Pieces":
        """Those that hold some of this range of the first axis: all that a task must be sent."""
        overlapping = (p for p in self.pieces if _overlap(first, p.corner[0], p.shape[0]))
        return Pieces(tuple(overlapping))

    def read(self, first: range, second: range, length: int) -> np.ndarray:
        """These ranges of the first two axes, and all `length` of the third."""
        values = np.zeros((len(first), len(second), length), np.float32)
        for corner, shape, stored, offsets in self.pieces:
            down = _overlap(first, corner[0], shape[0])
            across = _overlap(second, corner[1], shape[1])
            if down and across:
                values[down[0], across[0]] = mapped(stored)[down[1], across[1]]
                if offsets is not None:
                    values[down[0], across[0]] -= offsets[down[1]]
        return values


def loaded(value: Any) -> Any:
    """Any nest of values, with a copy in memory of each array that is stored in it."""
    if isinstance(value, Path | np.ndarray):
        return np.array(mapped(value))
    if isinstance(value, Pieces):
        return Pieces(loaded(value.pieces))
    if isinstance(value, Mapping):
        return {key: loaded(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(loaded, value))
    return value


def _overlap(wanted: range, start: int, count: int) -> tuple[slice, slice] | None:
    """Where the numbers that both have lie in `wanted`, and among the `count` from `start`."""
    before, through = (
        len(range(wanted.start, min(end, wanted.stop), wanted.step))
        for end in (start, start + count)
    )
    if not (shared := wanted[before:through]):
        return None
    return slice(before, through), slice(shared[0] - start, shared[-1] + 1 - start, wanted.step)
