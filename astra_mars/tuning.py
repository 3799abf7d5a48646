"""The automatic settings, and the paper's. `docs/method.md` gives the reasons.

The solvers work in the paper's units. The intensity scale is 1000 and lengths are in pixels. A
weight is `WEIGHT` over a variance, which makes it a photon count for millimetre pixels of water.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from . import checks
from .errors import InputError
from .geometry import Geometry
from .model import Model
from .model.recipe import Recipe
from .result import Step
from .runtime.device import Array, namespace
from .settings import Settings

DEFAULT_MODEL = "mars5"
WEIGHT = 5e4**2
MODEL_ERROR = 100.0  # no ray is trusted to better than a tenth of a pixel of water
CERTAINTY = 235.0  # sqrt(A'w) inside a patient at the paper's dose

PAPER_CUTOFF = 0.8
PAPER_START = 0.4, 30  # FBP's cutoff, and the iterations of EP that follow it
PAPER_EP_BETA, EP_DELTA = 2**15.5, 20.0
PAPER_RECIPES = {  # for the Mayo scans, by depth
    1: Recipe(2.5e4, [30]),
    2: Recipe(1.8e4, [30, 10]),
    3: Recipe(1.8e4, [30, 12, 10]),
    5: Recipe(1.6e4, [30, 20, 10, 7, 5]),
    7: Recipe(3.5e4, [20, 17, 14, 11, 7, 4, 1]),
}
EP_BETA = 3e5
LEVEL = -0.25
SPARSE = 0.3
STR = 0.35
TOL = 5e-4
CUT = 0.25


def choose(settings: Settings, model: Model | None) -> Settings:
    """Fill in the model's name, beta, gamma and FBP's cutoff."""
    if settings.method == "fbp":
        return settings.replace(cutoff=settings.cutoff or PAPER_CUTOFF)
    if model is None:
        beta = PAPER_EP_BETA if settings.paper else EP_BETA
        return settings.replace(beta=beta if settings.beta is None else settings.beta)
    recipe = _base_recipe(settings, model)
    return settings.replace(model=model_name(settings), beta=recipe.beta, gamma=recipe.gamma)


def model_name(settings: Settings) -> str | Model:
    """The model that was asked for, or the default one."""
    default = "st" if settings.method == "st" else "mars5" if settings.paper else DEFAULT_MODEL
    return settings.model or default


def _base_recipe(settings: Settings, model: Model) -> Recipe:
    if not settings.paper:
        recipe = model.recipe or _generic_recipe(model.layers, model.patch)
    elif model.layers in PAPER_RECIPES or None not in (settings.beta, settings.gamma):
        recipe = PAPER_RECIPES.get(model.layers, Recipe(0, [0] * model.layers))
    else:
        raise InputError(
            f"the paper has no parameters for {model.layers} layers; give beta and gamma"
        )
    beta = recipe.beta if settings.beta is None else settings.beta
    gamma = recipe.gamma if settings.gamma is None else settings.gamma
    return dataclasses.replace(
        recipe, beta=beta, gamma=checks.per_layer("gamma", gamma, model.layers)
    )


def _generic_recipe(layers: int, patch: int) -> Recipe:
    """For transforms that came from Algorithm 1."""
    m = np.arange(layers, 0, -1)
    return Recipe(3.2e4 / layers, np.geomspace(32, 12, layers) * np.sqrt(m), 1 / 3)


def recipe(settings: Settings, model: Model, geometry: Geometry) -> Recipe:
    """The recipe at the chosen strength."""
    base, gain = _base_recipe(settings, model), 2**settings.strength
    if settings.paper:
        return dataclasses.replace(base, beta=base.beta * gain)
    # A weaker penalty lets more noise through, and too few views let streaks through. Thresholds
    # rise to stay above both, or the codes would take them for structure and let them grow.
    rise = min(gain, 1) ** -STR * undersampling(geometry) ** SPARSE
    return dataclasses.replace(base, beta=base.beta * gain, gamma=np.multiply(base.gamma, rise))


def undersampling(geometry: Geometry) -> float:
    """The image's width over the number of directions that it is seen from; at least 1."""
    period = 2 * np.pi if geometry.is_fan else np.pi  # a fan's opposite views hold other lines
    directions = len(np.unique(np.round(geometry.angles % period / period, 5) % 1))
    seen = geometry.channels * geometry.pitch / geometry.magnification / geometry.pixel
    return max(1.0, min(max(geometry.size), seen) / directions)


def certainty(back_projected_weights: Array) -> Array:
    """k: about the inverse of the noise at each pixel. It weighs the penalty there."""
    xp = namespace(back_projected_weights)
    k = xp.sqrt(xp.maximum(back_projected_weights, 0.0)) / CERTAINTY
    return xp.maximum(k, 1e-3 * float(xp.mean(k)) + 1e-12)


def threshold_levels(k: Array) -> Array:
    """Thresholds follow the noise, though far more slowly than in proportion."""
    return namespace(k).clip(k, 0.01, 30.0) ** LEVEL


def start_cutoff(geometry: Geometry, integrals: np.ndarray, weights: np.ndarray) -> float:
    """For the FBP that starts a run: smooth enough that no noise or streak passes for an edge."""
    through = np.maximum(integrals, 0) * (weights > 0) + 1e-30
    typical = np.exp(np.average(np.log(weights + 1e-30), weights=through))
    width = geometry.pitch / geometry.magnification / geometry.pixel
    k = math.sqrt(geometry.views * typical / width) / CERTAINTY
    return width * float(np.clip(CUT * k**0.4, 0.02, 1 / undersampling(geometry)))


def most_iterations(settings: Settings) -> int:
    if settings.solver == "lalm":
        return 100 if settings.method == "ep" else 1500
    return 150


def converged(settings: Settings, history: Sequence[Step]) -> bool:
    """Whether the last steps were all small. Momentum needs ten to gather pace."""
    if settings.solver == "lalm" or len(history) < 15:
        return False
    return max(step.change for step in history[-2:]) < (2.5e-4 if settings.paper else TOL)
