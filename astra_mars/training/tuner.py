"""Tuning a model for the way that it is used: for a low error after reconstruction.

Algorithm 1 sees only clean patches. This starts from its result, and follows the gradient of the
error of small reconstructions. That gradient needs no reverse pass. If x minimises a cost C, and
x+ and x- minimise it with a force of +-h dE/dx added, then for any parameter p of the cost

    dE/dp = (dC/dp at x-  -  dC/dp at x+) / 2h

(Scellier and Bengio's equilibrium propagation). So the compiled sweep does nearly all the work.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..model import Model, recipe_rules
from ..model.layers import pixel_filters
from ..model.patches import extract, lattice, patch_grid
from ..model.recipe import Recipe
from ..pipeline import defaults
from ..priors import CompiledEdges, CompiledMars
from ..runtime.threads import Workers
from .crops import CropScan, CropSolver, draw_crop
from .gradients import Gradients, penalty_gradients

# By the dimensions: the range of the iterations before the force acts, and how many it acts for.
_SETTLING, _PUSHED = {2: (25, 60), 3: (20, 45)}, {2: 12, 3: 14}
_SMOOTH = {2: 6, 3: 4}  # filters: the mean, the slopes and, in a wide patch, the curvatures
_FORCE = 5e3  # over k^2: about a tenth of the data's curvature for fine detail
NEGLIGIBLE = 15.0  # an error that is as good as none
_WIDEST = 2.0  # few views shorten the ramp, so a model may not rely on a longer one
_RATES = {  # Adam's learning rate for each group of parameters
    "turn": 2e-3, "threshold": 1.5e-2, "tail": 3e-2,
    "level": 1e-2, "ramp": 1.5e-2, "beta": 1e-2, "edges": 2e-2,
}  # fmt: skip


class Tuner:
    """Adam on the transforms and the recipe. Each filter but the patch's mean may change."""

    def __init__(
        self, model: Model, recipe: Recipe, images: Sequence[np.ndarray], seed: int
    ) -> None:
        self._images, self._box, self._stride = images, model.box, recipe.stride
        self._random = np.random.default_rng(seed)
        self._products, order = _with_mean_first(model.transforms)
        shape = order.shape

        def sorted_log(table: np.ndarray) -> np.ndarray:
            return np.log(np.take_along_axis(np.broadcast_to(table, shape), order, 1).clip(1e-3))

        self._logs = {
            "threshold": sorted_log(recipe.profile),
            "tail": sorted_log(recipe.tail),
            "level": np.log(recipe.gamma),
            "ramp": np.log(recipe.ramp),
            "beta": np.log([recipe.beta]),
            "edges": np.log([recipe.edges or 1.0]),
        }
        # The first layer's tails may not fall: they resist real scans' flaws, which crops lack.
        self._lowest = np.where(np.arange(len(order))[:, None], -np.inf, self._logs["tail"])
        self._moments: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        # A filter with a large response must turn slowly, or it would leak into the quiet ones.
        patches = np.hstack([extract(self._crop(), self._box)[:, ::7] for _ in range(40)])
        spread = (self._products @ patches).std(axis=2) + 1
        self._pace = np.minimum(1, np.sqrt(25 / np.maximum(spread[..., None], spread[:, None])))
        self._pace[1:] = np.minimum(1.5, 3 * self._pace[1:])
        self._pace[:, 0] = self._pace[:, :, 0] = 0

    def model(self) -> Model:
        """The model so far."""
        values = {name: np.exp(log) for name, log in self._logs.items()}
        values["threshold"][:, 0] = values["tail"][:, 0] = 0  # the mean of a patch is free
        parts = (values[name] for name in ("beta", "level", "ramp", "threshold", "tail", "edges"))
        recipe = Recipe(*parts, stride=self._stride)  # type: ignore[misc]
        transforms = np.concat([self._products[:1], self._products[1:] @ self._products[:-1].mT])
        return Model(transforms, np.array(recipe.gamma), recipe=recipe, box=self._box)

    def run(self, steps: int, pace: float = 1.0) -> Iterator[float]:
        """Each step takes a new crop, and yields its error. `pace` scales the learning rates."""
        for step in range(1, steps + 1):
            scan = CropScan(self._crop(), self._box, self._random)
            usual = self._random.integers(*_SETTLING[len(self._box)])
            settling = round(usual * math.sqrt(scan.undersampling))
            error, gradient = error_gradient(self.model(), scan, settling)
            warm = pace * min(1, 30 * step / steps, step / 10)
            self._descend(gradient, step, warm * math.cos(math.pi / 2 * (step - 1) / steps) ** 2)
            yield error

    def move(self, name: str, change: np.ndarray) -> None:
        """Add to the logarithms of one group of parameters, or turn the filters by `change`."""
        if name == "turn":  # Cayley's transform keeps the filters orthogonal
            eye, half = np.eye(change.shape[1]), change / 2
            self._products = np.linalg.solve(eye - half, (eye + half) @ self._products)
        else:
            self._logs[name] += change

    def _crop(self) -> np.ndarray:
        return draw_crop(self._images, self._box, self._random)

    def _descend(self, gradient: Gradients, step: int, share: float) -> None:
        for name, slope in gradient.items():
            mean, square = self._moments.get(name, (0 * slope, 0 * slope))
            if step > 10:  # a crop that tips into another minimum gives an outlier: clip it
                usual = np.sqrt(square.sum() / (1 - 0.99 ** (step - 1)))
                slope = slope * min(1, 3 * usual / (np.linalg.norm(slope) + 1e-30) + 1e-3)
            mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
            self._moments[name] = mean, square
            move = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-12)
            move *= -share * _RATES[name]
            self.move(name, self._pace * move if name == "turn" else move)
        # The error alone would blur faint lesions, so the smoothest filters' thresholds stay low.
        smoothest = recipe_rules.smoothest_filters(self.model(), _SMOOTH[len(self._box)])
        highest = np.where(smoothest, math.log(recipe_rules.SMOOTHEST), np.inf)
        self._logs["threshold"] = self._logs["threshold"].clip(max=highest)
        self._logs["ramp"] = self._logs["ramp"].clip(max=math.log(_WIDEST))
        self._logs["tail"] = self._logs["tail"].clip(self._lowest, math.log(0.9))


