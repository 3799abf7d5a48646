"""What a solver asks of a projector."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from ..runtime.device import Array, Device, namespace, to_host


class Operator(Protocol):
    """The system matrix A, on float32 arrays."""

    @property
    def size(self) -> tuple[int, ...]:
        """Of the unknown: (rows, columns), or (slices, rows, columns)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the readings: (views, channels), or (detector rows, views, channels)."""

    def forward(self, image: Array) -> Array:
        """A x"""

    def adjoint(self, sinogram: Array) -> Array:
        """A' y"""

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "Operator"]]:
        """At most `count` evenly spread sets of views, each with its own operator."""


def interleaved(views: int, count: int) -> list[np.ndarray]:
    """The indices of at most `count` evenly spread sets of views."""
    return [np.arange(first, views, count) for first in range(min(count, views))]


def majorizer(operator: Operator, weights: Array) -> Array:
    """D_A = diag(A'W A 1), which is at least A'WA since no entry of A is negative."""
    ones = namespace(weights).ones(operator.size, dtype=weights.dtype)
    return operator.adjoint(weights * operator.forward(ones))


def as_linear_operator(operator: Operator, device: Device | None = None) -> Any:
    """The operator as SciPy's `LinearOperator`, on flattened images and sinograms."""
    from scipy.sparse.linalg import LinearOperator

    device = device or Device()

    def flat(function: Any, shape: tuple[int, ...]) -> Any:
        def apply(vector: np.ndarray) -> np.ndarray:
            with device.use():
                return to_host(function(device.put(vector.reshape(shape)))).ravel()

        return apply

    return LinearOperator(
        (math.prod(operator.shape), math.prod(operator.size)),
        flat(operator.forward, operator.size),
        flat(operator.adjoint, operator.shape),
        dtype=np.float32,
    )


class Stretched:
    """An operator with a gain for each reading."""

    def __init__(self, operator: Any, gains: Array) -> None:
        self._operator, self._gains = operator, gains
        self.name, self.size, self.shape = operator.name, operator.size, operator.shape

    def forward(self, image: Array) -> Array:
        return self._gains * self._operator.forward(image)

    def adjoint(self, sinogram: Array) -> Array:
        return self._operator.adjoint(self._gains * sinogram)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, Operator]]:
        parts = self._operator.subsets(count)
        return [(views, Stretched(part, self._gains[views])) for views, part in parts]


class Stacked:
    """One slice's operator on each slice of a slab, all at once if it has `forward_many`, or
    `takes_slabs`."""

    def __init__(self, operator: Operator, slices: int) -> None:
        self._operator = operator
        self.size, self.shape = (slices, *operator.size), (slices, *operator.shape)

    def forward(self, image: Array) -> Array:
        return self._each("forward", image)

    def adjoint(self, sinogram: Array) -> Array:
        return self._each("adjoint", sinogram)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, Operator]]:
        parts = self._operator.subsets(count)
        return [(views, Stacked(part, self.size[0])) for views, part in parts]

    def _each(self, way: str, slab: Array) -> Array:
        if getattr(self._operator, "takes_slabs", False):
            return getattr(self._operator, way)(slab)
        slices = [slab[k, ...] for k in range(slab.shape[0])]
        many = getattr(self._operator, f"{way}_many", None)
        results = many(slices) if many else list(map(getattr(self._operator, way), slices))
        return namespace(slab).stack(results)


class MatrixOperator:
    """A user's own `LinearOperator`, sparse matrix or array, times `gain`."""

    def __init__(
        self, matrix: Any, size: tuple[int, int], shape: tuple[int, int], gain: float = 1.0
    ) -> None:
        from scipy.sparse.linalg import aslinearoperator

        expected = shape[0] * shape[1], size[0] * size[1]
        if (got := getattr(matrix, "shape", type(matrix).__name__)) != expected:
            raise InputError(f"operator: expected shape (rays, pixels) = {expected}, got {got}")
        self._matrix, self._gain = aslinearoperator(matrix), gain
        self.size, self.shape = size, shape

    def forward(self, image: Array) -> Array:
        return np.float32(self._gain * self._matrix.matvec(image.ravel())).reshape(self.shape)

    def adjoint(self, sinogram: Array) -> Array:
        return np.float32(self._gain * self._matrix.rmatvec(sinogram.ravel())).reshape(self.size)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, Operator]]:
        return [(np.arange(self.shape[0]), self)]
