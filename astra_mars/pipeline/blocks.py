"""The units of work. Threads, clusters and checkpoints deal only in these."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core import cone, regions
from ..core.geometry import Geometry
from ..core.options import Given
from ..core.scan import Scan
from ..errors import InputError

_HEIGHT, _HALO = 12, 2  # the most slices that a slab keeps, and those that it adds on each side
_VOXELS = 24 * 1024**2  # in a slab; wider slices make thinner slabs
_BUDGET = 1.5 * 2**30  # bytes for a cone's slab, unless it would then be mostly overlap
_HELIX = 3  # times the bytes of a helix's thinnest slab; thicker ones save little overlap
_SLIVER = 1.25  # times the limit that a last slab may take, so that no thin one is left over
_ITERATIVE, _FILTERED = (130, 40), (16, 12)  # peak bytes for each voxel and each reading
_BASE = 0.4 * 2**30  # bytes of the interpreter and its libraries


class Block(NamedTuple):
    """One slice, or a slab with a halo. All count from the start of the whole scan."""

    rows: range  # of the detector, which are read
    solved: range  # the slices that are unknowns
    kept: range  # those of them that are output
    views: range = range(0)  # those that are read; none given means all

    @property
    def inner(self) -> slice:
        """Where `kept` lies in `solved`."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Work(NamedTuple):
    """A block with its input."""

    block: Block
    scans: Sequence[Scan]  # one for each row, of the block's views
    init: Sequence[np.ndarray | None] = ()  # one for each slice solved, if any


def divide(
    geometry: Geometry, count: int, settings: Given, patch: int = 1, binning: int = 1
) -> tuple[list[Block], "Slabs | None"]:
    """The blocks of `count` detector rows, and for a cone beam what made them.

    `patch` is the number of slices in one of the prior's patches.
    """
    extra = halo(settings, patch)
    if geometry.is_cone:
        cones = Slabs(geometry, extra, binning)
        return cones.blocks(), cones
    together = extra and settings["dimensions"] == 3
    return slabs(geometry, count, extra) if together else slices(count), None


def slices(count: int) -> list[Block]:
    return [Block(one := range(k, k + 1), one, one) for k in range(count)]


def covering(blocks: Sequence[Block], chosen: Collection[int]) -> list[Block]:
    """Those that give these slices."""
    return [block for block in blocks if any(k in chosen for k in block.kept)]


