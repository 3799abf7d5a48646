"""What a solver asks of a penalty."""

from functools import reduce
from operator import add
from typing import Protocol, runtime_checkable

from ..runtime.device import Array


@runtime_checkable
class Penalty(Protocol):
    """A penalty, with beta included. It may hold hidden variables, such as codes."""

    curvature: Array  # D_R: a diagonal that majorizes the Hessian while the hidden variables stand

    def update(self, image: Array) -> tuple[float, Array]:
        """Fit the hidden variables to `image`; return the penalty there and its gradient."""

    def gradient(self, image: Array) -> Array:
        """The gradient, with the hidden variables as they stand."""


class Sum:
    """Several penalties as one."""

    def __init__(self, *parts: Penalty) -> None:
        self._parts = parts
        self.curvature = reduce(add, (part.curvature for part in parts))

    def update(self, image: Array) -> tuple[float, Array]:
        values, gradients = zip(*(part.update(image) for part in self._parts), strict=True)
        return sum(values), reduce(add, gradients)

    def gradient(self, image: Array) -> Array:
        return reduce(add, (part.gradient(image) for part in self._parts))
