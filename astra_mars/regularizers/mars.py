"""The MARS penalty, written plainly for any array library. One layer is ST."""

from collections.abc import Sequence

from ..model import Model
from ..model.layers import back_sums, update_codes
from ..model.patches import coverage, extract, overlap_add
from ..runtime.device import Array, dot, namespace


class Mars:
    """sum_j b_j sum_l (|R_{l+1}[:, j]|^2 + gamma_l^2 |Z_l[:, j]|_0), with codes that start at zero.

    Args:
        strengths: b, on the patch grid: beta times the weight of each patch.
        thresholds: gamma, one a layer.
    """

    def __init__(self, model: Model, strengths: Array, thresholds: Sequence[float]) -> None:
        xp = namespace(strengths)
        self._model, self._strengths, self._thresholds = model, strengths, thresholds
        self.curvature = 2 * model.layers * coverage(strengths, model.patch)
        self._anchor = self._slope = xp.zeros_like(self.curvature)
        self.codes: list[Array] = []

    def update(self, image: Array) -> tuple[float, Array]:
        value, self._slope = self._sweep(image)
        self._anchor = image
        return value, self._slope

    def gradient(self, image: Array) -> Array:
        # With the codes fixed the Hessian is exactly D_R, so no patch need be touched.
        return self._slope + self.curvature * (image - self._anchor)

    def _sweep(self, image: Array) -> tuple[float, Array]:
        """Update each layer's codes in turn. Returns the penalty and its gradient."""
        xp, layers = namespace(image), self._model.layers
        transforms = [xp.asarray(t, dtype=image.dtype) for t in self._model.transforms]
        residual = patches = extract(image, self._model.patch)
        self.codes = self.codes or [xp.zeros_like(patches)] * layers
        strengths, value = xp.reshape(self._strengths, (-1,)), 0.0
        for layer, back in enumerate(back_sums(transforms, self.codes)):
            gamma = self._thresholds[layer]
            codes, residual = update_codes(transforms[layer], residual, back, gamma, layers - layer)
            cost = residual * residual + gamma**2 * xp.astype(codes != 0, image.dtype)
            self.codes[layer], value = codes, value + dot(strengths, xp.sum(cost, axis=0))
        explained = transforms[0].T @ (self.codes[0] + back_sums(transforms, self.codes)[0])
        columns = 2 * layers * strengths * (patches - explained)  # explained is S_0 / L
        return value, overlap_add(columns, image.shape, self._model.patch)
