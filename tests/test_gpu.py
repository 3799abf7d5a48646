"""The GPU path against the CPU path: on a real GPU (`pytest -m gpu`), and on a stand-in."""

import sys
from concurrent.futures import ThreadPoolExecutor

import astra
import numpy as np
import pytest
from astra_scripts import FAN, GRID, Script, astra_objects, error
from cone_scans import ball_readings, ball_volume, cone
from cuda_stand_in import StandIn
from numpy.testing import assert_allclose
from phantoms import BEAMS, disc_image, disc_sinogram, noisy_scan, scanner, turn
from small_stacks import QUICK, stack

import astra_mars as am
from astra_mars import cli
from astra_mars.core.orbits import orbit
from astra_mars.io.images.settings import read_settings
from astra_mars.pipeline.summary import SETTLED
from astra_mars.projectors.fbp import FBP
from astra_mars.runtime.device import Device, describe
from astra_mars.runtime.threads import Workers

HAS_GPU = astra.use_cuda()
pytestmark = pytest.mark.filterwarnings("ignore:only the projections run")
real = [pytest.mark.gpu, pytest.mark.skipif(not HAS_GPU, reason="needs a CUDA device")]


@pytest.fixture(
    params=[
        "stand-in",
        "stand-in with CuPy",
        pytest.param("GPU", marks=real),
        pytest.param("GPU with CuPy", marks=real),
    ]
)
def gpu(request, monkeypatch):
    if request.param.startswith("stand-in"):
        StandIn(monkeypatch, cupy="CuPy" in request.param)
    elif "CuPy" in request.param:
        pytest.importorskip("cupy")
    else:
        monkeypatch.setitem(sys.modules, "cupy", None)
    assert (Device.find("cuda").cupy is not None) == ("CuPy" in request.param)


@pytest.fixture
def stand_in(monkeypatch):
    return StandIn(monkeypatch, cupy=True)


def where(settings):
    return settings["device"], settings["solver_device"]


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
@pytest.mark.parametrize("changes", [{}, {"offset": -7.25}, {"angles": turn(90, 250)}])
def test_fbp(gpu, beam, changes):
    changes = changes | ({"centre": (3, -2)} if beam == "parallel" else {})
    geometry = scanner(beam, source_to_axis=70, source_to_detector=140, **changes)
    scan = am.Scan(geometry, disc_sinogram(geometry))
    on_gpu, on_cpu = (am.reconstruct(scan, method="fbp", device=d) for d in ("auto", "cpu"))
    assert on_gpu.settings["device"] == "cuda"
    assert error(on_gpu.image, on_cpu.image) < 0.02
    assert on_gpu.image[24:40, 20:44].mean() == pytest.approx(
        on_cpu.image[24:40, 20:44].mean(), rel=0.003
    )


SMALL_CONE = {"views": 30, "size": (6, 20, 20), "pixel": 2.0, "rows": 12}
FLAT_STACK = cone(**SMALL_CONE).plane().replace(beam="parallel", pitch=1.0)


@pytest.mark.parametrize(
    "geometry",
    [
        cone(**SMALL_CONE, offset=9.0, row_offset=-1.5, roll=0.05),
        cone(**SMALL_CONE, degrees=-240, flipped=True, elevation=2.0, centre=(2, -1)),
        orbit(cone(**SMALL_CONE, degrees=720), rise=4, stage=3),
        orbit(FLAT_STACK, rows=12, tilt=0.3).replace(slices=6),
    ],
    ids=["half-field", "short", "helix", "tilted"],
)
def test_any_3d_scan_goes_through_cuda3d(gpu, geometry):
    scan = am.Scan(geometry, readings := ball_readings(geometry))
    ours, theirs = (am.reconstruct(scan, method="fdk", device=d) for d in ("auto", "cpu"))
    assert ours.settings["device"] == "cuda" and 0 < error(ours.image, theirs.image) < 0.03
    on_gpu, on_cpu = (
        am.Reconstructor(geometry, device=device).linear_operator() for device in ("cuda", "cpu")
    )
    volume = ball_volume(geometry).ravel()
    assert 0 < error(on_gpu @ volume, on_cpu @ volume) < 0.02
    assert error(on_gpu.T @ readings.ravel(), on_cpu.T @ readings.ravel()) < 0.04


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
        am.reconstruct(scan, device=device, iterations=8, **options) for device in ("cuda", "cpu")
    )
    assert on_gpu.settings["operator"] == "cuda"
    assert type(on_gpu.image) is np.ndarray and on_gpu.image.dtype == np.float32
    assert error(on_gpu.image, on_cpu.image) < 0.03


def test_threads_share_a_gpu(gpu):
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


