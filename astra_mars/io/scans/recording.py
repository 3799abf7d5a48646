"""What a reader is given, and what it finds in a file before any flag is applied."""

import contextlib
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..arrays import Lazy, format_of, hdf5, open_arrays


@dataclass(eq=False)
class ScanFile:
    """A file or a folder. It is opened once, whichever readers look into it.

    Attributes:
        options: what the user says about the scan.
        others: the files that options name, and so are no part of the scan.
    """

    path: Path
    options: Mapping[str, Any]
    others: Collection[Path]
    closing: contextlib.ExitStack

    @property
    def key(self) -> str | None:
        """The user's choice among several scans in it."""
        return self.options.get("key")

    @functools.cached_property
    def form(self) -> str:
        return format_of(self.path)

    @functools.cached_property
    def datasets(self) -> dict[str, Any]:
        """Those of an HDF5 file, by their path; none in any other."""
        if self.form != "HDF5" or self.path.suffix.lower() == ".mat":
            return {}
        return dict(hdf5.datasets(hdf5.open_file(self.path, self.closing)))

    @functools.cached_property
    def arrays(self) -> dict[str, Lazy]:
        if self.form == "text":
            raise InputError(
                f"{self.path}: expected a scan (.npz, .npy, .mat, HDF5, TIFF, MRC, a folder of "
                "frames, or a scanner's .xtekct, .log, .pca or .txrm), got a file of another kind"
            )
        return open_arrays(self.path, self.closing)


@dataclass(eq=False)
class Recording:
    """The readings, still unread, and all that the file says about them.

    Attributes:
        values: under the names of `load_scan`'s options; and `row_aspect`, a detector row's height
            over a channel's width.
        angle_unit, layout: what the format prescribes. Evidence can overrule either.
        calibrated: the readings come from our own format, and so have no drift to take off.
        axes: the channels that the file's number for the axis may mean, the likeliest first.
        grid: more values, which hold only if the user says nothing of the image's grid.
        mirrored: which of "slices" and "channels" the detector stored in reverse.
        labels: numbers in the frames' names that may be their angles, one array for each kind.
        bare: the format does not say which way the rotation axis lies in the frames.
        shifts: of the panel in each view, as (views, 2) channels and rows.
        panel_offset: of the panel alone, in channels, if the scanner can move its stage sideways.
        refusal: why the scan can be described but not reconstructed.
    """

    format: str
    data: Lazy
    values: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    angle_unit: str | None = None
    layout: str | None = None
    calibrated: bool = False
    axes: list[float] = field(default_factory=list)
    grid: dict[str, Any] = field(default_factory=dict)
    mirrored: tuple[str, ...] = ()
    labels: list[np.ndarray] = field(default_factory=list)
    bare: bool = False
    shifts: np.ndarray | None = None
    panel_offset: float | None = None
    refusal: str | None = None
