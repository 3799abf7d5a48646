"""The plans that stream, and what each of their tasks does: FDK, and the local solver."""

import contextlib
import functools
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..core import regions
from ..core.options import Given
from ..core.result import Reconstruction, Step
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..pipeline import data_term, defaults
from ..pipeline.blocks import Block, Work
from ..pipeline.inputs import Inputs
from ..pipeline.plan import Plan, Runner
from ..pipeline.problem import Setting
from ..pipeline.resources import Resources
from ..pipeline.sink import Outcomes, Sink
from ..pipeline.summary import Summary
from ..pipeline.watch import Watch
from ..readings.gaps import filled
from ..runtime import memory
from ..solvers.local import LocalModel
from . import coarse
from .merging import merged
from .passes import Finished, Passes, Route, summarised
from .projection import READINGS, Beam
from .scratch import Arrays, Piece, Pieces, Scratch, Stored, loaded, mapped
from .tiles import GRAIN, HALO, SIDE, Iteration, Sources, Tiling
from .weighing import damped, smoothed

_IN_MEMORY = 2**29  # bytes of scratch that need no disk, where there is no checkpoint to keep
_VOXELS = 3 * 2**26  # in a slab with its halo: 48 slices of 2000 x 2000
_THINNEST = 8  # slices that it keeps, however wide they are
_BASE = 0.5 * 2**30  # bytes of the interpreter, its libraries and the rows being read
_SCREENING = 120  # bytes for each reading of a band, at the peak
_CHECKED = 48  # views, by which the change in the true cost is judged
_TOLERATED = 0.05  # the share of its data term by which a pass may raise a slab's cost
# Seconds on one core: for a reading, a voxel in one view, and a voxel in one iteration.
_READING, _SCREENED, _FITTED, _RAY, _SWEEP, _REFINED = 2e-8, 1.2e-7, 4e-8, 4e-10, 2.2e-7, 7e-7


