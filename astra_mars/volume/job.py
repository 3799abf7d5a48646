"""A volume in progress: which slices are done, which failed, and which blocks are left."""

import functools
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..core.corrections import CORRECTIONS
from ..core.options import DECLARED, SET_UP, Given
from ..core.result import Reconstruction, Validation
from ..errors import Cancelled, InputError
from ..io.images.labelled import SOFTWARE
from ..pipeline.blocks import Block, Work
from ..pipeline.execute import Outcome
from ..pipeline.inputs import Inputs
from ..pipeline.stacks import sample
from ..pipeline.summary import Summary
from . import keys
from .checkpoint import Checkpoint

log = logging.getLogger(__name__)

Shape = tuple[int, ...]
_VERSION_1 = {"dimensions": 2, "skip": [n for n in CORRECTIONS if n not in ("air", "faults")]}


class Job:
    """It takes up the slices of an earlier run at once.

    Attributes:
        sample: the slices that stand for the stack.
        failures: the error of each bad slice, by its number in the stack.
        middle: the run that made the middle slice, unless an earlier job did.
        summary: what this job put right.
        validation: what `validate` found.
    """

    def __init__(self, source: Inputs, options: Given, folder: Path, shape: Shape) -> None:
        self.source, self.chosen, self._folder = source, source.chosen, folder
        self.sample = sample(source.stack)
        key = keys.job_key(source.stack.geometry, self.chosen, options, self.sample.values())
        self.store = Checkpoint(folder, key, shape)
        self.store.recover(self.chosen, functools.cache(self._key))
        self.failures: dict[int, Exception] = {}
        self.middle: Reconstruction | None = None
        self.summary = Summary()
        self.validation: Validation | None = None
        self._keys: dict[Block, str] = {}

    def earlier_choices(self) -> Given:
        """The options that the finished slices were made with, so that the rest look like them."""
        store = self.store
        if not store.done:
            if any(self._folder.glob("*.jsonl")):
                log.info("%s is from other input or settings; starting anew", self._folder)
            return {}
        log.info("resuming: %d of %d slices are done", len(store.done), len(store))
        if others := store.software - {SOFTWARE}:
            log.warning(
                "the finished slices are from %s, and may look a little different from the rest; "
                "delete %s to make them anew",
                " and ".join(sorted(others)),
                self._folder,
            )
        names = DECLARED.keys() - {*SET_UP, "iterations", "validate"}
        if store.settings.get("operator") in ("matrix", "astra"):
            names.add("kernel")  # which keeps to ASTRA's projector, on any machine
        recorded = {n: v for n, v in store.settings.items() if n in names and v is not None}
        return recorded if "dimensions" in recorded else _VERSION_1 | recorded

    @property
    def left(self) -> set[int]:
        """The numbers of the slices that are not done."""
        return {k for position, k in enumerate(self.chosen) if position not in self.store.done}

    def works(self, blocks: Iterable[Block]) -> Iterator[Work]:
        """The input of each block that has a good slice to give."""
        for block in blocks:
            work, errors = self.source.read(block, weighted=True)
            for number, error in errors.items():
                self._fail(number, error)
            if self._wanted(block):
                self._keys[block] = keys.block_key(work)
                yield work

    def fill(self, outcomes: Iterable[Outcome], callback: Callable[[int, int], object]) -> None:
        """Store each slice as it comes."""

        def report() -> None:
            if callback(len(self.store.done) + len(self.failures), len(self.store)) is True:
                raise Cancelled("stopped by the callback")

        report()
        for block, result in outcomes:
            if isinstance(result, InputError) and not self.store.done:
                raise result  # its readings were usable, so the options are at fault
            key, geometry = self._keys.pop(block), self.source.stack.geometry
            if not isinstance(result, Exception):
                self.summary.add(result.corrections, None if geometry.is_cone else self.chosen)
            for number in self._wanted(block):
                if isinstance(result, Exception):
                    self._fail(number, result)
                else:
                    position = self.chosen.index(number)
                    image = result.image[block.kept.index(number)]
                    self.store.add(position, block, key, image, result.settings)
                    self.middle = result if position == len(self.chosen) // 2 else self.middle
                report()

    def _key(self, block: Block) -> str | None:
        if block.rows.stop > len(self.source.stack):
            return None
        return keys.block_key(self.source.read(block, weighted=True)[0])

    def _wanted(self, block: Block) -> list[int]:
        numbers = (k for k in block.kept if k in self.chosen and k not in self.failures)
        return [k for k in numbers if self.chosen.index(k) not in self.store.done]

    def _fail(self, number: int, error: Exception) -> None:
        log.warning("slice %d failed: %s", number, str(error).removeprefix(f"slice {number}: "))
        error.__context__ = None  # with the traceback, it would hold the slice's arrays
        self.failures[number] = error.with_traceback(None)
