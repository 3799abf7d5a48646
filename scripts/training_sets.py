"""What the tuned models and the refiners are learned from: air is 0 and the main material 1000."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from astra_mars.readings.scale import intensity_scale
from astra_mars.training.objects import FINE, binned, random_object
from astra_mars.training.pairs import SIZES

VOLUMES = "cement", "concrete", "fly", "chest_hu", "abdomen_hu", "thorax_hu"
# Flat parts gain so much from a strong prior that more of them would cost real objects detail.
DRAWN = 0.15
COUNT = {2: 800, 3: 400}  # objects to tune on, by the dimensions


def mayo(data: Path) -> list[np.ndarray]:
    """The paper's seven training slices, in HU."""
    return [np.load(path) for path in sorted((data / "paper" / "training").glob("*.npy"))]


def volume(data: Path, name: str) -> np.ndarray:
    values = np.load(data / "volumes" / "training" / f"{name}.npz")["volume"].astype(np.float32)
    if name.endswith("hu"):
        return np.maximum(values + 1000, 0)
    values = np.maximum(values - np.percentile(values, 1), 0)
    return values * np.float32(1000 / intensity_scale(values))


def real(data: Path, dimensions: int) -> list[np.ndarray]:
    """The volumes; or their slices, and the paper's patients, which are repeated to weigh more."""
    volumes = [volume(data, name) for name in VOLUMES]
    if dimensions == 3:
        return volumes
    patients = [np.maximum(image + np.float32(1000), 0) for image in mayo(data)]
    cuts = [each[len(each) * n // 20] for each in volumes for n in range(3, 17)]
    # The patients' volumes are binned, and so sharper than a scanner's own slices.
    unbinned = [ndimage.zoom(cut, 2).clip(0) for cut in cuts[len(cuts) // 2 :]]
    return 10 * patients + cuts + 2 * unbinned


def for_tuning(data: Path, dimensions: int) -> list[np.ndarray]:
    """Objects of the kinds that a refiner is trained on: pieces of real ones, and drawn ones."""
    images, random = real(data, dimensions), np.random.default_rng(0)
    fine = (
        random_object(images, SIZES[dimensions], random, DRAWN) for _ in range(COUNT[dimensions])
    )
    objects = (binned(each, *[FINE] * dimensions) for each in fine)
    return [each * np.float32(1000 / intensity_scale(each)) for each in objects if each.max() > 50]
