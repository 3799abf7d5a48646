"""Stacks whose slices are reconstructed together, slab by slab."""

import contextlib
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import scanner, turn
from scipy import ndimage
from small_stacks import GEOMETRY, SIDE, stack

import astra_mars as am
from astra_mars import cli, plots
from astra_mars.pipeline import blocks, execute
from astra_mars.pipeline.plan import Iterative

HEIGHT, QUICK = 30, {"iterations": 4}


def leaning_rods():
    z, y, x = np.mgrid[:HEIGHT, :SIDE, :SIDE] - (SIDE - 1) / 2
    rods = (np.hypot(x - 5 - z / 12, y - 2) < 4) - 1.5 * (np.hypot(x + 5, y + 4 + z / 15) < 3)
    return np.float32(0.02 * (np.hypot(x - 1, y) < 13) + 0.01 * rods)


TRUTH = leaning_rods()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    scans = [am.simulate(image, GEOMETRY, incident=1e3, seed=k) for k, image in enumerate(TRUTH)]
    return scans[0].replace(counts=[one.counts for one in scans])


@pytest.fixture(scope="module")
def whole(scan):
    return am.reconstruct(scan, **QUICK)


def errors(volume):
    return np.sqrt(np.mean((volume - TRUTH[: len(volume)]) ** 2, (1, 2)))


@given(st.integers(4, 3000), st.sampled_from([32, 1024, 4096]), st.integers(1, 8))
def test_slabs_keep_each_slice_once_and_do_not_grow_with_the_stack(count, side, patch):
    parts = blocks.slabs(
        GEOMETRY.replace(size=side, pixel=128 / side), count, blocks.halo({}, patch)
    )
    assert [k for block in parts for k in block.kept] == list(range(count))
    assert all(min(count, patch) <= len(block.solved) <= 24 for block in parts)


def test_a_volume_beats_its_slices_and_has_no_seam(scan):
    together, apart = am.reconstruct(scan), am.reconstruct(scan, dimensions=2)
    assert (together.settings["dimensions"], apart.settings["dimensions"]) == (3, 2)
    assert errors(together.image).mean() < errors(apart.image).mean()
    seam = blocks.slabs(GEOMETRY, HEIGHT, 2)[1].kept.start
    middle = scan.replace(counts=scan.counts[seam - 7 : seam + 7])
    inside = am.reconstruct(middle, **together.settings).image[6:8] - TRUTH[seam - 1 : seam + 1]
    at_the_seam = errors(together.image)[seam - 1 : seam + 1]
    assert (at_the_seam < 1.04 * np.sqrt(np.mean(inside**2, (1, 2)))).all()


@pytest.mark.parametrize(
    "options",
    [
        {"model": "mars3-tuned"},
        {"paper": True, "model": "st", "init": TRUTH[:5]},
        {"solver": "lalm"},
        {"beta": 7e3},
        {"method": "ep", "beta": 3e5},
        {"callback": lambda step, image: None},
    ],
)
def test_what_a_released_program_may_rely_on_stays_2d(scan, options, caplog):
    with caplog.at_level(logging.INFO, "astra_mars"):
        result = am.reconstruct(scan.replace(counts=scan.counts[:5]), iterations=1, **options)
    assert result.settings["dimensions"] == 2 and "by itself (2D), as" in caplog.text


def test_unrelated_and_thin_stacks_stay_2d(scan):
    for given_scan in (stack(6), scan.replace(counts=scan.counts[:3])):
        assert am.reconstruct(given_scan, iterations=1).settings["dimensions"] == 2
    with pytest.raises(am.InputError, match="the model is 2D"):
        am.reconstruct(scan, dimensions=3, model="mars2")


@pytest.mark.parametrize(("blur", "dimensions"), [((2, 2, 2), 3), ((1.2, 3, 3), 2)])
def test_slices_that_are_thick_beside_their_detail_stay_2d(blur, dimensions):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(12, 64, 64)), blur)
    taper = np.clip(1 - np.hypot(*np.mgrid[-32:32, -32:32]) / 30, 0, 0.5)
    geometry = scanner(angles=turn(96, 180))
    images = 0.01 * taper * (3 + field / field.std()).clip(0)
    lines = np.stack([am.Reconstructor(geometry).project(image) for image in images])
    assert (
        am.reconstruct(am.Scan(geometry, lines), iterations=1).settings["dimensions"] == dimensions
    )


