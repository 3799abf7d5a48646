"""An off-centre disc comes back in the right place with the right attenuation."""

import numpy as np
import pytest
from cone_scans import cone
from phantoms import BEAMS, WATER, disc_sinogram, pixel_centres, scanner, turn, with_vectors

import astra_mars as am
from astra_mars.core.options import FILTERS
from astra_mars.projectors.fbp import FBP
from astra_mars.runtime.device import Device
from astra_mars.runtime.threads import Workers

DISC = (9, -6, 17)
RANDOM = np.random.default_rng(0)
SCANS = {
    "full turn": {},
    "clockwise, odd": {"angles": turn(241, -360, 270)},
    "both ends": {"angles": np.radians(np.arange(361))},
    "a turn and a bit": {"angles": turn(300, 470)},
    "short": {"angles": turn(160, 228, 300)},
    "short, with an offset": {"angles": turn(160, 234, -100), "offset": 6.3},
    "random angles": {"angles": RANDOM.uniform(0, 2 * np.pi, 600)},
    "golden angles": {"angles": 1.941611 * np.arange(233)},
    "crowded angles": {"angles": np.concat([turn(800, 40), turn(160, 320, 40)])},
    "repeats that wobble": {"angles": turn(160).repeat(5) + RANDOM.normal(0, 1e-4, 800)},
    "a hole": {"angles": np.delete(turn(240), range(50, 75))},
    "quarter offset": {"offset": -1.25},
    "displaced detector": {"channels": 50, "offset": 18.3},
    "displaced the other way": {"channels": 50, "offset": -22},
    "oblong pixels": {"size": (50, 71), "aspect": 1.3},
    "window": {"size": (48, 56), "centre": (8, -5)},
    "coarse pixels": {"size": 32, "pixel": 2},
    "fine pixels": {"size": 128, "pixel": 0.45},
}


def images(geometry, disc, cutoff=1.0):
    """From the package's own kernel, and from ASTRA's FBP where it has one."""
    fbp, sinogram = FBP(geometry, Workers(1)), disc_sinogram(geometry, [(*disc, WATER)])
    return [fbp(sinogram, cutoff, device) / WATER for device in (None, Device())]


def assert_disc(geometry, disc=DISC):
    points, centre, radius = pixel_centres(geometry), complex(*disc[:2]), disc[2]
    distance = abs(points - centre)
    for image in images(geometry, disc):
        assert image.shape == geometry.size and image.dtype == np.float32
        assert np.abs(image[distance < radius - 4] - 1).max() < 0.008
        if (outside := image[(distance > radius + 4) & (abs(points) < 40)]).size:
            assert np.sqrt(np.mean(outside**2)) < 0.008
            near = distance < radius + 3
            assert abs(np.average(points[near], weights=image[near]) - centre) < 0.03


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("name", SCANS)
def test_a_disc_comes_back(beam, name):
    assert_disc(scanner(beam, **{"angles": turn(240)} | SCANS[name]))


@pytest.mark.parametrize(
    "angles", [turn(160, 180), np.radians(np.arange(181)), turn(160, -180, 77)]
)
def test_half_a_turn_of_parallel_rays_is_enough(angles):
    assert_disc(scanner(angles=angles, offset=2.4))


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("degrees", [360, 228])
def test_an_object_may_fill_the_field_of_view(beam, degrees):
    radius = 47 if beam == "parallel" else 44
    assert_disc(scanner(beam, angles=turn(240, degrees), size=96), (0, 0, radius))


@pytest.mark.parametrize("beam", BEAMS[:2])
@pytest.mark.parametrize("change", ["none", "flipped", "jittered", "tilted"])
def test_free_vectors_place_the_rays(beam, change):
    geometry = scanner(beam, angles=turn(240))
    first, middle, step = np.split(geometry.view_vectors(), 3, axis=1)
    if change == "flipped":
        step = -step
    elif change == "jittered":
        middle = middle + step * np.random.default_rng(1).normal(0, 2, (240, 1))
    elif change == "tilted":
        step = step @ [[0.98, 0.2], [-0.2, 0.98]]
    assert_disc(with_vectors(geometry, np.hstack([first, middle, step])))


@pytest.mark.parametrize("beam", BEAMS[:2])
def test_a_small_window_uses_all_of_a_displaced_detector(beam):
    geometry = scanner(beam, angles=turn(240), channels=50, offset=22, size=12)
    assert_disc(geometry, (3, -6, 35))
    assert_disc(with_vectors(geometry, geometry.view_vectors()), (3, -6, 35))


@pytest.mark.parametrize("cutoff", [0.4, 0.8])
@pytest.mark.parametrize(
    ("window", "gains"),
    [("hann", (0.854, 0.5, 0)), ("shepp-logan", (0.974, 0.9, 0)), ("ram-lak", (1, 1, 0))],
)
def test_each_window_has_its_gains_up_to_the_cutoff(cutoff, window, gains):
    geometry = scanner(angles=turn(200, 180), size=9)
    fbp, place = FBP(geometry, Workers(1)), np.arange(96) - 47.5

    def response(frequency, cutoff):
        ripple = np.cos(np.pi * frequency * place) * np.exp(-((place / 20) ** 2))
        return fbp(np.tile(ripple, (200, 1)), cutoff, window=window)[4, 4]

    for share, gain in zip((0.25, 0.5, 1.22), gains, strict=True):
        ratio = response(share * cutoff, cutoff) / response(share * cutoff, 1e6)
        assert ratio == pytest.approx(gain, abs=0.02)


@pytest.mark.parametrize("geometry", [scanner(), cone(30, rows=6, size=(2, 40, 40))])
def test_the_filter_option_reaches_fbp_and_fdk(geometry):
    readings = np.random.default_rng(0).normal(0, 0.01, geometry.readings_shape)
    scan, options = am.Scan(geometry, readings), {"method": "fbp", "lower": -np.inf}
    results = [am.reconstruct(scan, filter=name, **options) for name in FILTERS]
    assert [result.settings["cutoff"] for result in results] == [1, 1, 0.8]
    sharp, middling, smooth = (result.image.std() for result in results)
    assert sharp > 1.1 * middling > 1.5 * smooth
