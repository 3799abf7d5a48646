"""From a block's readings to what a solver takes, and from its answer back to attenuation.

The solver's lengths are in pixels, and the object's main material is at 1000, as in the paper.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core import regions
from ..model.refiner import Refiner
from ..priors import Sum
from ..priors.compact import Compact
from ..projectors.protocol import Stacked
from ..runtime.device import Array, to_host
from ..solvers import FastSolver, Problem, laminography
from . import defaults
from .blocks import Block, Work
from .costs import Cost
from .data_term import read, robust_fit
from .estimates import Skip
from .penalties import Own, Prior, Site, edges
from .refinement import refined
from .resources import Resources
from .summary import Summary
from .watch import Watch

_COMPACT = 1.2e7  # the weight of a plate's `Compact`, which then just holds its faces sharp


@dataclass(frozen=True)
class Setting:
    """What all blocks of a scan share."""

    cost: Cost
    prior: Prior
    exact: bool  # whether the solver needs ASTRA's own weights
    bounds: tuple[float, float]
    spacing: float  # of the slices, in pixels
    skip: Skip
    refiner: Refiner | None = None

    @property
    def bounds_in_units(self) -> tuple[float, float]:
        """The bounds in the solver's units."""
        return self.bounds[0] * 1000 / self.cost.scale, self.bounds[1] * 1000 / self.cost.scale


class Posed(NamedTuple):
    problem: Problem
    start: Array
    tolerance: float  # of the stopping rule
    attenuation: Callable[[Array], np.ndarray]  # takes back the kept slices
    summary: Summary  # what was put right
    refine: Callable[[Problem, Array], Array] | None  # for the solver's last image


def pose(
    setting: Setting,
    resources: Resources,
    work: Work,
    watch: Watch,
    support: np.ndarray | None = None,
) -> Posed:
    """One slice is a 2D unknown, and more are a 3D one. Where `support` is 0, so is the image."""
    cost, geometry, count = setting.cost, resources.geometry, len(work.block.solved)
    unit, margin = cost.scale / 1000, cost.margin
    length = unit * geometry.pixel  # one unit's line integral in one pixel
    window: Any = ..., *(slice(margin, margin + n) for n in geometry.size)
    resources = resources.widened(margin).cropped(work.block)
    operator = resources.operator(setting.exact, watch.poll)
    operator = operator if count == 1 or len(operator.size) == 3 else Stacked(operator, count)

    readings = read(cost, setting.skip, resources, work, length)
    integrals, weights = readings.integrals, readings.weights
    plain, dimensions = readings.for_start(), len(setting.prior.box)
    cutoff, tolerance = cost.start_and_stop(work.scans[0].geometry, plain, weights, dimensions)
    first_image = functools.partial(resources.back_project, plain, cutoff, start=True)
    if plate := regions.is_steep(geometry):
        usable = laminography.usable_rays(operator.size, plain, resources.project, margin > 0)
        weights = weights * usable
    if solid_plate := plate and setting.bounds[0] == 0:
        first_image = functools.partial(_plate, resources, plain, usable, cutoff, length, watch)
    start = _start(first_image, resources, work, window, margin) / np.float32(unit)
    inside = True if support is None else _widened(support != 0, work.block, margin)
    bounds = [np.where(inside, np.float32(bound), 0) for bound in setting.bounds_in_units]
    start = np.clip(start, *bounds).reshape(operator.size)
    data = (integrals / np.float32(length)).reshape(operator.shape), weights.reshape(operator.shape)
    # What no ray crosses is only the penalty's guess, and drifts long after the rest has settled.
    output = window if count == 1 else (work.block.inner, *window[1:])
    shown = np.zeros(operator.size, bool)
    shown[output] = np.broadcast_to(regions.crossed(resources.geometry), operator.size)[output]
    with resources.device.use():
        start, sinogram, weights, lower, upper = map(resources.device.put, (start, *data, *bounds))
        k = cost.certainty(operator, weights, defaults.WEIGHT * length**2)
        site = Site(k, start, geometry, setting.spacing, resources.workers)
        penalty = setting.prior(site)
        if solid_plate and not isinstance(setting.prior, Own):
            penalty = Sum(Compact(_COMPACT * k), penalty)
        fit = robust_fit(resources.geometry, setting.skip, weights, readings.faults)
        problem = Problem(
            operator, sinogram, weights, penalty, lower, upper, resources.workers, fit
        )
        if count > 1:
            problem = dataclasses.replace(problem, shown=resources.device.put(shown))
        refiner, sparse = setting.refiner, defaults.undersampling(geometry)
        refine = functools.partial(refined, refiner, to_host(k), sparse) if refiner else None
        given = any(image is not None for image in work.init)
        if cost.warm_up and setting.prior.coded and not given and not watch.late():
            convex = edges(site, defaults.PAPER_EP_BETA, defaults.EP_DELTA)
            first = FastSolver(dataclasses.replace(problem, penalty=convex), start)
            start = first.run(cost.warm_up, lambda *_: watch.late())

    def attenuation(image: Array) -> np.ndarray:
        with resources.device.use():
            values = to_host(image)[output] * np.float32(unit)
        return np.where(shown[output], values, np.float32(np.clip(0, *setting.bounds)))

    counts = dict(zip(work.block.rows, readings.counts, strict=True))
    return Posed(problem, start, tolerance, attenuation, Summary(counts), refine)


def _widened(mask: np.ndarray, block: Block, margin: int) -> np.ndarray:
    """A mask of an image or a volume, for the unknown. Its end slices stand for those past them."""
    if mask.ndim == 3:
        mask = mask[np.clip(block.solved, 0, len(mask) - 1)]
    return np.pad(mask, [(0, 0)] * (mask.ndim - 2) + [(margin, margin)] * 2)


def _start(
    first_image: Callable[[], np.ndarray],
    resources: Resources,
    work: Work,
    window: Any,
    margin: int,
) -> np.ndarray:
    """The `first_image`, wherever no starting image is given."""
    starts = work.init or [None] * len(work.block.solved)
    if margin or any(given is None for given in starts):
        start = first_image()
    else:
        start = np.empty((len(starts), *resources.geometry.size), np.float32)
    for image, given in zip(start, starts, strict=True):
        if given is not None:
            image[window] = given
    return start


def _plate(
    resources: Resources,
    integrals: np.ndarray,
    usable: np.ndarray,
    cutoff: float,
    length: float,
    watch: Watch,
) -> np.ndarray:
    """A coarse solve, and the filtered back projection of what that leaves unexplained."""
    g, scaled = resources.geometry, integrals / np.float32(length)
    image = laminography.coarse_plate(g, scaled, usable, resources.workers, watch.poll)
    image *= np.float32(length / g.pixel)
    if resources.fbp.filtered:
        residual = (integrals - resources.project(image)) * usable
        resources.fbp.add(image, residual, slice(None), cutoff, resources.device, continued=False)
    return image
