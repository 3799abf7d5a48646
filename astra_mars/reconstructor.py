"""The job of reconstructing: `reconstruct` for one scan, a `Reconstructor` for many."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from . import checks
from .core.geometry import Geometry
from .core.options import DEFAULTS, SET_UP, Given, Options, checked, spelled_out
from .core.result import Reconstruction, with_earlier
from .core.scan import Scan
from .errors import InputError
from .pipeline.execute import Threads, prepare
from .pipeline.inputs import InMemory, Inputs, Rows, height, sample
from .pipeline.penalties import Learned
from .pipeline.plan import Iterative, make_cost, make_plan
from .pipeline.resources import Resources
from .pipeline.run import Run
from .pipeline.sink import Gathered
from .pipeline.watch import Callback, Watch
from .projectors import as_linear_operator
from .runtime import memory
from .streaming import plan_for, validate


@spelled_out
def reconstruct(
    scan: Scan,
    *,
    init: Any = None,
    callback: Callback | None = None,
    cancel: Any = None,
    budget: float | None = None,
    **options: Unpack[Options],
) -> Reconstruction:
    """Reconstruct a scan. With no options, everything is chosen from the scan itself.

    Args:
        init: the starting image, as attenuation.
        callback: gets each iteration's `Step` and image, and may return True to stop.
        cancel: a `threading.Event` or the like; once it is set, `Cancelled` is raised.
        budget: seconds, after which the image so far is returned.
    """
    watch, given = Watch(callback, cancel, budget), checked(options)
    return _whole(Resources(_geometry_of(scan), given), given, scan, init, watch)


class Reconstructor:
    """Keeps the operator for one geometry. It may be called from several threads.

    It takes the options of `reconstruct`. A call may override those that do not shape the operator.
    """

    @spelled_out
    def __init__(self, geometry: Geometry, **options: Unpack[Options]) -> None:
        self.geometry, self._options = geometry, checked(options)
        self._resources = Resources(geometry, self._options)
        named = "model" in self._options
        self._model = Learned.named(DEFAULTS | self._options) if named else None
        if self._options.get("method") != "fbp":
            exact = self._options.get("paper") or self._options.get("solver") == "lalm"
            self._resources.widened(self._options.get("margin")).operator(bool(exact))

    def __reduce__(self) -> Any:
        """Another process builds its own, which the cache makes quick."""
        return functools.partial(Reconstructor, **self._options), (self.geometry,)

    @spelled_out
    def __call__(
        self,
        scan: Scan,
        *,
        init: Any = None,
        callback: Callback | None = None,
        cancel: Any = None,
        budget: float | None = None,
        **options: Unpack[Options],
    ) -> Reconstruction:
        """Reconstruct a scan of this geometry; the arguments are those of `reconstruct`."""
        watch = Watch(callback, cancel, budget)
        return _whole(self._resources, self._given([scan], options), scan, init, watch)

    @spelled_out
    def start(
        self, scan: Scan, *, init: Any = None, support: Any = None, **options: Unpack[Options]
    ) -> Run:
        """A run to step by hand. Pixels where `support` is zero are held at zero."""
        given = in_steps(self._given([scan], options))
        count, grid = height(stack := InMemory(scan)), self.geometry.grid
        if scan.slices > self.geometry.rows:
            raise InputError(f"expected one slice, got a stack of {count}")
        if support is not None:
            support = checks.image("support", support, grid)
            given = {"margin": 0} | given
        source = Inputs(stack, range(count), _starts(init, count, self.geometry))
        if not isinstance(
            plan := make_plan(self._resources, given, stack, sample(stack)), Iterative
        ):
            raise InputError("method: fbp has no steps; call the Reconstructor instead")
        block = plan.blocks[0] if plan.slabs is None else plan.slabs.block(range(count))
        plan.check([block], memory.capacity(), "this machine")
        return plan.start(self._resources, source.whole(block), Watch(), support).aloud()

    @spelled_out
    def calibrate(self, scans: Sequence[Scan], **options: Unpack[Options]) -> dict[str, Any]:
        """The noise, intensity scale and margin of some slices, as options for all the others."""
        given = self._given(scans, options)
        cost = make_cost(self._resources, given, scans) if given.get("method") != "fbp" else None
        return dataclasses.asdict(cost) if cost else {}

    def project(self, image: Any) -> np.ndarray:
        """The line integrals of an image."""
        return self._resources.project(checks.image("image", image, self.geometry.grid))

    def linear_operator(self) -> Any:
        """The system matrix as SciPy's `LinearOperator`, on flattened arrays."""
        return self.geometry.pixel * as_linear_operator(
            self._resources.operator(), self._resources.device
        )

    def _given(self, scans: Sequence[Scan], options: Mapping[str, Any]) -> Given:
        """A call's options over those of the server, once its scans are known to fit."""
        for scan in scans:
            if differences := self.geometry.differences(_geometry_of(scan)):
                raise InputError(
                    f"expected a scan of this Reconstructor's geometry, got one with other "
                    f"{', '.join(differences)}; build a Reconstructor for it"
                )
        given, built = checked(options, self._options), DEFAULTS | self._options
        for name in (n for n in SET_UP if given.get(n, built[n]) is not built[n]):
            both = self._resources, self._resources.widened(given.get("margin"))
            chosen = (
                resources.chosen(exact).get(name) for resources in both for exact in (False, True)
            )
            value = given[name]
            if not (np.isscalar(value) and (value == built[name] or value in chosen)):
                raise InputError(f"{name}: give it when the Reconstructor is built, not in a call")
        if self._model is not None and given.get("model") == self._options["model"]:
            given["model"] = self._model  # its file is read once, and may be gone by now
        return given


def in_steps(options: Given) -> Given:
    """The options of a run that is stepped by hand, which takes an exact solver."""
    if options.get("solver") == "local":
        raise InputError("solver: local works in whole passes and has no steps; leave it out")
    return options


def reconstruct_part(
    resources: Resources, options: Given, stack: Rows, chosen: range, init: Any, watch: Watch
) -> Reconstruction:
    """Some slices of a stack, in memory. One slice gives a 2D image."""
    source, scans = Inputs(stack, chosen, init), sample(stack)
    plan = plan_for(resources, options, stack, scans, watch)
    blocks, sink = plan.covering(chosen), Gathered(source)
    prepare(plan, resources, blocks, watch)
    sink.fill(plan.outcomes(Threads(plan, resources, watch), sink, blocks, watch))
    sink.summary.say(plan.geometry)
    result = sink.result()
    image, validation = result.image, validate(plan, resources, source, watch)
    return dataclasses.replace(
        result, image=image[0] if len(chosen) == 1 else image, validation=validation
    )


def _whole(
    resources: Resources, options: Given, scan: Scan, init: Any, watch: Watch
) -> Reconstruction:
    count = height(stack := InMemory(scan))
    starts = _starts(init, count, scan.geometry)
    result = reconstruct_part(resources, options, stack, range(count), starts, watch)
    return with_earlier(result, scan.corrections)


def _starts(init: Any, count: int, geometry: Geometry) -> Any:
    """A starting image for each slice, or None."""
    if init is not None and count > 1 and np.shape(init) != (shape := (count, *geometry.size)):
        raise InputError(f"init: expected a stack of shape {shape}, got {np.shape(init)}")
    return [init] if init is not None and count == 1 else init


def _geometry_of(scan: Any) -> Geometry:
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, from load_scan or Scan.from_astra; got {type(scan).__name__}"
        )
    return scan.geometry
