"""What is read: a stack of rows, the few that stand for it, and the input of each block."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .. import checks
from ..core import regions
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.guards import NO_WEIGHT
from ..errors import InputError, MarsWarning
from ..readings.sample import SIZE, search
from .blocks import Block, Work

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
    return stack.geometry.slices or len(stack)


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


class Inputs:
    """`init` has an image for each of the `chosen` slices, which are those that are wanted."""

    def __init__(self, stack: Rows, chosen: range, init: Sequence[Any] | None) -> None:
        self.stack, self.chosen, self.init = stack, chosen, init
        if init is not None:
            if len(init) != len(chosen):
                raise InputError(f"init: expected {len(chosen)} images, got {len(init)}")
            checks.image("init", init[0], stack.geometry.size)

    def read(self, block: Block, weighted: bool = False) -> tuple[Work, dict[int, InputError]]:
        """The work, and the error of each wanted slice that is bad. A bad row is left blank.

        With `weighted`, a row is bad too if none of its readings has any weight.
        """
        scans, starts, errors = [], [], {}
        for row in block.rows:
            scan, error = self.row(row, weighted, block.views)
            scans.append(scan)
            if error is not None:
                errors[row] = error
        if self.stack.geometry.is_cone:
            errors = _of_slices(block, errors)
        for index in block.solved:
            try:
                starts.append(self.start(index))
            except InputError as error:
                errors[index] = error
                starts.append(None)
        wanted = {k: error for k, error in errors.items() if k in block.kept and k in self.chosen}
        return Work(block, scans, starts), wanted

    def row(
        self, row: int, weighted: bool = False, views: range = range(0)
    ) -> tuple[Scan, InputError | None]:
        """A detector row, or a blank one and its error. No `views` means all of them."""
        geometry = regions.cropped(self.stack.geometry, views=views or None)
        try:
            scan = self.stack[row].of_views(geometry, views) if views else self.stack[row]
            if not np.isfinite(scan.readings).any():
                raise InputError("expected some finite readings, got only NaN or infinite ones")
            if weighted and not scan.usable().any():
                cause = f"; {NO_WEIGHT}" * (scan.weights is not None and not scan.weights.any())
                raise InputError(f"expected some usable readings, got none{cause}")
        except InputError as error:
            return Scan(geometry, np.full(geometry.shape, np.nan, "f4")), error
        return scan, None

    def whole(self, block: Block) -> Work:
        """The work, if no wanted slice is bad."""
        work, errors = self.read(block)
        for error in errors.values():
            raise error
        return work

    def start(self, index: int) -> np.ndarray | None:
        if self.init is None or index not in self.chosen:
            return None
        return checks.image("init", self.init[self.chosen.index(index)], self.stack.geometry.size)


def _of_slices(block: Block, errors: dict[int, InputError]) -> dict[int, InputError]:
    """Many rows of a cone see each slice, so its slices are bad only if all the rows are."""
    if len(errors) == len(block.rows):
        return dict.fromkeys(block.kept, errors[block.rows[0]])
    if errors:
        warn_of_rows(list(errors), errors[min(errors)])
    return {}


def warn_of_rows(rows: Sequence[int], first: InputError) -> None:
    cause = str(first).removeprefix(f"row {rows[0]}: ")
    numbers = ", ".join(map(str, rows[:20])) + ", ..." * (len(rows) > 20)
    warnings.warn(f"no weight is given to detector rows {numbers}: {cause}", MarsWarning, 2)
