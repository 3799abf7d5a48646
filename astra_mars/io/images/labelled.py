"""What every writer takes."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.geometry import MILLIMETRES, Geometry
from ...core.result import Step
from ...version import __version__

SOFTWARE = f"astra-mars {__version__}"
Window = tuple[float, float]  # level and width, in HU


@dataclass(frozen=True, eq=False)
class Labelled:
    """Slices of attenuation, and what a file says about them.

    Attributes:
        slices: anything with a length whose items are 2D arrays. A writer holds one at a time.
        stacked: whether the file has a slice axis, even for one slice.
        spacing: from one slice to the next; if it is not given, the geometry's, or else a pixel.
        start: the first slice's position, in slices.
    """

    slices: Any
    geometry: Geometry
    settings: Mapping[str, Any]
    stacked: bool
    history: tuple[Step, ...] = ()
    spacing: float | None = None
    start: float = 0
    window: Window | None = None

    def __len__(self) -> int:
        return len(self.slices)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (np.ascontiguousarray(self.slices[i], "<f4") for i in range(len(self)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.geometry.size) if self.stacked else self.geometry.size

    @property
    def voxel(self) -> tuple[float, float, float]:
        """The steps between slices, rows and columns."""
        pixel = self.geometry.pixel
        return self.spacing or self.geometry.spacing or pixel, pixel * self.geometry.aspect, pixel

    @property
    def corner(self) -> tuple[float, float, float]:
        """The first voxel's centre along the slices, down the rows and along the columns."""
        x, y = self.geometry.pixel_centres()
        return self.start * self.voxel[0], y[0] if self.geometry.flipped else -y[0], x[0]

    @property
    def millimetres(self) -> float | None:
        """In the unit of length; None if that is only a pixel."""
        return MILLIMETRES.get(self.geometry.length_unit)

    @property
    def water(self) -> float:
        return float(self.settings["water"])


def to_json(settings: Mapping[str, Any], indent: int | None = None) -> str:
    """Settings as ASCII text."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)

    return json.dumps(dict(settings), default=plain, indent=indent)
