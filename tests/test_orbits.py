"""Reconstruction on orbits that are no circle, by every way in."""

import astra
import numpy as np
import pytest
from cone_scans import BALLS, ball_readings, ball_volume, cone, error
from distributed import Client
from phantoms import scanner

import astra_mars as am
from astra_mars.cli import main
from astra_mars.core.orbits import orbit, shifted
from astra_mars.pipeline.blocks import Slabs
from astra_mars.priors import EdgePreserving
from astra_mars.priors.compact import Compact

SMALL = [(*np.multiply(ball[:4], 0.6), ball[4] * 2) for ball in BALLS]
GRID = {"channels": 28, "size": (20, 24, 24)}
WOBBLE = np.random.default_rng(0).normal(0, 0.7, (36, 2))
PARALLEL = scanner(angles=np.arange(36) * np.pi / 18, channels=28, size=(24, 24))
ORBITS = {
    "skewed": shifted(orbit(cone(36, rows=24, roll=0.03, **GRID), stage=2), WOBBLE),
    "helix": orbit(cone(108, 1080, rows=10, **GRID), rise=8),
    "plate": orbit(cone(36, rows=28, **GRID), tilt=0.5),
    "tilted": orbit(PARALLEL, 28, tilt=-0.5).replace(slices=20),
}
# Its rows run along the axis, and the origin is far from both the axis and the volume.
SIDEWAYS = cone(36, rows=28, **GRID).poses()[:, [*range(6), 9, 10, 11, 6, 7, 8]]
FAR = np.array([300, 200, 50])
QUICK = {"method": "ep", "iterations": 3}


def noisy(geometry, balls=SMALL):
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-ball_readings(geometry, balls)))
    return am.Scan(geometry, counts=counts, incident=3000)


def helix(turns):
    geometry = cone(24 * turns, 360, rows=8, channels=20, size=(6 * turns, 16, 16))
    return orbit(geometry.replace(angles=np.arange(24 * turns) % 24 * np.pi / 12), rise=6)


def slab(geometry, radius, half, value=0.04):
    """A disc with a few pores, on a grid that is twice as fine: its readings, and its voxels."""
    width = 2 * max(geometry.size[0], int(radius) * 2 + 2)
    fine = geometry.replace(size=(2 * int(2 * half + 4), width, width), pixel=0.5, spacing=0.5)
    truths = []
    for g in (fine, geometry):
        (x, y), z = g.pixel_centres(), g.heights()[:, None, None]
        inside = np.minimum(radius - np.hypot(x, y[:, None]), half - np.abs(z))
        pores = ball_volume(g, [(3, 2, 0, 2, 1), (-5, 1, 1, 1.5, 1), (1, -6, -1, 2, 1)])
        truths.append(value * np.clip(inside / g.pixel + 0.5, 0, 1) * (1 - pores))
    return am.simulate(truths[0], fine, incident=5000).replace(geometry=geometry), truths[1]


@pytest.mark.parametrize("name", ORBITS)
def test_the_default_beats_fbp_and_finds_the_scale(name):
    scan, truth = noisy(ORBITS[name]), ball_volume(ORBITS[name], SMALL)
    result, fbp = am.reconstruct(scan), am.reconstruct(scan, method="fbp")
    assert error(result.image, truth) < 0.7 * error(fbp.image, truth) < 0.7 * 0.35
    assert 0.02 < result.settings["scale"] < 0.045  # blur lowers it for so small a ball
    assert result.settings["margin"] == 0


def test_a_panel_on_its_side_far_from_the_origin_is_like_any_other():
    vectors = SIDEWAYS + np.r_[FAR, FAR, np.zeros(6)]
    g = ORBITS["plate"].replace(vectors=vectors, centre=FAR[:2], elevation=FAR[2])
    balls = [(*FAR + ball[:3], *ball[3:]) for ball in SMALL]
    result = am.reconstruct(noisy(g, balls), iterations=8)
    assert error(result.image, ball_volume(g, balls)) < 0.12
    assert len(Slabs(g, 2).blocks()[0].solved) < 2 * g.slices


def test_a_prior_of_ones_own_gets_the_volume():
    scan, truth = noisy(ORBITS["plate"]), ball_volume(ORBITS["plate"], SMALL)
    image = am.reconstruct(scan, prior=lambda k: EdgePreserving(1e5 * k, 20.0), iterations=8).image
    assert error(image, truth) < 0.2


def test_astras_vectors_go_through_the_plugin_and_the_volume(tmp_path):
    g = ORBITS["helix"].replace(flipped=True)
    rays = astra.create_proj_geom("cone_vec", g.rows, g.channels, g.vectors)
    grid, readings = astra.create_vol_geom(24, 24, 20), ball_readings(g, SMALL)
    am.register()
    ids = [astra.data3d.create("-sino", rays, readings), astra.data3d.create("-vol", grid, 0)]
    config = {"type": "PWLS-ST", "ProjectionDataId": ids[0], "ReconstructionDataId": ids[1]}
    astra.algorithm.run(algorithm := astra.algorithm.create(config), 8)
    volume, truth = astra.data3d.get(ids[1]), ball_volume(g, SMALL)
    astra.algorithm.delete(algorithm)
    astra.data3d.delete(ids)
    assert error(volume, truth) < 0.12 < error(volume[:, ::-1], truth)
    am.reconstruct_volume((rays, grid, readings), tmp_path / "v.npy", method="fbp")
    assert error(np.load(tmp_path / "v.npy"), truth) < 0.3


