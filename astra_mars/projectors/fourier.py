"""Projection by the Fourier slice theorem: a view's spectrum is a line through the image's.

It stores no matrix, and costs about the same at any angles. Some of its weights are slightly
negative, so `A'WA1` is no proven majorizer. Lengths inside are in pixels.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from ..core.geometry import Geometry
from ..runtime.jit import no_fork
from ..runtime.threads import Workers
from .orbit import Orbit, find_orbit
from .rebinning import Rebinning

_EPSILON = 2e-4  # of the non-uniform FFT
_SLACK = 8  # cells between the image's shadow and its next copy


class Radon:
    """Line integrals through square pixels, on evenly spaced cells.

    The line of view v and cell k is `(cos angles[v], sin angles[v]) . (x, y) = first + k step`.

    Args:
        blur: the width over which each cell takes its mean.
        band: the highest frequency that is kept, in cycles a pixel; at most the cells' Nyquist.
    """

    def __init__(
        self,
        grid: Geometry,
        angles: np.ndarray,
        first: float,
        step: float,
        cells: int,
        blur: float = 0.0,
        band: float = math.inf,
    ) -> None:
        self.size, self.shape = grid.size, (len(angles), cells)
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        (rows, columns), (x, y) = grid.size, np.divide(grid.centre, grid.pixel)
        # The FFT repeats each view, and no copy of the image's shadow may fall on the cells.
        middle = x * cos + y * sin - first
        half = (columns * np.abs(cos) + rows * grid.aspect * np.abs(sin)) / 2
        reach = np.maximum(middle + half, cells * step - middle + half).max() / step
        self._period = scipy.fft.next_fast_len(max(math.ceil(reach), cells) + _SLACK, real=True)
        count = min((self._period + 1) // 2, 1 + int(min(band * step, 1) * self._period))
        f = np.arange(count) / (self._period * step)

        # The transform counts from pixel (rows // 2, columns // 2), and rows run down.
        origin = middle + (1 - columns % 2) / 2 * cos - (1 - rows % 2) / 2 * grid.aspect * sin
        down, across = np.float32(-grid.aspect * sin * f), np.float32(cos * f)
        self._places = np.stack([down, across], -1).reshape(-1, 2)
        gain = np.sinc(down) * np.sinc(across) * np.float32(np.sinc(blur * f) * grid.aspect / step)
        phase = np.float32(-2 * np.pi * (origin * f % 1))
        self._transfer = gain * (np.cos(phase) + 1j * np.sin(phase))
        self._idle: list[Any] = []

    def forward(self, image: np.ndarray) -> np.ndarray:
        grid = image.astype(np.complex64, order="C")
        spectra = self._planned(lambda plan: plan.u2nu(forward=True, grid=grid))
        spectra = spectra.reshape(self._transfer.shape)
        spectra *= self._transfer
        return scipy.fft.irfft(spectra, self._period)[:, : self.shape[1]]

    def adjoint(self, views: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.rfft(np.asarray(views, np.float32), self._period, norm="forward")
        spectra = spectra[:, : self._transfer.shape[1]] * self._transfer.conj()
        spectra[:, 1:] *= 2  # each stands for its negative frequency too
        return self._planned(lambda plan: plan.nu2u(forward=False, points=spectra.ravel())).real

    def _planned(self, transform: Callable[[Any], np.ndarray]) -> np.ndarray:
        """A plan serves one call at a time, on one thread: more would change the rounding."""
        try:
            plan = self._idle.pop()
        except IndexError:
            with no_fork:
                from ducc0 import nufft
            plan = nufft.plan(
                nu2u=False,
                coord=self._places,
                grid_shape=self.size,
                epsilon=_EPSILON,
                nthreads=1,
                periodicity=1.0,
            )
        result = transform(plan)
        self._idle.append(plan)
        return result


class FourierOperator:
    """A parallel beam is `Radon` itself. A fan's rays are interpolated among parallel ones."""

    name = "fourier"

    def __init__(self, geometry: Geometry, workers: Workers) -> None:
        orbit = find_orbit(geometry)
        assert orbit is not None
        self.size, self.shape, self._workers = geometry.size, geometry.shape, workers
        self._gain = np.float32(geometry.pixel)
        self._detector: Rebinning | _Channels
        self._detector = Rebinning(geometry, orbit) if geometry.is_fan else _Channels(orbit)
        self._radon = Radon(geometry, *self._detector.lines)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._gain * self._detector.forward(self._radon.forward(image))

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._gain * self._radon.adjoint(self._detector.adjoint(sinogram))

    def forward_many(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._workers.map(self.forward, images)

    def adjoint_many(self, sinograms: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._workers.map(self.adjoint, sinograms)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "FourierOperator"]]:
        return [(np.arange(self.shape[0]), self)]  # fewer views would save next to nothing


class _Channels:
    """A parallel beam's channels. They may be every n-th of finer cells, so that detail which is
    too fine for them is aliased, as on a real detector."""

    def __init__(self, orbit: Orbit) -> None:
        self._every = max(1, math.ceil(2 * orbit.band * orbit.width - 0.1))
        band = max(orbit.band, 1.0)  # where the cells have room for it
        first, cells = orbit.edges[0] + orbit.width / 2, (len(orbit.edges) - 2) * self._every + 1
        self._zeros = functools.partial(np.zeros, (len(orbit.angles), cells), np.float32)
        self.lines = orbit.angles, first, orbit.width / self._every, cells, orbit.width, band

    def forward(self, views: np.ndarray) -> np.ndarray:
        return views[:, :: self._every]

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        views = self._zeros()
        views[:, :: self._every] = sinogram
        return views
