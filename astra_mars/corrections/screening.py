"""What a slice's readings show of their detector, before any image is made.

Each step leaves the readings as they are unless its fault stands plainly above the noise.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..core.angles import axis_channel, by_angle, coverage
from ..core.corrections import CORRECTIONS
from ..core.scan import Scan
from .bad_views import find_bad_views
from .beam_level import air_levels, flicker
from .dead_pixels import find_faults, measured
from .rings import stripe_sizes, unfiltered
from .saturation import find_floor, find_saturated
from .zingers import find_hits

_ARC = np.radians(150)  # over less, too much of the object stands still as a stripe does


@dataclass(frozen=True, eq=False)
class Screened:
    """A slice with bad readings as NaN and its beam's level put right, and what the fit must know.

    Attributes:
        counts: how much was put right, by the name of the correction.
        saturated: the readings that are only bounds.
        stripes: for each channel, the standard deviation of what it adds to every view.
        flicker: the standard deviation of what each view adds to every channel.
    """

    scan: Scan
    counts: dict[str, int] = field(default_factory=dict)
    saturated: np.ndarray | None = None
    stripes: np.ndarray | None = None
    flicker: float = 0.0

    def measurements(self) -> Scan:
        """The scan less its bounds, which have no noise."""
        return self.scan if self.saturated is None else without(self.scan, self.saturated)

    def cleared(self, integrals: np.ndarray) -> np.ndarray:
        """Its line integrals with air for the bounds, which is the likeliest thing behind one."""
        if self.saturated is None:
            return integrals
        return np.where(self.saturated, np.minimum(integrals, 0), integrals)


def screen(scan: Scan, skip: Collection[str] = (), *, circular: bool = True) -> Screened:
    """One slice or detector row. A scan that is not `circular` has rays in any places."""
    if set(skip) >= set(CORRECTIONS) or not scan.usable().any():
        return Screened(scan)
    circular = circular and scan.geometry.vectors is None
    order, angles = by_angle(scan.geometry.angles)
    back, counts = np.argsort(order), {}
    saturated, stripes, unsteady = None, None, 0.0
    gains = "rings" not in skip and circular and coverage(angles) > _ARC
    if asked := gains and scan.stripes is not None:
        scan = unfiltered(scan)

    def leave_out(name: str, mask: np.ndarray) -> Scan:
        mask = mask & scan.usable()
        counts[name] = int(np.count_nonzero(mask.any(1) if name == "views" else mask))
        return without(scan, mask) if counts[name] else scan

    def usable(values: np.ndarray) -> np.ndarray:
        return np.where(scan.usable(), values, np.float32(np.nan))

    if "faults" not in skip:
        faults = find_faults(usable(scan.readings), None if scan.counts is None else scan.incident)
        scan = leave_out("faults", np.logical_or.reduce(list(faults.values())))
    sinogram = usable(scan.line_integrals())[order]
    if "hits" not in skip and circular:
        with np.errstate(all="ignore"):
            hits = find_hits(usable(_brightness(scan))[order], angles)
        scan, sinogram[hits] = leave_out("hits", hits[back]), np.nan
    if "saturation" not in skip and scan.counts is not None:
        saturated = find_saturated(usable(scan.counts), scan.incident)
    elif "saturation" not in skip:
        saturated = find_floor(usable(scan.readings))
    levels = None if "levels" in skip or saturated is not None else air_levels(sinogram)
    if levels is not None and levels.any():
        scan, sinogram = _levelled(scan, levels[back]), sinogram - np.float32(levels[:, None])
    if "views" not in skip:
        bad = find_bad_views(sinogram, angles, circular)
        scan, sinogram[bad] = leave_out("views", bad[back, None]), np.nan
    if saturated is not None:
        saturated &= scan.usable()
        counts["saturation"], sinogram[saturated[order]] = int(saturated.sum()), np.nan
    seen = np.isfinite(sinogram).any(1)
    if levels is not None:
        counts["levels"] = int(np.count_nonzero(levels[seen]))
    elif "levels" not in skip and circular and (unsteady := flicker(sinogram)):
        counts["levels"] = int(seen.sum())
    if gains:
        stripes = stripe_sizes(sinogram, axis_channel(scan.geometry), asked)
        counts["rings"] = 0 if stripes is None else int(np.count_nonzero(stripes))
    return Screened(
        scan, {name: n for name, n in counts.items() if n}, saturated, stripes, unsteady
    )


def _brightness(scan: Scan) -> np.ndarray:
    """The share of the beam that passes; or, of numbers in some other unit, 1 less those."""
    if scan.counts is not None:
        return scan.counts / scan.incident
    return np.exp(-np.maximum(scan.readings, -20)) if measured(scan.readings) else 1 - scan.readings


def without(scan: Scan, mask: np.ndarray) -> Scan:
    """The scan with these readings as NaN."""
    readings = np.where(mask, np.float32(np.nan), scan.readings)
    return scan.replace(**{"sinogram" if scan.counts is None else "counts": readings})


def _levelled(scan: Scan, levels: np.ndarray) -> Scan:
    column = np.float32(levels[:, None] if np.ptp(levels) else levels[0])
    incident = None if scan.incident is None else scan.incident * np.exp(-column.clip(-20, 20))
    sinogram = None if scan.sinogram is None else scan.sinogram - column
    return scan.replace(sinogram=sinogram, incident=incident)
