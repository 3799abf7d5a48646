"""The refiner's convolution: plainly for any array library, and compiled for the CPU.

Cells are (*size, channels in) and a kernel is (2, 2[, 2], channels in, channels out). Each side of
the result is one cell shorter. BLAS is not used on the CPU, as it would start threads of its own.
"""

import functools
import math
from typing import Any

import numpy as np

from ..runtime.device import Array, namespace
from ..runtime.jit import inlined, kernel
from ..runtime.simd import aligned_zeros, fma, item, load, native_width, splat, store, token
from ..runtime.threads import Workers

_CELLS, _VECTORS = 4, 3  # of the result, which are summed in registers at a time
_TASK = 2**11  # cells of a row, times the groups of rows
# Winograd's F(3, 2) gets three rows of the result from four products, where plainly it takes six:
# result = _RESULTS ((_TAPS kernel) * (_INPUTS cells)). In 3D it serves both axes across the rows.
_INPUTS = np.array([[1, 0, -1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, -1, 0, 1]], np.float32)
_TAPS = np.array([[1, 0], [0.5, 0.5], [0.5, -0.5], [0, 1]], np.float32)
_RESULTS = np.array([[1, 1, 1, 0], [0, 1, -1, 0], [0, 1, 1, 1]], np.float32)


def convolved(
    cells: Array, weights: Array, rim: int = 0, least: float = -math.inf, onto: Array = None
) -> Array:
    """One matrix product for each corner of the kernel.

    Args:
        rim: how many cells of zeros to put round the input.
        least: the input is first raised to this; 0 rectifies it.
        onto: the result is added to this, in place.
    """
    xp, (*sides, inputs) = namespace(cells), cells.shape
    wider = xp.zeros((*(n + 2 * rim for n in sides), inputs), dtype=cells.dtype)
    wider[(*(slice(rim, rim + n) for n in sides), ...)] = xp.maximum(cells, least)
    size = [n + 2 * rim - 1 for n in sides]
    total = xp.zeros((*size, weights.shape[-1]), dtype=cells.dtype) if onto is None else onto
    for corner in np.ndindex(weights.shape[:-2]):
        shifted = wider[(*(slice(c, c + n) for c, n in zip(corner, size, strict=True)), ...)]
        total += xp.reshape(
            xp.reshape(shifted, (-1, inputs)) @ weights[(*corner, ...)], total.shape
        )
    return total


def compiled(
    workers: Workers,
    cells: np.ndarray,
    weights: np.ndarray,
    rim: int = 0,
    least: float = -math.inf,
    onto: np.ndarray | None = None,
) -> np.ndarray:
    """The twin of `convolved`, for float32. `onto` must be contiguous."""
    *sides, inputs = cells.shape
    size, outputs = [n + 2 * rim - 1 for n in sides], weights.shape[-1]
    result = np.zeros((*size, outputs), np.float32) if onto is None else onto
    before, taps, after = (
        functools.reduce(np.kron, [table] * (len(sides) - 1))
        for table in (_INPUTS, _TAPS, _RESULTS)
    )
    # Two neighbours in a row lie end to end, so along it the kernel is a matrix for both at once.
    step = _VECTORS * native_width()
    matrices = aligned_zeros(len(taps), 2 * inputs, -(-outputs // step) * step)
    matrices[..., :outputs] = np.einsum(
        "tc,cio->tio", taps, weights.reshape(-1, 2 * inputs, outputs)
    )
    groups = [-(-n // len(_RESULTS)) for n in size[:-1]]
    firsts = len(_RESULTS) * np.indices(groups).reshape(len(groups), -1)
    sources = _row_numbers(firsts - rim, len(_INPUTS), sides[:-1])
    targets = _row_numbers(firsts, len(_RESULTS), size[:-1])
    rows = np.ascontiguousarray(cells, np.float32).reshape(-1, sides[-1] * inputs)
    given = rows, rim * inputs, np.float32(least), before, matrices, after
    sums, lanes = result.reshape(-1, size[-1] * outputs), token(native_width())
    some = -(-_TASK // size[-1])

    def task(first: int) -> None:
        part = slice(first, first + some)
        _groups(*given, sources[part], targets[part], sums, outputs, lanes)

    workers.map(task, range(0, len(sources), some))
    return result


def _row_numbers(firsts: np.ndarray, count: int, sides: list[int]) -> np.ndarray:
    """(groups, rows): the rows that are `count` each way from each first one; -1 if outside."""
    places = firsts[..., None] + np.indices([count] * len(sides)).reshape(len(sides), 1, -1)
    inside = np.all((places >= 0) & (places < np.reshape(sides, (-1, 1, 1))), axis=0)
    return np.where(inside, np.ravel_multi_index(tuple(places), sides, mode="clip"), -1)


@kernel
def _groups(
    rows: Any,
    rim: int,
    least: Any,
    before: Any,
    matrices: Any,
    after: Any,
    sources: Any,
    targets: Any,
    sums: Any,
    outputs: int,
    lanes: Any,
) -> None:
    across, (_, both, wide) = sums.shape[1] // outputs, matrices.shape
    mixed = np.empty((across + _CELLS) * both // 2, np.float32)
    product = np.empty((across + _CELLS) * outputs + wide, np.float32)
    for group in range(len(sources)):
        for term in range(len(matrices)):
            mixed[:] = 0
            for j, source in enumerate(sources[group]):
                if source >= 0 and before[term, j]:
                    _add(mixed[rim:], before[term, j], rows[source], rows.shape[1], least)
            _multiply(mixed, matrices[term], product, across, outputs, lanes)
            for j, target in enumerate(targets[group]):
                if target >= 0 and after[j, term]:
                    _add(sums[target], after[j, term], product, sums.shape[1], np.float32(-np.inf))


@inlined
def _add(total: Any, factor: Any, values: Any, count: int, least: Any) -> None:
    for i in range(count):
        total[i] += factor * (least if values[i] < least else values[i])


@inlined
def _multiply(row: Any, matrix: Any, product: Any, across: int, outputs: int, lanes: Any) -> None:
    (both, wide), w, zero = matrix.shape, len(lanes), splat(0, lanes)
    inputs = both // 2
    for x in range(0, across, _CELLS):
        # The last channels go first, as their vectors may spill into the cells that follow.
        for out in range(wide - _VECTORS * w, -1, -_VECTORS * w):
            a = b = c = d = (zero, zero, zero)
            for k in range(both):
                weights, first = _loaded(matrix, k * wide + out, lanes), x * inputs + k
                a = _added(a, weights, item(row, first), lanes)
                b = _added(b, weights, item(row, first + inputs), lanes)
                c = _added(c, weights, item(row, first + 2 * inputs), lanes)
                d = _added(d, weights, item(row, first + 3 * inputs), lanes)
            for cell, sums in enumerate((a, b, c, d)):
                for vector in range(_VECTORS):
                    store(product, (x + cell) * outputs + out + vector * w, sums[vector])


@inlined
def _loaded(matrix: Any, j: int, lanes: Any) -> Any:
    w = len(lanes)
    return load(matrix, j, lanes), load(matrix, j + w, lanes), load(matrix, j + 2 * w, lanes)


@inlined
def _added(sums: Any, weights: Any, value: Any, lanes: Any) -> Any:
    x = splat(value, lanes)
    return fma(x, weights[0], sums[0]), fma(x, weights[1], sums[1]), fma(x, weights[2], sums[2])
