"""EP as one compiled kernel; `edge.py` is its plain twin.

Each pixel sums over all of its own neighbours. So a pair is worked out twice, but no two tasks
write to the same place.
"""

import math
from typing import Any

import numpy as np

from ..model.patches import sides
from ..runtime.jit import kernel
from ..runtime.simd import item
from ..runtime.threads import Workers
from .edge import EdgePreserving

_TASK = 2**17  # pixels


class CompiledEdges(EdgePreserving):
    def __init__(
        self, strengths: np.ndarray, delta: float, spacing: float, workers: Workers
    ) -> None:
        super().__init__(np.ascontiguousarray(strengths, np.float32), delta, spacing)
        steps = np.array([(0, *step)[-3:] for step in self._neighbours])
        shares = np.array(list(self._neighbours.values()), np.float32)
        self._workers, self._tables = workers, (np.concat([steps, -steps]), np.tile(shares, 2))

    def update(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        size, gradient = sides(image.shape, 3), np.zeros(image.shape, np.float32)
        flat = np.ascontiguousarray(image, np.float32).ravel(), self._root.ravel(), gradient.ravel()
        rows, some = size[0] * size[1], -(-_TASK // size[2])

        def task(first: int) -> float:
            costs, last = np.zeros(size[2], np.float32), min(first + some, rows)
            _rows(*flat, costs, size, first, last, *self._tables, np.float32(self._delta**-2))
            return float(costs.sum(dtype=float))

        return sum(self._workers.map(task, range(0, rows, some))) / 2, gradient


@kernel
def _rows(
    image: Any, root: Any, gradient: Any, costs: Any, size: Any, first: int, last: int,
    steps: Any, shares: Any, sharpness: Any,
) -> None:  # fmt: skip
    (slices, down, across), one = size, np.float32(1)
    for row in range(first, last):
        for n in range(len(shares)):
            z, y, x = row // down + steps[n, 0], row % down + steps[n, 1], steps[n, 2]
            if not (0 <= z < slices and 0 <= y < down):
                continue
            here, share = row * across + (x < 0), shares[n]
            there = (z * down + y) * across + (x > 0)
            for i in range(across - (x != 0)):
                weight = share * item(root, here + i) * item(root, there + i)
                difference = item(image, here + i) - item(image, there + i)
                square = difference * difference
                length = math.sqrt(one + square * sharpness)
                gradient[np.uint64(here + i)] += weight * difference / length
                costs[np.uint64(i)] += weight * square / (length + one)
