"""The check on views left out."""

import cone_scans
import flaws
import numpy as np
import pytest

import astra_mars as am
from astra_mars.cli import main

pytestmark = pytest.mark.filterwarnings("error::astra_mars.MarsWarning")
QUICK = {"method": "ep", "iterations": 15}


def noisy(seed=0):
    return flaws.flawed(flaws.clean, flaws.bench(), flaws.body(), seed, beam=2e3)


def test_it_leaves_the_image_alone_and_finds_the_noise():
    scan, steps = noisy(), []
    result = am.reconstruct(scan, validate=True, callback=lambda s, _: steps.append(s), **QUICK)
    plain = am.reconstruct(scan, **QUICK)
    np.testing.assert_array_equal(result.image, plain.image)
    assert plain.validation is None
    assert len(steps) == 15
    views, error, fbp_error = result.validation
    assert views == 10
    assert np.sqrt(np.mean(1 / scan.counts)) * 0.9 < error < fbp_error


def test_the_views_left_out_reach_neither_image():
    """So an offset in them alone is missed by both in full."""
    scan = noisy()
    counts = scan.counts.copy()
    counts[5::10] *= np.exp(-0.5)
    options = {"skip": "all", "noise": 0.02, "scale": 0.03, "margin": 0} | QUICK
    found = am.reconstruct(scan.replace(counts=counts), validate=True, **options).validation
    assert found[1:] == pytest.approx((0.5, 0.5), rel=0.02)


def test_it_warns_of_an_image_that_is_worse():
    with pytest.warns(am.MarsWarning, match="worse than FBP"):
        am.reconstruct(noisy(), validate=True, upper=0.03, **QUICK)


def test_fbp_gains_nothing_by_drawing_rings():
    scan = flaws.flawed(flaws.rings, flaws.bench(), flaws.body())
    with pytest.warns(am.MarsWarning, match="rings"):
        found = am.reconstruct(scan, validate=True, **QUICK).validation
    assert found.error < found.fbp_error


def test_it_says_when_there_is_nothing_to_compare():
    with pytest.warns(am.MarsWarning, match="not done"):
        assert am.reconstruct(noisy(), validate=True, method="fbp").validation is None


def test_a_cone():
    geometry = cone_scans.cone(views=40)
    scan = am.Scan(geometry, counts=flaws.photons(cone_scans.ball_readings(geometry)), incident=2e4)
    found = am.reconstruct(scan, validate=True, **QUICK).validation
    assert 0 < found.error < found.fbp_error


def test_the_flag_on_a_stack(tmp_path, capsys):
    stack = noisy().replace(counts=np.stack([noisy(seed=k).counts for k in range(4)]))
    stack.save(path := tmp_path / "stack.npz")
    flags = ["--validate", "--method", "ep", "--iterations", "15"]
    assert main(["reconstruct", str(path), "-o", str(tmp_path / "v.npy"), *flags]) == 0
    assert str(am.reconstruct(stack, validate=True, **QUICK).validation) in capsys.readouterr().err
