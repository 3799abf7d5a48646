"""Learning a model from images."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import WATER, training_image

from astra_mars import InputError, learn, load_model
from astra_mars.model.patches import extract
from astra_mars.training.examples import sample

IMAGES = [training_image(seed) for seed in range(3)]
QUICK = {"layers": 2, "patch": 4, "iterations": 5, "patches": 2000}


@given(st.integers(1, 6), st.sampled_from([2, 3, 5, 8]), st.sampled_from([20, 1500, None]))
def test_the_cost_never_rises_and_the_transforms_stay_orthogonal(layers, patch, patches):
    model = learn(IMAGES[:2], layers, patch=patch, patches=patches, iterations=8)
    costs = np.array(model.record["cost"])
    assert np.all(np.diff(costs) <= 1e-5 * costs[1:]) and costs[-1] < costs[0]
    assert model.transforms.shape == (layers, patch**2, patch**2)
    assert np.allclose(model.transforms @ model.transforms.mT, np.eye(patch**2), atol=1e-5)


@pytest.mark.parametrize(("layers", "sparsity"), [(1, 0.1), (3, 0.05), (2, [0.1, 0.03])])
def test_thresholds_are_found_for_a_target_sparsity(layers, sparsity):
    record = learn(IMAGES, layers, sparsity=sparsity, iterations=40).record
    assert np.allclose(record["sparsity"], sparsity, rtol=0.15)
    assert np.all(np.diff(record["cost"][19:]) <= 1e-5 * record["cost"][-1])


def test_the_seed_decides_the_model_and_the_threads_do_not():
    one, three, other = (
        learn(iter(IMAGES), 2, patches=5000, iterations=3, seed=seed, threads=threads).transforms
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    assert np.array_equal(one, three) and not np.allclose(one, other, atol=1e-3)


def test_the_unit_of_the_images_does_not_matter():
    def cost(images, **options):
        return learn(images, **QUICK, **options).record["cost"][-1]

    attenuation = WATER * np.clip(1 + np.array(IMAGES) / 1000, 0, None)
    assert cost(attenuation, water=WATER) == pytest.approx(cost(IMAGES), rel=0.01)
    assert cost(300 * attenuation) == pytest.approx(cost(attenuation), rel=0.01)
    assert cost(attenuation) == pytest.approx(cost(IMAGES), rel=0.05)


def test_a_sample_is_of_distinct_patches_spread_by_area():
    small, large = np.arange(31.0**2).reshape(31, 31), -np.arange(1.0, 61**2 + 1).reshape(61, 61)
    every = np.hstack([extract(image, 2) for image in (small, large)])
    assert np.array_equal(sample([small, large], 2, None, 10**6, 0)[0], every)
    for images in ([small, large], [large, small]):
        drawn, count = sample(images, 2, 1000, 10**6, 0)
        assert count == 2 and len({*map(tuple, drawn.T)} & {*map(tuple, every.T)}) == 1000
        assert np.mean(drawn[0] >= 0) == pytest.approx(0.2, abs=0.04)


def test_memory_does_not_grow_with_the_number_of_images():
    def peak(count):
        tracemalloc.start()
        try:
            learn((IMAGES[0] + index for index in range(count)), **QUICK)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # imports
    assert peak(200) < 1.2 * peak(4)


def test_the_record_says_how_the_model_was_made(tmp_path):
    seen = []

    def callback(iteration, cost):
        seen.append(cost)
        return np.int64(iteration) == 3

    learned = learn(IMAGES, **QUICK, thresholds=(50, 20), seed=7, note="mine", callback=callback)
    learned.save(tmp_path / "mine.npz")
    model = load_model(tmp_path / "mine.npz")
    made = {"images": 3, "patches": 2000, "seed": 7, "iterations": 3, "note": "mine", "cost": seen}
    assert model.record == learned.record == model.record | made
    assert list(model.thresholds) == [50, 20]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"images": []}, "got none"),
        ({"images": "slices/"}, "load them first"),
        ({"images": [np.ones((9, 9))]}, "only flat"),
        ({"images": [IMAGES[0], np.ones((3, 50))]}, r"image 1: .*\(3, 50\)"),
        ({"images": [IMAGES[0] * np.nan]}, "finite"),
        ({"layers": 0}, "from 1 to 32"),
        ({"patch": 40}, "from 2 to 16"),
        ({"patches": 10**12}, "patches"),
        ({"thresholds": [1, 2, 3]}, "2 values"),
        ({"thresholds": [1, 2], "sparsity": 0.1}, "both"),
        ({"sparsity": 5}, "to 1"),
        ({"water": 0}, "positive"),
        ({"callback": 3}, "function"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        learn(**{"images": IMAGES} | QUICK | changes)
