"""A plan's blocks, solved in this process: several side by side, or each on all threads."""

import dataclasses
import logging
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..core.options import Given
from ..core.result import Reconstruction
from ..runtime import memory
from .blocks import Block, Work
from .plan import Plan
from .resources import Resources
from .summary import Summary
from .watch import Watch

log = logging.getLogger(__name__)

T = TypeVar("T")
Outcome = tuple[Block, Reconstruction | Exception]
_MEMORY = 4 * 2**30  # bytes, for the blocks that run side by side
_BYTES_A_PIXEL, _BYTES_A_READING = 400, 100  # about what a slice holds at its peak
_SLAB_THREADS = 4  # that one slab keeps busy
_LONG = 60  # seconds
_WHERE = "device", "solver_device", "operator"


def attempt(plan: Plan, resources: Resources, work: Work, watch: Watch) -> Outcome:
    """A block's own error is its outcome, and spares the others."""
    try:
        return work.block, plan.solve(resources, work, watch)
    except Exception as error:
        return work.block, error


def outcomes(
    plan: Plan, resources: Resources, works: Iterable[Work], count: int, watch: Watch
) -> Generator[Outcome, None, None]:
    """Each of `count` blocks as it ends."""
    return _stream(
        lambda work: attempt(plan, resources, work, watch), plan, resources, works, count, watch
    )


def _stream(
    job: Callable[[Work], T],
    plan: Plan,
    resources: Resources,
    works: Iterable[Work],
    count: int,
    watch: Watch,
) -> Generator[T, None, None]:
    """Part of an iteration runs on one thread, so a slice a thread beats all threads on each."""
    height, geometry = max(len(block.solved) for block in plan.blocks), plan.geometry
    need = _BYTES_A_PIXEL * math.prod(geometry.size) + _BYTES_A_READING * math.prod(geometry.shape)
    most = resources.workers.threads // (1 if height == 1 else _SLAB_THREADS)
    # A callback cannot tell the blocks apart, so it gets them in turn.
    at_once = (
        1 if watch.callback else resources.at_once(min(most, count, _MEMORY // (height * need)))
    )
    try:
        yield from resources.workers.stream(job, works, at_once)
    except BaseException:
        watch.abandon()  # after Ctrl-C, the other threads end at their next iteration
        raise


def prepare(plan: Plan, resources: Resources, blocks: Sequence[Block], watch: Watch) -> None:
    """Refuse blocks that cannot fit, say if they will take long, and build what they share."""
    plan.check(blocks, memory.capacity(), "this machine")
    seconds = (
        sum(plan.seconds(resources, block) for block in blocks) / resources.workers.threads**0.85
    )
    if seconds > _LONG:
        cures = {
            "--operator fourier": plan.settings["operator"] == "astra",
            "--slices A:B": len(blocks) > 1,
            "--bin 2": True,
            "--iterations 20": plan.settings["method"] != "fbp",
        }
        flags = " or ".join(flag for flag, helps in cures.items() if helps)
        log.info("this will take about %s; %s would shorten it", _in_words(seconds), flags)
    plan.prepare(resources, watch)


def _in_words(seconds: float) -> str:
    amount, unit = (seconds / 3600, "hour") if seconds > 5400 else (seconds / 60, "minute")
    rounded = round(float(f"{amount:.2g}"))
    return f"{rounded} {unit}{'s' * (rounded > 1)}"


def _off_card(settings: Given) -> int:
    return sum(settings.get(name) == "cpu" for name in _WHERE)


def gather(
    plan: Plan, resources: Resources, works: Iterable[Work], chosen: range, watch: Watch
) -> Reconstruction:
    """The `chosen` slices in memory, with the history of the longest run."""
    blocks = plan.covering(chosen)
    prepare(plan, resources, blocks, watch)
    image, runs = np.empty((len(chosen), *plan.geometry.size), np.float32), {}
    summary = Summary()

    def solve(work: Work) -> tuple[Block, Reconstruction]:
        return work.block, plan.solve(resources, work, watch)

    for block, result in _stream(solve, plan, resources, works, len(blocks), watch):
        for index, values in zip(block.kept, result.image, strict=True):
            if index in chosen:
                image[chosen.index(index)] = values
        runs[block] = dataclasses.replace(result, image=image)
        summary.add(result.corrections, None if plan.geometry.is_cone else chosen)
    summary.say(plan.geometry)
    longest = max((runs[block] for block in blocks), key=lambda run: len(run.history))
    late = any(run.stopped == "budget" for run in runs.values())
    shared = {"iterations": plan.settings["iterations"]} if len(blocks) > 1 else {}
    # A block that had to leave the card must show.
    least = max((run.settings for run in runs.values()), key=_off_card)
    shared |= {name: least[name] for name in _WHERE if name in least}
    stopped = "budget" if late else longest.stopped
    return dataclasses.replace(
        longest, stopped=stopped, settings=longest.settings | shared, corrections=dict(summary)
    )
