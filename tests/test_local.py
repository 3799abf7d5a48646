"""The local solver: its model of the projector, its tiles and passes, and when it is chosen."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from cone_scans import ball_readings, ball_volume, cone, error
from cuda_stand_in import StandIn
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from small_stacks import phantom, stack

import astra_mars as am
from astra_mars.cli import main
from astra_mars.pipeline.inputs import InMemory, sample
from astra_mars.pipeline.resources import Resources
from astra_mars.pipeline.watch import Watch
from astra_mars.solvers.local import LocalModel, convolve
from astra_mars.streaming import (
    choice,
    coarse,
    passes,
    plan_for,
    plans,
    projection,
    route,
    scratch,
    tiles,
)

RANDOM = np.random.default_rng(3)
PORES = [(*RANDOM.uniform(-9, 9, 3) * (1, 1, 1.5), 2, -0.008) for _ in range(14)]
ROD = [(0, 0, z, 14, 0.006) for z in range(-30, 31, 6)] + PORES
GEOMETRY = cone(56, rows=26, channels=40, size=(24, 32, 32))
LOCAL = {"solver": "local"}
QUICK = LOCAL | {"method": "ep"}


def noisy(geometry=GEOMETRY, balls=ROD, gains=1):
    photons = 3000 * gains * np.exp(-ball_readings(geometry, balls))
    return am.Scan(geometry, counts=np.random.default_rng(0).poisson(photons), incident=3000)


@pytest.fixture(scope="module")
def scan():
    return noisy()


@pytest.fixture(scope="module")
def whole(scan):
    return am.reconstruct(scan, **LOCAL)


@pytest.fixture
def small_parts(monkeypatch):
    """Several slabs, tiles, bands and chunks of views, as a large scan has."""
    for module in (tiles, plans):
        monkeypatch.setattr(module, "SIDE", 16)
    monkeypatch.setattr(route, "_BAND", 6 * 56 * 40)
    monkeypatch.setattr(route, "_RAYS", 14 * 30 * 40)
    monkeypatch.setattr(route, "_VIEWS", 30)
    monkeypatch.setattr(projection, "READINGS", 26 * 30 * 40)
    monkeypatch.setattr(projection, "_VOXELS", 1)
    monkeypatch.setattr(projection, "_STRIP", 16)


def apart(image, other):
    return np.sqrt(np.mean((image - other) ** 2)) / np.percentile(other, 99)


@given(st.integers(-3, 12), st.integers(1, 14), st.integers(1, 4), st.integers(0, 11))
def test_stored_pieces_read_as_the_whole_array(start, length, step, split):
    values = np.arange(12 * 12 * 2, dtype=np.float32).reshape(12, 12, 2)
    pieces = scratch.Pieces.of([((0, 0), values[:split]), ((split, 0), values[split:])])
    rows, views = range(start, start + length), range(1, 11, step)
    expected = np.pad(values, [(3, 20), (0, 0), (0, 0)])[start + 3 :][:length, 1:11:step]
    assert np.array_equal(pieces.within(rows).read(rows, views, 2), expected)


@pytest.mark.parametrize("fineness", [1, 2])
def test_the_models_blur_is_that_of_projecting_and_then_fdk(fineness):
    g = cone(96, rows=24 * fineness, channels=48 * fineness, pitch=2 / fineness, size=(16, 24, 24))
    machine, beam = Resources(g.replace(row_offset=0.25), {}), projection.Beam(g, g.rows)
    noise = np.random.default_rng(0).standard_normal(g.grid, np.float32)
    found = machine.fbp(machine.operator().forward(noise), math.inf)[2:-2, 2:-2, 2:-2]
    blur, _ = LocalModel(beam.blur(), 1.0).spectra(g.grid)
    model = convolve(blur, noise)[2:-2, 2:-2, 2:-2]
    # The true blur changes with a voxel's place between the cells, and the model is its mean.
    assert np.sum(model * found) / np.sum(model**2) == pytest.approx(1, abs=0.1)
    assert error(model, found) < 0.5 * error(noise[2:-2, 2:-2, 2:-2], found)


def test_it_is_as_good_as_the_exact_solver_and_its_settings_repeat_it(scan, whole):
    truth, exact = ball_volume(GEOMETRY, ROD), am.reconstruct(scan)
    assert (exact.settings["solver"], whole.settings["solver"]) == ("fast", "local")
    assert error(whole.image, truth) < 1.1 * error(exact.image, truth)
    assert np.array_equal(
        am.reconstruct(scan, **whole.settings | {"threads": 1}).image, whole.image
    )


def test_tiles_leave_no_seam_and_a_part_is_that_part_of_the_whole(
    scan, whole, small_parts, tmp_path
):
    am.reconstruct_volume(scan, out := tmp_path / "v.npy", **LOCAL)
    tiled = np.load(out)
    seams = np.s_[11:13], np.s_[:, 15:17], np.s_[..., 15:17]
    assert 0 < max(apart(tiled[seam], whole.image[seam]) for seam in seams) < 0.003
    am.reconstruct_volume(scan, out, slices=slice(17, 22), **LOCAL)
    assert apart(np.load(out), tiled[17:22]) < 0.003
    fdk = am.reconstruct(scan, method="fdk").image
    am.reconstruct_volume(scan, out, slices=slice(17, 22), method="fdk")
    assert np.array_equal(np.load(out), fdk[17:22])


def test_it_resumes_in_mid_pass_and_not_from_other_readings(
    scan, small_parts, tmp_path, monkeypatch
):
    out, done, call = tmp_path / "v.npy", [], passes.Task.__call__
    monkeypatch.setattr(passes.Task, "__call__", lambda t, *a: done.append(t.name) or call(t, *a))
    reports = []
    am.reconstruct_volume(scan, out, callback=lambda *report: reports.append(report), **QUICK)
    expected, tasks = np.load(out), sorted(done)
    assert reports == sorted(reports) and reports[-1] == (24, 24)

    def interrupt():
        done.clear()
        with pytest.raises(am.Cancelled) as stopped:
            stop = lambda *_: sum(name.startswith("pass0") for name in done) > 1  # noqa: E731
            am.reconstruct_volume(scan, out, callback=stop, **QUICK)
        assert "resumes" in stopped.value.__notes__[0]

    interrupt()
    am.reconstruct_volume(scan, out, **QUICK)
    assert sorted(done) == tasks and np.array_equal(np.load(out), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["v.npy"]

    interrupt()
    counts = scan.counts.copy()
    counts[0, 5, 5] += 1
    done.clear()
    am.reconstruct_volume(scan.replace(counts=counts), out, **QUICK)
    assert len(done) >= len(tasks) - 4  # all but the other bands of rows


def test_workers_that_cannot_see_the_disk_give_the_same_volume(scan, tmp_path, monkeypatch):
    expected, call = am.reconstruct(scan, **QUICK).image, passes.Task.__call__

    def blind(task, *arguments):
        if "Path(" in repr(task.arguments):
            raise FileNotFoundError
        return call(task, *arguments)

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for way in (call, blind):
            monkeypatch.setattr(passes.Task, "__call__", way)
            am.reconstruct_volume(scan, out := tmp_path / "v.npy", client=client, **QUICK)
            assert np.array_equal(np.load(out), expected)


def test_a_flat_end_fills_in_by_either_solver():
    geometry = cone(56, rows=48, channels=40, size=(32, 32, 32), source_to_axis=70)
    geometry = geometry.replace(source_to_detector=140)
    x, y = geometry.pixel_centres()
    truth = np.float32(
        0.03 * (np.hypot(x, y[:, None]) < 13) * (abs(geometry.heights()) < 13)[:, None, None]
    )
    scan = am.simulate(truth, geometry, incident=1e4)
    fdk, local = (am.reconstruct(scan, **way).image for way in ({"method": "fdk"}, QUICK))
    exact, early = (am.reconstruct(scan, method="ep", iterations=n) for n in (None, 15))
    assert error(local, truth) < 0.4 * error(fdk, truth)
    assert error(exact.image, truth) < 0.7 * error(early.image, truth)


def test_gains_and_outliers_are_fitted_from_the_residual(whole):
    gains = 1 + np.random.default_rng(1).normal(0, 0.03, (26, 1, 40))
    ringed, truth = noisy(gains=gains), ball_volume(GEOMETRY, ROD)
    result, plain = (am.reconstruct(ringed, skip=skip, **LOCAL) for skip in (None, "rings"))
    assert result.corrections["rings"] and len(result.history) == 3
    assert error(result.image, truth) < 0.8 * error(plain.image, truth)


def test_a_pass_that_raises_the_cost_is_not_kept(scan, monkeypatch):
    first = am.reconstruct(scan, callback=lambda *_: True, **QUICK)
    assert first.stopped == "callback"
    filtered = projection.Beam.filtered

    def wrong(beam, resources, watch, readings, slices, usable=None, **window):
        image = filtered(beam, resources, watch, readings, slices, usable, **window)
        return image if usable is not None else 30 * image

    monkeypatch.setattr(projection.Beam, "filtered", wrong)
    with pytest.warns(am.MarsWarning, match="raised the cost"):
        assert np.array_equal(am.reconstruct(scan, **QUICK).image, first.image)


def test_surplus_views_are_merged(monkeypatch):
    dense, truth = (
        noisy(GEOMETRY.replace(angles=np.arange(250) * np.pi / 125)),
        ball_volume(GEOMETRY, ROD),
    )
    plan = plan_for(
        Resources(dense.geometry, {}), QUICK, rows := InMemory(dense), sample(rows), Watch()
    )
    assert plan.beam.geometry.views == 63
    merged = am.reconstruct(dense, **QUICK).image
    monkeypatch.setattr(choice, "views_a_group", lambda geometry: 1)
    assert error(merged, truth) < 1.05 * error(am.reconstruct(dense, **QUICK).image, truth)


class Smooth:
    """A quadratic penalty on the differences along each axis."""

    def __init__(self, certainty):
        self.curvature = np.full_like(certainty, 12 * 3e4)

    def update(self, image):
        gradient = self.gradient(image)
        return np.sum(gradient * image) / 2, gradient

    def gradient(self, image):
        shifted = (np.roll(image, by, axis) for by in (-1, 1) for axis in range(3))
        return 3e4 * (6 * image - sum(shifted))


@pytest.mark.parametrize("options", [{}, {"method": "st"}, {"prior": Smooth, "dimensions": 3}])
def test_a_stack_takes_any_prior(options, monkeypatch):
    monkeypatch.setattr(coarse, "factors", lambda beam: (3, 2))  # as for thousands of slices
    monkeypatch.setattr(passes, "factors", coarse.factors)
    scan, truth = stack(8), np.stack([phantom(k) for k in range(8)])
    local, exact = (am.reconstruct(scan, solver=s, **options).image for s in ("local", "fast"))
    assert error(local, truth) < 1.15 * error(exact, truth)


@pytest.mark.parametrize("cupy", [False, True])
def test_the_gpu_path_gives_the_cpus_error(scan, monkeypatch, cupy):
    small = noisy(
        geometry := cone(40, rows=12, channels=24, size=(8, 16, 16), pixel=2.0, pitch=4.0)
    )
    truth, expected = ball_volume(geometry, ROD), am.reconstruct(small, **LOCAL).image
    StandIn(monkeypatch, cupy=cupy)
    result = am.reconstruct(small, **LOCAL)
    assert result.settings["operator"] == "cuda"
    assert result.settings["solver_device"] == ("cuda" if cupy else "cpu")
    assert error(result.image, truth) < 1.12 * error(expected, truth)


def test_the_choice_follows_the_scan(scan, monkeypatch):
    def solver(scan, **options):
        rows = InMemory(scan)
        plan = plan_for(Resources(scan.geometry, {}), options, rows, sample(rows), Watch())
        return plan.settings["solver"]

    monkeypatch.setattr(choice, "_QUICK_CONE", 1000)
    few, short = (
        noisy(GEOMETRY.replace(angles=GEOMETRY.angles[::6])),
        noisy(cone(40, 120, rows=8, size=(6, 32, 32))),
    )
    dim = np.where(np.arange(56) % 28 < 8, 1e-2, 1)[:, None]
    uneven = noisy(gains=dim).replace(incident=3000 * dim)
    assert solver(scan) == "local" and solver(scan, solver="fast") == "fast"
    assert [solver(each) for each in (few, short, uneven)] == ["fast"] * 3
    monkeypatch.setattr(choice, "_FITS", 0)
    with pytest.warns(am.MarsWarning, match="views are few"):
        assert solver(few) == "local"
    with pytest.raises(am.InputError, match="for volumes"):
        am.reconstruct(stack(4).slice(0), **LOCAL)
    with pytest.raises(am.InputError, match="no steps"):
        am.Reconstructor(GEOMETRY).start(scan, **LOCAL)


def test_a_full_size_scan_needs_under_4_gib_and_a_part_costs_its_share(scan):
    rows = InMemory(scan)
    small = plan_for(Resources(GEOMETRY, {}), LOCAL, rows, sample(rows), Watch())
    g = cone(
        3000,
        rows=2000,
        channels=2000,
        size=(2000,) * 3,
        source_to_axis=6000,
        source_to_detector=12000,
    )
    plan = dataclasses.replace(small, geometry=g, beam=projection.Beam(g, 2000))
    seconds = functools.partial(plan.seconds, None)
    assert plan.peak_bytes(everything := plan.covering(range(2000))) < 4 * 2**30
    assert seconds(plan.covering(range(900, 1100))) < 0.2 * seconds(everything)


def test_the_command_validates_reports_and_tells_the_cost(scan, tmp_path, capsys):
    scan.save(path := tmp_path / "scan.npz")
    line = ["reconstruct", str(path), "-o", str(tmp_path / "v.h5"), "--solver", "local"]
    assert main([*line, "--slices", "8:16", "--validate", "--report", str(tmp_path / "r.png")]) == 0
    assert "views left out" in (said := capsys.readouterr().err) and "worse" not in said
    assert main(["info", str(path)]) == 0
    assert "GiB of memory and 0.1 GiB of disk" in capsys.readouterr().out


def test_an_interior_scan_and_a_dense_pin_come_out_better_than_by_fdk():
    pinned = [*ROD, *((6, 2, z, 1.5, 0.5) for z in range(-6, 7, 2))]
    wide = [(3, 0, 0, 45, 0.02), *PORES]
    x, y = GEOMETRY.pixel_centres()
    scored = (np.hypot(x, y[:, None]) < 13) & (np.hypot(x - 6, y[:, None] - 2) > 4)
    for balls in (pinned, wide):
        scan, truth = noisy(balls=balls), ball_volume(GEOMETRY, balls)[:, scored]
        fdk, local = (am.reconstruct(scan, **way).image for way in ({"method": "fdk"}, LOCAL))
        assert error(local[:, scored], truth) < error(fdk[:, scored], truth)


@pytest.mark.parametrize(("rows", "noticed"), [(slice(None), True), (slice(0, 6), False)])
def test_views_are_out_of_place_only_if_most_rows_say_so(scan, small_parts, recwarn, rows, noticed):
    counts = scan.readings.copy()
    for view, shift in enumerate(np.random.default_rng(1).integers(-1, 2, GEOMETRY.views)):
        counts[rows, view] = np.roll(counts[rows, view], shift, axis=-1)
    am.reconstruct(scan.replace(counts=counts), **QUICK)
    assert any("--align" in str(warning.message) for warning in recwarn) == noticed
