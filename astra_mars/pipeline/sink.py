"""Where finished blocks go. One loop serves memory, checkpoints and the plugin."""

import contextlib
import dataclasses
import functools
import shutil
import tempfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.options import Given
from ..core.result import Reconstruction
from ..errors import InputError
from .blocks import Block, Work
from .inputs import Inputs
from .summary import Summary

Outcome = tuple[Block, Reconstruction | Exception]
Outcomes = Generator[Outcome, None, None]
_WHERE = "device", "solver_device", "operator"


class Sink:
    """Takes the chosen slices of `source` as their blocks finish, and sums up the corrections."""

    resumes = False  # whether a later run takes up the work that this one leaves

    def __init__(self, source: Inputs) -> None:
        self.source, self.chosen, self.geometry = source, source.chosen, source.stack.geometry
        self.summary = Summary()

    def works(self, blocks: Iterable[Block]) -> Iterator[Work]:
        return map(self.source.whole, blocks)

    def wanted(self, block: Block) -> list[int]:
        """The numbers of the slices that are taken from this block."""
        return [number for number in block.kept if number in self.chosen]

    def fill(self, outcomes: Outcomes) -> None:
        with contextlib.closing(outcomes):  # after an error, the blocks still running are stopped
            for block, result in outcomes:
                try:
                    if isinstance(result, Exception):
                        self.fail(block, result)
                    else:
                        self._take(block, result)
                finally:
                    del result  # before the next block takes as much again

    def _take(self, block: Block, result: Reconstruction) -> None:
        self.summary.add(result.corrections, None if self.geometry.is_cone else self.chosen)
        images = result.image.reshape(-1, *self.geometry.size)
        for number in self.wanted(block):
            self.put(number, images[block.kept.index(number)], block, result)

    def key_of(self, block: Block) -> str:
        """What stands for a block's input, if the sink resumes."""
        return ""

    def progress(self, share: float) -> None:
        """Hear what share of the work is done, from a plan whose slices all end late."""

    @contextlib.contextmanager
    def workspace(self, size: int, identity: Any) -> Iterator[Path]:
        """A folder for `size` bytes of a plan's own. `identity` is all that shapes them."""
        with tempfile.TemporaryDirectory(prefix="astra-mars-") as name:
            if (free := shutil.disk_usage(name).free) < size:
                raise InputError(
                    f"this scan needs {size / 2**30:.3g} GiB of disk while it runs, and {name} has "
                    f"{free / 2**30:.3g}; set TMPDIR to a larger disk, or use reconstruct_volume"
                )
            yield Path(name)

    def put(self, number: int, image: np.ndarray, block: Block, result: Reconstruction) -> None:
        raise NotImplementedError

    def fail(self, block: Block, error: Exception) -> None:
        try:
            raise error
        finally:
            del error  # its traceback holds this frame, and the cycle would keep the block's arrays


class Gathered(Sink):
    """Keeps the slices in memory, as `image`."""

    def __init__(self, source: Inputs) -> None:
        super().__init__(source)
        self.image = np.zeros((len(self.chosen), *self.geometry.size), np.float32)
        self.runs: dict[Block, Reconstruction] = {}

    def put(self, number: int, image: np.ndarray, block: Block, result: Reconstruction) -> None:
        self.image[self.chosen.index(number)] = image
        self.runs[block] = dataclasses.replace(result, image=self.image)  # frees the block's own

    def result(self) -> Reconstruction:
        """All slices, with the history of the longest run."""
        runs = self.runs.values()
        longest = max(runs, key=lambda run: len(run.history))
        return dataclasses.replace(
            longest,
            stopped="budget" if any(run.stopped == "budget" for run in runs) else longest.stopped,
            settings=functools.reduce(shared_settings, (run.settings for run in runs)),
            corrections=dict(self.summary),
        )


def shared_settings(one: Given, other: Given) -> Given:
    """The settings of two blocks as one. Where they differ, the setting becomes automatic (None).

    A block that fell back from the GPU to the CPU must show, so its devices are the ones kept.
    """
    slower = max(one, other, key=lambda settings: [settings.get(n) for n in _WHERE].count("cpu"))
    shared = one | other
    for name in one.keys() & other.keys():
        if one[name] is not other[name] and one[name] != other[name]:
            shared[name] = slower[name] if name in _WHERE else None
    return shared
