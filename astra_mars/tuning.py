"""The automatic settings, and the paper's. `docs/method.md` gives the reasons.

The solvers work in the paper's units: the intensity scale is 1000, and a weight is an inverse
variance times 5e4^2, which makes it a photon count for a millimetre pixel of water.
"""

from collections.abc import Sequence

import numpy as np

from . import checks
from .errors import InputError
from .model import Model
from .result import Step
from .settings import Settings

DEFAULT_MODEL = "mars5"
EP_BETA, EP_DELTA = 2**15.5, 20.0
PUBLISHED = {  # beta and gamma for the Mayo scans, by depth
    1: (2.5e4, (30,)),
    2: (1.8e4, (30, 10)),
    3: (1.8e4, (30, 12, 10)),
    5: (1.6e4, (30, 20, 10, 7, 5)),
    7: (3.5e4, (20, 17, 14, 11, 7, 4, 1)),
}
START_CUTOFF = 0.4
MODEL_ERROR = 100.0


def choose(settings: Settings, model: Model | None) -> Settings:
    """Fill in beta, gamma and the FBP cutoff."""
    if settings.method == "fbp":
        return settings.replace(cutoff=settings.cutoff or 0.8)
    if model is None:
        return settings.replace(beta=EP_BETA if settings.beta is None else settings.beta)
    beta, gamma = PUBLISHED.get(model.layers, (None, None))
    if not settings.paper:
        beta, gamma = 3.2e4 / model.layers, np.linspace(72, 20, model.layers)
    beta = beta if settings.beta is None else settings.beta
    gamma = gamma if settings.gamma is None else settings.gamma
    if beta is None or gamma is None:
        raise InputError(
            f"the paper gives no parameters for {model.layers} layers; give beta and gamma"
        )
    return settings.replace(beta=beta, gamma=checks.per_layer("gamma", gamma, model.layers))


def start_iterations(settings: Settings) -> int:
    return 30 if settings.paper else 15


def most_iterations(settings: Settings) -> int:
    return 1500 if settings.solver == "lalm" else 80


def converged(settings: Settings, history: Sequence[Step]) -> bool:
    return settings.solver == "fast" and len(history) > 10 and history[-1].change < 0.2
