"""The shipped refiners do no harm and invent nothing, on objects that they were not made for."""

import numpy as np
import pytest
from phantoms import WATER, disc_image, disc_sinogram, pixel_centres, scanner, turn

import astra_mars as am

pytestmark = pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")

GEOMETRY = scanner(size=(48, 48), channels=56, angles=turn(72, 180))
FINE, SLICES = GEOMETRY.replace(size=(192, 192), pixel=0.25), {2: 1, 3: 6}
PLAIN = [(1, -1, 21, WATER)]
INSIDE = abs(pixel_centres(GEOMETRY) - (1 - 1j)) < 17
SPECKS = [(x + 0.5, y + 0.5, 0.7, 4 * WATER) for x, y in [(-9, 4), (8, 9), (3, -11)]]
OBJECTS = {  # the discs in a slice
    "specks": lambda z: PLAIN + SPECKS if z == 0 else PLAIN,
    "rings": lambda z: PLAIN + [(5 + z, 3, r, (-1) ** r * WATER / 2) for r in range(12, 0, -3)],
    "gravel": lambda z: PLAIN + [
        (x, y, 0.8, WATER / 2) for x, y in np.random.default_rng(z % 4).uniform(-13, 13, (150, 2))
    ],
}  # fmt: skip


def images(discs, dimensions, incident=1e4):
    """The middle slice: refined, not refined, and true. They are in units of water."""
    heights = np.arange(SLICES[dimensions]) - SLICES[dimensions] // 2
    lines = np.stack([disc_sinogram(GEOMETRY, discs(z)) for z in heights])
    counts = np.random.default_rng(0).poisson(incident * np.exp(-lines))
    scan = am.Scan(GEOMETRY, counts=counts, incident=incident)
    results = [
        am.reconstruct(scan, dimensions=dimensions, refine=each, threads=1)
        for each in (None, False)
    ]
    assert results[0].settings["refine"]
    truth = disc_image(FINE, discs(0)).reshape(48, 4, 48, 4).mean((1, 3))
    middles = [result.image.reshape(-1, 48, 48)[len(heights) // 2] for result in results]
    return [each / WATER for each in (*middles, truth)]


@pytest.mark.parametrize("dimensions", [2, 3])
class TestEachRefiner:
    @pytest.mark.parametrize("incident", [300, 1e6])
    def test_a_flat_object_stays_flat_at_any_dose(self, dimensions, incident):
        refined, plain, truth = images(lambda z: PLAIN, dimensions, incident)
        assert np.std(refined - truth) < np.std(plain - truth)
        assert np.abs(refined - 1)[INSIDE].max() < 1.3 * np.abs(plain - 1)[INSIDE].max() + 0.005
        assert abs(np.mean((refined - plain)[INSIDE])) < 0.005

    def test_nothing_is_made_of_a_scan_of_noise(self, dimensions):
        refined, plain, _ = images(lambda z: [(0, 0, 1, 0)], dimensions)
        assert refined.std() < 1.2 * plain.std() and refined.max() < 0.1

    @pytest.mark.parametrize("name", OBJECTS)
    def test_a_strange_object_is_no_worse(self, dimensions, name):
        refined, plain, truth = images(OBJECTS[name], dimensions)
        assert np.std(refined - truth) < 1.03 * np.std(plain - truth)

    def test_specks_are_kept_and_none_is_added(self, dimensions):
        refined, plain, truth = images(OBJECTS["specks"], dimensions)
        near = np.any([abs(pixel_centres(GEOMETRY) - complex(*s[:2])) < 2 for s in SPECKS], axis=0)
        assert np.sum(refined[near] - 1) == pytest.approx(np.sum(truth[near] - 1), rel=0.25)
        peaks, elsewhere = truth > 3, INSIDE & ~near
        assert np.abs(refined - truth)[peaks].mean() < np.abs(plain - truth)[peaks].mean() + 0.1
        assert np.abs(refined - 1)[elsewhere].max() < 1.1 * np.abs(plain - 1)[elsewhere].max()

    def test_the_halo_of_a_metal_pin_stays_faint(self, dimensions):
        refined, _, truth = images(lambda z: [*PLAIN, (4, 5, 2, 30 * WATER)], dimensions)
        beside = INSIDE & (abs(pixel_centres(GEOMETRY) - (4 + 5j)) > 4.5)
        assert np.std((refined - truth)[beside]) < 0.017
