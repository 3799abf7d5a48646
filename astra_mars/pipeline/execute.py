"""A plan's blocks, solved in this process: several side by side, or each on all threads."""

import logging
import math
from collections.abc import Iterable, Sequence

from ..core.options import Given
from ..core.result import Reconstruction
from ..runtime import memory
from .blocks import Block, Work
from .inputs import Inputs
from .plan import Plan
from .resources import Resources
from .sink import Gathered, Outcome, Outcomes
from .watch import Watch

log = logging.getLogger(__name__)

_MEMORY = 4 * 2**30  # bytes, for the blocks that run side by side
_BYTES_A_PIXEL, _BYTES_A_READING = 400, 100  # about what a slice holds at its peak
_SLAB_THREADS = 4  # that one slab keeps busy
_LONG = 60  # seconds


def attempt(plan: Plan, resources: Resources, work: Work, watch: Watch) -> Outcome:
    """A block's own error is its outcome, and spares the others."""
    try:
        return work.block, plan.solve(resources, work, watch)
    except Exception as error:
        return work.block, error


def outcomes(
    plan: Plan, resources: Resources, works: Iterable[Work], count: int, watch: Watch
) -> Outcomes:
    """Each of `count` blocks as it ends.

    Part of an iteration runs on one thread, so a slice for each thread beats all threads on each.
    """
    height, geometry = max(len(block.solved) for block in plan.blocks), plan.geometry
    need = _BYTES_A_PIXEL * math.prod(geometry.size) + _BYTES_A_READING * math.prod(geometry.shape)
    most = resources.workers.threads // (1 if height == 1 else _SLAB_THREADS)
    # A callback cannot tell the blocks apart, so it gets them in turn.
    at_once = (
        1 if watch.callback else resources.at_once(min(most, count, _MEMORY // (height * need)))
    )
    try:
        yield from resources.workers.stream(
            lambda work: attempt(plan, resources, work, watch), works, at_once
        )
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
            "--slices A:B": len(blocks) == len(plan.blocks) > 1,
            "binning (--bin)": True,
            "--iterations 20": _takes_many_iterations(plan.settings),
        }
        flags = " or ".join(flag for flag, helps in cures.items() if helps)
        log.info("this will take about %s; %s would shorten it", _in_words(seconds), flags)
    plan.prepare(resources, watch)


def _takes_many_iterations(settings: Given) -> bool:
    """Whether the count is left to us, and is well over 20: a 3D run settles in about 15."""
    automatic = settings["iterations"] is None and settings["method"] != "fbp"
    return automatic and settings["dimensions"] == 2


def _in_words(seconds: float) -> str:
    amount, unit = (seconds / 3600, "hour") if seconds > 5400 else (seconds / 60, "minute")
    rounded = round(float(f"{amount:.2g}"))
    return f"{rounded} {unit}{'s' * (rounded > 1)}"


def gather(plan: Plan, resources: Resources, source: Inputs, watch: Watch) -> Reconstruction:
    """The chosen slices, in memory."""
    blocks, sink = plan.covering(source.chosen), Gathered(source)
    prepare(plan, resources, blocks, watch)
    sink.fill(outcomes(plan, resources, sink.works(blocks), len(blocks), watch))
    sink.summary.say(plan.geometry)
    return sink.result()
