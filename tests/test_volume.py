import contextlib
import dataclasses
import os
import shutil
import tracemalloc
from pathlib import Path

import astra
import h5py
import numpy as np
import pytest
from scipy.sparse import csr_array
from small_stacks import GEOMETRY, QUICK, SIDE, phantom, stack

import astra_mars as am
from astra_mars.io.scans import Stack, open_scan
from astra_mars.pipeline.inputs import InMemory, sample
from astra_mars.volume import BadSlices
from astra_mars.volume.checkpoint import claim

DATA = Path(__file__).parent / "data"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    return stack(6)


@pytest.fixture(scope="module")
def whole(scan, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.npy"
    am.reconstruct_volume(scan, path, **QUICK)
    return np.load(path)


def interrupt(scan, output, after, **options):
    with pytest.raises(am.Cancelled) as stop:
        am.reconstruct_volume(scan, output, callback=lambda n, _: n == after, **QUICK | options)
    assert f"{after} of" in stop.value.__notes__[0] and not os.path.exists(output)


def finish(scan, output, **options):
    """Run to the end, and give the number of slices that were done already."""
    counts = []
    am.reconstruct_volume(scan, output, callback=lambda n, _: counts.append(n), **QUICK | options)
    return counts[0]


def test_the_shared_settings_repeat_any_slice(scan):
    settings = am.reconstruct_volume(scan, "v.npy", iterations=15)
    volume = np.load("v.npy")
    assert volume.shape == (6, SIDE, SIDE) and os.listdir() == ["v.npy"]
    for k in (0, 5):
        np.testing.assert_allclose(
            am.reconstruct(scan.slice(k), **settings).image, volume[k], 0, 2e-6
        )
        assert np.abs(volume[k] - phantom(k)).mean() < 1e-3


@pytest.mark.parametrize("slices", [slice(1, 3), slice(-2, None), range(0, 6, 4), 4, -1])
def test_a_part_is_the_same_as_in_the_whole(scan, whole, slices):
    am.reconstruct_volume(scan, "v.npy", slices=slices, **QUICK)
    np.testing.assert_allclose(np.load("v.npy"), whole[slices], atol=2e-6, strict=True)


@pytest.mark.parametrize("slices", [6, slice(3, 3), slice(0, 7), slice(4, 1, -1), "a"])
def test_slices_off_the_stack_are_refused(scan, slices):
    with pytest.raises(am.InputError, match="slices"):
        am.reconstruct_volume(scan, "v.npy", slices=slices)
    assert not os.listdir()


@pytest.mark.parametrize("name", ["v.npy", "v.h5", "v.tif", "v.dcm", "v"])
def test_a_resumed_run_is_the_same_in_every_format(scan, whole, name):
    interrupt(scan, name, 2)
    assert finish(scan, name, threads=1) == 2
    volume = [image.attenuation for image in am.load_images(name)]
    np.testing.assert_allclose(volume, whole, atol=1.1e-5 if name in ("v.dcm", "v") else 2e-6)
    assert os.listdir() == [name]


def test_damage_to_a_checkpoint_costs_only_the_slices_that_it_hit(scan, whole):
    interrupt(scan, "v.npy", 4)
    pixels, journal = (next(Path("v.npy.checkpoint").glob(p)) for p in ("*.npy", "*.jsonl"))
    with open(pixels, "r+b") as file:
        file.seek(2000)
        file.write(b"noise")
    journal.write_bytes(journal.read_bytes()[:-9])
    assert finish(scan, "v.npy") == 2
    np.testing.assert_allclose(np.load("v.npy"), whole, atol=2e-6)


def test_other_settings_are_not_mixed_in_and_do_not_destroy_the_work(scan):
    interrupt(scan, "v.npy", 4)
    interrupt(scan, "v.npy", 1, strength=2)
    interrupt(scan.replace(geometry=GEOMETRY.replace(offset=0.5)), "v.npy", 1)
    assert finish(scan, "v.npy") == 4


def test_other_readings_and_another_model_under_the_same_name_are_not_mixed_in(scan):
    am.load_model("st").save("m.npz")
    interrupt(scan, "v.npy", 3, method="mars", model="m.npz")
    am.load_model("mars2").save("m.npz")
    assert finish(scan, "v.npy", method="mars", model="m.npz") == 0

    interrupt(scan, "w.npy", 3, method="fbp")
    counts = scan.counts.copy()
    counts[2, 5, 20] += 1
    assert finish(scan.replace(counts=counts), "w.npy", method="fbp") == 2


@pytest.mark.parametrize("change", [{"tail": 0.2}, {"edges": 1.0}, {"stride": 1}], ids=str)
def test_every_part_of_a_model_is_in_the_key(scan, change):
    model = am.load_model("mars-2d")
    other = dataclasses.replace(model, recipe=dataclasses.replace(model.recipe, **change))
    options = {"method": "mars", "iterations": 1}
    interrupt(scan, "v.npy", 2, model=model, **options)
    interrupt(scan, "v.npy", 1, model=other, **options)
    model.save("copy.npz")
    assert finish(scan, "v.npy", model="copy.npz", **options) == 2


FAULTY = {"pitch": 4, "size": SIDE, "pixel": 4, "method": "mars", "iterations": None}


def copy_checkpoint(name):
    """`stack.h5` has a dead channel, zingers, rings, a blank flat and an axis off the middle."""
    shutil.copy(DATA / "checkpoint_v2_file" / "stack.h5", ".")
    shutil.copytree(DATA / name, ".", dirs_exist_ok=True)


def add_counts(path, rows, counts):
    with h5py.File(path, "r+") as file:
        data = file["exchange/data"]
        data[:, rows] = (data[:, rows] + counts).clip(0, 65535)


def test_a_file_resumes_however_it_is_corrected_and_calibrated(monkeypatch):
    copy_checkpoint("checkpoint_v3")
    read = Stack.__getitem__

    def corrected_otherwise(stack, index):
        scan = read(stack, index)
        stack.geometry = stack.geometry.replace(offset=1.0)
        return scan.replace(counts=scan.counts + 1)

    monkeypatch.setattr(Stack, "__getitem__", corrected_otherwise)
    with open_scan("stack.h5", pitch=4, size=SIDE, pixel=4) as source:
        source[0]
        interrupt(source, "v.npy", 2, method="mars", iterations=None)
    for other in ({"axis": 22}, {"rings": True}, {"angles": "0:181"}):
        interrupt("stack.h5", "v.npy", 1, **FAULTY | other)
    add_counts("stack.h5", slice(1, 2), 1)
    assert finish("stack.h5", "v.npy", **FAULTY) == 1


def test_a_checkpoint_of_the_last_release_resumes_from_a_file_with_faults(caplog):
    copy_checkpoint("checkpoint_v2_file")
    before = np.fromfile(next(Path("v.npy.checkpoint").glob("*.npy")), "<f4")[-2 * SIDE**2 :]
    assert finish("stack.h5", "v.npy", **FAULTY) == 2
    np.testing.assert_array_equal(np.load("v.npy")[:2].ravel(), before)
    assert "slices are from astra-mars 0.1.0" in caplog.text


@pytest.mark.parametrize(
    "other",
    [{"strength": 1}, {"model": "mars2"}, {"slices": slice(1, 4)}, {"beam_hardening": 0.05}, None],
    ids=str,
)
def test_it_is_not_taken_up_with_other_options_or_readings(other):
    copy_checkpoint("checkpoint_v2_file")
    if other is None:
        add_counts("stack.h5", slice(1, 2), np.random.default_rng(0).normal(0, 150, (60, 1, 48)))
    assert finish("stack.h5", "v.npy", **FAULTY | (other or {})) == 0


def test_an_option_that_an_earlier_release_was_given_must_be_given_again():
    shutil.copytree(DATA / "checkpoint_v1", ".", dirs_exist_ok=True)
    assert finish("stack.npz", "v.npy", method="mars", iterations=None) == 0


def test_another_operator_of_the_user_s_is_not_mixed_in(scan):
    matrix = am.Reconstructor(GEOMETRY, device="cpu").linear_operator() @ np.eye(SIDE**2)
    interrupt(scan, "v.npy", 2, operator=csr_array(matrix))
    interrupt(scan, "v.npy", 1, operator=csr_array(matrix * 1.01))
    assert finish(scan, "v.npy", operator=csr_array(matrix)) == 2


def test_a_later_release_goes_on_with_the_choices_that_were_made(scan, monkeypatch, caplog):
    finish(scan, "whole.npy", method="mars")
    interrupt(scan, "v.npy", 2, method="mars")
    monkeypatch.setattr("astra_mars.volume.job.SOFTWARE", "astra-mars 99")
    monkeypatch.setattr("astra_mars.pipeline.defaults.MODELS", {2: "mars2"})
    monkeypatch.setattr("astra_mars.pipeline.estimates.intensity_scale", lambda images: 1.0)
    assert finish(scan, "v.npy", method="mars") == 2
    np.testing.assert_array_equal(np.load("v.npy"), np.load("whole.npy"))
    assert f"from astra-mars {am.__version__} and this is astra-mars 99" in caplog.text


def test_a_checkpoint_of_the_first_format_resumes():
    shutil.copytree(DATA / "checkpoint_v1", ".", dirs_exist_ok=True)
    before = np.fromfile(next(Path("v.npy.checkpoint").glob("*.npy")), "<f4")[-2 * SIDE**2 :]
    assert finish("stack.npz", "v.npy", method="mars") == 2
    volume = np.load("v.npy")
    np.testing.assert_array_equal(volume[:2].ravel(), before)
    assert np.abs(volume - [phantom(k) for k in range(3)]).mean((1, 2)).max() < 2e-3


def test_it_does_so_again_and_again_though_its_file_is_now_corrected_otherwise():
    shutil.copytree(DATA / "checkpoint_v1_file", ".", dirs_exist_ok=True)
    told = {"angles": "0:360", "pitch": 4, "size": SIDE, "pixel": 4, "method": "mars"}
    counts = []
    for stop in (3, None):
        with contextlib.suppress(am.Cancelled):
            stopping = {"callback": lambda n, _, stop=stop: counts.append(n) or n == stop}
            settings = am.reconstruct_volume("stack.h5", "v.npy", **QUICK | told | stopping)
    assert counts == [2, 3, 3, 4]
    assert (settings["operator"], settings["model"]) == ("matrix", "mars3-tuned")


def test_a_checkpoint_of_the_second_format_resumes_after_its_slab():
    shutil.copytree(DATA / "checkpoint_v2", ".", dirs_exist_ok=True)
    before = np.fromfile(next(Path("v.npy.checkpoint").glob("*.npy")), "<f4")[-8 * 16**2 :]
    assert finish("stack.npz", "v.npy", dimensions=3) == 8
    volume = np.load("v.npy")
    np.testing.assert_array_equal(volume[:8].ravel(), before)
    finish("stack.npz", "anew.npy", dimensions=3)
    assert np.abs(volume - np.load("anew.npy")).mean((1, 2)).max() < 1e-3


def test_a_bad_slice_is_named_and_the_others_are_kept(scan, whole):
    counts = scan.counts.copy()
    counts[2] = np.nan
    for _ in range(2):
        with pytest.raises(BadSlices, match="slice 2 failed") as bad:
            finish(scan.replace(counts=counts), "v.npy", slices=slice(1, 5))
    kept = np.load(bad.value.path)
    assert list(bad.value.failures) == [2] and not os.path.exists("v.npy")
    assert np.isnan(kept[1]).all() and np.abs(kept[[0, 2, 3]] - whole[[1, 3, 4]]).max() < 2e-4


def test_slices_of_air_do_no_harm(scan, whole):
    air = [am.simulate(0 * phantom(), GEOMETRY, seed=k).counts for k in range(5)]
    padded = scan.replace(counts=np.concat([air, scan.counts, air]))
    assert all(s.line_integrals().max() > 1 for s in sample(InMemory(padded)).values())
    finish(padded, "v.npy")
    volume = np.load("v.npy")
    np.testing.assert_allclose(volume[5:11], whole, atol=2e-6)
    assert np.abs(volume[:5]).max() < 1e-3


@pytest.mark.parametrize("place", [0, 41, 99])
def test_one_slice_among_many_of_air_settles_the_axis_and_the_scale(place):
    shifted = GEOMETRY.replace(offset=3.0)
    counts = np.random.default_rng(0).poisson(1e4, (100, *GEOMETRY.shape)).astype(np.float32)
    counts[place] = am.simulate(phantom(), shifted).counts
    np.save("in.npy", counts)
    told = {"angles": GEOMETRY.angles, "pitch": 4, "incident": 1e4, "layout": "sinograms"}
    with open_scan("in.npy", **told) as source:
        assert source.geometry.offset == pytest.approx(3, abs=0.2)
        settings = am.reconstruct_volume(source, "v.npy", slices=place, **QUICK)
    assert settings["scale"] == pytest.approx(0.02, rel=0.25)


def test_a_bare_stack_takes_the_options_of_load_scan(scan, whole):
    np.save("bare.npy", scan.counts)
    told = {"geometry": GEOMETRY, "incident": scan.incident, "electronic_sigma": 5}
    finish("bare.npy", "v.npy", **told)
    np.testing.assert_allclose(np.load("v.npy"), whole, atol=2e-6)
    with pytest.raises(am.InputError, match="did you mean angles"):
        finish("bare.npy", "v.npy", angels="0:180")
    with pytest.raises(am.InputError, match="rings: expected only with a file"):
        finish(scan, "v.npy", rings=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_numbers_that_overflow_give_no_file(scan):
    with pytest.raises(am.InputError, match="overflowed"):
        finish(scan, "v.npy", method="mars", scale=1e-30)
    assert not os.listdir()


def test_counts_given_as_line_integrals_are_refused(scan):
    with pytest.raises(am.InputError, match="counts"):
        finish(am.Scan(GEOMETRY, scan.counts), "v.npy")


def test_starting_images_are_used(scan, whole):
    finish(scan, "v.npy", slices=slice(2), init=np.zeros((2, SIDE, SIDE)))
    assert np.abs(np.load("v.npy") - whole[:2]).max() > 1e-4


def test_two_runs_cannot_write_one_volume_and_other_folders_are_left_alone(scan):
    with claim(Path("v.npy")), pytest.raises(am.InputError, match="another run"):
        finish(scan, "v.npy")
    os.makedirs("w.npy.checkpoint/mine")
    with pytest.raises(am.InputError, match="other files"):
        finish(scan, "w.npy")


@pytest.mark.parametrize("name", ["v.tif", "v.h5"])
def test_memory_does_not_grow_with_the_slices(name):
    grid = {"pitch": 4, "size": 128, "pixel": 1, "offset": 0, "incident": 1e4}
    grid |= {"angles": GEOMETRY.angles, "layout": "sinograms"}
    counts, peaks = stack(1).counts, {}
    for slices in (2, 20, 80):
        np.save("in.npy", [counts] * slices)
        tracemalloc.start()
        am.reconstruct_volume("in.npy", name, method="fbp", threads=2, **grid)
        peaks[slices] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[80] - peaks[20] < 20 * 4 * 128**2


def astra_3d(vectors):
    """A rod that leans, in a window off the axis, and its projections as ASTRA defines them."""
    volume = astra.create_vol_geom(24, 32, 3, -12, 20, -16, 8, -3, 3)
    rays = astra.create_proj_geom("parallel3d", 1, 2, 3, 64, np.linspace(0, np.pi, 60, False))
    rows = astra.geom_2vec(rays)["Vectors"]
    centres = np.array([(8.5, -6.5), (9.5, -5.5), (10.5, -4.5)])
    away = (centres @ rows[:, 6:8].T)[..., None] - (np.arange(64) - 31.5)
    sinogram = 0.04 * np.sqrt(np.maximum(9 - away**2, 0))
    return astra.geom_2vec(rays) if vectors else rays, volume, sinogram


@pytest.mark.parametrize("vectors", [False, True])
def test_parallel3d_gives_the_volume_as_astra_lays_it_out(vectors):
    am.reconstruct_volume(astra_3d(vectors), "v.npy", method="ep", iterations=10)
    for k, image in enumerate(np.load("v.npy")):
        rod = np.argwhere(image > 0.01).mean(0)
        np.testing.assert_allclose(rod, (9 + k, 20 + k), atol=0.3)
        assert image[9 + k, 20 + k] == pytest.approx(0.02, rel=0.15)


def test_a_sinogram_that_lacks_detector_rows_is_refused():
    rays, volume, sinogram = astra_3d(True)
    with pytest.raises(am.InputError, match="3 detector rows"):
        am.reconstruct_volume((rays, volume, sinogram[:2]), "v.npy")
