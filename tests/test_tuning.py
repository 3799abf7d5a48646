"""Tuning a model for reconstruction."""

import copy
import dataclasses

import numpy as np
import pytest
from phantoms import training_image
from scipy import ndimage

import astra_mars as am
from astra_mars.cli import main
from astra_mars.model.recipe_rules import default_recipe
from astra_mars.pipeline.defaults import ERROR_FALL
from astra_mars.training.crops import CropScan, draw_crop
from astra_mars.training.tuner import NEGLIGIBLE, Tuner, error_gradient

IMAGES = [np.maximum(training_image(seed) + 1000, 0) for seed in range(3)]
SETTLED = 150  # iterations
BLOBS = 1000.0 * (
    ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(12, 40, 40)), 2) > 0
)


def local_scans(count):
    random = np.random.default_rng(5)
    return [CropScan(draw_crop(IMAGES, (8, 8), random), (8, 8), random) for _ in range(count)]


@pytest.fixture(scope="module")
def settled():
    """A tuner of two layers, a small scan, and the gradient from runs that have settled."""
    model = am.learn(IMAGES, 2, patch=3, iterations=10, patches=2000)
    # Heavy tails and long ramps leave one minimum, so that the error is a smooth function.
    recipe = dataclasses.replace(default_recipe(model), ramp=1.8, tail=0.5)
    tuner = Tuner(model, recipe, IMAGES, seed=0)
    scan = CropScan(IMAGES[0][10:34, 10:34], model.box, np.random.default_rng(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("astra_mars.training.tuner._PUSHED", {2: SETTLED})
        return tuner, scan, error_gradient(tuner.model(), scan, SETTLED)[1]


@pytest.mark.parametrize("name", ["beta", "edges", "level", "threshold", "ramp", "tail", "turn"])
def test_each_gradient_equals_a_finite_difference(settled, name):
    tuner, scan, gradient = settled
    direction = gradient[name] / np.abs(gradient[name]).max()
    if name == "turn":
        direction[:, 0] = direction[:, :, 0] = 0  # the filter of the mean stays

    def error(step):
        moved = copy.deepcopy(tuner)
        moved.move(name, step * direction)
        return error_gradient(moved.model(), scan, SETTLED)[0]

    step = 0.02 if name == "turn" else 0.05
    measured = (error(step) - error(-step)) / (2 * step)
    # The tuner scales the gradient, so that every dose counts alike and a tiny error not at all.
    scale = scan.certainty**ERROR_FALL * error(0) / np.hypot(error(0), NEGLIGIBLE)
    assert np.sum(gradient[name] * direction) == pytest.approx(scale * measured, rel=0.1)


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
