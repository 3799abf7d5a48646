"""A block's readings as the data term takes them: y, W, and what the detector did to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.angles import by_angle
from ..corrections.screening import Screened
from ..readings.gaps import fill_rows
from ..solvers.robust import RobustFit
from . import defaults
from .blocks import Work
from .costs import Cost
from .estimates import Skip, screened
from .resources import Resources

# The penalty weighs more than a true prior would. The gains' must too, or they eat round objects.
# A 3D penalty is the weaker against a ring that runs through all slices.
_FIRM = {2: 4.0, 3: 2.5}  # by the unknown's dimensions


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays are (rows, views, channels).

    Attributes:
        weights: `defaults.WEIGHT` over the variance, with line integrals in the solver's unit.
        rows: what the screening of each found, without its scan.
    """

    integrals: np.ndarray
    weights: np.ndarray
    rows: list[Screened]

    def for_start(self) -> np.ndarray:
        """The line integrals that a starting image is made from."""
        if all(row.saturated is None for row in self.rows):
            return self.integrals
        return np.stack([r.cleared(y) for r, y in zip(self.rows, self.integrals, strict=True)])

    def fit(
        self, resources: Resources, weights: np.ndarray, length: float, skip: Skip
    ) -> RobustFit | None:
        """`weights` are ours, on the device and in the solver's shape; `length` is its unit."""
        if skip is None:
            return None
        views, channels = self.integrals.shape[1:]
        found: dict[str, tuple[list[Any], tuple[int, int], float]] = {
            "saturated": ([row.saturated for row in self.rows], (views, channels), 1.0),
            "stripes": (
                [row.stripes for row in self.rows],
                (1, channels),
                length * _FIRM[weights.ndim],
            ),
            "flicker": ([row.flicker or None for row in self.rows], (1, 1), length),
        }
        arrays = {}
        for name, (parts, shape, unit) in found.items():
            if any(part is not None for part in parts):
                whole = np.array(
                    [np.broadcast_to(0 if p is None else p, shape) for p in parts], "f4"
                )
                arrays[name] = resources.device.put(
                    (whole if weights.ndim == 3 else whole[0]) / unit
                )
        order = None if "outliers" in skip else by_angle(resources.geometry.angles)[0]
        return RobustFit(weights, defaults.WEIGHT, order=order, **arrays)


def read(cost: Cost, skip: Skip, resources: Resources, work: Work, length: float) -> Readings:
    """`length` is the line integral that the solver takes as 1."""
    integrals, weights = np.empty((2, len(work.scans), *resources.geometry.shape), np.float32)

    def weigh(row: int) -> Screened:
        found = screened(work.scans[row], skip, resources)
        integrals[row], trust = cost.data(found.scan)
        weights[row] = defaults.WEIGHT * length**2 * trust
        return replace(found, scan=work.scans[row])  # which is in memory anyway

    rows = list(resources.workers.map(weigh, range(len(work.scans))))
    fill_rows(integrals, weights.any((1, 2)))  # a lost row must not spoil its neighbours' start
    return Readings(integrals, weights, rows)
