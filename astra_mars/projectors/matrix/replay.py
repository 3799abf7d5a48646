"""The fast CPU path: each of ASTRA's weights feeds one multiply-add over several lanes.

A lane holds one slice under one move of `symmetry.py`; `packing.py` has the layout.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.geometry import Geometry
from ...runtime.jit import kernel
from ...runtime.simd import aligned_zeros, fma, item, load, prefetch, splat, store, token
from ...runtime.threads import Workers
from .packing import UNROLL, Packed
from .symmetry import moved, moved_back

LANES = 8
_AHEAD = 1024  # entries; on a busy memory bus the processor's own prefetching falls behind
_ROWS = 64  # of the image, interleaved at a time so that they stay in cache


class ReplayOperator:
    """Attributes: `slices`, the number of images that one pass can take at little extra cost."""

    name = "matrix"

    def __init__(
        self, geometry: Geometry, packed: Packed, workers: Workers, blocks: np.ndarray | None = None
    ) -> None:
        self._geometry, self._packed, self._workers = geometry, packed, workers
        self._moves = [int(move) for move in packed.moves]
        self._blocks = np.arange(len(packed.blocks) - 1) if blocks is None else blocks
        self._targets = packed.targets.reshape(-1, len(self._moves))
        self.views = np.arange(geometry.views)
        if blocks is not None:
            reached = np.concat([self._targets[slice(*packed.blocks[b : b + 2])] for b in blocks])
            self.views = np.unique(reached[reached >= 0] // geometry.channels)
        self.size, self.shape = geometry.size, (len(self.views), geometry.channels)
        self.slices = LANES // len(self._moves)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._forward([image])[0]

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._adjoint([sinogram])[0]

    def forward_many(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._in_passes(self._forward, images)

    def adjoint_many(self, sinograms: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._in_passes(self._adjoint, sinograms)

    def _in_passes(self, project: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        firsts = range(0, len(arrays), self.slices)
        return [result for k in firsts for result in project(arrays[k : k + self.slices])]

    def _forward(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        pixels, rays, lanes = self._buffers(len(images))
        copies = [moved(image, move) for image in images for move in self._moves]

        def interleave(row: int) -> None:
            for lane, copy in enumerate(copies):
                pixels[row : row + _ROWS, :, lane] = copy[row : row + _ROWS]

        # One more place at the end takes the lanes that yield nothing.
        sinograms = np.empty((len(images), np.prod(self._geometry.shape) + 1), np.float32)

        def project(blocks: np.ndarray) -> None:
            # Band by band, so that a band of the image is fetched once for all of these blocks.
            tiles = (blocks * self._packed.bands + np.arange(self._packed.bands)[:, None]).ravel()
            _forward(*self._packed[:4], tiles, pixels.ravel(), rays.ravel(), lanes)
            for block in blocks:
                own = slice(*self._packed.blocks[block : block + 2])
                for index, sinogram in enumerate(sinograms):
                    sinogram[self._targets[own]] = rays[own, self._lanes_of(index)]

        self._workers.map(interleave, range(0, self.size[0], _ROWS))
        self._workers.map(project, np.array_split(self._blocks, 2 * self._workers.threads))
        gain = np.float32(self._geometry.pixel)
        return [gain * s[:-1].reshape(self._geometry.shape)[self.views] for s in sinograms]

    def _adjoint(self, sinograms: Sequence[np.ndarray]) -> list[np.ndarray]:
        pixels, rays, lanes = self._buffers(len(sinograms))
        for index, sinogram in enumerate(sinograms):
            whole = np.zeros((self._geometry.views + 1, self.shape[1]), np.float32)
            whole[self.views] = sinogram
            rays[:, self._lanes_of(index)] = whole.take(self._targets, mode="wrap")

        def smear(band: int) -> None:
            tiles = self._blocks * self._packed.bands + band
            _adjoint(*self._packed[:4], tiles, pixels.ravel(), rays.ravel(), lanes)

        self._workers.map(smear, range(self._packed.bands))
        planes = np.empty((len(lanes), *self.size), np.float32)

        def separate(row: int) -> None:
            planes[:, row : row + _ROWS] = np.moveaxis(pixels[row : row + _ROWS], 2, 0)

        self._workers.map(separate, range(0, self.size[0], _ROWS))
        gain = np.float32(self._geometry.pixel)
        lanes_of = map(self._lanes_of, range(len(sinograms)))
        return [gain * moved_back(planes[own], self._moves) for own in lanes_of]

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "ReplayOperator"]]:
        parts = [
            ReplayOperator(self._geometry, self._packed, self._workers, self._blocks[first::count])
            for first in range(min(count, len(self._blocks)))
        ]
        return [(np.searchsorted(self.views, part.views), part) for part in parts]

    def _lanes_of(self, index: int) -> slice:
        return slice(index * len(self._moves), (index + 1) * len(self._moves))

    def _buffers(self, slices: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        width = 1 << (slices * len(self._moves) - 1).bit_length()
        rays = aligned_zeros(len(self._targets), width)
        return aligned_zeros(*self.size, width), rays, token(width)


@kernel
def _forward(
    weights: Any, steps: Any, segments: Any, ends: Any, tiles: Any, x: Any, y: Any, lanes: Any
) -> None:
    width = len(lanes)
    for tile in tiles:
        entry = ends[2 * tile + 1]
        for segment in range(3 * ends[2 * tile], 3 * ends[2 * tile + 2], 3):
            ray, pixel = item(segments, segment) * width, np.int64(item(segments, segment + 1))
            end = entry + item(segments, segment + 2)
            a = b = c = d = splat(0, lanes)  # four sums hide the latency of the multiply-add
            while entry < end:
                prefetch(weights, entry + _AHEAD)
                prefetch(steps, entry + _AHEAD)
                pixel += item(steps, entry)
                a = fma(splat(item(weights, entry), lanes), load(x, pixel * width, lanes), a)
                pixel += item(steps, entry + 1)
                b = fma(splat(item(weights, entry + 1), lanes), load(x, pixel * width, lanes), b)
                pixel += item(steps, entry + 2)
                c = fma(splat(item(weights, entry + 2), lanes), load(x, pixel * width, lanes), c)
                pixel += item(steps, entry + 3)
                d = fma(splat(item(weights, entry + 3), lanes), load(x, pixel * width, lanes), d)
                entry += UNROLL
            store(y, ray, load(y, ray, lanes) + ((a + b) + (c + d)))


@kernel
def _adjoint(
    weights: Any, steps: Any, segments: Any, ends: Any, tiles: Any, x: Any, y: Any, lanes: Any
) -> None:
    width = len(lanes)
    for tile in tiles:
        entry = ends[2 * tile + 1]
        for segment in range(3 * ends[2 * tile], 3 * ends[2 * tile + 2], 3):
            value = load(y, item(segments, segment) * width, lanes)
            pixel = np.int64(item(segments, segment + 1))
            end = entry + item(segments, segment + 2)
            while entry < end:
                prefetch(weights, entry + _AHEAD)
                prefetch(steps, entry + _AHEAD)
                for _ in range(UNROLL):
                    pixel += item(steps, entry)
                    weight, at = splat(item(weights, entry), lanes), pixel * width
                    store(x, at, fma(weight, value, load(x, at, lanes)))
                    entry += 1
