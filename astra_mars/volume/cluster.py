"""Slices reconstructed by the workers of a `dask.distributed` cluster.

A task carries all that it needs, model included. So workers need no shared disk, any worker may
join at any time, and the scheduler can hand a lost worker's tasks to another.
"""

import contextlib
import functools
import itertools
import logging
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from ..core.geometry import Geometry
from ..errors import InputError, MarsError
from ..pipeline.blocks import Batcher
from ..pipeline.plan import Engine
from ..version import __version__
from .local import Outcome, Task, solve

log = logging.getLogger(__name__)

_IN_FLIGHT = 2  # batches for each worker thread: one running, and one ready
_CONNECT_SECONDS = 10
_POLL_SECONDS = 2  # between looks at the number of workers
_DIED = "every worker that tried it died; they may need more memory"


class _Job(NamedTuple):
    token: str
    version: str
    geometry: Geometry
    options: dict[str, Any]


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


class Cluster:
    """Feeds the workers, with a bounded number of slices in flight."""

    def __init__(self, client: Any, geometry: Geometry, options: dict[str, Any]) -> None:
        self._client = client
        self._job = _Job(secrets.token_hex(8), __version__, geometry, options)
        self._idle = False
        with self._explained():
            # All workers build their operators at once. The first says how full a batch may be.
            futures = [self._submit(_batch_size) for _ in range(self._threads())]
            self._most = self._wait(futures)[0].result()

    def solve(self, tasks: Iterable[Task], count: int) -> Iterator[Outcome]:
        flying: dict[Any, list[tuple[int, str]]] = {}
        with self._explained():
            waiting = _even_batches(tasks, count, self._most, self._threads())
            try:
                while True:
                    room = _IN_FLIGHT * self._threads() - len(flying)
                    for _, batch in zip(range(room), waiting, strict=False):
                        flying[self._submit(_solve, batch)] = [t[:2] for t in batch]
                    if not flying:
                        return
                    for future in self._wait(list(flying), once=True):
                        yield from _outcomes(future, flying.pop(future))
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


def _even_batches(
    tasks: Iterable[Task], count: int, most: int, threads: int
) -> Iterator[list[Task]]:
    """As many batches for each thread, and all about as full, so that the threads end together."""
    tasks, number = iter(tasks), threads * math.ceil(count / (most * threads))
    sizes = (count // number + (k < count % number) for k in range(number))
    return filter(None, (list(itertools.islice(tasks, size)) for size in sizes))


def _outcomes(future: Any, batch: list[tuple[int, str]]) -> list[Outcome]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return [Outcome(position, key, MarsError(_DIED)) for position, key in batch]


# The rest runs on the workers. Each task takes one thread, and a worker's tasks share one operator.

_lock = threading.Lock()


def _batcher(job: _Job) -> Batcher:
    from distributed import get_worker

    if job.version != __version__:
        raise MarsError(f"expected astra-mars {job.version} on every worker, got {__version__}")
    worker: Any = get_worker()
    with _lock:
        if getattr(worker, "astra_mars", (None,))[0] != job.token:
            worker.astra_mars = (None,)  # free the last job's operator before building this one's
            engine = Engine(job.geometry, job.options | {"threads": 1})
            worker.astra_mars = job.token, Batcher(engine, {})
        return worker.astra_mars[1]


def _batch_size(job: _Job) -> int:
    return _batcher(job).size


def _solve(job: _Job, batch: list[Task]) -> list[Outcome]:
    return list(solve(_batcher(job), batch))
