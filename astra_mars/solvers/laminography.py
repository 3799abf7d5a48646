"""What a plate needs that an upright scan does not: its profile, and the rays that can be used.

Laminography misses a cone of waves that are fine along z and broad across it. Only the penalty
fills them in, over hundreds of iterations. So they are found first, on a grid that is coarse within
a slice, where an iteration costs next to nothing.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..core import regions
from ..core.geometry import Geometry
from ..errors import MarsWarning
from ..priors import CompiledEdges, Sum
from ..priors.compact import Compact
from ..projectors.cone.cpu import ConeOperator
from ..runtime.threads import Workers
from .base import Problem
from .fast import FastSolver

_WIDTH, _HEIGHT, _VIEWS = 16, 64, 24  # the coarse grid's voxels across, most slices, least views
_ITERATIONS = 150
# The penalties' weights, over A'1. The coarse grid's error outweighs any noise, so they are fixed.
_EDGES, _DELTA, _COMPACT = 0.8, 10.0, 30.0
_GRAZING = 0.02  # of a ray's length; it may spend so much in the grid's outermost columns
_MISSED = 0.01  # of the attenuation; noise and a poor flat field put less than this in the air

Project = Callable[[np.ndarray], np.ndarray]


def usable_rays(
    grid: tuple[int, ...], integrals: np.ndarray, project: Project, wide: bool
) -> np.ndarray:
    """The rays that the grid can explain.

    If the plate is too `wide` for the grid, they are those that enter and leave by its top and
    bottom. Otherwise they are all of them, and those that miss the grid should show only air.
    """
    rim = np.ones(grid, np.float32)
    chords = project(rim)
    if wide:
        rim[:, 1:-1, 1:-1] = 0
        return np.abs(project(rim)) < _GRAZING * chords
    outside = chords <= 0
    air = np.median(integrals[outside]) if outside.any() else 0.0  # the flat field may be off
    matter = integrals - air
    missed = matter.sum(where=outside, dtype=float) / (matter.sum(dtype=float) or 1)
    if missed > _MISSED:
        warnings.warn(
            f"{missed:.0%} of the attenuation is in rays that miss the volume, so the image is "
            "wrong. In laminography the volume must hold the object's whole thickness: give it "
            "more slices (--size), and choose some of them with --slices",
            MarsWarning,
            stacklevel=2,
        )
    return np.ones(chords.shape, bool)


def coarse_plate(
    geometry: Geometry,
    integrals: np.ndarray,
    known: np.ndarray,
    workers: Workers,
    poll: Callable[[], None],
) -> np.ndarray:
    """A volume that is smooth within each slice, in the solver's units, as `integrals` are.

    `known` says which readings count.
    """
    g = geometry.in_pixels()
    up = min(math.ceil(g.slices / _HEIGHT), g.rows)
    across = min(math.ceil(max(g.size) / _WIDTH), g.channels // 2)
    views = np.arange(0, g.views, max(g.views // _VIEWS, 1))
    # An empty slice at each end makes a plate pay for its faces, even where it meets the grid's.
    padded = range(-up, g.slices + up + -g.slices % up)
    coarse = regions.coarser(regions.cropped(g, slices=padded, views=views), (up, across))
    operator = ConeOperator(coarse.in_pixels(), workers)
    upper = np.full(operator.size, np.inf, np.float32)
    upper[[0, -1]] = 0

    def binned(readings: np.ndarray) -> np.ndarray:
        cells = readings[: coarse.rows * up, views, : coarse.channels * across]
        shape = coarse.rows, up, len(views), coarse.channels, across
        return cells.reshape(shape).mean((1, 4), dtype=np.float32)

    weights = binned(known)
    usual = np.full_like(upper, np.quantile(operator.adjoint(weights), 0.75))
    penalty = Sum(Compact(_COMPACT * usual), CompiledEdges(_EDGES * usual, _DELTA, 1.0, workers))
    sinogram = binned(integrals) / np.float32(across)
    problem = Problem(operator, sinogram, weights, penalty, 0.0, upper, workers)
    solver = FastSolver(problem, np.zeros_like(upper), overshoot=0.8)
    image = solver.run(_ITERATIONS, lambda *_: poll())[1:-1]

    steps = 1 / np.array([up, across, across])
    first = (np.array(image.shape) - 1 - steps * (np.array(g.grid) - 1)) / 2  # the middles meet
    first[0] = (steps[0] - 1) / 2  # but the slices begin together
    return ndimage.affine_transform(image, steps, first, g.grid, order=1, mode="nearest")
