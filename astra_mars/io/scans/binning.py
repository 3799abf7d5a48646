"""A coarser detector, whose cells add up the counts of N x N of the real one's."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...corrections.dead_pixels import find_faults
from ...corrections.raw import Correction, RawSlice
from .slices import Slices

_LARGEST_LOG = 30  # line integrals beyond this are no logarithms of counts
_BLACK = 1e-3  # of the brightest reading


def unbinned(cell: float, factor: int) -> float:
    """Where a place on the binned detector is on the real one. Both count cells from 0."""
    return factor * cell + (factor - 1) / 2


class Binned:
    """Reads RawSlices as `Slices` does. Flats and darks keep their frames.

    A reading with no weight, or a dead one, counts as the mean of the rest of its bin.
    """

    def __init__(
        self, slices: Slices, factor: int, counts: bool, sample: Sequence[RawSlice]
    ) -> None:
        count, views, channels = slices.shape
        self._slices, self.factor, self._counts = slices, factor, counts
        self._rows = min(factor, count)
        self.shape, self.arrays = (count // self._rows, views, channels // factor), slices.arrays
        tops = (np.nanquantile(np.abs(raw.trusted()), 0.99) for raw in sample)
        self._logs = not counts and max(tops) < _LARGEST_LOG

    def follow(self, values: Mapping[str, Any], recorded: Correction) -> dict[str, Any]:
        """The options, for the binned readings. A noise that the darks give follows by itself."""
        values = {**values, "readings": "counts" if recorded.counts else "line-integrals"}
        if "electronic_sigma" in values:
            cells = self._rows * self.factor
            values["electronic_sigma"] = recorded.electronic_sigma * math.sqrt(cells)
        return values

    def read(self, index: int, *, ahead: bool = False) -> RawSlice:
        sums: dict[str, Any] = {}
        tallies: dict[str, Any] = {}
        for row in range(index * self._rows, (index + 1) * self._rows):
            for name, (values, good) in self._parts(self._slices.read(row, ahead=True)).items():
                if good.all():
                    total, tally = self._add(values), self._add(np.ones(()))
                else:
                    values, good = np.broadcast_arrays(values, good)
                    total, tally = self._add(np.where(good, values, 0)), self._add(good)
                sums[name], tallies[name] = sums.get(name, 0) + total, tallies.get(name, 0) + tally
        cells = self._rows * self.factor
        with np.errstate(all="ignore"):
            parts = {name: np.float32(cells) * sums[name] / tallies[name] for name in sums}
            if "weights" in parts:
                parts["weights"] /= cells
            if self._logs:
                parts["readings"] = np.log(parts.get("incident", cells) / parts["readings"])
            elif not self._counts:
                parts["readings"] /= cells
        return RawSlice(**{name: np.asarray(part, np.float32) for name, part in parts.items()})

    def _parts(self, raw: RawSlice) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each array in the form that adds up, and which of its values count."""
        readings, plain = raw.readings, raw.without_dark()
        with np.errstate(all="ignore"):
            if self._logs:
                readings = np.exp(-readings) * (1 if raw.incident is None else raw.incident)
            good = np.isfinite(readings)
            for values in (plain.incident, raw.weights):
                if values is not None:
                    good &= values > 0
            # A bin would hide a dead reading. The search is slow, so only black ones set it off.
            lit = plain.readings if self._counts else readings
            if (self._counts or self._logs) and (
                lit < _BLACK * np.nanmax(lit[::8], initial=0)
            ).any():
                level = np.asarray(np.nanmax(lit)) if plain.incident is None else plain.incident
                faults = find_faults(plain.trusted(), level if self._counts else None)
                good &= ~np.logical_or.reduce(list(faults.values()))
        # A channel that is left out of the readings must be left out of its flat and dark too.
        live = good.any(0)
        parts = {"readings": (readings, good)}
        for name in ("incident", "flat", "dark"):
            if (values := getattr(raw, name)) is not None:
                whole = values.ndim and values.shape[-1] > 1
                parts[name] = values, np.isfinite(values) & (live if whole else True)
        if raw.weights is not None:
            parts["weights"] = np.nan_to_num(raw.weights), np.ones((), bool)
        return parts

    def _add(self, values: np.ndarray) -> np.ndarray:
        """The sum over each bin's channels. A value that serves every channel counts for each."""
        values, end = np.asarray(values, np.float32), self.shape[2] * self.factor
        if not values.ndim or values.shape[-1] == 1:
            return self.factor * values
        return np.asarray(sum(values[..., k : end : self.factor] for k in range(self.factor)))
