"""Slices reconstructed in this process. A cluster's workers run the same `solve`."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..reconstruction import Reconstructor
from ..scan import Scan


class Task(NamedTuple):
    position: int  # in the output
    key: str
    scan: Scan
    init: np.ndarray | None


class Outcome(NamedTuple):
    position: int
    key: str
    result: tuple[np.ndarray, dict[str, Any]] | Exception  # the image and its settings


def batches(tasks: Iterable[Task], size: int) -> Iterator[list[Task]]:
    tasks = iter(tasks)
    while batch := list(itertools.islice(tasks, size)):
        yield batch


def solve(server: Reconstructor, batch: list[Task], options: dict[str, Any]) -> list[Outcome]:
    """Reconstruct a batch. A slice's own error is its outcome, and spares the others."""
    results: list[Any] = []
    if batch[0].init is None:
        results = server.together([task.scan for task in batch], **options)
    else:
        for task in batch:
            try:
                results.append(server(task.scan, init=task.init, **options))
            except InputError as error:
                results.append(error)
    return [
        Outcome(task.position, task.key, r if isinstance(r, Exception) else (r.image, r.settings))
        for task, r in zip(batch, results, strict=True)
    ]


class Local:
    """One `Reconstructor`, on all of the threads that it is allowed."""

    def __init__(self, geometry: Geometry, options: dict[str, Any]) -> None:
        self._server = Reconstructor(geometry, **options)

    def calibrate(self, scans: list[Scan]) -> dict[str, Any]:
        return self._server.calibrate(scans)

    def run(self, tasks: Iterable[Task], count: int, shared: dict[str, Any]) -> Iterator[Outcome]:
        for batch in batches(tasks, self._server.lanes):
            yield from solve(self._server, batch, shared)
