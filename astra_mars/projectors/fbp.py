"""Filtered back projection for every beam.

Each view is smoothed, weighted, and moved to a *virtual detector*: flat, through the axis, square
to the central ray and centred on it. ASTRA's FBP then serves a circular scan on a GPU. On the CPU,
a parallel beam is projected back by Fourier transforms, and a fan by a pixel-driven kernel.
"""

import functools
import math
from typing import Any

import astra
import numpy as np

from ..core.geometry import Geometry
from ..core.vectors import cross
from ..runtime.device import Device
from ..runtime.jit import kernel
from ..runtime.threads import Workers
from .banded import Banded, box
from .cuda import clear_of_source, wake
from .filters import ramp_filter, smooth
from .fourier import Radon
from .rays import Rays, owned
from .redundancy import Arcs

_ROWS = 32  # of the image, for one task


class FBP:
    """The tables for one geometry. Lengths inside are in pixels."""

    def __init__(self, geometry: Geometry, workers: Workers) -> None:
        self._geometry, self._workers = geometry, workers
        vectors = geometry.view_vectors() / geometry.pixel
        distance = np.hypot(*vectors[:, :2].T)
        self._out = vectors[:, :2] / distance[:, None]  # from the axis towards the source
        self._angles = np.arctan2(self._out[:, 0], -self._out[:, 1])
        self._nearness = 1 / distance if geometry.is_fan else np.zeros(geometry.views)
        self._pitch = geometry.pitch / geometry.magnification / geometry.pixel
        # Both sides reach as far as the longer, and filtered views are needed out to the corners.
        corner = (math.hypot(*geometry.extent) / 2 + math.hypot(*geometry.centre)) / geometry.pixel
        corner /= math.sqrt(max(0.25, 1 - (corner * self._nearness.max()) ** 2))
        half = min(math.ceil(corner / self._pitch) + 2, 2 * geometry.channels)
        half = max(half, math.ceil(self._longer_side(vectors) + 0.2 * geometry.channels))
        self._cells = 2 * half + geometry.channels % 2
        cells = (np.arange(self._cells) - (self._cells - 1) / 2) * self._pitch

        distinct = slice(None) if geometry.vectors is not None else slice(1)  # else all are alike
        fan = np.arctan(cells * self._nearness[distinct, None])
        self._channel = self._channels_at(cells, fan, vectors[distinct], self._out[distinct])
        inside = np.minimum(self._channel + 0.5, geometry.channels - 0.5 - self._channel)
        overlap = 2 * np.maximum(inside[:, half : half + 1], 1)
        reach = np.stack([inside, inside[:, ::-1]], 1) / overlap.clip(max=half / 8)[:, None]
        weights = Arcs(self._angles).weights(np.arange(geometry.views), fan, reach) * np.cos(fan)
        self._weights = weights.astype(np.float32)

    def _longer_side(self, vectors: np.ndarray) -> float:
        """How many virtual cells the real detector reaches from the axis."""
        geometry = self._geometry
        axis = self._channels_at(np.zeros(1), np.zeros(1), vectors, self._out)
        shift = min(np.abs(axis - (geometry.channels - 1) / 2).max(), geometry.channels)
        side = geometry.channels / 2 + round(shift, 6)
        if geometry.beam == "fan-curved":
            radius = geometry.distances[1] / geometry.pitch
            return radius * math.tan(side / radius)
        return side

    def _channels_at(
        self, cells: np.ndarray, fan: np.ndarray, vectors: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Where the ray through each virtual cell meets the real detector, in channels."""
        geometry = self._geometry
        if geometry.beam == "fan-curved":
            along = fan * geometry.distances[1] / geometry.pitch - geometry.offset
        else:
            first, middle, step = (vectors[:, None, k : k + 2] for k in (0, 2, 4))
            points = cells[:, None] * (out[:, None, ::-1] * [-1, 1])
            ray = points - first if geometry.is_fan else first
            along = cross(points - middle, ray) / cross(step, ray)
        return along + (geometry.channels - 1) / 2

    def runs_on(self, device: Device) -> bool:
        """Whether there is a GPU, and FBP_CUDA takes this scan."""
        g, circular = self._geometry, np.ptp(self._nearness) <= 1e-5 * self._nearness.max()
        aimed = not g.is_fan or (circular and not any(g.centre))  # at the image's middle
        takes = device.gpu is not None and g.aspect == 1 and bool(aimed)
        return takes and clear_of_source(g) is None

    def __call__(
        self,
        sinogram: np.ndarray,
        cutoff: float,
        device: Device | None = None,
        every: int = 1,
        window: str = "hann",
    ) -> np.ndarray:
        """The image, with a window that ends at `cutoff` times Nyquist.

        Only each `every`-th row and column is given, which is quicker.
        """
        geometry = self._geometry
        virtual = self._weights * _resample(smooth(sinogram, cutoff, window), self._channel)
        if device is not None and self.runs_on(device):
            with device.use():
                wake(device)
                image = self._by_astra(virtual * np.float32(geometry.views / np.pi))
        elif geometry.is_fan:
            filtered = ramp_filter(virtual) / np.float32(self._pitch)
            return self._back_project(filtered, every) / np.float32(geometry.pixel)
        else:
            image = self._radon.adjoint(ramp_filter(virtual)) / np.float32(geometry.aspect)
        return image[::every, ::every] / np.float32(geometry.pixel)

    @functools.cached_property
    def _radon(self) -> Radon:
        first, width = -(self._cells - 1) / 2 * self._pitch, self._pitch
        return Radon(self._geometry, self._angles, first, width, self._cells, width, band=1.0)

    def _by_astra(self, virtual: np.ndarray) -> np.ndarray:
        grid = Rays(self._geometry, rays=1).volume_geometry()
        if self._geometry.is_fan:
            near = 1 / self._nearness[0]  # a detector twice as far keeps ASTRA's distances positive
            cells = (np.arange(self._cells) - (self._cells - 1) / 2) * self._pitch
            virtual = virtual * np.hypot(1, cells / near)  # FBP_CUDA weights by the cosine itself
            rays = astra.create_proj_geom(
                "fanflat", 2 * self._pitch, self._cells, self._angles, near, near
            )
        else:  # it reads one point a pixel, as ours does only for a fan
            virtual = Banded(box(self._cells, 1 / self._pitch))(virtual)
            rays = astra.create_proj_geom("parallel", self._pitch, self._cells, self._angles)
        with (
            owned(astra.data2d, astra.data2d.create("-sino", rays, virtual)) as sinogram,
            owned(astra.data2d, astra.data2d.create("-vol", grid, 0)) as image,
        ):
            config = {
                "type": "FBP_CUDA",
                "ProjectionDataId": sinogram,
                "ReconstructionDataId": image,
            }
            with owned(astra.algorithm, astra.algorithm.create(config)) as algorithm:
                astra.algorithm.run(algorithm)
            return astra.data2d.get(image)

    def _back_project(self, filtered: np.ndarray, every: int) -> np.ndarray:
        geometry = self._geometry
        x, y = (
            (along[::every] / geometry.pixel).astype("f4") for along in geometry.pixel_centres()
        )
        across = self._out[:, ::-1] * [-1, 1] / self._pitch
        views = np.hstack([across, self._out * self._nearness[:, None]]).astype(np.float32)
        bands = (y[row : row + _ROWS] for row in range(0, len(y), _ROWS))
        return np.vstack(self._workers.map(lambda band: _smear(filtered, views, x, band), bands))


def _resample(sinogram: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each view at fractional channels, by Catmull-Rom interpolation."""
    below = np.floor(at)
    t = (at - below).astype(np.float32)
    u = 1 - t
    taps = -t * u * u / 2, 1 + t * t * (1.5 * t - 2.5), 1 + u * u * (1.5 * u - 2.5), -u * t * t / 2
    result = np.zeros((len(sinogram), at.shape[1]), np.float32)
    for shift, tap in enumerate(taps, -1):
        index = np.clip(below + shift, 0, sinogram.shape[1] - 1).astype(np.intp)
        result += tap * np.take_along_axis(sinogram, index, 1)
    return result


@kernel
def _smear(filtered: Any, views: Any, x: Any, y: Any) -> Any:
    """Sum each view's value at each pixel, over the squared relative distance from the source."""
    image = np.zeros((len(y), len(x)), np.float32)
    cell, part, gain = np.empty(len(x), np.uint32), np.empty_like(x), np.empty_like(x)
    last, one = np.float32(filtered.shape[1] - 2), np.float32(1)
    middle = np.float32((filtered.shape[1] - 1) / 2)
    for view in range(len(views)):
        ux, uy, sx, sy = views[view, 0], views[view, 1], views[view, 2], views[view, 3]
        values = filtered[view]
        for row in range(len(y)):
            for k in range(len(x)):  # apart from the look-ups below, so that it vectorises
                zoom = one / max(one - sx * x[k] - sy * y[row], np.float32(0.05))
                at = min(max((ux * x[k] + uy * y[row]) * zoom + middle, np.float32(0)), last)
                cell[k], part[k], gain[k] = np.int32(at), at - np.floor(at), zoom * zoom
            for k in range(len(x)):
                low, high = values[cell[k]], values[cell[k] + np.uint32(1)]
                image[row, k] += gain[k] * (low + part[k] * (high - low))
    return image
