"""Slices reconstructed by the workers of a `dask.distributed` cluster.

A task carries all that it needs, model included. So workers need no shared disk, any worker may
join at any time, and the scheduler can hand a lost worker's tasks to another.
"""

import contextlib
import functools
import logging
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from ..errors import InputError, MarsError
from ..geometry import Geometry
from ..reconstruction import Reconstructor
from ..scan import Scan
from ..version import __version__
from .local import Outcome, Task, batches, solve

log = logging.getLogger(__name__)

_IN_FLIGHT = 2  # batches for each worker thread: one running, and one ready
_CONNECT_SECONDS = 10
_POLL_SECONDS = 2  # between looks at the number of workers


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
        self._lanes, self._idle = 1, False

    def calibrate(self, scans: list[Scan]) -> dict[str, Any]:
        with self._lost_scheduler():
            future = self._submit(_calibrate, scans)
            self._wait([future])
            shared, self._lanes = future.result()
        return shared

    def run(self, tasks: Iterable[Task], count: int, shared: dict[str, Any]) -> Iterator[Outcome]:
        flying: dict[Any, list[tuple[int, str]]] = {}
        with self._lost_scheduler():
            waiting = batches(tasks, min(self._lanes, math.ceil(count / self._threads()) or 1))
            try:
                while True:
                    room = _IN_FLIGHT * self._threads() - len(flying)
                    for _, batch in zip(range(room), waiting, strict=False):
                        flying[self._submit(_solve, batch, shared)] = [t[:2] for t in batch]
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
    def _lost_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise MarsError("the Dask scheduler was lost, or cancelled the work") from error
            raise


def _outcomes(future: Any, batch: list[tuple[int, str]]) -> list[Outcome]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        error = MarsError("every worker that tried it died; they may need more memory")
        return [Outcome(position, key, error) for position, key in batch]


# The rest runs on the workers. Each task takes one thread, and a worker's tasks share one server.

_lock = threading.Lock()


def _server(job: _Job) -> Reconstructor:
    from distributed import get_worker

    if job.version != __version__:
        raise MarsError(f"expected astra-mars {job.version} on every worker, got {__version__}")
    worker: Any = get_worker()
    with _lock:
        if getattr(worker, "astra_mars", (None,))[0] != job.token:
            worker.astra_mars = (None,)  # free the last job's operator before building this one's
            options = job.options | {"threads": 1}
            worker.astra_mars = job.token, Reconstructor(job.geometry, **options)
        return worker.astra_mars[1]


def _calibrate(job: _Job, scans: list[Scan]) -> tuple[dict[str, Any], int]:
    server = _server(job)
    return server.calibrate(scans), server.lanes


def _solve(job: _Job, batch: list[Task], shared: dict[str, Any]) -> list[Outcome]:
    return solve(_server(job), batch, shared)
