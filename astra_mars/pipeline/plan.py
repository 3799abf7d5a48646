"""The settings, model and operator of one geometry, from which each slice gets its `Run`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..core.geometry import Geometry
from ..core.options import SET_UP, Settings
from ..core.result import Reconstruction
from ..core.scan import WATER, Scan
from ..errors import InputError
from ..model import Model, load_model
from ..preprocess.gaps import filled
from ..projectors import Operator
from . import tuning
from .calibration import calibrate
from .run import Run
from .toolkit import Toolkit
from .watch import Watch

Options = dict[str, Any]
_SHAPE_MODEL = "model", "method", "paper"


class Engine:
    """It builds the operator only when that is needed. A method's `options` override its own."""

    def __init__(self, geometry: Geometry, options: Options) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"expected a Geometry (scan.geometry), got {type(geometry).__name__}")
        self.geometry, self.settings = geometry, Settings().replace(**options)
        self._model = _model_of(self.settings)
        self.tools = Toolkit(geometry, self.settings)

    def operator(self, options: Options, watch: Watch | None = None) -> Any:
        """That of the image with its margin; None for FBP."""
        settings = self.override(options)
        if settings.method == "fbp":
            return None
        return self.tools.widened(settings.margin).operator((watch or Watch()).poll)

    def calibrate(self, scans: Sequence[Scan], options: Options) -> Options:
        """The noise, intensity scale and margin of some slices."""
        for scan in scans:
            self.check(scan)
        return calibrate(scans, self.override(options), self.tools)

    def start(self, scan: Scan, options: Options, init: Any, support: Any) -> Run:
        init, support = self._image("init", init), self._image("support", support)
        options = options if support is None else {"margin": 0} | options
        settings, model = self._settle(scan, options)
        if settings.method == "fbp":
            raise InputError("method: fbp has no steps; call the Reconstructor instead")
        tools = self.tools.widened(settings.margin)
        operator = tools.operator()
        return Run(tools, operator, scan, settings.replace(**tools.chosen()), model, init, support)

    def solve(
        self, scan: Scan, options: Options, watch: Watch, init: Any, shared: Operator | None = None
    ) -> Reconstruction:
        """One slice, to the end. A `shared` operator stands in for `self.operator(options)`."""
        watch.poll()
        init = self._image("init", init)
        settings, model = self._settle(scan, options)
        if settings.method == "fbp":
            return self._direct(scan, settings)
        tools = self.tools.widened(settings.margin)
        operator = shared or tools.operator(watch.poll)
        run = Run(tools, operator, scan, settings.replace(**tools.chosen()), model, init)
        return run.finish(watch)

    def check(self, scan: Scan) -> None:
        if differences := self.geometry.differences(geometry_of(scan)):
            raise InputError(
                f"expected a scan of this Reconstructor's geometry, got one with other "
                f"{', '.join(differences)}; build a Reconstructor for it"
            )

    def override(self, options: Options) -> Settings:
        settings = self.settings.replace(**options)
        chosen = self.tools.chosen(), self.tools.widened(settings.margin).chosen()
        for name in SET_UP:
            given = getattr(settings, name)
            allowed = getattr(self.settings, name), *(choices.get(name) for choices in chosen)
            if given is not allowed[0] and not (np.isscalar(given) and given in allowed):
                raise InputError(f"{name}: give it when the Reconstructor is built, not in a call")
        return settings

    def _image(self, name: str, value: Any) -> np.ndarray | None:
        return None if value is None else checks.image(name, value, self.geometry.size)

    def _settle(self, scan: Scan, options: Options) -> tuple[Settings, Model | None]:
        """Every automatic choice for one slice."""
        self.check(scan)
        if scan.slices > 1:
            raise InputError(f"expected one slice, got a stack of {scan.slices}")
        if not np.isfinite(scan.readings).any():
            raise InputError("expected some finite readings, got only NaN or infinite ones")
        settings = self.override(options)
        same = all(getattr(settings, n) == getattr(self.settings, n) for n in _SHAPE_MODEL)
        model = self._model if same else _model_of(settings)
        settings = settings.replace(water=settings.water or scan.water or WATER)
        settings = settings.replace(**calibrate([scan], settings, self.tools))
        return tuning.choose(settings, model), model

    def _direct(self, scan: Scan, settings: Settings) -> Reconstruction:
        assert settings.cutoff is not None
        sinogram, device = filled(scan.line_integrals(), scan.usable()), self.tools.device
        image = self.tools.fbp(sinogram, settings.cutoff * 2**-settings.strength, device)
        image = image.clip(settings.lower or 0, settings.upper)
        recorded = settings.replace(device=device.name).as_dict()
        return Reconstruction(image, self.geometry, recorded, (), "direct")


def geometry_of(scan: Any) -> Geometry:
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, from load_scan or Scan.from_astra; got {type(scan).__name__}"
        )
    return scan.geometry


def _model_of(settings: Settings) -> Model | None:
    if settings.method in ("ep", "fbp"):
        return None
    model = load_model(tuning.model_name(settings))
    if settings.method == "st" and model.layers > 1:
        raise InputError(f"model: method st expects one layer, got {model.layers}; use mars")
    return model
