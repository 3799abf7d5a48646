"""The numbers that turn transforms into a penalty."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Recipe:
    """The paper's beta and gamma, and two refinements that it does without.

    Attributes:
        gamma: a threshold for each layer.
        ramp: for each layer, the width of the firm threshold (see `layers.py`); 0 is a hard one.
        profile: (layers, filters); each filter's threshold over its layer's.
    """

    beta: float
    gamma: Any
    ramp: Any = 0.0
    profile: Any = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        layers = np.size(self.gamma)
        ramp = np.full(layers, self.ramp) if np.ndim(self.ramp) == 0 else self.ramp
        profile = checks.array("profile", self.profile)
        profile = np.full((layers, 1), profile) if profile.ndim == 0 else profile
        if profile.ndim != 2 or len(profile) != layers or not (profile >= 0).all():
            raise InputError(f"profile: expected {layers} rows of 0 or more, got {profile.shape}")
        checks.assign(
            self,
            beta=checks.number("beta", self.beta, 0),
            gamma=checks.per_layer("gamma", self.gamma, layers),
            ramp=checks.per_layer("ramp", ramp, layers),
            profile=profile,
        )

    @property
    def thresholds(self) -> np.ndarray:
        """(layers, filters), or (layers, 1) if the filters of a layer are alike."""
        return np.array(self.gamma, np.float32)[:, None] * self.profile
