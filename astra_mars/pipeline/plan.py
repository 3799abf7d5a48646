"""What was decided for a scan, with no gaps. It is made once, here, for every way in."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..core import regions
from ..core.geometry import POSED, Geometry
from ..core.options import DEFAULTS, Given
from ..core.result import Reconstruction
from ..core.scan import Scan, usual_water
from ..corrections.guards import guard
from ..errors import InputError
from ..projectors.choice import BACKENDS
from ..readings.gaps import fill_rows, filled
from ..runtime.device import is_full
from ..solvers import AlternatingLalm, FastSolver, Solver, SubsetLalm
from . import blocks, defaults
from .blocks import Block, Slabs, Work
from .costs import Cost, OurCost, PaperCost
from .dimensions import choose_dimensions, without_stale_3d
from .estimates import scale_on_any_orbit, screening_of
from .inputs import Rows
from .penalties import Own, Prior
from .problem import Setting, pose
from .refinement import choose_refiner
from .resources import Resources
from .run import Begun, Run
from .sink import Outcomes, Sink
from .watch import Watch

_USUAL = {2: 40, 3: 20}  # iterations, by the patch's dimensions
_PLATE = 60  # iterations in laminography, whose faces sharpen too slowly for the stopping rule
_MEMORY = 4 * 2**30  # bytes, for the blocks that run side by side
_BYTES_A_PIXEL, _BYTES_A_READING = 400, 100  # about what a slice holds at its peak
_SLAB_THREADS = 4  # that one slab keeps busy

Task = Callable[[Any, Resources, Watch], Any]  # takes the plan too; it may be sent to a worker


class Runner(Protocol):
    """Threads, or a cluster."""

    threads: int  # that one task could use

    def map(self, tasks: Iterable[Task], at_once: int) -> Iterator[tuple[Any, Any]]:
        """Each task as it ends, with its result or its error."""


@dataclass(frozen=True, eq=False)
class _Solve:
    work: Work

    def __call__(self, plan: "Plan", resources: Resources, watch: Watch) -> Reconstruction:
        return plan.solve(resources, self.work, watch)


@dataclass(frozen=True, eq=False)
class Plan:
    """One kind for each way of making an image.

    Attributes:
        settings: every option as it was chosen, but for those that a machine's `Resources` chooses.
    """

    geometry: Geometry
    settings: Given
    blocks: list[Block]
    slabs: Slabs | None = field(default=None, kw_only=True)  # what made a cone beam's blocks

    def covering(self, chosen: Collection[int]) -> list[Block]:
        """The blocks that give these slices."""
        return blocks.covering(self.blocks, chosen)

    def is_whole(self, blocks: Sequence[Block]) -> bool:
        """Whether these are all of several blocks."""
        return len(blocks) == len(self.blocks) > 1

    def peak_bytes(self, blocks: Sequence[Block]) -> float:
        """About how much memory the largest of these blocks takes."""
        if self.slabs is not None:
            return self.slabs.peak(blocks)
        g, height = self.geometry, max((len(block.solved) for block in blocks), default=0)
        return height * (_BYTES_A_PIXEL * math.prod(g.size) + _BYTES_A_READING * math.prod(g.shape))

    def stored_bytes(self, blocks: Sequence[Block]) -> int:
        """The disk space that they take while they run, beside the output's."""
        return 0

    def check(self, blocks: Sequence[Block], memory: float, whose: str) -> None:
        """Refuse blocks that need more than `memory` bytes. Only a cone's grow with the scan."""
        if self.slabs is not None:
            self.slabs.check(blocks, memory, whose)

    def prepare(self, resources: Resources, watch: Watch) -> None:
        """Build what all blocks share, before any of them runs."""

    def seconds(self, resources: Resources, blocks: Sequence[Block]) -> float:
        """About how long these blocks take on one core."""
        return sum(self._seconds(resources, block) for block in blocks)

    def _seconds(self, resources: Resources, block: Block) -> float:
        raise NotImplementedError

    def outcomes(
        self, runner: Runner, sink: Sink, blocks: Sequence[Block], watch: Watch
    ) -> Outcomes:
        """Each block as it ends.

        Part of an iteration runs on one thread, so a slice a thread beats all threads on each.
        """
        thin = all(len(block.solved) == 1 for block in blocks)
        most = min(runner.threads // (1 if thin else _SLAB_THREADS), len(blocks))
        # A callback cannot tell the blocks apart, so it gets them in turn.
        at_once = (
            1 if watch.callback or not blocks else min(most, _MEMORY // self.peak_bytes(blocks))
        )
        for task, result in runner.map(map(_Solve, sink.works(blocks)), int(at_once)):
            yield task.work.block, result
            del task, result  # before the next block takes as much again

    def solve(self, resources: Resources, work: Work, watch: Watch) -> Reconstruction:
        """The block's kept slices, as (slices, rows, columns)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Filtered(Plan):
    """Filtered back projection."""

    def _seconds(self, resources: Resources, block: Block) -> float:
        pixels = math.prod(self.geometry.size) * (len(block.kept) / 4 if self.slabs else 1)
        return 3e-9 * pixels * (self.geometry.views if self.geometry.is_fan else 100)

    def solve(self, resources: Resources, work: Work, watch: Watch) -> Reconstruction:
        watch.poll()
        return resources.attempt(functools.partial(self._filtered, work))

    def _filtered(self, work: Work, whole: Resources) -> Reconstruction:
        settings, resources = self.settings, whole.cropped(work.block)
        used = resources.device.name if resources.fbp.runs_on(resources.device) else "cpu"
        if used != resources.device.name:
            whole.complain(
                "FBP runs on the CPU, as ASTRA's CUDA version takes only square pixels that are "
                "centred well inside a circular orbit; --device cpu ends this warning"
            )
        angles = resources.geometry.angles
        rows = np.stack([filled(s.line_integrals(), s.usable(), angles) for s in work.scans])
        cutoff = settings["cutoff"] * 2 ** -settings["strength"]
        fill_rows(rows, np.array([scan.usable().any() for scan in work.scans]))
        if self.slabs and not resources.fbp.filtered:
            whole.complain(
                "no filtered back projection applies, as these views do not turn about one axis. "
                "This is a coarse least-squares image; the default method gives a sharp one"
            )
        image = resources.back_project(rows, cutoff, window=settings["filter"])
        image *= regions.crossed(resources.geometry)
        image = image.clip(settings["lower"] or 0, settings["upper"])
        return Reconstruction(image, self.geometry, settings | {"device": used}, (), "direct")


@dataclass(frozen=True, eq=False)
class Iterative(Plan):
    """Penalised weighted least squares."""

    setting: Setting
    solver: Callable[..., Solver]
    most: int  # iterations
    settles: bool  # whether the stopping rule may end it sooner

    def prepare(self, resources: Resources, watch: Watch) -> None:
        if self.slabs is None:  # each of a cone's slabs has its own operator
            resources.widened(self.setting.cost.margin).operator(self.setting.exact, watch.poll)

    def _seconds(self, resources: Resources, block: Block) -> float:
        resources = resources.widened(self.setting.cost.margin).cropped(block)
        backend = BACKENDS.get(resources.backend(self.setting.exact), BACKENDS["astra"])
        sweep = (6e-7 if self.setting.prior.coded else 1.5e-7) * math.prod(resources.geometry.size)
        pairs = len(block.rows) // resources.geometry.rows
        iteration = pairs * backend.seconds(resources.geometry)
        iteration += len(block.solved) * sweep * (resources.device.cupy is None)
        return iteration * (_USUAL[len(self.setting.prior.box)] if self.settles else self.most)

    def start(self, resources: Resources, work: Work, watch: Watch, support: Any = None) -> Run:
        watch.poll()
        if lack := resources.device.lack:
            cure = "more free memory" if is_full(lack) else "pip install 'astra-mars[gpu]'"
            resources.complain(
                f"only the projections run on the GPU, as CuPy is not usable ({lack}); {cure} "
                "moves the solver there too, and --solver-device cpu ends this warning"
            )
        return Run(functools.partial(self._begin, work, watch, support), resources, self.geometry)

    def _begin(
        self, work: Work, watch: Watch, support: Any, image: np.ndarray | None, resources: Resources
    ) -> Begun:
        problem, start, tolerance, attenuation, summary, refine = pose(
            self.setting, resources, work, watch, support
        )
        with resources.device.use():
            start = start if image is None else resources.device.put(image)
            if self.settings["code_start"] and self.solver is AlternatingLalm:
                problem.penalty.update(start)
            solver = self.solver(problem, start)
        chosen = resources.widened(self.setting.cost.margin).chosen(self.setting.exact)
        settings = self.settings | chosen
        return Begun(solver, tolerance, attenuation, resources, settings, summary, refine)

    def solve(self, resources: Resources, work: Work, watch: Watch) -> Reconstruction:
        return self.finish(self.start(resources, work, watch), watch)

    def finish(self, run: Run, watch: Watch) -> Reconstruction:
        result = run.finish(watch, self.most, self.settles)
        return dataclasses.replace(result, image=result.image.reshape(-1, *self.geometry.size))


def make_plan(
    resources: Resources,
    options: Given,
    stack: Rows,
    sample: Mapping[int, Scan],
    watched: bool = False,
) -> Plan:
    """Fill each gap in the options.

    Args:
        sample: the slices that stand for the stack, by number.
        watched: whether a callback is given images.
    """
    geometry, scans, binning = stack.geometry, list(sample.values()), stack.binning
    guard(scans[len(scans) // 2], options.get("lower"), resources.is_own)
    options = without_stale_3d(options, len(stack))
    settings = _with_defaults(options, scans)
    if settings["method"] == "fbp":
        usual = defaults.PAPER_CUTOFF if settings["filter"] == "hann" else 1.0
        settings["cutoff"] = settings["cutoff"] or usual
        settings["dimensions"] = len(geometry.grid)
        settings |= choose_refiner(settings, 2, resources.is_own)[1]
        parts, slabs = blocks.divide(geometry, len(stack), settings, binning=binning)
        return Filtered(geometry, settings, parts, slabs=slabs)

    settings["dimensions"] = choose_dimensions(options, stack, sample, resources.is_own, watched)
    if geometry.beam in POSED and settings["scale"] is None:
        options = options | {"scale": scale_on_any_orbit(stack, sample, settings, resources)}
    cost = make_cost(resources, options, scans)
    prior = (Own if settings["prior"] else cost.priors[settings["method"]])(settings)
    refiner, refinement = choose_refiner(settings, len(prior.box), resources.is_own)
    settings |= dataclasses.asdict(cost) | prior.chosen | refinement
    wide = geometry.widened(cost.margin)
    if (np.array(wide.size) < prior.box[-2:]).any():
        raise InputError(
            f"expected an image of at least {max(prior.box[-2:])} pixels a side, the model's "
            f"patch, got {geometry.size}; use method ep"
        )
    depth = prior.box[0] if len(prior.box) == 3 else 1
    parts, slabs = blocks.divide(wide, len(stack), settings, depth, binning)

    fast = settings["solver"] != "lalm"
    settings["solver"] = "fast" if fast else "lalm"  # unless `plan_for` then makes it local
    solver, most = _solver(fast, cost, prior)
    settles = fast and settings["iterations"] is None
    if regions.is_steep(geometry):
        most, settles = _PLATE, False
    most = most if settings["iterations"] is None else settings["iterations"]
    bounds = settings["lower"] or 0, math.inf if settings["upper"] is None else settings["upper"]
    spacing = (geometry.spacing or geometry.pixel) / geometry.pixel
    exact, skip = cost.exact or not fast, screening_of(settings, scans, resources, stack.corrected)
    setting = Setting(cost, prior, exact, bounds, spacing, skip, refiner)
    return Iterative(geometry, settings, parts, setting, solver, most, settles, slabs=slabs)


def _solver(fast: bool, cost: Cost, prior: Prior) -> tuple[Callable[..., Solver], int]:
    """With the most iterations that it takes, unless it is told."""
    if fast:
        return functools.partial(FastSolver, overshoot=cost.overshoot), 150
    return (AlternatingLalm, 1500) if prior.coded else (SubsetLalm, 100)


def make_cost(resources: Resources, options: Given, scans: Sequence[Scan]) -> Cost:
    settings = _with_defaults(options, scans)
    return (PaperCost if settings["paper"] else OurCost).of(scans, settings, resources.plane())


def _with_defaults(options: Given, scans: Sequence[Scan]) -> Given:
    water = scans[0].water or usual_water(scans[0].geometry)
    return DEFAULTS | {"water": water} | options
