"""A block's readings as the data term takes them: y, W, and what the detector did to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Geometry
from ..corrections.metal import metal_correction
from ..corrections.panel_gains import find_gains, remaining
from ..corrections.saturation import cleared
from ..corrections.screening import Screened
from ..readings.gaps import fill_rows
from ..readings.sweep import Sweep
from ..runtime.device import Array, namespace
from ..solvers.robust import RobustFit
from . import defaults
from .blocks import Work
from .costs import Cost
from .estimates import Skip, screener
from .resources import Resources

# The penalty weighs more than a true prior would. The gains' must too, or they eat round objects.
# A 3D penalty is the weaker against a ring that runs through all slices.
_FIRM = {2: 4.0, 3: 2.5}  # by the unknown's dimensions


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays are (rows, views, channels), or broadcast to that.

    Attributes:
        weights: `defaults.WEIGHT` over the variance, with line integrals in the solver's unit.
        faults: those of `RobustFit`'s arrays that any row needs, in the solver's unit.
        means: (rows, 2, channels), from which `find_gains` works; in the unit of `integrals`.
        counts: for each row, how much was corrected.
    """

    integrals: np.ndarray
    weights: np.ndarray
    faults: dict[str, np.ndarray]
    means: np.ndarray
    counts: Sequence[dict[str, int]]

    def for_start(self) -> np.ndarray:
        """The line integrals that a starting image is made from."""
        return cleared(self.integrals, self.faults.get("saturated"))


def read(cost: Cost, skip: Skip, resources: Resources, work: Work, length: float) -> Readings:
    """A block's rows, less the gains that they show between them."""
    readings = read_rows(cost, skip, resources, work, length)
    if skip is None or (gains := find_gains(readings.means, skip.sweep.axis)) is None:
        return readings
    readings.integrals[...] -= gains[:, None]
    if "stripes" in readings.faults:
        readings.faults["stripes"] = remaining(readings.faults["stripes"], gains / length)
    rings = np.count_nonzero(gains, axis=1).tolist()
    return replace(
        readings, counts=[c | {"rings": n} for c, n in zip(readings.counts, rings, strict=True)]
    )


def read_rows(cost: Cost, skip: Skip, resources: Resources, work: Work, length: float) -> Readings:
    """Each row by itself. `length` is the line integral that the solver takes as 1."""
    views, channels = resources.geometry.shape
    integrals, weights = np.empty((2, len(work.scans), views, channels), np.float32)
    screen = screener(skip, work)
    finds_metal = skip is not None and "metal" not in skip.skip and not resources.is_own

    def weigh(row: int) -> Screened:
        found = screen(work.scans[row])
        integrals[row], trust = cost.data(found.scan)
        geometry = found.scan.geometry
        if finds_metal and (metal := metal_correction(integrals[row], geometry, cost.scale)):
            integrals[row] += metal.change
            trust = trust / (1 + trust * metal.variance)
            rays = int(np.count_nonzero(metal.variance))
            found = replace(found, counts=found.counts | {"metal": rays})
        weights[row] = defaults.WEIGHT * length**2 * trust
        return replace(found, scan=work.scans[row])  # which is in memory anyway

    rows = list(resources.workers.map(weigh, range(len(work.scans))))
    fill_rows(integrals, weights.any((1, 2)))  # a lost row must not spoil its neighbours' start
    faults = {}
    for name, parts, shape in (
        ("saturated", [row.saturated for row in rows], (views, channels)),
        (
            "stripes",
            [None if r.stripes is None else r.stripes / length for r in rows],
            (1, channels),
        ),
        ("flicker", [row.flicker / length for row in rows], (1, 1)),
    ):
        if any(map(np.any, parts)):
            filled = [np.broadcast_to(0 if part is None else part, shape) for part in parts]
            faults[name] = np.array(filled, np.float32)
    unknown = np.full((2, channels), np.nan, np.float32)
    means = np.array([unknown if row.means is None else row.means for row in rows])
    return Readings(integrals, weights, faults, means, [row.counts for row in rows])


def robust_fit(
    geometry: Geometry, skip: Skip, weights: Array, faults: Mapping[str, np.ndarray]
) -> RobustFit | None:
    """`weights` are on the device and in the solver's shape; `faults` are those of `Readings`."""
    if skip is None:
        return None
    xp, units = namespace(weights), {"saturated": 1, "stripes": _FIRM[weights.ndim], "flicker": 1}
    arrays = {
        name: xp.asarray((faults[name] if weights.ndim == 3 else faults[name][0]) / unit)
        for name, unit in units.items()
        if name in faults
    }
    order = None if "outliers" in skip.skip else Sweep.of(geometry).order
    return RobustFit(weights, defaults.WEIGHT, order=order, **arrays)
