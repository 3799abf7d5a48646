"""Threads for kernels that release the GIL.

Work is always cut into the same pieces and summed in the same order, so results do not depend on
the number of threads. numba's own threading layers are not used: they differ in whether they
survive a fork or calls from several threads.
"""

import collections
import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from .. import checks

T = TypeVar("T")
_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_share: contextvars.ContextVar["Workers"] = contextvars.ContextVar("share")  # of a job in a stream


def cores() -> int:
    """The cores that this process may use, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" means no quota
        quota, period = map(int, _QUOTA.read_text().split())
        return max(1, min(count or 1, math.ceil(quota / period)))
    return count or 1


class Workers:
    """A pool of at most `threads` threads, which a forked child starts afresh."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = cores() if threads is None else checks.integer("threads", threads)
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """The results in order. After an error or Ctrl-C, tasks that have not begun are dropped."""
        if (share := _share.get(self)) is not self:
            return share.map(function, items)
        if self.threads == 1:
            return [function(item) for item in items]
        pool = self._pools.setdefault(os.getpid(), ThreadPoolExecutor(self.threads, "astra-mars"))
        tasks = [(item, _submit(pool, function, item)) for item in items]
        try:
            return [function(item) if task is None else task.result() for item, task in tasks]
        finally:
            for _, task in tasks:
                if task is not None:
                    task.cancel()
            tasks.clear()  # an error's traceback would keep every result

    def stream(self, job: Callable[[Any], T], items: Iterable[Any], at_once: int) -> Iterator[T]:
        """Run long jobs side by side, and give the results in order, as they come.

        Only a few items are taken ahead. Inside a job, `map` has an equal share of the threads.
        """
        if (at_once := min(at_once, self.threads)) <= 1:
            yield from map(job, items)
            return

        def with_share(item: Any) -> T:
            _share.set(Workers(self.threads // at_once))
            return job(item)

        def apart(item: Any) -> T:
            return contextvars.Context().run(with_share, item)

        pool, tasks = ThreadPoolExecutor(at_once, "astra-mars"), collections.deque[Any]()
        try:
            for item in items:
                task = _submit(pool, apart, item)
                tasks.append(functools.partial(job, item) if task is None else task.result)
                if len(tasks) == 2 * at_once:
                    yield tasks.popleft()()
            while tasks:
                yield tasks.popleft()()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _submit(pool: ThreadPoolExecutor, function: Callable[[Any], T], item: Any) -> Future[T] | None:
    """None once the main thread has ended: pools close then, though other threads run on."""
    try:
        return pool.submit(function, item)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return None
