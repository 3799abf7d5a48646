"""What an alignment found, in the user's terms."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.geometry import Geometry
from .movement import Movement


@dataclass(frozen=True, eq=False)
class Alignment:
    """A fitted geometry, beside the given one.

    Attributes:
        before, after: each view's misfit, as a share of the readings' detail.
        binning: how many recorded channels make one of the geometry's.
        first: the recorded channel at which the geometry's begin.
    """

    given: Geometry
    geometry: Geometry
    movement: Movement
    before: np.ndarray
    after: np.ndarray
    binning: int = 1
    first: int = 0

    @property
    def shifts(self) -> np.ndarray:
        """(views, 2): how far each view was out of place, in recorded channels and rows."""
        g = self.given
        cell = np.array([g.pitch, g.row_pitch or g.spacing or g.pixel]) / self.binning
        return -self.movement.shifts * g.magnification / cell

    def describe(self) -> str:
        if self.movement.is_none:
            return (
                "aligned: the projections show nothing wrong with the geometry, which stays as "
                "given"
            )
        before, after = (100 * np.sqrt(np.mean(misfit**2)) for misfit in (self.before, self.after))
        parts = "; ".join(self._findings())
        return f"aligned: {parts}. The misfit goes from {before:.3g} % to {after:.3g} %"

    def _findings(self) -> list[str]:
        g, moved, parts = self.given, self.movement, []
        unit = "" if g.length_unit == "pixel" else f" {g.length_unit}"
        if moved["offset"] or moved["stage"]:
            was, now = (self._axis(geometry) for geometry in (g, self.geometry))
            parts.append(f"the centre of rotation is at channel {now:.2f} (given {was:.2f})")
        if moved["stage"]:
            parts.append(f"the stage offset is {-moved['stage']:.4g}{unit}")
        for name in ("roll", "tilt", "slant"):
            if moved[name]:
                angle = math.degrees(moved[name] + (g.roll if name == "roll" else 0))
                parts.append(f"the panel's {name} is {angle:.3g} degrees")
        if moved["height"]:
            rows = moved["height"] / g.row_pitch * self.binning
            parts.append(
                f"the detector is {abs(rows):.3g} rows {'higher' if rows > 0 else 'lower'}"
            )
        if abs(moved["cone"]) > 1e-3:  # a stage offset brings a trace of it
            near, far = np.divide(g.distances, 1 + moved["cone"])
            parts.append(
                f"the source is {near:.4g}{unit} from the axis and {far:.4g} from the detector"
            )
        for shifts, cells in zip(self.shifts.T, ("channels", "rows"), strict=True):
            if shifts.any():
                usual, most = np.sqrt(np.mean(shifts**2)), np.abs(shifts).max()
                parts.append(f"the views shift by {usual:.2f} {cells} RMS, and {most:.2f} at most")
        return parts

    def _axis(self, geometry: Geometry) -> float:
        """The recorded channel of the origin's shadow, on average over the views."""
        channel, _, depth = geometry.matrices()[..., 3].T
        return float(self.first + (np.mean(channel / depth) + 0.5) * self.binning - 0.5)
