"""The GPU path against the CPU path: on a real card (`pytest -m gpu`), and on a stand-in."""

import sys
from concurrent.futures import ThreadPoolExecutor

import astra
import numpy as np
import pytest
from astra_scripts import FAN, GRID, Script, astra_objects, error
from cuda_stand_in import Card
from numpy.testing import assert_allclose
from phantoms import BEAMS, disc_image, disc_sinogram, noisy_scan, scanner, turn

import astra_mars as am
from astra_mars.runtime.device import Device, describe

HAS_CARD = astra.use_cuda()
real = [pytest.mark.gpu, pytest.mark.skipif(not HAS_CARD, reason="needs a CUDA device")]


@pytest.fixture(
    params=[
        "stand-in",
        "stand-in with CuPy",
        pytest.param("card", marks=real),
        pytest.param("card with CuPy", marks=real),
    ]
)
def gpu(request, monkeypatch):
    if request.param.startswith("stand-in"):
        Card(monkeypatch, cupy="CuPy" in request.param)
    elif "CuPy" in request.param:
        pytest.importorskip("cupy")
    else:
        monkeypatch.setitem(sys.modules, "cupy", None)
    assert (Device.find("cuda").cupy is not None) == ("CuPy" in request.param)


@pytest.fixture
def card(monkeypatch):
    return Card(monkeypatch, cupy=True)


def small(beam="fan-curved", **changes):
    pitch = 2.0 if beam == "parallel" else 4.0
    values = {"size": (32, 36), "pixel": 2.0, "channels": 48, "pitch": pitch, "angles": turn(48)}
    return scanner(beam, **values | changes)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("changes", [{}, {"offset": 1.25, "centre": (3, -2), "aspect": 1.2}])
def test_projections(gpu, beam, changes):
    geometry = small(beam, **changes)
    image, sinogram = disc_image(geometry).ravel(), disc_sinogram(geometry).ravel()
    on_gpu, on_cpu = (
        am.Reconstructor(geometry, device=device).linear_operator() for device in ("cuda", "cpu")
    )
    assert error(on_gpu @ image, on_cpu @ image) < 0.02
    assert error(on_gpu.T @ sinogram, on_cpu.T @ sinogram) < 0.04


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    "changes", [{}, {"offset": -7.25}, {"angles": turn(90, 250)}, {"centre": (3, -2)}]
)
def test_fbp(gpu, beam, changes):
    geometry = scanner(beam, source_to_axis=70, source_to_detector=140, **changes)
    scan = am.Scan(geometry, disc_sinogram(geometry))
    on_gpu, on_cpu = (am.reconstruct(scan, method="fbp", device=d) for d in ("auto", "cpu"))
    assert on_gpu.settings["device"] == "cuda"
    assert error(on_gpu.image, on_cpu.image) < 0.02
    assert on_gpu.image[24:40, 20:44].mean() == pytest.approx(
        on_cpu.image[24:40, 20:44].mean(), rel=0.003
    )


