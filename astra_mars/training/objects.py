"""Objects to train on: pieces of the user's images, and drawn parts of a few flat materials.

Air is 0 and the main material 1000. An object is drawn on a grid `FINE` times as fine as the one
that it is reconstructed on, so that no projector fits its scan exactly.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

FINE = 2
_DRAWN = 0.42  # the share of the objects that are drawn
# Of those, the shares that are porous, spotted, textured, and blurred as by a focal spot.
# A network that saw only flat, sharp parts would sharpen every real edge too much.
_POROUS, _SPOTTED, _MOTTLED, _BLURRED = 0.35, 0.3, 0.4, 0.6
# Of the pieces, the shares that are binned, get thick slices, are turned and zoomed, and have
# their grey levels changed. So a few images stand for many.
_COARSER, _THICK, _RESAMPLED, _RECOLOURED = 0.15, 0.2, 0.6, 0.15
_SPOTS_APART = {2: (16, 20, 24, 32, np.inf), 3: (12, 16, 16, 24, np.inf)}  # pixels, on average
_WIDE = 0.12  # the share that fill the image to its corners, beyond the detector's reach
_TRIES = 30  # to find a piece that is not mostly air
_DENSITIES = (0, 0, 0, 280, 600, 900, 1100, 1400, 1900, 2600)
_POWERS = (2, 2, 2, 2, 3, 6, 30)  # of a superellipsoid: 2 is round, and 30 is a box
_FAINT = 45.0  # the standard deviation of a faint insert's contrast

Random = np.random.Generator


def binned(values: np.ndarray, *factors: int) -> np.ndarray:
    """The means of blocks, as a coarser detector would give them."""
    counts = np.array(values.shape) // factors
    blocks = values[tuple(map(slice, counts * factors))].reshape(np.ravel([counts, factors], "F"))
    return blocks.mean(tuple(range(1, blocks.ndim, 2)))


def random_object(
    images: Sequence[np.ndarray], size: tuple[int, ...], random: Random, drawn: float = _DRAWN
) -> np.ndarray:
    """On the fine grid of an image of `size` pixels. The share `drawn` are not from `images`."""
    shape = tuple(FINE * n for n in size)
    body = np.ones(shape[-2:], np.float32) if random.random() < _WIDE else _outline(shape, random)
    if random.random() > drawn:  # a real object's surface is no sharper than its inside
        body = ndimage.gaussian_filter(body, FINE * random.uniform(0.2, 1.3))
        return body * _piece(images, size, random)
    image = body * (_porous if random.random() < _POROUS else drawn_part)(size, random)
    if random.random() < _SPOTTED:
        image = _spotted(image, random)
    if random.random() < _BLURRED:
        image = ndimage.gaussian_filter(image, FINE * random.uniform(0.25, 1.3))
    if random.random() < _MOTTLED:
        mottle = _field(size, random.uniform(0.6, 2.5), random)
        image *= np.exp(np.float32(random.uniform(0, 0.06)) * mottle)
    return image


def _piece(images: Sequence[np.ndarray], size: tuple[int, ...], random: Random) -> np.ndarray:
    """A random piece of an image on the fine grid."""
    image, count = images[int(random.integers(len(images)))], len(size)
    factors = np.full(count, 1 + (random.random() < _COARSER))
    if count == 3 and random.random() < _THICK:
        factors[0] *= random.integers(2, 4)
    image = binned(image, *np.minimum(factors, np.maximum(np.array(image.shape) // 4, 1)))
    offsets = np.indices(size) - np.reshape(size, (-1, *[1] * count)) // 2
    if random.random() < _RESAMPLED:
        matrix = _rotation(count, random) * random.uniform(0.6, 1.15)
        offsets = np.tensordot(matrix, offsets, 1)
    piece = _sampled(image, offsets, random)
    if random.random() < _RECOLOURED:  # the same shapes, made of other materials
        knots = np.linspace(0, np.percentile(piece, 99.5) + 1, 4)
        levels = np.cumsum(random.uniform(0, [300, 600, 600, 600]))[:: random.choice([1, -1])]
        piece = np.interp(piece, knots, levels).astype(np.float32)
    return _spotted(_finer(piece).clip(0), random)


def _spotted(image: np.ndarray, random: Random) -> np.ndarray:
    """Most get faint spots. Without them, the least error would come of washing such spots out."""
    apart = FINE * random.choice(_SPOTS_APART[image.ndim])
    for _ in range(random.poisson(image.size / apart**image.ndim)):
        where, cover = _anywhere(image.shape, 2 * 4 ** random.random(), random, powers=(2,))
        image[where] *= 1 + cover * np.float32(random.normal(0, _FAINT) / 1000)
    return image


def _sampled(image: np.ndarray, offsets: np.ndarray, random: Random) -> np.ndarray:
    """The image at `offsets` from a place that is not mostly air. It is mirrored past its edges."""
    reach = np.abs(offsets).reshape(image.ndim, -1).max(1).astype(int) + 2
    rim = np.minimum(reach, np.array(image.shape) // 3)
    for _ in range(_TRIES):
        centre = random.integers(rim, image.shape - rim)
        first = np.maximum(centre - reach, 0)
        region = image[tuple(map(slice, first, centre + reach + 1))]
        if random.uniform(30, 400) < region.mean():
            break
    places = (offsets.T + centre - first).T
    return ndimage.map_coordinates(region, places, np.float32, mode="reflect")


def drawn_part(size: tuple[int, ...], random: Random) -> np.ndarray:
    """A solid with holes, inserts, rods, walls and specks: a few, or so many that they touch."""
    image = np.full(np.multiply(size, FINE), 1000, np.float32)
    smallest, largest = random.uniform(0.8, 3), random.uniform(0.08, 0.3) * size[-1]
    count = round(np.exp(random.uniform(np.log(4), np.log(250 if len(size) == 2 else 500))))
    steepness = random.uniform(0.1, 1.0) + count / 250  # many shapes must be mostly small
    radii = random.uniform(largest**-steepness, smallest**-steepness, count) ** (-1 / steepness)
    materials = random.choice(_DENSITIES, random.integers(1, 6))
    faint = random.choice([0, 0.2, 0.6])
    for radius in np.sort(radii)[::-1]:
        where, cover = _anywhere(image.shape, radius, random)
        if random.random() < faint:
            image[where] *= 1 + cover * np.float32(random.normal(0, 1.5 * _FAINT) / 1000)
            continue
        if random.random() < 0.15:  # hollow, as a tube or a bone is
            cover = cover - ndimage.minimum_filter(cover, 2 * random.integers(2, 7) + 1)
        value = 1000 if random.random() < 0.1 else random.choice(materials)
        image[where] += cover * (np.float32(value) - image[where])
    return image


def _porous(size: tuple[int, ...], random: Random) -> np.ndarray:
    """A sponge, or a maze of walls. Some are drawn out, and some denser in places."""
    widths = np.full(len(size), random.uniform(1.5, 7))
    widths[0] *= random.choice([1, 1, 2, 4])
    level = _field(size, widths, random)
    if random.random() < 0.5:
        level = np.float32(random.uniform(0.2, 0.8)) - np.abs(level)
    else:
        level += np.float32(random.uniform(-0.8, 1.5))
    level += np.float32(random.choice([0, 0.3, 0.8])) * _field(size, 15, random)
    filling = np.float32(random.choice([0, 0, 0.15, 0.4]))
    return 1000 * (filling + (1 - filling) * _cover(level))


def _field(size: tuple[int, ...], width: float | np.ndarray, random: Random) -> np.ndarray:
    """Smooth noise on the fine grid, with a standard deviation of 1."""
    noise = random.standard_normal(size, np.float32)
    field = _finer(ndimage.gaussian_filter(noise, width * random.lognormal(0, 0.25, len(size))))
    return (field - field.mean()) / field.std()


def _cover(level: np.ndarray) -> np.ndarray:
    """About the share of each pixel in which a smooth `level` is positive."""
    slope = np.sqrt(sum(part * part for part in np.gradient(level)))
    return np.clip(0.5 + level / (slope + np.float32(1e-6)), 0, 1)


def _outline(shape: tuple[int, ...], random: Random) -> np.ndarray:
    """How much of each fine pixel lies in a body that fits the field of view."""
    power = random.choice(_POWERS)
    radii = np.array([1, random.uniform(0.6, 1)])
    corner = np.linalg.norm(radii) ** (1 - 2 / power)
    radii *= random.uniform(0.44, 0.49) * shape[-1] / corner
    centre = np.array(shape[-2:]) / 2 + random.uniform(-1, 1, 2)
    where, cover = _superellipsoid(shape[-2:], centre, radii, _rotation(2, random), power)
    plane = np.zeros(shape[-2:], np.float32)
    plane[where] = cover
    return plane


def _finer(values: np.ndarray) -> np.ndarray:
    """Twice as many samples each way, by parabolas that keep each pixel's mean."""
    for axis in range(values.ndim):
        slope = ndimage.correlate1d(values, [-1 / 8, 0, 1 / 8], axis)
        halves = np.stack([values - slope, values + slope], axis + 1)
        values = halves.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values


