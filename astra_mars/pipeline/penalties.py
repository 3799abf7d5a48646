"""From options to a penalty. A *prior* is settled once, and makes each block's `Penalty`."""

import dataclasses
from typing import Any, NamedTuple, Protocol

from .. import checks
from ..core.geometry import Geometry
from ..core.options import Given
from ..errors import InputError
from ..model import Model, load_model, recipe_rules
from ..model.patches import centres, lattice
from ..model.recipe import Recipe
from ..priors import CompiledEdges, CompiledMars, CudaEdges, CudaMars, Penalty, Sum
from ..priors.user import UserPenalty
from ..runtime.device import Array, namespace, on_gpu, to_host
from ..runtime.threads import Workers
from . import defaults


class Site(NamedTuple):
    """What a penalty is made for. Arrays have the unknown's shape, and the solver's units."""

    certainty: Array
    start: Array
    geometry: Geometry
    spacing: float  # of the slices, in pixels
    workers: Workers
    rough: bool = False  # whether half of the patches will do, as they do far from the minimum


class Named(NamedTuple):
    """A model that is loaded, and what the settings call it."""

    name: Any
    model: Model

    @classmethod
    def of(cls, source: Any) -> "Named":
        return source if isinstance(source, Named) else cls(source, load_model(source))


class Prior(Protocol):
    """Made from the settings, in which `dimensions` is decided."""

    chosen: Given  # the settings that it filled in
    box: tuple[int, ...]  # the smallest unknown that it takes
    coded: bool  # whether it may have hidden variables, which need a sweep now and then

    def __call__(self, site: Site) -> Penalty: ...


class Edges:
    box: tuple[int, ...] = (1, 1)
    coded, beta = False, defaults.EP_BETA

    def __init__(self, settings: Given) -> None:
        self.chosen = {"beta": self.beta if settings["beta"] is None else settings["beta"]}
        self._weight = self.chosen["beta"] * 2 ** settings["strength"]

    def __call__(self, site: Site) -> Penalty:
        return edges(site, self._weight, defaults.EP_DELTA)


class PaperEdges(Edges):
    beta = defaults.PAPER_EP_BETA


class Learned:
    coded = True

    def __init__(self, settings: Given) -> None:
        (name, self.model), self._gain = self.named(settings), 2 ** settings["strength"]
        self.box = self.model.box
        given = {key: settings[key] for key in ("beta", "gamma") if settings[key] is not None}
        if "gamma" in given:
            checks.per_layer("gamma", given["gamma"], self.model.layers)
        self._recipe = dataclasses.replace(self._default_recipe(given), **given)
        self.chosen = {"model": name, "beta": self._recipe.beta, "gamma": self._recipe.gamma}

    @classmethod
    def named(cls, settings: Given) -> Named:
        """The model that was asked for, or the default one."""
        named = Named.of(settings["model"] or cls._default_model(settings))
        if settings["method"] == "st" and (layers := named.model.layers) > 1:
            raise InputError(f"model: method st expects one layer, got {layers}; use mars")
        return named

    @staticmethod
    def _default_model(settings: Given) -> str:
        if settings["method"] == "st" and settings["dimensions"] == 2:
            return "st"
        by_hand = settings["beta"] is not None or settings["gamma"] is not None
        return (defaults.MODELS_BY_HAND if by_hand else defaults.MODELS)[settings["dimensions"]]

    def _default_recipe(self, given: Given) -> Recipe:
        return recipe_rules.default_recipe(self.model)

    def __call__(self, site: Site) -> Penalty:
        recipe = recipe_rules.adapted(
            self._recipe, self._gain, defaults.undersampling(site.geometry)
        )
        k = centres(site.certainty, self.box)
        thinner = site.rough and len(self.box) == 3 and 2 * recipe.stride <= min(self.box[:2])
        rows = lattice(k.shape, recipe.stride * (1 + thinner))
        if len(self.box) == 3:
            rows[[0, -1]] *= defaults.END_WEIGHT
        levels = defaults.threshold_levels(k, site.geometry)
        learned = mars(site, self.model, recipe, k * namespace(k).asarray(rows), levels)
        # The sweep is last, so that its one wait for the GPU serves the other sums too.
        return Sum(edges(site, recipe.edges or 0, defaults.FLATTEN_DELTA), learned)


class PaperLearned(Learned):
    @staticmethod
    def _default_model(settings: Given) -> str:
        return "st" if settings["method"] == "st" else "mars5"

    def _default_recipe(self, given: Given) -> Recipe:
        layers = self.model.layers
        if layers not in defaults.PAPER_RECIPES and len(given) < 2:
            raise InputError(
                f"the paper has no parameters for {layers} layers; give beta and gamma"
            )
        return defaults.PAPER_RECIPES.get(layers, Recipe(0, [0] * layers))

    def __call__(self, site: Site) -> Penalty:
        recipe = dataclasses.replace(self._recipe, beta=self._recipe.beta * self._gain)
        ones = namespace(site.certainty).ones_like(centres(site.certainty, self.box))
        return mars(site, self.model, recipe, ones, ones)


class Own:
    """The user's `prior`."""

    box: tuple[int, ...] = (1, 1)
    coded = True

    def __init__(self, settings: Given) -> None:
        self.chosen: dict[str, Any] = {}
        self._make, self._gain = settings["prior"], 2 ** settings["strength"]

    def __call__(self, site: Site) -> Penalty:
        return UserPenalty(self._make(to_host(site.certainty).copy()), site.certainty, self._gain)


def edges(site: Site, beta: float, delta: float) -> Penalty:
    parts = beta * site.certainty, delta, site.spacing
    return CudaEdges(*parts) if on_gpu(site.certainty) else CompiledEdges(*parts, site.workers)


def mars(site: Site, model: Model, recipe: Recipe, weights: Array, levels: Array) -> Penalty:
    parts = model, recipe, weights, levels
    return CudaMars(*parts) if on_gpu(weights) else CompiledMars(*parts, site.workers)
