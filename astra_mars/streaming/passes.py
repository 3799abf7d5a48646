"""One run of a streamed plan: which tasks it needs, in what order, and where their results go.

    rows -> y, W -> coarse solve -> slabs -> residual -> gains, levels, outliers -> slabs -> sink

A pass back-projects what is left of the readings, and solves its slabs. Every task's result is
stored under a name that holds its input's key, so a run that resumes skips what it finds there.
"""

import collections
import functools
import hashlib
import json
import statistics
import time
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.result import Step
from ..corrections.panel_gains import find_gains
from ..errors import InputError
from ..pipeline.blocks import Block
from ..pipeline.inputs import warn_of_rows
from ..pipeline.plan import Runner
from ..pipeline.resources import Resources
from ..pipeline.sink import Sink
from ..pipeline.summary import Summary
from ..pipeline.watch import Watch
from ..readings.sweep import Sweep
from .coarse import Coarse, factors
from .route import Route, hull
from .scratch import Arrays, Pieces, Scratch, loaded, mapped

if TYPE_CHECKING:
    from .plans import Streamed


@dataclass(frozen=True, eq=False)
class Task:
    """A call of one of the plan's methods. The name is that of its result."""

    name: str
    method: str
    arguments: tuple[Any, ...]
    seconds: float  # about, on one core

    def __call__(self, plan: Any, resources: Resources, watch: Watch) -> Arrays:
        job = getattr(plan, self.method)
        return resources.attempt(lambda fitting: job(fitting, watch, *self.arguments))


class Finished(NamedTuple):
    """A slab in the solver's units, with its margin, and how it came about."""

    kept: range
    arrays: Arrays
    history: tuple[Step, ...]
    stopped: str


