"""The objects behind `astra.algorithm.create` and `run`."""

import _thread
import dataclasses
from typing import Any

import astra
import numpy as np

from .. import checks
from ..calibration.alignment import align
from ..core.options import DEFAULTS
from ..core.result import Reconstruction, Step
from ..core.scan import Scan
from ..errors import InputError, MarsError
from ..pipeline.penalties import Learned, PaperLearned
from . import objects, options
from .steps import Stepper, Steps


class _Interrupt:
    """Raises KeyboardInterrupt once ASTRA lets go of it, which is after `run` has returned.

    Raised inside, it would reach the user as an AstraError, which `except Exception` swallows.
    """

    __del__ = staticmethod(_thread.interrupt_main)


class _Algorithm(astra.plugin.base):
    """`astra.algorithm.get_plugin_object` gives this object.

    Attributes:
        result: the `Reconstruction` so far, or None before the first run.
    """

    astra_name: str
    method: str
    result: Reconstruction | None = None
    _aligned: tuple[Any, ...] = (
        None,
        None,
    )  # the inputs that were last aligned, and their geometry

    def __init_subclass__(cls) -> None:
        if "astra_name" in vars(cls):
            cls.__doc__ = options.describe(" ".join(str(cls.__doc__).split()), cls.method)

    @property
    def history(self) -> tuple[Step, ...]:
        """One `Step` for each iteration since the inputs last changed."""
        return () if self.result is None else self.result.history

    def get_res_norm(self) -> float:
        """The norm of the projection data less the projected reconstruction, as both stand now.

        It is unweighted, and leaves out masked rays. `astra.algorithm.get_res_norm` cannot reach a
        plugin, so call this instead.
        """
        server, scan, image, _ = self._read()
        volumes = image.reshape(-1, *scan.geometry.grid)  # a stack is projected slice by slice
        projected = np.reshape([server.project(part) for part in volumes], scan.readings.shape)
        return float(np.linalg.norm((scan.line_integrals() - projected)[scan.usable()]))

    def astra_init(self, config: dict[str, Any]) -> None:
        try:
            self._given = options.parse(config, self.method)
            self._server: Stepper | None = None
            self._read(fitting=False)  # so that mistakes show at once
        except Exception as error:
            raise _for_astra(error) from None

    def initialize(self, config: dict[str, Any]) -> None:
        """ASTRA refuses a plugin that lacks this."""
        self.astra_init(config)

    def run(self, iterations: int) -> _Interrupt | None:
        try:
            self._advance(iterations, *self._read())
        except KeyboardInterrupt:
            return _Interrupt()
        except Exception as error:
            raise _for_astra(error) from None
        return None

    def _advance(
        self, iterations: int, server: Stepper, scan: Scan, image: Any, support: Any
    ) -> None:
        raise NotImplementedError

    def _read(self, fitting: bool = True) -> tuple[Stepper, Scan, np.ndarray, np.ndarray | None]:
        """The inputs as they are now; a user may change them between runs."""
        scan = given = objects.read_scan(self._given)
        if self._given.get("Align") and fitting:
            scan = self._align(scan)
        image, mask = (
            objects.read_array(self._given, name, "ReconstructionDataId")
            for name in ("ReconstructionDataId", "ReconstructionMaskId")
        )
        if self._server is None or self._server.geometry != scan.geometry:
            objects.check_projector(self._given, given.geometry)
            self._server = Stepper(scan.geometry, method=self.method, **self._settings(scan))
        return self._server, scan, image, None if mask is None else mask != 0

    def _align(self, scan: Scan) -> Scan:
        if objects.matrix_id(self._given) is not None:
            raise InputError("Align: a sparse_matrix has no geometry to fit; leave it out")
        inputs = scan.geometry, _bytes(scan.sinogram), _bytes(scan.weights)
        if inputs != self._aligned[0]:
            self._aligned = inputs, align(scan, threads=self._given.get("Threads")).geometry
        return scan.replace(geometry=self._aligned[1])

    def _settings(self, scan: Scan) -> dict[str, Any]:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        return options.settings_of(self._given, objects.data_module(self._given) is astra.data3d)

    def _store(self, result: Reconstruction, before: np.ndarray, support: Any) -> np.ndarray:
        # Rounding in the solver's change of unit can put a pixel just past a bound.
        result = dataclasses.replace(result, image=result.image.reshape(before.shape))
        image = result.image.clip(result.settings["lower"], result.settings["upper"])
        image = image if support is None else np.where(support, image, before)
        objects.data_module(self._given).store(int(self._given["ReconstructionDataId"]), image)
        self.result = result
        return image


