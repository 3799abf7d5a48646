"""The layer recursion and its exact block updates.

With transforms O_l, codes Z_l and residuals R_{l+1} = O_l R_l - Z_l, the cost is

    sum_l |R_{l+1}|^2 + t_l^2 |Z_l|_0

Layers count from 0 here, so that layer l has m = L - l layers from itself to the last.
"""

import math
from collections.abc import Sequence

from ..runtime.device import Array, namespace


def back_sums(transforms: Sequence[Array], codes: Sequence[Array]) -> list[Array]:
    """For each layer S_l / m: the mean of what the deeper codes explain, in that layer's terms."""
    sums = [namespace(codes[-1]).zeros_like(codes[-1])]
    for m in range(1, len(codes)):
        sums.insert(0, transforms[-m].T @ (codes[-m] + sums[0]) * (m / (m + 1)))
    return sums


def update_codes(
    transform: Array, residual: Array, back: Array, threshold: Array, m: int
) -> tuple[Array, Array]:
    """Z_l = H_{t / sqrt(m)}(O_l R_l - S_l / m), and the next residual."""
    xp = namespace(residual)
    coefficients = transform @ residual
    values = coefficients - back
    codes = values * xp.astype(xp.abs(values) >= threshold / math.sqrt(m), values.dtype)
    return codes, coefficients - codes


def update_transform(correlation: Array) -> Array:
    """O_l = V U', where U s V' is the SVD of R_l (Z_l + S_l / m)'."""
    u, _, vt = namespace(correlation).linalg.svd(correlation)
    return (u @ vt).T
