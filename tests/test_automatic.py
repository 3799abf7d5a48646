"""What holds when everything is chosen from the scan."""

import functools
import json

import numpy as np
import pytest
from phantoms import (
    BODY,
    WATER,
    disc_image,
    disc_sinogram,
    noisy_scan,
    scanner,
    training_image,
    turn,
)
from scipy import ndimage

import astra_mars as am

GEOMETRY = scanner("fan-flat")
TRUTH = disc_image(GEOMETRY)
FLAT = ndimage.binary_erosion(np.isclose(TRUTH, WATER), iterations=4)


@functools.cache
def server(geometry=GEOMETRY):
    return am.Reconstructor(geometry)


def scan(incident=2e3, seed=0):
    return noisy_scan(GEOMETRY, incident=incident, seed=seed)


def hu_apart(a, b):
    return np.sqrt(np.mean((a - b) ** 2)) * 1000 / WATER


@pytest.mark.parametrize("incident", [200, 1e4])
def test_mars_and_ep_beat_fbp(incident):
    mars, ep, fbp = (
        hu_apart(server()(scan(incident), method=method).image, TRUTH)
        for method in ("mars", "ep", "fbp")
    )
    assert max(mars, ep) < 0.7 * fbp


@pytest.mark.parametrize("factor", [1e-3, 40])
def test_the_unit_of_length_does_not_matter(factor):
    lengths = "pitch", "pixel", "source_to_axis", "source_to_detector"
    other = GEOMETRY.replace(**{name: getattr(GEOMETRY, name) * factor for name in lengths})
    result = am.reconstruct(scan().replace(geometry=other), water=WATER / factor)
    assert np.abs(result.hu - server()(scan()).hu).max() < 0.5


@pytest.mark.parametrize(("gain", "sigma"), [(6, 5), (6, 30), (1 / 2000, 5 / 2000)])
def test_the_detectors_gain_does_not_matter(gain, sigma):
    plain = scan()
    scaled = plain.replace(counts=plain.counts * gain, incident=2e3 * gain, electronic_sigma=sigma)
    assert hu_apart(server()(scaled).image, server()(plain).image) < 2


@pytest.mark.parametrize("factor", [1, 500])
def test_line_integrals_do_as_well_as_their_counts(factor):
    result = server()(am.Scan(GEOMETRY, scan().line_integrals() * factor))
    assert result.settings["noise_growth"] * factor == pytest.approx(1, abs=0.3)
    assert hu_apart(result.image / factor, TRUTH) < 1.1 * hu_apart(server()(scan()).image, TRUTH)


@pytest.mark.parametrize("incident", [200, 1e4, 1e6])
def test_the_noise_and_scale_are_found(incident):
    settings = server().calibrate([scan(incident)])
    assert settings["noise"] == pytest.approx(incident**-0.5, rel=0.2)
    assert settings["scale"] == pytest.approx(WATER, rel=0.05)


def test_even_noise_is_found_to_be_even():
    noisy = disc_sinogram(GEOMETRY) + np.random.default_rng(0).normal(0, 0.05, GEOMETRY.shape)
    settings = server().calibrate([am.Scan(GEOMETRY, noisy)])
    assert settings["noise"] == pytest.approx(0.05, rel=0.15)
    assert settings["noise_growth"] < 0.2


# The refiner removes most of this dose's noise, and what is left of either error is the grid's.
@pytest.mark.parametrize(("refine", "most"), [(False, 1), (True, 1.05)])
def test_noise_free_data_does_as_well_as_noisy_data(refine, most):
    clean, noisy = (
        hu_apart(server()(each, refine=refine).image, TRUTH)
        for each in (am.Scan(GEOMETRY, disc_sinogram(GEOMETRY)), scan(1e4))
    )
    assert clean < most * noisy


def test_few_photons_leave_no_bias():
    dense = [(0, 0, 28, 0.08)]  # about 3 photons get through the middle
    image = server()(noisy_scan(GEOMETRY, dense, incident=300, sigma=2)).image
    assert image[22:42, 22:42].mean() == pytest.approx(0.08, rel=0.03)


