"""One block's reconstruction in progress."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.geometry import Geometry
from ..core.options import Given
from ..core.result import Reconstruction, Step
from ..runtime.device import Array, Device
from ..solvers import Solver
from .findings import SETTLED, Findings
from .watch import Watch


class Run:
    """Call `step` as often as you like, and `result` at any time."""

    def __init__(
        self,
        solver: Solver,
        attenuation: Callable[[Array], np.ndarray],
        device: Device,
        geometry: Geometry,
        settings: Given,
        findings: Findings,
    ) -> None:
        self.solver, self._attenuation, self._device = solver, attenuation, device
        self._geometry, self._settings = geometry, settings
        self._findings, self._aloud = findings, False

    def aloud(self) -> "Run":
        """Let it warn by itself, as it is no part of a larger job that would."""
        self._aloud = True
        self._findings.say(self._geometry)
        return self

    def step(self) -> Step:
        """One iteration."""
        with self._device.use():
            return self.solver.step()

    def finish(
        self, watch: Watch, most: int, converged: Callable[[Sequence[Step]], bool]
    ) -> Reconstruction:
        """Step until the stopping rule, the count or the watch says to stop."""
        for _ in range(most):
            if watch.late():
                return self.result("budget")
            if watch.told_to_stop(self.step(), lambda: self.image):
                return self.result("callback")
            if converged(self.solver.history):
                return self.result("converged")
        return self.result("iterations")

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self.solver.history)

    @property
    def image(self) -> np.ndarray:
        """The estimate so far, as attenuation."""
        return self._attenuation(self.solver.image)

    def result(self, stopped: str = "iterations") -> Reconstruction:
        settings = self._settings | {"iterations": len(self.history)}
        if (fit := self.solver.problem.fit) is not None and len(self.history) >= SETTLED:
            with self._device.use():
                self._findings.review(fit, settings, self._geometry.pixel)
        if self._aloud:
            self._findings.say(self._geometry)
        ending = self.history, stopped, self._findings
        return Reconstruction(self.image, self._geometry, settings, *ending)
