"""Threads for kernels that release the GIL.

Work is always cut into the same pieces and summed in the same order, so results do not depend on
the number of threads. numba's own threading layers are not used: they differ in whether they
survive a fork or calls from several threads.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .. import checks

T = TypeVar("T")


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """A pool of at most `threads` threads, which a forked child starts afresh."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = cores() if threads is None else checks.integer("threads", threads)
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        if self.threads == 1:
            return [function(item) for item in items]
        pool = self._pools.setdefault(os.getpid(), ThreadPoolExecutor(self.threads, "astra-mars"))
        return list(pool.map(function, items))