def test_a_volumes_settings_repeat_it_and_still_serve_one_slice(scan, whole):
    assert np.array_equal(am.reconstruct(scan, **whole.settings).image, whole.image)
    with pytest.warns(am.MarsWarning, match="2D default"):
        one = am.reconstruct(scan.slice(3), **whole.settings)
    assert one.image.shape == (SIDE, SIDE) and one.settings["scale"] == whole.settings["scale"]


@pytest.mark.parametrize("slices", [slice(None), slice(8, 13), range(2, 30, 9), 11])
def test_a_part_equals_that_part_of_the_whole_on_any_threads(scan, whole, slices):
    am.reconstruct_volume(scan, "v.npy", slices=slices, threads=8, **QUICK)
    assert np.array_equal(np.load("v.npy"), whole.image[slices])


def test_a_slab_resumes_unless_a_row_of_its_halo_or_the_spacing_changed(scan, whole):
    first = blocks.slabs(GEOMETRY, HEIGHT, 2)[0]

    def done_before(scan, **options):
        counts = []

        def stop(done, _):
            counts.append(done)
            return done >= len(first.kept)

        with contextlib.suppress(am.Cancelled):
            am.reconstruct_volume(scan, "v.npy", callback=stop, **QUICK | options)
        return counts[0]

    counts = scan.counts.copy()
    counts[first.solved[-1], 0, 0] += 1
    assert [done_before(scan), done_before(scan)] == [0, len(first.kept)]
    assert done_before(scan.replace(counts=counts)) == done_before(scan, spacing=8) == 0
    am.reconstruct_volume(scan, "v.npy", **QUICK)
    assert np.array_equal(np.load("v.npy"), whole.image)


def test_a_bad_slice_is_reported_and_spares_its_neighbours(scan):
    counts = scan.counts[:10].copy()
    clean = errors(am.reconstruct(scan.replace(counts=counts)).image)
    counts[4] = np.nan
    with pytest.raises(am.volume.BadSlices, match="slice 4 failed") as bad:
        am.reconstruct_volume(scan.replace(counts=counts), "v.npy")
    found = errors(np.load(bad.value.path))
    assert np.isnan(found[4]) and np.nanmax(found / clean) < 1.2


def test_the_report_draws_three_planes_of_the_volume_that_was_made(scan, monkeypatch):
    scan.save("scan.npz")
    solved, drawn, solve, report = [], [], Iterative.solve, plots.report
    monkeypatch.setattr(Iterative, "solve", lambda *a: solved.append(a[2].block) or solve(*a))
    monkeypatch.setattr(plots, "report", lambda *a, **k: drawn.append((a, k)) or report(*a, **k))
    line = "reconstruct scan.npz -o v.npy --iterations 2 --report r.png"
    assert cli.main(line.split()) == 0
    volume, ((arguments, keywords),) = np.load("v.npy"), drawn
    assert solved == blocks.slabs(GEOMETRY, HEIGHT, 2) and len(arguments[1].history) == 2
    assert np.array_equal(arguments[1].image, volume[HEIGHT // 2])
    assert np.array_equal(keywords["cuts"], [volume[:, SIDE // 2], volume[:, :, SIDE // 2]])


@pytest.mark.parametrize(
    ("options", "cures"),
    [
        ({"dimensions": 2}, "--slices A:B or binning (--bin) or --iterations 20"),
        ({"dimensions": 2, "iterations": 30}, "--slices A:B or binning (--bin)"),
        ({"dimensions": 3, "slices": 0}, "binning (--bin)"),
    ],
)
def test_a_long_run_says_so_and_what_would_shorten_it(scan, options, cures, caplog, monkeypatch):
    for seconds in (0.1, 1e6):
        monkeypatch.setattr(Iterative, "seconds", lambda *_, seconds=seconds: seconds)
        with caplog.at_level(logging.INFO, execute.log.name), pytest.raises(am.Cancelled):
            am.reconstruct_volume(scan, "v.npy", callback=lambda *_: True, **options)
        assert (f"hours; {cures} would shorten it" in caplog.text) == (seconds > 1)
