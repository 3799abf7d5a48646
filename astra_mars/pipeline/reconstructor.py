"""The job of reconstructing: `reconstruct` for one scan, a `Reconstructor` for many."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..core.geometry import Geometry
from ..core.result import Reconstruction
from ..core.scan import Scan
from ..errors import InputError
from ..preprocess.mistakes import check_readings
from ..projectors import as_linear_operator
from .blocks import Batcher, batches
from .plan import Engine, Options, geometry_of
from .run import Run
from .stacks import InMemory, sample
from .watch import Callback, Watch


def reconstruct(
    scan: Scan,
    *,
    init: Any = None,
    callback: Callback | None = None,
    cancel: Any = None,
    budget: float | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a scan. With no options, everything is chosen from the scan itself.

    Args:
        init: the starting image, as attenuation.
        callback: gets each iteration's `Step` and image, and may return True to stop.
        cancel: a `threading.Event` or the like; once it is set, `Cancelled` is raised.
        budget: seconds, after which the image so far is returned.
        options: `strength`, `method`, `model`, `water`, `device` and the rest of `docs/api.md`.
    """
    engine = Engine(geometry_of(scan), options)
    return _reconstruct(engine, scan, {}, Watch(callback, cancel, budget), init)


class Reconstructor:
    """Keeps the operator and the model for one geometry. It may be called from several threads.

    It takes the options of `reconstruct`. A call may override those that do not shape the operator.
    """

    def __init__(self, geometry: Geometry, **options: Any) -> None:
        self._engine, self.geometry = Engine(geometry, options), geometry
        self._engine.operator({})

    def __reduce__(self) -> Any:
        """Another process builds its own, which the cache makes quick."""
        return functools.partial(Reconstructor, **self._engine.settings.as_dict()), (self.geometry,)

    def __call__(
        self,
        scan: Scan,
        *,
        init: Any = None,
        callback: Callback | None = None,
        cancel: Any = None,
        budget: float | None = None,
        **options: Any,
    ) -> Reconstruction:
        """Reconstruct a scan of this geometry; the arguments are those of `reconstruct`."""
        self._engine.check(scan)
        return _reconstruct(self._engine, scan, options, Watch(callback, cancel, budget), init)

    def start(self, scan: Scan, *, init: Any = None, support: Any = None, **options: Any) -> Run:
        """A run to step by hand. Pixels where `support` is zero are held at zero."""
        return self._engine.start(scan, options, init, support)

    def calibrate(self, scans: Sequence[Scan], **options: Any) -> dict[str, Any]:
        """The noise, intensity scale and margin of some slices, as options for all the others."""
        return self._engine.calibrate(scans, options)

    def project(self, image: Any) -> np.ndarray:
        """The line integrals of an image."""
        return self._engine.tools.project(checks.image("image", image, self.geometry.size))

    def linear_operator(self) -> Any:
        """The system matrix as SciPy's `LinearOperator`, on flattened arrays."""
        tools = self._engine.tools
        return self.geometry.pixel * as_linear_operator(tools.operator(), tools.device)


def _reconstruct(
    engine: Engine, scan: Scan, options: Options, watch: Watch, init: Any
) -> Reconstruction:
    if not engine.tools.is_own:
        check_readings(scan)
    if scan.slices == 1:
        return engine.solve(scan, options, watch, init)
    if init is not None and np.shape(init) != (shape := (scan.slices, *engine.geometry.size)):
        raise InputError(f"init: expected a stack of shape {shape}, got {np.shape(init)}")
    options = options | engine.calibrate(sample(InMemory(scan)), options)
    solve, results = Batcher(engine, options, watch), []
    pairs = ((scan.slice(k), None if init is None else init[k]) for k in range(scan.slices))
    # A callback cannot tell the slices apart, so it gets them in turn.
    for batch in batches(pairs, solve.size if watch.callback is None else 1):
        for result in solve(batch):
            if isinstance(result, Exception):
                raise result
            results.append(result)
    longest = max(results, key=lambda result: len(result.history))
    return dataclasses.replace(
        longest,
        image=np.stack([result.image for result in results]),
        stopped="budget" if any(r.stopped == "budget" for r in results) else longest.stopped,
        settings=longest.settings | {"iterations": engine.override(options).iterations},
    )
