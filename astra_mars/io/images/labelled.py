"""What every writer takes."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.geometry import MILLIMETRES, Geometry
from ...core.result import Step
from ...intensities import Window
from ...version import __version__

SOFTWARE = f"astra-mars {__version__}"


@dataclass(frozen=True, eq=False)
class Labelled:
    """Slices of attenuation, and what a file says about them.

    Attributes:
        slices: anything with a length whose items are 2D arrays. A writer holds one at a time.
        stacked: whether the file has a slice axis, even for one slice.
        spacing: from one slice to the next; if it is not given, the geometry's, or else a pixel.
        start: how many of those steps the first slice lies above slice 0 of the geometry.
        dtype, value_range: how a TIFF stores the values, and what its grey levels span.
        names: a pattern such as `%04d.tif`, if each slice gets a TIFF of its own.
    """

    slices: Any
    geometry: Geometry
    settings: Mapping[str, Any]
    stacked: bool
    history: tuple[Step, ...] = ()
    spacing: float | None = None
    start: float = 0
    window: Window | None = None
    dtype: str = "float32"
    value_range: tuple[float, float] | None = None
    names: str | None = None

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
    def reverses_rows(self) -> bool:
        """Whether a viewer needs each slice upside down.

        Viewers take (column, row, slice) as right-handed. In our arrays y falls with the row, so
        they would show a mirror image of a scan whose handedness is known.
        """
        g = self.geometry
        return bool(g.slices and g.right_handed and not g.flipped)

    def unmirrored(self) -> Iterator[np.ndarray]:
        """The slices as a viewer needs them."""
        return (values[::-1].copy() if self.reverses_rows else values for values in self)

    @property
    def corner(self) -> tuple[float, float, float]:
        """The centre of the first of the `unmirrored` voxels, along its three axes."""
        g = self.geometry
        x, y = g.pixel_centres()
        z = (g.heights()[0] if g.slices else 0) + self.start * self.voxel[0]
        return z, y.min() if g.flipped or self.reverses_rows else -y[0], x[0]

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