@pytest.mark.parametrize(("method", "solver"), [("st", "fast"), ("ep", "lalm")])
def test_a_long_run_settles_though_the_back_projector_is_no_transpose(monkeypatch, method, solver):
    StandIn(monkeypatch, cupy=False)
    geometry = small("fan-flat")
    options = {"method": method, "solver": solver, "iterations": 150}
    server = am.Reconstructor(geometry, solver_device="cpu", **options)
    matrix, random = server.linear_operator(), np.random.default_rng(0)
    x, y = (random.standard_normal(n, np.float32) for n in matrix.shape[::-1])
    assert y @ (matrix @ x) != pytest.approx(x @ (matrix.T @ y), rel=0.001)
    scan = noisy_scan(geometry)
    result, exact = server(scan), am.reconstruct(scan, device="cpu", **options)
    assert result.history[-1].change < 0.1 * max(step.change for step in result.history)
    truth = disc_image(geometry)
    assert error(result.image, truth) < 1.12 * error(exact.image, truth)


@pytest.mark.filterwarnings("ignore:FBP runs on the CPU")
@pytest.mark.parametrize("beam", ["fan-flat", "cone"])
def test_an_orbit_through_the_corners_leaves_the_image_finite(monkeypatch, beam):
    StandIn(monkeypatch, cupy=False)
    near = np.hypot(14.5, 14.5) * 3  # a pixel's centre, in the view at 45 degrees
    distances = {"source_to_axis": near, "source_to_detector": 2 * near, "angles": turn(48)}
    if beam == "cone":
        geometry = cone(size=(4, 32, 32), pixel=3.0, pitch=4.0, rows=8, **distances)
        scan = am.Scan(geometry, ball_readings(geometry))
    else:
        scan = noisy_scan(small(beam, size=32, pixel=3.0, **distances))
    for options in ({"method": "fbp"}, {"iterations": 20}):
        ours, theirs = (am.reconstruct(scan, device=d, **options).image for d in ("cuda", "cpu"))
        assert np.isfinite(ours).all()
        assert error(ours[..., 8:24, 8:24], theirs[..., 8:24, 8:24]) < 0.08


def test_with_cupy_arrays_reach_astra_from_the_device(stand_in):
    am.reconstruct(noisy_scan(small()), method="st", iterations=2)
    kinds = {kind for name, kind in stand_in.calls[1:] if name in ("forward", "back")}
    assert kinds and np.ndarray not in kinds


@pytest.mark.parametrize("beam", BEAMS)
def test_fbp_goes_through_fbp_cuda(stand_in, beam):
    am.reconstruct(noisy_scan(small(beam, offset=2.5)), method="fbp")
    assert stand_in.calls[2:] == [("FBP_CUDA", np.ndarray)]  # the first two only wake the GPU


def test_calls_on_one_gpu_take_turns(stand_in):
    scan = noisy_scan(small())
    jobs = [{"method": "ep", "iterations": 3}] * 2 + [{"method": "fbp"}] * 4
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda options: am.reconstruct(scan, **options), jobs))
    assert len(stand_in.calls) > 20 and not stand_in.crowded


def test_a_projection_that_fails_in_silence_is_an_error(stand_in):
    stand_in.broken = True
    with pytest.warns(am.MarsWarning), pytest.raises(am.MarsError, match="CUDA projector failed"):
        am.reconstruct(noisy_scan(small()))


@pytest.mark.parametrize("options", [{"method": "fdk"}, {"method": "ep", "iterations": 2}])
def test_a_3d_projection_that_fails_in_silence_goes_to_the_cpu(stand_in, options):
    scan = am.Scan(geometry := cone(**SMALL_CONE), ball_readings(geometry))
    stand_in.capacity_3d = 1000
    with pytest.warns(am.MarsWarning, match="no cause given.*on the CPU, which is slower"):
        result = am.reconstruct(scan, **options)
    assert result.settings["device"] == "cpu"
    assert_allclose(result.image, am.reconstruct(scan, device="cpu", **options).image, atol=1e-6)


def test_the_named_gpu_runs_everything_whatever_astra_was_told(monkeypatch):
    stand_in, scan = (
        StandIn(monkeypatch, cupy=False),
        am.Scan(g := cone(**SMALL_CONE), ball_readings(g)),
    )
    astra.set_gpu_index([0, 1])
    am.reconstruct(scan, method="fdk")
    assert stand_in.chosen == {0, 1} and stand_in.listed == [
        0,
        1,
    ]  # with none named, the list stands
    stand_in.chosen.clear()
    FBP(small(), Workers(1))(disc_sinogram(small()), 1.0, Device(1))
    am.reconstruct(scan, method="fdk", device="cuda:1")
    assert stand_in.chosen == {1}


def test_a_wide_fans_edge_rays_get_their_whole_weight(gpu):
    geometry = small("fan-flat", source_to_axis=80, source_to_detector=160, pitch=4.0)
    edge = np.zeros(geometry.shape, np.float32)
    edge[:, 4:8] = 1
    ours, theirs = (
        (am.Reconstructor(geometry, device=device).linear_operator().T @ edge.ravel()).sum()
        for device in ("cuda", "cpu")
    )
    assert ours == pytest.approx(theirs, rel=0.01)


