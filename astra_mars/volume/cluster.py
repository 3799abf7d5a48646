"""Blocks solved by the workers of a `dask.distributed` cluster.

A task carries all that it needs, model included. So workers need no shared disk, any worker may
join at any time, and the scheduler can hand a lost worker's tasks to another.
"""

import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import secrets
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from ..core.options import Given
from ..errors import InputError, MarsError, MarsWarning
from ..pipeline.execute import attempt
from ..pipeline.plan import Plan, Task
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..version import __version__

log = logging.getLogger(__name__)

Ended = tuple[Any, Any]  # a task, and its result or its error
_IN_FLIGHT = 2  # tasks for each worker thread: one running, and one ready
_CONNECT_SECONDS = 10
_POLL_SECONDS = 2  # between looks at the number of workers
_DIED = "every worker that tried it died; they may need more memory"


class _Job(NamedTuple):
    token: str
    version: str
    plan: Plan
    options: Given


@contextlib.contextmanager
def connect(client: Any) -> Iterator[Any]:
    """The caller's own `Client`, left open; or one for an address, closed afterwards."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask: pip install 'astra-mars[cluster]'") from None
    if isinstance(client, Client):
        yield client
        return
    if not isinstance(client, str) or not client:
        raise InputError(f"client: expected a Dask Client or a scheduler's address, got {client!r}")
    try:
        own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"expected a Dask scheduler at {client}, got none ({error}); "
            "start `dask scheduler`, and give the address that it prints"
        ) from None
    with own:
        yield own


def most_memory(client: Any) -> float:
    """Bytes on the largest worker; infinite while there is none, or if one has no limit."""
    # Some releases of Dask list only five workers, unless they are asked for all.
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return max((worker.get("memory_limit") or math.inf for worker in workers), default=math.inf)


class Cluster:
    """A `Runner` that feeds the workers, with a bounded number of tasks in flight."""

    threads = 1  # of each task; the workers decide how many run at once

    def __init__(self, client: Any, plan: Plan, options: Given) -> None:
        self._client, self._idle, self._said = client, False, set[str]()
        bare = dataclasses.replace(plan, blocks=[])
        self._job = _Job(secrets.token_hex(8), __version__, bare, options)
        with self._explained():  # all workers build their operators at once
            futures = [self._submit(_prepare) for _ in range(self._threads())]
            self._wait(futures)[0].result()

    def map(self, tasks: Iterable[Task], at_once: int) -> Generator[Ended, None, None]:
        """Dask blames a worker's death on all the tasks that it held, even those only queued. So
        each of those is tried again alone, and is bad only if it kills workers then too."""
        with self._explained():
            tasks = iter(tasks)
            while suspects := (yield from self._feed(tasks)):
                for suspect in suspects:
                    if (yield from self._feed(iter([suspect]))):
                        yield suspect, MarsError(_DIED)

    def _feed(self, tasks: Iterator[Task]) -> Generator[Ended, None, list[Task]]:
        """Run tasks until none is left, or some have been blamed for deaths. Returns those."""
        from distributed import KilledWorker

        flying: dict[Any, Task] = {}
        blamed: list[Task] = []
        try:
            while True:
                room = 0 if blamed else _IN_FLIGHT * self._threads() - len(flying)
                for task in itertools.islice(tasks, max(room, 0)):
                    flying[self._submit(_run, task)] = task
                if not flying:
                    return blamed
                for future in self._wait(list(flying), once=True):
                    try:
                        result, complaints = future.result()
                        for message in complaints - self._said:
                            warnings.warn(f"on a worker, {message}", MarsWarning, stacklevel=2)
                        self._said |= complaints
                        yield flying[future], result
                    except KilledWorker:
                        blamed.append(flying[future])
                    del flying[future]
                    future.release()
        finally:
            for future in flying:
                future.release()

    def _threads(self) -> int:
        """Those of all workers, or 1 while there are none."""
        threads = sum(self._client.nthreads().values())
        if not threads and not self._idle:
            log.info("the scheduler has no workers; waiting for one")
        self._idle = not threads
        return threads or 1

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask

        # Dask advises scattering large arguments, but scattered data dies with its worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            call = functools.partial(function, self._job, *arguments)
            return self._client.submit(call, key=f"astra_mars-{secrets.token_hex(8)}")

    def _wait(self, futures: list[Any], once: bool = False) -> list[Any]:
        """The futures that have ended. With `once`, there may be none yet."""
        from distributed import wait

        while True:
            with contextlib.suppress(TimeoutError), self._client.as_current():
                wait(futures, _POLL_SECONDS, "FIRST_COMPLETED")
            if (ended := [future for future in futures if future.done()]) or once:
                return ended
            self._threads()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise MarsError(f"the operator could not be built: {_DIED}") from None
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise MarsError("the Dask scheduler was lost, or cancelled the work") from error
            raise


# The rest runs on the workers. Each task takes one thread, and a worker's tasks share one operator.

_lock = threading.Lock()


def _toolkit(job: _Job) -> Resources:
    from distributed import get_worker

    if job.version != __version__:
        raise MarsError(f"expected astra-mars {job.version} on every worker, got {__version__}")
    worker: Any = get_worker()
    with _lock:
        if getattr(worker, "astra_mars", (None,))[0] != job.token:
            worker.astra_mars = (None,)  # free the last job's operator before building this one's
            resources = Resources(job.plan.geometry, job.options | {"threads": 1})
            job.plan.prepare(resources, Watch())
            worker.astra_mars = job.token, resources
        return worker.astra_mars[1]


def _prepare(job: _Job) -> None:
    _toolkit(job)


def _run(job: _Job, task: Task) -> tuple[Any, set[str]]:
    """With the warnings that work has left this worker's GPU, which the client should see."""
    result = attempt(task, job.plan, resources := _toolkit(job), Watch())
    return result, resources.complaints.copy()
