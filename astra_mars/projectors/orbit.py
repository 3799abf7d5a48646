"""A circular scan, which is one fan of lines that turns about the axis."""

from typing import NamedTuple

import numpy as np

from ..core.geometry import Geometry

_TOLERANCE = 0.01  # pixels; ASTRA rounds vectors to float32


class Orbit(NamedTuple):
    """In view v, the channels' k-th edge is the line `(cos t, sin t) . (x, y) = edges[k]`, where
    `t = angles[v] + tilts[k]`. Lengths are in pixels, and the edges rise.

    `band` is the highest frequency that matters, in cycles a pixel.
    """

    angles: np.ndarray
    tilts: np.ndarray
    edges: np.ndarray
    band: float

    @property
    def width(self) -> float:
        """Of the widest channel, where it passes the axis."""
        return float(np.diff(self.edges).max())


def find_orbit(geometry: Geometry) -> Orbit | None:
    """None if the views are not all alike, as free vectors allow."""
    normals, distances = _lines(geometry, np.linspace(-0.5, geometry.channels - 0.5, 3))
    turns = normals / normals[0]
    reach = (np.hypot(*geometry.extent) / 2 + np.hypot(*geometry.centre)) / geometry.pixel
    if np.ptp(distances, axis=0).max() + reach * np.abs(turns - turns[:, :1]).max() > _TOLERANCE:
        return None
    vectors = None if geometry.vectors is None else geometry.vectors[:1]
    one = geometry.replace(angles=geometry.angles[:1], vectors=vectors)
    (fan,), (edges,) = _lines(one, np.arange(geometry.channels + 1) - 0.5)
    if not (np.diff(edges) > 0).all():
        return None
    # A channel of about a pixel or more blurs away the steps between pixels. A finer one sees them.
    band = 0.5 if np.diff(edges).max() > 0.82 * max(geometry.aspect, 1) else 1.25
    return Orbit(np.angle(normals[:, 1]), np.angle(fan / normals[0, 1]), edges, band)


def _lines(geometry: Geometry, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normals as complex numbers, which point towards rising channels, and distances."""
    normals, distances = geometry.ray_lines(channels)
    way = np.sign(distances[:, -1:] - distances[:, :1])
    return way * (normals[..., 0] + 1j * normals[..., 1]), way * distances / geometry.pixel
