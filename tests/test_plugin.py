import _thread
import gc
import signal

import astra
import numpy as np
import pytest
from astra.log import AstraError
from astra_scripts import FAN, GRID, PARALLEL, TRUTH, Script, astra_objects, error
from numpy.testing import assert_allclose, assert_array_equal
from phantoms import disc_image, scanner, turn

import astra_mars as am
from astra_mars.pipeline.run import Run
from astra_mars.plugin.options import OPTIONS
from astra_mars.plugin.steps import Stepper

NAMES = ("PWLS-MARS", "PWLS-ST", "PWLS-EP", "FBP-FAN")
no_card = pytest.mark.skipif(astra.use_cuda(), reason="needs a machine with no CUDA device")


@pytest.fixture(autouse=True)
def tidy():
    before = astra_objects()
    yield
    astra.astra.delete(sorted(astra_objects() - before, reverse=True))


@pytest.fixture
def script():
    return Script()


def by_library(script, init=None, readings=(), **options):
    rays, grid = map(astra.data2d.get_geometry, (script.data, script.volume))
    scan = am.Scan.from_astra(rays, grid, script.sinogram, **dict(readings))
    options = {"refine": False} | options  # the plugin refines only with `Refine`
    return am.reconstruct(scan, init=init, device="cpu", rays=1, **options).image


@pytest.mark.parametrize("name", NAMES)
def test_works_with_no_options(script, name):
    am.register()  # for the second time
    assert error(script.run(name)) < 0.15


@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
def test_works_through_create_reconstruction(script, name):
    arguments = name, script.projector, script.sinogram, 8
    assert_array_equal(astra.create_reconstruction(*arguments)[1], script.run(name))
    bounds = {"use_minc": "yes", "minc": 0.004, "use_maxc": "yes", "maxc": 0.015}
    image = astra.create_reconstruction(*arguments, **bounds)[1]
    assert_allclose([image.min(), image.max()], [0.004, 0.015], rtol=1e-6)


def test_the_residual_norm_comes_from_the_plugin_object(script):
    algorithm = script.create("PWLS-EP")
    astra.algorithm.run(algorithm, 5)
    projected = astra.create_sino(astra.data2d.get(script.volume), script.projector)[1]
    norm = astra.algorithm.get_plugin_object(algorithm).get_res_norm()
    assert norm == pytest.approx(np.linalg.norm(projected - script.sinogram), rel=1e-3)
    with pytest.raises(AstraError, match="not supported"):  # ASTRA never asks a plugin
        astra.algorithm.get_res_norm(algorithm)


@pytest.mark.parametrize("gpus", [[1], [1, 0], np.array([1, 2])], ids=str)
def test_takes_the_first_of_a_list_of_gpus(script, gpus, monkeypatch, recwarn):
    devices = []

    def on_the_cpu(geometry, device, **options):
        devices.append(device)
        return Stepper(geometry, **options)

    monkeypatch.setattr("astra_mars.plugin.algorithms.Stepper", on_the_cpu)
    script.create("PWLS-EP", GPUindex=gpus)
    assert devices == ["cuda:1"]
    assert any("only one GPU" in str(w.message) for w in recwarn) == (len(gpus) > 1)


def test_beats_cgls_at_its_best():
    truth = disc_image(scanner(size=(96, 96), pixel=2 / 3))
    rays = astra.create_proj_geom("fanflat", 1.4, 144, turn(160), 120, 120)
    grid = astra.create_vol_geom(96, 96, -32, 32, -32, 32)
    script = Script(rays=rays, grid=grid, truth=truth, dose=5e3)
    cgls, errors = script.create("CGLS"), []
    for _ in range(25):
        astra.algorithm.run(cgls, 1)
        errors.append(error(astra.data2d.get(script.volume), truth))
    assert min(errors) < errors[-1]
    assert error(script.run(runs=[60]), truth) <= 0.6 * min(errors)


