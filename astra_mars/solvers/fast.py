"""The default solver: preconditioned gradient steps with Nesterov's momentum."""

import math

from ..runtime.device import Array, dot, namespace
from .base import Problem, Solver
from .preconditioner import Preconditioner


class FastSolver(Solver):
    """An iteration fits the codes at the extrapolated image, and steps from there.

    With the codes fixed, a quadratic lies above the cost. The preconditioner is only an estimate,
    so a step is cut back wherever it would pass that quadratic's minimum: it cannot run away.
    """

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(problem, start)
        self._precondition = Preconditioner(problem)
        self._previous, self._t, self._length = self.image, 1.0, 1.0
        self.log = []

    def _advance(self) -> float:
        problem, xp = self.problem, namespace(self.image)
        t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        x = problem.clip(self.image + (self._t - 1) / t * (self.image - self._previous))
        misfit, data_gradient = problem.misfit(x)
        penalty, gradient = problem.regularizer.update(x)
        gradient = gradient + data_gradient

        # Pixels pressed against a bound keep out of the preconditioner, which would mix them in.
        plain = x - self._precondition.diagonal * gradient
        free = xp.astype((plain > problem.lower) & (plain < problem.upper), x.dtype)
        mixed = x - self._length * self._precondition(free * gradient)
        step = problem.clip(free * mixed + (1 - free) * plain) - x

        projected = problem.operator.forward(step)
        curvature = dot(problem.weights * projected, projected)
        curvature += dot(problem.regularizer.curvature * step, step)
        best = -dot(gradient, step) / curvature if curvature > 0 else 1.0
        self._length = min(1.0, self._length * min(max(best, 0.5), 1.1))
        self.log.append((round(best, 2), round(self._length, 2)))
        self._previous, self.image, self._t = self.image, x + min(max(best, 0.0), 1.0) * step, t
        return misfit + penalty
