"""The MARS sweep as one compiled kernel; `mars.py` is its plain twin.

It works in pixel terms. With Q_l = O_l ... O_1, layer l explains c_l = Q_l' Z_l of a patch p, and

    u_l = p - sum_{i<l} c_i,    T_l = sum_{i>l} m_i c_i,    Z_l = H(Q_l (u_l - T_l / m_l))

The misfit is sum_l |u_{l+1}|^2 and the gradient 2 sum_l u_{l+1}. So only L products are dense; the
rest skip the rows of Z_l that are zero. Each SIMD lane is a patch, and a *group* is as many
neighbours in a row as there are lanes. The next sweep needs no codes of the first layer. Of the
others it keeps the rows that are not zero, packed end to end.
"""

import numpy as np

from ..model import Model
from ..model.layers import ROUNDING, pixel_filters
from ..model.patches import sides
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

_BAND = 16  # rows of patches for one task, in every slice; no patch is taller
_BLOCK = 8  # rows of a product held in registers
_ANALYSE, _REMOVE, _GATHER = range(3)  # the matrices Q_l, -Q_l' and m_l Q_l', each stored by input
_RULE = 6  # numbers that describe a filter's threshold function and its codes' cost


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
        self._workers, self._lanes, self._box = workers, token(native_width()), sides(model.box, 3)
        layers, length, _ = model.transforms.shape
        n, m = -(-length // _BLOCK) * _BLOCK, np.arange(layers, 0, -1)[:, None]
        products = np.zeros((layers, n, n))
        products[:, :length, :length] = pixel_filters(model.transforms)
        matrices = aligned_zeros(3, layers, n, n)
        matrices[:] = products.mT, -products, m[..., None] * products
        ramp, tail = np.array(recipe.ramp)[:, None], recipe.tail
        top = 1 + ramp - tail  # the code at the top of the ramp, over the threshold
        level = np.maximum(recipe.thresholds / np.sqrt(m), ROUNDING)
        parts = level, 1 + ramp, top / np.where(ramp, ramp, np.inf), tail, top, (1 - tail) / top
        rules = np.full((layers, n, _RULE), 1e6, np.float32)
        rules[:, :length] = np.stack(np.broadcast_arrays(*parts), axis=-1)
        # The gradient is added up down the columns, so that a store is not read straight back.
        order = np.arange(length).reshape(self._box).T.flatten()
        self._tables = matrices, rules, order
        # For each band: how many rows each group and layer keeps, which they are, and their values.
        self._stored: dict[int, tuple[np.ndarray, ...]] = {}

    def __copy__(self) -> "CompiledMars":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _stored=dict(self._stored))  # a sweep replaces its arrays
        return twin

    def deeper_codes(self) -> np.ndarray:
        """Z_l after the first layer, as (layers - 1, filters, patches that have a weight)."""
        width, (layers, n, _), parts = len(self._lanes), self._tables[1].shape, []
        for first, (counts, rows, values) in sorted(self._stored.items()):
            weights = self._weights[..., first : first + _BAND, :]
            weights = _widened(weights, -(-weights.shape[-1] // width) * width, 0)
            live = weights.reshape(-1, width).max(axis=1) > 0
            slots = np.flatnonzero(live.repeat(layers - 1))
            dense = np.zeros((len(counts), n, width), np.float32)
            dense[slots.repeat(counts[: len(slots)]), rows] = values.reshape(-1, width)
            dense = dense.reshape(len(live), layers - 1, n, width).transpose(1, 2, 0, 3)
            parts.append(dense.reshape(layers - 1, n, *weights.shape))
        length, across = self._model.transforms.shape[1], self._weights.shape[-1]
        codes = np.concat(parts, axis=3)[:, :length, ..., :across]
        return codes[:, :, self._weights.reshape(codes.shape[2:]) > 0]

    def _sweep(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, total = np.zeros(image.shape, np.float32), 0.0
        firsts = range(0, self._weights.shape[-2], _BAND)
        for apart in (
            firsts[::2],
            firsts[1::2],
        ):  # alternate bands share no pixel, so tasks do not race
            total += sum(self._workers.map(lambda first: self._band(image, gradient, first), apart))
        return total, gradient

    def _band(self, image: np.ndarray, gradient: np.ndarray, first: int) -> float:
        width, (layers, n, _) = len(self._lanes), self._tables[1].shape
        patches = np.s_[..., first : first + _BAND, :]
        reached = np.s_[..., first : first + _BAND + self._box[1] - 1, :]
        across = -(-self._weights.shape[-1] // width) * width
        weights = _widened(self._weights[patches], across, 0)
        levels = _widened(self._levels[patches], across, 1e6)
        # An odd length keeps the rows of a patch in different sets of the cache.
        pixels = _widened(image[reached], (across + self._box[2] - 1) | 1, 0)
        offsets = np.ravel_multi_index(tuple(np.indices(self._box).reshape(3, -1)), pixels.shape)

        slots = weights.size // width * (layers - 1)
        counts, room = np.zeros(slots, np.int16), (slots + 1) * n  # unused room takes no memory
        new = counts, np.empty(room, np.uint8), np.empty(room * width, np.float32)
        old = self._stored.get(first) or (counts.copy(), *new[1:])
        work = aligned_zeros(layers + 4, n * width)
        scratch = work, np.arange(n, dtype=np.uint8)
        part = np.zeros_like(pixels)
        maps = pixels, part, weights, levels, offsets
        value, end = _sweep(*maps, *old, *new, *self._tables, *scratch, self._lanes)
        self._stored[first] = counts, new[1][:end].copy(), new[2][: end * width].copy()
        part *= 2 * self._recipe.beta
        gradient[reached] += part[..., : image.shape[-1]].reshape(gradient[reached].shape)
        return float(self._recipe.beta * value)


def _widened(band: np.ndarray, width: int, fill: float) -> np.ndarray:
    """A copy with three axes, and longer rows."""
    wider = np.full((*sides(band.shape, 3)[:2], width), fill, np.float32)
    wider[..., : band.shape[-1]] = band
    return wider


# The kernels index flat arrays and take no slices, which would double the time to compile them.
@kernel
def _sweep(  # type: ignore[no-untyped-def]
    image, gradient, weights, levels, offsets,
    old_counts, old_rows, old_values, counts, rows, values,
    matrices, rules, order, work, every, lanes,
):  # fmt: skip
    (layers, n, _), w, (_, down, across) = rules.shape, len(lanes), weights.shape
    # The vectors in `work`: T_l for each layer, of which the last stays zero, and then these.
    size, zero, cost = n * w, splat(0, lanes), 0.0
    nothing, u = (layers - 1) * size, layers * size
    v, q, total = u + size, u + 2 * size, u + 3 * size
    start = read = written = slot = len(every) - n  # numba recompiles helpers for a literal 0
    for place in range(0, weights.size, w):
        weight = load(weights, place, lanes)
        if not any_above(weight, splat(1e-30, lanes)):
            continue
        for layer in range(layers - 1):
            read += item(old_counts, slot + layer)
        at = read
        for layer in range(layers - 1, 0, -1):
            kept, matrix = item(old_counts, slot + layer - 1) + 0, (_GATHER * layers + layer) * n
            at -= kept
            _combine(work, (layer - 1) * size, layer * size, matrices, matrix, n,
                     old_rows, at, kept, old_values, at * w, lanes)  # fmt: skip

        row = place // across
        corner = (row // down * image.shape[1] + row % down) * image.shape[2] + place % across
        for k in range(len(offsets)):
            store(work, u + k * w, load(image, corner + item(offsets, k), lanes))
            store(work, total + k * w, zero)

        penalty, level = zero, load(levels, place, lanes)
        for layer in range(layers):
            m, energy, kept = layers - layer, zero, start
            for k in range(0, size, w):
                deeper = load(work, layer * size + k, lanes)
                value = fma(splat(-1 / m, lanes), deeper, load(work, u + k, lanes))
                store(work, v + k, value)
                energy = fma(value, value, energy)
            if any_above(energy, splat(1e-12, lanes)):  # else the group is all air
                _combine(work, q, nothing, matrices, (_ANALYSE * layers + layer) * n, n,
                         every, start, n, work, v, lanes)  # fmt: skip
                kept, paid = _shrink(work, q, rules, layer, level, rows, written, values, lanes)
                _combine(work, u, u, matrices, (_REMOVE * layers + layer) * n, n,
                         rows, written, kept, values, written * w, lanes)  # fmt: skip
                penalty = fma(splat(m, lanes), paid, penalty)
            if layer:
                counts[slot], slot, written = kept, slot + 1, written + kept
            misfit = zero
            for k in range(0, size, w):
                value = load(work, u + k, lanes)
                store(work, total + k, load(work, total + k, lanes) + value)
                misfit = fma(value, value, misfit)
            penalty = penalty + misfit

        store(work, q, weight * penalty)
        for k in range(w):
            cost += item(work, q + k)
        for i in range(len(offsets)):
            k = item(order, i)
            at, value = corner + item(offsets, k), load(work, total + k * w, lanes)
            store(gradient, at, fma(weight, value, load(gradient, at, lanes)))
    return cost, written


@inlined
def _shrink(work, q, rules, layer, level, rows, at, out, lanes):  # type: ignore[no-untyped-def]
    """`shrink` and `code_cost` of `model/layers.py`. Rows that are all zero are dropped."""
    end, n, w, zero = at, rules.shape[1], len(lanes), splat(0, lanes)
    for k in range(n):
        value = load(work, q + k * w, lanes)
        low = splat(item(rules, (layer * n + k) * _RULE), lanes) * level
        rows[np.uint64(end)] = k
        end += any_above(value * value, low * low)  # no branch, as it would often be mispredicted
    paid = zero
    for i in range(at, end):
        value, j = load(work, q + item(rows, i) * w, lanes), (layer * n + item(rows, i)) * _RULE
        low, reach = splat(item(rules, j), lanes) * level, splat(item(rules, j + 1), lanes)
        slope, bias = splat(item(rules, j + 2), lanes), splat(item(rules, j + 3), lanes) * low
        top, bend = splat(item(rules, j + 4), lanes) * low, splat(item(rules, j + 5), lanes)
        size = if_above(value, zero, value, zero - value)
        code = if_above(size, low, (size - low) * slope, zero)
        code = if_above(size, reach * low, size - bias, code)
        store(out, i * w, if_above(value, zero, code, zero - code))
        bent, hold = if_above(code, top, top, code), low - bias
        paid = fma(bent, hold + hold - bend * bent, fma(bias + bias, code, paid))
    return end - at, paid


@inlined
def _combine(  # type: ignore[no-untyped-def]
    work, out, base, matrices, matrix, n, rows, first, count, values, at, lanes
):
    """out[i] = base[i] + sum_k matrix[rows[k], i] values[k], where each item is a vector."""
    w = len(lanes)
    for i in range(0, n, _BLOCK):
        j = base + i * w
        a, b = load(work, j, lanes), load(work, j + w, lanes)
        c, d = load(work, j + 2 * w, lanes), load(work, j + 3 * w, lanes)
        e, f = load(work, j + 4 * w, lanes), load(work, j + 5 * w, lanes)
        g, h = load(work, j + 6 * w, lanes), load(work, j + 7 * w, lanes)
        for k in range(count):
            value, j = load(values, at + k * w, lanes), (matrix + item(rows, first + k)) * n + i
            a = fma(splat(item(matrices, j), lanes), value, a)
            b = fma(splat(item(matrices, j + 1), lanes), value, b)
            c = fma(splat(item(matrices, j + 2), lanes), value, c)
            d = fma(splat(item(matrices, j + 3), lanes), value, d)
            e = fma(splat(item(matrices, j + 4), lanes), value, e)
            f = fma(splat(item(matrices, j + 5), lanes), value, f)
            g = fma(splat(item(matrices, j + 6), lanes), value, g)
            h = fma(splat(item(matrices, j + 7), lanes), value, h)
        for k, value in enumerate((a, b, c, d, e, f, g, h)):
            store(work, out + (i + k) * w, value)
