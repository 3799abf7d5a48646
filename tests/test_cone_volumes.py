import logging

import numpy as np
import pytest
from cone_scans import BALLS, astra_cone, ball_readings, ball_volume, cone, error
from distributed import Client

import astra_mars as am
from astra_mars.cli import main
from astra_mars.core.regions import coarser, cropped
from astra_mars.io.scans import Stack
from astra_mars.io.scans.rows import RowReader
from astra_mars.pipeline import blocks as cones
from astra_mars.projectors.cone.cpu import ConeOperator
from astra_mars.runtime import memory
from astra_mars.runtime.threads import Workers

ROD = [(-2, 1, z, 9, 0.007) for z in range(-30, 31, 6)] + BALLS[1:2]  # taller than the beam
QUICK = {"method": "ep", "iterations": 3}


def noisy(geometry, balls=BALLS, incident=3000):
    counts = np.random.default_rng(0).poisson(incident * np.exp(-ball_readings(geometry, balls)))
    return am.Scan(geometry, counts=counts, incident=incident)


@pytest.fixture(scope="module")
def scan():
    return noisy(cone(48, rows=24, size=(24, 40, 40), offset=1.2), ROD)


@pytest.fixture
def slabs(monkeypatch):
    monkeypatch.setattr(cones, "_BUDGET", 0)


@pytest.mark.parametrize("method", ["mars", "ep"])
def test_a_tall_object_beats_fdk_and_has_no_bright_ends(scan, method):
    truth = ball_volume(scan.geometry, ROD)
    result, fdk = am.reconstruct(scan, method=method), am.reconstruct(scan, method="fdk")
    assert (result.settings["dimensions"], result.settings["operator"]) == (3, "footprint")
    assert fdk.settings["method"] == "fbp" and result.stopped == "converged"
    assert error(result.image, truth) < error(fdk.image, truth)
    np.testing.assert_allclose(result.image.sum((1, 2)), truth.sum((1, 2)), rtol=0.06)


def test_an_object_wider_than_the_volume_gets_a_margin_and_no_rim():
    geometry = cone(48, rows=12, size=(8, 20, 20))
    result = am.reconstruct(noisy(geometry, [(0, 0, 0, 19, 0.02)], 1e5), method="ep")
    assert result.settings["margin"] > 0
    np.testing.assert_allclose(result.image, 0.02, rtol=0.1)


@pytest.mark.parametrize("changes", [{}, {"channels": 30, "offset": 9}])
def test_fdk_has_no_rim_in_an_object_much_wider_than_the_beam(changes):
    geometry = cone(48, rows=6, size=(2, 32, 32), **changes)
    image = am.reconstruct(noisy(geometry, [(0, 0, 0, 36, 0.02)], 1e6), method="fdk").image
    np.testing.assert_allclose(image, 0.02, rtol=0.05)


@pytest.mark.parametrize("method", ["fdk", "ep"])
def test_what_no_ray_crosses_is_empty(method):
    scan = noisy(cone(24, rows=10, size=(24, 40, 40)), ROD)
    image = am.reconstruct(scan, method=method, iterations=2).image
    assert not image[:4].any() and not image[18:, 20, 20].any() and image[7:17, 20, 20].all()


@pytest.mark.parametrize("changes", [{}, {"roll": 3.1, "row_offset": 4.5, "elevation": 3}])
@pytest.mark.parametrize("halo", [0, 2])
def test_slabs_tile_the_volume_and_hold_all_that_their_rays_cross(slabs, changes, halo):
    geometry = cone(12, rows=70, size=(60, 16, 16), **changes)
    blocks = cones.Slabs(geometry, halo).blocks()
    assert len(blocks) > 1 and [k for block in blocks for k in block.kept] == list(range(60))
    tall = ConeOperator(cropped(geometry, range(70), range(-24, 84)), Workers(1))
    for rows, solved, kept, _ in blocks:
        volume = np.zeros(tall.size, np.float32)
        volume[24 + kept.start : 24 + kept.stop] = 1
        shadow = np.abs(tall.forward(volume)).sum((1, 2))
        assert len(rows) < 70 and shadow[list(rows)].sum() > 0.999 * shadow.sum()
        volume[:], volume[24 + solved.start : 24 + solved.stop] = 1, 0
        assert not halo or np.abs(tall.forward(volume)[list(rows)]).mean() < 0.01


