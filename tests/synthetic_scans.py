"""Small scans of discs, whose line integrals are known exactly."""

import numpy as np

from astra_mars import Geometry

# x, y and radius as shares of the field of view's radius; attenuation times that radius
DISCS = [
    (0.05, -0.04, 0.7, 1.2),
    (0.3, 0.2, 0.15, 2.0),
    (-0.3, -0.1, 0.1, -1.0),
    (0, -0.4, 0.05, 4),
]


def scanner(beam="parallel", views=60, channels=96, arc=180, **changes):
    fan = beam != "parallel"
    values = {
        "beam": beam,
        "angles": np.radians(np.arange(views) * arc / views),
        "channels": channels,
        "pitch": 2.0 if fan else 1.0,
        "size": (channels, channels),
        "pixel": 1.0,
        "source_to_axis": 2.0 * channels,
        "source_to_detector": 4.0 * channels,
    }
    return Geometry(**values | changes)


def line_integrals(geometry, discs=DISCS, zoom=1.0):
    radius = zoom * geometry.channels * geometry.pitch / geometry.magnification / 2
    place = np.arange(geometry.channels) - (geometry.channels - 1) / 2 + geometry.offset
    place, direction = place * geometry.pitch, geometry.angles[:, None]
    if geometry.is_fan:
        near, far = geometry.distances
        fan = np.arctan(place / far) if geometry.beam == "fan-flat" else place / far
        place, direction = near * np.sin(fan), direction - fan
    total = np.zeros(geometry.shape)
    for x, y, r, mu in discs:
        miss = place / radius - x * np.cos(direction) - y * np.sin(direction)
        total += 2 * mu * np.sqrt(np.maximum(r**2 - miss**2, 0))
    return total.astype(np.float32)


def counts(sinogram, incident=1e4, sigma=0.0, seed=0):
    rng = np.random.default_rng(seed)
    photons = rng.poisson(incident * np.exp(-sinogram.astype(float)))
    return (photons + rng.normal(0, sigma, photons.shape)).astype(np.float32)
