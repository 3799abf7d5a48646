"""Simulated scans with fringes, scatter, a hardening beam or metal, from exact chords.

Each effect is made from its physics, and not from the model that corrects it. Lengths are in mm,
and arrays are (rows, views, channels).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import astra_mars as am

BEAM = 1e4  # photons in a detector cell
PIXEL = 0.05
_HC = 1.23984e-6  # mm keV
_SPECTRUM = (0.3, 1.5), (0.45, 0.9), (0.25, 0.58)  # shares of the beam, and relative attenuations


class Ellipsoid(NamedTuple):
    centre: Sequence[float]
    radii: Sequence[float]
    attenuation: float  # which adds to that of any other in the same place


def scanner(beam: str = "cone", rows: int = 16, side: int = 80, views: int = 120) -> am.Geometry:
    """A full turn, with a detector that sees the whole image."""
    fan = {"source_to_axis": 10.0, "source_to_detector": 20.0, "pitch": 2 * PIXEL}
    return am.Geometry(
        beam=beam,
        angles=np.linspace(0, 2 * np.pi, views, endpoint=False),
        channels=side + 4,
        size=(side, side),
        pixel=PIXEL,
        **{"pitch": PIXEL} if beam == "parallel" else fan,
        **{"rows": rows, "slices": rows} if beam == "cone" else {},
    )


def body(
    seed: int = 0, attenuation: float = 0.55, radii: Sequence[float] = (1.6, 1.25)
) -> list[Ellipsoid]:
    """An upright rod with grains and pores in it."""
    random = np.random.default_rng(seed)
    parts = [Ellipsoid((0, 0, 0), (*radii, 100), attenuation)]
    for turn in np.linspace(0, 2 * np.pi, 7, endpoint=False) + random.uniform(0, 1):
        x, y = random.uniform(0.45, 0.7) * np.array([np.cos(turn), np.sin(turn)]) * radii
        size, contrast = random.uniform(0.08, 0.2, 3), random.choice([-1, -0.3, 0.3, 0.8])
        place = x, y, random.uniform(-0.15, 0.15)
        parts.append(Ellipsoid(place, size * [1, 1, 2], contrast * attenuation))
    return parts


def pins(seed: int = 0, count: int = 2, attenuation: float = 11.0) -> list[Ellipsoid]:
    random = np.random.default_rng(seed)
    turns = np.linspace(0, 2 * np.pi, count, endpoint=False) + random.uniform(0, np.pi)
    places = random.uniform(0.45, 0.7, count) * np.exp(1j * turns)
    sizes = random.uniform(0.12, 0.18, count)
    return [
        Ellipsoid((place.real, place.imag, 0), (size, size, 0.6), attenuation)
        for place, size in zip(places, sizes, strict=True)
    ]


def chords(
    geometry: am.Geometry, parts: Sequence[Ellipsoid], rows: int = 1, fine: int = 2
) -> np.ndarray:
    """Line integrals of `fine` x `fine` rays in each cell. `rows` is for a stack of slices."""
    g = geometry
    first, middle, across, up = np.split(g.poses()[:, None], 4, axis=-1)
    v, u = (_places(n * fine) / fine for n in (max(g.rows, rows), g.channels))
    points = middle + u[:, None] * across + v[:, None, None, None] * up
    rays = points - first if g.is_fan else first
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = np.zeros(points.shape[:-1])
    for centre, radii, attenuation in parts:
        p, d = (points - centre) / radii, rays / radii
        a, b, c = (np.einsum("...k,...k", *pair) for pair in ((d, d), (p, d), (p, p)))
        total += attenuation * 2 * np.sqrt(np.maximum(b**2 - a * (c - 1), 0)) / a
    return total


def image(geometry: am.Geometry, parts: Sequence[Ellipsoid], height: float = 0.0) -> np.ndarray:
    """The true slice at this height."""
    y, x = (_places(4 * n) * geometry.pixel / 4 for n in geometry.size)
    points = np.stack(np.broadcast_arrays(x, -y[:, None], height), -1)
    fine = sum(mu * (np.linalg.norm((points - at) / radii, axis=-1) < 1) for at, radii, mu in parts)
    return np.reshape(fine, (len(y) // 4, 4, -1, 4)).mean((1, 3))


def in_cells(transmission: np.ndarray, fine: int = 2) -> np.ndarray:
    rows, views, _ = transmission.shape
    return transmission.reshape(rows // fine, fine, views, -1, fine).mean((1, 4))


def photons(transmission: np.ndarray, seed: int = 0, beam: float = BEAM) -> np.ndarray:
    return np.random.default_rng(seed).poisson(beam * transmission).astype(np.float32)


def hardened(integrals: np.ndarray) -> np.ndarray:
    """The transmission of a beam of three energies."""
    return sum(share * np.exp(-ratio * integrals) for share, ratio in _SPECTRUM)


def scattered(transmission: np.ndarray, share: float, width: float = 0.1) -> np.ndarray:
    """With a haze from all that was absorbed, in a narrow part and a wide one."""
    sigmas = width * transmission.shape[2] * np.array([1, 3])
    lost = 1 - transmission
    haze = sum(ndimage.gaussian_filter(lost, (s, 0, s), mode="nearest") for s in sigmas)
    return transmission + share * haze / haze[lost > 0.2 * lost.max()].mean()


def propagated(
    integrals: np.ndarray, step: float, delta_beta: float, energy: float, distance: float
) -> np.ndarray:
    """The intensity some way behind the object, whose rays it has refracted. They are `step` apart.

    A ray is bent by the gradient of delta's path integral, and `mu = 4 pi beta / wavelength`.
    """
    rows, views, channels = integrals.shape
    paths = delta_beta * _HC / energy / (4 * np.pi) * integrals
    bends = np.gradient(paths, step, axis=(0, 2))
    row, view, channel = np.indices(integrals.shape)
    v, u = (
        start - distance * bend / step for start, bend in zip((row, channel), bends, strict=True)
    )
    intensity = np.zeros(integrals.size)
    for j, k in itertools.product((np.floor(v), np.floor(v) + 1), (np.floor(u), np.floor(u) + 1)):
        shares = (1 - np.abs(v - j)) * (1 - np.abs(u - k)) * np.exp(-integrals)
        cells = (j.clip(0, rows - 1) * views + view) * channels + k.clip(0, channels - 1)
        intensity += np.bincount(cells.astype(int).ravel(), shares.ravel(), integrals.size)
    return intensity.reshape(integrals.shape)


def _places(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2
