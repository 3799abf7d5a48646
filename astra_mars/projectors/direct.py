"""ASTRA's CPU projector, called on blocks of views from threads. It needs almost no memory."""

import weakref
from collections.abc import Sequence

import astra
import numpy as np

from ..runtime.threads import Workers
from .protocol import interleaved
from .rays import Rays

_BLOCK_WORK = 1e8  # matrix entries; a block then takes under a second, so Ctrl-C is heard
_BLOCKS = 16


class DirectOperator:
    name = "astra"

    def __init__(self, rays: Rays, workers: Workers, views: np.ndarray | None = None) -> None:
        self._rays, self._workers = rays, workers
        self._views = np.arange(rays.geometry.views) if views is None else views
        self.size, self.shape = rays.geometry.size, (len(self._views), rays.geometry.channels)
        count = max(_BLOCKS, int(rays.entries() * len(self._views) / _BLOCK_WORK))
        self._blocks = np.array_split(np.arange(len(self._views)), min(count, len(self._views)))
        self._projectors: list[int] = []
        weakref.finalize(self, astra.projector.delete, self._projectors)
        self._projectors.extend(rays.create_projector(self._views[b]) for b in self._blocks)

    def forward(self, image: np.ndarray) -> np.ndarray:
        scaled = np.multiply(image, self._rays.geometry.pixel, dtype=np.float32, order="C")

        def project(block: int) -> np.ndarray:
            fine = np.zeros((len(self._blocks[block]), self._rays.cells), np.float32)
            astra.projector.direct_FP(self._projectors[block], scaled, out=fine)
            return fine @ self._rays.binning.T

        return np.vstack(self._workers.map(project, range(len(self._blocks))))

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        def smear(block: int) -> np.ndarray:
            fine = sinogram[self._blocks[block]] @ self._rays.binning
            fine, out = np.ascontiguousarray(fine, np.float32), np.zeros(self.size, np.float32)
            return astra.projector.direct_BP(self._projectors[block], fine, out=out)

        image = np.zeros(self.size, np.float32)
        for first in range(0, len(self._blocks), _BLOCKS):  # few partial images at a time
            for part in self._workers.map(smear, range(len(self._blocks))[first:][:_BLOCKS]):
                image += part
        return image * np.float32(self._rays.geometry.pixel)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "DirectOperator"]]:
        parts = interleaved(self.shape[0], count)
        return [(p, DirectOperator(self._rays, self._workers, self._views[p])) for p in parts]
