"""Slices reconstructed in this process. A cluster's workers run the same `solve`."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.scan import Scan
from ..pipeline.blocks import Batcher, batches


class Task(NamedTuple):
    position: int  # in the output
    key: str
    scan: Scan
    init: np.ndarray | None


class Outcome(NamedTuple):
    position: int
    key: str
    result: tuple[np.ndarray, dict[str, Any]] | Exception  # the image and its settings


def solve(batcher: Batcher, tasks: Iterable[Task]) -> Iterator[Outcome]:
    """A slice's own error is its outcome, and spares the others."""
    for batch in batches(tasks, batcher.size):
        results = batcher([(task.scan, task.init) for task in batch])
        for task, result in zip(batch, results, strict=True):
            kept = result if isinstance(result, Exception) else (result.image, result.settings)
            yield Outcome(task.position, task.key, kept)
