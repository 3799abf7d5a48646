"""Pixels in halves, for channels that are fine enough to see a pixel's shape.

ASTRA's CUDA projectors draw a smooth surface through the pixels, and read each view at a pixel's
centre. On halves they come close to a square pixel, and to each other's transpose.
"""

import math

import numpy as np

from ..core.geometry import MAX_SIDE, Geometry
from ..runtime.device import Array, namespace, on_gpu
from ..runtime.launch import launch, read

_FINE = 1.5  # channels or rows a pixel


def cells_a_pixel(geometry: Geometry) -> tuple[float, float]:
    """Rows a slice and channels a pixel, at the axis. Only a cone beam has the first."""
    g = geometry
    up = g.magnification * g.spacing / g.row_pitch if g.is_cone else 1.0
    return up, g.magnification * g.pixel * math.sqrt(g.aspect) / g.pitch


class Split:
    """Attributes: `geometry`, whose pixels are the parts."""

    def __init__(self, geometry: Geometry) -> None:
        g, lengths = geometry, (geometry.slices, max(geometry.size))
        deep, wide = (
            2 if cells > _FINE and 2 * length <= MAX_SIDE else 1
            for cells, length in zip(cells_a_pixel(g), lengths, strict=True)
        )
        self._parts = deep, wide, wide
        grid = {"size": np.multiply(g.size, wide), "pixel": g.pixel / wide}
        self.geometry = g.replace(**grid, slices=g.slices * deep, spacing=g.spacing / deep)

    def __call__(self, image: Array) -> Array:
        return self._run(image, join=False)

    def join(self, parts: Array) -> Array:
        """The transpose: each pixel's sum."""
        return self._run(parts, join=True)

    def _run(self, given: Array, join: bool) -> Array:
        if max(self._parts) == 1:
            return given
        parts = np.array(self._parts[-given.ndim :])
        whole = (given.shape // parts if join else np.array(given.shape)).tolist()
        shape = tuple(whole if join else (whole * parts).tolist())
        if on_gpu(given):
            out = namespace(given).empty(shape, dtype=given.dtype)
            source = read(__package__, "split.cu", JOIN=int(join))
            launch(source, math.prod(whole), *whole[-2:], *self._parts, given, out)
            return out
        pairs, within = np.stack([whole, parts], 1).ravel(), tuple(range(1, 2 * given.ndim, 2))
        if join:
            return given.reshape(pairs).sum(within)
        return np.broadcast_to(np.expand_dims(given, within), pairs).reshape(shape)
