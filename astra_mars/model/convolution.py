"""The refiner's convolution: plainly for any array library, and compiled for the CPU.

Cells are (*size, channels in) and a kernel is (2, 2[, 2], channels in, channels out). Each side of
the result is one cell shorter. BLAS is not used on the CPU, as it would start threads of its own.
"""

from typing import Any

import numpy as np

from ..runtime.device import Array, namespace
from ..runtime.jit import inlined, kernel
from ..runtime.simd import aligned_zeros, fma, item, load, native_width, splat, store, token
from ..runtime.threads import Workers

_CELLS, _VECTORS = 4, 3  # of the result, which are summed in registers at a time
_TASK = 2**12  # cells


def convolved(cells: Array, weights: Array) -> Array:
    """One matrix product for each corner of the kernel."""
    xp, size = namespace(cells), [n - 1 for n in cells.shape[:-1]]
    total = 0.0
    for corner in np.ndindex(weights.shape[:-2]):
        shifted = cells[(*(slice(c, c + n) for c, n in zip(corner, size, strict=True)), ...)]
        total = total + xp.reshape(shifted, (-1, cells.shape[-1])) @ weights[(*corner, ...)]
    return xp.reshape(total, (*size, weights.shape[-1]))


def compiled(cells: np.ndarray, weights: np.ndarray, workers: Workers) -> np.ndarray:
    """The twin of `convolved`, for float32."""
    *sides, inputs = cells.shape
    size, outputs, step = [n - 1 for n in sides], weights.shape[-1], _VECTORS * native_width()
    # Two neighbours in a row lie end to end, so the kernel is a few rows of twice the inputs.
    matrix = aligned_zeros(weights.size // outputs, -(-outputs // step) * step)
    matrix[:, :outputs] = weights.reshape(-1, outputs)
    rows = np.arange(np.prod(sides[:-1])).reshape(sides[:-1]) * sides[-1] * inputs
    starts, taps = (rows[(slice(end),) * rows.ndim].flatten() for end in (-1, 2))
    cells = np.ascontiguousarray(cells, np.float32).reshape(-1, inputs)
    result = np.empty((len(starts), size[-1], matrix.shape[1]), np.float32)
    some, lanes = -(-_TASK // size[-1]), token(native_width())

    def task(first: int) -> None:
        part = slice(first, first + some)
        _rows(cells, matrix, starts[part], taps, result[part], lanes)

    workers.map(task, range(0, len(starts), some))
    return result.reshape(*size, -1)[..., :outputs]


@kernel
def _rows(cells: Any, matrix: Any, starts: Any, taps: Any, result: Any, lanes: Any) -> None:
    (_, across, outputs), inputs, w = result.shape, cells.shape[1], len(lanes)
    zero = splat(0, lanes)
    for row in range(len(starts)):
        for x in range(0, across, _CELLS):
            # At the end of a row, the last cell is worked out more than once.
            places = x, min(x + 1, across - 1), min(x + 2, across - 1), min(x + 3, across - 1)
            for out in range(0, outputs, _VECTORS * w):
                a = b = c = d = (zero, zero, zero)
                for tap in range(len(taps)):
                    first = item(starts, row) + item(taps, tap)
                    for k in range(2 * inputs):
                        j = (tap * 2 * inputs + k) * outputs + out
                        weights = _loaded(matrix, j, lanes)
                        a = _added(a, weights, item(cells, first + places[0] * inputs + k), lanes)
                        b = _added(b, weights, item(cells, first + places[1] * inputs + k), lanes)
                        c = _added(c, weights, item(cells, first + places[2] * inputs + k), lanes)
                        d = _added(d, weights, item(cells, first + places[3] * inputs + k), lanes)
                for cell, sums in enumerate((a, b, c, d)):
                    j = (row * across + places[cell]) * outputs + out
                    for vector in range(_VECTORS):
                        store(result, j + vector * w, sums[vector])


@inlined
def _loaded(matrix: Any, j: int, lanes: Any) -> Any:
    w = len(lanes)
    return load(matrix, j, lanes), load(matrix, j + w, lanes), load(matrix, j + 2 * w, lanes)


@inlined
def _added(sums: Any, weights: Any, value: Any, lanes: Any) -> Any:
    x = splat(value, lanes)
    return fma(x, weights[0], sums[0]), fma(x, weights[1], sums[1]), fma(x, weights[2], sums[2])
