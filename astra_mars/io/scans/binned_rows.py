"""The `bin` option: detector rows, read several at a time and added up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ...corrections.before_binning import good_readings
from ...corrections.raw import RawSlice
from ...readings.binning import binned, kind_of
from .rows import RowReader


class BinnedRowReader:
    """Reads the rows of a detector whose cells are `factor` times as large each way."""

    def __init__(
        self, recorded: RowReader, factor: int, counts: bool, sample: Sequence[RawSlice]
    ) -> None:
        count, views, channels = recorded.shape
        self.recorded, self.factor, self._rows = recorded, factor, min(factor, count)
        self._kind = kind_of([raw.trusted() for raw in sample], counts)
        self.shape, self.arrays = (count // self._rows, views, channels // factor), recorded.arrays

    def follow(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The options, for the binned readings. A noise that the darks give follows by itself."""
        values = {**values, "readings": "counts" if self._kind == "counts" else "line-integrals"}
        if "electronic_sigma" in values:
            cells = self._rows * self.factor
            values["electronic_sigma"] = float(values["electronic_sigma"]) * math.sqrt(cells)
        return values

    def read(self, index: int, *, ahead: bool = False) -> RawSlice:
        numbers = range(index * self._rows, (index + 1) * self._rows)
        raws = (self.recorded.read(row, ahead=True) for row in numbers)
        rows = (
            ({n: v for n, v in vars(raw).items() if v is not None}, good_readings(raw, self._kind))
            for raw in raws
        )
        return RawSlice(**binned(rows, self.factor, self._kind))


AnyReader = RowReader | BinnedRowReader
