"""One slice's reconstruction in progress: scan -> weights -> penalty -> solver -> result."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import checks, tuning
from .model import Model
from .model.patches import patch_grid
from .operators import Operator
from .operators.fbp import FBP
from .preprocess.noise import paper_data, predicted_data
from .regularizers import CompiledMars, EdgePreserving, Mars, Regularizer
from .result import Reconstruction, Step
from .runtime.device import Array, Device, namespace, to_host
from .runtime.threads import Workers
from .scan import WATER, Scan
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
        init: np.ndarray | None = None,
        support: np.ndarray | None = None,
    ) -> None:
        self._tools, self._geometry, self._model = tools, scan.geometry, model
        self.settings = settings
        assert settings.scale is not None
        self._unit = settings.scale / 1000
        length = self._unit * scan.geometry.pixel
        if settings.paper:
            integrals, weights = paper_data(scan)
            self._counts = tools.device.put(weights)
            weights = weights * (5e4 * length) ** 2
        else:
            integrals, variances = predicted_data(scan, settings.noise, settings.noise_growth)
            weights = 5e4**2 / (variances / length**2 + tuning.MODEL_ERROR**2)
        self._data = tools.device.put(integrals / length), tools.device.put(weights)
        self._warm = init is None and model is not None
        if init is None:
            init = tools.fbp(integrals, tuning.START_CUTOFF)
        self._image = tools.device.put(
            checks.image("init", init, scan.geometry.size) / self._unit
        ).clip(0)
        self._solver: Solver | None = None

    def prepare(self, stop: Callable[[], bool] = lambda: False) -> None:
        if self._solver is not None:
            return
        settings, operator = self.settings, self._tools.operator
        xp = namespace(self._image)
        if settings.paper:
            k = xp.sqrt(
                operator.adjoint(self._counts)
                * reciprocal(operator.adjoint(xp.ones_like(self._counts)))
            )
        else:
            k = xp.sqrt(operator.adjoint(self._data[1])) / 23.5
        beta = settings.beta * 2**settings.strength
        if self._warm:
            start = FastSolver(
                Problem(operator, *self._data, EdgePreserving(k * tuning.EP_BETA, tuning.EP_DELTA)),
                self._image,
            )
            self._image = start.run(tuning.start_iterations(settings), lambda *_: stop())
        if self._model is None:
            penalty = EdgePreserving(k * beta, tuning.EP_DELTA)
        else:
            p = self._model.patch
            down, across = patch_grid(k.shape, p)
            k = k[p // 2 :, p // 2 :][:down, :across] / 10
            penalty = CompiledMars(
                self._model,
                beta * (xp.ones_like(k) if settings.paper else k),
                settings.gamma,
                self._tools.workers,
            )
        kind = (
            FastSolver
            if settings.solver == "fast"
            else SubsetLalm
            if self._model is None
            else AlternatingLalm
        )
        self._solver = kind(Problem(operator, *self._data, penalty), self._image)

    def step(self) -> Step:
        self.prepare()
        return self._solver.step()

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._solver.history) if self._solver else ()

    @property
    def image(self) -> np.ndarray:
        return to_host(self._solver.image if self._solver else self._image) * np.float32(self._unit)

    def result(self, stopped: str = "iterations") -> Reconstruction:
        settings = self.settings.replace(iterations=len(self.history)).as_dict()
        return Reconstruction(self.image, self._geometry, settings, self.history, stopped)
