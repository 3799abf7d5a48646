"""The default solver: preconditioned gradient steps with Nesterov's momentum."""

import math

from ..runtime.device import Array, dot, namespace
from .base import Problem, Solver
from .preconditioner import Preconditioner

_CHECK_EVERY = 4  # iterations, at most, once several checks in a row have passed
_HEAD_START = 3.0  # Nesterov's t at the first step; the start is smooth, so far from the end


class FastSolver(Solver):
    """An iteration fits the codes at the extrapolated image, and steps from there.

    With the codes fixed, a quadratic lies above the cost. A step that would pass that quadratic's
    minimum is cut back, and the preconditioner backs off towards the plain majorizer. So it
    cannot run away.
    """

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(problem, start)
        self._precondition = Preconditioner(problem)
        self._previous, self._t, self._next_check = self.image, _HEAD_START, 0
        self._trust = 0  # iterations between checks

    def _advance(self) -> float:
        problem, xp = self.problem, namespace(self.image)
        t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        x = problem.clip(self.image + (self._t - 1) / t * (self.image - self._previous))
        misfit, data_gradient = problem.misfit(x)
        penalty, gradient = problem.penalty.update(x)
        gradient, cost = gradient + data_gradient, misfit + penalty

        # Pixels pressed against a bound keep out of the preconditioner, which would mix them in.
        plain = x - self._precondition.diagonal * gradient
        free = (plain > problem.lower) & (plain < problem.upper)
        mixed = x - self._precondition(xp.astype(free, x.dtype) * gradient)
        step = problem.clip(xp.where(free, mixed, plain)) - x

        if len(self.history) >= self._next_check or cost > 1.001 * self.history[-1].cost:
            step = self._checked(step, gradient)
        self._previous, self.image, self._t = self.image, problem.clip(x + step), t
        return cost

    def _checked(self, step: Array, gradient: Array) -> Array:
        """The step, no longer than the best along its line. This costs a forward projection."""
        problem = self.problem
        projected = problem.operator.forward(step)
        curvature = dot(problem.weights * projected, projected)
        curvature += dot(problem.penalty.curvature * step, step)
        best = -dot(gradient, step) / curvature if curvature > 0 else 1.0
        if best < 0.9:
            self._precondition.back_off(1.5)
        self._trust = 1 if best < 0.9 else min(self._trust + 1, _CHECK_EVERY)
        self._next_check = len(self.history) + self._trust
        return step * min(max(best, 0.0), 1.0)
