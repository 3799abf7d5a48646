"""Algorithm 1: block coordinate descent on the cost of `layers.py`."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..runtime.threads import Workers
from .layers import back_sums, update_codes, update_transform

_BLOCK = 2**17  # numbers in a block of patches, so that a block's arrays stay in cache


class Learner:
    """Give `thresholds`, or the `sparsity` (share of non-zero codes) that they should yield.

    The patches are columns, each a flattened `box`: a square, unless one is given.

    Attributes:
        transforms, thresholds: the model so far.
        sparsity: each layer's share of non-zero codes after the last step.
    """

    def __init__(
        self,
        patches: np.ndarray,
        layers: int,
        workers: Workers,
        thresholds: Sequence[float] | None = None,
        sparsity: Sequence[float] | None = None,
        box: tuple[int, ...] | None = None,
    ) -> None:
        length = len(patches)
        sides = box or (math.isqrt(length),) * 2
        dcts = (scipy.fft.dct(np.eye(side), axis=0, norm="ortho") for side in sides)
        start = [functools.reduce(np.kron, dcts)] + [np.eye(length)] * (layers - 1)
        self.transforms = [transform.astype(patches.dtype) for transform in start]
        self.thresholds = [0.0] * layers if thresholds is None else list(thresholds)
        self.target, self.sparsity = sparsity, [0.0] * layers
        self._workers, self._size = workers, patches.size
        blocks = math.ceil(patches.size / _BLOCK)
        self._blocks = [_Block(patches[:, first::blocks], layers) for first in range(blocks)]

    def step(self) -> float:
        """Update each layer's codes and then its transform. Returns the cost."""
        self._workers.map(lambda block: block.begin(self.transforms), self._blocks)
        return sum(self._update(layer) for layer in range(len(self.transforms)))

    def _update(self, layer: int) -> float:
        m, old = len(self.transforms) - layer, self.transforms[layer]
        if self.target is not None:
            sizes = [np.abs(old @ b.residual - b.backs[layer]).ravel() for b in self._blocks[:4]]
            level = np.quantile(np.concat(sizes), 1 - self.target[layer])
            self.thresholds[layer] = max(float(level) * math.sqrt(m), 1e-3)
        threshold = self.thresholds[layer]

        def code(block: _Block) -> np.ndarray:
            back = block.backs[layer]
            block.codes[layer], _ = update_codes(old, block.residual, back, threshold, m)
            return block.residual @ (block.codes[layer] + back).T

        correlation = np.sum(self._workers.map(code, self._blocks), axis=0, dtype=np.float64)
        new = self.transforms[layer] = update_transform(correlation).astype(old.dtype)

        def descend(block: _Block) -> tuple[float, int]:
            block.residual = new @ block.residual - block.codes[layer]
            kept = np.count_nonzero(block.codes[layer] != 0)  # far quicker on booleans
            return float(np.vdot(block.residual, block.residual)), int(kept)

        misfit, kept = map(sum, zip(*self._workers.map(descend, self._blocks), strict=True))
        self.sparsity[layer] = float(kept / self._size)
        return float(misfit + threshold**2 * kept)


class _Block:
    """Some of the patches, with their codes and the state of the pass through the layers."""

    def __init__(self, patches: np.ndarray, layers: int) -> None:
        self.patches = self.residual = np.ascontiguousarray(patches)
        self.codes = [np.zeros_like(self.patches)] * layers
        self.backs: list[np.ndarray] = []

    def begin(self, transforms: Sequence[np.ndarray]) -> None:
        self.residual, self.backs = self.patches, back_sums(transforms, self.codes)
