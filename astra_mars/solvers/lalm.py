"""The paper's solvers, both built on the relaxed LALM of Nien and Fessler."""

import math
from collections.abc import Callable

from ..projectors.protocol import majorizer
from ..runtime.device import Array, dot, namespace
from .base import Problem, Solver, reciprocal

ALPHA = 1.999
INNER = 2  # steps for each sweep of the codes


class RelaxedLalm:
    """The recursion, from an image x and the data gradient z there."""

    def __init__(self, problem: Problem, d_a: Array, x: Array, z: Array) -> None:
        self._problem, self._d_a, self._steps, self._rho = problem, d_a, 0, 1.0
        self._x, self._g, self._h = x, z, d_a * x - z

    def step(self, misfit: Callable[[Array], tuple[float, Array]]) -> Array:
        x, g, h, rho, d_a = self._x, self._g, self._h, self._rho, self._d_a
        penalty = self._problem.penalty
        s = rho * (d_a * x - h) + (1 - rho) * g
        x = x - (s + penalty.gradient(x)) * reciprocal(rho * d_a + penalty.curvature)
        x = self._problem.clip(x)
        _, z = misfit(x)
        g = rho / (rho + 1) * (ALPHA * z + (1 - ALPHA) * g) + g / (rho + 1)
        h = ALPHA * (d_a * x - z) + (1 - ALPHA) * h
        self._steps += 1
        q = math.pi / (ALPHA * (self._steps + 1))
        self._x, self._g, self._h, self._rho = x, g, h, q * math.sqrt(1 - (q / 2) ** 2)
        return x


class AlternatingLalm(Solver):
    """Algorithm 2: two steps of LALM from a fresh start, then one sweep of the codes."""

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(problem, start)
        self._d_a = majorizer(problem.operator, problem.weights)
        self._misfit(self.image)

    def _misfit(self, image: Array) -> tuple[float, Array]:
        self._last = self.problem.misfit(image)  # its gradient also starts the next update
        return self._last

    def _advance(self) -> float:
        lalm = RelaxedLalm(self.problem, self._d_a, self.image, self._last[1])
        for _ in range(INNER):
            self.image = lalm.step(self._misfit)
        return self._last[0] + self.problem.penalty.update(self.image)[0]


class SubsetLalm(Solver):
    """For EP: LALM with ordered subsets and no fresh starts. An iteration visits each subset."""

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(problem, start)
        xp, views = namespace(start), problem.operator.shape[0]
        self._parts = []
        for chosen, operator in problem.operator.subsets(max(1, min(6, views // 96))):
            sinogram = xp.take(problem.sinogram, xp.asarray(chosen), axis=0)
            weights = xp.take(problem.weights, xp.asarray(chosen), axis=0) * (views / len(chosen))
            self._parts.append(Problem(operator, sinogram, weights, problem.penalty))
        d_a = majorizer(problem.operator, problem.weights)
        self._lalm = RelaxedLalm(problem, d_a, self.image, self._parts[-1].misfit(self.image)[1])

    def _advance(self) -> float:
        problem = self.problem
        for part in self._parts:
            self.image = self._lalm.step(part.misfit)
        residual = problem.operator.forward(self.image) - problem.sinogram
        penalty, _ = problem.penalty.update(self.image)
        return dot(problem.weights * residual, residual) / 2 + penalty
