"""An open scan, whose slices are read and corrected one at a time."""

import collections
import contextlib
import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from ...core.geometry import Geometry
from ...core.scan import Scan
from ...errors import InputError, MarsWarning
from ...preprocess.air import median
from ...preprocess.axis import coverage
from ...preprocess.correction import Correction
from .slices import Slices

log = logging.getLogger(__name__)


class NoReadings(InputError):
    """A slice was read, but nothing in it can be used."""


class Stack:
    """A sequence of one-slice Scans, from `open_scan`. Close it, or use it in a `with` block.

    Attributes:
        geometry: the same for every slice.
        files: every file that is read.
    """

    def __init__(
        self,
        slices: Slices,
        geometry: Geometry,
        correction: Correction,
        files: Sequence[Path],
        form: str,
        axis: str,
        closing: contextlib.ExitStack,
    ) -> None:
        self.geometry, self.files = geometry, tuple(files)
        self._slices, self._correction = slices, correction
        self._form, self._axis, self._closing = form, axis, closing
        self._faults: dict[int, dict[str, int]] = {}

    def __len__(self) -> int:
        return self._slices.shape[0]

    def __getitem__(self, index: int) -> Scan:
        index = range(len(self))[index]
        where = f"slice {index}: " if len(self) > 1 else ""
        raw = self._slices.read(index, ahead=True)
        scan, faults = self._correction.apply(raw, self.geometry)
        if not scan.usable().any():
            got = _in_words(faults) if faults else "none with any weight"
            raise NoReadings(f"{where}expected usable readings, got {got}")
        if faults and not self._faults:  # `close` sums up the other slices
            warnings.warn(f"{where}no weight is given to {_in_words(faults)}", MarsWarning, 2)
        if faults:
            self._faults[index] = faults
        return scan

    def __iter__(self) -> Iterator[Scan]:
        return (self[index] for index in range(len(self)))

    def describe(self) -> dict[str, str]:
        """What was understood, as headings and lines of text."""
        g = self.geometry
        first, last, arc = map(math.degrees, (g.angles[0], g.angles[-1], coverage(g.angles)))
        lines = {
            "format": self._form,
            "readings": "counts" if self._correction.counts else "line integrals",
            "slices": str(len(self)),
            "views": f"{g.views}, from {first:.6g} to {last:.6g} degrees, covering {arc:.0f}",
            "channels": f"{g.channels}, of pitch {g.pitch:.6g}",
            "beam": g.beam if g.vectors is None else f"{g.beam}, placed by vectors",
        }
        if g.is_fan:
            lines["source"] = "{:g} to the axis, {:g} to the detector".format(*g.distances)
        axis = (g.channels - 1) / 2 - g.offset
        lines["axis"] = f"channel {axis:.2f} (offset {g.offset:g}), {self._axis}"
        lines["image"] = f"{g.size[0]} x {g.size[1]} pixels of {g.pixel:.6g}"
        return lines | self._describe_readings(len(self) // 2)

    def _describe_readings(self, index: int) -> dict[str, str]:
        correction, lines = self._correction, {}
        for name in ("flat", "dark"):
            if name in self._slices.arrays:
                lines[f"{name}s"] = str(self._slices.arrays[name].shape[1])
        if correction.offset:
            lines["air offset"] = f"{correction.offset:+.3g}, taken off"
        if correction.rings:
            lines["rings"] = "suppressed"
        try:
            scan, faults = correction.apply(self._slices.read(index), self.geometry)
        except InputError as error:
            return lines | {f"slice {index}": str(error)}
        if scan.incident is not None:
            source = "" if correction.level is None else ", from the air"
            lines["incident"] = f"{float(median(scan.incident)):.6g}{source}"
            lines["electronic sigma"] = f"{scan.electronic_sigma:.3g}"
        where = f" in slice {index}" if len(self) > 1 else ""
        return lines | {"no weight": (_in_words(faults) if faults else "none") + where}

    def close(self) -> None:
        self._closing.close()
        if len(self._faults) > 1:
            total = sum(map(collections.Counter, self._faults.values()), collections.Counter())
            log.info("in %d slices, no weight was given to %s", len(self._faults), _in_words(total))
        self._faults = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _in_words(faults: Mapping[str, int]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in faults.items())
    return f"{sum(faults.values())} bad readings ({kinds})"
