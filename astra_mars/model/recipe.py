"""The numbers that turn transforms into a penalty."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Recipe:
    """The paper's beta and gamma, and the refinements that it does without.

    Attributes:
        gamma: a threshold for each layer.
        ramp: for each layer, the width of the firm threshold (see `layers.py`); 0 is a hard one.
        profile: (layers, filters); each filter's threshold over its layer's.
        tail: (layers, filters); the share of its threshold that even a large code loses.
        edges: the weight of the EP term beside MARS. None leaves it, and the tail, to a rule.
        stride: one row of patches in so many counts.
    """

    beta: float
    gamma: Any
    ramp: Any = 0.0
    profile: Any = field(default=1.0, repr=False)
    tail: Any = field(default=0.0, repr=False)
    edges: float | None = None
    stride: int = 1

    def __post_init__(self) -> None:
        layers = np.size(self.gamma)
        ramp = np.full(layers, self.ramp) if np.ndim(self.ramp) == 0 else self.ramp
        checks.assign(
            self,
            beta=checks.number("beta", self.beta, 0),
            gamma=checks.per_layer("gamma", self.gamma, layers),
            ramp=checks.per_layer("ramp", ramp, layers),
            profile=_per_filter("profile", self.profile, layers),
            tail=_per_filter("tail", self.tail, layers),
            edges=None if self.edges is None else checks.number("edges", self.edges, 0),
            stride=checks.integer("stride", self.stride),
        )
        checks.number("tail", self.tail.max(), high=0.99)

    @property
    def thresholds(self) -> np.ndarray:
        """(layers, filters), or (layers, 1) if the filters of a layer are alike."""
        return np.array(self.gamma, np.float32)[:, None] * self.profile


def _per_filter(name: str, given: Any, layers: int) -> np.ndarray:
    values = checks.array(name, given)
    values = np.full((layers, 1), values) if values.ndim == 0 else values
    if values.ndim != 2 or len(values) != layers or not values.size or values.min() < 0:
        raise InputError(f"{name}: expected {layers} rows of 0 or more, got {values.shape}")
    return values
