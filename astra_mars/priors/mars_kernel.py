"""The MARS sweep as one compiled kernel; `mars.py` is its plain twin.

It works in pixel terms. With Q_l = O_l ... O_1, layer l explains c_l = Q_l' Z_l of a patch p, and

    u_l = p - sum_{i<l} c_i,    T_l = sum_{i>l} m_i c_i,    Z_l = H(Q_l (u_l - T_l / m_l))

The misfit is sum_l |u_{l+1}|^2 and the gradient 2 sum_l u_{l+1}. So only L products are dense; the
rest skip the rows of Z_l that are zero, and only the other rows are stored. Each SIMD lane is a
patch, and a *group* is as many neighbours in a row as there are lanes.
"""

import mmap
from itertools import accumulate
from typing import Any

import numpy as np

from ..model import Model
from ..model.recipe import Recipe
from ..runtime.jit import inlined, kernel
from ..runtime.simd import (
    aligned_zeros,
    any_above,
    fma,
    if_above,
    item,
    load,
    native_width,
    splat,
    store,
    token,
)
from ..runtime.threads import Workers
from .mars import Mars

_BAND = 16  # rows of patches for one task
_BLOCK = 8  # rows of a product held in registers
_ANALYSE, _REMOVE, _GATHER = range(3)  # the matrices Q_l, -Q_l' and m_l Q_l', each stored by input


