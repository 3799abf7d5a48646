"""A volume in progress: which slices are done, which failed, and which blocks are left."""

import contextlib
import functools
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.options import DECLARED, SET_UP, Given
from ..core.result import Reconstruction
from ..errors import Cancelled, InputError
from ..io.images.labelled import SOFTWARE
from ..io.outputs import check_output
from ..pipeline.blocks import Block, Work
from ..pipeline.inputs import Inputs
from ..pipeline.sink import Outcomes, Sink
from .checkpoint import WORKSPACE, Checkpoint, Entry
from .keys import Keys, digest

log = logging.getLogger(__name__)


class Job(Sink):
    """Stores slices in a checkpoint. It begins with those that an earlier run finished.

    Attributes:
        failures: the error of each bad slice, by its number in the stack.
        middle: the run that made the middle slice, unless an earlier job did.
    """

    resumes = True

    def __init__(
        self,
        source: Inputs,
        options: Given,
        folder: Path,
        shape: tuple[int, ...],
        callback: Callable[[int, int], object] | None,
    ) -> None:
        super().__init__(source)
        self.folder, self._callback, keys = folder, callback, Keys(source)
        self._key, self._key_of, self._share = keys.job(options), functools.cache(keys.block), 0.0
        self.store = Checkpoint(folder, self._key, shape)
        self.store.recover(self.key_of)
        self.failures: dict[int, Exception] = {}
        self.middle: Reconstruction | None = None

    def earlier_choices(self) -> Given:
        """The options that the finished slices were made with, so that the rest look like them."""
        store = self.store
        if store.done:
            log.info("resuming: %d of %d slices are done", len(store.done), len(store))
        elif any(self.folder.glob("*.jsonl")):
            log.info(
                "%s is from another scan or other options, so the run starts again", self.folder
            )
        if others := store.software - {SOFTWARE}:
            log.warning(
                "the finished slices are from %s and this is %s, so they may look a little "
                "different from the rest; delete %s to reconstruct them again",
                " and ".join(sorted(others)),
                SOFTWARE,
                self.folder,
            )
        return choices(store.settings)

    @property
    def left(self) -> set[int]:
        """The numbers of the slices that are not done."""
        return {k for position, k in enumerate(self.chosen) if position not in self.store.done}

    def works(self, blocks: Iterable[Block]) -> Iterator[Work]:
        """The input of each block that has a good slice to give."""
        for block in blocks:
            work, errors = self.source.read(block, weighted=True)
            for number, error in errors.items():
                self._give_up(number, error)
            if self.wanted(block):
                self.key_of(block)  # now, while its rows are at hand
                yield work

    def wanted(self, block: Block) -> list[int]:
        numbers = (k for k in super().wanted(block) if k not in self.failures)
        return [k for k in numbers if self.chosen.index(k) not in self.store.done]

    def fill(self, outcomes: Outcomes) -> None:
        self._report()
        super().fill(outcomes)

    def key_of(self, block: Block) -> str:
        return self._key_of(block)

    def progress(self, share: float) -> None:
        self._share = share
        self._report()

    @contextlib.contextmanager
    def workspace(self, size: int, identity: Any) -> Iterator[Path]:
        """In the checkpoint. It outlasts an interruption, but not an upgrade or other options."""
        folder = self.folder / f"{digest([self._key, SOFTWARE, identity])}{WORKSPACE}"
        for other in set(self.folder.glob(f"*{WORKSPACE}")) - {folder}:
            shutil.rmtree(other)
        stored = sum(path.stat().st_size for path in folder.rglob("*.npy"))
        check_output(folder, size=size - stored + self.store.missing_bytes, folder=True)
        yield folder
        if not self.failures:
            shutil.rmtree(folder, ignore_errors=True)

    def put(self, number: int, image: np.ndarray, block: Block, result: Reconstruction) -> None:
        position = self.chosen.index(number)
        self.store.add(Entry(position, block, self.key_of(block), result.settings), image)
        if position == len(self.chosen) // 2:
            self.middle = result
        self._report()

    def fail(self, block: Block, error: Exception) -> None:
        if isinstance(error, InputError) and not self.store.done:
            raise error  # its readings were usable, so the options are at fault
        for number in self.wanted(block):
            self._give_up(number, error)
            self._report()

    def _give_up(self, number: int, error: Exception) -> None:
        log.warning("slice %d failed: %s", number, str(error).removeprefix(f"slice {number}: "))
        error.__context__ = None  # with the traceback, it would hold the slice's arrays
        self.failures[number] = error.with_traceback(None)

    def _report(self) -> None:
        ended = len(self.store.done) + len(self.failures)
        ended = max(ended, min(int(self._share * len(self.store)), len(self.store) - 1))
        if self._callback and self._callback(ended, len(self.store)) is True:
            raise Cancelled("stopped by the callback")


def choices(settings: Given) -> Given:
    """Those of some slices' recorded settings that other slices need in order to look the same."""
    names = DECLARED.keys() - {*SET_UP, "iterations", "validate"}
    if settings.get("operator") in ("matrix", "astra"):
        names.add("kernel")  # which keeps to ASTRA's projector, on any machine
    return {name: value for name, value in settings.items() if name in names and value is not None}
