"""Mistakes are named by every way in, and clean input stays quiet."""

import tempfile
from pathlib import Path

import astra
import numpy as np
import pytest
from astra.log import AstraError
from astra_scripts import GRID, PARALLEL, TRUTH, Script, error
from phantoms import disc_image, disc_sinogram, scanner, turn, volume_geometry

import astra_mars as am

pytestmark = pytest.mark.filterwarnings("error::astra_mars.MarsWarning")


def by_arrays(script, name="PWLS-EP", **options):
    rays, sinogram = astra.data2d.get_geometry(script.data), astra.data2d.get(script.data)
    scan = am.Scan.from_astra(rays, script.grid, sinogram, weights=options.pop("weights", None))
    return am.reconstruct(scan, method="ep", iterations=1, **options).image


def by_file(script, **options):
    rays, sinogram = astra.data2d.get_geometry(script.data), astra.data2d.get(script.data)
    with tempfile.TemporaryDirectory() as folder:
        am.Scan.from_astra(rays, script.grid, sinogram).save(path := Path(folder, "scan.npz"))
        return am.reconstruct(am.load_scan(path), method="ep", iterations=1, **options).image


def by_plugin(script, name="PWLS-EP", weights=None, lower=None):
    mask = {} if weights is None else {"SinogramMaskId": script.on_rays(weights)}
    return script.run(name, runs=(1,), MinConstraint=lower, **mask)


def by_fbp(script, **options):
    return by_plugin(script, "FBP-FAN", **options)


WAYS = pytest.mark.parametrize("way", [by_arrays, by_file, by_plugin, by_fbp])


def holding(change, rays=PARALLEL):
    script = Script("line", rays)
    astra.data2d.store(script.data, np.float32(change(script.sinogram)))
    return script


@WAYS
def test_clean_input_is_quiet(way):
    script = Script("line", PARALLEL)
    way(script)
    way(holding(lambda _: script.clean))


@WAYS
def test_readings_with_no_logarithm(way):
    for level in (1, 3e4):
        with pytest.raises((am.InputError, AstraError), match="look like counts"):
            way(holding(lambda y, level=level: level * np.exp(-y)))
    with pytest.warns(am.MarsWarning, match="logarithm"):
        way(holding(lambda y: 0.6 * np.exp(-y)))
    with pytest.warns(am.MarsWarning, match="logarithm"):
        way(holding(lambda y: np.exp(-0.03 * y)))  # a faint object


@WAYS
@pytest.mark.parametrize(
    "angles",
    [np.arange(90) * 2.0, np.linspace(0, 360, 50), np.linspace(180, 0, 18, endpoint=False)],
)
def test_degrees_given_as_radians(way, angles):
    script = Script("line", astra.create_proj_geom("parallel", 2.2, 48, angles))
    with pytest.warns(am.MarsWarning, match="degrees"):
        way(script)


def test_radians_converted_again():
    with pytest.warns(am.MarsWarning, match="twice"):
        by_arrays(Script("line", astra.create_proj_geom("parallel", 2.2, 48, np.radians(turn(48)))))


@pytest.mark.parametrize("step", [np.pi * (3 - 5**0.5), np.pi / 1.618034, 0.4124, 7 * np.pi / 90])
def test_golden_and_interlaced_angles_are_no_degrees(step):
    by_arrays(Script("line", astra.create_proj_geom("parallel", 2.2, 48, step * np.arange(90))))


def test_a_file_or_a_stack_whose_weights_are_all_zero(tmp_path):
    one = am.Scan(scanner(), disc_sinogram(scanner()), weights=0)
    one.save(tmp_path / "scan.npz")
    with pytest.raises(am.InputError, match="weights are all zero"):
        am.load_scan(tmp_path / "scan.npz")
    with pytest.raises(am.InputError, match="weights are all zero"):
        am.reconstruct(one.replace(sinogram=[one.sinogram] * 2))
    with pytest.warns(am.MarsWarning), pytest.raises(am.InputError, match="weights are all zero"):
        am.reconstruct_volume(one, tmp_path / "volume.npy", method="fbp")


def test_counts_of_an_object_wider_than_the_detector():
    geometry = scanner(channels=44)
    with pytest.warns(am.MarsWarning, match="logarithm"):
        am.reconstruct(am.Scan(geometry, 1e4 * np.exp(-disc_sinogram(geometry))), method="fbp")


@pytest.mark.parametrize("way", [by_arrays, by_plugin, by_fbp])
def test_weights_that_are_all_zero(way):
    script = Script("line", PARALLEL)
    with pytest.warns(am.MarsWarning, match="weights are all zero"):
        assert not way(script, weights=0 * script.sinogram).any()


@WAYS
def test_a_negative_object(way):
    script = holding(np.negative)
    with pytest.warns(am.MarsWarning, match="lower"):
        way(script)
    assert error(way(script, lower=-np.inf), -TRUTH) < 0.3


@pytest.mark.parametrize("name", ["PWLS-EP", "FBP-FAN"])
def test_a_projector_with_other_angles(name):
    script = Script("line", PARALLEL)
    rays = astra.create_proj_geom("parallel", 2.2, 48, turn(48, 360, 1))
    with pytest.warns(am.MarsWarning, match="projector's angles"):
        script.run(name, runs=(1,), ids={"ProjectorId": astra.create_projector("line", rays, GRID)})


def test_oblong_pixels_are_right_or_warned_of():
    geometry = scanner(
        size=(22, 32), pixel=2.0, aspect=1.5, channels=48, pitch=2.2, angles=turn(48, 180, 1)
    )
    grid, truth = volume_geometry(geometry), disc_image(geometry)
    wrong, right = (Script(kernel, PARALLEL, grid, truth) for kernel in ("line", "strip"))
    exact = disc_sinogram(geometry)
    assert error(right.clean, exact) < 0.03 < 0.3 < error(wrong.clean, exact)
    for ids in ({}, {"ProjectorId": None}):
        assert error(right.run("PWLS-EP", runs=(25,), ids=ids), truth) < 0.06
    with pytest.warns(am.MarsWarning, match="not square"):
        assert error(wrong.run("PWLS-EP", runs=(25,)), truth) < 0.1
    with pytest.warns(am.MarsWarning, match="not square"):
        wrong.run("PWLS-EP", runs=(1,), ids={"ProjectorId": None})
