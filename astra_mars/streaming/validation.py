"""`validate` for the local solver: a detector row is predicted from the slices it crosses."""

import dataclasses

import numpy as np

from ..core.result import Validation
from ..core.scan import Scan
from ..corrections.screening import without
from ..errors import InputError
from ..pipeline import defaults, validation
from ..pipeline.blocks import Block, Work
from ..pipeline.execute import Threads
from ..pipeline.inputs import Inputs
from ..pipeline.plan import Plan
from ..pipeline.resources import Resources
from ..pipeline.sink import Sink
from ..pipeline.watch import Watch
from .local import Local
from .passes import Passes
from .plans import Streamed, StreamedFdk
from .projection import Beam, cut
from .route import Route
from .scratch import Pieces, Scratch


def validate(plan: Plan, resources: Resources, source: Inputs, watch: Watch) -> Validation | None:
    """Solve some slices again without some views, if the plan asks for that."""
    if not (isinstance(plan, Local) and plan.settings["validate"]):
        return validation.validate(plan, resources, source, watch)
    # Of the wanted slices' rows, the one nearest the source's plane crosses the fewest slices.
    g, chosen, watch = plan.geometry, source.chosen, watch.silent()
    index = chosen[int(np.abs(g.heights(chosen)).argmin()) if g.slices else len(chosen) // 2]
    beam = Beam(g.widened(plan.setting.cost.margin), plan.beam.rows)  # with every view
    rows, views = beam.seeing(range(index, index + 1))
    rows = rows[(len(rows) - 1) // 2 :][:2]  # a cone's geometry has two rows at least
    elsewhere = np.isin(np.arange(g.views), views, invert=True)[:, None]
    scans = [without(source.row(row)[0], elsewhere) for row in rows]
    held = validation.hold_out(plan.setting, Work(Block(rows, rows, rows), scans), [0], index)
    if held is None:
        return None

    settings = plan.settings | {"cutoff": defaults.PAPER_CUTOFF, "strength": 0, "filter": "hann"}
    plans: list[Streamed] = [StreamedFdk(g, settings, [], beam), plan]
    if plan.setting.refiner is not None:
        plans.append(
            dataclasses.replace(plan, setting=dataclasses.replace(plan.setting, refiner=None))
        )
    sink, slices = Sink(_Without(source, held.unseen)), beam.crossed(rows, views)
    projections = []
    for each in plans:
        unit = plan.length if isinstance(each, Local) else g.pixel
        route = Route(each, cut(slices, each.height))
        with sink.workspace(route.stored_bytes(), None) as folder:
            volume = _solved(each, route, resources, sink, Scratch(folder), watch)
            everywhere = range(g.views)
            projections.append(
                unit * beam.projected(resources, watch, volume, slices, rows, everywhere)
            )
    return held.judge(projections)


def _solved(
    plan: Streamed, route: Route, resources: Resources, sink: Sink, scratch: Scratch, watch: Watch
) -> Pieces:
    runner, slabs = Threads(plan, resources, watch), route.slabs[-1]
    for slab in Passes(plan, route, runner, sink, scratch, watch).run(slabs):
        scratch[f"image-{slab.kept.start}"] = {"image": slab.arrays["image"]}
    return Pieces.of(((s.start, 0), scratch[f"image-{s.start}"]["image"]) for s in slabs)


class _Without(Inputs):
    """The rows of another source, with some views left blank."""

    def __init__(self, source: Inputs, unseen: np.ndarray) -> None:
        super().__init__(source.stack, range(0), None)
        self._unseen = unseen[:, None]

    def row(
        self, row: int, weighted: bool = False, views: range = range(0)
    ) -> tuple[Scan, InputError | None]:
        scan, error = super().row(row, weighted)
        return without(scan, self._unseen), error
