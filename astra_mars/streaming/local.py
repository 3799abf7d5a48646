"""The local solver's plan, and what each of its tasks does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..calibration.notice import leftover_shift
from ..core.result import Step
from ..core.scan import Scan
from ..pipeline import data_term, defaults
from ..pipeline.blocks import Block, Work
from ..pipeline.inputs import Inputs
from ..pipeline.problem import Setting
from ..pipeline.resources import Resources
from ..pipeline.summary import Summary
from ..pipeline.watch import Watch
from ..solvers.local import LocalModel
from . import coarse
from .merging import merged
from .passes import summarised
from .plans import Streamed, as_array
from .scratch import Arrays, Piece, Pieces, Stored, loaded, mapped
from .tiles import HALO, Iteration, Sources, Tiling
from .weighing import damped, smoothed

_CHECKED = 48  # views, by which the change in the true cost is judged
_TOLERATED = 0.05  # the share of its data term by which a pass may raise a slab's cost
_SWEEP, _REFINED = 1.7e-7, 4e-7  # seconds on one core, for a voxel's iteration and its refiner
_HEAVIEST = 6e4  # times the usual weight; half precision holds no more


@dataclass(frozen=True, eq=False)
class Local(Streamed):
    """PWLS by passes of tiles. It stores arrays in the solver's units, and W over its usual value.

    Attributes:
        certainty: the scan's usual k.
        group: how many neighbouring views are merged into one.
        schedule: for each pass, its iterations.
    """

    setting: Setting
    model: LocalModel
    certainty: float
    group: int
    schedule: tuple[tuple[Iteration, ...], ...]

    halo: ClassVar[int] = HALO
    weighs: ClassVar[bool] = True
    ending: ClassVar[str] = "iterations"

    @property
    def passes(self) -> int:
        return len(self.schedule)

    @property
    def unit(self) -> float:
        return self.setting.cost.scale / 1000

    @property
    def length(self) -> float:
        """The line integral that the solver takes as 1."""
        return self.unit * self.geometry.pixel

    @property
    def usual_weight(self) -> float:
        """That of a ray through the object, which `certainty` sums over the views."""
        g = self.beam.geometry
        cell = g.pitch / g.magnification / g.pixel
        return (defaults.CERTAINTY * self.certainty) ** 2 * cell / g.views

    def identity(self) -> Any:
        return self.beam.geometry, self.setting.cost, self.schedule

    def slab_seconds(self, number: int, kept: range) -> float:
        refined = self.setting.refiner is not None and number == self.passes - 1
        each = _SWEEP * len(self.schedule[number]) + _REFINED * refined
        voxels = len(self.solved(kept)) * math.prod(self.beam.geometry.size)
        return super().slab_seconds(number, kept) + voxels * each

    def coarse_seconds(self, slices: range) -> float:
        return min(len(slices), coarse.HEIGHT) * coarse.WIDTH**2 * coarse.ITERATIONS * _SWEEP

    def steps(self, number: int, arrays: Mapping[str, Stored], seconds: float) -> list[Step]:
        iterations = sum(map(len, self.schedule[: number + 1]))
        cost, change = (float(mapped(arrays[name])) for name in ("penalty", "change"))
        return [Step(iterations, cost, change, seconds)]

    def given(self, source: Inputs, slices: range) -> Pieces | None:
        images = [source.start(index) for index in slices]
        if all(image is None for image in images):
            return None
        margin, unit = self.setting.cost.margin, np.float32(self.unit)
        blank = np.full(self.geometry.size, np.nan, np.float32)
        values = np.stack([blank if image is None else image / unit for image in images])
        values = np.pad(
            values, [(0, 0), (margin, margin), (margin, margin)], constant_values=np.nan
        )
        return Pieces((Piece((slices.start, 0), values.shape, values),))

    def read_band(
        self, resources: Resources, watch: Watch, rows: range, scans: list[Scan]
    ) -> Arrays:
        setting, work = self.setting, Work(Block(rows, range(0), range(0)), scans)
        readings = data_term.read_rows(setting.cost, setting.skip, resources, work, self.length)
        weights = readings.weights
        arrays: dict[str, Any] = {"integrals": readings.integrals, **readings.faults}
        if (start := readings.for_start()) is not readings.integrals:
            arrays["start"] = start
        if self.group > 1:
            shares = weights + np.float32(1e-6) * weights.mean() + np.float32(1e-30)
            for name, values in arrays.items():
                if values.shape == weights.shape:
                    arrays[name] = merged(shares * values, self.group) / merged(shares, self.group)
            weights = merged(weights, self.group) * np.float32(self.group)
        weights = np.minimum(weights / np.float32(self.usual_weight), _HEAVIEST)
        start = smoothed(arrays.pop("start", arrays["integrals"]), weights)
        if self.passes == 1:
            arrays = {"integrals": start}
        elif start is not arrays["integrals"]:
            arrays["start"] = start / np.float32(self.length)
        arrays["integrals"] = arrays["integrals"] / np.float32(self.length)
        arrays["means"] = readings.means / np.float32(self.length)
        summary = summarised(Summary(dict(zip(rows, readings.counts, strict=True))))
        arrays["weights"] = weights.astype(np.float16)
        return arrays | {"usable": weights.any((1, 2)), "summary": summary}

    def solve_coarse(
        self, resources: Resources, watch: Watch, region: Any, integrals: Pieces, weights: Pieces
    ) -> Arrays:
        given = integrals, weights, self.usual_weight, self.certainty, self.setting.bounds_in_units
        return coarse.solve(self.beam, region, *given, resources, watch)

    def project(
        self,
        resources: Resources,
        watch: Watch,
        rows: range,
        views: range,
        volume: Pieces,
        integrals: Pieces,
    ) -> Arrays:
        """y - A x"""
        residual = integrals.read(rows, views, self.geometry.channels)
        slices = self.beam.crossed(rows, views)
        residual -= self.beam.projected(resources, watch, volume, slices, rows, views)
        return {"residual": residual}

    def fit_band(
        self,
        resources: Resources,
        watch: Watch,
        rows: range,
        views: range,
        raw: Pieces,
        stored: Mapping[str, Stored],
    ) -> Arrays:
        """The residual less what the detector did, with outliers scaled down."""
        g, arrays, summary = self.beam.geometry, loaded(stored), Summary({row: {} for row in rows})
        residual = raw.read(rows, range(g.views), g.channels)
        weights = arrays["weights"].astype(np.float32)
        weights[:, : views.start] = weights[:, views.stop :] = 0
        fit = data_term.robust_fit(
            g, self.setting.skip, weights * np.float32(self.usual_weight), arrays
        )
        assert fit is not None  # only the paper's cost has none
        cleaned = damped(-fit.cleaned(-residual), weights)
        summary.review(fit, self.settings, g.pixel)
        summary.shift = leftover_shift(g, residual, arrays["integrals"] - residual, weights)
        return {"residual": cleaned, "summary": summarised(summary)}

    def solve_slab(
        self,
        resources: Resources,
        watch: Watch,
        kept: range,
        readings: Pieces,
        usable: np.ndarray,
        number: int,
        maps: coarse.Coarse,
        start: Pieces | None,
        *judged: Any,
    ) -> Arrays:
        """`readings` are y in the first pass, and then the residual of `start`."""
        g, solved = self.beam.geometry, self.solved(kept)
        filtered = self.beam.filtered(
            resources, watch, readings, solved, None if number else usable
        )
        filtered *= np.float32(g.pixel)
        last = number == self.passes - 1
        tiling = Tiling(self.setting, self.model, g, self.schedule[number], not number, last)
        image, penalty, change = tiling.solve(
            resources, watch, kept, Sources(solved, filtered, maps, start)
        )
        del filtered
        found = {"image": image, "penalty": np.array(penalty), "change": np.array(change)}
        found["machine"] = as_array(resources.of(g).chosen())
        if start is None or not number:
            return found
        weights, before = judged
        rise, misfit = self._rise(resources, watch, kept, image, start, readings, weights)
        if rise + penalty - float(mapped(before)) > _TOLERATED * misfit:
            image[:] = start.read(kept, range(g.size[0]), g.size[1])
            found |= {"penalty": np.array(mapped(before)), "rejected": np.array(True)}
        return found

    def _rise(
        self,
        resources: Resources,
        watch: Watch,
        kept: range,
        image: np.ndarray,
        before: Pieces,
        residual: Pieces,
        weights: Pieces,
    ) -> tuple[float, float]:
        """What a slab's new image adds to the true data term, and the slab's share of that term."""
        g, (rows, views) = self.beam.geometry, self.beam.seeing(kept)
        views = views[:: max(len(views) // _CHECKED, 1)]
        new = Pieces((Piece((kept.start, 0), image.shape, image),))
        moved = self.beam.projected(resources, watch, new, kept, rows, views, less=before)
        r, w = (array.read(rows, views, g.channels) for array in (residual, weights))
        rise, whole = (float(np.sum(w * s, dtype=float)) for s in (moved * (moved - 2 * r), r * r))
        gain = self.usual_weight * views.step / 2
        return gain * rise, gain * whole * min(len(kept) / len(rows), 1)
