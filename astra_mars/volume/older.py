"""Checkpoints of formats 1 and 2, which are judged by what they hold.

Their keys are hashes of the readings as those releases corrected them, and cannot be computed any
more. Instead, their recorded settings must suit today's options. Then every finished slice is
compared with FBP, and the one least like it is reconstructed again. The slices are taken up only if
that one comes out the same, down to the pattern of its noise.
"""

import logging
from collections.abc import Callable, Collection, Container
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from ..core.corrections import CORRECTIONS
from ..core.options import DEFAULTS, Given, checked
from ..core.result import Reconstruction
from ..errors import InputError
from ..io.scans import Stack
from ..pipeline.blocks import Block
from ..pipeline.inputs import Inputs
from ..pipeline.sink import Sink
from .checkpoint import Checkpoint, Entry
from .job import Job, choices

log = logging.getLogger(__name__)

T = TypeVar("T")
Solve = Callable[[Sink, Collection[int], Given], T]  # fills a sink with some slices

# How each format's release worked, where it had no option to say so.
_IMPLIED: dict[int, Given] = {
    1: {
        "refine": False,
        "dimensions": 2,
        "skip": [name for name in CORRECTIONS if name not in ("air", "faults")],
    },
    2: {"refine": False},
}
_FEWEST = 15  # iterations that their stopping rule allowed
# What they could record for an option that was not given. Any other value was asked for.
_UNASKED: dict[str, Container[object]] = {
    "method": ["mars"],
    "strength": [0],
    "paper": [False],
    "solver": ["fast"],
    "code_start": [False],
    "kernel": ["line"],
    "cutoff": [0.8],
    "iterations": range(_FEWEST, 1501),
    "model": ["st", "mars5", "mars3-tuned", "mars-2d", "mars-3d"],
    "beta": [3e5, 2**15.5, 19e3, 25e3, 16e3, 7224.4634375, 12279.710253503894, 12464.053954240862],
    **{name: [] for name in ("lower", "upper", "skip", "prior")},
}
_ALL_SKIPPED = 13  # names that they recorded for skip="all"
_FREE = ("threads", "cache", "validate", "memory", "device", "solver_device")  # these may change

_MOST_APART = 0.03  # the RMS difference that newer corrections may make, over the slice's RMS
_MOST_OPPOSED = 0.2  # the same readings, corrected anew, gave up to 0.1; other noise 0.24 to 0.5
_SMOOTHING = 2  # pixels; it takes the noise out of a difference


def take_up(job: Job, options: Given, solve: Solve[object]) -> None:
    """Move into the job the slices of an older checkpoint that has its input and options."""
    for journal in sorted(job.folder.glob("*.jsonl")):
        older = Checkpoint(job.folder, journal.stem, job.store.shape)
        entries = {job.chosen[entry.position]: entry for entry in older.entries(_IMPLIED)}
        if not entries or not all(_suits(entry, k, options) for k, entry in entries.items()):
            continue
        log.info("checking the %d slices that an earlier release finished", len(entries))
        if _reproduced(job.source, older, entries, options | {"validate": False}, solve):
            for number, entry in entries.items():
                block = entry.block or Block(*[range(number, number + 1)] * 3)
                key, settings = job.key_of(block), _settings(entry)
                moved = entry._replace(block=block, input=key, settings=settings)
                job.store.add(moved, older.pixels_of(entry.position))
            older.remove()
            return


def with_recorded_skips(solve: Solve[T]) -> Solve[T]:
    """`solve`, on the file opened anew if its finished slices went without some corrections."""

    def solving(sink: Sink, numbers: Collection[int], options: Given) -> T:
        source, skip = sink.source, options.get("skip", ())
        if not isinstance(source.stack, Stack) or set(skip) <= set(source.stack.skip):
            return solve(sink, numbers, options)
        log.info("to match the finished slices, the file is corrected only as it was for them")
        with source.stack.skipping(skip) as as_then:
            sink.source = Inputs(as_then, source.chosen, source.init)
            return solve(sink, numbers, options)

    return solving


def _settings(entry: Entry) -> Given:
    return _IMPLIED[entry.version] | entry.settings


def _suits(entry: Entry, number: int, options: Given) -> bool:
    """Whether the release that made the entry could have recorded it for these options."""
    if entry.block is not None and number not in entry.block.kept:
        return False
    recorded = {name: value for name, value in entry.settings.items() if value is not None}
    if len(recorded.get("skip", ())) == _ALL_SKIPPED:
        recorded["skip"] = CORRECTIONS
    if "model" in options and "beta" not in options:
        recorded.pop("beta", None)  # it follows the model
    unasked = (recorded.keys() & _UNASKED.keys()) - options.keys()
    if not all(recorded[name] in _UNASKED[name] for name in unasked):
        return False
    recorded = DEFAULTS | _settings(entry) | recorded
    return all(_equal(options[name], recorded[name]) for name in options.keys() - set(_FREE))


def _equal(given: Any, recorded: Any) -> bool:
    """A user's own model, prior or operator was recorded as text; only the image can tell more."""
    if isinstance(given, str | int | float | tuple):
        return np.array_equal(given, recorded)
    return recorded is not None


class _Compared(Sink):
    """Measures how far slices that are made now lie from the finished ones."""

    def __init__(self, source: Inputs, older: Checkpoint, numbers: Collection[int]) -> None:
        super().__init__(source)
        self._older, self._numbers = older, numbers
        self.distances = dict.fromkeys(numbers, np.inf)
        self.made = np.empty(0)  # the last slice

    def wanted(self, block: Block) -> list[int]:
        return [number for number in block.kept if number in self._numbers]

    def put(self, number: int, image: np.ndarray, block: Block, result: Reconstruction) -> None:
        finished = self._older.pixels_of(self.chosen.index(number))
        self.distances[number] = _rms(ndimage.gaussian_filter(image - finished, _SMOOTHING))
        self.made = image


def _reproduced(
    source: Inputs,
    older: Checkpoint,
    entries: dict[int, Entry],
    options: Given,
    solve: Solve[object],
) -> bool:
    try:
        fbp = {name: options[name] for name in (*_FREE, "lower", "upper") if name in options}
        screened = _Compared(source, older, entries)
        solve(screened, entries, fbp | {"method": "fbp"})
        worst = max(entries, key=screened.distances.__getitem__)
        settings = _settings(entries[worst])
        again = choices(settings) | {"iterations": settings.get("iterations")} | options
        solve(remade := _Compared(source, older, [worst]), [worst], checked(again))
    except InputError:  # they were not made from this input; the run itself reports any fault
        return False
    if not np.isfinite(distance := remade.distances[worst]):
        return False
    finished = older.pixels_of(entries[worst].position)
    # A run that was cut short still shows its starting image, and format 1's was another.
    cut_short = entries[worst].version == 1 and (settings.get("iterations") or np.inf) < _FEWEST
    close = cut_short or distance <= _MOST_APART * _rms(finished)
    return close and _opposed(finished, remade.made) <= _MOST_OPPOSED


def _opposed(one: np.ndarray, other: np.ndarray) -> float:
    """The share of pixels whose finest detail has opposite signs in two images.

    Only the flatter half counts, as the detail there is noise and not structure.
    """
    details = ndimage.laplace(one) * ndimage.laplace(other)
    if not (detailed := details != 0).any():
        return 0.0
    slopes = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(one, 1), 3)[detailed]
    return float(np.mean(details[detailed][slopes <= np.median(slopes)] < 0))


def _rms(image: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))
