"""An approximate inverse of A'WA + D_R that knows that A'WA is a blur.

D_A is tight only at the lowest frequencies. At f cycles a pixel, the data term's curvature is about
A'w / (pi f). So each of a few bands of frequency gets a diagonal of its own:

    P = sum_b D_b^(-1/2) F_b D_b^(-1/2),    sum_b F_b = 1

P is symmetric and positive, so it changes the path and not the minimiser. The blur lies in the
plane of the rays, so a volume is filtered slice by slice.
"""

import math

import numpy as np
import scipy.fft

from ..projectors.protocol import majorizer
from ..runtime.device import Array, namespace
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
        # A low band is zero in most columns of the spectrum, which then need no second transform.
        self._filters = [
            xp.asarray(b[:, : b.any(0).nonzero()[0].max(initial=0) + 1]) for b in bands
        ]
        self._caution = _CAUTION
        self.back_off(1)

    def back_off(self, factor: float) -> None:
        """Assume more curvature in the data term. In the limit, P is `diagonal`."""
        xp, self._caution = namespace(self._d_a), min(self._caution * factor, 1e6)
        self._roots = [xp.sqrt(self.diagonal)]
        for peak in _PEAKS[1:]:
            # With few views, a wave along one of them is felt in full whatever its frequency.
            data = self._caution * xp.maximum(
                self._local / (math.pi * peak), self._d_a / self._views
            )
            self._roots.append(xp.sqrt(reciprocal(xp.minimum(data, self._d_a) + self._d_r)))

    def __call__(self, gradient: Array) -> Array:
        xp = namespace(gradient)
        fft = scipy.fft if xp is np else xp.fft  # SciPy's is several times quicker than NumPy's
        (rows, columns), (height, width) = self._padded, gradient.shape[-2:]

        def filtered(index: int) -> Array:
            root, band = self._roots[index], self._filters[index]
            spectrum = fft.rfft(root * gradient, n=columns)[..., : band.shape[1]]
            spectrum = fft.ifft(band * fft.fft(spectrum, n=rows, axis=-2), axis=-2)
            return root * fft.irfft(spectrum[..., :height, :], n=columns)[..., :width]

        widest_first = range(len(_PEAKS))[::-1]
        return sum((self._workers.map if xp is np else map)(filtered, widest_first))