def _anywhere(
    shape: tuple[int, ...], radius: float, random: Random, powers: Sequence[int] = _POWERS
) -> tuple[tuple[slice, ...], np.ndarray]:
    """A shape of about this radius in pixels, at a random place and attitude."""
    count = len(shape)
    radii = FINE * radius * random.lognormal(0, random.choice([0.03, 0.25, 0.6]), count)
    if radius < 3 and random.random() < 0.1:  # a rod, a crack or a vessel
        radii[0] *= random.uniform(3, 10)
    centre, power = random.uniform(0, shape), random.choice(powers)
    return _superellipsoid(shape, centre, radii, _rotation(count, random), power)


def _rotation(count: int, random: Random) -> np.ndarray:
    """Parts often stand upright, or square to the grid."""
    turned = random.choice([0, 2, count], p=[0.15, 0.2, 0.65])
    matrix = np.eye(count)
    if turned:
        matrix[-turned:, -turned:] = np.linalg.qr(random.normal(size=(turned, turned)))[0]
    return matrix


def _superellipsoid(
    shape: tuple[int, ...], centre: np.ndarray, radii: np.ndarray, axes: np.ndarray, power: int
) -> tuple[tuple[slice, ...], np.ndarray]:
    """Its bounding box, and the share of each pixel there that it covers."""
    reach = np.linalg.norm(axes * radii[:, None], 2 if power == 2 else 1, axis=0) + 2
    ends = np.clip([centre - reach, centre + reach + 1], 0, shape).astype(int)
    where = tuple(map(slice, *ends))
    offsets = [np.float32(along - c) for along, c in zip(np.ogrid[where], centre, strict=True)]
    level = np.zeros((), np.float32)
    for row in (axes / radii[:, None]).astype(np.float32):
        along = sum(weight * offset for weight, offset in zip(row, offsets, strict=True))
        level = level + np.clip(np.abs(along), 0.1, 10) ** np.float32(power)
    return where, _cover(1 - level ** np.float32(1 / power))
