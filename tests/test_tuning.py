"""Tuning a model for reconstruction."""

import dataclasses

import numpy as np
import pytest
from phantoms import training_image
from scipy import ndimage

import astra_mars as am
from astra_mars.cli import main
from astra_mars.model.recipes import default_recipe
from astra_mars.training.crops import LocalScan, draw_crop
from astra_mars.training.tuner import Tuner, error_gradient

IMAGES = [np.maximum(training_image(seed) + 1000, 0) for seed in range(3)]
BLOBS = 1000.0 * (
    ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(12, 40, 40)), 2) > 0
)


def with_recipe(model, **changes):
    return dataclasses.replace(model, recipe=dataclasses.replace(default_recipe(model), **changes))


def local_scans(count):
    random = np.random.default_rng(5)
    return [LocalScan(draw_crop(IMAGES, (8, 8), random), (8, 8), random) for _ in range(count)]


@pytest.mark.parametrize("factor", [0.5, 5])
def test_the_slope_points_back_to_a_good_weight(factor):
    model, (scan,) = am.load_model("st"), local_scans(1)
    beta = factor * default_recipe(model).beta
    less, (_, slopes), more = (
        error_gradient(with_recipe(model, beta=beta * step), scan, 80) for step in (0.9, 1, 1 / 0.9)
    )
    measured = (more[0] - less[0]) / (2 * np.log(1 / 0.9)) * scan.certainty**0.4
    assert 0.3 < slopes["beta"][0] / measured < 1.5


def test_tuning_lowers_the_error_on_crops_that_it_did_not_see():
    model = am.load_model("st")
    tuner = Tuner(model, default_recipe(model), IMAGES, seed=0)

    def error():
        return np.mean([error_gradient(tuner.model(), scan, 40)[0] for scan in local_scans(6)])

    before = error()
    assert len(list(tuner.run(60))) == 60
    assert error() < 0.97 * before


def test_a_volume_is_learned_and_tuned_by_the_command(tmp_path):
    np.save(tmp_path / "v.npy", BLOBS * 2e-5)
    flags = "--patch 4x4x4 --layers 2 --iterations 3 --patches 2000 --tune 3 --water 0.02"
    assert main(["learn", f"{tmp_path}/v.npy", "-o", f"{tmp_path}/m.npz", *flags.split()]) == 0
    model = am.load_model(tmp_path / "m.npz")
    assert (model.box, model.layers, model.record["tuning_steps"]) == ((4, 4, 4), 2, 3)
    assert model.recipe.edges > 0 and model.recipe.tail.shape == (2, 64)


def test_the_callback_counts_on_and_may_stop_the_tuning():
    seen = []

    def callback(iteration, _):
        seen.append(iteration)
        return iteration == 4

    model = am.learn(IMAGES, 1, patch=3, iterations=2, patches=500, tune=True, callback=callback)
    assert seen == [1, 2, 3, 4] and model.record["tuning_steps"] == 2


def test_images_of_one_patch_can_be_tuned_on():
    tiny = [image[40:44, 30:35] for image in IMAGES] + [np.eye(4) * 1000]
    assert np.isfinite(am.learn(tiny, 2, patch=4, iterations=2, tune=3).recipe.beta)
