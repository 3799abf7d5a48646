"""Scans with one flaw each, of objects whose images are known."""

import numpy as np
from phantoms import disc_image, disc_sinogram, scanner, turn
from scipy import ndimage

from astra_mars import Scan

BEAM = 2e4


def body(seed=0):
    """Two overlapping discs of water with smaller ones inside; it is not round."""
    random = np.random.default_rng(seed)
    spots = [
        (*random.uniform(-11, 11, 2), random.uniform(2, 5), random.uniform(-0.012, 0.025))
        for _ in range(5)
    ]
    return [(-7, random.uniform(-4, 4), 19, 0.03), (8, random.uniform(-4, 4), 17, 0.025), *spots]


def bench(beam="parallel", views=96, degrees=None, **changes):
    degrees = degrees or (180 if beam == "parallel" else 360)
    return scanner(beam, **{"angles": turn(views, degrees), "channels": 72} | changes)


def _grains(random, count, width, height):
    """Small discs, some denser than their surroundings and some less."""
    places = random.uniform(-1, 1, (count, 2)) * [width, height]
    return [(*p, random.uniform(1.5, min(5, height)), random.uniform(-0.004, 0.02)) for p in places]


def interior(random):
    radius = random.uniform(45, 200)
    body = (*random.uniform(-0.1, 0.1, 2) * radius, radius, random.uniform(0.3, 1) / radius)
    spread = random.choice([18, radius / 2])
    return bench(degrees=random.choice([180, 360])), [body, *_grains(random, 12, spread, spread)]


def slab(random):
    """Two huge discs, of which one takes away from the other all but a nearly flat crust."""
    far, half, density = 1e4, random.uniform(5, 12), random.uniform(0.005, 0.04)
    crust = [(0, half + k * 2 * half - 2 * half - far, far, (2 * k - 1) * density) for k in (0, 1)]
    arc = random.uniform(80, 130)
    return bench(angles=turn(60, arc, -arc / 2)), [*crust, *_grains(random, 6, 20, half / 2)]


def few_views(random):
    return bench(views=random.integers(12, 32)), body(random)


def limited_angle(random):
    angles = turn(60, random.uniform(70, 160), random.uniform(0, 180))
    return bench(random.choice(["parallel", "fan-flat"]), angles=angles), body(random)


def half_field(random):
    beam, offset = random.choice(["parallel", "fan-flat"]), random.uniform(10, 18)
    return bench(beam, degrees=360, channels=44, offset=offset), body(random)


def holder(random):
    """A tube whose wall is at the ends of the detector, and a post that passes them."""
    x, radius = random.uniform(-1, 1), random.uniform(34, 42)
    tube = [(x, 0, radius, 0.02), (x, 0, radius - random.uniform(1, 5), -0.02)]
    post = (0, random.uniform(33, 45), random.uniform(2, 7), 0.03)
    return bench(degrees=360), [*body(random), *[tube, [post], [*tube, post]][random.integers(3)]]


AWKWARD = interior, slab, few_views, limited_angle, half_field, holder


def photons(sinogram, seed=0, beam=BEAM):
    return np.random.default_rng(seed).poisson(beam * np.exp(-sinogram)).astype(np.float32)


def blank_views(sinogram, random, beam):
    sinogram[random.choice(len(sinogram), 3, replace=False)] = 0
    return photons(sinogram, random, beam)


def lost_run(sinogram, random, beam):
    first = random.integers(len(sinogram) - 6)
    sinogram[first : first + 6] = 0
    return photons(sinogram, random, beam)


def jolted_view(sinogram, random, beam):
    view = random.integers(len(sinogram))
    sinogram[view] = np.roll(sinogram[view], 6)
    return photons(sinogram, random, beam)


def stray_hits(sinogram, random, beam, count=25):
    counts = photons(sinogram, random, beam)
    for _ in range(count):
        view, channel = random.integers(np.subtract(counts.shape, (0, 5)))
        counts[view, channel : channel + random.integers(2, 6)] += beam * random.uniform(0.5, 3)
    return counts


def crowded_hits(sinogram, random, beam):
    return stray_hits(sinogram, random, beam, sinogram.size // 45)


def dim_beam(sinogram, random, beam):
    return photons(sinogram, random, 0.75 * beam)


def bright_beam(sinogram, random, beam):
    return photons(sinogram, random, 1.3 * beam)


def fading_beam(sinogram, random, beam):
    return photons(sinogram + np.linspace(0, 0.3, len(sinogram))[:, None], random, beam)


def flickering_beam(sinogram, random, beam):
    return photons(sinogram + random.normal(0, 0.06, (len(sinogram), 1)), random, beam)


def rings(sinogram, random, beam):
    return photons(sinogram + random.normal(0, 0.02, sinogram.shape[1]), random, beam)


def few_rings(sinogram, random, beam):
    channels = sinogram.shape[1]
    sinogram[:, [channels // 4, channels // 2 + 5, channels // 2 + 11]] += [0.06, -0.05, 0.08]
    return photons(sinogram, random, beam)


def facing_rings(sinogram, random, beam):
    sinogram[:, [12, -13, 22, -25, -31]] += [0.06, -0.07, 0.08, 0.07, 0.05]
    return photons(sinogram, random, beam)


def blurred(sinogram, random, beam):
    return ndimage.gaussian_filter1d(photons(sinogram, random, beam), 0.8)


def saturated(sinogram, random, beam):
    return np.minimum(photons(sinogram, random, beam), round(0.8 * beam))


def hardened(sinogram, random, beam):
    return photons(-np.log((np.exp(-1.5 * sinogram) + np.exp(-0.5 * sinogram)) / 2), random, beam)


def clean(sinogram, random, beam):
    return photons(sinogram, random, beam)


def flawed(flaw, geometry, discs, seed=0, beam=BEAM):
    sinogram = disc_sinogram(geometry, discs).astype(float)
    return Scan(geometry, counts=flaw(sinogram, np.random.default_rng(seed), beam), incident=beam)


def error(image, geometry, discs):
    return float(np.sqrt(np.mean((image - disc_image(geometry, discs)) ** 2)))
