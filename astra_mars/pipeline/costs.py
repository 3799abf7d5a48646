"""The paper's cost and ours: all in which they differ. `docs/method.md` explains both.

A cost's fields are options, as they were given or else as a sample of slices shows them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..core.options import Given
from ..core.scan import Scan
from ..projectors import Operator
from ..readings.gaps import filled
from ..readings.weights import grid_variance, paper_data, predicted_data
from ..runtime.device import Array, namespace
from ..solvers.base import reciprocal
from . import defaults
from .estimates import calibrate
from .penalties import Edges, Learned, PaperEdges, PaperLearned
from .resources import Resources


@dataclass(frozen=True)
class OurCost:
    noise: float
    noise_growth: float
    scale: float
    margin: int

    priors: ClassVar[dict[str, Any]] = {"ep": Edges, "mars": Learned, "st": Learned}
    warm_up: ClassVar[int] = 0  # iterations of EP before a penalty with codes
    exact: ClassVar[bool] = False  # whether it needs ASTRA's own weights
    overshoot: ClassVar[float] = 0.8  # of the fast solver; all of it would leave a slow ringing

    @classmethod
    def of(cls, scans: Sequence[Scan], settings: Given, resources: Resources) -> Self:
        return cls(**calibrate(scans, settings, resources))

    def data(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        """y and the inverse of its variance, for one detector row."""
        integrals, variances = predicted_data(scan, self.noise, self.noise_growth)
        return integrals, 1 / (variances + grid_variance(scan, integrals, self.scale))

    def certainty(self, operator: Operator, weights: Array, unit: float) -> Array:
        """k. `unit` is the solver's weight for a variance of 1."""
        return defaults.certainty(operator.adjoint(weights))

    start_and_stop = staticmethod(defaults.start_and_stop)


@dataclass(frozen=True)
class PaperCost:
    scale: float
    margin: int

    priors: ClassVar[dict[str, Any]] = {"ep": PaperEdges, "mars": PaperLearned, "st": PaperLearned}
    warm_up: ClassVar[int] = 30
    exact: ClassVar[bool] = True
    overshoot: ClassVar[float] = 0.0  # with hard thresholds, the path decides where a run ends

    @classmethod
    def of(cls, scans: Sequence[Scan], settings: Given, resources: Resources) -> Self:
        return cls(settings["scale"] or settings["water"], settings["margin"] or 0)

    def data(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        integrals, counts = paper_data(scan)
        return filled(integrals, counts > 0), counts

    def certainty(self, operator: Operator, weights: Array, unit: float) -> Array:
        """kappa = sqrt(A'w / A'1), with w in counts."""
        xp, counts = namespace(weights), weights / unit
        ones = operator.adjoint(xp.ones_like(counts))
        return xp.sqrt(operator.adjoint(counts) * reciprocal(ones))

    def start_and_stop(self, *_: Any) -> tuple[float, float]:
        return 0.4, 2.5e-4


Cost = OurCost | PaperCost
