"""Takes a known amount of scatter and of beam hardening out of one detector row at a time."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..core.corrections import CORRECTIONS
from ..core.scan import Scan
from ..readings.air import LOG
from .beam_hardening import straightened
from .scatter import Overview, less_haze
from .screening import screen

_DARKEST = np.exp(-LOG)


@dataclass(frozen=True, eq=False)
class BeamCorrection:
    """Call it with a row and its number.

    Attributes:
        skip: the corrections that are left out.
        hardening: c, in `y + c y^2`.
        scatter: the haze's share of the beam.
        haze: that haze in the rows of the `overview`.
    """

    skip: Collection[str] = ()
    hardening: float = 0.0
    scatter: float = 0.0
    haze: np.ndarray | None = None
    overview: Overview | None = None

    def __call__(self, scan: Scan, row: int) -> Scan:
        if self.haze is not None and self.overview is not None:
            haze = self.overview.at(self.haze, row, scan.geometry.channels)
            scan = with_transmission(scan, less_haze(transmission_of(scan), haze))
        if self.hardening:  # the curve starts at 0 in air, so the beam's level comes first
            others = [name for name in CORRECTIONS if name not in ("levels", "saturation")]
            scan = straightened(screen(scan, [*others, *self.skip]).scan, self.hardening)
        return scan


def transmission_of(scan: Scan) -> np.ndarray:
    """The share of the beam that passes, with NaN for the readings that have no weight."""
    with np.errstate(all="ignore"):
        passed = np.exp(-scan.readings) if scan.counts is None else scan.counts / scan.incident
    return np.where(scan.usable(), passed, np.float32(np.nan))


def with_transmission(scan: Scan, transmission: np.ndarray) -> Scan:
    """The scan with other readings, of its own kind. Those with no weight are left as they are."""
    if scan.counts is None:
        name, readings = "sinogram", -np.log(np.maximum(transmission, _DARKEST))
    else:
        name, readings = "counts", transmission * scan.incident
    return scan.replace(**{name: np.where(scan.usable(), readings, scan.readings)})
