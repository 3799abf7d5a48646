"""Scans of a few balls, whose line integrals and voxels are known without any projector."""

import math
from typing import NamedTuple

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan

# x, y, z, radius and attenuation. Nothing is symmetric, so a mirrored image would show.
_BALLS = (
    (2, -1, 0, 27, 0.02),
    (10, 8, 2, 7, 0.01),
    (-11, -4, -3, 6, -0.012),
    (2, -15, 1, 4, 0.02),
)
_WIDTH, _PHOTONS = 64.0, 5e4  # mm of image, and for each pixel's worth of a view


class Case(NamedTuple):
    scan: Scan
    integrals: np.ndarray  # without noise
    truth: np.ndarray


def case(beam: str, fineness: int, side: int) -> Case:
    """`side` pixels across, with `fineness` channels a pixel, and as many rows a slice."""
    pixel, views = _WIDTH / side, side * 5 // 4
    panel = {"rows": 6 * fineness, "slices": 6} if beam == "cone" else {}
    geometry = Geometry(
        beam=beam,
        angles=np.arange(views) * (1 if beam == "parallel" else 2) * np.pi / views,
        channels=fineness * math.ceil(1.1 * side),
        pitch=pixel / fineness * (1 if beam == "parallel" else 2),
        offset=0.25,
        size=(side, side),
        pixel=pixel,
        source_to_axis=120.0,
        source_to_detector=240.0,
        **panel,  # type: ignore[arg-type]
    )
    integrals, incident = line_integrals(geometry), _PHOTONS / fineness ** (1 + bool(panel))
    counts = np.random.default_rng(0).poisson(incident * np.exp(-integrals))
    return Case(Scan(geometry, counts=counts, incident=incident), integrals, voxels(geometry))


def line_integrals(geometry: Geometry) -> np.ndarray:
    """The mean of several rays through each cell."""
    shifts = (np.arange(3) - 1) / 3
    rays = [(a, b) for a in shifts for b in (shifts if geometry.rows > 1 else [0])]
    return np.asarray(sum(_chords(geometry, *ray) for ray in rays) / len(rays), np.float32)


def _chords(geometry: Geometry, across: float, up: float) -> np.ndarray:
    g, balls = geometry, np.array(_BALLS)
    centres, radii, values = balls[:, :3], balls[:, 3], balls[:, 4]
    if g.beam == "fan-curved":
        normal, distance = g.ray_lines(np.arange(g.channels) + across)
        missed = (normal @ centres[:, :2].T - distance[..., None]) ** 2 + centres[:, 2] ** 2
    else:
        first, middle, u, v = np.split(g.poses()[:, None], 4, axis=-1)
        j, k = (np.arange(n) - (n - 1) / 2 for n in (g.rows, g.channels))
        cells = middle + (k[:, None] + across) * u + (j[:, None, None, None] + up) * v
        ray = cells - first if g.is_fan else first
        ray = ray / np.linalg.norm(ray, axis=-1, keepdims=True)
        missed = np.stack([np.sum(np.cross(c - cells, ray) ** 2, -1) for c in centres], -1)
    return (2 * np.sqrt(np.maximum(radii**2 - missed, 0)) @ values).reshape(g.readings_shape)


def voxels(geometry: Geometry) -> np.ndarray:
    """The mean of 4 points each way in a pixel or a voxel."""
    g, shifts = geometry, (np.arange(4) - 1.5) / 4 * geometry.pixel
    x, y = (np.add.outer(centres, shifts) for centres in g.pixel_centres())
    z = np.add.outer(g.heights(), shifts) if g.is_cone else np.zeros((1, 1))
    image = np.zeros((len(z), *g.size))
    for a, b, c, radius, value in _BALLS:
        squares = np.add.outer(np.add.outer((z - c) ** 2, (y - b) ** 2), (x - a) ** 2)
        image += value * (squares < radius**2).mean((1, 3, 5))
    return image.reshape(g.grid).astype(np.float32)
