"""Geometry and Scan: what they accept, what they mean, and what they refuse."""

import pickle

import astra
import numpy as np
import pytest
from phantoms import BEAMS, disc_sinogram, rays, scanner, turn, volume_geometry, with_vectors

from astra_mars import Geometry, InputError, Scan

GRID = astra.create_vol_geom(64, 64)
SMALL = scanner(angles=turn(4), channels=6, size=(4, 4))
ONES = np.ones(SMALL.shape)


def refusal(make, *args, **values):
    with pytest.raises(InputError) as caught:
        make(*args, **values)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("beam", "astra_form"),
    [
        ("parallel", ("parallel", 1.0, 96, turn(120))),
        ("fan-flat", ("fanflat", 2.0, 96, turn(120), 120.0, 120.0)),
    ],
)
def test_astra_geometries_keep_their_rays(beam, astra_form):
    plain = astra.create_proj_geom(*astra_form)
    assert Geometry.from_astra(plain, GRID) == scanner(beam)

    shifted = astra.geom_postalignment(plain, 2.5)
    assert np.allclose(scanner(beam, offset=2.5).view_vectors(), shifted["Vectors"])
    free = Geometry.from_astra(shifted, GRID)
    assert np.allclose(disc_sinogram(free), disc_sinogram(scanner(beam, offset=2.5)), atol=1e-5)
    assert free.pitch / free.magnification == pytest.approx(1)


def test_a_window_gives_the_pixel_and_the_centre():
    grid = astra.create_vol_geom(20, 40, -6, 14, -9, 6)
    geometry = Geometry.from_astra(astra.create_proj_geom("parallel", 1, 48, turn(9)), grid)
    assert (geometry.size, geometry.pixel, geometry.aspect) == ((20, 40), 0.5, 1.5)
    assert geometry.centre == (4, -1.5)
    assert volume_geometry(geometry) == grid


def test_a_detector_on_the_axis_sees_the_same_rays():
    on_axis = astra.create_proj_geom("fanflat", 1.0, 96, turn(120), 120.0, 0.0)
    for form in (on_axis, astra.geom_2vec(on_axis)):
        assert np.allclose(rays(Geometry.from_astra(form, GRID))[1], rays(scanner("fan-flat"))[1])


@pytest.mark.parametrize("beam", BEAMS)
def test_the_unit_of_length_can_be_the_pixel(beam):
    geometry = scanner(beam, pixel=0.5, centre=(3, -1), offset=1.25)
    scaled = geometry.in_pixels()
    assert (scaled.pixel, scaled.centre) == (1, (6, -2))
    assert np.allclose(rays(scaled)[0], 2 * rays(geometry)[0])
    assert np.allclose(rays(scaled)[1], rays(geometry)[1])


def test_a_geometry_is_a_value():
    angles = turn(120)
    geometry = scanner(angles=angles)
    angles[0] = 1
    assert geometry == scanner() == pickle.loads(pickle.dumps(geometry))
    assert len({geometry, scanner(), scanner(offset=1)}) == 2
    assert geometry.differences(scanner(offset=1, pixel=0.9)) == ["pixel", "offset"]
    assert not geometry.angles.flags.writeable


@pytest.mark.parametrize(
    "angles",
    [[0.3], -turn(7), turn(400, 1440), np.linspace(0, 10 * np.pi, 50), 1.941611 * np.arange(200)],
)
def test_any_radians_are_accepted(angles):
    assert np.array_equal(scanner(angles=angles).angles, angles)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"beam": "helix"}, "one of parallel"),
        ({"angles": np.arange(180)}, "degrees"),
        ({"angles": np.linspace(-30, 30, 41)}, "degrees"),
        ({"angles": 111.246 * np.arange(200)}, "degrees"),
        ({"angles": []}, "one for each view"),
        ({"angles": np.ones((3, 3))}, "one for each view"),
        ({"angles": [0, np.nan]}, "finite"),
        ({"channels": 95.5}, "whole number"),
        ({"channels": 10**400}, "a number"),
        ({"channels": 60_000, "angles": turn(5000)}, "bin the data"),
        ({"pitch": 0}, "positive"),
        ({"pitch": "wide"}, "a number"),
        ({"size": (8, 8, 8)}, "two numbers"),
        ({"size": 10**6}, "to 16384"),
        ({"pixel": 1000}, "one unit"),
        ({"pixel": 0.001}, "one unit"),
        ({"offset": 500}, "at most 96"),
        ({"centre": (900, 0)}, "field of view"),
        ({"source_to_axis": None}, "needs this distance"),
        ({"source_to_detector": 100}, "measured from the source"),
        ({"source_to_axis": 20}, "outside the image"),
        ({"beam": "fan-curved", "pitch": 8}, "70 degrees"),
        ({"vectors": np.ones((120, 12))}, "(views, 6)"),
        ({"vectors": np.zeros((120, 6))}, "off the axis"),
        ({"vectors": np.ones((120, 6))}, "cross the detector"),
    ],
)
def test_an_impossible_geometry_is_refused(changes, cause):
    assert cause in refusal(scanner, **{"beam": "fan-flat"} | changes)


