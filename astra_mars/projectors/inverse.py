"""Starting images for a user's own operator, which need not be the geometry that FBP assumes."""

import math

import numpy as np
from scipy import ndimage

from ..core.geometry import Geometry
from ..runtime.device import Device, dot
from ..runtime.threads import Workers
from .fbp import FBP
from .protocol import Operator

_STEPS = 15


class RoughInverse(FBP):
    """FBP where that inverts the operator, and otherwise a few smoothed steps of CGLS.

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
        self, sinogram: np.ndarray, cutoff: float, device: Device | None = None
    ) -> np.ndarray:
        if self._matches:
            return super().__call__(sinogram, cutoff, device)
        image = _cgls(self._operator, sinogram.astype(np.float32))
        width = math.sqrt(8 * math.log(2)) / (math.pi * cutoff)  # passes half where Hann does
        return ndimage.gaussian_filter(image, width) / np.float32(self._geometry.pixel)


def _cgls(operator: Operator, residual: np.ndarray) -> np.ndarray:
    image = np.zeros(operator.size, np.float32)
    direction, before = image, math.inf
    for _ in range(_STEPS):
        descent = operator.adjoint(residual)
        now = dot(descent, descent)
        direction = descent + now / before * direction
        projected = operator.forward(direction)
        if not now > 0 or not (curvature := dot(projected, projected)) > 0:
            break
        length, before = now / curvature, now
        image, residual = image + length * direction, residual - length * projected
    return image
