"""The readings with their flats, darks and weights, read one detector row at a time."""

import contextlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.geometry import MAX_RAYS
from ...corrections.flat_field import average
from ...corrections.raw import RawSlice
from ...errors import InputError
from ..arrays import Lazy, main_array, open_arrays
from ..arrays.unpacking import unpacked
from .layout import AXES, Order, three_axes
from .options import ARRAYS, kept

_BLOCK_BYTES, _BLOCK_ROWS = 2**22, 8  # a block holds whichever is more
_MOST_BYTES = 2**27  # of a block that grows to hold whole chunks
_ALIASES = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}


class RowReader:
    """Reads each detector row as it was recorded, but for any cropping.

    Attributes:
        arrays: by name, as (rows, views or frames, channels). An axis of length 1 serves for all.
        shape: that of the readings.
        detector: the numbers of rows and channels before cropping.
        crop: those of them that are kept.
        has_frames: whether one view is quick to read.
    """

    factor = 1  # by which the detector is binned

    def __init__(
        self,
        data: Lazy,
        order: Order,
        values: Mapping[str, Any],
        closing: contextlib.ExitStack,
        mirrored: Collection[str] = (),
    ) -> None:
        self.arrays = {"readings": three_axes(data).transpose(*order)}
        self.shape = self.arrays["readings"].shape
        for name in (name for name in ARRAYS if name in values):
            given = _opened(name, values[name], closing)
            if name in ("incident", "weights") and (fit := self._broadcast(given, data, order)):
                self.arrays[name] = fit
            elif name == "weights":
                raise InputError(f"weights: expected shape {self.shape[1:]}, got {given.shape}")
            else:
                self.arrays[name] = self._frames(name, given, order)
        for axis in map(AXES.index, mirrored):
            self.arrays = {name: array.flip(axis) for name, array in self.arrays.items()}
        self.detector = self.shape[::2]
        self.crop = kept(values.get("crop"), *self.detector)
        for axis, part in zip((0, 2), self.crop, strict=True):
            for name, array in self.arrays.items():
                self.arrays[name] = array.crop(axis, part) if array.shape[axis] > 1 else array
        self.shape = count, views, channels = self.arrays["readings"].shape
        incident = self.arrays.get("incident")
        self._averaged = incident is not None and incident.shape[1] not in (1, views)

        # A row of a stack of projections touches every frame, so several are read at a time.
        size, grain = views * channels * data.dtype.itemsize, self.arrays["readings"].grain
        self._block = 1 if order[0] == 0 else max(_BLOCK_ROWS, _BLOCK_BYTES // size)
        if grain[0] * size <= _MOST_BYTES:
            self._block = grain[0] * max(1, self._block // grain[0])
        self._always_ahead = grain[0] > count / 4  # one row costs about as much as all
        self.has_frames = grain[1] <= views / 4
        self._unpacked = {
            name: unpacked(array, closing)
            for name, array in self.arrays.items()
            if min(array.grain[0], array.shape[0]) > self._block
        }
        self._held: tuple[range, dict[str, np.ndarray]] = range(0), {}

    @property
    def recorded(self) -> "RowReader":
        return self

    def read(self, index: int, *, ahead: bool = False) -> RawSlice:
        """One row. `ahead` says that its neighbours will be wanted next."""
        held = self._held
        if (ahead or self._always_ahead) and index not in held[0]:
            self._held = held = range(0), {}
            start = index - index % self._block
            with contextlib.suppress(InputError):  # damage must fail only the slices that it is in
                span = range(start, start + self._block)
                self._held = held = span, _read(self.arrays | self._unpacked, span)
        span, block = held
        if index not in span:
            span = range(index, index + 1)
            block = _read(self.arrays, span)
        parts = {
            name: checks.array(name, values[min(index - span.start, len(values) - 1)], finite=False)
            for name, values in block.items()
        }
        if self._averaged:
            parts["incident"] = average(parts["incident"])
        for name in ("incident", "weights"):
            if name in parts and len(parts[name]) == 1:  # a row or a number stays one
                parts[name] = parts[name].squeeze()
        return RawSlice(**parts)

    def _broadcast(self, given: Lazy, data: Lazy, order: Order) -> Lazy | None:
        """Values for each reading: laid out like the readings, or broadcasting to a stack."""
        if given.squeeze().shape == data.squeeze().shape:
            return three_axes(given).transpose(*order)
        if given.ndim > 3:
            return None
        padded = given.reshape(*(1,) * (3 - given.ndim), *given.shape)
        for fit in (padded, padded.transpose(*order), padded.transpose(0, 2, 1)):
            if all(n in (1, m) for n, m in zip(fit.shape, self.shape, strict=True)):
                return fit
        return None

    def _frames(self, name: str, given: Lazy, order: Order) -> Lazy:
        """Repeated exposures, as (slices, frames, channels)."""
        slices, _, channels = self.shape
        if given.size == 1:
            return given.reshape(1, 1, 1)
        if given.size and given.squeeze().ndim <= 3:
            frames = three_axes(given)
            # With one axis fewer than the readings, the frames or the slices can be missing.
            orders = [order, (1, 0, 2), (0, 1, 2), (2, 0, 1), (0, 2, 1)]
            fits = [fit for o in orders if (fit := frames.transpose(*o)).shape[2] == channels]
            rows = [f for f in fits if f.shape[0] == 1 and (f.shape[1] == 1 or order[0] == 0)]
            for fit in [f for f in fits if f.shape[0] == slices] + rows:
                if fit.shape[1] * channels > MAX_RAYS:
                    raise InputError(f"{name}: too large; the limit is {MAX_RAYS} readings a slice")
                return fit
        raise InputError(
            f"{name}: expected a number, a row of {channels} channels, or frames of shape "
            f"({slices}, {channels}), got shape {given.shape}"
        )


def _read(arrays: Mapping[str, Lazy], span: range) -> dict[str, np.ndarray]:
    return {
        name: values.read() if values.shape[0] == 1 else values.part(span.start, span.stop)
        for name, values in arrays.items()
    }


def _opened(name: str, value: Any, closing: contextlib.ExitStack) -> Lazy:
    if isinstance(value, Path):
        arrays = open_arrays(value, closing)
        key = next((key for key in (name, _ALIASES.get(name)) if key in arrays), None)
        value = arrays[key or main_array(value, arrays, 1, f"call the right one {name}")]
    return (
        value if isinstance(value, Lazy) else Lazy.of(name, checks.array(name, value, finite=False))
    )
