"""What a machine sets up once for a geometry: the device, the threads, operators and FBP."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..core import regions
from ..core.geometry import Geometry
from ..core.options import DEFAULTS, SET_UP, Given
from ..errors import InputError, MarsWarning
from ..projectors import make_operator
from ..projectors.choice import BACKENDS, SetUp, choose
from ..projectors.cone.fdk import FDK
from ..projectors.cuda import wake
from ..projectors.fbp import FBP
from ..projectors.inverse import RoughInverse
from ..projectors.protocol import MatrixOperator, Stacked
from ..runtime.device import Device, GpuError, is_full, to_host
from ..runtime.threads import Workers
from .blocks import Block

T = TypeVar("T")


class Resources:
    """Operators take lengths in pixels, and are built on first use.

    Where a method takes `exact`, that says that the solver needs ASTRA's own weights.

    Attributes:
        complaints: each warning so far that work has left the GPU.
    """

    def __init__(
        self,
        geometry: Geometry,
        options: Given,
        workers: Workers | None = None,
        device: Device | None = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"expected a Geometry (scan.geometry), got {type(geometry).__name__}")
        self.geometry, self.options = geometry, {n: options[n] for n in SET_UP if n in options}
        given, wanted = options.get("operator"), options.get("device", "auto")
        self._wanted = given if given is None or isinstance(given, str) else "own"
        if wanted == "auto" and self._wanted is not None:
            wanted = "cuda" if self._wanted == "cuda" else "cpu"
        self.device = device or Device.find(wanted, options.get("solver_device") != "cpu")
        if device is None and options.get("solver_device") == "cuda" and self.device.cupy is None:
            cause = self.device.lack or "the device is the CPU"
            raise InputError(f"solver_device: cuda needs a GPU and CuPy ({cause}); use auto")
        self.complaints: set[str] = set()
        if self._wanted is not None and (self._wanted == "cuda") != (self.device.gpu is not None):
            raise InputError(f"operator: {self._wanted} does not run on device {self.device.name}")
        self.workers = workers or Workers(options.get("threads"))
        shaping = {n: options[n] for n in ("kernel", "rays", "memory", "cache") if n in options}
        self._set_up = SetUp(**shaping, device=self.device, workers=self.workers)
        self._names: dict[bool, str] = {}
        self._operators: dict[str, Any] = {}
        self.device.release_after(self, self._operators)
        self._other: Resources | None = None
        self._whole = geometry  # that this one was cut from
        self._lesser: Resources | None = None
        if self.is_own and geometry.is_cone:
            raise InputError(
                "operator: your own operator projects one slice, so it cannot be used for a cone "
                "beam"
            )
        if self.is_own:
            own = MatrixOperator(given, geometry.size, geometry.shape, 1 / geometry.pixel)
            self._names, self._operators = {False: "own", True: "own"}, {"own": own}

    @property
    def is_own(self) -> bool:
        """Whether the operator is the user's."""
        return self._wanted == "own"

    @functools.cached_property
    def fbp(self) -> Any:
        g = self.geometry
        return FDK(g, self.workers, self._whole) if g.is_cone else FBP(g, self.workers)

    @functools.cached_property
    def inverse(self) -> Any:
        """What makes starting images: FBP, unless a user's operator is of another geometry."""
        if self.is_own:
            return RoughInverse(self.geometry, self.workers, self.operator())
        return self.fbp

    def back_project(
        self, rows: np.ndarray, cutoff: float, start: bool = False, window: str = "hann"
    ) -> np.ndarray:
        """The filtered back projection of (rows, views, channels), as (slices, rows, columns).

        With `start`, it is the `inverse` that makes starting images.
        """
        if self.geometry.is_cone:
            return self.fbp(rows, cutoff, self.device, window)
        images = np.empty((len(rows), *self.geometry.size), np.float32)
        one = self.inverse if start else functools.partial(self.fbp, device=self.device)

        def fill(index: int) -> None:
            images[index] = one(rows[index], cutoff, window=window)

        self.each(fill, range(len(rows)))
        return images

    def at_once(self, most: int) -> int:
        """How many jobs may run side by side, if memory allows `most`. A GPU takes one at a time,
        and a user's operator may not be safe in threads."""
        alone = self.device.gpu is not None or self.is_own
        return 1 if alone else max(1, min(most, self.workers.threads))

    def each(self, job: Callable[[Any], object], items: Sequence[Any]) -> None:
        """Do jobs that may use the operator, or the threads, themselves."""
        list(self.workers.stream(job, items, self.at_once(len(items))))

    def backend(self, exact: bool = False) -> str:
        """The name of the operator."""
        if exact not in self._names:
            set_up, wanted = dataclasses.replace(self._set_up, exact=exact), self._wanted
            # Recorded settings name it, and may come back with such an option added.
            if wanted == "fourier" and (exact or set_up.kernel not in (None, DEFAULTS["kernel"])):
                message = "operator: paper, lalm and kernel need ASTRA's projector, so that is used"
                warnings.warn(message, MarsWarning, stacklevel=2)
                wanted = None
            self._names[exact] = choose(self.geometry.in_pixels(), set_up, wanted)
        return self._names[exact]

    def operator(self, exact: bool = False, poll: Callable[[], None] = lambda: None) -> Any:
        if (name := self.backend(exact)) not in self._operators:
            set_up = dataclasses.replace(self._set_up, poll=poll)
            self._operators[name] = BACKENDS[name].build(self.geometry.in_pixels(), set_up)
        return self._operators[name]

    def slab_operator(self, slices: int) -> Any:
        """The operator of a volume: a cone's own, or a slice's on each of so many."""
        operator = self.operator()
        return operator if len(operator.size) == 3 else Stacked(operator, slices)

    def chosen(self, exact: bool = False) -> Given:
        """The automatic choices, as options."""
        named = {} if self.is_own else {"operator": self.backend(exact)}
        return self.device.as_options | named

    def complain(self, message: str) -> None:
        self.complaints.add(message)
        warnings.warn(message, MarsWarning, stacklevel=2)

    def attempt(self, job: Callable[["Resources"], T]) -> T:
        """`job(self)`, or if the GPU fails it, the same with less on the GPU."""
        try:
            if self.device.gpu is not None:
                wake(self.device)
            return job(self)
        except GpuError as error:  # the job's arrays live as long as this does
            cause = str(error)
        return self.lesser(cause).attempt(job)

    def lesser(self, cause: str) -> "Resources":
        """After a `GpuError`. The solver leaves the GPU first, and then the projections."""
        self.device.release()
        full = is_full(cause)
        if self.device.cupy is not None:
            options = self.options | {"solver_device": "cpu"}
            device, moved = Device(self.device.gpu), "the solver and the prior run"
        elif self.device.gpu is not None and full:
            options = self.options | {"device": "cpu", "operator": None}
            device, moved = Device(), "the projections run"
        else:
            raise GpuError(f"{cause}; try `astra-mars check`, or use --device cpu")
        cure = "free the GPU's memory, or use --bin" if full else "try `astra-mars check`"
        self.complain(f"{cause}. So {moved} on the CPU, which is slower; {cure}")
        self._lesser = self._lesser or Resources(self.geometry, options, self.workers, device)
        self._lesser.complaints = self.complaints
        return self._lesser

    def widened(self, margin: int | None) -> "Resources":
        """The resources for an image with a margin."""
        if not margin:
            return self
        if self.is_own:
            raise InputError(f"margin: expected 0 with your own operator, got {margin}")
        return self.of(self.geometry.widened(margin))

    def of(self, geometry: Geometry) -> "Resources":
        """The same machine for another geometry. The last 2D one is kept, with its operator."""
        if geometry == self.geometry:
            return self
        if geometry.slices:  # whose operators cost next to nothing to build
            return Resources(geometry, self.options, self.workers, self.device)
        if (other := self._other) is None or other.geometry != geometry:
            other = self._other = Resources(geometry, self.options, self.workers, self.device)
        return other

    def cropped(self, block: Block) -> "Resources":
        """Those of a block's rows, slices and views. A 2D geometry's serve every block."""
        g = self.geometry
        part = self.of(regions.cropped(g, block.rows, block.solved, block.views or None))
        part._whole = g
        return part

    def plane(self) -> "Resources":
        """Those that take each row of the detector for a 2D scan."""
        if (plane := self.geometry.plane()) is self.geometry:
            return self
        return Resources(plane, {"device": "cpu"}, self.workers)

    def project(self, image: np.ndarray) -> np.ndarray:
        """The line integrals of an image. One projection is not worth building a matrix for."""
        if not self._operators and self._wanted is None:
            return make_operator(self.geometry, memory=0, workers=self.workers).forward(image)
        return self.attempt(lambda resources: resources._project(image))

    def _project(self, image: np.ndarray) -> np.ndarray:
        with self.device.use():
            projected = to_host(self.operator().forward(self.device.put(image)))
        return projected * np.float32(self.geometry.pixel)
