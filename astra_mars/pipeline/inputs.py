"""The input of each block: its rows of the stack, and its starting images."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..core import regions
from ..core.scan import Scan
from ..corrections.guards import NO_WEIGHT
from ..errors import InputError, MarsWarning
from .blocks import Block, Work
from .stacks import Rows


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
        geometry, errors = regions.cropped(self.stack.geometry, views=block.views or None), {}
        scans, starts = [], []
        for row in block.rows:
            try:
                scan = self.stack[row]
                if block.views:
                    scan = scan.of_views(geometry, block.views)
                if not np.isfinite(scan.readings).any():
                    raise InputError("expected some finite readings, got only NaN or infinite ones")
                if weighted and not scan.usable().any():
                    cause = f"; {NO_WEIGHT}" * (scan.weights is not None and not scan.weights.any())
                    raise InputError(f"expected some usable readings, got none{cause}")
            except InputError as error:
                errors[row], scan = error, Scan(geometry, np.full(geometry.shape, np.nan, "f4"))
            scans.append(scan)
        if geometry.is_cone:
            errors = _of_slices(block, errors)
        for index in block.solved:
            try:
                starts.append(self.start(index))
            except InputError as error:
                errors[index] = error
                starts.append(None)
        wanted = {k: error for k, error in errors.items() if k in block.kept and k in self.chosen}
        return Work(block, scans, starts), wanted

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
        cause = str(errors[min(errors)]).removeprefix(f"row {min(errors)}: ")
        rows = ", ".join(map(str, list(errors)[:20])) + ", ..." * (len(errors) > 20)
        warnings.warn(f"no weight is given to detector rows {rows}: {cause}", MarsWarning, 2)
    return {}