@pytest.mark.parametrize("which", ["mars", "st", "ep", 4])
def test_each_step_of_strength_lowers_the_noise(which):
    if which == 4:
        options = {"model": am.learn([training_image()], 4, patch=6, iterations=30)}
    else:
        options = {"method": which}
    noise = []
    for strength in range(-3, 4, 2):
        a, b = (server()(scan(seed=seed), strength=strength, **options).hu for seed in (0, 1))
        noise.append(np.std((a - b)[FLAT]))
    assert (np.diff(noise) < 0).all()
    assert noise[0] > 2 * noise[-1]


def holes():
    weights = np.random.default_rng(0).random(GEOMETRY.shape) > 0.3
    weights[40:50] = weights[:, 30] = False
    return scan().replace(weights=weights, counts=np.where(weights, scan().counts, 1e9))


HARD = {
    "200 photons": lambda: scan(200),
    "1e7 photons": lambda: scan(1e7),
    "12 views": lambda: noisy_scan(scanner("fan-flat", angles=turn(12))),
    "limited angle": lambda: noisy_scan(scanner(angles=turn(60, 90))),
    "zero weights": holes,
    "no weights at all": lambda: scan().replace(weights=0),
    "air": lambda: noisy_scan(GEOMETRY, []),
    "zeros": lambda: am.Scan(GEOMETRY, np.zeros(GEOMETRY.shape)),
    "too wide": lambda: noisy_scan(GEOMETRY, [(0, 0, 60, WATER), *BODY[1:]]),
}


@pytest.mark.filterwarnings("error", "ignore:the weights are all zero")
@pytest.mark.parametrize("strength", [-3, 3])
@pytest.mark.parametrize("name", HARD)
def test_nothing_runs_away(name, strength):
    hard = HARD[name]()
    result = server(hard.geometry)(hard, strength=strength)
    assert np.isfinite(result.history).all()
    assert 0 <= result.image.min() <= result.image.max() < 3 * TRUTH.max()
    assert result.history[-1].cost <= 1.001 * result.history[0].cost


@pytest.mark.parametrize("beam", ["parallel", "fan-flat"])
def test_with_few_views_the_kernel_hardly_changes_the_error(beam):
    sparse = noisy_scan(
        scanner(beam, angles=turn(17, 180 if beam == "parallel" else 360)), BODY, 1e5
    )
    line, strip = (
        np.std(am.reconstruct(sparse, kernel=kernel).image - TRUTH) for kernel in ("line", "strip")
    )
    assert strip == pytest.approx(line, rel=0.05)


@pytest.mark.parametrize(("radius", "error"), [(42, 30), (60, 200)])
def test_an_object_wider_than_the_image_gets_a_margin(radius, error):
    discs = [(0, 0, radius, WATER), *BODY[1:]]
    wide, truth = noisy_scan(GEOMETRY, discs, incident=1e5), disc_image(GEOMETRY, discs)
    result = server()(wide)
    assert result.settings["margin"] >= radius - 32 > server()(scan()).settings["margin"] == 0
    with pytest.warns(am.MarsWarning, match="misfit"):
        tight = server()(wide, margin=0)
    assert hu_apart(result.image, truth) < error < hu_apart(tight.image, truth)


@pytest.mark.parametrize(
    "options", [{}, {"strength": 1.5, "method": "ep"}, {"paper": True}, {"method": "fbp"}]
)
def test_the_recorded_settings_repeat_the_image(options):
    first = am.reconstruct(scan(), **options)
    settings = json.loads(json.dumps(first.settings))
    assert first.stopped in ("converged", "direct")
    assert np.array_equal(am.reconstruct(scan(), **settings).image, first.image)


def test_the_order_of_the_views_does_not_matter():
    order = np.random.default_rng(0).permutation(GEOMETRY.views)
    geometry = GEOMETRY.replace(angles=GEOMETRY.angles[order])
    shuffled = scan().replace(geometry=geometry, counts=scan().counts[order])
    assert hu_apart(am.reconstruct(shuffled).image, server()(scan()).image) < 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strenght": 1}, "did you mean strength"),
        ({"gamma": [1, 2], "model": "mars5"}, "expected 5 values"),
        ({"method": "st", "model": "mars5"}, "expects one layer"),
        ({"method": "ep", "gamma": 3}, "method ep has none"),
        ({"init": np.zeros((3, 3))}, "expected an image of shape"),
        ({"strength": np.nan}, "finite"),
        ({"lower": 1, "upper": 0}, "upper"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(am.InputError, match=words):
        server()(scan(), **options)
