"""The units of work. Threads, clusters and checkpoints deal only in these."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan

_HEIGHT, _HALO = 12, 2  # the most slices that a slab keeps, and those that it adds on each side
_VOXELS = 24 * 1024**2  # in a slab; wider slices make thinner slabs


class Block(NamedTuple):
    """One slice, or a slab with a halo. All count from the start of the whole scan."""

    rows: range  # of the detector, which are read
    solved: range  # the slices that are unknowns
    kept: range  # those of them that are output

    @property
    def inner(self) -> slice:
        """Where `kept` lies in `solved`."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Work(NamedTuple):
    """A block with its input."""

    block: Block
    scans: Sequence[Scan]  # one for each row
    init: Sequence[np.ndarray | None] = ()  # one for each slice solved, if any


def slices(count: int) -> list[Block]:
    return [Block(one := range(k, k + 1), one, one) for k in range(count)]


def covering(blocks: Sequence[Block], chosen: Collection[int]) -> list[Block]:
    """Those that give these slices."""
    return [block for block in blocks if any(k in chosen for k in block.kept)]


def halo(patch: int) -> int:
    """The slices that a slab solves past each end, for patches that are this many deep."""
    return max(_HALO, patch // 2)


def slabs(geometry: Geometry, count: int, patch: int) -> list[Block]:
    """At places that depend on the scan alone, so that a part equals that part of the whole."""
    extra = halo(patch)
    height = max(2 * extra, min(_HEIGHT, _VOXELS // math.prod(geometry.size) - 2 * extra))
    number = 1 if count <= height + 2 * extra else math.ceil(count / height)
    blocks = []
    for start, stop in itertools.pairwise(k * count // number for k in range(number + 1)):
        solved = range(max(start - extra, 0), min(stop + extra, count))
        blocks.append(Block(solved, solved, range(start, stop)))
    return blocks
