"""The recipe for any model, and how it follows the strength and the number of views."""

import dataclasses
import math
from itertools import accumulate

import numpy as np

from ..model import Model
from ..model.recipe import Recipe

_EDGES = {2: 6e4, 3: 6e3}  # by the model's dimensions
_TAIL = 0.05  # of a filter with the mean roughness


def default_recipe(model: Model) -> Recipe:
    """The model's own, with a rule for whatever it was not tuned for."""
    recipe = model.recipe or _generic(model)
    if recipe.edges is not None:
        return recipe
    roughness = _roughness(model)
    # A faint lesion is made of the patch's mean and its slopes, and would lose its contrast under
    # the full threshold. Noise and ripples are made of the rough filters.
    spared = np.ones(roughness.shape)
    spared[0, np.argsort(roughness[0])[: 1 + model.dimensions]] = 0.25
    return dataclasses.replace(
        recipe,
        profile=recipe.profile * spared,
        tail=_TAIL * roughness / roughness.mean(),
        edges=_EDGES[model.dimensions],
    )


def adapted(base: Recipe, gain: float, sparse: float) -> Recipe:
    """The recipe at `gain` times the strength, for views that are `sparse` times too few."""
    # A weaker penalty lets more noise through. The thresholds rise to stay above it, or the codes
    # would take it for structure. Few views need a firmer hold, and a threshold with less bias.
    return dataclasses.replace(
        base,
        beta=base.beta * gain * sparse**0.25,
        gamma=np.multiply(base.gamma, min(gain, 1) ** -0.5 * sparse**0.07),
        ramp=np.multiply(base.ramp, sparse**-1.5),
        edges=(base.edges or 0) * gain,
    )


def _generic(model: Model) -> Recipe:
    """For transforms that came from Algorithm 1."""
    layers = model.layers
    levels = np.linspace(25, max(18, 30 - 5 * layers), layers)
    beta = 1.9e4 / layers * 64 / math.prod(model.box)
    if model.dimensions == 3:
        beta, levels = 0.35 * beta, 2 * levels
    return Recipe(beta, levels * np.sqrt(np.arange(layers, 0, -1)), ramp=1.25)


def _roughness(model: Model) -> np.ndarray:
    """(layers, filters): the energy of the differences between neighbours, in Q_l's filters."""
    products = accumulate(model.transforms, lambda first, then: np.einsum("ij,jk", then, first))
    filters = np.reshape(list(products), (*model.transforms.shape[:2], *model.box))
    axes = tuple(range(2, filters.ndim))
    return np.sum([np.sum(np.diff(filters, axis=axis) ** 2, axes) for axis in axes], axis=0)
