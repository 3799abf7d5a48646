"""Scans that are no plain circle: a helix, laminography, a moved stage, or vectors from a file."""

import logging
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.field_of_view import HALF_FIELD
from ...core.geometry import Geometry
from ...core.orbits import orbit, shifted
from ...errors import InputError, MarsWarning
from ..arrays import format_of, read_array
from ..arrays.table import read_table
from . import scanner
from .recording import Recording

log = logging.getLogger(__name__)

MOVEMENTS = ("helix", "lamino_angle", "stage_offset")
_WIDTHS = (12, 6)  # numbers for a view, in 3D and in 2D
_HEADINGS = ("s|src|source|ray", "d|det|detector", "u", "v")  # each followed by x, y or z
_BLUR = 0.5  # channels that ignoring the panel's slant may misplace its outer rays by
_STEADY = 1.0  # channels that the views may jump by, for opposite rays still to match
_UPRIGHT = math.radians(1)  # the tilt up to which they do


def read_vectors(value: Any) -> np.ndarray:
    """A row for each view, from an array or a file. A column that counts the views is dropped."""
    name = str(value) if isinstance(value, Path) else "vectors"
    if isinstance(value, Path):
        text = format_of(value) == "text"
        value = _from_text(value) if text else read_array(value, "vectors", "Vectors")
    table = np.atleast_2d(checks.array(name, value, np.float64, finite=False))
    if table.ndim == 2 and table.shape[1] - 1 in _WIDTHS and (np.diff(table[:, 0]) == 1).all():
        table = table[:, 1:]
    if table.ndim == 2 and len(table) == _WIDTHS[0] and table.shape[1] not in _WIDTHS:
        table = table.T
    if table.ndim != 2 or table.shape[1] not in _WIDTHS:
        raise InputError(
            f"{name}: expected twelve numbers for each view, as in ASTRA's cone_vec and "
            f"parallel3d_vec (or six in 2D), got a table of shape {table.shape}"
        )
    return table


def _from_text(path: Path) -> np.ndarray:
    """The columns as they stand, or in ASTRA's order if their headings name all twelve."""
    table, headings = read_table(path)
    plain = [re.sub(r"[(\[].*|[\W_]", "", heading.casefold()[:40]) for heading in headings]
    wanted = (f"({vector}){axis}" for vector in _HEADINGS for axis in "xyz")
    columns = [[i for i, name in enumerate(plain) if re.fullmatch(w, name)] for w in wanted]
    return table[:, np.ravel(columns)] if all(len(found) == 1 for found in columns) else table


@dataclass(frozen=True, eq=False)
class Movement:
    """How a scan departs from a circle. It is applied once the circle has been calibrated.

    Attributes:
        rise, tilt, stage: as `orbit` takes them.
        shifts: of the panel in each view, in channels and rows.
        panel: the part of the circle's offset that is due to the panel and not to the stage.
        finds_stage: the scanner moves its stage sideways, so the axis shows by how much.
    """

    rise: float = 0.0
    tilt: float = 0.0
    stage: float = 0.0
    shifts: np.ndarray | None = None
    panel: float = 0.0
    finds_stage: bool = False

    @classmethod
    def of(cls, values: Mapping[str, Any], found: Recording) -> "Movement":
        rise, tilt, stage = (checks.number(name, values.get(name, 0)) for name in MOVEMENTS)
        if "vectors" not in values:
            finds_stage = found.panel_offset is not None and "stage_offset" not in values
            return cls(rise, tilt, stage, found.shifts, found.panel_offset or 0, finds_stage)
        if rise or tilt or stage:
            raise InputError(
                "vectors: they define the whole geometry, so leave out --helix, --lamino-angle "
                "and --stage-offset"
            )
        return cls()

    @property
    def leaves_plane(self) -> bool:
        return bool(self.rise or self.tilt)

    def hides_axis(self, stated: bool) -> bool:
        """Whether opposite rays cannot show the axis, or not as well as a `stated` one does."""
        jumps = self.shifts is not None and self.shifts.std(0).max() > _STEADY
        return bool(self.rise or abs(self.tilt) > _UPRIGHT or (jumps and stated))

    def stated_axes(self, known: Mapping[str, Any]) -> list[float]:
        """The channels onto which a moved stage puts the axis: as given, or with the other sign."""
        if not self.stage:
            return []
        g = scanner.build(known)
        if abs(away := self.stage * g.magnification / g.pitch) > g.channels:
            raise InputError(
                f"stage_offset: expected the axis within sight of the detector, got it {away:.0f} "
                "channels from the middle; give the stage's own movement, in the unit of --pitch"
            )
        return [(g.channels - 1) / 2 - self.panel + side * away for side in (1, -1)]

    def reduced(self, known: Mapping[str, Any], crop: scanner.Crop, factor: int) -> "Movement":
        """The same movement, in the cells of a cropped and binned detector."""
        if not (self.stage or self.finds_stage or self.shifts is not None):
            return self
        panel = scanner.reduced({**known, "offset": self.panel}, crop, factor)["offset"]
        shifts = None if self.shifts is None else self.shifts / factor
        return replace(self, panel=panel, shifts=shifts)

    def applied(
        self, circle: Geometry, known: Mapping[str, Any], rows: int, whole: bool
    ) -> Geometry:
        """The circle, moved, on the grid of `known`; or in an offset scan, the `whole` field."""
        channel = circle.pitch / circle.magnification
        stage, aside = self.stage, (self.panel - circle.offset) * channel
        half_field = abs(aside) > HALF_FIELD * circle.channels * channel
        if self.finds_stage and circle.is_fan:
            # Seen from the axis, the panel is slanted by aside / near.
            near, reach = circle.distances[0], circle.channels / 2
            if half_field or abs(aside) / near * reach**2 * channel / near > _BLUR:
                stage = aside
                log.info("the stage is %.4g off the central ray; --stage-offset sets that", stage)
        elif "offset" not in known:
            stage = math.copysign(stage, aside)  # the readings have shown the side
        if not (self.leaves_plane or stage or self.shifts is not None):
            return circle

        height = rows * (known.get("row_pitch") or circle.pitch) / circle.magnification
        if abs(self.rise) > 2 * height:  # a slice is then in the beam for less than half a turn
            message = f"the helix rises {self.rise:g} in a turn, and the beam is {height:.4g} tall"
            warnings.warn(f"{message}, so each slice lacks views", MarsWarning, stacklevel=2)
        moved = circle.replace(offset=circle.offset + stage / channel)
        if not circle.slices:  # a stack's rows are as tall as its slices are apart
            moved = moved.replace(spacing=known.get("row_pitch") or circle.pitch)
        moved = orbit(moved, rows, rise=self.rise, tilt=self.tilt, stage=stage)
        if self.shifts is not None:
            moved = shifted(moved, self.shifts, rows)
        slices = {} if self.leaves_plane else {"slices": circle.slices or rows}
        grid = slices | dict(known)
        if stage and half_field and whole:
            grid.pop("size", None)
        return scanner.regridded(moved, grid)
