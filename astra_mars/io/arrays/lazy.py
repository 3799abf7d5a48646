"""An array in a file: its shape is known from the header, and its values are read in parts."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...errors import InputError

MAX_BYTES = 2**33  # read into memory at once
_SMALL = 2**24  # values in anything but the readings and their companions

Box = tuple[slice, ...]  # a start and a stop for every axis


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one InputError."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None
    except Exception as error:  # parsers fail in every way on damaged bytes
        raise damaged(name, " ".join(str(error).split())[:200] or type(error).__name__) from None


def damaged(name: object, detail: str) -> InputError:
    return InputError(
        f"{name}: expected a whole file, got one that is truncated, damaged or of another kind "
        f"({detail}); copy or save it again"
    )


@dataclass(frozen=True, eq=False)
class Lazy:
    """`read()` gives the whole array and `part()` a range along one axis.

    Attributes:
        grain: the shape of the smallest piece that the format can read, such as a compressed
            frame. A smaller part costs as much.
        direct: the values lie in the file as they are, and reading them needs nothing kept open.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], np.ndarray]
    grain: tuple[int, ...] = ()
    direct: bool = False

    def __post_init__(self) -> None:
        checks.assign(self, grain=self.grain or (1,) * len(self.shape))

    @classmethod
    def of(cls, name: str, value: Any) -> "Lazy":
        """Values that are already in memory, or already lazy."""
        if isinstance(value, Lazy):
            return value
        array = np.asanyarray(value)
        return cls(name, array.shape, array.dtype, array.__getitem__)

    @classmethod
    def whole(cls, name: str, shape: Sequence[int], dtype: Any, load: Callable[[], Any]) -> "Lazy":
        """Values that the format can only give all at once. They are kept after the first use."""
        once = functools.cache(load)

        def fetch(box: Box) -> np.ndarray:
            check_bytes(name, math.prod(shape) * np.dtype(dtype).itemsize)
            return once().reshape(shape)[box]

        return cls(name, tuple(shape), np.dtype(dtype), fetch)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> np.ndarray:
        return self._read(tuple(slice(0, n) for n in self.shape))

    def part(self, start: int, stop: int, axis: int = 0) -> np.ndarray:
        box = [slice(0, n) for n in self.shape]
        box[axis] = slice(start, min(stop, self.shape[axis]))
        return self._read(tuple(box))

    def _read(self, box: Box) -> np.ndarray:
        check_bytes(self.name, math.prod(extent(box)) * self.dtype.itemsize)
        with reading(self.name):
            return np.asanyarray(self.fetch(box))

    def transpose(self, *order: int) -> "Lazy":
        """Axes in another order; reversed if none is given."""
        order = order or tuple(range(self.ndim))[::-1]

        def fetch(box: Box) -> np.ndarray:
            return np.transpose(self.fetch(tuple(box[i] for i in np.argsort(order))), order)

        shape, grain = (tuple(sides[i] for i in order) for sides in (self.shape, self.grain))
        return replace(self, shape=shape, fetch=fetch, grain=grain)

    def reshape(self, *shape: int) -> "Lazy":
        """The same values, with axes of length 1 added or dropped."""

        def fetch(box: Box) -> np.ndarray:
            long = (part for part, n in zip(box, shape, strict=True) if n != 1)
            inner = tuple(slice(0, 1) if n == 1 else next(long) for n in self.shape)
            return np.reshape(self.fetch(inner), extent(box))

        sides = (side for side, n in zip(self.grain, self.shape, strict=True) if n != 1)
        grain = tuple(1 if n == 1 else next(sides) for n in shape)
        return replace(self, shape=shape, fetch=fetch, grain=grain)

    def squeeze(self) -> "Lazy":
        return self.reshape(*(n for n in self.shape if n != 1))

    def flip(self, axis: int) -> "Lazy":
        """One axis in reverse."""

        def fetch(box: Box) -> np.ndarray:
            part = slice(self.shape[axis] - box[axis].stop, self.shape[axis] - box[axis].start)
            return np.flip(self.fetch((*box[:axis], part, *box[axis + 1 :])), axis)

        return replace(self, fetch=fetch)

    def crop(self, axis: int, kept: range) -> "Lazy":
        """A run of entries along one axis."""

        def fetch(box: Box) -> np.ndarray:
            part = slice(kept.start + box[axis].start, kept.start + box[axis].stop)
            return self.fetch((*box[:axis], part, *box[axis + 1 :]))

        shape = *self.shape[:axis], len(kept), *self.shape[axis + 1 :]
        return replace(self, shape=shape, fetch=fetch)

    def take(self, frames: np.ndarray) -> "Lazy":
        """Some entries of the first axis, in any order."""

        def fetch(box: Box) -> np.ndarray:
            wanted = frames[box[0]]
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            parts = [self.fetch((slice(run[0], run[-1] + 1), *box[1:])) for run in runs]
            return np.concatenate(parts) if len(parts) > 1 else parts[0]

        return replace(self, shape=(len(frames), *self.shape[1:]), fetch=fetch)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def check_bytes(name: object, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name}: too large; the limit is {MAX_BYTES >> 30} GiB in memory at once, got "
            f"{size / 2**30:.1f} GiB; a stack in HDF5, TIFF, .npy or an uncompressed .npz is "
            "read slice by slice"
        )


def small(values: Lazy) -> np.ndarray:
    """Read a file's angles, or one of its numbers or words."""
    if values.size > _SMALL:
        raise InputError(
            f"{values.name}: too large; the limit is {_SMALL} values, got {values.size}"
        )
    return values.read()


def raw(path: Path, offset: int, shape: Sequence[int], dtype: np.dtype) -> Lazy:
    """Plain values in C order. A memory map would count every page touched as our memory."""
    size = path.stat().st_size
    if size < (end := offset + math.prod(shape) * dtype.itemsize):
        raise damaged(path, f"its header promises {end} bytes, and it has {size}")
    added = (2, 1, 1, 0)[min(len(shape), 3)]  # axes in front, so that there are frames of rows
    _, rows, *rest = (1,) * added + tuple(shape)
    row = math.prod(rest) * dtype.itemsize

    def fetch(box: Box) -> np.ndarray:
        frames, some, *others = (slice(0, 1),) * added + box
        values = np.empty(extent((frames, some, *others)), dtype)
        with open(path, "rb") as file:
            for index, frame in enumerate(values, frames.start):
                file.seek(offset + (index * rows + some.start) * row)
                data = np.frombuffer(file.read(len(frame) * row), dtype)
                frame[:] = data.reshape(len(frame), *rest)[:, *others]
        return values.reshape(extent(box))

    grain = (1, 1, *rest)[added:]  # only whole rows are read
    return Lazy(str(path), tuple(shape), dtype, fetch, grain, direct=True)