@pytest.mark.parametrize("method", ["fdk", "ep"])
def test_slabs_leave_no_seams(scan, monkeypatch, method):
    options = {"method": method, "iterations": 30}
    truth, whole = ball_volume(scan.geometry, ROD), am.reconstruct(scan, **options).image
    monkeypatch.setattr(cones, "_BUDGET", 0)
    parts = am.reconstruct(scan, **options).image
    assert method == "fdk" or not np.array_equal(parts, whole)
    for part, one, wanted in zip(parts, whole, truth, strict=True):
        assert error(part, wanted) < 1.04 * error(one, wanted)


def test_parts_resumed_runs_and_clusters_equal_the_whole(scan, slabs, tmp_path, monkeypatch):
    scan.save(path := tmp_path / "scan.npz")
    out = tmp_path / "v.npy"
    settings = am.reconstruct_volume(path, out, **QUICK)
    whole, read, get = np.load(out), [], Stack.__getitem__
    assert whole.shape == (24, 40, 40)
    with pytest.raises(am.Cancelled):
        am.reconstruct_volume(path, out, callback=lambda done, _: done > 9, **QUICK)
    reports = []
    am.reconstruct_volume(path, out, callback=lambda done, _: reports.append(done), **QUICK)
    assert reports[0] == 10 and np.array_equal(np.load(out), whole)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        am.reconstruct_volume(path, out, client=client, **settings)
    assert np.array_equal(np.load(out), whole)

    monkeypatch.setattr("astra_mars.volume.run.sample", lambda stack: {12: get(stack, 12)})
    monkeypatch.setattr(Stack, "__getitem__", lambda stack, k: read.append(k) or get(stack, k))
    am.reconstruct_volume(path, out, slices=slice(22, 24), **settings)
    assert np.array_equal(np.load(out), whole[22:]) and min(read) > 8


@pytest.mark.parametrize("method", ["fdk", "ep"])
def test_a_dead_row_is_reported_and_spoils_no_slice(scan, method):
    counts = scan.counts.copy()
    counts[15] = np.nan
    with pytest.warns(am.MarsWarning, match="detector rows 15"):
        image = am.reconstruct(scan.replace(counts=counts), method=method, iterations=8).image
    assert error(image, am.reconstruct(scan, method=method, iterations=8).image) < 0.05


def test_a_job_that_cannot_fit_names_flags_that_do():
    panel = {"rows": 2000, "channels": 2000, "size": (2000, 2000, 2000)}
    geometry = cone(3000, **panel, source_to_axis=8000, source_to_detector=16000)
    slabs, room = cones.Slabs(geometry, 2), 64 * 2**30
    with pytest.raises(
        am.InputError, match=r"--bin 3 .* or --slices \d+:\d+ or --solver local or --method fdk"
    ) as no:
        slabs.check(slabs.blocks(), room, "this machine")
    first, last = map(int, str(no.value).split("--slices ")[1].split()[0].split(":"))
    assert first < 1000 < last
    slabs.check([b for b in slabs.blocks() if first <= b.kept[0] < last], room, "this machine")
    binned = cones.Slabs(coarser(geometry, 2), 2, binning=2)
    with pytest.raises(am.InputError, match="--bin 3 "):
        binned.check(binned.blocks(), room, "this machine")


