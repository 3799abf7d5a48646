"""The layer recursion and its exact block updates.

With transforms O_l, codes Z_l and residuals R_{l+1} = O_l R_l - Z_l, the cost is

    sum_l |R_{l+1}|^2 + t_l^2 |Z_l|_0

The paper's threshold H is hard. A *ramp* makes it firm: continuous, so that a small change of the
scan makes a small change of the image. `code_cost` then stands in for t^2 |Z|_0. A *tail*
keeps a code's cost rising with its size, so that a pattern is still resisted once it is strong.

Layers count from 0 here, so that layer l has m = L - l layers from itself to the last.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..runtime.device import Array, namespace

ROUNDING = 1e-2  # the least threshold of a fast kernel: smaller codes are float32's rounding errors


def pixel_filters(transforms: np.ndarray) -> np.ndarray:
    """Q_l = O_l ... O_1: each layer's filters as they act on a patch itself, in float64."""
    # Not by BLAS, which would start threads of its own.
    products = accumulate(transforms.astype(float), lambda q, o: np.einsum("ij,jk", o, q))
    return np.array(list(products))


def back_sums(transforms: Sequence[Array], codes: Sequence[Array]) -> list[Array]:
    """For each layer S_l / m: the mean of what the deeper codes explain, in that layer's terms."""
    sums = [namespace(codes[-1]).zeros_like(codes[-1])]
    for m in range(1, len(codes)):
        sums.insert(0, transforms[-m].T @ (codes[-m] + sums[0]) * (m / (m + 1)))
    return sums


def update_codes(
    transform: Array,
    residual: Array,
    back: Array,
    threshold: Array,
    m: int,
    ramp: float = 0.0,
    tail: Array = 0.0,
) -> tuple[Array, Array]:
    """Z_l = H_{t / sqrt(m)}(O_l R_l - S_l / m), and the next residual."""
    coefficients = transform @ residual
    codes = shrink(coefficients - back, threshold / math.sqrt(m), ramp, tail)
    return codes, coefficients - codes


def shrink(values: Array, level: Array, ramp: float, tail: Array = 0.0) -> Array:
    """H: 0 below `level`, the value less `tail level` past `(1 + ramp) level`, a line between."""
    xp = namespace(values)
    size = xp.abs(values)
    if ramp:
        rising = xp.maximum(size - level, 0.0) * (1 + (1 - tail) / ramp)
        return xp.sign(values) * xp.minimum(xp.maximum(size - tail * level, 0.0), rising)
    if not isinstance(tail, float) or tail:  # the learner has none, and spends its time here
        values = values - xp.sign(values) * tail * level
    return values * xp.astype(size >= level, values.dtype)


def code_cost(codes: Array, threshold: Array, m: int, ramp: float, tail: Array = 0.0) -> Array:
    """What each code costs. `update_codes` minimises exactly this plus the misfit.

    With no ramp or tail it is t^2 for a code that is not zero. A ramp makes it the minimax concave
    penalty, and a tail mixes in that share of the l1 norm.
    """
    xp, level, top = namespace(codes), threshold / math.sqrt(m), 1 + ramp - tail
    size = xp.abs(codes)
    bent = xp.minimum(size, top * level)
    return m * ((1 - tail) * bent * (2 * level - bent / top) + tail * 2 * level * size)


def update_transform(correlation: Array) -> Array:
    """O_l = V U', where U s V' is the SVD of R_l (Z_l + S_l / m)'."""
    u, _, vt = namespace(correlation).linalg.svd(correlation)
    return (u @ vt).T
