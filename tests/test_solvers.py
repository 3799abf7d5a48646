import numpy as np
import pytest
from phantoms import noisy_scan, scanner, turn

import astra_mars as am
from astra_mars.model.patches import extract, overlap_add
from astra_mars.model.recipe import Recipe
from astra_mars.priors import EdgePreserving, Mars
from astra_mars.projectors.protocol import MatrixOperator
from astra_mars.solvers import AlternatingLalm, FastSolver, Problem, preconditioner
from astra_mars.solvers.preconditioner import Preconditioner

SMALL = scanner("fan-flat", size=(32, 32), pixel=2.0, channels=48, pitch=4.0, angles=turn(192))
SIZE, SHAPE = (10, 12), (20, 15)


def random_problem(penalty):
    random = np.random.default_rng(0)
    matrix = random.random((300, 120)) * (random.random((300, 120)) < 0.2)
    sinogram = matrix @ random.uniform(-100, 900, 120).clip(0) + random.normal(0, 50, 300)
    arrays = sinogram.reshape(SHAPE), random.uniform(0.1, 5, SHAPE)
    return matrix, Problem(MatrixOperator(matrix, SIZE, SHAPE), *map(np.float32, arrays), penalty)


def test_lalm_is_algorithm_2_to_the_letter():
    model, beta, gamma, a = am.load_model("mars2"), 0.02, (60.0, 30.0), 1.999
    ones = np.ones((3, 5), np.float32)
    matrix, problem = random_problem(Mars(model, Recipe(beta, gamma), ones, ones))
    y, w, (first, second) = problem.sinogram.ravel(), problem.weights.ravel(), model.transforms
    x = np.full(120, 300.0)
    solver = AlternatingLalm(problem, np.float32(x.reshape(SIZE)))

    d_a = matrix.T @ (w * matrix.sum(1))
    d_r = 2 * 2 * beta * overlap_add(np.ones((64, 15)), SIZE, 8).ravel()
    z1 = z2 = np.zeros((64, 15))
    for _ in range(4):
        rho, g = 1.0, matrix.T @ (w * (matrix @ x - y))
        h = d_a * x - g
        pull = 2 * beta * overlap_add(2 * first.T @ z1 + first.T @ second.T @ z2, SIZE, 8).ravel()
        for r in (1, 2):
            s = rho * (d_a * x - h) + (1 - rho) * g
            x = np.maximum(x - (s + d_r * x - pull) / (rho * d_a + d_r), 0)
            zeta = matrix.T @ (w * (matrix @ x - y))
            g = rho / (rho + 1) * (a * zeta + (1 - a) * g) + g / (rho + 1)
            h = a * (d_a * x - zeta) + (1 - a) * h
            rho = np.pi / (a * (r + 1)) * np.sqrt(1 - (np.pi / (2 * a * (r + 1))) ** 2)
        coefficients = first @ extract(x.reshape(SIZE), 8)
        z1 = coefficients - second.T @ z2 / 2
        z1 = z1 * (abs(z1) >= gamma[0] / np.sqrt(2))
        z2 = second @ (coefficients - z1)
        z2 = z2 * (abs(z2) >= gamma[1])
    assert solver.run(4).ravel() == pytest.approx(x, abs=0.05)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "ep"}, 1e-3),
        ({"method": "mars", "refine": False}, 5e-3),
        ({"model": "mars2", "paper": True}, 1e-2),  # hard thresholds have many local minima
    ],
)
def test_both_solvers_reach_the_same_cost(options, tolerance):
    server, scan = am.Reconstructor(SMALL, **options), noisy_scan(SMALL)
    fast, lalm = server(scan, iterations=200), server(scan, solver="lalm", iterations=1500)
    assert fast.history[-1].cost == pytest.approx(lalm.history[-1].cost, rel=tolerance)
    assert np.std(fast.hu - lalm.hu) < 12
    assert fast.history[-1].cost < 0.9 * server(scan, init=fast.image * 1.1).history[0].cost


def test_the_fast_solver_finds_the_constrained_minimum():
    _, problem = random_problem(EdgePreserving(np.full(SIZE, 0.5, np.float32), 20.0))
    x = FastSolver(problem, np.zeros(SIZE, np.float32), overshoot=0.8).run(400)
    gradient = problem.misfit(x)[1] + problem.penalty.gradient(x)
    assert (x == 0).any() and (gradient[x == 0] > 0).all()
    assert np.abs(gradient[x > 0]).max() < 1e-5 * np.abs(problem.misfit(0 * x)[1]).max()


def test_a_far_too_bold_preconditioner_cannot_make_it_run_away(monkeypatch):
    server, scan = am.Reconstructor(SMALL), noisy_scan(SMALL, incident=1e6)
    usual = server(scan, iterations=150)
    monkeypatch.setattr(preconditioner, "_CAUTION", 0.01)
    bold = server(scan, iterations=150)
    assert bold.history[-1].cost == pytest.approx(usual.history[-1].cost, rel=0.01)


def test_the_preconditioner_is_symmetric_and_positive_and_backs_off_to_the_majorizer():
    _, problem = random_problem(EdgePreserving(np.full(SIZE, 0.5, np.float32), 20.0))
    precondition, basis = Preconditioner(problem), np.eye(120, dtype="f4").reshape(120, *SIZE)
    matrix = np.array([precondition(column).ravel() for column in basis])
    assert matrix == pytest.approx(matrix.T, abs=1e-5 * float(matrix.max()))
    assert np.linalg.eigvalsh(matrix).min() > 0
    precondition.back_off(1e9)
    assert precondition(basis.sum(0)) == pytest.approx(precondition.diagonal, rel=1e-4)


@pytest.mark.parametrize("solver", ["fast", "lalm"])
@pytest.mark.parametrize("method", ["mars", "ep"])
def test_pausing_changes_nothing_and_a_callback_stops_a_run(solver, method):
    server, scan = am.Reconstructor(SMALL, method=method, solver=solver), noisy_scan(SMALL)
    run = server.start(scan)
    for _ in range(7):
        run.step()
        paused = run.result()
    stopped = server(scan, callback=lambda step, image: step.iteration == 7)
    assert np.array_equal(paused.image, stopped.image)
    assert stopped.stopped == "callback"
    assert [step.iteration for step in stopped.history] == list(range(1, 8))