def halo(options: Given, patch: int = 1) -> int:
    """The least number of slices that a slab solves past each end."""
    return 0 if options.get("method") == "fbp" else max(_HALO, patch // 2)


def slabs(geometry: Geometry, count: int, extra: int) -> list[Block]:
    """A stack's, each with a halo of `extra`.

    Their places depend on the scan alone, so that a part equals that part of the whole.
    """
    height = max(2 * extra, min(_HEIGHT, _VOXELS // math.prod(geometry.size) - 2 * extra))
    number = 1 if count <= height + 2 * extra else math.ceil(count / height)
    blocks = []
    for start, stop in itertools.pairwise(k * count // number for k in range(number + 1)):
        solved = range(max(start - extra, 0), min(stop + extra, count))
        blocks.append(Block(solved, solved, range(start, stop)))
    return blocks


@dataclass(frozen=True)
class Slabs:
    """A cone beam's slabs: what each reads, the slices that it solves, and whether it fits.

    A slab reads every row and view whose rays cross its slices. Those rays cross other slices too,
    even past the volume's ends, and what they meet there must be solved for, or it would be piled
    on the slab. A `halo` of 0 is for filtered back projection, which solves for nothing.
    """

    geometry: Geometry
    halo: int
    binning: int = 1  # that the geometry already has

    def blocks(self) -> list[Block]:
        """From the source's plane outwards, at places that depend on the scan alone."""
        count, plane = self.geometry.slices, int(np.abs(self.geometry.heights()).argmin())
        parts = [self._grown(lambda n: range(max(plane - n, 0), min(plane + n, count)), count)]
        while top := count - (start := parts[-1].stop):
            parts.append(self._grown(lambda n: range(start, start + n), top))
        while stop := parts[0].start:
            parts.insert(0, self._grown(lambda n: range(stop - n, stop), stop))
        return [self.block(kept) for kept in parts]

    def block(self, kept: range) -> Block:
        g, halo = self._distinct, self.halo
        wanted = range(kept.start - halo, kept.stop + halo)
        if not regions.is_level(g):  # as in laminography; the volume must hold the object's height
            rows, views = regions.seeing(g, range(g.slices))
            solved = range(g.slices) if halo else kept
        else:
            radius = min(cone.radius(g), cone.field_of_view(g))  # the corners are not worth more
            rows, views = regions.seeing(g, wanted, radius)
            crossed = regions.slices_crossed(g, rows, views) if halo else kept
            solved = range(min(crossed.start, wanted.start), max(crossed.stop, wanted.stop))
        return Block(rows, solved, kept, views if len(views) < g.views else range(0))

    @functools.cached_property
    def _distinct(self) -> Geometry:
        """What sees the same slices and is simpler. One view stands for all of a circle's."""
        g = self.geometry
        return regions.cropped(g, views=[0]) if g.vectors is None else regions.centred(g)

    def bytes(self, block: Block) -> float:
        g, (voxel, reading) = self.geometry, _ITERATIVE if self.halo else _FILTERED
        volume = voxel * math.prod(g.size) * len(block.solved)
        return volume + reading * len(block.rows) * (len(block.views) or g.views) * g.channels

    def _grown(self, kept: Callable[[int], range], most: int) -> range:
        """The thickest `kept(n)` that is in the budget, or takes twice what the thinnest does."""

        def need(n: int) -> float:
            return self.bytes(self.block(kept(n)))

        limit = max(_BUDGET, 2 * need(1))
        if self.block(kept(1)).views:  # so that memory does not grow with a helix
            limit = min(limit, _HELIX * need(1))
        if need(most) <= _SLIVER * limit:
            return kept(most)
        return kept(bisect.bisect(range(1, most + 1), limit, key=need))

    def check(self, blocks: Sequence[Block], memory: float, whose: str) -> None:
        """Refuse blocks that need more than `memory` bytes, and name the flags that need less."""
        if not blocks or (need := self.peak(blocks)) <= memory:
            return
        cures = []
        g, binning = self.geometry, self.binning
        for factor in range(binning + 1, binning * min(g.rows, *g.size) // 4):
            if (peak := replace(self, geometry=_binned(g, factor / binning)).peak()) <= memory:
                cures.append(f"--bin {factor} (about {peak / 2**30:.2g} GiB)")
                break
        if fitting := [block.kept for block in self.blocks() if self.peak([block]) <= memory]:
            slices = np.concatenate(fitting)
            longest = max(np.split(slices, np.flatnonzero(np.diff(slices) > 1) + 1), key=len)
            cures.append(f"--slices {longest[0]}:{longest[-1] + 1}")
        if self.halo and not regions.is_steep(g):  # both of these stream
            cures += ["--solver local", "--method fdk"]
        cure = f"it would fit with {' or '.join(cures)}" if cures else "use a larger one"
        raise InputError(
            f"a slab of this cone beam needs about {need / 2**30:.3g} GiB of memory, and {whose} "
            f"has {memory / 2**30:.3g}; {cure}"
        )

    def peak(self, blocks: Sequence[Block] | None = None) -> float:
        return _BASE + max(map(self.bytes, blocks or self.blocks()))


def _binned(geometry: Geometry, factor: float) -> Geometry:
    """About what `--bin` gives. The factor is not whole if the scan is binned already."""
    g = geometry
    counts = {n: max(int(getattr(g, n) / factor), 2) for n in ("rows", "channels", "slices")}
    steps = {name: getattr(g, name) * factor for name in ("pixel", "spacing")}
    vectors = g.poses() * np.repeat([1, factor], 6)
    return (
        g.with_poses()
        .replace(**counts, **steps, vectors=vectors, size=[int(n / factor) for n in g.size])
        .simplest()
    )