def test_a_plate_keeps_its_faces():
    scan, truth = slab(ORBITS["plate"].replace(slices=10), 10, 3)
    image = am.reconstruct(scan).image
    profile = image[:, 6:18, 6:18].mean((1, 2)) / 0.04
    assert profile[[0, 1, 8, 9]].max() < 0.1 and profile[2:8].min() > 0.8
    assert error(image, truth) < 0.12


def test_a_plate_wider_than_the_beam_gets_a_margin_and_no_rim():
    scan, truth = slab(ORBITS["plate"].replace(slices=6), 44, 3)
    result = am.reconstruct(scan, method="ep", iterations=8)
    assert 0 < result.settings["margin"] < 24
    assert error(result.image.sum(0), truth.sum(0)) < 0.04  # no edge shows the profile along z


def test_a_plate_thicker_than_the_volume_is_warned_of():
    scan, _ = slab(ORBITS["plate"].replace(slices=4), 9, 8)
    with pytest.warns(am.MarsWarning, match="whole thickness"):
        am.reconstruct(scan, **QUICK)


def test_the_compact_penalty_lies_under_its_tangents():
    random = np.random.default_rng(0)
    penalty = Compact(random.uniform(1, 2, 50))
    image, other = random.uniform(0, 1200, (2, 50))
    (value, gradient), step = penalty.update(image), 1e-3 * (other - image)
    assert penalty.update(other)[0] <= value + gradient @ (other - image)
    assert penalty.update(image + step)[0] - value == pytest.approx(gradient @ step, rel=1e-2)


def test_a_helixs_slabs_do_not_grow_with_its_length():
    short, long = (Slabs(helix(turns), 2) for turns in (20, 200))
    assert [k for block in long.blocks() for k in block.kept] == list(range(1200))
    assert max(map(long.bytes, long.blocks())) < 1.25 * max(map(short.bytes, short.blocks()))
    assert max(len(block.views) for block in long.blocks()) < 24 * 12


def test_a_long_helix_has_no_seams_and_resumes_on_a_cluster(tmp_path):
    g, out = helix(16), tmp_path / "v.npy"
    rod = [(1, 0, z, 5, 0.015) for z in range(-60, 61, 3)]
    noisy(g, rod).save(path := tmp_path / "scan.npz")
    assert len(Slabs(g, 2).blocks()) > 2
    options = {"method": "ep", "iterations": 10}
    am.reconstruct_volume(path, out, **options)
    whole, truth = np.load(out), ball_volume(g, rod)
    errors = list(map(error, whole[6:-6], truth[6:-6]))
    assert max(errors) < 1.3 * np.median(errors) < 0.25
    with pytest.raises(am.Cancelled):
        am.reconstruct_volume(path, out, callback=lambda done, _: done > 40, **options)
    done = []
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        report = {"client": client, "callback": lambda count, _: done.append(count)}
        am.reconstruct_volume(path, out, **report, **options)
    assert done[0] > 40 and np.array_equal(np.load(out), whole)


@pytest.mark.parametrize("name", ["helix", "plate"])
def test_the_command_validates_and_reports(name, tmp_path):
    noisy(ORBITS[name]).save(path := tmp_path / "scan.npz")
    line = f"reconstruct {path} -o {tmp_path}/v.npy --method fbp --report {tmp_path}/r.png"
    assert main(line.split()) == 0 and (tmp_path / "r.png").exists()
    found = am.reconstruct(am.load_scan(path), iterations=6, validate=True).validation
    assert found.error < found.fbp_error < 3 * found.error


@pytest.mark.parametrize(
    "flags", ["--helix 7", "--lamino-angle 30deg", "--cone 6 --stage-offset 7", "--vectors {}"]
)
def test_simulate_makes_scans_that_take_in_the_volume(flags, tmp_path):
    np.savetxt(poses := tmp_path / "poses.txt", ORBITS["skewed"].vectors)
    volume = ball_volume(ORBITS["skewed"].replace(flipped="vectors" in flags), SMALL)
    np.save(source := tmp_path / "volume.npy", volume)
    line = f"simulate {source} -o {tmp_path}/s.npz --pixel 1 --incident 1e7 {flags.format(poses)}"
    assert main(line.split()) == 0
    scan = am.load_scan(tmp_path / "s.npz")
    assert scan.geometry.beam == "cone_vec" and scan.geometry.grid == volume.shape
    assert error(scan.line_integrals(), ball_readings(scan.geometry, SMALL)) < 0.05
    assert error(am.reconstruct(scan, method="fbp").image, volume) < 0.3
