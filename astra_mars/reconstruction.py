"""The job of reconstructing: `reconstruct` for one scan, a `Reconstructor` for many."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import checks, tuning
from .calibration import calibrate, filled
from .errors import Cancelled, InputError
from .geometry import Geometry
from .model import Model, load_model
from .operators import Operator, as_linear_operator, make_operator
from .operators.fbp import FBP
from .operators.inverse import RoughInverse
from .operators.protocol import MatrixOperator
from .operators.sharing import SharedLanes
from .result import Reconstruction, Step
from .run import Run, Tools
from .runtime.device import Device, to_host
from .runtime.threads import Workers
from .scan import WATER, Scan
from .settings import SET_UP, Settings

Callback = Callable[[Step, np.ndarray], object]
SAMPLE = 5  # slices of a stack that settle its scale and noise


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
    _check_is_scan(scan)
    server = Reconstructor.__new__(Reconstructor)
    server._configure(scan.geometry, options)  # set-up waits until the input has been checked
    return server(scan, init=init, callback=callback, cancel=cancel, budget=budget)


class Reconstructor:
    """Keeps the operator and the model for one geometry. It may be called from several threads.

    It takes the options of `reconstruct`. A call may override those that do not shape the operator.
    """

    def __init__(self, geometry: Geometry, **options: Any) -> None:
        self._configure(geometry, options)
        if self._settings.method != "fbp":
            self._operator()

    def _configure(self, geometry: Geometry, options: dict[str, Any]) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"expected a Geometry (scan.geometry), got {type(geometry).__name__}")
        self.geometry, self._settings = geometry, Settings().replace(**options)
        self._model = _model_of(self._settings)
        on_cpu = self._settings.operator is not None and self._settings.device == "auto"
        wanted = "cpu" if on_cpu else self._settings.device
        self._device = Device.find("cuda" if on_cpu and self._path == "cuda" else wanted)
        if self._path is not None and (self._path == "cuda") != (self._device.gpu is not None):
            raise InputError(f"operator: {self._path} does not run on device {self._device.name}")
        self._workers = Workers(self._settings.threads)
        self._built: Any = None
        if self._path == "own":
            own = self._settings.operator
            self._built = MatrixOperator(own, geometry.size, geometry.shape, 1 / geometry.pixel)
        if self._path == "own" and self._settings.method != "fbp":
            self._fbp: FBP = RoughInverse(geometry, self._workers, self._built)
        else:
            self._fbp = FBP(geometry, self._workers)

    @property
    def _path(self) -> str | None:
        given = self._settings.operator
        return given if given is None or isinstance(given, str) else "own"

    def _operator(self, poll: Callable[[], None] = lambda: None) -> Any:
        settings, geometry = self._settings, self.geometry
        if self._built is None:
            self._built = make_operator(
                geometry.in_pixels(),
                self._path,
                **{name: getattr(settings, name) for name in ("kernel", "rays", "memory", "cache")},
                device=self._device,
                workers=self._workers,
                poll=poll,
            )
        return self._built

    def __reduce__(self) -> Any:
        """Another process builds its own, which the cache makes quick."""
        return functools.partial(Reconstructor, **self._settings.as_dict()), (self.geometry,)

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
        self._check(scan)
        watch = _Watch(callback, cancel, budget)
        if scan.slices == 1:
            return self._finish(scan, options, watch, init)
        slices = [scan.slice(index) for index in range(scan.slices)]
        if init is not None and np.shape(init) != (shape := (scan.slices, *self.geometry.size)):
            raise InputError(f"init: expected a stack of shape {shape}, got {np.shape(init)}")
        sample = np.unique(np.linspace(0, len(slices) - 1, SAMPLE).round().astype(int))
        options |= self.calibrate([slices[index] for index in sample], **options)
        results = [
            self._finish(one, options, watch, None if init is None else init[index])
            for index, one in enumerate(slices)
        ]
        longest = max(results, key=lambda result: len(result.history))
        return dataclasses.replace(
            longest,
            image=np.stack([result.image for result in results]),
            stopped="budget" if any(r.stopped == "budget" for r in results) else longest.stopped,
            settings=longest.settings | {"iterations": self._override(options).iterations},
        )

    def start(self, scan: Scan, *, init: Any = None, support: Any = None, **options: Any) -> Run:
        """A run to step by hand. Pixels where `support` is zero are held at zero."""
        settings, model = self._settle(scan, options)
        if settings.method == "fbp":
            raise InputError("method: fbp has no steps; call the Reconstructor instead")
        return self._start(scan, settings, model, self._operator(), init, support)

    def calibrate(self, scans: Sequence[Scan], **options: Any) -> dict[str, Any]:
        """The intensity scale and noise of some slices, as options for all the others."""
        for scan in scans:
            self._check(scan)
        return calibrate(scans, self._override(options), self._fbp)

    @property
    def lanes(self) -> int:
        """How many slices `together` projects in one pass."""
        return 1 if self._settings.method == "fbp" else getattr(self._operator(), "slices", 1)

    def together(self, scans: Sequence[Scan], *, cancel: Any = None, **options: Any) -> list[Any]:
        """For each slice, the `Reconstruction` that a call would give, or else its error."""

        def job(scan: Scan, operator: Operator | None = None) -> Reconstruction | Exception:
            try:
                return self._finish(scan, options, _Watch(None, cancel, None), None, operator)
            except Exception as error:
                return error

        if (lanes := self.lanes) == 1:
            return [job(scan) for scan in scans]
        jobs = [functools.partial(job, scan) for scan in scans]
        batches = (jobs[first : first + lanes] for first in range(0, len(jobs), lanes))
        return [result for batch in batches for result in SharedLanes(self._built).run(batch)]

    def project(self, image: Any) -> np.ndarray:
        """The line integrals of an image."""
        image = checks.image("image", image, self.geometry.size)
        unbuilt = self._built is None and self._path is None  # no matrix for one projection
        operator = (
            make_operator(self.geometry.in_pixels(), "astra") if unbuilt else self._operator()
        )
        with self._device.use():
            projected = operator.forward(image if unbuilt else self._device.put(image))
            return to_host(projected) * np.float32(self.geometry.pixel)

    def linear_operator(self) -> Any:
        """The system matrix as SciPy's `LinearOperator`, on flattened arrays."""
        return self.geometry.pixel * as_linear_operator(self._operator(), self._device)

    def _check(self, scan: Scan) -> None:
        _check_is_scan(scan)
        if differences := self.geometry.differences(scan.geometry):
            raise InputError(
                f"expected a scan of this Reconstructor's geometry, got one with other "
                f"{', '.join(differences)}; build a Reconstructor for it"
            )

    def _override(self, options: dict[str, Any]) -> Settings:
        settings = self._settings.replace(**options)
        for name in SET_UP:
            allowed = getattr(self._settings, name), self._chosen().get(name)
            if not any(
                getattr(settings, name) is a or getattr(settings, name) == a for a in allowed
            ):
                raise InputError(
                    f"{name}: give it when the Reconstructor is built, not with a scan"
                )
        return settings

    def _chosen(self) -> dict[str, Any]:
        return {"device": self._device.name, "operator": getattr(self._built, "name", None)}

    def _settle(self, scan: Scan, options: dict[str, Any]) -> tuple[Settings, Model | None]:
        """Every automatic choice for one slice."""
        self._check(scan)
        if scan.slices > 1:
            raise InputError(f"expected one slice, got a stack of {scan.slices}")
        if not np.isfinite(scan.readings).any():
            raise InputError("expected some finite readings, got only NaN or infinite ones")
        settings = self._override(options)
        same = settings.model is self._settings.model and settings.method == self._settings.method
        model = self._model if same else _model_of(settings)
        settings = settings.replace(water=settings.water or scan.water or WATER)
        settings = settings.replace(**calibrate([scan], settings, self._fbp))
        return tuning.choose(settings, model), model

    def _start(
        self, scan: Scan, settings: Settings, model: Model | None, operator: Operator, *images: Any
    ) -> Run:
        tools = Tools(operator, self._fbp, self._device, self._workers)
        return Run(tools, scan, settings.replace(**self._chosen()), model, *images)

    def _finish(
        self,
        scan: Scan,
        options: dict[str, Any],
        watch: "_Watch",
        init: Any,
        operator: Operator | None = None,
    ) -> Reconstruction:
        watch.poll()
        init = None if init is None else checks.image("init", init, self.geometry.size)
        settings, model = self._settle(scan, options)
        if settings.method == "fbp":
            assert settings.cutoff is not None
            cutoff = settings.cutoff * 2**-settings.strength
            image = self._fbp(filled(scan.line_integrals(), scan.usable()), cutoff, self._device)
            image = image.clip(settings.lower or 0, settings.upper)
            settings = settings.replace(device=self._device.name)
            return Reconstruction(image, self.geometry, settings.as_dict(), (), "direct")

        run = self._start(scan, settings, model, operator or self._operator(watch.poll), init)
        if not watch.late():
            run.prepare(watch.late)
        count = (
            tuning.most_iterations(settings) if settings.iterations is None else settings.iterations
        )
        for _ in range(count):
            if watch.late():
                return run.result("budget")
            step = run.step()
            if watch.told_to_stop(step, run):
                return run.result("callback")
            if settings.iterations is None and tuning.converged(settings, run.history):
                return run.result("converged")
        return run.result("iterations")


