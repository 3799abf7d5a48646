"""A penalty that a user brings, through public names alone."""

import numpy as np
import pytest
from small_stacks import GEOMETRY, phantom, stack

import astra_mars as am

SCAN = stack(4)


class Ridge:
    """1/2 sum weight k (x - level)^2"""

    def __init__(self, certainty, weight=1e3, level=0.0):
        self.curvature, self.level = weight * certainty, level

    def update(self, image):
        gradient = self.gradient(image)
        return np.sum(gradient * (image - self.level)) / 2, gradient

    def gradient(self, image):
        return self.curvature * (image - self.level)


@pytest.mark.parametrize("solver", ["fast", "lalm"])
def test_it_takes_the_place_of_mars_and_sees_the_solvers_units(solver):
    assert isinstance(Ridge(1), am.Penalty)
    options = {"solver": solver, "iterations": 20}
    pinned = am.reconstruct(SCAN.slice(0), prior=lambda k: Ridge(k, 1e12, 500), **options)
    np.testing.assert_allclose(pinned.image, pinned.settings["scale"] / 2, rtol=1e-3)
    assert pinned.settings["model"] is None
    free = am.reconstruct(SCAN.slice(0), prior=Ridge, **options)
    assert np.abs(free.image - phantom()).mean() < 2e-3
    assert np.array_equal(am.reconstruct(SCAN.slice(0), **free.settings).image, free.image)


def test_strength_scales_it():
    weak = am.reconstruct(SCAN.slice(0), prior=Ridge, strength=3, iterations=5)
    strong = am.reconstruct(SCAN.slice(0), prior=lambda k: Ridge(k, 8e3), iterations=5)
    np.testing.assert_allclose(weak.image, strong.image, atol=1e-6)


@pytest.mark.parametrize(("dimensions", "shapes"), [(None, [(32, 32)] * 4), (3, [(4, 32, 32)])])
def test_it_gets_slices_unless_a_volume_is_asked_for(dimensions, shapes):
    seen = []
    prior = lambda k: seen.append(k.shape) or Ridge(k)  # noqa: E731
    am.reconstruct(SCAN, prior=prior, dimensions=dimensions, iterations=1)
    assert seen == shapes


def test_a_checkpoint_resumes_for_the_same_prior_alone(tmp_path):
    def done_before(weight, stop=None):
        counts = []
        options = {"prior": lambda k: Ridge(k, weight), "iterations": 2}
        options["callback"] = lambda done, _: counts.append(done) or done == stop
        try:
            am.reconstruct_volume(SCAN, tmp_path / "v.npy", **options)
        except am.Cancelled:
            assert stop
        return counts[0]

    assert [done_before(1e3, stop=2), done_before(1.1e3, stop=1), done_before(1e3)] == [0, 0, 2]


def spoiled(**changes):
    def make(certainty):
        vars(penalty := Ridge(certainty)).update(changes)
        return penalty

    return make


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": Ridge(1)}, "expected a function"),
        ({"prior": lambda k: k}, "no curvature or update"),
        ({"prior": spoiled(curvature=np.ones((3, 3)))}, r"curvature of the certainty's shape"),
        ({"prior": spoiled(curvature=-1)}, "0 or more"),
        ({"prior": spoiled(curvature=[[1, 2], [3]])}, "curvature: expected an array"),
        (
            {"prior": spoiled(curvature=0, gradient=lambda x: 1e15 * x), "lower": -np.inf},
            "curvature is below",
        ),
        ({"prior": spoiled(update=lambda x: x)}, r"\(value, gradient\)"),
        ({"prior": spoiled(update=lambda x: (0, x.ravel()))}, "gradient of the certainty's shape"),
        ({"prior": spoiled(update=lambda x: (np.nan, x))}, "value: expected a finite number"),
        ({"prior": spoiled(update=lambda x: (0, x * np.nan))}, "gradient: .* NaN"),
        ({"prior": Ridge, "model": "mars2"}, "takes the place of MARS"),
        ({"prior": Ridge, "method": "ep"}, "method ep has none"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_faulty_one_is_named(options, words):
    with pytest.raises(am.InputError, match=words):
        am.Reconstructor(GEOMETRY)(SCAN.slice(0), **options)


def test_coding_the_start_keeps_algorithm_2_from_throwing_it_away():
    options = {"paper": True, "model": "mars2", "solver": "lalm", "iterations": 1}
    printed, coded = (
        am.reconstruct(SCAN.slice(0), init=phantom(), code_start=way, **options).image - phantom()
        for way in (False, True)
    )
    assert np.abs(coded).mean() < 0.5 * np.abs(printed).mean()
