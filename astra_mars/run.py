"""One slice's reconstruction in progress: scan -> weights -> penalty -> solver -> result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks, tuning
from .model import Model
from .model.patches import patch_grid
from .operators import Operator
from .operators.fbp import FBP
from .preprocess.gaps import filled
from .preprocess.noise import paper_data, predicted_data
from .regularizers import CompiledMars, EdgePreserving, Mars, Regularizer
from .result import Reconstruction, Step
from .runtime.device import Array, Device, namespace, to_host
from .runtime.threads import Workers
from .scan import Scan
from .settings import Settings
from .solvers import AlternatingLalm, FastSolver, Problem, Solver, SubsetLalm
from .solvers.base import reciprocal


@dataclass(frozen=True)
class Tools:
    """What is set up once for a geometry. The operator takes lengths in pixels."""

    operator: Operator
    fbp: FBP
    device: Device
    workers: Workers


class Run:
    """Call `step` as often as you like, and `result` at any time."""

    def __init__(
        self,
        tools: Tools,
        scan: Scan,
        settings: Settings,
        model: Model | None,
        init: Any = None,
        support: Any = None,
    ) -> None:
        assert settings.scale is not None
        self._tools, self._geometry, self._model = tools, scan.geometry, model
        self._settings, self._unit = settings, settings.scale / 1000
        self._length = (
            self._unit * scan.geometry.pixel
        )  # the line integral of one unit in one pixel
        integrals, weights = self._weigh(scan)
        size, self._given_start = scan.geometry.size, init is not None
        if init is None:
            cutoff = tuning.start_cutoff(scan.geometry, integrals, weights)
            cutoff = tuning.PAPER_START[0] if settings.paper else cutoff
            init = tools.fbp(filled(integrals, weights > 0), cutoff)
        inside = True if support is None else checks.image("support", support, size) != 0
        upper = math.inf if settings.upper is None else settings.upper
        bounds = [np.where(inside, b / self._unit, 0) for b in (settings.lower or 0, upper)]
        start = np.clip(checks.image("init", init, size) / self._unit, *bounds)
        with tools.device.use():
            arrays = start, integrals / self._length, weights, *bounds
            self._start, self._sinogram, self._weights, *self._bounds = map(
                tools.device.put, arrays
            )
        self._solver: Solver | None = None

    def _weigh(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        settings = self._settings
        if settings.paper:
            integrals, counts = paper_data(scan)
            return integrals, counts * tuning.WEIGHT * self._length**2
        assert settings.noise is not None and settings.noise_growth is not None
        integrals, variances = predicted_data(scan, settings.noise, settings.noise_growth)
        return integrals, tuning.WEIGHT / (variances / self._length**2 + tuning.MODEL_ERROR**2)

    def prepare(self, stop: Callable[[], bool] = lambda: False) -> Solver:
        """Build the solver, if that is not yet done. `stop` can cut the paper's EP start short."""
        if self._solver is None:
            settings, model = self._settings, self._model
            with self._tools.device.use():
                if settings.paper and model is not None and not self._given_start:
                    first = FastSolver(
                        self._problem(self._edges(tuning.PAPER_EP_BETA)), self._start
                    )
                    self._start = first.run(tuning.PAPER_START[1], lambda *_: stop())
                if model is None:
                    assert settings.beta is not None
                    penalty, lalm = self._edges(settings.beta * 2**settings.strength), SubsetLalm
                else:
                    penalty, lalm = self._patches(model), AlternatingLalm  # type: ignore[assignment]
                kind = FastSolver if settings.solver == "fast" else lalm
                self._solver = kind(self._problem(penalty), self._start)
        return self._solver

    def _problem(self, penalty: Regularizer) -> Problem:
        return Problem(self._tools.operator, self._sinogram, self._weights, penalty, *self._bounds)

    def _certainty(self) -> Array:
        """Our k, or the paper's kappa = sqrt(A'w / A'1) with w in counts."""
        operator, xp = self._tools.operator, namespace(self._weights)
        if not self._settings.paper:
            return tuning.certainty(operator.adjoint(self._weights))
        counts = self._weights / (tuning.WEIGHT * self._length**2)
        return xp.sqrt(
            operator.adjoint(counts) * reciprocal(operator.adjoint(xp.ones_like(counts)))
        )

    def _edges(self, beta: float) -> Regularizer:
        return EdgePreserving(beta * self._certainty(), tuning.EP_DELTA)

    def _patches(self, model: Model) -> Regularizer:
        xp, middle = namespace(self._start), model.patch // 2
        down, across = patch_grid(self._start.shape, model.patch)
        weights = levels = xp.ones((down, across), dtype=xp.float32)
        if not self._settings.paper:
            weights = self._certainty()[middle : middle + down, middle : middle + across]
            levels = tuning.threshold_levels(weights)
        recipe = tuning.recipe(self._settings, model, self._geometry)
        if xp is np:
            return CompiledMars(model, recipe, weights, levels, self._tools.workers)
        return Mars(model, recipe, weights, levels)

    def step(self) -> Step:
        """One iteration."""
        solver = self.prepare()
        with self._tools.device.use():
            return solver.step()

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._solver.history) if self._solver else ()

    @property
    def image(self) -> np.ndarray:
        """The estimate so far, as attenuation."""
        with self._tools.device.use():
            image = to_host(self._solver.image if self._solver else self._start)
        return image * np.float32(self._unit)

    def result(self, stopped: str = "iterations") -> Reconstruction:
        settings = self._settings.replace(iterations=len(self.history)).as_dict()
        return Reconstruction(self.image, self._geometry, settings, self.history, stopped)
