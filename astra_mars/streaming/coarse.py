"""An exact solve on a coarse grid, which supplies what FDK cannot see.

A circular orbit misses the waves that are fine along z and broad across it, so FDK smears flat ends
and layers. The grid is therefore coarse within a slice, and as fine along z as memory allows. Its
solution x gives FDK's artifacts, as `FDK(A x) - T x`, and its weights give A'w for the tiles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core import regions
from ..core.geometry import Geometry
from ..pipeline import defaults
from ..pipeline.costs import OurCost
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..priors import CompiledEdges
from ..readings.gaps import fill_rows
from ..solvers import FastSolver, Problem
from .projection import READINGS, Beam, cut
from .scratch import Arrays, Pieces, Stored, mapped

WIDTH, HEIGHT, _VIEWS = 32, 768, 64  # the most voxels across and slices; the least views a turn
ITERATIONS, _FEWEST, _SETTLED = 70, 8, 3e-3  # at most, at least, and the drift that ends them
_CERTAINTY = 2.0  # the weights are scaled to this, whatever the dose, so that gaps fill in quickly
_HALF_FIELD = 1 / 8  # of the detector: the offset from which a scan sees only half of its object
_SMOOTHING = 0.8  # coarse pixels; what is finer in the artifacts is the coarse grid's own error


class Coarse(NamedTuple):
    """Maps over the slices from `first` on, whose voxels are `factors` (z, across) fine ones."""

    weights: Stored
    missing: Stored  # what FDK lacks
    first: int
    factors: tuple[int, int]

    def at(
        self, values: Stored, places: tuple[np.ndarray, ...], size: tuple[int, int]
    ) -> np.ndarray:
        """One of the maps, at these z, y and x of a fine grid whose slices have this size."""
        coarse, (tall, wide) = mapped(values), self.factors
        z, *across = places
        wanted = [(z - self.first + 0.5) / tall - 0.5] + [
            (fine - (count - 1) / 2) / wide + (few - 1) / 2
            for fine, count, few in zip(across, size, coarse.shape[1:], strict=True)
        ]
        for axis in (0, 2, 1):  # the last expansion then copies whole rows
            coarse = _interpolated(coarse, wanted[axis], axis)
        return coarse


def _interpolated(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    places = places.clip(0, values.shape[axis] - 1)
    below = np.floor(places).astype(int)
    share = np.expand_dims(np.float32(places - below), [n for n in range(3) if n != axis])
    low, high = (np.take(values, below + step, axis, mode="clip") for step in (0, 1))
    return low + share * (high - low)


def factors(beam: Beam) -> tuple[int, int]:
    """Along z, and across."""
    g = beam.geometry
    tall = min(math.ceil((g.slices or beam.rows) / HEIGHT), max(beam.rows // 16, 1))
    return tall, min(math.ceil(max(g.size) / WIDTH), max(g.channels // 8, 1))


def solve(
    beam: Beam,
    region: tuple[range, range, range],
    integrals: Pieces,
    weights: Pieces,
    usual: float,
    certainty: float,
    bounds: tuple[float, float],
    resources: Resources,
    watch: Watch,
) -> Arrays:
    """The maps of `Coarse`, for a region's slices, rows and views.

    `weights` are over the `usual` one, and `certainty` is the scan's usual k.
    """
    (slices, rows, views), (tall, wide), g = region, factors(beam), beam.geometry
    turns = max(np.ptp(np.unwrap(g.angles)) / (2 * np.pi), 1)
    views = views[:: max(int(g.views / turns / max(_VIEWS, 2 * max(g.size) / wide)), 1)]
    rows = rows[: len(rows) // tall * tall]
    slices = range(slices.start, slices.stop + -len(slices) % tall) if g.slices else rows
    coarse = regions.coarser(regions.cropped(g, rows, slices, np.asarray(views)), (tall, wide))
    y, w = _binned(integrals, weights, rows, views, g.channels, (tall, wide))
    y, w = y / np.float32(wide), w * np.float32(usual * views.step)
    fill_rows(y, w.any((1, 2)))

    machine = Resources(coarse.in_pixels(), {"device": "cpu", "cache": False}, resources.workers)
    operator = machine.slab_operator(len(y))
    back_projected = operator.adjoint(w)
    gain = np.float32(_CERTAINTY / certainty) ** 2
    strengths = defaults.EP_BETA * defaults.certainty(gain * back_projected)
    penalty = CompiledEdges(strengths, defaults.EP_DELTA, 1.0, machine.workers)

    # What lies past the volume's ends is hardly seen, and would never settle.
    inside = np.isin(slices[::tall], range(g.slices or beam.rows))[:, None, None]
    shown = np.broadcast_to(inside & regions.crossed(coarse), operator.size)
    problem = Problem(operator, y, gain * w, penalty, *bounds, machine.workers, shown=shown)
    solver = FastSolver(problem, machine.back_project(y, math.inf), overshoot=OurCost.overshoot)
    for count in range(ITERATIONS):
        watch.poll()
        solver.step()
        if count >= _FEWEST and solver.drift() < _SETTLED:
            break
    missing = _missing(machine, solver.image, beam.blur())
    return {"weights": np.maximum(back_projected, 0), "missing": missing}


def _missing(machine: Resources, image: np.ndarray, blur: tuple[float, ...]) -> np.ndarray:
    """T x - FDK(A x)"""
    expected = image
    for axis, variance in enumerate(blur):
        taps = min(variance, 0.5) / 2
        expected = ndimage.correlate1d(expected, [taps, 1 - 2 * taps, taps], axis)
    wider = machine.of(_untruncated(machine.geometry))
    missing = expected - wider.back_project(
        wider.slab_operator(len(image)).forward(image), math.inf
    )
    return ndimage.gaussian_filter(missing, (0, _SMOOTHING, _SMOOTHING))


def _untruncated(geometry: Geometry) -> Geometry:
    """With a detector that sees all of the grid, but for the short side of a half-field scan.

    How FDK continues an object past the detector's ends is a guess, and another at each scale.
    """
    g = geometry
    more = math.ceil(math.hypot(*g.extent) / 2 * g.magnification / g.pitch)
    low, high = (more * (side * g.offset > -_HALF_FIELD * g.channels) for side in (-1, 1))
    return regions.cropped(g, channels=range(-low, g.channels + high))


def _binned(
    integrals: Pieces,
    weights: Pieces,
    rows: range,
    views: range,
    channels: int,
    bins: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The means of both in each bin of rows and channels. Leftover channels are dropped."""
    (tall, wide), parts = bins, []
    for some in cut(range(len(rows) // tall), READINGS // (tall * len(views) * channels)):
        chosen = rows[some.start * tall : some.stop * tall]
        both = np.array([array.read(chosen, views, channels) for array in (integrals, weights)])
        both = both[..., : channels // wide * wide].reshape(
            2, len(some), tall, len(views), -1, wide
        )
        parts.append(both.mean((2, 5)))
    y, w = np.concatenate(parts, axis=1)
    return y, w
