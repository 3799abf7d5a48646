"""The default solver: preconditioned gradient steps with Nesterov's momentum."""

import math
from typing import Any

from ..runtime.device import Array, namespace
from ..runtime.fusion import fused, total
from .base import Problem, Solver, clip
from .preconditioner import Preconditioner

_CHECK_EVERY = 8  # iterations, at most, once several checks in a row have passed
_HEAD_START = 3.0  # Nesterov's t at the first step; the start is smooth, so far from the end


class FastSolver(Solver):
    """An iteration fits the codes at the extrapolated image, and steps from there.

    With the codes fixed, a quadratic lies above the cost. A step that would pass that quadratic's
    minimum is cut back, and the preconditioner backs off towards the plain majorizer. So it
    cannot run away. `overshoot` is the share of Kim and Fessler's second momentum (OGM) to add.
    """

    def __init__(self, problem: Problem, start: Array, overshoot: float = 0.0) -> None:
        super().__init__(problem, start)
        self._precondition = Preconditioner(problem)
        self._previous, self._t, self._next_check = self.image, _HEAD_START, 0
        self._overshoot, self._from = overshoot, self.image  # and where the last step began
        self._trust = 0  # iterations between checks

    def _advance(self) -> float:
        problem, diagonal = self.problem, self._precondition.diagonal
        bounds, t = (problem.lower, problem.upper), (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        paces = (self._t - 1) / t, self._overshoot * self._t / t
        x = self._from = extrapolated(self.image, self._previous, self._from, *paces, *bounds)
        misfit, data_gradient = problem.misfit(x)
        penalty, gradient = problem.penalty.update(x)
        gradient, plain, free, masked = _plain_step(x, gradient, data_gradient, diagonal, *bounds)
        step = _step(x, plain, free, self._precondition(masked), *bounds)

        cost, share = float(misfit + penalty), 1.0
        if len(self.history) >= self._next_check or cost > 1.001 * self.history[-1].cost:
            share = self._checked(step, gradient)
        self._previous, self.image, self._t = self.image, _moved(x, step, share, *bounds), t
        return cost

    def _checked(self, step: Array, gradient: Array) -> float:
        """The share of the step that is best along its line. This costs a forward projection."""
        problem = self.problem
        of_data = _curvature(problem.weights, problem.operator.forward(step))
        of_penalty, slope = _along(step, problem.penalty.curvature, gradient)
        curvature = float(of_data + of_penalty)
        best = -float(slope) / curvature if curvature > 0 else 1.0
        if best < 0.9:
            self._precondition.back_off(1.5)
        self._trust = 1 if best < 0.9 else min(2 * self._trust or 1, _CHECK_EVERY)
        self._next_check = len(self.history) + self._trust
        return min(max(best, 0.0), 1.0)


@fused
def extrapolated(
    image: Array, previous: Array, began: Array, momentum: float, overshoot: float, *bounds: Array
) -> Array:
    return clip(image + momentum * (image - previous) + overshoot * (image - began), *bounds)


@fused
def _plain_step(
    x: Array, of_penalty: Array, of_data: Array, diagonal: Array, lower: Array, upper: Array
) -> tuple[Array, ...]:
    """Pixels pressed against a bound keep out of the preconditioner, which would mix them in."""
    gradient = of_penalty + of_data
    plain = x - diagonal * gradient
    free = (plain > lower) & (plain < upper)
    return gradient, plain, free, namespace(x).astype(free, x.dtype) * gradient


@fused
def _step(x: Array, plain: Array, free: Array, preconditioned: Array, *bounds: Array) -> Array:
    return clip(namespace(x).where(free, x - preconditioned, plain), *bounds) - x


@fused
def _moved(x: Array, step: Array, share: float, *bounds: Array) -> Array:
    return clip(x + share * step, *bounds)


@fused
def _curvature(diagonal: Array, step: Array) -> Any:
    return total(diagonal * step * step)


@fused
def _along(step: Array, diagonal: Array, gradient: Array) -> tuple[Any, Any]:
    return _curvature(diagonal, step), total(gradient * step)