@pytest.mark.parametrize(
    "options",
    [
        {"model": "mars2"},
        {"method": "st", "solver": "lalm", "paper": True},
        {"method": "ep", "lower": 0.001, "upper": 0.025},
        {"method": "ep", "solver": "lalm"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_reconstructions(gpu, options):
    scan = noisy_scan(small())
    on_gpu, on_cpu = (
        am.reconstruct(scan, device=device, iterations=12, **options) for device in ("cuda", "cpu")
    )
    assert on_gpu.settings["operator"] == "cuda"
    assert type(on_gpu.image) is np.ndarray and on_gpu.image.dtype == np.float32
    assert error(on_gpu.image, on_cpu.image) < 0.03


def test_threads_share_a_card(gpu):
    scans = [noisy_scan(small(), seed=seed) for seed in range(3)]
    server = am.Reconstructor(small(), device="cuda", method="ep", iterations=3)
    with ThreadPoolExecutor(3) as pool:
        for scan, result in zip(scans, pool.map(server, scans), strict=True):
            assert_allclose(result.image, server(scan).image, atol=1e-6)


def test_the_plugin_with_a_cuda_projector(gpu):
    script = Script()
    projector = astra.create_projector("cuda", FAN, GRID)
    mask = astra.data2d.create("-vol", GRID, np.float32(np.arange(40) < np.full((32, 1), 37)))
    before = astra_objects()
    for name, ids, options in [
        ("PWLS-ST", {"ProjectorId": projector}, {"ReconstructionMaskId": mask}),
        ("PWLS-EP", {"ProjectorId": None}, {}),
        ("FBP-FAN", {}, {"GPUindex": 0}),
    ]:
        assert error(script.run(name, ids=ids, **options)) < 0.15
        assert script.plugin.result.settings["device"] == "cuda"
    del script.plugin
    assert astra_objects() <= before
    astra.astra.delete([projector, mask, script.projector, script.data, script.volume])


@pytest.mark.parametrize("method", ["ep", "st"])
@pytest.mark.parametrize("solver", ["fast", "lalm"])
def test_a_long_run_settles_though_the_back_projector_is_no_transpose(monkeypatch, method, solver):
    Card(monkeypatch, cupy=False)
    geometry = small("fan-flat")
    options = {"method": method, "solver": solver, "iterations": 200, "rays": 1}
    server = am.Reconstructor(geometry, **options)
    matrix, random = server.linear_operator(), np.random.default_rng(0)
    x, y = (random.standard_normal(n, np.float32) for n in matrix.shape[::-1])
    assert y @ (matrix @ x) != pytest.approx(x @ (matrix.T @ y), rel=0.01)
    scan = noisy_scan(geometry)
    result, exact = server(scan), am.reconstruct(scan, device="cpu", **options)
    assert result.history[-1].change < 0.1 * max(step.change for step in result.history)
    truth = disc_image(geometry)
    assert error(result.image, truth) < 1.25 * error(exact.image, truth)


def test_with_cupy_arrays_reach_astra_from_the_device(card):
    am.reconstruct(noisy_scan(small()), method="st", iterations=2)
    kinds = {kind for name, kind in card.calls if name in ("forward", "back")}
    assert kinds and np.ndarray not in kinds


@pytest.mark.parametrize("beam", BEAMS)
def test_fbp_goes_through_fbp_cuda(card, beam):
    am.reconstruct(noisy_scan(small(beam, offset=2.5)), method="fbp")
    assert card.calls == [("FBP_CUDA", np.ndarray)]


def test_calls_on_one_card_take_turns(card):
    scan = noisy_scan(small())
    jobs = [{"method": "ep", "iterations": 3}] * 2 + [{"method": "fbp"}] * 4
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda options: am.reconstruct(scan, **options), jobs))
    assert len(card.calls) > 20 and not card.crowded


def test_a_projection_that_fails_in_silence_is_an_error(card):
    card.broken = True
    with pytest.raises(am.MarsError, match="CUDA projector failed"):
        am.reconstruct(noisy_scan(small()))


def test_the_choice_of_card(card):
    assert Device.find("cpu").gpu is None and Device.find("cuda:1").gpu == 1
    card.current = 1  # as after astra.set_gpu_index(1)
    assert Device.find("auto").name == "cuda:1"
    assert "Stand-in" in describe()["CUDA"] and "14.0.0" in describe()["CuPy"]
    with pytest.raises(am.InputError, match="no CUDA device 2"):
        Device.find("cuda:2")


def test_a_cupy_that_lacks_its_libraries_is_passed_over(card, monkeypatch):
    monkeypatch.delattr(sys.modules["cupy"], "fft")
    assert Device.find("cuda") == Device(0, None)


@pytest.mark.skipif(HAS_CARD, reason="needs a machine with no CUDA device")
def test_asking_for_cuda_where_there_is_none_says_so():
    with pytest.raises(am.InputError, match="no CUDA device"):
        am.reconstruct(noisy_scan(small()), device="cuda")
    assert Device.find("auto").name == "cpu" and describe()["CUDA"] == "no device found"
