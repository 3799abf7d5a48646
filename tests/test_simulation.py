"""Low-dose scans made from images."""

import numpy as np
import pytest
from phantoms import BEAMS, WATER, disc_image, disc_sinogram, scanner, turn, with_vectors

from astra_mars import InputError, MarsWarning, load_scan, simulate

GEOMETRY = scanner(angles=turn(60))
IMAGE = disc_image(GEOMETRY)


def assert_true_to_the_discs(scan):
    truth = disc_sinogram(scan.geometry)
    assert np.linalg.norm(scan.line_integrals() - truth) < 0.02 * np.linalg.norm(truth)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("changes", [{"offset": -3.25, "centre": (2, 1)}, {"aspect": 1.2}])
def test_a_bright_scan_holds_the_line_integrals(beam, changes):
    geometry = scanner(beam, angles=turn(30), **changes)
    assert_true_to_the_discs(simulate(disc_image(geometry), geometry, incident=1e9))
    if beam != "fan-curved":
        free = with_vectors(geometry, geometry.view_vectors())
        assert_true_to_the_discs(simulate(disc_image(free), free, incident=1e9))


@pytest.mark.parametrize(("name", "shape"), [("mayo", (1152, 736)), ("ge", (984, 888))])
def test_a_preset_takes_its_grid_from_the_image(name, shape):
    image = disc_image(scanner(size=(44, 48), pixel=1.3))
    scan = simulate(image, name, pixel=1.3, incident=1e9)
    assert (scan.counts.shape, scan.geometry.size) == (shape, (44, 48))
    assert_true_to_the_discs(scan)


@pytest.mark.parametrize(("incident", "sigma"), [(1e4, 5), (20, 5), (np.linspace(50, 500, 96), 0)])
def test_the_noise_is_poisson_plus_normal(incident, sigma):
    mean = incident * simulate(IMAGE, GEOMETRY, incident=1e14).counts / 1e14
    scan = simulate(IMAGE, GEOMETRY, incident=incident, electronic_sigma=sigma)
    scores = (scan.counts - mean) / np.sqrt(mean + sigma**2)
    assert abs(scores.mean()) < 0.04 and scores.std() == pytest.approx(1, abs=0.03)
    assert np.allclose(scan.incident, incident) and scan.electronic_sigma == sigma
    assert np.array_equal(scan.counts, scan.counts.round()) == (sigma == 0)


def test_the_seed_decides_the_noise():
    first, again, other = (simulate(IMAGE, GEOMETRY, seed=seed).counts for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_an_image_that_stops_every_photon_gets_a_warning():
    with pytest.warns(MarsWarning, match="almost no photons"):
        simulate(IMAGE * 1000 / WATER, GEOMETRY)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": 1000 * (IMAGE / WATER - 1)}, "look like HU"),
        ({"image": IMAGE[1:]}, r"\(64, 64\), got \(63, 64\)"),
        ({"image": IMAGE[0]}, r"got \(64,\)"),
        ({"geometry": "siemens"}, "mayo, ge"),
        ({"geometry": "mayo"}, "width of a pixel"),
        ({"pixel": 0.5}, "the geometry's 1"),
        ({"incident": -1}, "positive"),
        ({"incident": 1e30}, "incident"),
        ({"electronic_sigma": -1}, "at least 0"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**{"image": IMAGE, "geometry": GEOMETRY} | changes)


@pytest.mark.real
@pytest.mark.parametrize(("name", "case"), [("mayo", "mayo_L109"), ("ge", "xcat_20")])
def test_the_presets_are_the_papers_scanners(data, name, case):
    published = load_scan(data / "paper" / f"{case}.scan.npz").geometry
    preset = simulate(np.zeros((4, 4)), name, pixel=1).geometry
    assert np.allclose(preset.view_vectors(), published.view_vectors())
    assert (preset.beam, preset.shape) == (published.beam, published.shape)
