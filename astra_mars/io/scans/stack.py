"""An open scan, whose slices are read and corrected one at a time."""

import collections
import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...calibration.alignment import fit
from ...calibration.outcome import Alignment
from ...core.corrections import in_words
from ...core.geometry import Geometry
from ...core.scan import Scan
from ...corrections.raw import Correction
from ...corrections.screening import screen
from ...errors import InputError, MarsWarning
from ...readings.air import median
from ...readings.binning import unbinned
from . import scanner
from .beam import Beam
from .binned_rows import AnyReader
from .vectors_out import recorded_vectors

log = logging.getLogger(__name__)


class NoReadings(InputError):
    """A slice was read, but nothing in it can be used."""


class Stack:
    """A sequence of one-slice Scans, from `open_scan`. Close it, or use it in a `with` block.

    A cone beam's items are its detector rows, each with the whole geometry.

    Attributes:
        geometry: the same for every slice.
        files: every file that is read.
        binning: the factor by which the detector is binned.
        skip: the corrections that the options leave out, of the reconstruction's too.
        corrected: those of the reconstruction's that are made as a slice is read.
        stated: what the file and the options say, before anything is found from the readings.
        alignment: what `align` found, once it has been called.
    """

    alignment: Alignment | None = None

    def __init__(
        self,
        reader: AnyReader,
        geometry: Geometry,
        correction: Correction,
        beam: Beam,
        files: Sequence[Path],
        form: str,
        axis: str,
        closing: contextlib.ExitStack,
        stated: Mapping[str, Any],
        reopen: Callable[..., "Stack"],
    ) -> None:
        self.geometry, self.files = geometry, tuple(files)
        self._reader, self._correction, self._beam = reader, correction, beam
        self.binning = reader.factor
        self._form, self._axis, self._closing = form, axis, closing
        self._faults: dict[int, dict[str, int]] = {}
        self._odd_frames, self.skip, self.corrected = 0, correction.skip, correction.finds
        self.stated, self._reopen = stated, reopen

    @property
    def start(self) -> float:
        """The height of slice 0 after cropping and binning, in slices. A 3D grid does not move."""
        if self.geometry.slices or self._reader.recorded.detector[0] == 1:
            return 0.0
        return (self._reader.recorded.crop[0].start + unbinned(0, self.binning)) / self.binning

    def __len__(self) -> int:
        return self._reader.shape[0]

    def __getitem__(self, index: int) -> Scan:
        index = range(len(self))[index]
        where = f"{self.geometry.layer} {index}: " if len(self) > 1 else ""
        raw = self._reader.read(index, ahead=True)
        scan, faults = self._correction.apply(raw, self.geometry, index)
        if not self._odd_frames and (odd := self._correction.chosen_frames(raw)[1]):
            self._odd_frames = odd
            warnings.warn(f"{in_words({'frames': odd})}, unlike the rest", MarsWarning, 2)
        if not scan.usable().any():
            got = _in_words(faults) if faults else "none with any weight"
            raise NoReadings(f"{where}expected usable readings, got {got}")
        if faults and not self._faults:  # `close` sums up the other slices
            warnings.warn(f"{where}no weight is given to {_in_words(faults)}", MarsWarning, 2)
        if faults:
            self._faults[index] = faults
        return self._beam(scan, index)

    def __iter__(self) -> Iterator[Scan]:
        return (self[index] for index in range(len(self)))

    def align(self, threads: int | None = None) -> None:
        """Fit the geometry to the readings, which are read once, a row at a time."""
        found = fit(self.geometry, len(self), self.__getitem__, threads)
        first = self._reader.recorded.crop[1].start
        self.alignment = dataclasses.replace(found, binning=self.binning, first=first)
        self.geometry, self._axis = found.geometry, "aligned"
        log.info("%s", self.alignment.describe())

    def vectors(self) -> np.ndarray:
        """The geometry as ASTRA's vectors, for the detector as it was recorded."""
        return recorded_vectors(self.geometry, self._reader)

    def skipping(self, names: Sequence[str]) -> "Stack":
        """The same file opened anew, with these corrections left out too. The caller closes it."""
        return self._reopen(skip=(*self.skip, *names))

    def stored(self, index: int) -> Sequence[Mapping[str, Any]]:
        """The arrays of each detector row in this item, neither corrected nor binned."""
        rows = range(self._reader.recorded.shape[0])[
            index * self.binning : (index + 1) * self.binning
        ]
        shared = self._beam.shared()
        return [vars(self._reader.recorded.read(row, ahead=True)) for row in rows] + shared

    def corrections(self) -> dict[str, int]:
        """How much was corrected in the slices that have been read, by the correction's name."""
        correction = self._correction
        faults = sum(map(collections.Counter, self._faults.values()), collections.Counter())
        counts = {
            "frames": self._odd_frames,
            "repeat": int(correction.repeat),
            "tilt": len(self) * (correction.tilt is not None),
            "shading": len(self) * correction.shaded,
            "air": int(correction.offset != 0),
            "faults": faults.total() - faults["hot"],
            "hits": faults["hot"],
        }
        return {name: count for name, count in counts.items() if count}

    def describe(self) -> dict[str, str]:
        """What was understood, as headings and lines of text."""
        lines = {
            "format": self._form,
            "readings": "counts" if self._correction.counts else "line integrals",
        }
        if not self.geometry.is_cone:
            lines["slices"] = str(len(self))
        lines |= scanner.describe(
            self.geometry, self._axis, self.binning, self._reader.recorded.crop
        )
        return lines | self._describe_readings(len(self) // 2)

    def _describe_readings(self, index: int) -> dict[str, str]:
        correction, lines = self._correction, {}
        for name in ("flat", "dark"):
            if name in self._reader.arrays:
                lines[f"{name}s"] = str(self._reader.arrays[name].shape[1])
        if correction.offset:
            lines["air offset"] = f"{correction.offset:+.3g}, taken off"
        if correction.rings:
            lines["rings"] = "suppressed"
        lines |= self._beam.lines
        try:
            raw = self._reader.read(index)
            scan, faults = correction.apply(raw, self.geometry, index)
        except InputError as error:
            return lines | {f"{self.geometry.layer} {index}": str(error)}
        if scan.incident is not None:
            source = "" if correction.level is None else ", from the air"
            lines["incident"] = f"{float(median(scan.incident)):.6g}{source}"
            lines["electronic sigma"] = f"{scan.electronic_sigma:.3g}"
        where = f" in {self.geometry.layer} {index}" if len(self) > 1 else ""
        lines["no weight"] = (_in_words(faults) if faults else "none") + where
        whole = self.corrections() | {
            "frames": correction.chosen_frames(raw)[1],
            "air": 0,
            "faults": 0,
            "hits": 0,
        }
        here = screen(scan, self.skip).counts
        parts = [in_words(whole)] * any(whole.values()) + [in_words(here) + where] * bool(here)
        return lines | {"corrected": "; ".join(parts) or "nothing"}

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
    total = sum(faults.values())
    return f"{total} bad reading{'s' * (total != 1)} ({kinds})"
