"""The choice between the exact solver and the local one. It depends on the scan alone."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core import regions
from ..core.angles import coverage
from ..core.options import Given
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..pipeline import data_term, defaults
from ..pipeline.blocks import Block, Work
from ..pipeline.inputs import Rows, height
from ..pipeline.penalties import Learned, Site
from ..pipeline.plan import Iterative, Plan, make_plan
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..solvers.local import LocalModel
from .local import Local
from .merging import merged_geometry, views_a_group
from .plans import StreamedFdk
from .projection import Beam
from .tiles import Iteration

log = logging.getLogger(__name__)

# The exact solver takes about a minute on two cores for so many voxels of a cone beam, or for so
# many voxels times views. A stack's projector is far cheaper, and its slabs are done one by one.
_QUICK_CONE, _QUICK_RAYS, _QUICK_STACK = 2**23, 2**32, 2**26
_FITS = 12 * 2**30  # bytes for a slab of the exact solver
_FEW_VIEWS = 2.5  # the `undersampling` at which FDK's streaks outweigh its noise
_LEAST_ARC = math.radians(175)
_UNEVEN = 20.0  # how many times as much as another one view may weigh, through the object
_HUGE = 2**29  # voxels. A second pass takes 0 to 5 % off the error, and past this it takes hours.
_RESTART = 0.75  # the softening with which a later pass begins
_FEWEST = 4  # iterations in the last pass
_AN_OCTAVE = 1.8  # iterations more for each doubling of the first softness
_OWN = 15  # iterations a pass for a user's prior, which may not bear softening
_PROBE = 24  # voxels a side of the tile that shows a prior's curvature


class _Effort(NamedTuple):
    """Counts of iterations."""

    rough: int  # in a pass that only prepares the next one's residual
    spared: int  # of the last pass, if others went before it
    fine: int  # at the very end, which take all of the prior's patches


# A large scan takes a third fewer iterations, for a few per cent more error.
_THOROUGH, _HURRIED = _Effort(3, 2, 2), _Effort(2, 3, 1)


def plan_for(
    resources: Resources,
    options: Given,
    stack: Rows,
    sample: Mapping[int, Scan],
    watch: Watch,
) -> Plan:
    """As `make_plan`, with a plan that streams where that pays or is asked for."""
    plan = make_plan(resources, options, stack, sample, watch.callback is not None)
    g, wanted = stack.geometry, options.get("solver")
    has_fdk = not g.slices or (resources.fbp.filtered and not regions.is_steep(g))
    if not isinstance(plan, Iterative):
        if g.slices and has_fdk:
            return StreamedFdk(g, plan.settings, [], Beam(g, len(stack)))
        return plan
    if wanted not in (None, "local"):
        return plan
    obstacles = {
        "it is for volumes, and this run is 2D": plan.settings["dimensions"] != 3,
        "it does not solve the paper's cost": plan.settings["paper"],
        "it needs FBP, which your own operator lacks": resources.is_own,
        "it needs an FDK that sees every direction, which this orbit lacks": not has_fdk,
    }
    if obstacle := _first(obstacles):
        if wanted:
            raise InputError(f"solver: local cannot be used, as {obstacle}; leave it out")
        return plan
    voxels = height(stack) * math.prod(g.widened(plan.setting.cost.margin).size)
    quick = voxels <= _QUICK_CONE and voxels * regions.views_a_voxel(g) <= _QUICK_RAYS
    if not wanted and (quick if g.slices else voxels <= _QUICK_STACK):
        return plan

    readings = _readings(plan, resources, list(sample.values()))
    doubt = _first(
        {
            "the views are few": defaults.undersampling(g) > _FEW_VIEWS,
            "the views cover less than half a turn": coverage(g.angles) < _LEAST_ARC,
            "the views differ greatly in their noise": _unevenness(readings) > _UNEVEN,
        }
    )
    # A program may rely on each iteration's image, or on its prior being given whole slices.
    prefers_exact = doubt or watch.follows_steps or plan.settings["prior"]
    if not wanted and prefers_exact and plan.peak_bytes(plan.blocks) <= _FITS:
        return plan
    if doubt:
        warnings.warn(
            f"the local solver starts from FDK, which is poor here as {doubt}; --solver fast "
            "gives a better image, if the scan is binned (--bin) until it fits in memory",
            MarsWarning,
            stacklevel=2,
        )
    elif not wanted:
        log.info("a scan of this size is solved tile by tile; --solver fast changes that")
    return _local(plan, resources, len(stack), readings, voxels)


def _first(causes: Mapping[str, object]) -> str | None:
    return next((cause for cause, holds in causes.items() if holds), None)


def _readings(plan: Iterative, resources: Resources, scans: Sequence[Scan]) -> data_term.Readings:
    cost, nothing = plan.setting.cost, range(0)
    work = Work(Block(range(len(scans)), nothing, nothing), scans)
    length = cost.scale / 1000 * plan.geometry.pixel
    return data_term.read(cost, plan.setting.skip, resources, work, length)


def _unevenness(readings: data_term.Readings) -> float:
    """How much more the rays through the object weigh in the clearest views than in the darkest."""
    through = np.maximum(readings.integrals, 0) * (readings.weights > 0)
    shares = through.sum((0, 2), dtype=float)
    logs = (through * np.log(readings.weights + 1e-30)).sum((0, 2), dtype=float)
    if not (seen := shares > 0).any():
        return 1.0
    return math.exp(np.ptp(np.quantile(logs[seen] / shares[seen], (0.05, 0.95))))


def _local(
    plan: Iterative, resources: Resources, rows: int, readings: data_term.Readings, voxels: int
) -> Local:
    setting, settings = plan.setting, dict(plan.settings, solver="local")
    wide = plan.geometry.widened(setting.cost.margin)
    beam = Beam(merged_geometry(wide, group := views_a_group(wide)), rows)

    k = defaults.usual_certainty(plan.geometry, readings.integrals, readings.weights)
    weights = np.full((_PROBE,) * 3, (defaults.CERTAINTY * k) ** 2, np.float32)
    site = Site(defaults.certainty(weights), 0 * weights, wide, setting.spacing, resources.workers)
    curvature = float(np.median(setting.prior(site).curvature))
    model = LocalModel(beam.blur(), float(weights.max()) / max(curvature, 1e-3))

    # Gains and levels are found from a residual, and each pass finds them better.
    passes = 3 if readings.faults else 1 if voxels > _HUGE else 2
    schedule = _schedule(plan, model, passes, _HURRIED if voxels > _QUICK_CONE else _THOROUGH)
    return Local(plan.geometry, settings, [], beam, setting, model, max(k, 1e-3), group, schedule)


def _schedule(
    plan: Iterative, model: LocalModel, passes: int, effort: _Effort
) -> tuple[tuple[Iteration, ...], ...]:
    """The iterations of each pass. The noisier the scan, the softer the start and the longer."""
    own, learned = plan.settings["prior"] is not None, isinstance(plan.setting.prior, Learned)
    alone = math.ceil(effort.rough + _AN_OCTAVE * math.log2(model.softness))
    last = alone if passes == 1 else max(alone - effort.spared, _FEWEST)
    counts = [effort.rough] * (passes - 1) + [last]
    if (total := plan.settings["iterations"]) is not None:
        passes = max(min(passes, total // _FEWEST), 1)
        counts = [(total + number) // passes for number in range(passes)]
    elif own:
        counts = [_OWN] * passes

    def iterations(number: int, count: int) -> Iterator[Iteration]:
        first = 0 if own else _RESTART if number else 1
        for left in reversed(range(count)):
            fine = number == passes - 1 and left < effort.fine
            yield Iteration(first * left / max(count - 1, 1), learned and not fine)

    return tuple(tuple(iterations(*each)) for each in enumerate(counts))