def test_the_choice_of_gpu(stand_in):
    assert Device.find("cpu").gpu is None and Device.find("cuda:1").gpu == 1
    stand_in.current = 1  # as after astra.set_gpu_index(1)
    assert Device.find("auto").name == "cuda:1"
    assert "Stand-in" in describe()["CUDA"] and "14.0.0" in describe()["CuPy"]
    with pytest.raises(am.InputError, match="no CUDA device 2"):
        Device.find("cuda:2")


def test_the_command_takes_a_gpu_by_number_and_records_it(stand_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy_scan(small()).save("scan.npz")
    line = "reconstruct scan.npz -o a.npy --method ep --iterations 2 --save-settings a.json"
    assert cli.main(f"{line} --device cuda:1".split()) == 0
    assert where(read_settings("a.json")) == ("cuda:1", "cuda") and stand_in.chosen == {1}
    assert cli.main(f"{line} --device cuda:2".split()) == 2


def test_a_cupy_that_lacks_its_libraries_is_named_and_recorded(stand_in, monkeypatch):
    monkeypatch.delattr(sys.modules["cupy"], "fft")
    scan = noisy_scan(small())
    with pytest.warns(am.MarsWarning, match=r"CuPy is not usable.*fft.*astra-mars\[gpu\]"):
        assert where(am.reconstruct(scan, **QUICK).settings) == ("cuda", "cpu")
    with pytest.raises(am.InputError, match="needs a GPU and CuPy"):
        am.reconstruct(scan, solver_device="cuda")


@pytest.mark.parametrize("changes", [{"aspect": 1.2}, {"centre": (3, -2)}])
def test_an_fbp_that_cuda_cannot_take_says_so(stand_in, changes):
    with pytest.warns(am.MarsWarning, match="FBP runs on the CPU"):
        result = am.reconstruct(noisy_scan(small(**changes)), method="fbp")
    assert result.settings["device"] == "cpu" and not stand_in.calls[1:]


@pytest.mark.filterwarnings("ignore:validation")
def test_however_little_memory_a_gpu_has_the_image_is_made_and_the_memory_given_back(stand_in):
    scan, places = noisy_scan(small()), set()
    options = {"method": "ep", "iterations": SETTLED, "validate": True}
    whole, peak = am.reconstruct(scan, **options), stand_in.cupy.peak
    assert where(whole.settings) == ("cuda", "cuda") and stand_in.cupy.held == 0
    for share in (0.999, 0.6, 0.02, 0):
        stand_in.limit(share * peak)
        with pytest.warns(am.MarsWarning, match="(?i)out of memory.*on the CPU, which is slower"):
            result = am.reconstruct(scan, **options)
        assert error(result.image, whole.image) < 0.03 and stand_in.cupy.held == 0
        places.add(where(result.settings))
    assert places >= {("cuda", "cpu"), ("cpu", "cpu")}


@pytest.mark.parametrize("call", ["step", "result"])
def test_a_gpu_that_fills_up_during_a_run_loses_no_iteration(stand_in, call):
    server, scan = am.Reconstructor(small(), method="ep"), noisy_scan(small())
    run = server.start(scan)
    for _ in range(SETTLED):
        run.step()
    before = run.image
    stand_in.limit(stand_in.cupy.used)  # as when another program takes the rest
    with pytest.warns(am.MarsWarning, match="on the CPU, which is slower"):
        getattr(run, call)()
    assert len(run.history) == SETTLED + (call == "step") and error(run.image, before) < 0.02
    assert where(run.result().settings) == ("cuda", "cpu")


def test_one_block_that_leaves_the_gpu_shows_in_the_settings(stand_in, tmp_path):
    def squeeze(step, image):
        steps.append(step)
        stand_in.limit(stand_in.cupy.used if len(steps) == 4 else np.inf)

    steps = []
    with pytest.warns(am.MarsWarning, match="on the CPU"):
        result = am.reconstruct(stack(3), dimensions=2, callback=squeeze, **QUICK)
    assert where(result.settings) == ("cuda", "cpu")

    def squeeze_the_second(done, total):
        stand_in.limit(3e4 if done == 1 else np.inf)

    with pytest.warns(am.MarsWarning, match="on the CPU"):
        options = QUICK | {"dimensions": 2, "callback": squeeze_the_second}
        settings = am.reconstruct_volume(stack(3), tmp_path / "a.npy", **options)
    assert where(settings) == ("cuda", "cpu")


@pytest.mark.skipif(HAS_GPU, reason="needs a machine with no CUDA device")
def test_asking_for_cuda_where_there_is_none_says_so():
    with pytest.raises(am.InputError, match="no CUDA device"):
        am.reconstruct(noisy_scan(small()), device="cuda")
    assert Device.find("auto").name == "cpu" and describe()["CUDA"] == "no device found"
