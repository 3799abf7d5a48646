"""A cone beam's slabs: the rows that each reads, the slices that it solves, and whether it fits.

A slab reads every row whose rays cross its slices. Those rays cross other slices too, even past the
volume's ends, and what they meet there must be solved for, or it would be piled on the slab.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core import cone, regions
from ..core.geometry import Geometry
from ..errors import InputError
from .blocks import Block

_BUDGET = 1.5 * 2**30  # bytes for a slab, unless it would then be mostly overlap
_ITERATIVE, _FILTERED = (130, 40), (16, 12)  # peak bytes for each voxel and each reading
_BASE = 0.4 * 2**30  # bytes of the interpreter and its libraries


@dataclass(frozen=True)
class Slabs:
    """`halo` is the least number of slices solved past a slab's ends; 0 is for FDK."""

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
        g, halo = self.geometry, self.halo
        radius = min(cone.radius(g), cone.field_of_view(g))  # the corners are not worth more rows
        rows, _ = regions.seeing(g, range(kept.start - halo, kept.stop + halo), radius)
        if not halo:
            return Block(rows, kept, kept)
        crossed = regions.slices_crossed(g, rows)
        ends = min(crossed.start, kept.start - halo), max(crossed.stop, kept.stop + halo)
        return Block(rows, range(*ends), kept)

    def bytes(self, block: Block) -> float:
        g, (voxel, reading) = self.geometry, _ITERATIVE if self.halo else _FILTERED
        volume = voxel * math.prod(g.size) * len(block.solved)
        return volume + reading * math.prod(g.shape) * len(block.rows)

    def _grown(self, kept: Callable[[int], range], most: int) -> range:
        """The thickest `kept(n)` that is in the budget, or takes twice what the thinnest does."""

        def need(n: int) -> float:
            return self.bytes(self.block(kept(n)))

        limit = max(_BUDGET, 2 * need(1))
        if need(most) <= 1.25 * limit:  # no sliver is left over
            return kept(most)
        return kept(bisect.bisect(range(1, most + 1), limit, key=need))

    def check(self, blocks: Sequence[Block], memory: float, whose: str) -> None:
        """Refuse blocks that need more than `memory` bytes, and name the flags that need less."""
        if not blocks or (need := self._peak(blocks)) <= memory:
            return
        cures = []
        g, binning = self.geometry, self.binning
        for factor in range(binning + 1, binning * min(g.rows, *g.size) // 4):
            if (peak := Slabs(_binned(g, factor / binning), self.halo)._peak()) <= memory:
                cures.append(f"--bin {factor} (about {peak / 2**30:.2g} GiB)")
                break
        if fitting := [block.kept for block in self.blocks() if self._peak([block]) <= memory]:
            slices = np.concatenate(fitting)
            longest = max(np.split(slices, np.flatnonzero(np.diff(slices) > 1) + 1), key=len)
            cures.append(f"--slices {longest[0]}:{longest[-1] + 1}")
        if self.halo and Slabs(self.geometry, 0)._peak() <= memory:
            cures.append("--method fdk")
        cure = f"it would fit with {' or '.join(cures)}" if cures else "use a larger one"
        raise InputError(
            f"a slab of this cone beam needs about {need / 2**30:.3g} GiB of memory, and {whose} "
            f"has {memory / 2**30:.3g}; {cure}"
        )

    def _peak(self, blocks: Sequence[Block] | None = None) -> float:
        return _BASE + max(map(self.bytes, blocks or self.blocks()))


def _binned(geometry: Geometry, factor: float) -> Geometry:
    g = geometry
    counts = {n: max(int(getattr(g, n) / factor), 2) for n in ("rows", "channels", "slices")}
    steps = {name: getattr(g, name) * factor for name in ("pitch", "row_pitch", "pixel", "spacing")}
    shifts = {name: getattr(g, name) / factor for name in ("offset", "row_offset")}
    return g.replace(**counts, **steps, **shifts, size=[int(n / factor) for n in g.size])
