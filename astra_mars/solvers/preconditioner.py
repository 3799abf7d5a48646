"""An approximate inverse of A'WA + D_R that knows that A'WA is a blur.

D_A is tight only at the lowest frequencies. At f cycles a pixel, the data term's curvature is about
A'w / (pi f). So each of a few bands of frequency gets a diagonal of its own:

    P = sum_b D_b^(-1/2) F_b D_b^(-1/2),    sum_b F_b = 1

P is symmetric and positive, so it changes the path and not the minimiser. The blur lies in the
plane of the rays, so a volume is filtered slice by slice.
"""

import math
from operator import mul
from typing import Any

import numpy as np
import scipy.fft

from ..projectors.protocol import majorizer
from ..runtime.device import Array, namespace, on_gpu
from ..runtime.fusion import fused, summed
from .base import Problem, reciprocal

_PEAKS = (1 / 256, 1 / 64, 1 / 16, 1 / 4)  # of the bands, in cycles a pixel
_CAUTION = 8.0  # rays along the skin weigh far more than the mean that A'w gives


class Preconditioner:
    """Attributes: `diagonal`, the plain (D_A + D_R)^-1, which is always safe."""

    def __init__(self, problem: Problem) -> None:
        operator, weights = problem.operator, problem.weights
        xp, self._workers = namespace(weights), problem.workers
        self._d_a, self._d_r = majorizer(operator, weights), problem.penalty.curvature
        self.diagonal = reciprocal(self._d_a + self._d_r)
        self._local = operator.adjoint(weights)
        self._views = operator.shape[-2]

        self._padded = rows, columns = [scipy.fft.next_fast_len(n) for n in operator.size[-2:]]
        frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
        octave, peaks = np.log2(frequency + 1e-9), np.log2(_PEAKS)
        bands = (np.interp(octave, peaks, band).astype(np.float32) for band in np.eye(len(peaks)))
        self._peaks: Any = _PEAKS
        if on_gpu(weights):  # all bands are one array, as a GPU is quickest on few large ones
            shape = len(_PEAKS), *[1] * (len(operator.size) - 2)
            self._peaks = [xp.asarray(np.array(_PEAKS, np.float32).reshape(*shape, 1, 1))]
            self._filters = [xp.asarray(np.reshape(list(bands), (*shape, *frequency.shape)))]
        else:  # a low band is zero in most columns, which then need no second transform
            self._filters = [
                xp.asarray(b[:, : b.any(0).nonzero()[0].max(initial=0) + 1]) for b in bands
            ]
        self._caution = _CAUTION
        self.back_off(1)

    def back_off(self, factor: float) -> None:
        """Assume more curvature in the data term. In the limit, P is `diagonal`."""
        self._caution = min(self._caution * factor, 1e6)
        given = self._d_a, self._d_r, self._local, self._views, self._caution
        self._roots = [_root(*given, peak) for peak in self._peaks]

    def __call__(self, gradient: Array) -> Array:
        xp = namespace(gradient)
        fft = scipy.fft if xp is np else xp.fft  # SciPy's is several times quicker than NumPy's
        (rows, columns), (height, width) = self._padded, gradient.shape[-2:]
        if on_gpu(gradient):
            (roots,), (bands,), plane = self._roots, self._filters, {"s": (rows, columns)}
            spectra = fft.rfftn(roots * gradient, **plane, axes=(-2, -1))
            spectra *= bands
            parts = fft.irfftn(spectra, **plane, axes=(-2, -1))[..., :height, :width]
            return summed(mul, 0, roots, parts)[0, ...]

        def filtered(index: int) -> Array:
            root, band = self._roots[index], self._filters[index]
            spectrum = fft.rfft(root * gradient, n=columns)[..., : band.shape[1]]
            spectrum = fft.ifft(band * fft.fft(spectrum, n=rows, axis=-2), axis=-2)
            return root * fft.irfft(spectrum[..., :height, :], n=columns)[..., :width]

        widest_first = range(len(_PEAKS))[::-1]
        return sum((self._workers.map if xp is np else map)(filtered, widest_first))


@fused
def _root(d_a: Array, d_r: Array, local: Array, views: int, caution: float, peak: Array) -> Array:
    """D_b^(-1/2), for the band with this peak. The lowest has all of D_A."""
    xp = namespace(d_a)
    # With few views, a wave along one of them is felt in full whatever its frequency.
    data = caution * xp.maximum(local / (math.pi * peak), d_a / views)
    data = xp.where(xp.asarray(peak > _PEAKS[0]), xp.minimum(data, d_a), d_a)
    return xp.sqrt(reciprocal(data + d_r))
