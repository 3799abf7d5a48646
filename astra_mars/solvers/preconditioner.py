"""An approximate inverse of A'WA + D_R that knows that A'WA is a blur.

D_A holds for the lowest frequencies, but at frequency f (cycles a pixel) the curvature of the data
term is only about A'w / (pi f). So each of a few frequency bands gets a diagonal of its own:

    P = sum_b D_b^(-1/2) F_b D_b^(-1/2),    sum_b F_b = 1

P is symmetric and positive, so it changes the path and not the minimiser.
"""

import math

import numpy as np

from ..runtime.device import Array, namespace
from .base import Problem, reciprocal

BANDS = (1 / 64, 1 / 16, 1 / 4)  # cycles a pixel at each band's peak
SAFETY = 2


class Preconditioner:
    """Attributes: `diagonal`, the plain (D_A + D_R)^-1."""

    def __init__(self, problem: Problem) -> None:
        operator, weights, d_a = problem.operator, problem.weights, problem.majorizer
        xp, self._size = namespace(weights), operator.size
        # The strongest rays through a pixel set its step, so the mean weight is tilted to them.
        share = weights / max(float(xp.max(weights)), 1e-30)
        tilted = operator.adjoint(weights * share) * reciprocal(operator.adjoint(share))
        ones = xp.ones_like(weights)
        local = tilted * operator.adjoint(ones)
        # With few views, a wave along one of them is felt in full whatever its frequency.
        floor = d_a * min(1.0, 2 / operator.shape[0])

        rows, columns = np.meshgrid(*(np.fft.fftfreq(n) for n in self._size), indexing="ij")
        octave = np.log2(np.hypot(rows, columns)[:, : self._size[1] // 2 + 1] + 1e-9)
        peaks = np.log2([1 / 256, *BANDS])
        self._bands = []
        for band, peak in enumerate(peaks):
            data = (
                d_a
                if not band
                else xp.minimum(
                    d_a, xp.maximum(floor, SAFETY * local / (math.pi * 2.0 ** float(peak)))
                )
            )
            passed = np.interp(octave, peaks, np.arange(len(peaks)) == band).astype(np.float32)
            root = xp.sqrt(reciprocal(data + problem.regularizer.curvature))
            self._bands.append((root, xp.asarray(passed)))
        self.diagonal = self._bands[0][0] ** 2

    def __call__(self, gradient: Array) -> Array:
        fft = namespace(gradient).fft
        return sum(
            root * fft.irfftn(passed * fft.rfftn(root * gradient), s=self._size, axes=(0, 1))
            for root, passed in self._bands
        )
