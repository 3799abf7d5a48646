"""The solvers and the plain penalties use the array API alone, so CuPy can stand in for NumPy."""

import array_api_strict
import numpy as np
import pytest
from astra_scripts import error
from phantoms import disc_image, disc_sinogram, scanner, turn

import astra_mars as am
from astra_mars.model.recipe import Recipe
from astra_mars.priors import EdgePreserving, Mars
from astra_mars.runtime.device import to_host
from astra_mars.solvers import AlternatingLalm, FastSolver, Problem, SubsetLalm

GEOMETRY = scanner(size=(16, 18), pixel=4.0, channels=24, pitch=4.0, angles=turn(20, 180, 1))
TRUTH = 5e4 * disc_image(GEOMETRY)


class Dense:
    """An operator whose arrays all belong to the library `xp`."""

    def __init__(self, xp, matrix):
        self._xp, self._host, self.size = xp, matrix, GEOMETRY.size
        self.shape = matrix.shape[:2]
        self._matrix = xp.asarray(matrix.reshape(-1, matrix.shape[2]))

    def forward(self, image):
        return self._xp.reshape(self._matrix @ self._xp.reshape(image, (-1,)), self.shape)

    def adjoint(self, sinogram):
        return self._xp.reshape(self._xp.reshape(sinogram, (-1,)) @ self._matrix, self.size)

    def subsets(self, count):
        parts = [np.arange(first, self.shape[0], 2) for first in range(2)]
        return [(views, Dense(self._xp, self._host[views])) for views in parts]


@pytest.fixture(scope="module")
def matrix():
    operator = am.Reconstructor(GEOMETRY, device="cpu").linear_operator()
    columns = operator @ np.eye(operator.shape[1], dtype=np.float32)
    return np.float32(columns / GEOMETRY.pixel).reshape(*GEOMETRY.shape, -1)


def penalty(xp, name):
    if name == "ep":
        return EdgePreserving(xp.full(GEOMETRY.size, 0.5, dtype=xp.float32), 20.0)
    model = am.load_model(name)
    ones = xp.ones((9, 11), dtype=xp.float32)
    return Mars(model, Recipe(0.02, [40.0] * model.layers, 0.5), ones, ones)


@pytest.mark.parametrize("name", ["ep", "st", "mars3"])
def test_penalties_match_numpys(name):
    found = []
    for xp in (np, array_api_strict):
        regularizer = penalty(xp, name)
        value, slope = regularizer.update(xp.asarray(TRUTH))
        arrays = slope, regularizer.gradient(xp.asarray(TRUTH + 5)), regularizer.curvature
        assert all(array.dtype == xp.float32 for array in arrays)
        found.append([value, *map(to_host, arrays)])
    for plain, strict in zip(*found, strict=True):
        assert error(strict, plain) < 1e-5


@pytest.mark.parametrize(
    ("solver", "name"),
    [(FastSolver, "ep"), (FastSolver, "mars3"), (AlternatingLalm, "mars3"), (SubsetLalm, "ep")],
)
def test_solvers_match_numpys(matrix, solver, name):
    images, start = [], 0.7 * TRUTH + 100
    for xp in (np, array_api_strict):
        sinogram = xp.asarray(5e4 * disc_sinogram(GEOMETRY) / GEOMETRY.pixel)
        problem = Problem(Dense(xp, matrix), sinogram, xp.ones_like(sinogram), penalty(xp, name))
        image = solver(problem, xp.asarray(start)).run(10)
        assert image.dtype == xp.float32
        images.append(to_host(image))
    assert error(images[1], images[0]) < 1e-4
    assert error(images[1], TRUTH) < 0.6 * error(start, TRUTH)
