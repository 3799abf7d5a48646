"""Small scanners and objects. Rays and line integrals here owe nothing to the package's code."""

import astra
import numpy as np

from astra_mars import Geometry, Scan

WATER = 0.02
BEAMS = ("parallel", "fan-flat", "fan-curved")
# x, y and radius in mm, and the attenuation that each adds; they fit the default scanner
BODY = ((2, -1, 26, WATER), (10, 8, 6, 0.01), (-10, -4, 5, -0.012), (2, -14, 3, 0.02))


def turn(views, degrees=360.0, start=0.0):
    """Evenly spaced angles, without the end."""
    return np.radians(start + np.arange(views) * degrees / views)


def scanner(beam="parallel", **changes):
    """A full turn round 64 x 64 pixels of 1 mm, with channels 1 mm wide at the axis."""
    values = {
        "beam": beam,
        "angles": turn(120),
        "channels": 96,
        "pitch": 1.0 if beam == "parallel" else 2.0,
        "size": (64, 64),
        "pixel": 1.0,
        "source_to_axis": 120.0,
        "source_to_detector": 240.0,
    }
    return Geometry(**values | changes)


def volume_geometry(geometry):
    """The image grid as ASTRA's dict."""
    (x, y), (height, width) = geometry.centre, np.divide(geometry.extent, 2)
    return astra.create_vol_geom(*geometry.size, x - width, x + width, y - height, y + height)


def with_vectors(geometry, vectors):
    """The same image and detector under the rows of an ASTRA `_vec` geometry."""
    kind = "fanflat_vec" if geometry.is_fan else "parallel_vec"
    rays = astra.create_proj_geom(kind, geometry.channels, np.asarray(vectors))
    return Geometry.from_astra(rays, volume_geometry(geometry))


def rays(geometry, shift=0.0):
    """A point on each ray and its unit direction, as x + iy, `shift` channels from the centres."""
    place = np.arange(geometry.channels) - (geometry.channels - 1) / 2 + shift
    if geometry.vectors is not None:
        first, middle, step = (geometry.vectors[:, ::2] + 1j * geometry.vectors[:, 1::2]).T[
            ..., None
        ]
        point = middle + place * step
        direction = point - first if geometry.is_fan else first
        return point, direction / abs(direction)
    place, along = (place + geometry.offset) * geometry.pitch, np.exp(1j * geometry.angles)[:, None]
    if not geometry.is_fan:
        return place * along, 1j * along
    near, far = geometry.distances
    fan = np.arctan(place / far) if geometry.beam == "fan-flat" else place / far
    return -1j * near * along, 1j * along * np.exp(-1j * fan)


def disc_sinogram(geometry, discs=BODY):
    """Exact line integrals, averaged across each channel."""
    total = np.zeros(geometry.shape)
    for shift in (-0.375, -0.125, 0.125, 0.375):
        point, direction = rays(geometry, shift)
        for x, y, radius, attenuation in discs:
            miss = ((complex(x, y) - point) / direction).imag
            total += attenuation * np.sqrt(np.maximum(radius**2 - miss**2, 0)) / 2
    return total.astype(np.float32)


def pixel_centres(geometry):
    """x + iy of each pixel."""
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in geometry.size)
    return complex(*geometry.centre) + geometry.pixel * (
        columns - 1j * geometry.aspect * rows[:, None]
    )


def disc_image(geometry, discs=BODY):
    """Attenuation, with edges one pixel soft."""
    points = pixel_centres(geometry)
    return sum(
        attenuation * np.clip((radius - abs(points - complex(x, y))) / geometry.pixel + 0.5, 0, 1)
        for x, y, radius, attenuation in discs
    ).astype(np.float32)


def noisy_scan(geometry, discs=BODY, incident=1e4, sigma=5.0, seed=0):
    """Counts under the paper's noise model."""
    random = np.random.default_rng(seed)
    photons = random.poisson(incident * np.exp(-disc_sinogram(geometry, discs).astype(float)))
    counts = photons + random.normal(0, sigma, photons.shape)
    return Scan(geometry, counts=counts, incident=incident, electronic_sigma=sigma)


def training_image(seed=0, side=48):
    """Random discs in water, with a little texture, in HU."""
    random = np.random.default_rng(seed)
    discs = [(0, 0, 0.45 * side, WATER)] + [
        (*random.uniform(-0.25, 0.25, 2) * side, random.uniform(2, 8), random.uniform(-0.005, 0.01))
        for _ in range(8)
    ]
    image = disc_image(scanner(size=(side, side), channels=2 * side), discs)
    return (1000 * (image / WATER - 1) + random.normal(0, 10, image.shape)).astype(np.float32)
