"""EP as one CUDA kernel, `edge.cu`. It has not run on a GPU."""

from typing import Any

import numpy as np

from ..model.patches import sides
from ..runtime.device import Array, namespace
from ..runtime.launch import launch, read
from .edge import EdgePreserving


class CudaEdges(EdgePreserving):
    def __init__(self, strengths: Array, delta: float, spacing: float) -> None:
        super().__init__(strengths, delta, spacing)
        xp = namespace(strengths)
        steps = [sign * np.array((0, *s)[-3:], "i4") for s in self._neighbours for sign in (1, -1)]
        shares = np.array([*self._neighbours.values()], np.float32).repeat(2)
        self._tables = len(steps), xp.asarray(np.array(steps)), xp.asarray(shares), delta**-2.0

    def update(self, image: Array) -> tuple[Any, Array]:
        gradient = namespace(image).empty(image.shape, dtype=image.dtype)
        given = *sides(image.shape, 3), *self._tables, self._root, image, gradient
        (twice,) = launch(read(__package__, "edge.cu"), image.size, *given, sums=1)
        return twice / 2, gradient
