"""A slab of the volume, solved tile by tile. Each tile has a halo that is solved and dropped."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..core.geometry import Geometry
from ..pipeline import defaults
from ..pipeline.penalties import Site
from ..pipeline.problem import Setting
from ..pipeline.refinement import trusted_share
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..runtime.device import Array, dot, to_host
from ..solvers.base import clip
from ..solvers.local import LocalModel, Tile
from .coarse import Coarse
from .projection import cut
from .scratch import Pieces

HALO = 6  # voxels
SIDE = 132  # the most voxels that a tile keeps each way; with the halo, an FFT of 144
GRAIN = 4  # tiles start at multiples of this, so that a prior's rows of patches fall alike in all
_AIR = 15.0  # a tile with nothing above this, where the main material is 1000, holds only air


class Iteration(NamedTuple):
    softening: float  # see `Tile.solve`
    rough: bool  # see `Site`


class Sources(NamedTuple):
    """What a slab's tiles are made from.

    Attributes:
        filtered: of the `solved` slices, the FDK of the readings or, after a pass, of its residual.
        start: what the last pass left. For the first, any starting images, with NaN between them.
    """

    solved: range
    filtered: np.ndarray
    coarse: Coarse
    start: Pieces | None


@dataclass(frozen=True)
class Tiling:
    """How one pass solves its tiles."""

    setting: Setting
    model: LocalModel
    geometry: Geometry
    iterations: tuple[Iteration, ...]
    first: bool
    last: bool

    def solve(
        self, resources: Resources, watch: Watch, kept: range, sources: Sources
    ) -> tuple[np.ndarray, float, float]:
        """The kept slices, the sum of their tiles' penalties, and the share by which they moved."""
        image = np.empty((len(kept), *self.geometry.size), np.float32)
        inner = slice(kept.start - sources.solved.start, kept.stop - sources.solved.start)

        def one(place: tuple[range, range]) -> tuple[float, float, float]:
            watch.poll()
            (down, across), (start, end, penalty) = place, self._tile(resources, sources, *place)
            own = inner, slice(HALO, HALO + len(down)), slice(HALO, HALO + len(across))
            image[:, down.start : down.stop, across.start : across.stop] = end = end[own]
            return penalty, dot(moved := end - start[own], moved), dot(end, end)

        places = list(itertools.product(*map(_cuts, self.geometry.size)))
        sums = resources.workers.stream(one, places, resources.at_once(len(places)))
        penalty, moved, size = np.sum(list(sums), axis=0)
        return image, penalty, math.sqrt(moved / size) if size else 0.0

    def _tile(
        self, resources: Resources, sources: Sources, down: range, across: range
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Its image before and after, with the halo, and its penalty."""
        size, solved, coarse = self.geometry.size, sources.solved, sources.coarse
        z = _indices(0, len(solved), len(solved))
        y, x = (
            _indices(part.start - HALO, part.stop + HALO, count)
            for part, count in zip((down, across), size, strict=True)
        )
        places, start = (z + solved.start, y, x), _window(sources.filtered, z, y, x)
        filtered = start
        if self.first:
            filtered = start = start + coarse.at(coarse.missing, places, size)
        if sources.start is not None:
            band = sources.start.read(solved, range(y.min(), y.max() + 1), size[1])
            start = np.where(np.isnan(given := _window(band, z, y - y.min(), x)), start, given)
        if not self.first and np.abs(start).max() < _AIR:
            return start, start, 0.0
        weights = coarse.at(coarse.weights, places, size)
        with resources.device.use():
            end, penalty = self._solved(
                resources, *map(resources.device.put, (start, filtered, weights))
            )
            return start, to_host(end), penalty

    def _solved(
        self, resources: Resources, start: Array, filtered: Array, weights: Array
    ) -> tuple[Array, float]:
        setting, k, workers = self.setting, defaults.certainty(weights), resources.workers
        site = Site(k, start, self.geometry, setting.spacing, workers)
        penalty = functools.cache(lambda rough: setting.prior(site._replace(rough=rough)))
        tile = Tile(self.model, weights, bounds := setting.bounds_in_units)
        residual = filtered - tile.blurred(start) if self.first else filtered
        image, value = tile.solve(
            start, residual, ((penalty(i.rough), i.softening) for i in self.iterations)
        )
        if self.last and setting.refiner is not None:
            g, residual = self.geometry, residual - tile.blurred(image - start)
            correction = setting.refiner(image, residual, k, defaults.undersampling(g), workers)
            correction = clip(image + correction, *bounds) - image
            # Were the readings only noise, each would add half of WEIGHT to the data term.
            misfit = defaults.WEIGHT / 2 * g.views * g.channels / math.prod(g.size) * image.size
            image += trusted_share(misfit, *tile.along(correction, residual)) * correction
        return image, value


def _cuts(count: int) -> Iterator[range]:
    for part in cut(range(math.ceil(count / GRAIN)), SIDE // GRAIN):
        yield range(GRAIN * part.start, min(GRAIN * part.stop, count))


def _indices(start: int, stop: int, count: int) -> np.ndarray:
    """From `start` to `stop` or a length that suits an FFT, mirrored at the ends of `count`."""
    wanted = np.arange(start, start + scipy.fft.next_fast_len(stop - start, real=True)) % (
        2 * count
    )
    return np.minimum(wanted, 2 * count - 1 - wanted)


def _window(volume: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    box = volume[:, y.min() : y.max() + 1, x.min() : x.max() + 1]
    return box.take(x - x.min(), 2).take(y - y.min(), 1).take(z, 0)
