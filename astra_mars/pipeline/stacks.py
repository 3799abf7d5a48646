"""Stacks of slices, and the few slices that stand for a whole one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.guards import NO_WEIGHT
from ..errors import InputError
from ..readings.sample import SIZE, search

_CANDIDATES = 15  # slices that a sample is chosen from: one at each sixteenth of the stack


class Rows(Protocol):
    """A stack that gives one slice's scan at a time, or one detector row's of a cone beam.

    Attributes:
        binning: the factor by which the detector is binned.
        skip: the corrections that were left out when it was opened.
        corrected: those that each row has had, and that a reconstruction need not repeat.
        files: every file that is read.
        stated: what is said of the scan, before anything is found from its readings.
    """

    geometry: Geometry
    binning: int
    skip: tuple[str, ...]
    corrected: tuple[str, ...]
    files: tuple[Path, ...]
    stated: Mapping[str, Any]

    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Scan: ...
    def stored(self, index: int) -> Sequence[Mapping[str, Any]]:
        """The arrays of each detector row that this item is made from, before any correction."""


class InMemory:
    """A whole `Scan` as `Rows`."""

    binning = 1
    skip: tuple[str, ...] = ()
    corrected: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    def __init__(self, scan: Scan) -> None:
        scan.check_whole()
        self._scan, self.geometry = scan, scan.geometry
        self.stated: Mapping[str, Any] = {
            "geometry": scan.geometry,
            "electronic_sigma": scan.electronic_sigma,
            "water": scan.water,
        }

    def __len__(self) -> int:
        return self._scan.slices

    def __getitem__(self, index: int) -> Scan:
        return self._scan.slice(index)

    def stored(self, index: int) -> Sequence[Mapping[str, Any]]:
        fields = vars(self[index])
        return [{name: value for name, value in fields.items() if isinstance(value, np.ndarray)}]


def height(stack: Rows) -> int:
    """The slices that a stack gives: one a row, unless it is a cone beam."""
    return stack.geometry.slices if stack.geometry.is_cone else len(stack)


def sample(stack: Rows) -> dict[int, Scan]:
    """A few slices that hold the object, by number.

    They are spread over the whole stack, so that its parts come out alike.
    """
    if len(stack) == 1:
        return {0: stack[0]}

    def sinogram(index: int) -> np.ndarray:
        scan = stack[index]
        if scan.weights is not None and not scan.weights.any():
            raise InputError(f"expected usable readings in the slices tried, but {NO_WEIGHT}")
        return np.where(scan.usable(), scan.line_integrals(), np.nan)

    ranked, solid = search(len(stack), sinogram, least=_CANDIDATES)
    holding, count = sorted(ranked[:solid]), min(solid, SIZE)
    spread = (holding[(2 * k + 1) * solid // (2 * count)] for k in range(count))
    return {index: stack[index] for index in spread}
