"""What each channel adds to every view, or each view to every channel, as unknowns of the cost."""

from collections.abc import Callable
from operator import mul
from typing import Any

import numpy as np

from ..runtime.device import Array, namespace, to_host
from ..runtime.fusion import fused, summed, total

_SLOW = 20  # channels for each slow cosine; a narrow detector holds only its mean


class Offsets:
    """Each is constant along `axis` of the sinogram, and has the prior deviation `sizes`.

    Where all are free, their slowest waves are held at 0. Those look like the object, and the bound
    at 0 would trade them for a haze in the air.
    """

    def __init__(self, weights: Array, unit: float, sizes: Array, axis: int) -> None:
        xp, self._axis, self._along = namespace(weights), axis, -3 - axis
        weight = to_host(xp.sum(weights, axis=axis, keepdims=True)).astype(np.float64)
        freedom = np.broadcast_to(to_host(sizes).astype(np.float64) ** 2 / unit, weight.shape)
        stiffness = np.where(freedom > 0, 1 / np.maximum(freedom, 1e-30), 0)
        give = freedom / (1 + freedom * weight)  # one over the curvature
        arrays = stiffness, give, *_projection(give, self._along)
        self._stiffness, self._give, self._waves, self._undo = (
            xp.asarray(array.astype(np.float32)) for array in arrays
        )
        self.values = xp.zeros_like(self._give)

    def step(self, weighted: Callable[..., Array], *arguments: Array) -> Any:
        """Go to the least of the majorizer, and return what the prior then charges.

        `weighted(*arguments)` is the weighted residual; see `summed`.
        """
        pull = summed(weighted, self._axis, *arguments)
        state = pull, self.values, self._stiffness, self._give
        slow = summed(_in_waves, self._along, self._waves, *state)
        self.values, price = _stepped(summed(mul, 0, self._undo, slow)[0, ...], *state)
        return price


def _change(pull: Array, values: Array, stiffness: Array, give: Array) -> Array:
    return give * (pull - stiffness * values)


def _in_waves(waves: Array, *state: Array) -> Array:
    return waves * _change(*state)


@fused
def _stepped(slow: Array, pull: Array, values: Array, stiffness: Array, give: Array) -> Any:
    values = values + (_change(pull, values, stiffness, give) - slow)
    return values, total(stiffness * values * values) / 2


def _projection(give: np.ndarray, along: int) -> tuple[np.ndarray, np.ndarray]:
    """Slow waves B, and the cheapest changes that undo them: give B (B' give B)^-1."""
    length = give.shape[along]
    count = max(1, length // _SLOW - 3) if along == -1 else 1
    waves = np.cos(np.pi * np.arange(count)[:, None] * (np.arange(length) + 0.5) / length)
    rows = give.reshape(-1, length)
    undo = np.zeros((count, *rows.shape))
    for row in np.flatnonzero(rows.all(1)):
        scaled = waves * rows[row]
        undo[:, row] = np.linalg.solve(scaled @ waves.T, scaled)
    shape = [length if axis - give.ndim == along else 1 for axis in range(give.ndim)]
    return waves.reshape(count, *shape), undo.reshape(count, *give.shape)
