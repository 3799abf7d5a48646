"""The problem that every solver takes, and the stepping that they share."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.result import Step
from ..priors.protocol import Penalty
from ..projectors.protocol import Operator
from ..runtime.device import Array, namespace, to_host
from ..runtime.fusion import fused, total
from ..runtime.threads import Workers
from .robust import RobustFit

_AIR = 10.0  # the least RMS that a step is measured against, so that a slice of air ends too
_SQUARE = 8  # pixels a side


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise 1/2 |sinogram - A x|_W^2 + penalty(x) for x from `lower` to `upper`.

    The bounds are numbers or images. A `fit` takes the place of the first term, which then only
    bounds its curvature. A step's `change` is that of the pixels that are `shown`, or of all.
    """

    operator: Operator
    sinogram: Array
    weights: Array
    penalty: Penalty
    lower: Array = 0.0
    upper: Array = math.inf
    workers: Workers = field(default_factory=lambda: Workers(1))
    fit: RobustFit | None = None
    shown: Array | None = None

    def misfit(self, image: Array) -> tuple[Any, Array]:
        """The data term, which `float` reads, and its gradient, A'W(Ax - y)."""
        residual = self.operator.forward(image) - self.sinogram
        if self.fit is not None:
            value, weighted = self.fit(residual)
        else:
            value, weighted = _weighted(residual, self.weights)
        return value, self.operator.adjoint(weighted)

    def clip(self, image: Array) -> Array:
        return clip(image, self.lower, self.upper)


@fused
def _weighted(residual: Array, weights: Array) -> tuple[Any, Array]:
    weighted = weights * residual
    return total(weighted * residual) / 2, weighted


@fused
def _squares(image: Array, before: Array, shown: Array | None) -> tuple[Any, Any]:
    moved = image - before
    if shown is not None:
        image, moved = shown * image, shown * moved
    return total(image * image), total(moved * moved)


def clip(image: Array, lower: Array, upper: Array) -> Array:
    xp = namespace(image)
    return xp.minimum(xp.maximum(image, lower), upper)


def reciprocal(diagonal: Array) -> Array:
    """1 / diagonal, and 0 for pixels that neither the data nor the penalty reach."""
    xp = namespace(diagonal)
    return 1 / xp.where(diagonal > 1e-20, diagonal, xp.asarray(math.inf, dtype=diagonal.dtype))


class Solver:
    """Steps towards a minimiser. `run(a)` and then `run(b)` is the same as `run(a + b)`.

    Attributes:
        image: the current estimate. Steps replace it and never write into it.
        history: one `Step` for each iteration so far.
    """

    def __init__(self, problem: Problem, start: Array) -> None:
        self.problem, self.image = problem, problem.clip(start)
        self._before = self.image
        self.history: list[Step] = []

    def step(self) -> Step:
        """One iteration."""
        began, before = time.perf_counter(), self.image
        self._before = before
        cost = self._advance()
        size, moved = map(float, _squares(self.image, before, self.problem.shown))
        change = math.sqrt(moved / max(size, _AIR**2 * math.prod(before.shape)))
        seconds = time.perf_counter() - began + (self.history[-1].seconds if self.history else 0)
        self.history.append(Step(len(self.history) + 1, float(cost), change, seconds))
        return self.history[-1]

    def drift(self) -> float:
        """Like a step's `change`, for the broad part of the last step in the slice that moved most.

        What the readings hardly show, such as a flat end in a cone beam, fills in by steps that
        are small beside the whole volume. Means over squares tell those from the noise's.
        """
        image, shown = to_host(self.image), self.problem.shown
        shown = np.ones(image.shape, bool) if shown is None else to_host(shown) > 0
        moved = (image - to_host(self._before)) * shown
        for axis in (-1, -2):
            moved = np.add.reduceat(moved, np.arange(0, image.shape[axis], _SQUARE), axis) / _SQUARE
        areas = np.maximum(shown.sum((-2, -1)), _SQUARE**2) / _SQUARE**2
        size = np.mean(np.square(image), where=shown) if shown.any() else 0.0
        return math.sqrt(np.max(np.square(moved).sum((-2, -1)) / areas) / max(size, _AIR**2))

    def run(
        self, iterations: int, callback: Callable[[Step, Array], object] | None = None
    ) -> Array:
        """Take up to `iterations` steps; a callback that returns True stops them."""
        for _ in range(iterations):
            step = self.step()
            if callback is not None and callback(step, self.image):
                break
        return self.image

    def _advance(self) -> Any:
        """Replace `image`, and return the cost, which `float` reads."""
        raise NotImplementedError
