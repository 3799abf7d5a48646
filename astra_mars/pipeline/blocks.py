"""Several slices at once: in the SIMD lanes that symmetry leaves idle, and on threads of their own.

Part of an iteration runs on one thread, so a slice a thread is quicker than all threads on each.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from ..core.result import Reconstruction
from ..core.scan import Scan
from ..projectors import Operator
from ..projectors.matrix.sharing import SharedLanes
from .plan import Engine, Options
from .watch import Watch

T = TypeVar("T")
_MEMORY = 4 * 2**30  # bytes, for the slices that run on threads of their own
_BYTES_A_PIXEL, _BYTES_A_READING = 400, 100  # about what a run holds at its peak


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    items = iter(items)
    while batch := list(itertools.islice(items, size)):
        yield batch


class Batcher:
    """For slices that share their `options`, the margin among them.

    Attributes:
        size: how many slices make a full batch.
    """

    def __init__(self, engine: Engine, options: Options, watch: Watch | None = None) -> None:
        self._engine, self._options, self._watch = engine, options, watch or Watch()
        self._operator = engine.operator(options, watch)
        self._lanes = getattr(self._operator, "slices", 1)
        tools, geometry = engine.tools, engine.geometry
        need = _BYTES_A_PIXEL * math.prod(geometry.size)
        need += _BYTES_A_READING * math.prod(geometry.shape)
        # A card takes one slice at a time, and a user's operator may not be safe in threads.
        threads = 1 if tools.device.gpu is not None or tools.is_own else tools.workers.threads
        self.size = self._lanes * max(1, min(threads, _MEMORY // need) // self._lanes)

    def __call__(self, batch: Sequence[tuple[Scan, Any]]) -> list[Reconstruction | Exception]:
        """For each scan and its starting image, what `Engine.solve` would give or raise."""
        try:
            groups = list(batches(batch, self._lanes))
            return list(itertools.chain(*self._engine.tools.workers.divide(self._group, groups)))
        except BaseException:
            self._watch.abandon()  # after Ctrl-C, the other threads end at their next iteration
            raise

    def _group(self, group: Sequence[tuple[Scan, Any]]) -> list[Reconstruction | Exception]:
        jobs = [functools.partial(self._solve, *pair) for pair in group]
        return SharedLanes(self._operator).run(jobs) if len(jobs) > 1 else [jobs[0](None)]

    def _solve(self, scan: Scan, init: Any, shared: Operator | None) -> Reconstruction | Exception:
        try:
            return self._engine.solve(scan, self._options, self._watch, init, shared)
        except Exception as error:
            return error
