"""Stacks of slices, and the few slices that stand for a whole one."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.guards import NO_WEIGHT
from ..errors import InputError
from ..readings.air import outline, shows_object

_CANDIDATES = 16, 64, 256  # slices looked at; more while all are air
_SAMPLE = 5


class Rows(Protocol):
    """A stack that gives one slice's scan at a time."""

    @property
    def geometry(self) -> Geometry: ...
    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Scan: ...


class InMemory:
    """A whole `Scan` as `Rows`."""

    def __init__(self, scan: Scan) -> None:
        scan.check_whole()
        self._scan, self.geometry = scan, scan.geometry

    def __len__(self) -> int:
        return self._scan.slices

    def __getitem__(self, index: int) -> Scan:
        return self._scan.slice(index)


def height(stack: Rows) -> int:
    """The slices that a stack gives: one a row, unless it is a cone beam."""
    return stack.geometry.slices if stack.geometry.is_cone else len(stack)


def sample(stack: Rows) -> dict[int, Scan]:
    """A few slices that hold the object, by number. They are from the whole stack, so that its
    parts come out alike. Checkpoints are keyed by them."""
    if len(stack) == 1:
        return {0: stack[0]}
    contrast, refusal, found = {}, None, False
    for count in _CANDIDATES:
        for index in _spread(range(len(stack)), count):
            try:
                scan = stack[index]
            except InputError as error:
                refusal = error
                continue
            if (usable := scan.usable()).any():
                sinogram = scan.line_integrals()
                contrast[index] = _contrast(sinogram, usable)
                found = found or shows_object(outline(np.where(usable, sinogram, np.nan)))
            elif scan.weights is not None and not scan.weights.any():
                refusal = InputError(
                    f"expected usable readings in the slices tried, but {NO_WEIGHT}"
                )
        if found or count >= len(stack):
            break
    if not contrast:
        raise refusal or InputError("expected usable readings, got none in the slices tried")
    most = max(contrast.values())
    solid = sorted(index for index, value in contrast.items() if value >= 0.25 * most)
    return {index: stack[index] for index in _spread(solid, _SAMPLE)}


def _spread(indices: Sequence[int], most: int) -> list[int]:
    count = min(len(indices), most)
    return [indices[(2 * k + 1) * len(indices) // (2 * count)] for k in range(count)]


def _contrast(sinogram: np.ndarray, usable: np.ndarray) -> float:
    """The size of the mean view. Noise averages out of it, so air gives nearly nothing."""
    profile = sinogram.sum(0) / np.maximum(usable.sum(0), 1)
    return float(np.abs(profile).mean())
