"""Alignment finds what is wrong with a geometry, and leaves the rest as it was given."""

import re

import astra
import numpy as np
import pytest
from cone_scans import chords, cone, error, vectors
from synthetic_scans import counts, line_integrals, scanner

import astra_mars as am
from astra_mars.calibration.movement import Movement
from astra_mars.cli import main
from astra_mars.core.orbits import orbit

RANDOM = np.random.default_rng(0)
BALLS = [(1, -1, 0, 16, 0.02)] + [
    (*RANDOM.uniform(-9, 9, 3), RANDOM.uniform(2, 4), 0.04) for _ in range(12)
]
CIRCLE = cone(48, channels=40, rows=24, size=(24, 36, 36), offset=1.0)
SLICE = scanner(views=60, channels=48)


def jitter(angles, seed=0):
    """One shift a view, of which no movement of the whole object explains any part."""
    shifts = np.random.default_rng(seed).normal(0, 0.8, len(angles))
    whole = np.c_[np.ones_like(angles), np.sin(angles), np.cos(angles)]
    return shifts - whole @ np.linalg.lstsq(whole, shifts)[0]


def cone_scan(poses, given=CIRCLE, balls=BALLS):
    readings = counts(chords(poses, given.rows, given.channels, balls))
    return am.Scan(given, counts=readings, incident=1e4)


def jolted_slice():
    views = (
        line_integrals(SLICE.replace(angles=[angle], offset=shift))
        for angle, shift in zip(SLICE.angles, jitter(SLICE.angles), strict=True)
    )
    return np.log(1e4 / counts(np.vstack(list(views))))


def shadows(geometry):
    """Where some points of the object fall on the panel in each view, in cells."""
    cells = geometry.matrices() @ np.c_[[ball[:3] for ball in BALLS], np.ones(len(BALLS))].T
    return cells[:, :2] / cells[:, 2:]


def test_a_right_geometry_stays_as_it_is_beside_a_blank_view():
    scan = cone_scan(vectors(CIRCLE))
    scan = scan.replace(counts=np.where(np.arange(48)[:, None] == 7, 1e4, scan.counts))
    assert am.align(scan, threads=1).geometry is CIRCLE


def test_a_circle_that_is_wrong_stays_a_circle():
    true = CIRCLE.replace(offset=-1.5, roll=0.04, source_to_axis=60, source_to_detector=120)
    found = am.align(cone_scan(vectors(true)), threads=1).geometry
    assert (found.beam, found.grid, found.magnification) == ("cone", CIRCLE.grid, pytest.approx(2))
    assert found.offset == pytest.approx(-1.5, abs=0.05)
    assert found.roll == pytest.approx(0.04, abs=0.003)
    assert found.source_to_axis == pytest.approx(60, rel=0.06)


def test_the_command_finds_each_views_shifts_and_saves_them(tmp_path, capsys):
    poses = vectors(CIRCLE).reshape(-1, 4, 3)
    across, up = (jitter(CIRCLE.angles, seed)[:, None, None] / 2 for seed in (0, 1))
    poses[:, :2] += across * poses[:, 2:3] + up * poses[:, 3:]
    true = CIRCLE.with_poses(poses.reshape(-1, 12))
    cone_scan(true.vectors).save(path := tmp_path / "scan.npz")
    saved, first, again = (str(tmp_path / name) for name in ("poses.txt", "a.npy", "b.npy"))
    command = ["reconstruct", str(path), "--method", "fbp", "--threads", "1", "-o"]
    report = ["--report", str(tmp_path / "report.png")]
    assert not main([*command, first, "--align", "--save-vectors", saved, *report])
    said = re.search(r"shift by ([\d.]+) channels", capsys.readouterr().err)
    assert float(said[1]) == pytest.approx(2 * across.std(), abs=0.03)
    assert np.std(shadows(CIRCLE.with_poses(np.loadtxt(saved))) - shadows(true)) < 0.05
    assert not main([*command, again, "--vectors", saved])
    assert error(np.load(again), np.load(first)) < 1e-3


def test_saved_vectors_are_those_of_the_detector_as_recorded(tmp_path):
    cone_scan(vectors(CIRCLE)).save(path := tmp_path / "scan.npz")
    files = ["-o", str(tmp_path / "a.npy"), "--save-vectors", str(saved := tmp_path / "poses.npy")]
    reduced = ["--bin", "2", "--crop", "3:22,4:39", "--method", "fbp"]
    assert not main(["reconstruct", str(path), *files, *reduced])
    np.testing.assert_allclose(np.load(saved), vectors(CIRCLE), atol=1e-9)


def test_a_moved_stage_is_told_from_a_moved_panel():
    panel = cone(64, channels=32, rows=12, size=(12, 48, 48), offset=11.0)
    panel = panel.replace(source_to_axis=50, source_to_detector=100)
    stage = orbit(panel.replace(offset=0), stage=-11.0)
    oblong = [(9, 2, 0, 13, 0.02), (-8, -4, 0, 12, 0.02)]  # a round object looks alike in both
    for true in (panel, stage):
        found = am.align(cone_scan(true.poses(), panel, oblong), threads=1).geometry
        assert np.abs(shadows(found) - shadows(true)).max() < 0.15


def test_a_stage_and_a_panel_offset_give_the_same_rays():
    moved = Movement(np.zeros((48, 2)), {"offset": 5.0, "slant": 0.05, "cone": 0.1})
    rays = []
    for movement in (moved, moved.by_the_stage(CIRCLE)):
        source, middle, u, _ = movement.poses(CIRCLE)[0].reshape(4, 3)
        ends = np.array([middle + k * u - source for k in (-20, 0, 20)])
        rays.append(ends @ source / np.linalg.norm(ends, axis=1) / np.linalg.norm(source))
    np.testing.assert_allclose(*rays, atol=1e-12)


def test_a_stack_stays_a_stack():
    aligned = am.align(am.Scan(SLICE, np.stack([jolted_slice()] * 3)), threads=1)
    assert aligned.geometry.grid == SLICE.grid
    _, middle, step = np.split(aligned.geometry.vectors, 3, axis=1)
    assert np.std(np.sum(middle * step, 1) - jitter(SLICE.angles)) < 0.08


def test_a_run_names_the_flag_only_where_it_helps(recwarn):
    scan = am.Scan(SLICE, jolted_slice())
    with pytest.warns(am.MarsWarning, match="--align"):
        am.reconstruct(scan, method="ep", threads=1)
    am.reconstruct(am.align(scan, threads=1), method="ep", threads=1)
    assert not [w for w in recwarn if "--align" in str(w.message)]


def test_the_plugin_aligns_whatever_projector_it_is_given():
    am.register()
    rays, grid = astra.create_proj_geom("parallel", 1, 48, SLICE.angles), astra.create_vol_geom(48)
    projector = astra.create_projector("strip", rays, grid)
    errors = []
    truth = am.reconstruct(am.Scan(SLICE, line_integrals(SLICE)), method="ep").image
    for option in ({}, {"Align": True}):
        ids = astra.data2d.create("-sino", rays, jolted_slice()), astra.data2d.create("-vol", grid)
        config = {"type": "PWLS-EP", "ProjectorId": projector, "option": option}
        config |= {"ProjectionDataId": ids[0], "ReconstructionDataId": ids[1]}
        algorithm = astra.algorithm.create(config)
        astra.algorithm.run(algorithm, 15)
        errors.append(error(astra.data2d.get(ids[1]), truth))
        astra.algorithm.delete(algorithm)
        astra.data2d.delete(ids)
    astra.projector.delete(projector)
    assert errors[1] < 0.5 * errors[0]
