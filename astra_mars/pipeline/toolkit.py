"""What is set up once for a geometry: the device, the threads, the operator and FBP's tables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.options import Settings
from ..errors import InputError
from ..projectors import make_operator
from ..projectors.fbp import FBP
from ..projectors.inverse import RoughInverse
from ..projectors.protocol import MatrixOperator
from ..runtime.device import Device, to_host
from ..runtime.threads import Workers


class Toolkit:
    """The operator takes lengths in pixels, and is built on first use."""

    def __init__(
        self, geometry: Geometry, settings: Settings, workers: Workers | None = None
    ) -> None:
        self.geometry, self._settings = geometry, settings
        given, wanted = settings.operator, settings.device
        self._path = given if given is None or isinstance(given, str) else "own"
        if wanted == "auto" and self._path is not None:
            wanted = "cuda" if self._path == "cuda" else "cpu"
        self.device = Device.find(wanted)
        if self._path is not None and (self._path == "cuda") != (self.device.gpu is not None):
            raise InputError(f"operator: {self._path} does not run on device {self.device.name}")
        self.workers = workers or Workers(settings.threads)
        self._operator: Any = None
        self._wider: Toolkit | None = None
        if self.is_own:
            self._operator = MatrixOperator(
                given, geometry.size, geometry.shape, 1 / geometry.pixel
            )
        if self.is_own and settings.method != "fbp":
            self.fbp: FBP = RoughInverse(geometry, self.workers, self._operator)
        else:
            self.fbp = FBP(geometry, self.workers)

    @property
    def is_own(self) -> bool:
        """Whether the operator is the user's."""
        return self._path == "own"

    def operator(self, poll: Callable[[], None] = lambda: None) -> Any:
        if self._operator is None:
            options = {n: getattr(self._settings, n) for n in ("kernel", "rays", "memory", "cache")}
            self._operator = make_operator(
                self.geometry.in_pixels(),
                self._path,
                **options,
                device=self.device,
                workers=self.workers,
                poll=poll,
            )
        return self._operator

    def chosen(self) -> dict[str, Any]:
        """The automatic choices made so far, as options."""
        return {"device": self.device.name, "operator": getattr(self._operator, "name", None)}

    def widened(self, margin: int | None) -> "Toolkit":
        """The toolkit for an image with a margin. The last one is kept."""
        if not margin:
            return self
        if self.is_own:
            raise InputError(f"margin: expected 0 with your own operator, got {margin}")
        geometry, wider = self.geometry.widened(margin), self._wider
        if wider is None or wider.geometry.size != geometry.size:
            wider = self._wider = Toolkit(geometry, self._settings, self.workers)
        return wider

    def project(self, image: np.ndarray) -> np.ndarray:
        """The line integrals of an image. One projection is not worth building a matrix for."""
        if self._operator is None and self._path is None:
            return make_operator(self.geometry, "astra", workers=self.workers).forward(image)
        with self.device.use():
            projected = to_host(self.operator().forward(self.device.put(image)))
        return projected * np.float32(self.geometry.pixel)
