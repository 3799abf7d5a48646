"""Starting images for a user's own operator, which need not be the geometry that FBP assumes."""

import math

import numpy as np
from scipy import ndimage

from ..core.geometry import Geometry
from ..runtime.device import Device, dot
from ..runtime.threads import Workers
from .fbp import FBP
from .protocol import Operator, as_linear_operator

_STEPS = 15


class RoughInverse(FBP):
    """FBP where that inverts the operator, and otherwise a few smoothed steps of LSQR.

    The operator takes lengths in pixels.
    """

    def __init__(self, geometry: Geometry, workers: Workers, operator: Operator) -> None:
        super().__init__(geometry, workers)
        self._operator = operator
        rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in geometry.size), indexing="ij")
        blob = np.exp(-30 * ((rows - 0.35) ** 2 + (columns - 0.15) ** 2), dtype=np.float32)
        back = super().__call__(operator.forward(blob), 1.0) * geometry.pixel
        self._matches = dot(back - blob, back - blob) < 0.05 * dot(blob, blob)

    def __call__(
        self,
        sinogram: np.ndarray,
        cutoff: float,
        device: Device | None = None,
        every: int = 1,
        window: str = "hann",
    ) -> np.ndarray:
        if self._matches:
            return super().__call__(sinogram, cutoff, device, every, window)
        from scipy.sparse.linalg import lsqr

        found = lsqr(as_linear_operator(self._operator), sinogram.ravel(), iter_lim=_STEPS)[0]
        image = found.astype(np.float32).reshape(self._geometry.size)
        width = math.sqrt(8 * math.log(2)) / (math.pi * cutoff)  # passes half where Hann does
        return ndimage.gaussian_filter(image, width)[::every, ::every] / self._geometry.pixel