@pytest.mark.parametrize(
    ("kernel", "rays", "found"),
    [
        ("line", PARALLEL, "line"),
        ("strip", PARALLEL, "strip"),
        ("linear", PARALLEL, "linear"),
        ("distance_driven", PARALLEL, "distance_driven"),
        ("linear", astra.geom_postalignment(PARALLEL, 2.3), "linear"),
        ("line_fanflat", FAN, "line"),
        ("strip_fanflat", FAN, "strip"),
        ("line_fanflat", astra.geom_postalignment(FAN, -1.7), "line"),
    ],
)
def test_honours_the_kernel(kernel, rays, found):
    script = Script(kernel, rays)
    assert error(script.run("PWLS-EP", [15])) < 0.1
    settings = script.plugin.result.settings
    assert settings["kernel"] == found
    server = am.Reconstructor(script.plugin.result.geometry, **settings)
    assert error(server.project(TRUTH), script.clean) < 1e-4


def test_honours_a_kernel_that_the_library_lacks():
    values = 1.1 * np.exp(-4 * np.linspace(0, 2, 40) ** 2)
    blob = {"KernelSize": 4, "SampleRate": 0.1, "SampleCount": 40, "KernelValues": values}
    script = Script("blob", PARALLEL, Kernel=blob)
    image = script.run("PWLS-EP", [25])
    assert error(astra.create_sino(image, script.projector)[1], script.clean) < 0.03
    assert error(image) < 0.2


@pytest.mark.parametrize("ids", [{}, {"ProjectorId": None}])
def test_honours_a_sparse_matrix_of_any_rays(script, ids):
    matrix = astra.projector.matrix(script.projector)
    rays = astra.create_proj_geom("sparse_matrix", 1.0, 56, np.zeros(60), matrix)
    script = Script("sparse_matrix", rays)
    assert error(script.run(runs=[20], ids=ids)) < 0.06
    with pytest.raises(AstraError, match="got sparse_matrix"):
        script.create("FBP-FAN")


@pytest.mark.parametrize("window", [(-36, 44, -37, 27), (-40, 40, -40, 40)], ids=["moved", "tall"])
def test_honours_the_volume_window(window):
    script = Script("line", PARALLEL, astra.create_vol_geom(32, 40, *window))
    assert error(script.run("PWLS-EP", [20])) < 0.1


def test_needs_no_projector(script):
    assert error(script.run(ids={"ProjectorId": None})) < 0.1


@pytest.mark.parametrize("name", NAMES[:3])
def test_runs_add_up(script, name):
    whole = script.run(name, [7])
    assert_array_equal(script.run(name, [2, 0, 1, 4]), whole)
    assert [step.iteration for step in script.plugin.history] == list(range(1, 8))


def test_a_reconstruction_that_is_not_zero_is_the_start(script):
    start = np.roll(TRUTH, 3, 0)
    assert_array_equal(script.run(runs=[2], start=start), by_library(script, start, iterations=2))


def test_linked_arrays_are_read_at_each_run_and_written_in_place(script):
    sinogram, image = np.zeros_like(script.sinogram), np.zeros_like(TRUTH)
    ids = {
        "ProjectionDataId": astra.data2d.link("-sino", FAN, sinogram),
        "ReconstructionDataId": astra.data2d.link("-vol", GRID, image),
    }
    algorithm = script.create(ids=ids)
    for gain in (1, 2):
        sinogram[:], image[:] = gain * script.sinogram, 0
        astra.algorithm.run(algorithm, 8)
        assert error(image, gain * TRUTH) < 0.1
        assert_array_equal(sinogram, gain * script.sinogram)
    image[:] = 0  # only the image changes
    astra.algorithm.run(algorithm, 1)
    assert len(astra.algorithm.get_plugin_object(algorithm).history) == 1


