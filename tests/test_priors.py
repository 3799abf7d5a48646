import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

import astra_mars as am
from astra_mars.model.layers import code_cost, shrink
from astra_mars.model.patches import extract, patch_grid
from astra_mars.model.recipe import Recipe
from astra_mars.priors import CompiledEdges, CompiledMars, EdgePreserving, Mars, mars_kernel
from astra_mars.runtime.threads import Workers

seeds = st.integers(0, 2**16)
ramps = st.sampled_from([0.0, 0.3, 2.5])
SHAPES = [((37, 51), box) for box in (2, 3, 8, (16, 2))]  # of an image and a patch
SHAPES += [((5, 37, 19), box) for box in (3, (4, 4, 4), (2, 3, 5))]


def penalty_parts(seed, size, layers, patch, ramp, dtype):
    random = np.random.default_rng(seed)
    length = np.prod(np.resize(patch, max(2, np.size(patch))))
    transforms = [ortho_group.rvs(length, random_state=random) for _ in range(layers)]
    profile = random.uniform(0.5, 2, (layers, length))
    recipe = Recipe(3.0, random.uniform(20, 90, layers), ramp, profile, (profile - 0.5) / 3, 5.0, 1)
    maps = random.uniform(0.5, 2, (2, *patch_grid(size, patch))).astype(dtype)
    maps[0, ..., 1, :] = 0  # patches that do not count, which the kernel skips
    return am.Model(np.array(transforms), recipe.gamma, box=patch), recipe, *maps