def error_gradient(model: Model, scan: CropScan, settling: int) -> tuple[float, Gradients]:
    """A crop's error, and its gradient."""
    assert model.recipe is not None
    k, sparse, workers = scan.certainty, scan.undersampling, Workers(1)
    recipe = recipe_rules.adapted(
        model.recipe, 1, sparse
    )  # by factors, so no gradient by a log changes
    grid = patch_grid(scan.truth.shape, model.box)
    level = k ** (-defaults.THRESHOLD_GROWTH / sparse)
    weights = np.full(grid, k, np.float32) * lattice(grid, recipe.stride)
    mars = CompiledMars(model, recipe, weights, np.full(grid, level, np.float32), workers)
    strengths = np.full(scan.truth.shape, (recipe.edges or 0) * k)
    solver = CropSolver(scan, [mars, CompiledEdges(strengths, defaults.FLATTEN_DELTA, 1, workers)])

    miss = solver.run(settling).image - scan.truth
    square = float(np.average(miss**2, weights=scan.scored))
    size = _FORCE * k**2
    ends, live = [], weights.ravel() > 0
    for sign in (-1, 1):
        end = solver.pushed(sign * size * scan.scored * miss).run(_PUSHED[model.dimensions])
        patches = extract(end.image, model.box)[:, live]
        deeper = end.parts[0].deeper_codes()
        found = penalty_gradients(
            model.transforms, recipe, patches, deeper, weights.ravel()[live], level
        )
        found["level"], found["beta"] = found["threshold"].sum(1), found["beta"].sum(keepdims=True)
        ends.append(found | {"edges": np.array([end.parts[1].update(end.image)[0]])})
    scale = 2 * size * scan.scored.sum() * math.sqrt(square + NEGLIGIBLE**2)
    scale *= k**-defaults.ERROR_FALL  # so that every dose counts alike
    return math.sqrt(square), {name: (ends[0][name] - ends[1][name]) / scale for name in ends[0]}


def _with_mean_first(transforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each Q_l, turned a little so that its first filter is the mean; and its rows' order."""
    length = transforms.shape[1]
    mean, products, orders = np.full(length, length**-0.5), [], []
    for product in pixel_filters(transforms):
        order = np.argsort(np.arange(length) != np.abs(product @ mean).argmax(), kind="stable")
        rest = product[order[1:]]
        u, _, vt = np.linalg.svd(rest - np.outer(rest @ mean, mean), full_matrices=False)
        products.append(np.vstack([mean, u @ vt]))
        orders.append(order)
    return np.array(products), np.array(orders)