def test_a_changed_geometry_is_followed(script):
    algorithm = script.create("FBP-FAN", {"ProjectorId": None})
    half_turned = FAN | {"ProjectionAngles": FAN["ProjectionAngles"] + np.pi}
    astra.data2d.change_geometry(script.data, half_turned)
    astra.algorithm.run(algorithm)
    assert error(astra.data2d.get(script.volume)[::-1, ::-1]) < 0.15


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"Model": "mars2", "Strength": 1}, {"model": "mars2", "strength": 1}),
        ({"model": "mars2", "GAMMA": np.array([50, 20])}, {"model": "mars2", "gamma": (50, 20)}),
        ({"Gamma": 40, "beta": 5e3, "Water": None}, {"gamma": [40] * 3, "beta": 5e3}),
        ({"Gamma": 40, "Paper": True}, {"gamma": [40] * 5, "paper": True}),
        ({"Paper": np.True_, "Solver": "lalm"}, {"paper": True, "solver": "lalm"}),
        ({"min_constraint": -np.inf}, {"lower": -np.inf}),
        ({"Refine": True}, {"refine": True}),
        (
            {"Incident": [3e4] * 56, "electronic_sigma": 50},
            {"readings": {"incident": [3e4] * 56, "electronic_sigma": 50}},
        ),
    ],
)
def test_options_mean_what_they_do_in_the_library(script, options, same):
    image = script.run(runs=[3], **options)
    assert_array_equal(image, by_library(script, iterations=3, **same))
    assert not np.array_equal(image, script.run(runs=[3]))


def test_a_model_file(script, tmp_path):
    am.load_model("mars2").save(path := tmp_path / "my model.npz")
    assert_array_equal(script.run(Model=path), script.run(Model="mars2"))


def test_a_model_object_is_refused_and_does_not_abort_astra(script):
    with pytest.raises(AstraError, match="Model: expected one of"):
        script.create(Model=am.load_model("mars2"))


def test_arrays_go_by_id(script):
    weights, incident = np.random.default_rng(0).uniform(1, 2, (2, 60, 56)).astype("f4")
    ids = {"WeightsId": script.on_rays(weights), "IncidentId": script.on_rays(2e4 * incident)}
    readings = {"weights": weights, "incident": 2e4 * incident}
    assert_array_equal(script.run(**ids), by_library(script, None, readings, iterations=8))


def test_filter_options(script):
    soft, hann = script.run("FBP-FAN", FilterD=0.3), script.run("FBP-FAN", ShortScan=True)
    sharp = script.run("FBP-FAN", ids={"FilterType": "Ram-Lak"})
    assert_array_equal(soft, by_library(script, method="fbp", cutoff=0.3))
    middling = script.run("FBP-FAN", FilterType="shepp-logan")
    assert (
        np.diff(soft).std() < np.diff(hann).std() < np.diff(middling).std() < np.diff(sharp).std()
    )


@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
def test_constraints(script, name):
    image = script.run(name, MinConstraint=0.004, MaxConstraint=0.022)
    assert_allclose([image.min(), image.max()], [0.004, 0.022], rtol=1e-6)
    assert image.min() >= 0.004 and image.max() <= 0.022


@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
def test_masked_rays_have_no_effect(script, name):
    mask = np.random.default_rng(0).random((60, 56)) > 0.05
    image = script.run(name, SinogramMaskId=script.on_rays(mask))
    astra.data2d.store(script.data, np.where(mask, script.sinogram, 50))
    assert_array_equal(script.run(name, SinogramMaskId=script.on_rays(mask)), image)
    assert error(image) < 0.16


@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
def test_masked_pixels_take_no_part_and_keep_their_values(script, name):
    inside = TRUTH > 0
    mask = astra.data2d.create("-vol", GRID, np.float32(inside))
    image = script.run(name, [3, 5], start=np.where(inside, 0, 7), ReconstructionMaskId=mask)
    assert (image[~inside] == 7).all()
    assert_array_equal(image * inside, script.run(name, ReconstructionMaskId=mask))
    assert error(image * inside) < 0.15


def test_pixels_outside_the_mask_explain_no_data(script):
    inside = np.arange(40) < np.full((32, 1), 30)
    mask = astra.data2d.create("-vol", GRID, np.float32(inside))
    assert script.run(ReconstructionMaskId=mask).sum() > 1.05 * script.run()[inside].sum()