class _Watch:
    """A call's callback, cancel signal and deadline."""

    def __init__(self, callback: Callback | None, cancel: Any, budget: float | None) -> None:
        self._callback, self._cancelled = callback, getattr(cancel, "is_set", cancel)
        for name, value in (("callback", callback), ("cancel", self._cancelled)):
            if value is not None and not callable(value):
                raise InputError(
                    f"{name}: expected a function or event, got {type(value).__name__}"
                )
        seconds = math.inf if budget is None else checks.number("budget", budget, 0)
        self._deadline = time.monotonic() + seconds

    def poll(self) -> None:
        if self._cancelled is not None and self._cancelled():
            raise Cancelled("the reconstruction was cancelled")

    def told_to_stop(self, step: Step, run: Run) -> bool:
        """Only True stops, so a callback may end in a call that returns a count or an array."""
        answer = None if self._callback is None else self._callback(step, run.image)
        return answer is True or answer is np.True_

    def late(self) -> bool:
        self.poll()
        return time.monotonic() >= self._deadline


def _check_is_scan(scan: Any) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, from load_scan or Scan.from_astra; got {type(scan).__name__}"
        )


def _model_of(settings: Settings) -> Model | None:
    if settings.method in ("ep", "fbp"):
        return None
    model = load_model(
        settings.model or ("st" if settings.method == "st" else tuning.DEFAULT_MODEL)
    )
    if settings.method == "st" and model.layers > 1:
        raise InputError(f"model: method st expects one layer, got {model.layers}; use mars")
    return model
