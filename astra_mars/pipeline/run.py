"""One slice's reconstruction in progress: scan -> weights -> penalty -> solver -> result."""

import math
from collections.abc import Callable

import numpy as np

from ..core.options import Settings
from ..core.result import Reconstruction, Step
from ..core.scan import Scan
from ..errors import InputError
from ..model import Model
from ..model.patches import patch_grid
from ..preprocess.gaps import filled
from ..preprocess.weights import grid_variance, paper_data, predicted_data
from ..priors import CompiledMars, EdgePreserving, Mars, Penalty, Sum
from ..projectors import Operator
from ..runtime.device import Array, namespace, to_host
from ..solvers import AlternatingLalm, FastSolver, Problem, Solver, SubsetLalm
from ..solvers.base import reciprocal
from . import tuning
from .toolkit import Toolkit
from .watch import Watch


class Run:
    """Call `step` as often as you like, and `result` at any time.

    The toolkit and the operator are those of the image with its margin.
    """

    def __init__(
        self,
        tools: Toolkit,
        operator: Operator,
        scan: Scan,
        settings: Settings,
        model: Model | None,
        init: np.ndarray | None = None,
        support: np.ndarray | None = None,
    ) -> None:
        assert settings.scale is not None and settings.margin is not None
        self._tools, self._operator, self._geometry = tools, operator, scan.geometry
        self._settings, self._model, self._unit = settings, model, settings.scale / 1000
        self._length = self._unit * scan.geometry.pixel  # one unit's line integral in one pixel
        self._window = tuple(
            slice(settings.margin, settings.margin + n) for n in scan.geometry.size
        )
        if model is not None and min(tools.geometry.size) < model.patch:
            raise InputError(
                f"expected an image of at least {model.patch} pixels a side, the model's patch, "
                f"got {scan.geometry.size}; use method ep"
            )
        integrals, weights = self._weigh(scan)
        self._given_start = init is not None
        start = np.zeros(tools.geometry.size, np.float32)
        if init is None or settings.margin:
            cutoff = tuning.start_cutoff(scan.geometry, integrals, weights)
            cutoff = tuning.PAPER_START[0] if settings.paper else cutoff
            start = tools.fbp(integrals, cutoff)
        if init is not None:
            start[self._window] = init
        inside = True if support is None else np.pad(support != 0, settings.margin)
        upper = math.inf if settings.upper is None else settings.upper
        bounds = [np.where(inside, b / self._unit, 0) for b in (settings.lower or 0, upper)]
        arrays = np.clip(start / self._unit, *bounds), integrals / self._length, weights, *bounds
        with tools.device.use():
            self._start, self._sinogram, self._weights, *self._bounds = map(
                tools.device.put, arrays
            )
        self._solver: Solver | None = None

    def _weigh(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        settings = self._settings
        if settings.paper:
            integrals, counts = paper_data(scan)
            return filled(integrals, counts > 0), counts * tuning.WEIGHT * self._length**2
        assert settings.noise is not None and settings.noise_growth is not None
        integrals, variances = predicted_data(scan, settings.noise, settings.noise_growth)
        variances += grid_variance(scan, integrals, 1000 * self._unit)
        return integrals, tuning.WEIGHT * self._length**2 / variances

    def _prepared(self, stop: Callable[[], bool] = lambda: False) -> Solver:
        """The solver, built on first use. `stop` can cut the paper's EP start short."""
        if self._solver is None:
            lalm = SubsetLalm if self._model is None else AlternatingLalm
            kind = FastSolver if self._settings.solver == "fast" else lalm
            with self._tools.device.use():
                k = self._certainty()
                if self._settings.paper and self._model is not None and not self._given_start:
                    edges = EdgePreserving(tuning.PAPER_EP_BETA * k, tuning.EP_DELTA)
                    first = FastSolver(self._problem(edges), self._start)
                    self._start = first.run(tuning.PAPER_START[1], lambda *_: stop())
                self._solver = kind(self._problem(self._penalty(k)), self._start)
        return self._solver

    def _problem(self, penalty: Penalty) -> Problem:
        return Problem(self._operator, self._sinogram, self._weights, penalty, *self._bounds)

    def _certainty(self) -> Array:
        """Our k, or the paper's kappa = sqrt(A'w / A'1) with w in counts."""
        operator, xp = self._operator, namespace(self._weights)
        if not self._settings.paper:
            return tuning.certainty(operator.adjoint(self._weights))
        counts = self._weights / (tuning.WEIGHT * self._length**2)
        return xp.sqrt(
            operator.adjoint(counts) * reciprocal(operator.adjoint(xp.ones_like(counts)))
        )

    def _penalty(self, k: Array) -> Penalty:
        settings, model, xp = self._settings, self._model, namespace(k)
        gain = 2**settings.strength
        if model is None:
            assert settings.beta is not None
            return EdgePreserving(settings.beta * gain * k, tuning.EP_DELTA)
        (down, across), middle = patch_grid(k.shape, model.patch), model.patch // 2
        weights = k[middle : middle + down, middle : middle + across]
        weights = xp.ones_like(weights) if settings.paper else weights
        recipe = tuning.recipe(settings, model, self._geometry)
        parts = model, recipe, weights, tuning.threshold_levels(weights, self._geometry)
        mars = CompiledMars(*parts, self._tools.workers) if xp is np else Mars(*parts)
        if settings.paper:
            return mars
        return Sum(mars, EdgePreserving(tuning.FLATTEN_BETA * gain * k, tuning.FLATTEN_DELTA))

    def step(self) -> Step:
        """One iteration."""
        solver = self._prepared()
        with self._tools.device.use():
            return solver.step()

    def finish(self, watch: Watch) -> Reconstruction:
        """Step until the stopping rule, the count or the watch says to stop."""
        settings, count = self._settings, self._settings.iterations
        if not watch.late():
            self._prepared(watch.late)
        for _ in range(tuning.most_iterations(settings) if count is None else count):
            if watch.late():
                return self.result("budget")
            if watch.told_to_stop(self.step(), lambda: self.image):
                return self.result("callback")
            if count is None and tuning.converged(settings, self._geometry, self.history):
                return self.result("converged")
        return self.result("iterations")

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._solver.history) if self._solver else ()

    @property
    def image(self) -> np.ndarray:
        """The estimate so far, as attenuation."""
        with self._tools.device.use():
            image = to_host(self._solver.image if self._solver else self._start)
        return image[self._window] * np.float32(self._unit)

    def result(self, stopped: str = "iterations") -> Reconstruction:
        settings = self._settings.replace(iterations=len(self.history)).as_dict()
        return Reconstruction(self.image, self._geometry, settings, self.history, stopped)
