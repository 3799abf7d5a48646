"""Stacks of slices, and the few slices that stand for a whole one."""

from typing import Protocol

import numpy as np

from .errors import InputError
from .geometry import Geometry
from .scan import Scan

_CANDIDATES = 16
_SAMPLE = 5


class Slices(Protocol):
    """A stack that gives one slice's scan at a time."""

    @property
    def geometry(self) -> Geometry: ...
    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Scan: ...


class InMemory:
    """A whole `Scan` as `Slices`."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self.geometry = scan, scan.geometry

    def __len__(self) -> int:
        return self._scan.slices

    def __getitem__(self, index: int) -> Scan:
        return self._scan.slice(index)


def sample(stack: Slices) -> list[Scan]:
    """A few slices that hold the object, from the whole stack so that its parts come out alike."""
    count = min(len(stack), _CANDIDATES)
    contrast, refusal = {}, None
    for index in ((2 * k + 1) * len(stack) // (2 * count) for k in range(count)):
        try:
            scan = stack[index]
        except InputError as error:
            refusal = error
        else:
            if (usable := scan.usable()).any():
                contrast[index] = _contrast(scan.line_integrals(), usable)
    if not contrast:
        raise refusal or InputError(f"expected usable readings, got none in {count} slices tried")
    most = max(contrast.values())
    solid = [index for index, value in contrast.items() if value >= 0.25 * most]
    count = min(len(solid), _SAMPLE)
    return [stack[solid[(2 * k + 1) * len(solid) // (2 * count)]] for k in range(count)]


def _contrast(sinogram: np.ndarray, usable: np.ndarray) -> float:
    """The size of the mean view. Noise averages out of it, so air gives nearly nothing."""
    profile = sinogram.sum(0) / np.maximum(usable.sum(0), 1)
    return float(np.abs(profile).mean())
