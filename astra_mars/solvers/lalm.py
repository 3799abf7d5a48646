"""The paper's solvers, both built on relaxed LALM (Nien and Fessler)."""

import math
from collections.abc import Callable

from ..runtime.device import Array, dot, namespace
from .base import Problem, Solver, reciprocal

ALPHA = 1.999


class RelaxedLalm:
    """The recursion, from an image x and the data gradient z there."""

    def __init__(self, problem: Problem, x: Array, z: Array) -> None:
        self._problem, self._steps, self._rho = problem, 0, 1.0
        self._x, self._g, self._h = x, z, problem.majorizer * x - z

    def step(self, data_gradient: Callable[[Array], Array]) -> Array:
        problem, x, g, h, rho = self._problem, self._x, self._g, self._h, self._rho
        d_a, penalty = problem.majorizer, problem.regularizer
        s = rho * (d_a * x - h) + (1 - rho) * g
        x = problem.clip(x - (s + penalty.gradient(x)) * reciprocal(rho * d_a + penalty.curvature))
        z = data_gradient(x)
        g = rho / (rho + 1) * (ALPHA * z + (1 - ALPHA) * g) + g / (rho + 1)
        h = ALPHA * (d_a * x - z) + (1 - ALPHA) * h
        self._steps += 1
        q = math.pi / (ALPHA * (self._steps + 1))
        self._x, self._g, self._h, self._rho = x, g, h, q * math.sqrt(1 - (q / 2) ** 2)
        return x


class AlternatingLalm(Solver):
    """Algorithm 2: two steps of LALM from a fresh start, then one sweep of the codes."""

    def __init__(self, problem: Problem, start: Array, inner: int = 2) -> None:
        super().__init__(problem, start)
        self._inner = inner
        self._misfit, self._z = problem.misfit(self.image)

    def _data_gradient(self, image: Array) -> Array:
        self._misfit, self._z = self.problem.misfit(image)  # the last one starts the next update
        return self._z

    def _advance(self) -> float:
        lalm = RelaxedLalm(self.problem, self.image, self._z)
        for _ in range(self._inner):
            self.image = lalm.step(self._data_gradient)
        return self._misfit + self.problem.regularizer.update(self.image)[0]


class SubsetLalm(Solver):
    """For EP: LALM with ordered subsets and no fresh starts. An iteration visits each subset."""

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(problem, start)
        xp, views = namespace(start), problem.operator.shape[0]
        self._parts = []
        for chosen, operator in problem.operator.subsets(max(1, min(12, views // 96))):
            y, w = (
                xp.take(a, xp.asarray(chosen), axis=0) for a in (problem.sinogram, problem.weights)
            )
            self._parts.append(Problem(operator, y, w * (views / len(chosen)), problem.regularizer))
        self._lalm = RelaxedLalm(problem, self.image, self._parts[-1].misfit(self.image)[1])

    def _advance(self) -> float:
        problem = self.problem
        for part in self._parts:
            self.image = self._lalm.step(lambda x, part=part: part.misfit(x)[1])  # type: ignore[misc]
        residual = problem.operator.forward(self.image) - problem.sinogram
        return (
            dot(problem.weights * residual, residual) / 2
            + problem.regularizer.update(self.image)[0]
        )
