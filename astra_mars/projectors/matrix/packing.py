"""ASTRA's matrix, laid out for replay and kept in the cache.

The stored views are dealt into blocks and the image is cut into bands of rows. A *segment* is the
part of one ray in one band, and a *tile* is the segments of one block and band. Forward projection
runs the blocks in parallel and back projection the bands, so no two threads write to one place.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import astra
import numpy as np

from ...runtime import cache
from ...runtime.jit import kernel
from ...runtime.threads import Workers
from ..rays import Rays
from .symmetry import Symmetry, find_symmetry

UNROLL = 4  # a segment is padded with zero weights to a multiple of this
BYTES_PER_ENTRY = 6.3
_LAYOUT = 2  # raise this whenever the arrays' meaning changes
_BLOCK_ENTRIES = 2e6  # ASTRA holds the GIL while it makes a block, so keep them short

log = logging.getLogger(__name__)


class Packed(NamedTuple):
    weights: np.ndarray  # for each entry
    steps: np.ndarray  # for each entry: its pixel less the previous entry's
    segments: np.ndarray  # (ray, first pixel, entries) for each segment
    tiles: np.ndarray  # (first segment, first entry) for each tile, block by block, then the ends
    targets: np.ndarray  # for each stored ray and move: the index in the sinogram, or -1
    blocks: np.ndarray  # the first ray of each block, then the end
    moves: np.ndarray

    @property
    def bands(self) -> int:
        return (len(self.tiles) // 2 - 1) // (len(self.blocks) - 1)


def fits(rays: Rays, budget: float, cached: bool) -> bool:
    """Whether the matrix takes `budget` bytes or less. The cache only spares the counting."""
    geometry = rays.geometry
    most_rays = budget / BYTES_PER_ENTRY / rays.entries() * geometry.channels
    if not most_rays < (count := math.prod(geometry.shape)) <= 8 * most_rays:
        return count <= most_rays  # with no move, or not even with all eight
    name = f"count-{_key(rays)}"
    if not (known := cached and cache.load(name)):
        known = {"stored": np.array([find_symmetry(rays).stored.sum()])}
        if cached:
            cache.store(name, known)
    return bool(known["stored"][0] <= most_rays)


def packed_matrix(rays: Rays, workers: Workers, cached: bool, poll: Callable[[], None]) -> Packed:
    """The matrix, from the cache or from ASTRA."""
    if cached and (arrays := cache.load(_key(rays))):
        return Packed(**arrays)
    symmetry = find_symmetry(rays)
    if rays.entries() * symmetry.stored.sum() / rays.geometry.channels > 10 * _BLOCK_ENTRIES:
        log.info("preparing the projector for this geometry; later runs reuse it from the cache")
    packed = _build(rays, symmetry, workers, poll)
    if cached:
        cache.store(_key(rays), packed._asdict())
    return packed


def _key(rays: Rays) -> str:
    geometry = rays.geometry
    return cache.key(
        _LAYOUT,
        astra.__version__,
        (geometry.beam, geometry.size, rays.kernel, rays.cells),
        np.array([geometry.aspect, *np.divide(geometry.centre, geometry.pixel)], np.float32),
        rays.vectors.astype(np.float32),
        *(getattr(rays.binning, part) for part in ("data", "indices", "indptr")),
    )


def _build(rays: Rays, symmetry: Symmetry, workers: Workers, poll: Callable[[], None]) -> Packed:
    rows, columns = rays.geometry.size
    views = len(symmetry.views)
    count = min(views, max(24, math.ceil(views * rays.entries() / _BLOCK_ENTRIES)))
    band = max(8, min(16, rows // 16))  # rows; eight lanes of a band then fit a small L2 cache
    band = min(band, 2**16 // columns)  # a step has 16 bits
    stored = [symmetry.stored[block::count].ravel() for block in range(count)]
    starts = np.cumsum([0, *map(np.count_nonzero, stored)])

    def pack(block: int) -> list[np.ndarray]:
        poll()
        matrix = rays.matrix(symmetry.views[block::count])[stored[block]]
        matrix.sort_indices()
        arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        return list(_pack(*arrays, starts[block], band * columns, -(-rows // band)))

    parts = workers.map(pack, range(count))
    weights, steps, segments, sizes = (_drain(parts, index) for index in range(4))
    tiles = np.cumsum(np.vstack([[0, 0], sizes.reshape(-1, 2)]), axis=0)
    moves = np.array(symmetry.moves)
    targets = [symmetry.targets[b::count].reshape(-1, len(moves))[stored[b]] for b in range(count)]
    packed = Packed(
        weights, steps, segments, tiles.ravel(), np.concat(targets, None), starts, moves
    )
    for array in packed:
        array.flags.writeable = False  # as they are from the cache, so kernels compile once
    return packed


def _drain(parts: list[Any], index: int) -> np.ndarray:
    """Join one array of every part, freeing each as it goes so that memory does not double."""
    whole = np.empty(sum(part[index].size for part in parts), parts[0][index].dtype)
    end = 0
    for part in parts:
        whole[end : (end := end + part[index].size)] = part[index].ravel()
        part[index] = None
    return whole


@kernel
def _pack(rows: Any, pixels: Any, values: Any, first_ray: int, band_pixels: int, bands: int) -> Any:
    """Sort a CSR matrix into tiles."""
    room = len(values) + (len(rows) - 1) * bands * UNROLL
    weights, steps = np.zeros(room, np.float32), np.zeros(room, np.uint16)
    segments = np.zeros(((len(rows) - 1) * bands, 3), np.int32)
    sizes = np.zeros((bands, 2), np.int64)
    cursors = rows.copy()
    entry = segment = 0
    for band in range(bands):
        for ray in range(len(rows) - 1):
            first = last = cursors[ray]
            while last < rows[ray + 1] and pixels[last] < (band + 1) * band_pixels:
                weights[entry + last - first] = values[last]
                steps[entry + last - first] = pixels[last] - pixels[max(first, last - 1)]
                last += 1
            if last > first:
                length = (last - first + UNROLL - 1) // UNROLL * UNROLL
                segments[segment, 0] = first_ray + ray
                segments[segment, 1] = pixels[first]
                segments[segment, 2] = length
                sizes[band, 0] += 1
                sizes[band, 1] += length
                cursors[ray], entry, segment = last, entry + length, segment + 1
    return weights[:entry], steps[:entry], segments[:segment], sizes
