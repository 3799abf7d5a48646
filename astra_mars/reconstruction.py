"""The job of reconstructing: `reconstruct` for one scan, a `Reconstructor` for many."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import checks, tuning
from .calibration import calibrate
from .errors import InputError
from .geometry import Geometry
from .model import Model, load_model
from .operators import as_linear_operator
from .operators.sharing import SharedLanes
from .preprocess.gaps import filled
from .preprocess.mistakes import check_readings
from .result import Reconstruction
from .run import Run
from .scan import WATER, Scan
from .settings import SET_UP, Settings
from .stacks import InMemory, sample
from .toolkit import Toolkit
from .watch import Callback, Watch

_SHAPE_MODEL = "model", "method", "paper"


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
            self._tools.operator()

    def _configure(self, geometry: Geometry, options: dict[str, Any]) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"expected a Geometry (scan.geometry), got {type(geometry).__name__}")
        self.geometry, self._settings = geometry, Settings().replace(**options)
        self._model = _model_of(self._settings)
        self._tools = Toolkit(geometry, self._settings)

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
        watch = Watch(callback, cancel, budget)
        if not self._tools.is_own:
            check_readings(scan)
        if scan.slices == 1:
            return self._finish(scan, options, watch, init)
        return self._stack(scan, options, watch, init)

    def _stack(
        self, scan: Scan, options: dict[str, Any], watch: Watch, init: Any
    ) -> Reconstruction:
        slices = [scan.slice(index) for index in range(scan.slices)]
        if init is not None and np.shape(init) != (shape := (scan.slices, *self.geometry.size)):
            raise InputError(f"init: expected a stack of shape {shape}, got {np.shape(init)}")
        options |= self.calibrate(sample(InMemory(scan)), **options)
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
        init, support = self._image("init", init), self._image("support", support)
        settings, model = self._settle(
            scan, options if support is None else {"margin": 0} | options
        )
        if settings.method == "fbp":
            raise InputError("method: fbp has no steps; call the Reconstructor instead")
        tools = self._tools.widened(settings.margin)
        operator = tools.operator()
        return Run(tools, operator, scan, settings.replace(**tools.chosen()), model, init, support)

    def calibrate(self, scans: Sequence[Scan], **options: Any) -> dict[str, Any]:
        """The noise, intensity scale and margin of some slices, as options for all the others."""
        for scan in scans:
            self._check(scan)
        return calibrate(scans, self._override(options), self._tools)

    @property
    def lanes(self) -> int:
        """How many slices `together` projects in one pass."""
        return 1 if self._settings.method == "fbp" else getattr(self._tools.operator(), "slices", 1)

    def together(self, scans: Sequence[Scan], *, cancel: Any = None, **options: Any) -> list[Any]:
        """For each slice, the `Reconstruction` that a call would give, or else its error."""

        def job(scan: Scan, shared: SharedLanes | None = None) -> Reconstruction | Exception:
            try:
                return self._finish(scan, options, Watch(cancel=cancel), None, shared)
            except Exception as error:
                return error

        settings = self._override(options)
        tools = self._tools.widened(settings.margin)
        if settings.method == "fbp" or (lanes := getattr(tools.operator(), "slices", 1)) == 1:
            return [job(scan) for scan in scans]
        jobs = [functools.partial(job, scan) for scan in scans]
        batches = (jobs[first : first + lanes] for first in range(0, len(jobs), lanes))
        return [result for batch in batches for result in SharedLanes(tools.operator()).run(batch)]

    def project(self, image: Any) -> np.ndarray:
        """The line integrals of an image."""
        return self._tools.project(checks.image("image", image, self.geometry.size))

    def linear_operator(self) -> Any:
        """The system matrix as SciPy's `LinearOperator`, on flattened arrays."""
        return self.geometry.pixel * as_linear_operator(self._tools.operator(), self._tools.device)

    def _image(self, name: str, value: Any) -> np.ndarray | None:
        return None if value is None else checks.image(name, value, self.geometry.size)

    def _check(self, scan: Scan) -> None:
        _check_is_scan(scan)
        if differences := self.geometry.differences(scan.geometry):
            raise InputError(
                f"expected a scan of this Reconstructor's geometry, got one with other "
                f"{', '.join(differences)}; build a Reconstructor for it"
            )

    def _override(self, options: dict[str, Any]) -> Settings:
        settings = self._settings.replace(**options)
        chosen = self._tools.chosen(), self._tools.widened(settings.margin).chosen()
        for name in SET_UP:
            given = getattr(settings, name)
            allowed = getattr(self._settings, name), *(choices.get(name) for choices in chosen)
            if given is not allowed[0] and not (np.isscalar(given) and given in allowed):
                raise InputError(f"{name}: give it when the Reconstructor is built, not in a call")
        return settings

    def _settle(self, scan: Scan, options: dict[str, Any]) -> tuple[Settings, Model | None]:
        """Every automatic choice for one slice."""
        self._check(scan)
        if scan.slices > 1:
            raise InputError(f"expected one slice, got a stack of {scan.slices}")
        if not np.isfinite(scan.readings).any():
            raise InputError("expected some finite readings, got only NaN or infinite ones")
        settings = self._override(options)
        same = all(getattr(settings, n) == getattr(self._settings, n) for n in _SHAPE_MODEL)
        model = self._model if same else _model_of(settings)
        settings = settings.replace(water=settings.water or scan.water or WATER)
        settings = settings.replace(**calibrate([scan], settings, self._tools))
        return tuning.choose(settings, model), model

    def _finish(
        self,
        scan: Scan,
        options: dict[str, Any],
        watch: Watch,
        init: Any,
        shared: SharedLanes | None = None,
    ) -> Reconstruction:
        watch.poll()
        init = self._image("init", init)
        settings, model = self._settle(scan, options)
        if settings.method == "fbp":
            return self._direct(scan, settings)
        tools = self._tools.widened(settings.margin)
        operator = (
            shared if shared and shared.size == tools.geometry.size else tools.operator(watch.poll)
        )
        run = Run(tools, operator, scan, settings.replace(**tools.chosen()), model, init)
        return run.finish(watch)

    def _direct(self, scan: Scan, settings: Settings) -> Reconstruction:
        assert settings.cutoff is not None
        sinogram, device = filled(scan.line_integrals(), scan.usable()), self._tools.device
        image = self._tools.fbp(sinogram, settings.cutoff * 2**-settings.strength, device)
        image = image.clip(settings.lower or 0, settings.upper)
        recorded = settings.replace(device=device.name).as_dict()
        return Reconstruction(image, self.geometry, recorded, (), "direct")


def _check_is_scan(scan: Any) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, from load_scan or Scan.from_astra; got {type(scan).__name__}"
        )


def _model_of(settings: Settings) -> Model | None:
    if settings.method in ("ep", "fbp"):
        return None
    model = load_model(tuning.model_name(settings))
    if settings.method == "st" and model.layers > 1:
        raise InputError(f"model: method st expects one layer, got {model.layers}; use mars")
    return model
