"""A penalty that prefers full voxels and empty ones to a haze, for laminography.

Its views say little of how a plate's mass is spread through the thickness. A penalty on edges then
spreads it out, as that lowers every step, and the plate's faces fade into the air. This one gathers
it again. It is concave, so it has no curvature to bound, and the data outweigh it wherever they
tell anything.
"""

from typing import Any

from ..runtime.device import Array, dot, namespace

FULL = 700.0  # where the main material is 1000; a denser voxel is left alone


class Compact:
    """sum_j b_j (1 - u_j^2) FULL / 2, where u = max(1 - x / FULL, 0), for x of 0 or more.

    Args:
        strengths: b, the slope at an empty voxel.
    """

    def __init__(self, strengths: Array) -> None:
        self._strengths = strengths
        self.curvature = namespace(strengths).zeros_like(strengths)

    def update(self, image: Array) -> tuple[Any, Array]:
        xp = namespace(image)
        emptiness = xp.maximum(1 - image / FULL, 0.0)
        value = dot(self._strengths, 1 - emptiness * emptiness) * FULL / 2
        return value, self._strengths * emptiness

    def gradient(self, image: Array) -> Array:
        return self.update(image)[1]
