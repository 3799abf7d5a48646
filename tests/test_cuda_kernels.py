"""Our CUDA kernels: their source, run on the CPU against plain twins, and compiled for GPUs."""

import re

import compilers
import numpy as np
import pytest
from astra_scripts import error
from cone_scans import ball_readings, cone
from cuda_stand_in import StandIn
from phantoms import noisy_scan, scanner, turn
from test_priors import penalty_parts, picture

import astra_mars as am
from astra_mars.priors import CompiledMars, CudaEdges, CudaMars, EdgePreserving, Mars
from astra_mars.runtime.device import Device, to_host
from astra_mars.runtime.fusion import fused
from astra_mars.runtime.threads import Workers
from astra_mars.solvers.robust import RobustFit

pytestmark = pytest.mark.filterwarnings("error:.*on the CPU, which is slower")


@pytest.fixture
def cupy(monkeypatch):
    return StandIn(monkeypatch, cupy=True).cupy


@pytest.fixture
def put(cupy):
    with (device := Device.find("cuda")).use():
        yield device.put


@pytest.mark.parametrize(
    ("size", "box", "layers", "ramp"),
    [
        ((37, 51), 3, 4, 0.3),
        ((37, 51), 3, 4, 0.0),
        ((5, 17, 19), (2, 3, 5), 2, 2.5),
        ((3, 9, 9), 2, 1, 1),
    ],
)
def test_the_sweep_equals_its_plain_twin_in_any_order(cupy, put, size, box, layers, ramp):
    model, recipe, *maps = penalty_parts(0, size, layers, box, ramp, np.float32)
    plain, ours, again = (
        kind(model, recipe, *map(move, maps))
        for kind, move in ((Mars, np.copy), (CudaMars, put), (CudaMars, put))
    )
    for sweep in range(3):  # later sweeps use the stored codes, which outgrow their first room
        image = 2 * picture(sweep, size, np.float32)
        (value, gradient), (our_value, found) = plain.update(image), ours.update(put(image))
        assert our_value == pytest.approx(value, rel=1e-4)
        # Rounding may put a rare coefficient on the other side of a hard threshold.
        miss = np.quantile(np.abs(to_host(found) - gradient), 1.0 if ramp else 0.8)
        assert miss < 2e-4 * np.abs(gradient).max()
        cupy.backwards = True
        assert np.array_equal(to_host(again.update(put(image))[1]), to_host(found))
        cupy.backwards = False


@pytest.mark.parametrize("size", [(600, 500), (4, 9, 11)])  # the first is larger than the grid
def test_the_edge_kernel_equals_its_plain_twin(put, size):
    strengths = np.random.default_rng(0).uniform(0.5, 2, size).astype(np.float32)
    image = picture(1, size, np.float32)
    value, gradient = EdgePreserving(strengths, 20.0, 1.5).update(image)
    our_value, ours = CudaEdges(put(strengths), 20.0, 1.5).update(put(image))
    assert float(our_value) == pytest.approx(value, rel=1e-5)
    assert error(to_host(ours), gradient) < 1e-5


def test_the_sweep_stores_no_more_than_the_cpus(cupy, put):
    scan = noisy_scan(scanner())
    image = 5e4 * am.reconstruct(scan, method="fbp", device="cpu").image
    model, ones = am.load_model("mars3-tuned"), np.ones((57, 57), np.float32)
    on_cpu = CompiledMars(model, model.recipe, ones, ones, Workers(1))
    ours = CudaMars(model, model.recipe, put(ones), put(ones))
    on_cpu.update(image), ours.update(put(image))
    theirs = sum(part.nbytes for band in on_cpu._stored.values() for part in band)
    assert 0 < sum(to_host(part).nbytes for part in ours._stored) <= theirs


def flawed(shape):
    """The arguments of a fit with every correction."""
    *rows, views, channels = shape
    random = np.random.default_rng(0)
    return {
        "saturated": np.float32(random.random(shape) < 0.02),
        "stripes": np.ones((*rows, 1, channels), np.float32),
        "flicker": np.ones((*rows, 1, 1), np.float32),
    }, {"order": random.permutation(views)}


def test_the_fused_fit_equals_numpys(put):
    random, (arrays, rest) = np.random.default_rng(1), flawed(shape := (3, 40, 100))
    weights = np.float32(random.uniform(0.5, 2, shape))
    plain = RobustFit(weights, 1.0, **arrays, **rest)
    ours = RobustFit(put(weights), 1.0, **{n: put(a) for n, a in arrays.items()}, **rest)
    residual = np.float32(random.standard_t(1, shape))
    for _ in range(12):
        (value, gradient), (our_value, found) = plain(residual), ours(put(residual))
    assert float(our_value) == pytest.approx(value, rel=1e-4)
    assert error(to_host(found), gradient) < 1e-4
    assert plain.outliers().any() and ours.misfit() == pytest.approx(plain.misfit(), rel=1e-4)


def test_a_fused_function_cannot_branch_on_a_value(put):
    with pytest.raises(TypeError, match="cannot branch"):
        fused(lambda x: x if x > 0 else 0 - x)(put(np.ones(3)))


def small_scan(beam):
    """With channels finer than pixels, so that every filter runs."""
    if beam != "cone":
        geometry = scanner(beam, size=(32, 32), pixel=2.0, channels=72, angles=turn(48))
        return noisy_scan(geometry)
    geometry = cone(views=30, size=(6, 20, 20), pixel=2.0, rows=12)
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-ball_readings(geometry)))
    return am.Scan(geometry, counts=counts, incident=1e4)


@pytest.mark.parametrize("beam", ["fan-curved", "cone"])
def test_an_iteration_takes_60_launches_and_3_waits_and_all_compile(monkeypatch, beam):
    def every_correction(weights, unit, *, order, **found):
        arrays = {n: Device.find("cuda").put(a) for n, a in flawed(weights.shape)[0].items()}
        return RobustFit(weights, unit, order=order, **arrays)

    stand_in, scan = StandIn(monkeypatch, cupy=True), small_scan(beam)
    cupy = stand_in.cupy
    for fit in (RobustFit, every_correction):
        monkeypatch.setattr("astra_mars.pipeline.data_term.RobustFit", fit)
        run = am.Reconstructor(scan.geometry).start(scan)
        run.step()  # the first may have to make room for its codes
        for _ in range(8):
            cupy.launches, cupy.waits, calls = 0, 0, len(stand_in.calls)
            run.step()
            # Each of ASTRA's 3D calls has its output marked and looked at. It waits anyway.
            looks = (len(stand_in.calls) - calls) * (beam == "cone")
            assert 20 < cupy.launches - looks <= 60 and 0 < cupy.waits - looks <= 3

    for source in cupy.sources:
        for architecture in ("sm_70", "sm_90"):
            report = compilers.for_gpu(source, architecture)
            assert re.findall(r"(\d+) bytes spill stores", report) == ["0"], report