class CompiledMars(Mars):
    def __init__(
        self,
        model: Model,
        recipe: Recipe,
        weights: np.ndarray,
        levels: np.ndarray,
        workers: Workers,
    ) -> None:
        super().__init__(model, recipe, weights, levels)
        self._workers, self._lanes = workers, token(native_width())
        width, layers, length = len(self._lanes), model.layers, model.patch**2
        n, m = -(-length // _BLOCK) * _BLOCK, np.arange(layers, 0, -1)[:, None]
        products = np.zeros((layers, n, n))
        products[:, :length, :length] = list(accumulate(model.transforms, _after))
        matrices = aligned_zeros(3, layers, n, n)
        matrices[:] = products.mT, -products, m[..., None] * products
        thresholds = np.full((layers, n), 1e9, np.float32)
        thresholds[:, :length] = np.maximum(recipe.thresholds / np.sqrt(m), 1e-9)
        self._tables = matrices, thresholds, np.array(recipe.ramp, np.float32), model.patch

        down, across = weights.shape
        groups = -(-across // width)
        spare = (0, 0), (0, groups * width - across)
        self._maps = np.pad(self._weights, spare), np.pad(levels, spare, "edge")
        self._image = np.zeros((down + model.patch - 1, groups * width + model.patch - 1), "f4")
        # For each group: how many rows each layer keeps, which they are, and their values. There
        # is room for dense codes, but only the pages in use ever take memory.
        rows = np.zeros((down, groups, layers * n), np.uint8)
        room = mmap.mmap(-1, 4 * rows.size * width, access=mmap.ACCESS_COPY)
        values = np.frombuffer(room, np.float32).reshape(down, groups, -1)
        self._stored = np.zeros((down, groups, layers), np.int32), rows, values

    def _sweep(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        self._image[:, : image.shape[1]] = image
        firsts = range(0, len(self._levels), _BAND)
        total, gradient = 0.0, np.zeros_like(image)
        for first, (value, part) in zip(firsts, self._workers.map(self._band, firsts), strict=True):
            gradient[first : first + len(part)] += part[:, : image.shape[1]]
            total += value
        return total, gradient

    def _band(self, first: int) -> tuple[float, np.ndarray]:
        pixels = self._image[first : first + _BAND + self._model.patch - 1]
        arrays = tuple(array[first : first + _BAND] for array in (*self._maps, *self._stored))
        layers, n = self._tables[1].shape
        work, gradient = aligned_zeros(layers + 4, n * len(self._lanes)), np.zeros_like(pixels)
        return _sweep(pixels, gradient, arrays, self._tables, work, self._lanes), gradient


def _after(first: np.ndarray, then: np.ndarray) -> np.ndarray:
    return np.einsum("ij,jk", then, first, dtype=float)  # not BLAS, which would wake its threads


@kernel
def _sweep(image: Any, gradient: Any, arrays: Any, tables: Any, work: Any, lanes: Any) -> float:
    weights, levels, all_counts, all_rows, all_values = arrays
    matrices, thresholds, ramps, patch = tables
    (layers, n), w, stride = thresholds.shape, len(lanes), image.shape[1]
    # work[l] is T_l, and the last of those stays zero.
    nothing, u, v, q, total = work[layers - 1], work[-4], work[-3], work[-2], work[-1]
    every, zero, cost = np.arange(n).astype(np.uint8), splat(0, lanes), 0.0
    for row in range(all_counts.shape[0]):
        for group in range(all_counts.shape[1]):
            counts, rows = all_counts[row, group], all_rows[row, group]
            values, end = all_values[row, group], counts.sum()
            for layer in range(layers - 1, 0, -1):
                codes = rows[end - counts[layer] : end], values[(end - counts[layer]) * w :]
                _combine(work[layer - 1], work[layer], matrices[_GATHER, layer], codes, lanes)
                end -= counts[layer]

            corner, place = row * stride + group * w, row * weights.shape[1] + group * w
            for i in range(patch):
                for j in range(patch):
                    store(u, (i * patch + j) * w, load(image, corner + i * stride + j, lanes))
                    store(total, (i * patch + j) * w, zero)

            end, penalty, level = 0, zero, load(levels, place, lanes)
            for layer in range(layers):
                m, deeper, energy, kept = layers - layer, work[layer], zero, 0
                for k in range(0, n * w, w):
                    value = fma(splat(-1 / m, lanes), load(deeper, k, lanes), load(u, k, lanes))
                    store(v, k, value)
                    energy = fma(value, value, energy)
                if any_above(energy, splat(1e-12, lanes)):  # else the group is all air
                    _combine(q, nothing, matrices[_ANALYSE, layer], (every, v), lanes)
                    codes = rows[end:], values[end * w :]
                    kept, paid = _shrink(q, thresholds[layer], level, ramps[layer], codes, lanes)
                    _combine(u, u, matrices[_REMOVE, layer], (codes[0][:kept], codes[1]), lanes)
                    penalty = fma(splat(m, lanes), paid, penalty)
                counts[layer], end = kept, end + kept
                for k in range(0, n * w, w):
                    value = load(u, k, lanes)
                    store(total, k, load(total, k, lanes) + value)
                    penalty = fma(value, value, penalty)

            weight = load(weights, place, lanes)
            store(q, 0, weight * penalty)
            cost += q[:w].sum()
            for j in range(patch):  # down the columns, so that a store is not read straight back
                for i in range(patch):
                    at, value = corner + i * stride + j, load(total, (i * patch + j) * w, lanes)
                    store(gradient, at, fma(weight + weight, value, load(gradient, at, lanes)))
    return cost


@inlined
def _shrink(values: Any, thresholds: Any, level: Any, ramp: float, codes: Any, lanes: Any) -> Any:
    """`shrink` and `price` of `model/layers.py`. Keeps the rows that are not zero in every lane."""
    rows, out = codes
    kept, w, zero = 0, len(lanes), splat(0, lanes)
    paid, reach, bend = zero, splat(1 + ramp, lanes), splat(1 / (1 + ramp), lanes)
    slope = splat(1 + 1 / ramp if ramp else 0, lanes)
    for k in range(len(thresholds)):
        value, low = load(values, k * w, lanes), splat(item(thresholds, k), lanes) * level
        size, high = if_above(value, zero, value, zero - value), reach * low
        code = if_above(size, high, size, if_above(size, low, (size - low) * slope, zero))
        store(out, kept * w, if_above(value, zero, code, zero - code))
        rows[kept] = k
        kept += any_above(size, low)  # no branch, as it would often be mispredicted
        code = if_above(code, high, high, code)
        paid = fma(code, low + low - bend * code, paid)
    return kept, paid


@inlined
def _combine(out: Any, base: Any, matrix: Any, codes: Any, lanes: Any) -> None:
    """out[i] = base[i] + sum_k matrix[rows[k], i] values[k], where each item is a vector."""
    rows, values = codes
    n, w = len(matrix), len(lanes)
    for i in range(0, n, _BLOCK):
        a, b = load(base, i * w, lanes), load(base, (i + 1) * w, lanes)
        c, d = load(base, (i + 2) * w, lanes), load(base, (i + 3) * w, lanes)
        e, f = load(base, (i + 4) * w, lanes), load(base, (i + 5) * w, lanes)
        g, h = load(base, (i + 6) * w, lanes), load(base, (i + 7) * w, lanes)
        for k in range(len(rows)):
            value, j = load(values, k * w, lanes), item(rows, k) * n + i
            a = fma(splat(item(matrix, j), lanes), value, a)
            b = fma(splat(item(matrix, j + 1), lanes), value, b)
            c = fma(splat(item(matrix, j + 2), lanes), value, c)
            d = fma(splat(item(matrix, j + 3), lanes), value, d)
            e = fma(splat(item(matrix, j + 4), lanes), value, e)
            f = fma(splat(item(matrix, j + 5), lanes), value, f)
            g = fma(splat(item(matrix, j + 6), lanes), value, g)
            h = fma(splat(item(matrix, j + 7), lanes), value, h)
        for k, value in enumerate((a, b, c, d, e, f, g, h)):
            store(out, (i + k) * w, value)
