"""What a streamed run covers.

A pass's residual needs every slice that its rays cross, so the passes before it reach further than
the slices that are wanted.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .projection import cut

if TYPE_CHECKING:
    from .plans import Streamed

_BAND = 2**21  # readings that are screened, or fitted, by one task
_RAYS, _VIEWS = 2**26, 256  # readings that one task projects, and the views that it takes at least


class Route:
    """What a run covers. It depends on the plan and the slices wanted alone.

    Attributes:
        slabs: for each pass, the slices of each of its slabs. The last pass's are those wanted.
        rays: for each pass, the rows and the views that it back-projects.
        bands: the rows that are read, a few at a time.
    """

    def __init__(self, plan: "Streamed", wanted: Sequence[range]) -> None:
        self._plan, self.slabs = plan, [list(wanted)]
        self.rays: list[list[tuple[range, range]]] = []
        for number in range(plan.passes):
            seen = [plan.beam.seeing(plan.solved(slab)) for slab in self.slabs[0]]
            self.rays.insert(0, seen)
            if number < plan.passes - 1:
                needed = {k for rays in seen for k in plan.beam.crossed(*rays)}
                needed |= {k for slab in self.slabs[0] for k in plan.solved(slab)}
                more = _runs(needed.difference(*self.slabs[0]), plan.height)
                self.slabs.insert(0, sorted(self.slabs[0] + more, key=lambda slab: slab.start))
        rows = {row for rays in self.rays[0] for row in rays[0]}
        self.bands = _runs(rows, max(_BAND // int(np.prod(plan.geometry.shape)), 1))

    def region(self) -> tuple[range, range, range]:
        """The slices, rows and views of the coarse solve."""
        rows, views = (hull(parts) for parts in zip(*self.rays[0], strict=True))
        solved = map(self._plan.solved, self.slabs[0])
        return hull([self._plan.beam.crossed(rows, views), *solved]), rows, views

    def refitted(self, number: int) -> list[range]:
        """The bands whose residual this pass takes."""
        rows = {row for rays in self.rays[number] for row in rays[0]}
        return [band for band in self.bands if not rows.isdisjoint(band)]

    def views(self, number: int) -> range:
        return hull(views for _, views in self.rays[number])

    def projected(self, number: int) -> Iterator[tuple[range, range]]:
        """The rows and views of each task of this pass's residual."""
        g, views = self._plan.beam.geometry, self.views(number)
        least = min(len(views), _VIEWS) if g.slices else g.views  # a stack's operator takes all
        rows = {row for band in self.refitted(number) for row in band}
        for run in _runs(rows, max(_RAYS // (least * g.channels), 1)):
            most = max(_RAYS // (len(run) * g.channels), least)
            yield from ((run, some) for some in cut(views, most))

    def seconds(self) -> float:
        """About how long all its tasks take on one core."""
        plan = self._plan
        total = sum(map(plan.band_seconds, self.bands)) + plan.coarse_seconds(self.region()[0])
        for number, slabs in enumerate(self.slabs):
            total += sum(plan.slab_seconds(number, slab) for slab in slabs)
            if number:
                total += sum(itertools.starmap(plan.ray_seconds, self.projected(number)))
                total += sum(map(plan.fit_seconds, self.refitted(number)))
        return total

    def stored_bytes(self) -> int:
        """About the most that the scratch holds at one time."""
        g, later = self._plan.beam.geometry, len(self.slabs) > 1
        # y, and W in half as many bytes. Later passes add the first one's y, and two residuals.
        rows = sum(map(len, self.bands)) * (1 + self._plan.weighs / 2 + later)
        rows += 2 * sum(map(len, self.refitted(1))) if later else 0
        slices = sum(len(slab) for slabs in self.slabs[:-1][:2] for slab in slabs)
        return 4 * int(rows * np.prod(g.shape) + slices * np.prod(g.size))


def _runs(numbers: Iterable[int], most: int) -> list[range]:
    """Runs of consecutive numbers, cut at every multiple of `most`."""
    runs: list[range] = []
    for number in sorted(numbers):
        joins = runs and runs[-1].stop == number and number % most
        runs.append(range(runs.pop().start if joins else number, number + 1))
    return runs


def hull(parts: Iterable[range]) -> range:
    starts, stops = zip(*((part.start, part.stop) for part in parts), strict=True)
    return range(min(starts), max(stops))