class Passes:
    """Runs the tasks of a route that `scratch` does not hold yet.

    Attributes:
        summary: what was corrected in the rows so far.
    """

    def __init__(
        self,
        plan: "Streamed",
        route: Route,
        runner: Runner,
        sink: Sink,
        scratch: Scratch,
        watch: Watch,
    ) -> None:
        self._plan, self._route, self._runner, self._sink = plan, route, runner, sink
        self._scratch, self._watch, self.summary = scratch, watch, Summary()
        self._seconds, self._total, self._began = 0.0, route.seconds(), time.perf_counter()
        self._shared = True  # whether the workers see the scratch, until one of them does not
        self._bands: dict[range, str] = {}
        self._bad: list[int] = []  # rows with no usable reading
        self._gains: np.ndarray | None = None  # of the pixels, as all bands together show them
        self._input = ""  # stands for all rows read; it is in the name of all that depends on them

    def run(self, left: Sequence[range]) -> Generator[Finished, None, None]:
        """These slabs of the last pass, as they end."""
        plan, route = self._plan, self._route
        usable = self._read()
        readings, coarse, before = self._rows("start"), self._coarse(), None
        history: dict[range, list[Step]] = collections.defaultdict(list)
        for number, slabs in enumerate(route.slabs):
            if before is not None:
                readings = self._residual(number, before)
            if last := number == plan.passes - 1:
                self._seconds += sum(plan.slab_seconds(number, s) for s in slabs if s not in left)
            names = {self._name(number, slab): slab for slab in (left if last else slabs)}
            tasks = (
                self._slab(s, number, readings, usable, coarse, before) for s in names.values()
            )
            stopped = None
            for name, arrays in self._results(tasks, store=not last):
                kept = names[name]
                history[kept] += plan.steps(number, arrays, time.perf_counter() - self._began)
                if (
                    kept in left
                    and history[kept]
                    and self._told_to_stop(kept, arrays, history[kept][-1])
                ):
                    stopped = "callback"
                if last:
                    yield Finished(kept, arrays, tuple(history[kept]), stopped or plan.ending)
                del arrays  # before the next slab takes as much again
            if last:
                return
            if stopped := stopped or ("budget" if self._watch.late() else None):
                for kept in left:
                    arrays = loaded(self._scratch[self._name(number, kept)])
                    yield Finished(kept, arrays, tuple(history[kept]), stopped)
                return
            if before is not None:
                self._scratch.drop(before, readings)
            before = self._pieces("image", {(s.start, 0): name for name, s in names.items()})

    def _read(self) -> np.ndarray:
        """Store the rows, report the bad ones, and say which of the detector's rows are usable."""
        plan, bands = self._plan, self._route.bands
        self._keep(map(self._reading, bands), side_by_side=True)
        self._input = hashlib.sha256(" ".join(self._bands.values()).encode()).hexdigest()[:16]
        usable = np.zeros(plan.beam.rows, bool)
        for band, name in self._bands.items():
            usable[band.start : band.stop] = mapped(self._scratch[name]["usable"])
            self._count(name)
        self._bad = [row for band in bands for row in band if not usable[row]]
        if self._bad and plan.geometry.slices:
            warn_of_rows(self._bad, self._error(self._bad[0]))
        elif self._bad:  # a stack's slices fail with their rows
            list(self._sink.works(Block(one := range(k, k + 1), one, one) for k in self._bad))
        self._find_gains()
        return usable

    def _pieces(self, key: str, names: Mapping[tuple[int, int], str]) -> Pieces:
        """One array of some tasks' results, by their corners, less any that were dropped."""
        stored = ((corner, self._scratch[name].get(key)) for corner, name in names.items())
        return Pieces.of((corner, part) for corner, part in stored if part is not None)

    def error_of(self, rows: range) -> InputError | None:
        """Why a cone's slab cannot be made, if none of its rows is usable."""
        lost = self._plan.geometry.slices and set(rows) <= set(self._bad)
        return self._error(rows[0]) if lost else None

    def _error(self, row: int) -> InputError:
        screened_out = InputError("expected some usable readings, got none")
        return self._sink.source.row(row, weighted=True)[1] or screened_out

    def _told_to_stop(self, kept: range, arrays: Arrays, step: Step) -> bool:
        return self._watch.told_to_stop(step, lambda: self._plan.image(kept, arrays))

    def _name(self, number: int, slab: range) -> str:
        return f"pass{number}-{slab.start}-{slab.stop}-{self._input}"

    def _reading(self, band: range) -> Task:
        source, nothing = self._sink.source, range(0)
        name = f"rows-{band.start}-{band.stop}-{self._sink.key_of(Block(band, nothing, nothing))}"
        scans = [] if name in self._scratch else [source.row(row, True)[0] for row in band]
        self._bands[band] = name
        return Task(name, "read_band", (band, scans), self._plan.band_seconds(band))

    def _rows(self, key: str) -> Pieces:
        """One of the bands' arrays. They have a `start` only where it differs from y."""
        stored = {band: self._scratch[name] for band, name in self._bands.items()}
        rows = Pieces.of(((b.start, 0), s.get(key, s["integrals"])) for b, s in stored.items())
        return rows if self._gains is None or key == "weights" else rows.less(self._gains)

    @functools.cached_property
    def _weights(self) -> Pieces:
        return self._rows("weights")

    def _find_gains(self) -> None:
        """A band may be one row, and gains show only between rows."""
        if self._plan.weighs:
            g, read = self._plan.geometry, hull(self._bands)
            means = self._rows("means").read(read, range(2), g.channels)
            means[~means.any((1, 2))] = np.nan  # rows between the bands
            if (gains := find_gains(means, Sweep.of(g).axis)) is not None:
                self._gains = np.pad(gains, ((read.start, 0), (0, 0)))
                counts = np.count_nonzero(gains, axis=1).tolist()
                self.summary.add(
                    Summary({k: {"rings": n} for k, n in zip(read, counts, strict=True)})
                )

    def _coarse(self) -> Coarse | None:
        if not self._plan.weighs:
            return None
        region, name = self._route.region(), f"coarse-{self._input}"
        arguments = region, self._rows("start"), self._weights
        self._keep([Task(name, "solve_coarse", arguments, self._plan.coarse_seconds(region[0]))])
        maps = self._scratch[name]
        return Coarse(maps["weights"], maps["missing"], region[0].start, factors(self._plan.beam))

    def _slab(
        self,
        kept: range,
        number: int,
        readings: Pieces,
        usable: np.ndarray,
        coarse: Coarse | None,
        before: Pieces | None,
    ) -> Task:
        plan, name = self._plan, self._name(number, kept)
        rows, _ = plan.beam.seeing(solved := plan.solved(kept))
        arguments: tuple[Any, ...] = kept, readings.within(rows), usable
        if before is not None:
            earlier = self._scratch[self._name(number - 1, kept)]
            judged = self._weights.within(rows), earlier["penalty"]
            arguments += number, coarse, before.within(solved), *judged
        elif coarse is not None:
            arguments += number, coarse, plan.given(self._sink.source, solved)
        return Task(name, "solve_slab", arguments, plan.slab_seconds(number, kept))

    def _residual(self, number: int, volume: Pieces) -> Pieces:
        """y - A x, less the gains, levels and outliers that it shows."""
        plan, route, integrals = self._plan, self._route, self._rows("integrals")

        def projection(rows: range, views: range) -> Task:
            name = f"residual{number}-{rows.start}-{views.start}-{self._input}"
            slices = plan.beam.crossed(rows, views)
            arguments = rows, views, volume.within(slices), integrals.within(rows)
            return Task(name, "project", arguments, plan.ray_seconds(rows, views))

        tasks = {rays: projection(*rays) for rays in route.projected(number)}
        self._keep(tasks.values())
        raw = self._pieces("residual", {(r.start, v.start): t.name for (r, v), t in tasks.items()})

        def fit(band: range) -> Task:
            arguments = (
                band,
                route.views(number),
                raw.within(band),
                self._scratch[self._bands[band]],
            )
            name = f"fitted{number}-{band.start}-{self._input}"
            return Task(name, "fit_band", arguments, plan.fit_seconds(band))

        fits = {band: fit(band) for band in route.refitted(number)}
        self._keep(fits.values(), side_by_side=True)
        shifts = [self._count(task.name).shift for task in fits.values()]
        # Rays past the volume's ends mislead the outer bands. A true shift shows in most.
        self.summary.shift = statistics.median_high(shifts)
        self._scratch.drop(raw)
        return self._pieces("residual", {(band.start, 0): t.name for band, t in fits.items()})

    def _count(self, name: str) -> Summary:
        rows, *figures = json.loads(str(mapped(self._scratch[name]["summary"])))
        summary = Summary({int(row): counts for row, counts in rows.items()}, *figures)
        self.summary.add(summary)
        return summary

    def _keep(self, tasks: Iterable[Task], side_by_side: bool = False) -> None:
        for _ in self._results(tasks, store=True, side_by_side=side_by_side):
            pass

    def _results(
        self, tasks: Iterable[Task], store: bool, side_by_side: bool = False
    ) -> Iterator[tuple[str, Any]]:
        """Each task's name and arrays. Those that an earlier run stored are not made again."""
        done: list[Task] = []

        def missing() -> Iterator[Task]:
            for task in tasks:
                if task.name in self._scratch:
                    self._seconds += task.seconds
                    done.append(task)
                    continue
                if self._scratch.lasts:  # else a run that is stopped would have nothing to show
                    self._sink.progress(self._seconds / self._total)
                yield task

        for task, arrays in self._run(missing(), self._plan.at_once() if side_by_side else 1):
            self._seconds += task.seconds
            if store:
                self._scratch[task.name] = arrays
            yield task.name, arrays
            del arrays  # before the next task takes as much again
        yield from ((task.name, self._scratch[task.name]) for task in done)

    def _run(self, tasks: Iterable[Task], at_once: int) -> Iterator[tuple[Task, Any]]:
        """Tasks name their files. If a worker cannot open those, they carry the arrays instead."""

        def packed(task: Task) -> Task:
            self._watch.poll()
            return task if self._shared else replace(task, arguments=loaded(task.arguments))

        again: list[Task] = []
        for task, result in self._runner.map(map(packed, tasks), at_once):
            if isinstance(result, FileNotFoundError) and (self._shared or again):
                self._shared = False
                again.append(task)
            elif isinstance(result, Exception):
                raise result
            else:
                yield task, result
                del result
        if again:
            yield from self._run(again, at_once)


def summarised(summary: Summary) -> np.ndarray:
    """As a task returns it."""
    return np.array(json.dumps([summary.rows, summary.misfit, summary.shift]))
