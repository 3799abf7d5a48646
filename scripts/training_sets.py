"""What the tuned models are learned from: air is 0 and the main material 1000."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from astra_mars.readings.scale import intensity_scale
from astra_mars.training.objects import binned


def mayo(data: Path) -> list[np.ndarray]:
    """The paper's seven training slices, in HU."""
    return [np.load(path) for path in sorted((data / "paper" / "training").glob("*.npy"))]


def volume(data: Path, name: str) -> np.ndarray:
    values = np.load(data / "volumes" / "training" / f"{name}.npz")["volume"].astype(np.float32)
    if name.endswith("hu"):
        return np.maximum(values + 1000, 0)
    values = np.maximum(values - np.percentile(values, 1), 0)
    return values * np.float32(1000 / intensity_scale(values))


def volumes(data: Path) -> list[np.ndarray]:
    """Each training volume at a few samplings: coarser, turned, drawn out, and in thick slices."""
    cement, concrete, fly, chest = (
        volume(data, name) for name in ("cement", "concrete", "fly", "chest_hu")
    )
    pores = ndimage.gaussian_filter(cement, 0.6)
    return [
        *(binned(cement, 2, 2, 2), pores, ndimage.zoom(binned(cement, 1, 2, 2), (1, 1.3, 1.3))),
        *(concrete, binned(concrete, 2, 2, 2).swapaxes(0, 1)),
        *(fly, fly.swapaxes(0, 2), binned(fly, 2, 2, 2)),
        *(chest, chest, chest, chest, binned(chest, 1, 2, 2), binned(chest, 2, 1, 1)),
    ]


def phantom(seed: int, side: int = 256, finer: int = 3) -> np.ndarray:
    """Flat ellipses and boxes with sharp edges, of strong and faint contrast."""
    random = np.random.default_rng(seed)
    image = np.full((side * finer,) * 2, 1000, np.float32)
    for radius in finer * np.geomspace(70, 1.2, 260) * random.uniform(0.6, 1.4, 260):
        if radius > 12 * finer and random.random() < 0.7:
            continue
        centre, turn = random.uniform(0, len(image), 2), np.exp(2j * np.pi * random.random())
        near = tuple(slice(max(0, int(c - 1.5 * radius)), int(c + 1.5 * radius)) for c in centre)
        rows, columns = (np.arange(len(image))[s] - c for s, c in zip(near, centre, strict=True))
        place = (rows[:, None] + 1j * columns) * turn / radius
        power = random.choice([2, 2, 2, 3, 12])
        reach = np.abs(place.real) ** power + np.abs(place.imag / random.uniform(0.2, 1)) ** power
        faint = random.normal(1000, 50)
        image[near][reach < 1] = random.choice([0, 280, 900, 1050, faint, faint, 1400, 1900])
        if random.random() < 0.2:  # hollow, as a bone or a tube is
            image[near][reach < random.uniform(0.4, 0.8)] = faint
    return binned(image, finer, finer)


def with_faint_detail(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With mottle and small spots in the tissue, which a tuned model then learns to keep."""
    mottle = ndimage.gaussian_filter(random.normal(size=image.shape), random.uniform(0.7, 1.5))
    seeds = random.choice([-1, 0, 1], image.shape, p=[0.001, 0.998, 0.001])
    spots = ndimage.correlate(seeds, np.hypot(*np.mgrid[-3:4, -3:4]) < 3.2)
    detail = random.uniform(0, 12) * mottle / mottle.std() + 40 * spots
    return (image + detail * (image / 1000).clip(0, 1)).clip(0).astype(np.float32)


def images(data: Path) -> list[np.ndarray]:
    """Patients at several pixel sizes, slices of the training volumes, and phantoms."""
    random, zooms = np.random.default_rng(0), (0.7, 0.85, 1, 1, 1.15)
    slices = [np.maximum(image + np.float32(1000), 0) for image in mayo(data)]
    patients = [with_faint_detail(ndimage.zoom(s, z), random) for s in slices for z in zooms]
    cement, concrete, fly = (volume(data, name) for name in ("cement", "concrete", "fly"))
    others = [*volume(data, "chest_hu")[3::8], cement[64], concrete[50], *fly[50:101:25]]
    sharp = [phantom(seed) for seed in range(7)]
    # Fine, smooth and strong: where noise is most apt to pass for structure.
    dense = [*sharp[4:], cement[30], cement[90]]
    dense = [2 * ndimage.gaussian_filter(d, blur) for d in dense for blur in (0.9, 1.3)]
    return 2 * patients + others + sharp[:4] + dense


def all_volumes(data: Path) -> list[np.ndarray]:
    """`volumes`, and two more patients."""
    abdomen, thorax = volume(data, "abdomen_hu"), volume(data, "thorax_hu")
    cement, concrete = volume(data, "cement"), volume(data, "concrete")
    return [
        *volumes(data),
        *(abdomen, abdomen, binned(abdomen, 2, 1, 1), thorax, thorax, binned(thorax, 2, 2, 2)),
        *(cement, ndimage.zoom(concrete, 1.4, order=2)),
    ]


def all_images(data: Path) -> list[np.ndarray]:
    """The paper's patients at several pixel sizes, and as many slices of `all_volumes`."""
    slices = [np.maximum(image + np.float32(1000), 0) for image in mayo(data)]
    patients = [ndimage.zoom(s, zoom) for s in slices for zoom in (0.7, 0.85, 1, 1, 1, 1.15)]
    cuts = [v[len(v) * eighth // 8] for v in all_volumes(data) for eighth in range(2, 7)]
    return 3 * patients + cuts
