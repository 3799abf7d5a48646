"""The MARS penalty, written plainly for any array library. One layer is ST."""

from ..model import Model
from ..model.layers import back_sums, code_cost, update_codes
from ..model.patches import coverage, extract, overlap_add
from ..model.recipe import Recipe
from ..runtime.device import Array, dot, namespace


class Mars:
    """beta sum_j b_j sum_l (|R_{l+1}[:, j]|^2 + (s_j gamma_l)^2 |Z_l[:, j]|_0).

    The image may be a volume. The codes start at zero.

    Args:
        weights: b, on the patch grid. The paper has ones.
        levels: s, on the patch grid. The paper has ones.
    """

    def __init__(self, model: Model, recipe: Recipe, weights: Array, levels: Array) -> None:
        self._model, self._recipe = model, recipe
        self._weights, self._levels = weights, levels
        self.curvature = coverage(weights, model.box)
        self.curvature *= 2 * model.layers * recipe.beta
        self._anchor: Array = 0.0
        self._slope: Array = 0.0
        self._codes: list[Array] = []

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
        weights = self._recipe.beta * xp.reshape(self._weights, (-1,))
        levels = xp.reshape(self._levels, (-1,))
        residual = patches = extract(image, self._model.box)
        codes = self._codes = self._codes or [xp.zeros_like(patches)] * layers
        value = 0.0
        for layer, back in enumerate(back_sums(transforms, codes)):
            gamma = xp.asarray(self._recipe.thresholds[layer, :, None], dtype=image.dtype) * levels
            tail = xp.asarray(self._recipe.tail[layer, :, None], dtype=image.dtype)
            rule = gamma, layers - layer, self._recipe.ramp[layer], tail
            codes[layer], residual = update_codes(transforms[layer], residual, back, *rule)
            value += dot(
                weights, xp.sum(residual * residual + code_cost(codes[layer], *rule), axis=0)
            )
        explained = transforms[0].T @ (codes[0] + back_sums(transforms, codes)[0])  # S_0 / L
        columns = 2 * layers * weights * (patches - explained)
        return value, overlap_add(columns, image.shape, self._model.box)