@dataclass(frozen=True, eq=False)
class Streamed(Plan):
    """Its blocks are slabs that only say which slices they give, and which rows see those.

    Attributes:
        beam: the geometry that is projected, with any margin and with its views merged.
    """

    beam: Beam

    halo: ClassVar[int] = 0
    thickest: ClassVar[int] = SIDE
    weighs: ClassVar[bool] = False  # whether it needs weights, and a coarse solve
    ending: ClassVar[str] = "direct"

    @property
    def passes(self) -> int:
        return 1

    @functools.cached_property
    def height(self) -> int:
        """The slices that a slab keeps: as many as fit, less what evens out the last slab."""
        room = _VOXELS // math.prod(self.beam.geometry.size) - 2 * self.halo
        count, most = (
            self.geometry.slices or self.beam.rows,
            min(max(room, _THINNEST), SIDE, self.thickest),
        )
        return GRAIN * math.ceil(count / math.ceil(count / most) / GRAIN)

    def solved(self, kept: range) -> range:
        """A slab with its halo, which starts where a tile may."""
        first = kept.start // GRAIN * GRAIN - self.halo if self.halo else kept.start
        return self.beam.existing(range(first, kept.stop + self.halo))

    def covering(self, chosen: Collection[int]) -> list[Block]:
        groups = (list(part) for _, part in groupby(sorted(chosen), lambda k: k // self.height))
        slabs = [range(numbers[0], numbers[-1] + 1) for numbers in groups]
        return [Block(self.beam.seeing(self.solved(s))[0], self.solved(s), s) for s in slabs]

    def is_whole(self, blocks: Sequence[Block]) -> bool:
        return sum(len(block.kept) for block in blocks) == (self.geometry.slices or self.beam.rows)

    def route(self, blocks: Sequence[Block]) -> Route:
        return Route(self, [block.kept for block in blocks])

    def at_once(self) -> int:
        """How many bands of rows the memory allows side by side."""
        band = _SCREENING * max(math.prod(self.geometry.shape), 2**21)
        return max(int(min(memory.capacity() / 4 / band, 2**10)), 1)

    def peak_bytes(self, blocks: Sequence[Block]) -> float:
        slices = max(len(block.solved) for block in blocks) if self.passes == 1 else self.height
        slab = 4 * math.prod(self.beam.geometry.size) * (2 * slices + 2 * self.halo)
        return _BASE + max(slab + 16 * READINGS, _SCREENING * math.prod(self.geometry.shape))

    def stored_bytes(self, blocks: Sequence[Block]) -> int:
        return self.route(blocks).stored_bytes()

    def check(self, blocks: Sequence[Block], memory: float, whose: str) -> None:
        if blocks and (need := self.peak_bytes(blocks)) > memory:
            raise InputError(
                f"this scan needs about {need / 2**30:.3g} GiB of memory, and {whose} has "
                f"{memory / 2**30:.3g}; bin it (--bin 2), or use a larger one"
            )

    def seconds(self, resources: Resources, blocks: Sequence[Block]) -> float:
        return self.route(blocks).seconds() if blocks else 0.0

    def band_seconds(self, rows: range) -> float:
        return len(rows) * math.prod(self.geometry.shape) * (_READING + _SCREENED * self.weighs)

    def fit_seconds(self, rows: range) -> float:
        return len(rows) * math.prod(self.beam.geometry.shape) * _FITTED

    def ray_seconds(self, rows: range, views: range) -> float:
        g = self.beam.geometry
        return len(rows) * math.prod(g.size) * (len(views) if g.is_fan or g.slices else 200) * _RAY

    def slab_seconds(self, number: int, kept: range) -> float:
        return self.ray_seconds(solved := self.solved(kept), self.beam.seeing(solved)[1])

    def coarse_seconds(self, slices: range) -> float:
        return 0.0

    def outcomes(
        self, runner: Runner, sink: Sink, blocks: Sequence[Block], watch: Watch
    ) -> Outcomes:
        if not blocks:
            return
        # The route is that of all the sink's slices, so that a resumed run finds its earlier work.
        whole = {block.kept: block for block in self.covering(sink.chosen)}
        left = [kept for kept in whole if any(block.kept.start in kept for block in blocks)]
        route = Route(self, list(whole))
        with self.scratch(route, sink) as scratch:
            passes = Passes(self, route, runner, sink, scratch, watch)
            for finished in passes.run(left):
                block = whole[finished.kept]
                yield block, passes.error_of(block.rows) or self._result(finished, passes.summary)
                del finished

    @contextlib.contextmanager
    def scratch(self, route: Route, sink: Sink) -> Iterator[Scratch]:
        size = route.stored_bytes()
        if size < _IN_MEMORY and not (self.weighs and sink.resumes):
            yield Scratch()
            return
        with sink.workspace(size, self.identity()) as folder:
            yield Scratch(Path(folder))

    def identity(self) -> Any:
        """All that was found from the scan, and so shapes what is stored."""
        return self.beam.geometry

    def _result(self, finished: Finished, summary: Summary) -> Reconstruction:
        kept, arrays, history, stopped = finished
        settings = self.settings | dict(np.asarray(arrays["machine"]).tolist())
        if "rejected" in arrays:
            warnings.warn(
                "a pass of the local solver raised the cost, so its first image is kept; this "
                "scan's views are too few or too uneven for it, so try --solver fast, with --bin",
                MarsWarning,
                stacklevel=2,
            )
        return Reconstruction(
            self.image(kept, arrays), self.geometry, settings, history, stopped, summary
        )

    def image(self, kept: range, arrays: Mapping[str, Stored], unit: float = 1.0) -> np.ndarray:
        """A slab as attenuation, without its margin."""
        g, values = self.geometry, mapped(arrays["image"])
        margin = (values.shape[-1] - g.size[1]) // 2
        image = values[:, margin : margin + g.size[0], margin : margin + g.size[1]]
        image = image * np.float32(unit)
        image *= regions.crossed(g, kept)
        return image.clip(self.settings["lower"] or 0, self.settings["upper"], out=image)

    def steps(self, number: int, arrays: Mapping[str, Stored], seconds: float) -> list[Step]:
        """What a slab's pass adds to its history."""
        return []

    def given(self, source: Inputs, slices: range) -> Pieces | None:
        """The starting images among these slices."""
        return None


@dataclass(frozen=True, eq=False)
class StreamedFdk(Streamed):
    thickest: ClassVar[int] = 64

    def covering(self, chosen: Collection[int]) -> list[Block]:
        """Whole slabs, so that a part of the volume equals that part of the whole."""
        slabs = {number // self.height for number in chosen}
        return super().covering(
            [k for k in range(self.geometry.slices) if k // self.height in slabs]
        )

    def read_band(
        self, resources: Resources, watch: Watch, rows: range, scans: list[Scan]
    ) -> Arrays:
        angles = self.geometry.angles
        integrals = np.stack([filled(s.line_integrals(), s.usable(), angles) for s in scans])
        usable = np.array([scan.usable().any() for scan in scans])
        return {"integrals": integrals, "usable": usable, "summary": summarised(Summary())}

    def solve_slab(
        self, resources: Resources, watch: Watch, kept: range, readings: Pieces, usable: np.ndarray
    ) -> Arrays:
        cutoff = self.settings["cutoff"] * 2 ** -self.settings["strength"]
        image = self.beam.filtered(resources, watch, readings, kept, usable, cutoff=cutoff)
        return {"image": image, "machine": _as_array({"device": resources.device.name})}


@dataclass(frozen=True, eq=False)
class Local(Streamed):
    """PWLS by passes of tiles. Stored arrays are in the solver's units.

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
    def length(self) -> float:
        """The line integral that the solver takes as 1."""
        return self.setting.cost.scale / 1000 * self.geometry.pixel

    @property
    def usual_weight(self) -> float:
        """That of a ray through the object, which `certainty` sums over the views."""
        g = self.beam.geometry
        return (
            (defaults.CERTAINTY * self.certainty) ** 2
            * g.pitch
            / g.magnification
            / g.pixel
            / g.views
        )

    def identity(self) -> Any:
        return self.beam.geometry, self.setting.cost, self.schedule

    def slab_seconds(self, number: int, kept: range) -> float:
        refined = self.setting.refiner is not None and number == self.passes - 1
        each = _SWEEP * len(self.schedule[number]) + _REFINED * refined
        voxels = len(self.solved(kept)) * math.prod(self.beam.geometry.size)
        return super().slab_seconds(number, kept) + voxels * each

    def coarse_seconds(self, slices: range) -> float:
        return min(len(slices), coarse.HEIGHT) * coarse.WIDTH**2 * coarse.ITERATIONS * _SWEEP

    def image(self, kept: range, arrays: Mapping[str, Stored], unit: float = 1.0) -> np.ndarray:
        return super().image(kept, arrays, self.setting.cost.scale / 1000)

    def steps(self, number: int, arrays: Mapping[str, Stored], seconds: float) -> list[Step]:
        iterations = sum(map(len, self.schedule[: number + 1]))
        cost, change = (float(mapped(arrays[name])) for name in ("penalty", "change"))
        return [Step(iterations, cost, change, seconds)]

    def given(self, source: Inputs, slices: range) -> Pieces | None:
        images = [source.start(index) for index in slices]
        if all(image is None for image in images):
            return None
        margin, unit = self.setting.cost.margin, np.float32(self.setting.cost.scale / 1000)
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
        start = smoothed(arrays.pop("start", arrays["integrals"]), weights, self.usual_weight)
        if start is not arrays["integrals"]:
            arrays["start"] = start / np.float32(self.length)
        arrays["integrals"] = arrays["integrals"] / np.float32(self.length)
        arrays["means"] = readings.means / np.float32(self.length)
        summary = summarised(Summary(dict(zip(rows, readings.counts, strict=True))))
        return arrays | {"weights": weights, "usable": weights.any((1, 2)), "summary": summary}

    def solve_coarse(
        self, resources: Resources, watch: Watch, region: Any, integrals: Pieces, weights: Pieces
    ) -> Arrays:
        given = integrals, weights, self.certainty, self.setting.bounds_in_units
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
        residual, weights = raw.read(rows, range(g.views), g.channels), arrays["weights"]
        weights[:, : views.start] = weights[:, views.stop :] = 0
        fit = data_term.robust_fit(g, self.setting.skip, weights, arrays)
        assert fit is not None  # only the paper's cost has none
        cleaned = damped(-fit.cleaned(-residual), weights, self.usual_weight)
        summary.review(fit, self.settings, g.pixel)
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
        found["machine"] = _as_array(resources.of(g).chosen())
        if start is None or not number:
            return found
        weights, before = judged
        rise = self._rise(resources, watch, kept, image, start, readings, weights)
        if rise[0] + penalty - float(mapped(before)) > _TOLERATED * rise[1]:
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
        return rise * views.step / 2, whole * views.step / 2 * min(len(kept) / len(rows), 1)


def _as_array(settings: Given) -> np.ndarray:
    return np.array(list(settings.items()))
