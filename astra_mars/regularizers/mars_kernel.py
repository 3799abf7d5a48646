"""The MARS sweep as one compiled kernel; `mars.py` is its plain twin.

It works in pixel terms. With Q_l = O_l ... O_1, layer l explains c_l = Q_l' Z_l of a patch p, and

    u_l = p - sum_{i<l} c_i,    T_l = sum_{i>l} m_i c_i,    Z_l = H(Q_l (u_l - T_l / m_l))

The misfit is sum_l |u_{l+1}|^2 and the gradient 2 sum_l u_{l+1}. So only L products are dense; the
rest skip the rows of Z_l that are zero, and only the other rows are stored. Each SIMD lane is a
patch, and a *group* is as many neighbours in a row as there are lanes.
"""

import mmap
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ..model import Model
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


class CompiledMars(Mars):
    def __init__(
        self,
        model: Model,
        strengths: np.ndarray,
        thresholds: Sequence[float],
        workers: Workers,
        width: int | None = None,
        fall=1e9,
        local=None,
    ) -> None:
        super().__init__(model, strengths, thresholds)
        self._workers, self._lanes = workers, token(width or native_width())
        width, layers, length = len(self._lanes), model.layers, model.patch**2
        padded = -(-length // _BLOCK) * _BLOCK
        products = np.zeros((layers, padded, padded))
        products[:, :length, :length] = list(accumulate(model.transforms, lambda q, o: o @ q))
        m = np.arange(layers, 0, -1)
        self._matrices = aligned_zeros(3, layers, padded, padded)
        self._matrices[:] = products.mT, -products, m[:, None, None] * products
        self._levels = (
            np.asarray(thresholds).reshape(layers, -1) / np.sqrt(m)[:, None] * np.ones(padded)
        ).astype(np.float32)
        self.fall = np.float32(fall)

        down, across = strengths.shape
        groups = -(-across // width)
        self._weights = np.pad(strengths, ((0, 0), (0, groups * width - across)))
        self._local = np.pad(
            np.ones_like(strengths) if local is None else local,
            ((0, 0), (0, groups * width - across)),
            mode="edge",
        )
        self._image = np.zeros((down + model.patch - 1, groups * width + model.patch - 1), "f4")
        self._counts = np.zeros((down, groups, layers), np.int32)
        self._rows = np.zeros((down, groups, layers * padded), np.uint8)
        # Room for dense codes, of which only the pages in use ever take memory.
        room = mmap.mmap(-1, 4 * self._rows.size * width, access=mmap.ACCESS_COPY)
        self._values = np.frombuffer(room, np.float32).reshape(down, groups, -1)

    def _sweep(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        patch, columns = self._model.patch, image.shape[1]
        self._image[:, :columns] = image

        def sweep(first: int) -> tuple[float, np.ndarray]:
            band, pixels = (
                slice(first, first + _BAND),
                self._image[first : first + _BAND + patch - 1],
            )
            codes = self._counts[band], self._rows[band], self._values[band]
            gradient = np.zeros_like(pixels)
            scratch = aligned_zeros(
                (len(self._levels) + 5) * self._matrices.shape[-1], len(self._lanes)
            )
            value = _sweep(
                pixels, self._weights[band], patch, self._matrices, self._levels, *codes,
                gradient, scratch.ravel(), self._lanes, self.fall, self._local[band]
            )  # fmt: skip
            return value, gradient

        firsts = range(0, len(self._weights), _BAND)
        total, gradient = 0.0, np.zeros_like(image)
        for first, (value, part) in zip(firsts, self._workers.map(sweep, firsts), strict=True):
            gradient[first : first + len(part)] += part[:, :columns]
            total += value
        return total, gradient


@inlined
def _combine(
    matrix: Any, rows: Any, count: int, values: Any, work: Any, base: int, out: int, lanes: Any
) -> None:
    """work[out + i] = work[base + i] + sum_k matrix[rows[k], i] values[k], in vectors."""
    n, w = len(matrix), len(lanes)
    for i in range(0, n, _BLOCK):
        at = base + i * w
        a, b = load(work, at, lanes), load(work, at + w, lanes)
        c, d = load(work, at + 2 * w, lanes), load(work, at + 3 * w, lanes)
        e, f = load(work, at + 4 * w, lanes), load(work, at + 5 * w, lanes)
        g, h = load(work, at + 6 * w, lanes), load(work, at + 7 * w, lanes)
        for k in range(count):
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
            store(work, out + (i + k) * w, value)


@kernel
def _sweep(
    image: Any,
    weights: Any,
    patch: int,
    matrices: Any,
    levels: Any,
    counts: Any,
    all_rows: Any,
    all_values: Any,
    gradient: Any,
    work: Any,
    lanes: Any,
    fall,
    local,
) -> float:
    layers, n, w, stride = len(levels), matrices.shape[-1], len(lanes), image.shape[1]
    size = n * w
    # `work` holds T_l for each layer, of which the last stays zero, and then these:
    nothing, u, v, q, total = np.arange(layers - 1, layers + 4) * size
    every, zero, cost = np.arange(n).astype(np.uint8), splat(0, lanes), 0.0
    for row in range(counts.shape[0]):
        for group in range(counts.shape[1]):
            count, rows, values = counts[row, group], all_rows[row, group], all_values[row, group]
            end = count.sum()
            for l in range(layers - 1, 0, -1):
                end -= count[l]
                _combine(
                    matrices[2, l],
                    rows[end:],
                    count[l],
                    values[end * w :],
                    work,
                    l * size,
                    (l - 1) * size,
                    lanes,
                )
            corner = row * stride + group * w
            for i in range(patch):
                for j in range(patch):
                    store(
                        work, u + (i * patch + j) * w, load(image, corner + i * stride + j, lanes)
                    )
                    store(work, total + (i * patch + j) * w, zero)
            end, penalty = 0, zero
            loc = load(local, row * weights.shape[1] + group * w, lanes)
            for l in range(layers):
                m = layers - l
                level, share, energy = (
                    splat(levels[l].min(), lanes) * loc,
                    splat(-1 / m, lanes),
                    zero,
                )
                square = level * level
                for k in range(0, size, w):
                    value = fma(share, load(work, l * size + k, lanes), load(work, u + k, lanes))
                    store(work, v + k, value)
                    energy = fma(value, value, energy)
                first, kept = end, zero
                if any_above(energy, square):  # else no coefficient can reach the threshold
                    _combine(matrices[0, l], every, n, work[v:], work, nothing, q, lanes)
                    for k in range(n):
                        value = load(work, q + k * w, lanes)
                        level = splat(levels[l, k], lanes) * loc
                        square = level * level
                        if any_above(value * value, square):
                            if fall < 0:
                                z = value - square / value
                            else:
                                mag = if_above(value, zero, value, zero - value)
                                e = level - (mag - level) * splat(fall, lanes)
                                e = if_above(e, zero, e, zero)
                                z = value - if_above(value, zero, e, zero - e)
                            store(values, end * w, if_above(value * value, square, z, zero))
                            kept = kept + if_above(value * value, square, square, zero)
                            rows[end] = k
                            end += 1
                count[l] = end - first
                if end > first:
                    _combine(
                        matrices[1, l],
                        rows[first:],
                        end - first,
                        values[first * w :],
                        work,
                        u,
                        u,
                        lanes,
                    )
                penalty = fma(splat(m, lanes), kept, penalty)
                for k in range(0, size, w):
                    value = load(work, u + k, lanes)
                    store(work, total + k, load(work, total + k, lanes) + value)
                    penalty = fma(value, value, penalty)
            weight = load(weights, row * weights.shape[1] + group * w, lanes)
            store(work, q, weight * penalty)
            cost += work[q : q + w].sum()
            for j in range(patch):
                for i in range(patch):
                    at, value = (
                        corner + i * stride + j,
                        load(work, total + (i * patch + j) * w, lanes),
                    )
                    store(gradient, at, fma(weight + weight, value, load(gradient, at, lanes)))
    return cost
