"""Running a plan's tasks in this process: several side by side, or each on all threads."""

import logging
from collections.abc import Generator, Iterable, Sequence
from typing import Any

from ..core.options import Given
from ..runtime import memory
from .blocks import Block
from .plan import Plan, Task
from .resources import Resources
from .watch import Watch

log = logging.getLogger(__name__)

_LONG = 60  # seconds


def attempt(task: Task, plan: Plan, resources: Resources, watch: Watch) -> Any:
    """A task's own error is its result, and spares the others."""
    try:
        return task(plan, resources, watch)
    except Exception as error:
        return error


class Threads:
    """A `Runner` on this machine."""

    def __init__(self, plan: Plan, resources: Resources, watch: Watch) -> None:
        self._plan, self._resources, self._watch = plan, resources, watch
        self.threads = resources.workers.threads

    def map(self, tasks: Iterable[Task], at_once: int) -> Generator[tuple[Any, Any], None, None]:
        def run(task: Task) -> tuple[Task, Any]:
            return task, attempt(task, self._plan, self._resources, self._watch)

        try:
            yield from self._resources.workers.stream(run, tasks, self._resources.at_once(at_once))
        except BaseException:
            self._watch.abandon()  # after Ctrl-C, the other threads end at their next iteration
            raise


def prepare(plan: Plan, resources: Resources, blocks: Sequence[Block], watch: Watch) -> None:
    """Refuse blocks that cannot fit, say if they will take long, and build what they share."""
    plan.check(blocks, memory.capacity(), "this machine")
    if (seconds := wall_seconds(plan, resources, blocks)) > _LONG:
        cures = {
            "--operator fourier": plan.settings["operator"] == "astra",
            "--slices A:B": plan.is_whole(blocks),
            "binning (--bin)": True,
            "--iterations 20": _takes_many_iterations(plan.settings),
        }
        flags = " or ".join(flag for flag, helps in cures.items() if helps)
        log.info("this will take about %s; %s would shorten it", in_words(seconds), flags)
    plan.prepare(resources, watch)


def wall_seconds(plan: Plan, resources: Resources, blocks: Sequence[Block]) -> float:
    """About how long these blocks take on all threads, which never scale perfectly."""
    return plan.seconds(resources, blocks) / resources.workers.threads**0.85


def _takes_many_iterations(settings: Given) -> bool:
    """Whether the count is left to us, and is well over 20: a 3D run settles in about 15."""
    automatic = settings["iterations"] is None and settings["method"] != "fbp"
    return automatic and settings["dimensions"] == 2


def in_words(seconds: float) -> str:
    length, unit = (
        (3600, "hour") if seconds > 5400 else (60, "minute") if seconds > 60 else (1, "second")
    )
    rounded = max(round(float(f"{seconds / length:.2g}")), 1)
    return f"{rounded} {unit}{'s' * (rounded > 1)}"