def picture(seed, size, dtype=np.float64):
    image = np.random.default_rng(seed).normal(0, 50, size).astype(dtype)
    image[: size[0] // 2, : size[1] // 2] = 0  # air, which the kernel skips
    return image


@given(seeds, st.integers(1, 4), st.sampled_from(SHAPES), ramps, st.sampled_from([8, 16]))
def test_the_kernel_equals_its_plain_twin(seed, layers, shapes, ramp, width):
    size, patch = shapes
    parts = penalty_parts(seed, size, layers, patch, ramp, np.float32)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(mars_kernel, "native_width", lambda: width)
        plain, compiled = Mars(*parts), CompiledMars(*parts, Workers(2))
    for sweep in range(3):  # later sweeps use the stored codes
        image = picture(seed + sweep, size, np.float32)
        (value, gradient), (our_value, ours) = plain.update(image), compiled.update(image)
        assert our_value == pytest.approx(value, rel=1e-4)
        # Rounding may put a rare coefficient on the other side of a hard threshold.
        error = np.quantile(np.abs(ours - gradient), 1.0 if ramp else 0.8)
        assert error < 2e-4 * np.abs(gradient).max()
    if ramp and layers > 1:
        codes = np.array(plain._codes[1:])[..., parts[2].ravel() > 0]
        assert np.allclose(compiled.deeper_codes(), codes, atol=0.05)


@given(
    st.floats(-200, 200), st.floats(1, 80), st.integers(1, 7), ramps, st.sampled_from([0.0, 0.2])
)
def test_shrinking_minimises_the_misfit_plus_the_price(value, threshold, m, ramp, tail):
    def cost(codes):
        paid = (
            code_cost(codes, threshold, m, ramp, tail)
            if ramp or tail
            else threshold**2 * (codes != 0)
        )
        return m * (value - codes) ** 2 + paid

    best = shrink(np.array([value]), threshold / np.sqrt(m), ramp, tail)
    assert cost(best)[0] <= cost(np.append(np.linspace(-220, 220, 20001), 0)).min() + 1e-6
    if not ramp and not tail:
        assert code_cost(best, threshold, m, 0.0)[0] == pytest.approx(threshold**2 * (best[0] != 0))


@given(seeds, st.integers(1, 4), ramps)
def test_the_mars_gradient_matches_finite_differences(seed, layers, ramp):
    size = 9, 11
    model, recipe, weights, _ = parts = penalty_parts(seed, size, layers, 3, ramp, float)
    penalty, image = Mars(*parts), picture(seed, size)
    penalty.update(image)

    def misfit(x):
        residual, total = extract(x, 3), 0.0
        for transform, codes in zip(model.transforms, penalty._codes, strict=True):
            residual = transform @ residual - codes
            total += recipe.beta * np.sum(weights.ravel() * residual**2)
        return total

    elsewhere, direction = picture(seed + 1, size), np.random.default_rng(seed).normal(size=size)
    for x in (image, elsewhere):
        slope = (misfit(x + direction) - misfit(x - direction)) / 2
        assert np.sum(penalty.gradient(x) * direction) == pytest.approx(slope, rel=1e-4, abs=0.1)


@given(seeds, st.integers(1, 4), ramps)
def test_a_sweep_never_raises_the_penalty(seed, layers, ramp):
    penalty = Mars(*penalty_parts(seed, (12, 12), layers, 3, ramp, float))
    values = np.array([penalty.update(picture(seed, (12, 12)))[0] for _ in range(5)])
    assert (np.diff(values) <= 1e-6 * values[0]).all()


@given(seeds, st.sampled_from([(5, 6), (3, 3, 4)]))
def test_ep_is_the_sum_over_pairs_with_a_true_gradient_and_majorizer(seed, size):
    random, delta, spacing = np.random.default_rng(seed), 20.0, 3.0
    strengths, (image, step) = random.uniform(1, 4, size), random.normal(0, 40, (2, *size))
    pairs = [(j, k) for j in np.ndindex(size) for k in np.ndindex(size) if j < k]

    def share(step):
        if len(step) == 3 and step[0]:
            return 0 if step[1:].any() else 2 / spacing**2
        return 1 / np.sum(step**2)

    def literal(x):
        return sum(
            np.sqrt(strengths[j] * strengths[k])
            * share(np.subtract(j, k))
            * delta**2
            * (np.hypot(1, (x[j] - x[k]) / delta) - 1)
            for j, k in pairs
            if np.abs(np.subtract(j, k)).max() == 1
        )

    penalty = EdgePreserving(strengths, delta, spacing)
    value, gradient = penalty.update(image)
    slope = (literal(image + 1e-5 * step) - literal(image - 1e-5 * step)) / 2e-5
    assert value == pytest.approx(literal(image))
    assert np.sum(gradient * step) == pytest.approx(slope, rel=1e-5, abs=1e-3)
    assert literal(image + step) <= value + slope + np.sum(penalty.curvature * step**2) / 2


@given(seeds, st.sampled_from([(1, 1), (1, 9), (9, 1), (1, 7, 20), (4, 190, 201)]))
def test_the_ep_kernel_equals_its_plain_twin(seed, size):
    parts = np.random.default_rng(seed).uniform(0, 4, size).astype("f4"), 10.0, 1.5
    image = picture(seed, size, np.float32)
    value, gradient = EdgePreserving(*parts).update(image)
    (one, ours), (two, again) = (CompiledEdges(*parts, Workers(n)).update(image) for n in (1, 2))
    assert one == two == pytest.approx(value, rel=1e-5) and np.array_equal(ours, again)
    assert np.allclose(ours, gradient, atol=1e-3)


def test_a_flat_model_takes_a_volume_slice_by_slice():
    model, recipe, *maps = penalty_parts(0, (3, 9, 11), 2, 3, 0.3, float)
    volume = picture(0, (3, 9, 11))
    slices = [Mars(model, recipe, *own).update(x)[1] for x, *own in zip(volume, *maps, strict=True)]
    assert np.allclose(Mars(model, recipe, *maps).update(volume)[1], slices)


def test_a_recipe_survives_the_model_file(tmp_path):
    model, recipe, *_ = penalty_parts(0, (9, 9), 2, 3, 0.3, float)
    am.Model(model.transforms, model.thresholds, recipe=recipe).save(tmp_path / "tuned.npz")
    read = am.load_model(tmp_path / "tuned.npz").recipe
    assert (read.beta, read.gamma, read.ramp) == (recipe.beta, recipe.gamma, recipe.ramp)
    assert np.array_equal(read.profile, recipe.profile) and np.array_equal(read.tail, recipe.tail)
    assert (read.edges, read.stride) == (5, 1)
