"""The layer recursion against the paper's own formulas, and the model file."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import WATER, disc_image, scanner
from scipy.linalg import expm
from scipy.stats import ortho_group

from astra_mars import InputError, Model, load_model
from astra_mars.model import PRETRAINED
from astra_mars.model.layers import back_sums, update_codes, update_transform
from astra_mars.model.learner import Learner
from astra_mars.model.patches import coverage, extract, overlap_add, patch_grid
from astra_mars.runtime.threads import Workers

VERSION_1 = Path(__file__).with_name("data") / "model_v1.npz"
seeds, depths = st.integers(0, 2**32 - 1), st.integers(1, 5)


def state(seed, layers, columns):
    """Random 2 x 2 patches, transforms, sparse codes and thresholds."""
    random = np.random.default_rng(seed)
    transforms = [ortho_group.rvs(4, random_state=random) for _ in range(layers)]
    codes = random.normal(size=(layers, 4, columns)) * (random.random((layers, 4, columns)) < 0.5)
    return random.normal(size=(4, columns)), transforms, list(codes), random.uniform(0.3, 2, layers)


def residuals(patches, transforms, codes):
    layers = zip(transforms, codes, strict=True)
    return [*itertools.accumulate(layers, lambda r, o_z: o_z[0] @ r - o_z[1], initial=patches)]


def cost(patches, transforms, codes, thresholds):
    misfit = sum(np.sum(r**2) for r in residuals(patches, transforms, codes)[1:])
    return misfit + sum(t**2 * np.count_nonzero(z) for t, z in zip(thresholds, codes, strict=True))


def literal_sum(transforms, codes, layer):
    """sum_{i > l} B_l^i, where B_l^i = sum_{k = l+1..i} O_{l+1}' ... O_k' Z_k."""
    total = np.zeros_like(codes[0])
    for i in range(layer + 1, len(codes)):
        for k in range(layer + 1, i + 1):
            term = codes[k]
            for s in range(k, layer, -1):
                term = transforms[s].T @ term
            total += term
    return total


def replaced(items, index, item):
    return [*items[:index], item, *items[index + 1 :]]


@given(seeds, depths)
def test_the_recursion_equals_the_papers_sums(seed, layers):
    _, transforms, codes, _ = state(seed, layers, 6)
    for layer, back in enumerate(back_sums(transforms, codes)):
        assert np.allclose((layers - layer) * back, literal_sum(transforms, codes, layer))


@given(seeds, depths)
def test_the_code_update_beats_the_best_codes_on_every_support(seed, layers):
    patch, transforms, codes, thresholds = state(seed, layers, 1)

    def cost_at(layer, z):
        return cost(patch, transforms, replaced(codes, layer, z), thresholds)

    def misfit(layer, z):
        return np.concat(residuals(patch, transforms, replaced(codes, layer, z))[1:], axis=None)

    for layer, back in enumerate(back_sums(transforms, codes)):
        at_zero = misfit(layer, np.zeros((4, 1)))
        slope = np.stack([misfit(layer, unit[:, None]) - at_zero for unit in np.eye(4)], 1)
        best = np.inf
        for support in map(np.array, itertools.product([False, True], repeat=4)):
            z = np.zeros((4, 1))
            z[support, 0] = np.linalg.lstsq(slope[:, support], -at_zero)[0]
            best = min(best, cost_at(layer, z))
        residual = residuals(patch, transforms, codes)[layer]
        z, _ = update_codes(transforms[layer], residual, back, thresholds[layer], layers - layer)
        assert cost_at(layer, z) == pytest.approx(best)


@given(seeds, depths)
def test_no_orthogonal_matrix_near_or_far_beats_the_transform_update(seed, layers):
    patches, transforms, codes, thresholds = state(seed, layers, 30)
    random = np.random.default_rng(seed)
    near = [expm(1e-3 * (k - k.T)) for k in random.normal(size=(10, 4, 4))]
    turns = [*near, *(turn.T for turn in near), *ortho_group.rvs(4, 20, random_state=random)]
    for layer, back in enumerate(back_sums(transforms, codes)):
        residual = residuals(patches, transforms, codes)[layer]
        best = update_transform(residual @ (codes[layer] + back).T)
        least, *others = (
            cost(patches, replaced(transforms, layer, turn @ best), codes, thresholds)
            for turn in [np.eye(4), *turns]
        )
        assert least < min(others)


@given(seeds, depths)
def test_the_learner_is_algorithm_1(seed, layers):
    patches, *_ = state(seed, layers, 400)
    thresholds = np.linspace(2, 0.5, layers)
    learner = Learner(patches, layers, Workers(1), thresholds)
    dct = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    transforms = [np.kron(dct, dct)] + [np.eye(4)] * (layers - 1)
    codes = [np.zeros_like(patches)] * layers
    for _ in range(3):
        for layer, m in enumerate(range(layers, 0, -1)):
            residual = residuals(patches, transforms, codes)[layer]
            back = literal_sum(transforms, codes, layer) / m
            values = transforms[layer] @ residual - back
            codes[layer] = values * (abs(values) >= thresholds[layer] / np.sqrt(m))
            u, _, vt = np.linalg.svd(residual @ (codes[layer] + back).T)
            transforms[layer] = vt.T @ u.T
        assert learner.step() == pytest.approx(cost(patches, transforms, codes, thresholds))
    assert np.allclose(learner.transforms, transforms)


@given(st.integers(2, 5), st.integers(5, 9), st.integers(5, 9))
def test_patches_and_their_adjoint(patch, rows, columns):
    random = np.random.default_rng(0)
    image, grid = random.random((rows, columns)), patch_grid((rows, columns), patch)
    patches = extract(image, patch)
    for column, (i, j) in zip(patches.T, np.ndindex(grid), strict=True):
        assert np.array_equal(column, image[i : i + patch, j : j + patch].ravel())
    other, weights = random.random(patches.shape), random.random(grid)
    back = overlap_add(other, image.shape, patch)
    assert np.vdot(patches, other) == pytest.approx(np.vdot(image, back))
    weighted = overlap_add(patches * weights.ravel(), image.shape, patch)
    assert np.allclose(weighted, coverage(weights, patch) * image)


@pytest.mark.parametrize("name", PRETRAINED)
def test_a_pretrained_model_is_whole_and_gives_credit(name):
    model = load_model(name)
    assert model.layers == (int(name[4]) if name[4:5].isdigit() else 3 if "2d" in name else 1)
    assert np.allclose(model.transforms @ model.transforms.mT, np.eye(64), atol=1e-5)
    assert not set(str(model)) & set(",;")
    assert ("Mayo" if model.dimensions == 2 else "qim3d") in model.record["note"]
    assert not (model.transforms.flags.writeable or model.thresholds.flags.writeable)


def test_residual_images_begin_with_the_image_and_fade():
    image, model = disc_image(scanner(size=(64, 70))), load_model("mars3")
    layers = model.residual_images(image)
    assert layers.shape == (3, 64, 70) and np.allclose(layers[0], image, atol=1e-7)
    assert 0 < np.abs(layers[1:]).max() < 0.1 * WATER
    assert np.allclose(model.residual_images(4 * image, water=4 * WATER), 4 * layers)


def test_a_version_1_file_opens_whole_and_survives_saving(tmp_path):
    load_model(VERSION_1).save(tmp_path / "copy.model")
    for model in (load_model(VERSION_1), load_model(str(tmp_path / "copy.model"))):
        assert np.array_equal(model.transforms[0, 1], [0.5, -0.5, 0.5, -0.5])
        assert np.array_equal(model.transforms[1], np.eye(4)[::-1])
        assert (model.layers, model.patch, list(model.thresholds)) == (2, 2, [80, 60])
        assert model.record == {"note": "kept for tests, \u00e9", "cost": [2.0, 1.0]}
    assert [path.name for path in tmp_path.iterdir()] == ["copy.model"]


def test_a_version_2_file_opens_whole_and_only_what_needs_it_is_written_so(tmp_path):
    load_model(VERSION_1.with_name("model_v2.npz")).save(tmp_path / "box.npz")
    for model in map(load_model, (VERSION_1.with_name("model_v2.npz"), tmp_path / "box.npz")):
        assert (model.box, model.patch, model.dimensions) == ((2, 1, 2), (2, 1, 2), 3)
        assert np.array_equal(model.transforms, load_model(VERSION_1).transforms)
        assert (model.recipe.beta, model.recipe.gamma, model.recipe.ramp) == (9, (8, 7), (1, 2))
    load_model("mars3-tuned").save(tmp_path / "square.npz")
    versions = [np.load(tmp_path / name)["format_version"] for name in ("square.npz", "box.npz")]
    assert versions == [1, 2]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format_version": 2}, "expected box"),
        ({"format_version": 2, "box": [2, 2, 2]}, r"\(layers, 8, 8\)"),
        ({"transforms": None}, "expected a model file"),
        ({"transforms": np.ones((2, 4, 4))}, "orthogonal"),
        ({"transforms": np.full((2, 4, 4), np.nan)}, "finite"),
        ({"transforms": np.eye(4)}, r"got \(4, 4\)"),
        ({"transforms": np.eye(5)[None]}, r"got \(1, 5, 5\)"),
        ({"thresholds": [80]}, "2 values"),
        ({"thresholds": [80, -1]}, "at least 0"),
        ({"record": "{"}, "JSON"),
        ({"record": {"a": "pickle"}}, "plain arrays"),
    ],
)
def test_a_wrong_model_file_is_refused(tmp_path, changes, cause):
    with np.load(VERSION_1) as arrays:
        kept = {
            name: value for name, value in (dict(arrays) | changes).items() if value is not None
        }
    np.savez(tmp_path / "wrong.npz", **kept)
    with pytest.raises(InputError, match=f"^[^\n]*wrong.npz: [^\n]*{cause}[^\n]*$"):
        load_model(tmp_path / "wrong.npz")


def test_a_damaged_model_file_is_never_misread(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "damaged.npz"
    good, refused = load_model(VERSION_1), 0
    for at in range(0, len(whole), 7):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(content)
            try:
                model = load_model(path)
            except InputError:
                refused += 1
                continue
            assert np.array_equal(model.transforms, good.transforms)
            assert np.array_equal(model.thresholds, good.thresholds) and model.record == good.record
    assert refused > len(whole) / 7


def test_paths_that_cannot_serve_are_named(tmp_path):
    with pytest.raises(InputError, match=r"mars5.*got mars4"):
        load_model("mars4")
    with pytest.raises(InputError, match="cannot be read"):
        load_model(tmp_path)
    for path in (tmp_path / "absent" / "model.npz", VERSION_1 / "model.npz"):
        with pytest.raises(InputError, match="cannot be written"):
            Model(np.eye(4)[None], [1]).save(path)
