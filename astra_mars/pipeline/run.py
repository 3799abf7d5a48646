"""One block's reconstruction in progress."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..calibration.notice import leftover_shift
from ..core.geometry import Geometry
from ..core.options import Given
from ..core.result import Reconstruction, Step
from ..errors import InputError
from ..runtime.device import Array, Device, GpuError, to_host
from ..solvers import Problem, Solver
from .defaults import converged
from .resources import Resources
from .summary import SETTLED, Summary
from .watch import Watch

T = TypeVar("T")


class Begun(NamedTuple):
    """A solver that is set up, with the resources that it fitted on."""

    solver: Solver
    tolerance: float
    attenuation: Callable[[Array], np.ndarray]
    resources: Resources
    settings: Given
    summary: Summary
    refine: Callable[[Problem, Array], Array] | None = None


class Run:
    """Call `step` as often as you like, and `result` at any time."""

    def __init__(
        self,
        begin: Callable[[np.ndarray | None, Resources], Begun],
        resources: Resources,
        geometry: Geometry,
    ) -> None:
        """`begin` takes the solver's image so far, if it must carry on with another resources."""
        self._begin, self._geometry, self._aloud = begin, geometry, False
        self._resources, self._history = resources, list[Step]()
        self._saved: np.ndarray | None = None  # the image, while it passes between two solvers
        self._held: list[Solver] = []  # a list, so that it can be emptied once the run is gone
        resources.device.release_after(self, self._held)
        self._set_up()

    def _set_up(self) -> None:
        begun = self._resources.attempt(functools.partial(self._begin, self._saved))
        solver, self._tolerance, self._attenuation = begun[:3]
        self._resources, self._settings, self._summary, self._refine = begun[3:]
        solver.history, self._saved = self._history, None
        self._held.append(solver)

    @property
    def solver(self) -> Solver:
        if not self._held:
            self._set_up()
        return self._held[0]

    @property
    def device(self) -> Device:
        """Where the solver's arrays are now."""
        return self._resources.device

    def aloud(self) -> "Run":
        """Let it warn by itself, as it is no part of a larger job that would."""
        self._aloud = True
        self._summary.say(self._geometry)
        return self

    def step(self) -> Step:
        """One iteration. If the GPU fails it, the run carries on with less on the GPU."""
        return self._surely(self._step)

    def _step(self) -> Step:
        step = self.solver.step()
        if self.device.cupy is not None and not math.isfinite(step.cost + step.change):
            raise GpuError(f"{self.device.name} gave numbers that are not finite")
        return step

    def _review(self) -> None:
        problem = self.solver.problem
        if problem.fit is not None:
            self._summary.review(problem.fit, self._settings, self._geometry.pixel)
            projection = problem.operator.forward(self.solver.image)
            arrays = problem.sinogram - projection, projection, problem.weights
            self._summary.shift = leftover_shift(self._geometry, *map(to_host, arrays))

    def _surely(self, job: Callable[[], T]) -> T:
        """Each time that the GPU fails the job, a new solver takes over the image so far."""
        before, done = self.solver.image, len(self._history)
        try:
            with self.device.use():
                return job()
        except GpuError as error:
            cause = str(error)
        with self.device.use():
            self._saved = before = to_host(before)
        del self._history[done:]
        self._held.clear()
        self._resources = self._resources.lesser(cause)
        return self._surely(job)

    def finish(self, watch: Watch, most: int, settles: bool) -> Reconstruction:
        """Step until the count or the watch says to stop, or, if it `settles`, until it has."""
        for _ in range(most):
            if watch.late():
                return self.result("budget")
            if watch.told_to_stop(self.step(), lambda: self.image):
                return self.result("callback")
            if settles and self._surely(lambda: converged(self.solver, self._tolerance)):
                return self.result("converged")
        return self.result("iterations")

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._history)

    @property
    def image(self) -> np.ndarray:
        """The estimate so far, as attenuation. Only `result` refines it."""
        return self._attenuation(self.solver.image if self._held else self._saved)

    def refined(self) -> Array:
        """The solver's image after the refiner, if the plan has one. The solver is unchanged."""

        def job() -> Array:
            problem, image = self.solver.problem, self.solver.image
            return image if self._refine is None else self._refine(problem, image)

        return self._surely(job)

    def result(self, stopped: str = "iterations") -> Reconstruction:
        if self._held and (len(self.history) >= SETTLED or stopped == "converged"):
            self._surely(self._review)
        settings = self._settings | {"iterations": len(self.history)}
        if self._aloud:
            self._summary.say(self._geometry)
        finite = np.isfinite(image := self.image).all()
        if finite and self._refine is not None and self._history and stopped != "budget":
            solved = self.refined()  # first, as it may move the run off the GPU
            image = self._attenuation(solved)
        elif self._refine is not None:
            settings |= {"refine": False, "refiner": None}
        if not finite:
            raise InputError(
                "the solver's numbers overflowed; check the size of any scale, noise, beta, bound "
                "or starting image that you gave, or leave it out"
            )
        ending = self.history, stopped, self._summary
        return Reconstruction(image, self._geometry, settings, *ending)