def test_the_command_reports_and_refuses(scan, tmp_path, monkeypatch, caplog, capsys):
    scan.save(path := tmp_path / "scan.npz")
    line = ["reconstruct", str(path), "-o", str(tmp_path / "v.npy"), "--method", "fdk"]
    for slices, shape in (("4:20", (16, 40, 40)), ("23", (40, 40))):
        assert main([*line, "--slices", slices, "--report", str(tmp_path / "r.png")]) == 0
        assert np.load(tmp_path / "v.npy").shape == shape
    monkeypatch.setattr(memory, "capacity", lambda: 2**20)
    monkeypatch.setattr(RowReader, "read", None)  # the refusal comes before any reading
    with caplog.at_level(logging.ERROR):
        assert main(line) == 2
    assert "GiB of memory" in capsys.readouterr().err + caplog.text


def test_a_reconstructor_projects_steps_and_takes_astras_arrays(tmp_path):
    rays, grid, readings, truth = astra_cone(36)
    server = am.Reconstructor((scan := am.Scan.from_astra(rays, grid, readings)).geometry)
    assert error(server.project(truth), readings) < 0.03
    assert server.linear_operator().shape == (readings.size, truth.size)
    run = server.start(scan, init=truth, method="ep")
    steps = [run.step() for _ in range(3)]
    assert np.array_equal(run.image, server(scan, init=truth, **QUICK).image) and len(steps) == 3
    am.reconstruct_volume((rays, grid, readings), tmp_path / "v.npy", method="fdk")
    assert error(np.load(tmp_path / "v.npy"), truth) < 0.25


def test_a_2d_model_sees_each_slice_of_the_volume(scan):
    image = am.reconstruct(scan, model="st", iterations=10).image
    assert error(image, ball_volume(scan.geometry, ROD)) < 0.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"paper": True}, "paper's cost is 2D"),
        ({"solver": "lalm"}, "lalm is 2D"),
        ({"dimensions": 2}, "reconstructed in 3D"),
        ({"operator": "fourier"}, "footprint"),
        ({"kernel": "strip"}, "leave them out"),
        ({"operator": np.eye(2)}, "projects one slice"),
    ],
)
def test_what_is_only_2d_is_refused(scan, options, cause):
    with pytest.raises(am.InputError, match=cause):
        am.reconstruct(scan, **options)


def test_a_lone_row_is_refused(scan):
    with pytest.raises(am.InputError, match="all 24 detector rows"):
        am.reconstruct(scan.slice(3))


def test_a_beam_that_dims_outwards_gets_a_flat_from_its_counts(tmp_path):
    geometry, balls = cone(48, rows=12, size=(8, 40, 40)), [(2, 1, 0, 8, 0.05)]
    beam = 1e5 * np.minimum(1.25 - np.linspace(-0.9, 0.9, 48) ** 2, 1)
    counts = np.random.default_rng(0).poisson(beam * np.exp(-ball_readings(geometry, balls)))
    np.save(path := tmp_path / "frames.npy", counts.swapaxes(0, 1))
    options = {"beam": "cone", "angles": "0:360", "pitch": 2, "offset": 0, "readings": "counts"}
    options |= {"source_to_axis": 100, "source_to_detector": 200, "layout": "projections"}
    with pytest.warns(am.MarsWarning, match="beam dims"):
        scan = am.load_scan(path, **options)
    assert error(scan.line_integrals(), ball_readings(geometry, balls)) < 0.03
    with pytest.warns(am.MarsWarning, match="no air"):
        scan = am.load_scan(path, skip="shading", **options)
    assert error(scan.line_integrals(), ball_readings(geometry, balls)) > 0.5


@pytest.mark.real
def test_a_measured_fuse_that_turns_backwards_and_is_overexposed(data):
    scanner = {"beam": "cone", "pitch": 0.088, "source_to_axis": 70, "source_to_detector": 112}
    part = {"angles": "0:360", "crop": "112:224,92:156", "bin": 2}
    with pytest.warns(am.MarsWarning) as said:
        scan = am.load_scan(data / "measured/cone_rod.tif", **scanner, **part)
        result = am.reconstruct(scan, validate=True)
    assert any("angles are negated" in str(warning.message) for warning in said)
    assert result.corrections["saturation"]
    assert result.validation.error < 0.7 * result.validation.fbp_error
