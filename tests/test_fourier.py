"""The Fourier projector against ASTRA's, and the choice between them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import BEAMS, noisy_scan, pixel_centres, scanner, turn, with_vectors

import astra_mars as am
from astra_mars.projectors import make_operator
from astra_mars.projectors.choice import SetUp, choose
from astra_mars.projectors.rays import has_strip


@st.composite
def geometries(draw):
    beam, pixel = draw(st.sampled_from(BEAMS)), draw(st.floats(0.5, 2))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    width = draw(st.sampled_from([0.4, 0.8, 1, 1.3, 2.5]))  # of a channel, in pixels
    return scanner(
        beam,
        angles=turn(views := draw(st.integers(23, 40))) + random.uniform(-0.1, 0.1, views),
        channels=int(draw(st.integers(40, 110)) / width),
        pitch=width * pixel * (1 if beam == "parallel" else 2),
        offset=draw(st.floats(-7, 7)),
        size=(draw(st.integers(48, 65)), draw(st.integers(48, 65))),
        pixel=pixel,
        centre=random.uniform(-6, 6, 2) * pixel,
        aspect=draw(st.sampled_from([1, 1, 0.7, 1.4])),
        source_to_axis=200 * pixel,
        source_to_detector=400 * pixel,
    )


def blobs(geometry):
    """Band-limited, and nearly nothing at the image's border."""
    points = (pixel_centres(geometry) - complex(*geometry.centre)) / geometry.pixel
    points = points.real + 1j * points.imag / geometry.aspect
    spots = (0, 6), (9 + 11j, 2.5), (-13 + 4j, 3), (5 - 14j, 2)
    return np.float32(sum(np.exp(-(abs(points - at) ** 2) / (2 * s**2)) for at, s in spots))


def apart(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@given(geometries())
def test_it_projects_as_astras_strip_kernel_does(geometry):
    kernel = {"kernel": "strip"} if has_strip(geometry) else {"rays": 16}
    expected = make_operator(geometry, "astra", **kernel).forward(blobs(geometry))
    assert apart(make_operator(geometry, "fourier").forward(blobs(geometry)), expected) < 3e-3


@given(geometries())
def test_its_adjoint_is_exact(geometry):
    operator, random = make_operator(geometry, "fourier"), np.random.default_rng(0)
    x, y = (random.standard_normal(shape, "f4") for shape in (geometry.size, geometry.shape))
    forward, back = operator.forward(x), operator.adjoint(y)
    assert forward.dtype == back.dtype == np.float32
    miss = np.vdot(forward.astype(float), y) - np.vdot(back.astype(float), x)
    assert abs(miss) < 1e-6 * np.linalg.norm(forward) * np.linalg.norm(y)


@pytest.mark.parametrize("beam", BEAMS[:2])
@pytest.mark.parametrize("way", [1, -1])
def test_vectors_on_a_circle_are_taken_and_others_are_left_to_astra(beam, way):
    plain = scanner(beam, offset=2.3, angles=turn(20, start=5))
    vectors = np.float32(plain.view_vectors() * [1, 1, 1, 1, way, way])
    found = make_operator(with_vectors(plain, vectors), memory=0)
    expected = make_operator(plain, "fourier").forward(blobs(plain))[:, ::way]
    assert found.name == "fourier" and apart(found.forward(blobs(plain)), expected) < 1e-3
    vectors[7, 2:4] += 0.2 * vectors[7, 4:]
    wobbly = with_vectors(plain, vectors)
    assert make_operator(wobbly, memory=0).name == "astra"
    with pytest.raises(am.InputError, match="circle"):
        am.Reconstructor(wobbly, operator="fourier")


@pytest.mark.parametrize(
    ("beam", "options", "expected"),
    [
        ("parallel", {}, "fourier"),
        ("parallel", {"paper": True}, "matrix"),
        ("parallel", {"solver": "lalm", "memory": 0}, "astra"),
        ("parallel", {"kernel": "line"}, "matrix"),
        ("parallel", {"rays": 2}, "matrix"),
        ("fan-flat", {}, "matrix"),
        ("fan-curved", {"memory": 0}, "fourier"),
    ],
)
def test_the_choice_and_that_its_settings_repeat_the_image(beam, options, expected):
    scan = noisy_scan(scanner(beam, angles=turn(24)))
    result = am.reconstruct(scan, device="cpu", method="ep", iterations=2, **options)
    assert result.settings["operator"] == expected
    assert np.array_equal(am.reconstruct(scan, **result.settings).image, result.image)


def test_a_wide_scan_is_chosen_for_without_building_anything():
    wide = {"channels": 4096, "size": 4096, "source_to_axis": 9e3, "source_to_detector": 18e3}
    assert choose(scanner("fan-flat", angles=turn(3001), **wide), SetUp()) == "fourier"


def test_recorded_settings_may_come_back_with_an_option_that_needs_astra():
    scan = noisy_scan(scanner(angles=turn(24)))
    settings = am.reconstruct(scan, device="cpu", method="ep", iterations=2).settings
    with pytest.warns(am.MarsWarning, match="ASTRA's projector"):
        result = am.reconstruct(scan, **settings | {"solver": "lalm"})
    assert result.settings["operator"] == "matrix"