class _Pwls(_Algorithm):
    _run: Steps | None = None
    _left: tuple[Any, ...] = ()  # the inputs and the image, as the last run left them

    def _settings(self, scan: Scan) -> dict[str, Any]:
        settings = self._options()
        if "gamma" in settings:
            kind = PaperLearned if settings.get("paper") else Learned
            named = {"method": self.method, "model": settings.get("model")}
            named["dimensions"] = len(scan.geometry.grid)
            layers = kind.named(DEFAULTS | named).model.layers
            gamma = settings["gamma"]
            gamma = gamma if isinstance(gamma, list) else [gamma] * layers
            settings["gamma"] = checks.per_layer("gamma", gamma, layers)
        if self._given.get("Align"):  # the user's projector has the geometry that was wrong
            return ({"device": "cuda"} if objects.is_cuda(self._given) else {}) | settings
        return objects.projector_settings(self._given, scan.geometry, settings) | settings

    def _advance(
        self, iterations: int, server: Stepper, scan: Scan, image: Any, support: Any
    ) -> None:
        if iterations < 1:
            return
        inputs = scan.sinogram, scan.incident, scan.weights, support
        now = scan.geometry, *map(_bytes, inputs)
        if self._run is None or self._left != (*now, _bytes(image)):
            start = image if support is None else np.where(support, image, 0)
            init = checks.array("ReconstructionDataId", start) if start.any() else None
            self._run, self._left = None, ()  # its memory goes before more is taken
            slices = (a if a is None else a.reshape(-1, *a.shape[-2:]) for a in (init, support))
            self._run = server.steps(scan, *slices)
        try:
            self._run.advance(iterations)
        finally:  # after Ctrl-C, the iterations so far are kept
            if result := self._run.so_far():
                self._left = *now, _bytes(self._store(result, image, support))


class PwlsMars(_Pwls):
    """Penalised weighted least squares with a learned multi-layer sparsifying transform (MARS).
    About 60 iterations are enough. A reconstruction that is not all zero is the starting image.
    """

    astra_name, method = "PWLS-MARS", "mars"


class PwlsSt(_Pwls):
    """Penalised weighted least squares with one learned sparsifying transform (ST).
    About 60 iterations are enough. A reconstruction that is not all zero is the starting image.
    """

    astra_name, method = "PWLS-ST", "st"


class PwlsEp(_Pwls):
    """Penalised weighted least squares with an edge-preserving penalty (EP).
    About 60 iterations are enough. A reconstruction that is not all zero is the starting image.
    """

    astra_name, method = "PWLS-EP", "ep"


class FbpFan(_Algorithm):
    """Filtered back projection for fan and parallel beams, and FDK for cones, on a CPU or a GPU.
    Short scans and offset detectors are weighted for. The number of iterations has no effect.
    """

    astra_name, method = "FBP-FAN", "fbp"

    def _settings(self, scan: Scan) -> dict[str, Any]:
        if objects.matrix_id(self._given) is not None:
            raise InputError("expected a fan or parallel geometry, got sparse_matrix; use PWLS-EP")
        device = "cuda" if objects.is_cuda(self._given) else "cpu"
        by_projector = {"device": device} if objects.has_projector(self._given) else {}
        return by_projector | self._options()

    def _advance(
        self, iterations: int, server: Stepper, scan: Scan, image: Any, support: Any
    ) -> None:
        self._store(server(scan), image, support)


def _bytes(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.tobytes()


def _for_astra(error: Exception) -> MarsError:
    """ASTRA reports a plugin's error as its traceback, which must be short and ASCII."""
    ours = isinstance(error, MarsError)
    message = options.in_plugin_terms(str(error)) if ours else repr(error)
    kind = InputError if isinstance(error, InputError) else MarsError
    return kind(message.encode("ascii", "backslashreplace").decode())