def test_help_explains_every_option(script):
    helps = [astra.plugin.get_help(name) for name in NAMES]
    assert all(any(f"\n{option} " in text for text in helps) for option in OPTIONS)
    assert "Gamma" in helps[0] and "Gamma" not in helps[2]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("PWLS-MARS", {"Strenght": 1}, "did you mean Strength"),
        ("PWLS-MARS", {"MinConstriant": 0}, "did you mean MinConstraint"),
        ("PWLS-MARS", {"Beta": 1, "beta": 2}, "expected it once"),
        ("PWLS-MARS", {"Beta": "much"}, "Beta: expected a number"),
        ("PWLS-MARS", {"Gamma": [30, 10]}, "Gamma: expected 3 values"),
        ("PWLS-MARS", {"Model": "mars4"}, "Model: expected one of"),
        ("PWLS-MARS", {"MinConstraint": 2, "MaxConstraint": 1}, "MaxConstraint: expected at least"),
        ("PWLS-MARS", {"WeightsId": 99999}, "WeightsId: expected the id of a data2d"),
        ("PWLS-MARS", {"Incident": [1, 2]}, "broadcasts"),
        ("PWLS-MARS", {"ElectronicSigma": 5}, "give Incident too"),
        ("PWLS-ST", {"Model": "mars5"}, "one layer"),
        ("PWLS-EP", {"Gamma": 30}, "PWLS-EP has no such option"),
        ("FBP-FAN", {"FilterType": "parzen"}, "ram-lak, shepp-logan, hann"),
        pytest.param("PWLS-EP", {"GPUindex": 0}, "no CUDA device", marks=no_card),
    ],
)
def test_bad_options_are_refused_at_once(script, name, options, message):
    before = astra_objects()
    with pytest.raises(AstraError, match=message):
        script.create(name, **options)
    assert astra_objects() == before


def test_bad_ids_are_refused(script):
    other = astra.create_projector("line", PARALLEL, GRID)
    for ids, message in [
        ({"ProjectionDataId": None}, "ProjectionDataId: expected the id"),
        ({"ProjectionDataId": script.volume}, "expected '-sino' data"),
        ({"ProjectorId": other}, "expected the projector's geometry"),
        ({"ProjectorID2": other}, "did you mean ProjectorId"),
        ({"SinogramMaskId": script.volume}, "expected data of shape"),
    ]:
        with pytest.raises(AstraError, match=message):
            script.create(ids=ids)


def test_data_deleted_before_the_run_is_an_error(script):
    algorithm = script.create()
    astra.data2d.delete(script.data)
    with pytest.raises(AstraError, match="ProjectionDataId"):
        astra.algorithm.run(algorithm)


@no_card
@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
def test_a_cuda_projector_needs_a_gpu_or_leave_to_do_without(script, name):
    ids = {"ProjectorId": astra.create_projector("cuda", FAN, GRID)}
    with pytest.raises(AstraError, match="no CUDA device"):
        script.create(name, ids)
    assert error(script.run(name, ids=ids, Device="cpu")) < 0.15


def test_an_error_that_is_not_ascii_gets_through(script, monkeypatch):
    monkeypatch.setattr(Run, "step", lambda _: float("5 \N{MICRO SIGN}m"))
    with pytest.raises(AstraError, match=r"5 \\xb5m"):
        script.run()


def test_ctrl_c_stays_a_keyboard_interrupt_and_keeps_the_work(script, monkeypatch, request):
    whole, step = script.run(runs=[5]), Run.step
    # A shell starts a job in the background with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(run):
        if len(run.history) == 3:
            monkeypatch.undo()
            _thread.interrupt_main()
        return step(run)

    monkeypatch.setattr(Run, "step", interrupted)
    astra.data2d.store(script.volume, 0)
    algorithm = script.create()
    with pytest.raises(KeyboardInterrupt):
        astra.algorithm.run(algorithm, 100)
    astra.algorithm.run(algorithm, 2)
    assert_array_equal(astra.data2d.get(script.volume), whole)


@pytest.mark.parametrize("kernel", ["line", "distance_driven"])
def test_leaves_no_object_behind_and_the_users_alone(kernel):
    script = Script(kernel, PARALLEL)
    gc.collect()
    before = astra_objects()
    for name in NAMES:
        algorithm = script.create(name)
        astra.algorithm.run(algorithm, 2)
        astra.algorithm.delete(algorithm)
        assert astra_objects() == before
    assert_array_equal(astra.data2d.get(script.data), script.sinogram)
