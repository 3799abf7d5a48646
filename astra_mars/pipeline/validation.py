"""A check that needs no truth: how well our image and FBP's predict views that neither has seen."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.angles import view_order
from ..core.result import Validation
from ..corrections.screening import Screened, without
from ..errors import MarsWarning
from ..readings.gaps import fill_rows, filled
from ..runtime.device import to_host
from . import defaults
from .blocks import Work
from .estimates import screener
from .inputs import Inputs
from .plan import Iterative, Plan
from .problem import Setting
from .resources import Resources
from .watch import Watch

log = logging.getLogger(__name__)

_EVERY = 10  # one view in so many is left out
_CAP = 0.995  # the share of the misses that count in full; the rest may be stray hits
_WORSE = 1.05  # times FBP's error


def validate(plan: Plan, resources: Resources, source: Inputs, watch: Watch) -> Validation | None:
    """Solve the middle slice's block again without some views, if the plan asks for that."""
    if not plan.settings["validate"]:
        return None
    if not isinstance(plan, Iterative):
        return _not_done("it compares the method with FBP, and the method is FBP")
    index = source.chosen[len(source.chosen) // 2]
    block = plan.slabs.block(range(index, index + 1)) if plan.slabs else plan.covering([index])[0]
    scans = source.read(block)[0].scans
    # A cone's outer rows cross slices that some views miss, which would be unfair to FDK.
    judged = [len(scans) // 2] if plan.slabs else range(len(scans))[block.inner]
    if (held := hold_out(plan.setting, Work(block, scans), judged, index)) is None:
        return None
    rows, unseen = held.rows, held.unseen
    work = Work(block, [without(scan, unseen[:, None]) for scan in scans])
    run = plan.start(resources, work, watch := watch.silent())
    if plan.finish(run, watch).stopped == "budget":
        return _not_done("the time ran out")
    solved = [run.refined(), run.solver.image] if plan.setting.refiner else [run.solver.image]
    with run.device.use():
        images = [to_host(each) * np.float32(plan.setting.cost.scale / 1000) for each in solved]
    del run, solved  # their memory on a GPU

    def predict(resources: Resources) -> list[np.ndarray]:
        resources = resources.widened(plan.setting.cost.margin).cropped(block)
        operator = resources.operator(plan.setting.exact)
        fbp = _fbp(resources, rows, unseen).reshape(images[0].shape)
        slabs = np.reshape([fbp, *images], (-1, *operator.size))
        with resources.device.use():
            return [to_host(operator.forward(resources.device.put(part))) for part in slabs]

    projections = np.multiply(resources.attempt(predict), np.float32(plan.geometry.pixel))
    return held.judge(np.reshape(projections, (-1, len(rows), *scans[0].geometry.shape)))


class HeldOut(NamedTuple):
    """Some screened rows, those of them that are judged, and which views are left out."""

    rows: list[Screened]
    judged: Sequence[int]
    unseen: np.ndarray

    def judge(self, projections: Any) -> Validation:
        """From the rows as FBP's image predicts them, ours, and perhaps ours before its refiner."""
        fbp_error, error, *unrefined = (
            _rms(np.hstack([_misses(self.rows[k], each[k], self.unseen) for k in self.judged]))
            for each in projections
        )
        found = Validation(int(self.unseen.sum()), error, fbp_error)
        found.unrefined_error = unrefined[0] if unrefined else None
        _say(found)
        return found


def hold_out(setting: Setting, work: Work, judged: Sequence[int], index: int) -> HeldOut | None:
    """Choose the views to leave out for slice `index`. None if it has too few."""
    rows = list(map(screener(setting.skip, work), work.scans))
    order = view_order(work.scans[0].geometry)
    seen = order[np.any([rows[k].measurements().usable().any(1) for k in judged], 0)[order]]
    if work.block.views:  # a helix's first and last views cross slices that FDK sees only in part
        seen = seen[len(seen) // 4 : len(seen) * 3 // 4]
    if len(seen) < _EVERY:
        _not_done(f"it takes {_EVERY} usable views of slice {index}, which has {len(seen)}")
        return None
    unseen = np.isin(np.arange(len(order)), seen[_EVERY // 2 :: _EVERY])
    log.info("validating: slice %d is solved without %d of its views", index, unseen.sum())
    return HeldOut(rows, judged, unseen)


def _fbp(resources: Resources, rows: list[Screened], unseen: np.ndarray) -> np.ndarray:
    """From readings put right as ours were. To clip it at 0 would turn its noise into a bias."""
    known = np.stack([row.scan.usable() & ~unseen[:, None] for row in rows])
    sinograms = np.stack(
        [
            filled(row.scan.line_integrals(), usable, resources.geometry.angles)
            for row, usable in zip(rows, known, strict=True)
        ]
    )
    fill_rows(sinograms, known.any((1, 2)))
    return resources.back_project(sinograms, defaults.PAPER_CUTOFF, start=True)


def _misses(row: Screened, predicted: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Gains and levels are the detector's, so no image is blamed for them, or gains by rings."""
    scan = row.measurements()
    misses = np.ma.array(predicted - scan.line_integrals(), mask=~scan.usable())
    if row.flicker:
        misses -= misses.mean(1, keepdims=True).filled(0)
    if row.stripes is not None:
        misses -= misses[~unseen].mean(0).filled(0) * (row.stripes > 0)
    return misses[unseen].compressed()


def _rms(misses: np.ndarray) -> float:
    squares = np.square(misses, dtype=np.float64)
    return float(np.sqrt(np.minimum(squares, np.quantile(squares, _CAP)).mean()))


def _say(found: Validation) -> None:
    if found.error <= _WORSE * found.fbp_error:
        log.info("validation: %s", found)
        return
    warnings.warn(
        f"validation: this image is clearly worse than FBP's; {found}. Try a lower strength, more "
        "iterations, and no bounds (--lower=-inf); or use --method fbp",
        MarsWarning,
        stacklevel=2,
    )


def _not_done(cause: str) -> Validation | None:
    warnings.warn(f"validate: not done, as {cause}", MarsWarning, stacklevel=2)
    return None
