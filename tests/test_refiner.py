"""The refiner: its network, its file, its place in a run, and its training."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest
from cuda_stand_in import StandIn
from numpy.testing import assert_allclose, assert_array_equal
from phantoms import disc_image, noisy_scan, scanner, training_image, turn
from scipy import ndimage

import astra_mars as am
from astra_mars.cli import main
from astra_mars.model import convolution
from astra_mars.model import refiner as refiners
from astra_mars.model.refiner import FEATURES, Refiner, features, load_refiner
from astra_mars.pipeline import defaults
from astra_mars.pipeline.refinement import residual_image
from astra_mars.projectors import make_operator
from astra_mars.runtime.device import Device, to_host
from astra_mars.runtime.threads import Workers

GEOMETRY = scanner(size=(32, 32), pixel=2.0, channels=48, pitch=2.0, angles=turn(48, 180))
SCAN, QUICK = noisy_scan(GEOMETRY), {"iterations": 8, "threads": 1}
STORED = Path(__file__).parent / "data" / "refiner_v2.npz"


def random_refiner(dimensions, gain=1.0):
    random, taps, cell = np.random.default_rng(0), (2,) * dimensions, 2**dimensions
    shapes = (*taps, FEATURES * cell, 5), (2, 2, *taps, 5, 5), (*taps, 5, cell)
    head, blocks, tail = (random.normal(0, 0.2, shape) for shape in shapes)
    return Refiner(head, blocks, gain * tail)


def random_inputs(*shape):
    return np.float32(np.random.default_rng(1).uniform(0.5, 100, (3, *shape)))


@pytest.mark.parametrize("size", [(2, 2), (7, 10), (3, 4, 8), (8, 6, 5)])
@pytest.mark.parametrize(("outputs", "rim", "least"), [(4, 0, -np.inf), (53, 1, 0.0)])
def test_the_compiled_convolution_equals_its_twin(size, outputs, rim, least):
    random = np.random.default_rng(0)
    cells = random.standard_normal((*size, 5), np.float32)
    weights = random.standard_normal((*[2] * len(size), 5, outputs), np.float32)
    expected = convolution.convolved(cells, weights, rim, least)
    found = convolution.compiled(Workers(2), cells, weights, rim, least, onto=expected + 1)
    assert_allclose(found, 2 * expected + 1, atol=1e-4)


@pytest.mark.parametrize("shape", [(61, 45), (1, 3), (37, 5, 30)])
def test_tiles_leave_no_seam(shape, monkeypatch):
    refiner, given = random_refiner(len(shape)), random_inputs(*shape)
    whole = refiner(*given)
    monkeypatch.setitem(refiners._TILE, len(shape), (13,) * len(shape))
    assert_allclose(refiner(*given), whole, atol=1e-5 * np.abs(whole).max())
    assert whole.shape == shape and whole.all()


def test_a_flat_image_that_fits_its_readings_gets_no_correction():
    flat = np.full((9, 20, 20), 700, np.float32)
    assert not random_refiner(3)(flat, 0 * flat, flat / 70, 3.0).any()


def test_the_residual_image_is_the_fbp_of_the_residual():
    geometry = scanner(angles=turn(120, 180))
    operator, (rows, columns) = make_operator(geometry), np.indices(geometry.size)
    missed = np.float32(np.exp(-((rows - 25) ** 2 + (columns - 36) ** 2) / 8))
    weights = np.full(geometry.shape, 900, np.float32)
    gradient = operator.adjoint(-weights * operator.forward(missed))
    found = residual_image(gradient, defaults.certainty(operator.adjoint(weights)))
    blur = (4 / 12) ** 0.5  # of a pixel and a detector cell, each met twice
    assert_allclose(found, ndimage.gaussian_filter(missed, blur), atol=0.03)


def test_a_correction_that_spoils_the_fit_is_scaled_back(tmp_path):
    def misfit(image):
        residual = am.Reconstructor(GEOMETRY).project(image) - SCAN.line_integrals()
        return np.sum(SCAN.counts * residual**2)

    random_refiner(2, gain=30).save(tmp_path / "wild.npz")
    plain = am.reconstruct(SCAN, refine=False, **QUICK).image
    wild = am.reconstruct(SCAN, refiner=tmp_path / "wild.npz", **QUICK).image
    assert np.abs(wild - plain).max() > 0.01 * plain.max()
    assert misfit(wild) < 1.2 * misfit(plain)


def test_recorded_settings_repeat_the_refined_image_and_steps_are_undisturbed():
    result = am.reconstruct(SCAN, refiner=STORED, **QUICK)
    assert (result.settings["refine"], result.settings["refiner"]) == (True, str(STORED))
    assert_array_equal(am.reconstruct(SCAN, **result.settings).image, result.image)
    run = am.Reconstructor(GEOMETRY, threads=1).start(SCAN, refiner=STORED)
    for _ in range(QUICK["iterations"]):
        run.step()
        latest = run.result()
    assert_array_equal(latest.image, result.image)
    assert_array_equal(run.image, am.reconstruct(SCAN, refine=False, **QUICK).image)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ep"},
        {"method": "fbp"},
        {"method": "st"},
        {"paper": True},
        {"model": "mars-2d"},
        {"beta": 1e4},
        {"iterations": 0},
        {"refine": False, "refiner": STORED},
    ],
)
def test_only_the_default_method_is_refined_unasked(options):
    settings = am.reconstruct(SCAN, **{"iterations": 1} | options).settings
    assert (settings["refine"], settings["refiner"]) == (False, None)


def test_the_default_is_refined_and_beats_ep_on_flat_discs():
    geometry = scanner(angles=turn(96, 180))
    server, scan = am.Reconstructor(geometry, threads=1), noisy_scan(geometry)
    results = server(scan), server(scan, refine=False), server(scan, method="ep")
    fine = geometry.replace(size=(256, 256), pixel=0.25)
    truth = disc_image(fine).reshape(64, 4, 64, 4).mean((1, 3))
    refined, plain, ep = (np.std(result.image - truth) for result in results)
    assert results[0].settings["refiner"] == defaults.REFINERS[2]
    assert refined < 0.97 * plain and refined < ep

    # Lengths in metres give the same image, in another unit.
    in_metres = geometry.replace(pixel=1e-3, pitch=1e-3)
    image = am.reconstruct(scan.replace(geometry=in_metres), threads=1).image
    assert np.std(image / 1000 - results[0].image) < 0.1 * refined


@pytest.mark.parametrize("name", defaults.REFINERS.values())
@pytest.mark.parametrize("level", [0, 1000])
def test_a_shipped_refiner_makes_nothing_out_of_noise(name, level):
    refiner = load_refiner(name)
    flat = np.full((16, 32, 32)[-refiner.dimensions :], level, np.float32)
    noise = 110 * np.random.default_rng(0).standard_normal(flat.shape, np.float32)  # as at k = 1
    correction = refiner(flat, noise, np.ones_like(flat))
    assert correction.std() < 0.1 * noise.std() and abs(correction.mean()) < 3
    assert "qim3d" in refiner.record["note"]


def test_asking_in_vain_is_said(tmp_path):
    with pytest.warns(am.MarsWarning, match="not refined, as the method is ep"):
        am.reconstruct(SCAN, method="ep", refine=True, iterations=1)
    random_refiner(3).save(tmp_path / "r.npz")
    with pytest.raises(am.InputError, match="for volumes"):
        am.reconstruct(SCAN, refiner=tmp_path / "r.npz")


def test_validation_judges_the_image_with_and_without_the_refiner():
    refined, plain = (
        am.reconstruct(SCAN, validate=True, refiner=STORED, refine=refine, **QUICK).validation
        for refine in (True, False)
    )
    assert refined.unrefined_error == pytest.approx(plain.error) != refined.error
    assert plain.unrefined_error is None and len(refined) == 3
    assert "without the refiner" in str(refined)


def test_a_file_of_each_version_opens_and_corrects_as_it_did():
    assert_array_equal(load_refiner(STORED).head, random_refiner(2, gain=0.1).head)
    first = load_refiner(STORED.with_name("refiner_v1.npz"))
    correction = first(*random_inputs(9, 12)[:2], np.ones((9, 12), np.float32), 3.0)
    assert_allclose(correction[4, :4], [4.5926, -6.2264, 1.8625, 1.0983], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"refiner_version": 3}, "upgrade"),
        ({"tail": np.zeros((2, 2, 5, 3))}, "tail: expected shape"),
        ({"head": np.full((2, 2, 24, 5), np.nan)}, "head"),
        ({"refiner_version": 1, "head": np.zeros((2, 2, 8, 5))}, "three features"),
        ({"record": np.array([{}], object)}, "plain arrays"),
        ({"record": "{"}, "damaged"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, message):
    with np.load(STORED) as arrays:
        np.savez(tmp_path / "r.npz", **dict(arrays) | change)
    with pytest.raises(am.InputError, match=message):
        load_refiner(tmp_path / "r.npz")


@pytest.mark.parametrize("shape", [(10, 12), (4, 6, 8)])
def test_the_network_that_is_trained_is_the_one_that_runs(shape):
    torch = pytest.importorskip("torch")
    from astra_mars.training.network import Trainer, network

    refiner, given = random_refiner(len(shape)), random_inputs(*shape)
    trainer = Trainer(refiner, np.random.default_rng(0))
    twin = network(torch.from_numpy(features(*given, 1.0)[None]), trainer.kernels)
    assert_allclose(twin.detach()[0], refiner(*given), atol=1e-3)
    assert_array_equal(trainer.refiner({}).blocks, refiner.blocks)


def test_training_lowers_the_error_of_its_pair():
    pytest.importorskip("torch")
    from astra_mars.training.network import Trainer, thread_limit, untrained
    from astra_mars.training.pairs import Pair

    random, ones = np.random.default_rng(0), np.ones((64, 64), np.float32)
    noise = 40 * random.standard_normal(ones.shape, np.float32)
    pair = Pair(1000 + noise, -3 * noise, ones, 1.0, 1000 * ones)
    small = untrained(2, random)
    trainer = Trainer(dataclasses.replace(small, blocks=small.blocks[:1]), random)
    assert trainer.add(pair) == pytest.approx(40, rel=0.05)
    with thread_limit(1):
        assert len(list(trainer.run(250))) == 250
    assert np.std(noise + trainer.refiner({})(*pair[:3])) < 36


def test_the_command_trains_a_refiner_for_volumes(tmp_path):
    pytest.importorskip("torch")
    np.save(tmp_path / "v.npy", [training_image(seed) for seed in range(5)])
    flags = "--refiner --dimensions 3 --scans 1 --steps 2 --threads 1"
    assert main(["learn", f"{tmp_path}/v.npy", "-o", f"{tmp_path}/r.npz", *flags.split()]) == 0
    refiner = load_refiner(tmp_path / "r.npz")
    assert (refiner.dimensions, refiner.record["steps"]) == (3, 2) and refiner.tail.any()


def test_training_without_pytorch_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "astra_mars.training.network", raising=False)
    with pytest.raises(am.InputError, match=r"astra-mars\[train\]"):
        am.learn_refiner([training_image()])


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 8)])
def test_the_gpu_path_gives_the_cpus_correction(shape, monkeypatch):
    StandIn(monkeypatch, cupy=True)
    device, refiner = Device.find("cuda"), random_refiner(len(shape))

    def correction(image, gradient, certainty):
        return refiner(image, residual_image(1e8 * gradient, certainty), certainty)

    given = random_inputs(*shape)
    with device.use():
        found = to_host(correction(*map(device.put, given)))
    expected = correction(*given)
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
