"""The gradient of the MARS penalty by the model's parameters.

The codes minimise the penalty, so they can be held fixed while it is differentiated.
"""

import math

import numpy as np

from ..model.layers import back_sums, code_cost, update_codes
from ..model.recipe import Recipe

Gradients = dict[str, np.ndarray]


def penalty_gradients(
    transforms: np.ndarray,
    recipe: Recipe,
    patches: np.ndarray,
    deeper: np.ndarray,
    weights: np.ndarray,
    level: float,
) -> Gradients:
    """The derivatives of the penalty, after one more sweep from the `deeper` layers' codes.

    They are by the logarithms of beta, each threshold, each ramp and each tail, and by a `turn`:
    a skew matrix K that takes Q_l = O_l ... O_1 to (1 + K) Q_l, and leaves the other layers' Q.
    """
    layers, weights = len(transforms), np.float32(recipe.beta) * weights
    codes, residuals, rows = [patches, *deeper], [patches], []
    for layer, back in enumerate(back_sums(list(transforms), codes)):
        m, ramp, tail = layers - layer, recipe.ramp[layer], recipe.tail[layer, :, None]
        rule = recipe.thresholds[layer, :, None] * np.float32(level), m, ramp, tail
        codes[layer], residual = update_codes(transforms[layer], residuals[-1], back, *rule)
        residuals.append(residual)
        low, top, size = rule[0] / math.sqrt(m), 1 + ramp - tail, np.abs(codes[layer])
        bent = np.minimum(size, top * low)
        whole, first, second = ((part @ weights)[:, None] for part in (size, bent, bent * bent))
        by_ramp = (1 - tail) * second / top**2
        rows.append(
            {
                "beta": np.sum(
                    (residual * residual + code_cost(codes[layer], *rule)) @ weights, dtype=float
                ),
                "threshold": m * 2 * low * ((1 - tail) * first + tail * whole),
                "ramp": m * ramp * by_ramp.sum(),
                "tail": m * tail * (2 * low * (whole - first) + second / top - by_ramp),
            }
        )
    for layer, back in enumerate(back_sums(list(transforms), codes)):
        pull = (codes[layer] * weights) @ (residuals[layer + 1] - back).T
        rows[layer]["turn"] = (layers - layer) * (pull.T - pull)
    return {name: np.array([np.squeeze(row[name]) for row in rows], float) for name in rows[0]}