def test_astra_dicts_of_the_wrong_kind_are_refused():
    flat = astra.create_proj_geom("parallel", 1, 96, turn(9))
    cone = astra.create_proj_geom("cone", 1, 1, 8, 8, turn(9), 100, 100)
    assert "3D volume" in refusal(Geometry.from_astra, cone, GRID)
    assert "3D" in refusal(Geometry.from_astra, flat, astra.create_vol_geom(8, 8, 8))
    assert "and then its volume" in refusal(Geometry.from_astra, GRID, flat)
    assert "and then its volume" in refusal(Geometry.from_astra, 3, 4)
    assert "cross the detector" in refusal(with_vectors, scanner(), [[0, 1, 0, 0, 0, 1]])


def test_counts_give_line_integrals_with_the_papers_floor():
    counts = np.resize([1e4, 100, 0.1, 0, -7, 2e4], SMALL.shape)
    integrals = Scan(SMALL, counts=counts, incident=1e4).line_integrals()
    assert integrals.dtype == np.float32
    assert np.allclose(integrals, np.log([1, 100, 1e5, 1e5, 1e5, 0.5]))
    assert np.allclose(Scan(SMALL, counts=ONES / 100, incident=1).line_integrals(), np.log(100))


def test_bad_readings_get_no_weight():
    counts = np.ma.array(ONES * [np.nan, np.inf, 1, 1, 1, 1], mask=ONES * [0, 0, 1, 0, 0, 0])
    scan = Scan(SMALL, counts=counts, incident=[9, 9, 9, 0, 9, 9], weights=[1, 1, 1, 1, 0, 2])
    assert np.array_equal(scan.usable(), ONES * [0, 0, 0, 0, 0, 1])
    assert np.allclose(scan.line_integrals(), [0, 0, 0, 0, 0, np.log(9)])


def test_a_slice_takes_its_own_part_of_each_array():
    levels = np.reshape([10, 20, 30], (3, 1, 1))
    stack = Scan(SMALL, counts=ONES * levels, incident=2 * levels, weights=ONES[None], water=0.2)
    last = stack.slice(2)
    assert (stack.slices, last.slices, last.water) == (3, 1, 0.2)
    assert np.allclose(last.counts, 30) and np.allclose(last.line_integrals(), np.log(2))
    assert "from 0 to 2" in refusal(stack.slice, 3)


def test_a_scan_keeps_its_own_copy():
    sinogram = np.ones(SMALL.shape, np.float32)
    flat = astra.create_proj_geom("parallel", 1, 6, turn(4))
    scan = Scan.from_astra(flat, astra.create_vol_geom(4, 4), sinogram)
    sinogram[:] = 5
    assert scan.geometry == SMALL and np.array_equal(scan.line_integrals(), ONES)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "neither"),
        ({"sinogram": ONES, "counts": ONES, "incident": 1}, "both"),
        ({"sinogram": ONES.T}, "transposed"),
        ({"sinogram": ONES[1:]}, "(4, 6), or a stack of them, got (3, 6)"),
        ({"sinogram": ONES * 1j}, "real numbers"),
        ({"sinogram": [[1, 2], [3]]}, "array of numbers"),
        ({"counts": ONES}, "incident"),
        ({"counts": ONES, "incident": 0}, "positive"),
        ({"counts": ONES, "incident": np.ones(5)}, "broadcasts to (4, 6)"),
        ({"sinogram": ONES, "weights": -ONES}, "below 0"),
        ({"sinogram": ONES, "electronic_sigma": -1}, "at least 0"),
        ({"sinogram": ONES, "water": 0}, "positive"),
    ],
)
def test_impossible_readings_are_refused(values, cause):
    assert cause in refusal(Scan, SMALL, **values)
