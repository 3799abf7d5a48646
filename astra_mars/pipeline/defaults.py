"""The automatic settings, and the paper's. `docs/method.md` gives the reasons.

The solvers work in the paper's units. The intensity scale is 1000 and lengths are in pixels. A
weight is `WEIGHT` over a variance, which makes it a photon count for millimetre pixels of water.
"""

import math

import numpy as np

from ..core.geometry import Geometry
from ..core.regions import views_a_voxel
from ..model.recipe import Recipe
from ..runtime.device import Array, namespace
from ..solvers import Solver

# By the dimensions. Programs that give `beta` or `gamma` chose them for the first tuned models.
MODELS, MODELS_BY_HAND = {2: "mars-2d-v3", 3: "mars-3d-v2"}, {2: "mars3-tuned", 3: "mars-3d"}
REFINERS = {2: "refiner-2d-v2", 3: "refiner-3d-v2"}
WEIGHT = 5e4**2
CERTAINTY = 235.0  # sqrt(A'w) inside a patient at the paper's dose

PAPER_CUTOFF = 0.8
PAPER_EP_BETA, EP_DELTA = 2**15.5, 20.0
PAPER_RECIPES = {  # for the Mayo scans, by depth
    1: Recipe(2.5e4, [30]),
    2: Recipe(1.8e4, [30, 10]),
    3: Recipe(1.8e4, [30, 12, 10]),
    5: Recipe(1.6e4, [30, 20, 10, 7, 5]),
    7: Recipe(3.5e4, [20, 17, 14, 11, 7, 4, 1]),
}
EP_BETA = 3e5
FLATTEN_DELTA = 10.0  # of the weak EP term beside MARS
THRESHOLD_GROWTH = 0.1  # with the noise, as a power
ERROR_FALL = 0.4  # the error falls as about this power of k
END_WEIGHT = 2.0  # of a volume's first and last patches, as few others cover its end slices
_LEAST_CERTAINTY = 0.15  # with a weaker penalty, fitting the noise would be worth the codes' cost
# By the patch's dimensions. A box of voxels tells structure from far more noise than a square does,
# so its run may start sharp, and then has little left to do.
_START, _SHARPEST, _TOLERANCE = {2: 0.35, 3: 1.0}, {2: 1.0, 3: 2.0}, {2: 7e-4, 3: 6.5e-3}
_FEWEST = 15  # iterations, as momentum needs some time to gather pace
_DRIFT = 0.5  # of the tolerance; a flat end in a cone beam has then nearly filled in


def undersampling(geometry: Geometry) -> float:
    """The image's width over the number of directions that it is seen from; at least 1."""
    period = 2 * np.pi if geometry.is_fan else np.pi  # a fan's opposite views hold other lines
    directions = len(np.unique(np.round(geometry.angles % period / period, 5) % 1))
    seen = geometry.channels * geometry.pitch / geometry.magnification / geometry.pixel
    return max(1.0, min(max(geometry.size), seen) / directions)


def certainty(back_projected_weights: Array) -> Array:
    """k: about the inverse of the noise at each pixel. It weighs the penalty there."""
    xp = namespace(back_projected_weights)
    return xp.sqrt(xp.maximum(back_projected_weights, 0.0) / CERTAINTY**2 + _LEAST_CERTAINTY**2)


def threshold_levels(k: Array, geometry: Geometry) -> Array:
    """Thresholds follow the noise, though slowly. Streaks are alike everywhere, so with few views
    they hardly follow it at all."""
    return namespace(k).minimum(k, 30.0) ** (-THRESHOLD_GROWTH / undersampling(geometry))


def usual_certainty(geometry: Geometry, integrals: np.ndarray, weights: np.ndarray) -> float:
    """k inside the object, from the weights of the rays through it."""
    through = np.maximum(integrals, 0) * (weights > 0) + 1e-30
    typical = np.exp(np.average(np.log(weights + 1e-30), weights=through))
    width = geometry.pitch / geometry.magnification / geometry.pixel
    return math.sqrt(views_a_voxel(geometry) * typical / width) / CERTAINTY


def start_and_stop(
    geometry: Geometry, integrals: np.ndarray, weights: np.ndarray, dimensions: int
) -> tuple[float, float]:
    """The cutoff of the FBP that starts a run, and the step that is small enough to end it.

    No noise or streak of the start may pass for an edge. The last steps must be small beside the
    error that noise leaves, and what few views leave undetermined fills in slowly.
    """
    width = geometry.pitch / geometry.magnification / geometry.pixel
    k = usual_certainty(geometry, integrals, weights)
    clarity, sparse = float(np.clip(k**ERROR_FALL, 0.075, 4)), undersampling(geometry)
    cutoff = min(_START[dimensions] * clarity, _SHARPEST[dimensions] / sparse)
    return width * cutoff, _TOLERANCE[dimensions] / max(clarity**1.5, 0.6) / sparse**0.75


def converged(solver: Solver, tolerance: float) -> bool:
    """Whether the last steps were small, and in a volume no slice is still drifting."""
    history = solver.history
    if len(history) < _FEWEST or max(step.change for step in history[-2:]) >= tolerance:
        return False
    return solver.image.ndim == 2 or solver.drift() < _DRIFT * tolerance
