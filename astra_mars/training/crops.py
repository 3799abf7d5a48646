"""Small problems to tune on: a crop of a clean image, and a filter that stands for its scan.

A crop is too small to scan. But near a pixel A'WA is a filter, with the spectrum A'w / (pi f) at f
cycles a pixel, and the noise can be drawn to match.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from ..pipeline import defaults

_GRID = {2: (56, 56), 3: (7, 24, 24)}  # of a crop's patches
_DOSE = 0.0, 0.7  # the mean and deviation of log k
_SPARSE, _SPARSEST = {2: 0.4, 3: 0.2}, 5.0  # the share with too few views, and by what factor
_MISFIT = 0.3  # pixels: how much wider or narrower the true blur of a ray is than the projector's
_TRIES = 100  # to find a crop with structure


def draw_crop(
    images: Sequence[np.ndarray], box: tuple[int, ...], random: np.random.Generator
) -> np.ndarray:
    """Transposed and flipped at random. Structure is favoured over air and flat regions."""
    image = images[int(random.integers(len(images)))]
    image = np.flip(image, tuple(np.flatnonzero(random.random(image.ndim) < 0.5)))
    if box[-1] == box[-2] and random.random() < 0.5:
        image = image.swapaxes(-1, -2)
    size = np.minimum(np.add(_GRID[len(box)], box) - 1, image.shape)
    for _ in range(_TRIES):
        corner = random.integers(image.shape - size + 1)
        crop = image[tuple(map(slice, corner, corner + size))]
        if random.random() < (crop.mean() - 30) / 400 * min(1, 0.2 + crop.std() / 150):
            break
    return np.maximum(crop, 0, dtype=np.float32, order="C") * np.float32(
        random.lognormal(0.03, 0.12)
    )


class CropScan:
    """A scan of each slice of `truth`, at a random dose, sharpness and direction of the noise.

    Some have too few views, and none has quite the blur that the solver assumes.

    Attributes:
        certainty: k, which is the same all over the crop.
        undersampling: the crop's width over the number of views; at least 1.
        spectrum: of A'WA.
        data: A'Wy.
        scored: 1 where the error counts, and 0 on the rim, which few patches cover.
    """

    def __init__(
        self, truth: np.ndarray, box: tuple[int, ...], random: np.random.Generator
    ) -> None:
        self.truth = truth
        self.certainty = float(random.lognormal(*_DOSE) * (1 + np.mean(truth < 100)))
        down, across = truth.shape[-2:]
        rows, columns = np.fft.fftfreq(down)[:, None], np.fft.rfftfreq(across)
        self._frequency = np.maximum(np.hypot(rows, columns), 0.4 / across)
        direction = 2 * np.arctan2(rows, columns) - random.uniform(0, 2 * np.pi)
        uneven = np.exp(random.uniform(0, 1.6) * np.cos(direction))
        width = random.uniform(0.6, 1.3)  # of a detector cell
        blur = np.sinc(rows) * np.sinc(columns) * np.sinc(self._frequency * width)
        true_width = min(width + random.uniform(-_MISFIT, _MISFIT), 1.3)
        misfit = np.sinc(self._frequency * true_width) / np.sinc(self._frequency * width)
        weights = (defaults.CERTAINTY * self.certainty * blur) ** 2 * uneven / uneven.mean()
        seen, self.undersampling = 1 / (np.pi * self._frequency), 1.0
        if random.random() < _SPARSE[truth.ndim]:
            self.undersampling = random.uniform(1, _SPARSEST)
            seen = _spokes(rows, columns, across, round(across / self.undersampling) or 1, random)
        self.spectrum = (weights * seen).astype(np.float32)
        noise = random.standard_normal(truth.shape, np.float32)
        self.data = convolve(self.spectrum * np.float32(misfit.clip(max=1.5)), truth)
        self.data += convolve(np.sqrt(defaults.WEIGHT * self.spectrum), noise)

        rims = np.minimum(box, np.array(truth.shape) - 1) // 2
        self.scored = np.pad(np.ones(truth.shape - 2 * rims, np.float32), rims[:, None])

    def start(self) -> np.ndarray:
        """A smooth FBP."""
        hold = 1e7 * self.certainty * self._frequency.astype(np.float32) ** 2
        return np.maximum(convolve(1 / (self.spectrum + hold), self.data), 0)


class CropSolver:
    """The fast solver, for which a `CropScan` has an exact preconditioner."""

    def __init__(self, scan: CropScan, parts: Sequence[Any]) -> None:
        self._scan, self.parts, self._count = scan, parts, 0
        self.image = self._previous = scan.start()
        self._data = scan.data
        curvature = sum(float(part.curvature.max()) for part in parts)
        self._inverse, self._most = 1 / (scan.spectrum + curvature), scan.spectrum.max() + curvature

    def pushed(self, force: np.ndarray) -> "CropSolver":
        """A copy that goes on with `-force . x` added to its cost."""
        twin = copy.copy(self)
        twin.parts, twin._data = [copy.copy(part) for part in self.parts], self._data + force
        return twin

    def run(self, iterations: int) -> "CropSolver":
        for _ in range(iterations):
            self._count += 1
            pace = (self._count + 1) / (self._count + 4)
            x = np.maximum(self.image + pace * (self.image - self._previous), 0)
            gradient = convolve(self._scan.spectrum, x) - self._data
            for part in self.parts:
                gradient += part.update(x)[1]
            free = x > gradient / self._most
            x = np.maximum(free * (x - convolve(self._inverse, free * gradient)), 0)
            self._previous, self.image = self.image, x
        return self


def _spokes(
    rows: np.ndarray, columns: np.ndarray, side: int, views: int, random: np.random.Generator
) -> np.ndarray:
    """The spectrum of A'A over A'1. Each view sees one line of frequencies, and nothing between."""
    angles = np.pi * (np.arange(views) + random.random())[:, None, None] / views
    off_line = side * np.abs(rows * np.cos(angles) + columns * np.sin(angles))
    return side * np.mean(off_line < 0.5, axis=0)


def convolve(spectrum: np.ndarray, image: np.ndarray) -> np.ndarray:
    return scipy.fft.irfft2(spectrum * scipy.fft.rfft2(image), image.shape[-2:])
