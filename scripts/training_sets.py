"""What the tuned models and the refiners are learned from: air is 0 and the main material 1000."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from astra_mars.readings.scale import intensity_scale
from astra_mars.training.objects import FINE, binned, drawn_part


def mayo(data: Path) -> list[np.ndarray]:
    """The paper's seven training slices, in HU."""
    return [np.load(path) for path in sorted((data / "paper" / "training").glob("*.npy"))]


def volume(data: Path, name: str) -> np.ndarray:
    values = np.load(data / "volumes" / "training" / f"{name}.npz")["volume"].astype(np.float32)
    if name.endswith("hu"):
        return np.maximum(values + 1000, 0)
    values = np.maximum(values - np.percentile(values, 1), 0)
    return values * np.float32(1000 / intensity_scale(values))


def first_volumes(data: Path) -> list[np.ndarray]:
    """Four volumes at a few samplings: coarser, turned, drawn out, and in thick slices."""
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


def with_faint_detail(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With mottle and small spots in the tissue, which a tuned model then learns to keep."""
    mottle = ndimage.gaussian_filter(random.normal(size=image.shape), random.uniform(0.7, 1.5))
    seeds = random.choice([-1, 0, 1], image.shape, p=[0.001, 0.998, 0.001])
    spots = ndimage.correlate(seeds, np.hypot(*np.mgrid[-3:4, -3:4]) < 3.2)
    detail = random.uniform(0, 12) * mottle / mottle.std() + 40 * spots
    return (image + detail * (image / 1000).clip(0, 1)).clip(0).astype(np.float32)


def for_tuning(data: Path) -> list[np.ndarray]:
    """`all_images`, with faint detail added, and drawn objects."""
    random = np.random.default_rng(0)
    real = [with_faint_detail(image, random) for image in all_images(data)]
    drawn = [binned(drawn_part((128, 128), random), FINE, FINE) for _ in range(50)]
    # Fine, smooth and strong: where noise is most apt to pass for structure.
    dense = [2 * ndimage.gaussian_filter(image, 1.1) for image in drawn[:15]]
    return real + drawn + dense


def all_volumes(data: Path) -> list[np.ndarray]:
    """`first_volumes`, and two more patients."""
    abdomen, thorax = volume(data, "abdomen_hu"), volume(data, "thorax_hu")
    cement, concrete = volume(data, "cement"), volume(data, "concrete")
    return [
        *first_volumes(data),
        *(abdomen, abdomen, binned(abdomen, 2, 1, 1), thorax, thorax, binned(thorax, 2, 2, 2)),
        *(cement, ndimage.zoom(concrete, 1.4, order=2)),
    ]


def all_images(data: Path) -> list[np.ndarray]:
    """The paper's patients at several pixel sizes, and as many slices of `all_volumes`."""
    slices = [np.maximum(image + np.float32(1000), 0) for image in mayo(data)]
    patients = [ndimage.zoom(s, zoom) for s in slices for zoom in (0.7, 0.85, 1, 1, 1, 1.15)]
    cuts = [v[len(v) * eighth // 8] for v in all_volumes(data) for eighth in range(2, 7)]
    return 3 * patients + cuts
