"""The MARS sweep as one CUDA kernel, `mars.cu`; `mars.py` is its twin. It has not run on a GPU.

It works in the pixel terms of `mars_kernel.py`. Half the gradient of a patch is

    sum_l u_{l+1} = L u_L + sum_l l c_l

so a thread holds only two vectors. Patches add their gradients in fixed point, where the order of
the additions cannot change the sum. Of the layers after the first, the codes that are not zero are
kept: each patch's in a row, with a *label* for each that says which filter of which layer it is.
"""

from typing import Any

import numpy as np

from ..model import Model
from ..model.layers import ROUNDING, pixel_filters
from ..model.patches import sides
from ..model.recipe import Recipe
from ..runtime.device import Array, GpuError, namespace, to_host
from ..runtime.fusion import fused
from ..runtime.launch import launch, read
from .mars import Mars

_FINENESS = 2.0**28  # fixed-point steps in 1, at the greatest weight; int64 then reaches 3e10
_FIRST_ROOM = 8  # codes a patch, before any have been counted
_MOST = 2**32 - 1  # codes, as the index of a patch's first code has 32 bits


class CudaMars(Mars):
    def __init__(self, model: Model, recipe: Recipe, weights: Array, levels: Array) -> None:
        xp, (layers, n, _) = namespace(weights), model.transforms.shape
        super().__init__(model, recipe, weights, levels)
        deep, tall, wide = sides(model.box, 3)
        self._source = read(__package__, "mars.cu", LAYERS=layers, DEEP=deep, TALL=tall, WIDE=wide)
        products = np.pad(pixel_filters(model.transforms), ((0, 0), (0, 0), (0, -n % 4)))
        level = recipe.thresholds / np.sqrt(np.arange(layers, 0, -1))[:, None]
        rules = np.empty((layers, n, 3))
        rules[..., 0], rules[..., 2] = np.maximum(level, ROUNDING), recipe.tail
        rules[..., 1] = np.array(recipe.ramp)[:, None]
        heaviest = to_host(xp.max(weights, axis=-1)).ravel()
        rows = np.flatnonzero(heaviest).astype(np.int32)  # of patches that have a weight
        self._patches = len(rows) * weights.shape[-1]
        self._fineness = _FINENESS / float(heaviest.max() or 1)
        tables = rows, products.astype(np.float32), rules.astype(np.float32)
        self._tables = *map(xp.asarray, tables), weights, levels, self._fineness
        self._room = _FIRST_ROOM * self._patches * (layers > 1)
        starts = xp.full(self._patches * (layers > 1), _MOST, dtype=xp.uint32)
        self._stored = starts, xp.empty(0, dtype=xp.uint16), xp.empty(0, dtype=xp.float32)

    def _sweep(self, image: Array) -> tuple[Any, Array]:
        xp, room = namespace(image), min(self._room, _MOST)
        starts = xp.empty_like(self._stored[0])
        lists = xp.empty(room, dtype=xp.uint16), xp.empty(room, dtype=xp.float32)
        zeros = xp.zeros(1 + image.size, dtype=xp.int64)
        taken, fixed = zeros[:1], xp.reshape(zeros[1:], image.shape)
        given = *self._tables, *self._stored, starts, *lists, room, taken, image, fixed
        value, kept = launch(self._source, self._patches, *image.shape[-2:], *given, sums=2)
        if (need := int(float(kept))) > _MOST:
            raise GpuError(f"the GPU cannot store {need} sparse codes")
        self._room = max(2 * need, self._patches) if starts.size else 0
        if need > room:  # the old codes are untouched, so it can start again
            del given, lists, zeros, taken, fixed
            return self._sweep(image)
        self._stored = starts, *(xp.asarray(part[:need], copy=True) for part in lists)
        beta = self._recipe.beta
        return beta * float(value), _floating(fixed, 2 * beta / self._fineness)


@fused
def _floating(fixed: Array, step: float) -> Array:
    xp = namespace(fixed)
    return xp.astype(fixed, xp.float32) * step
