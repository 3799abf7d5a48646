"""What a coarser detector would have read: one whose cells add up the photons of several."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

Kind = Literal["counts", "logarithms", "other"]
Row = Mapping[str, np.ndarray]  # "readings", and any of "incident", "flat", "dark" and "weights"

_LARGEST_LOG = 30  # line integrals beyond this are no logarithms of counts


def unbinned(cell: float, factor: int) -> float:
    """Where a place on the binned detector is on the real one. Both count cells from 0."""
    return factor * cell + (factor - 1) / 2


def kind_of(sample: Sequence[np.ndarray], counts: bool) -> Kind:
    """Counts are added, logarithms are added as counts, and any other readings are averaged."""
    if counts:
        return "counts"
    top = max(np.nanquantile(np.abs(readings), 0.99) for readings in sample)
    return "logarithms" if top < _LARGEST_LOG else "other"


def binned(rows: Iterable[tuple[Row, np.ndarray | None]], factor: int, kind: Kind) -> Row:
    """One row of bins, from some rows and the mask of the good readings in each (None for all).

    A bad reading counts as the mean of the rest of its bin. Flats and darks keep their frames.
    """
    sums: dict[str, Any] = {}
    tallies: dict[str, Any] = {}
    cells = 0
    with np.errstate(all="ignore"):
        for row, good in rows:
            cells += factor
            for name, (values, counted) in _addends(row, good, kind).items():
                values = values if counted is None else np.where(counted, values, 0)
                tally = 1 if counted is None else np.broadcast_to(counted, values.shape)
                sums[name] = sums[name] + values if name in sums else values
                tallies[name] = tallies.get(name, np.float32(0)) + tally
        parts = {n: cells * _across(sums[n], factor) / _across(tallies[n], factor) for n in sums}
        if "weights" in parts:
            parts["weights"] /= cells
        if kind == "logarithms":
            parts["readings"] = np.log(parts.get("incident", cells) / parts["readings"])
        elif kind == "other":
            parts["readings"] /= cells
    return {name: np.asarray(part, np.float32) for name, part in parts.items()}


def _addends(
    row: Row, good: np.ndarray | None, kind: Kind
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Each array in the form that adds up, and which of its values count (None for all)."""
    readings = row["readings"]
    if kind == "logarithms":
        readings = np.exp(-readings) * row.get("incident", 1)
        if np.isinf(readings).any():  # the exponential has overflowed
            good = np.isfinite(readings) & (True if good is None else good)
    parts = {"readings": (readings, good)}
    for name in {"incident", "flat", "dark"} & set(row):
        counted = np.isfinite(values := row[name])
        if good is not None and values.ndim and values.shape[-1] > 1:
            counted &= good.any(0)  # a channel that is left out of the readings is left out here
        parts[name] = values, counted
    if "weights" in row:
        parts["weights"] = np.nan_to_num(row["weights"]), None
    return parts


def _across(values: np.ndarray, factor: int) -> np.ndarray:
    """The sum over each bin's channels. A value that serves every channel counts for each."""
    if not values.ndim or values.shape[-1] == 1:
        return factor * values
    end = values.shape[-1] // factor * factor
    return np.asarray(sum(values[..., k:end:factor] for k in range(factor)))
