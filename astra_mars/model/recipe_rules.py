"""The rules that give any model a recipe, and adapt it to the strength and the views."""

import dataclasses
import math

import numpy as np

from . import Model
from .layers import pixel_filters
from .recipe import Recipe

_EDGES = 6e4  # the weight of the EP term beside MARS: a fifth of its weight alone
_TAIL = 0.05  # of a filter with the mean roughness
SMOOTHEST = 0.25  # the share of the threshold that `smoothest_filters` get


def default_recipe(model: Model) -> Recipe:
    """The model's own, with a rule for whatever it was not tuned for."""
    recipe = model.recipe or _generic(model)
    if recipe.edges is not None:
        return recipe
    roughness = _roughness(model)  # noise and ripples are made of the rough filters
    return dataclasses.replace(
        recipe,
        profile=recipe.profile
        * np.where(smoothest_filters(model, 1 + model.dimensions), SMOOTHEST, 1),
        tail=_TAIL * roughness / roughness.mean(),
        edges=_EDGES,
    )


def smoothest_filters(model: Model, count: int) -> np.ndarray:
    """Which filters are the patch's mean, its slopes, and so on up to `count`. A faint lesion is
    made of them, and would lose its contrast under the full threshold."""
    chosen = np.zeros(model.transforms.shape[:2], bool)
    chosen[0, np.argsort(_roughness(model)[0])[:count]] = True
    return chosen


def adapted(base: Recipe, gain: float, sparse: float) -> Recipe:
    """The recipe at `gain` times the strength, for views that are `sparse` times too few."""
    # A weaker penalty lets more noise through. The thresholds rise to stay above it, or the codes
    # would take it for structure. Few views leave more to the prior, so it gets more weight, and
    # less bias from the ramp and from the EP term. The powers were fitted to simulated scans.
    return dataclasses.replace(
        base,
        beta=base.beta * gain * sparse**0.25,
        gamma=np.multiply(base.gamma, min(gain, 1) ** -0.5 * sparse**0.07),
        ramp=np.multiply(base.ramp, sparse**-1.5),
        edges=(base.edges or 0) * gain / sparse,
    )


def _generic(model: Model) -> Recipe:
    """For transforms from Algorithm 1. The numbers were fitted to scans, at depths 1 to 7."""
    layers = model.layers
    levels = np.linspace(25, max(18, 30 - 5 * layers), layers)
    beta = 1.9e4 / layers * 64 / math.prod(model.box)
    gamma = levels * np.sqrt(np.arange(layers, 0, -1))
    if model.dimensions == 3:  # half of the rows will do, where they take turns from slice to slice
        return Recipe(0.45 * beta, 1.8 * gamma, ramp=1.25, stride=min(2, *model.box[:2]))
    return Recipe(beta, gamma, ramp=1.25)


def _roughness(model: Model) -> np.ndarray:
    """(layers, filters): the energy of the differences between neighbours, in Q_l's filters."""
    filters = pixel_filters(model.transforms).reshape(model.layers, -1, *model.box)
    axes = tuple(range(2, filters.ndim))
    return np.sum([np.sum(np.diff(filters, axis=axis) ** 2, axes) for axis in axes], axis=0)
