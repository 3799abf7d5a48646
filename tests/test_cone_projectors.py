import astra
import numpy as np
import pytest
from bench import cone as bench_cone
from bench import cone_pairs
from cone_scans import astra_cone, ball_readings, ball_volume, chords, cone, error, fill, vectors
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

import astra_mars as am
from astra_mars.cli import main
from astra_mars.core import orbits, regions
from astra_mars.projectors.cone import kernel
from astra_mars.projectors.cone.cpu import ConeOperator, Pair
from astra_mars.projectors.cone.fdk import FDK
from astra_mars.projectors.cone.footprints import plain_forward
from astra_mars.projectors.cone.scene import Grid, Poses
from astra_mars.projectors.rays import owned
from astra_mars.runtime.threads import Workers

ONE = Workers(1)
ODD = [
    {},
    {"offset": 2.3, "row_offset": -1.6, "roll": 0.1},
    {"roll": np.pi, "offset": -1.0, "flipped": True},
    {"centre": (2, -1), "elevation": 1.5, "aspect": 0.9, "spacing": 1.2, "row_pitch": 2.5},
    {"source_to_axis": 45, "source_to_detector": 90, "channels": 56},
]


@st.composite
def cones(draw, rolls=(0,)):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    return cone(
        angles=np.random.default_rng(draw(st.integers(0, 99))).uniform(0, 7, pick(1, 3, 13)),
        channels=pick(21, 30),
        rows=pick(2, 9, 21),
        pitch=pick(2.1, 3.3, 7.0),
        row_pitch=pick(0.6, 2.1, 9.0),
        size=(pick(1, 7, 19), pick(5, 33), pick(9, 18)),
        offset=pick(0, 1.3, -5),
        row_offset=pick(0, -2.4, 14),
        elevation=pick(0, 3.1),
        aspect=pick(1, 0.8),
        flipped=pick(False, True),
        source_to_axis=pick(12.3, 50),  # the first passes through the volume
        source_to_detector=100,
        roll=pick(*rolls),
    )


def posed(views, rows=36, channels=48, parallel=False, **changes):
    beam, grid = "parallel3d_vec" if parallel else "cone_vec", {"size": (32, 40, 40), "pixel": 1.0}
    return am.Geometry(beam=beam, vectors=views, rows=rows, channels=channels, **grid | changes)


def turned(views, rotation):
    return rotation.apply(views.reshape(-1, 3)).reshape(-1, 12)


@st.composite
def any_poses(draw):
    """Views from anywhere on a sphere, each with a panel that is shifted, turned and sheared."""
    random, parallel = np.random.default_rng(draw(st.integers(0, 999))), draw(st.booleans())
    views, cell = [], random.uniform(0.8, 1.3) * (1 if parallel else 2)
    for _ in range(4):
        first = [0, random.uniform(0.5, 2), 0] if parallel else [0, -random.uniform(70, 130), 0]
        middle = random.normal([0, 0 if parallel else 100, 0], 3)
        steps = cell * (
            np.eye(3)[::2] * random.choice([-1, 1], (2, 1)) + random.normal(0, 0.1, (2, 3))
        )
        views.append(turned(np.array([first, middle, *steps]), Rotation.random(None, random)))
    grid = {"centre": (1, -1), "elevation": 0.5, "aspect": 0.9, "spacing": 1.1}
    return posed(np.vstack(views), parallel=parallel, flipped=draw(st.booleans()), **grid)


def jittered(geometry):
    views = geometry.poses().copy()
    views[:, :6] += np.tile(np.random.default_rng(0).normal(0, 0.7, (len(views), 3)), 2)
    return geometry.with_poses(views)


def noise(shape):
    return np.random.default_rng(0).random(shape, np.float32)


@settings(max_examples=25)
@given(cones(), st.booleans())
def test_the_kernel_equals_its_plain_twin(geometry, parallel):
    grid, poses = Grid.of(geometry), Poses.of(geometry)
    # Each view has a height of its own, and a parallel beam comes from below.
    poses.vectors[:, int(parallel) : 2, 2] += noise((geometry.views, 1))
    if parallel:
        poses = poses._replace(parallel=True)
        poses.vectors[:, 0, 2] = 0.4 * geometry.source_to_axis
    volume = noise(geometry.grid)
    plain = plain_forward(poses.on(grid), grid.steps, volume)
    np.testing.assert_allclose(Pair(poses, grid, ONE).forward(volume), plain, atol=2e-3)


def test_many_bricks_equal_the_twin_and_those_of_zeros_are_skipped(monkeypatch):
    geometry = cone(2, size=(100, 50, 70), rows=90, channels=80, source_to_axis=180.0, pitch=1.2)
    volume, grid = noise(geometry.grid), Grid.of(geometry)
    volume[:, :, :35], counts, project = 0, [], kernel.project
    monkeypatch.setattr(kernel, "project", lambda *a: counts.append(len(a[2])) or project(*a))
    plain = plain_forward(Poses.of(geometry).on(grid), grid.steps, volume)
    np.testing.assert_allclose(ConeOperator(geometry, ONE).forward(volume), plain, atol=2e-3)
    assert counts == [4]  # of 8


@settings(max_examples=30)
@given(cones(rolls=(0, 0.07, 3)) | any_poses())
def test_the_adjoint_is_exact_and_threads_change_nothing(geometry):
    operator, threaded = ConeOperator(geometry, ONE), ConeOperator(geometry, Workers(3))
    x, y = noise(operator.size), noise(operator.shape)
    forward, back = operator.forward(x), operator.adjoint(y)
    assert np.sum(forward * y, dtype=float) == pytest.approx(np.sum(back * x, dtype=float), 1e-5)
    assert np.array_equal(threaded.forward(x), forward)
    assert np.array_equal(threaded.adjoint(y), back)
    for views, part in operator.subsets(2):
        np.testing.assert_allclose(part.forward(x), forward[:, views], atol=1e-5)


@pytest.mark.parametrize("changes", ODD)
def test_balls_cast_their_exact_chords(changes):
    geometry = cone(7, **changes)
    projected = ConeOperator(geometry, ONE).forward(ball_volume(geometry))
    assert error(projected, ball_readings(geometry)) < 0.03
    np.testing.assert_allclose(geometry.poses(), vectors(geometry), atol=1e-12)


@settings(max_examples=20)
@given(any_poses())
def test_balls_cast_their_exact_chords_from_any_pose(geometry):
    projected = ConeOperator(geometry, ONE).forward(ball_volume(geometry))
    for view, exact in zip(
        *(a.swapaxes(0, 1) for a in (projected, ball_readings(geometry))), strict=True
    ):
        assert error(view, exact) < 0.04 and view.sum() == pytest.approx(exact.sum(), rel=0.01)


@pytest.mark.parametrize("spacing", [1 / 6, 1, 4])
@pytest.mark.parametrize("turn", [(0, 0, 0), (0.05, 0.1, 0), (0.7, 0, 0), (1.5, 0.4, 0)])
def test_a_very_wide_cone_piles_nothing_up_on_voxels_of_any_shape(spacing, turn):
    """A' 1 is the number of rays through a voxel, which is the inverse square of its distance."""
    near = {"source_to_axis": 20.0, "source_to_detector": 40.0, "size": (12, 12, 12)}
    views = turned(cone(5, rows=90, channels=90, **near).poses(), Rotation.from_rotvec(turn))
    g = posed(views, 90, 90, size=(round(12 / spacing), 12, 12), spacing=spacing)
    back = ConeOperator(g, ONE).adjoint(np.ones(g.readings_shape, np.float32))
    z, y, x = np.meshgrid(g.heights(), *g.pixel_centres()[::-1], indexing="ij")
    away = np.stack([x, y, z], -1)[..., None, :] - views[:, :3]
    depth = -np.sum(away * views[:, :3], -1) / 20
    rays = (40 / 2 / depth) ** 2 * np.linalg.norm(away, axis=-1) / depth
    np.testing.assert_allclose(back, spacing * rays.sum(-1), rtol=0.2)  # resampling ripples


def test_the_middle_plane_is_astras_strip_kernel():
    geometry = cone(11, rows=3, size=(5, 40, 40), pixel=0.7, pitch=1.7)
    image = ball_volume(geometry)[2] * (1 + noise((40, 40)))
    rays = astra.create_proj_geom("fanflat", 1.7 / 0.7, 48, geometry.angles, 100 / 0.7, 100 / 0.7)
    strip = astra.create_projector("strip_fanflat", rays, astra.create_vol_geom(40, 40))
    with owned(astra.projector, strip):
        expected = astra.projector.direct_FP(strip, image, out=np.zeros((11, 48), np.float32))
    projected = ConeOperator(geometry, ONE).forward(np.stack([image] * 5))
    assert error(projected[1], 0.7 * expected) < 2e-3


def test_a_cropped_cone_keeps_its_rays_and_slices_in_place():
    geometry = cone(5, **ODD[1])
    part = regions.cropped(geometry, range(20, 31), range(-3, 9))
    np.testing.assert_allclose(ball_readings(part), ball_readings(geometry)[20:31], atol=1e-5)
    np.testing.assert_allclose(ball_volume(part)[3:], ball_volume(geometry)[:9], atol=1e-7)


TURNING = {
    **{f"circle {k}": cone(90, **changes) for k, changes in enumerate(ODD[:4])},
    "short": cone(90, 215),
    "half field": cone(90, -360, channels=28, offset=-9.3),
    "moved stage": orbits.orbit(cone(90, channels=30), stage=9),
    "jitter": jittered(cone(90, roll=0.05)),
    "helix": orbits.orbit(cone(200, -1080, rows=18), rise=15),
    "slanted axis": posed(turned(cone(90).poses(), Rotation.from_rotvec([0.9, 0.3, 0]))),
    "parallel half field": posed(
        cone(90, offset=7.5).poses() * np.repeat([1, 0.5], 6), 36, 40, True
    ),
    "parallel": posed(cone(90, 180, roll=0.2).poses() * np.repeat([1, 0.5], 6), parallel=True),
}


@pytest.mark.parametrize("geometry", TURNING.values(), ids=TURNING)
def test_fdk_inverts_views_that_turn_about_an_axis(geometry):
    volume, truth = FDK(geometry, ONE)(ball_readings(geometry), 2.0), ball_volume(geometry)
    flat = (truth > 0) & (ndimage.morphological_gradient(truth, 3) == 0)  # away from edges
    assert error(volume, truth) < 0.13
    assert error(volume[flat], truth[flat]) < 0.03


@pytest.mark.parametrize("name", ["short", "jitter", "helix"])
def test_fdk_is_the_sum_over_chunks_of_views_and_can_be_linear(name):
    fdk, shape = FDK(geometry := TURNING[name], Workers(2)), geometry.readings_shape
    a, b, volume = noise(shape), noise(shape)[::-1] ** 2 - 0.5, np.zeros(geometry.grid, np.float32)
    for views in np.s_[:0], np.s_[:31:2], np.arange(1, 31, 2), np.s_[31:]:
        fdk.add(volume, a[:, views], views, np.inf)
    assert error(volume, fdk(a, np.inf)) < 1e-4
    volume[:] = 0
    for readings in (a, b, -a - b):
        fdk.add(volume, readings, np.s_[:], np.inf, continued=False)
    assert np.abs(volume).max() < 1e-5


def test_a_slab_and_a_window_of_fdk_are_those_of_the_whole():
    readings = ball_readings(geometry := cone(40))
    rows = regions.seeing(geometry, range(24, 29))[0]
    part = regions.cropped(geometry, rows, range(24, 29)).replace(size=(8, 12), centre=(6, 4))
    whole = FDK(geometry, ONE)(readings, 1.0)[24:29, 12:20, 20:32]
    assert (
        error(FDK(part, ONE)(readings[rows], 1.0), whole) < 0.02
    )  # each rounds depths its own way


@pytest.mark.parametrize("width", [40, 120])
def test_laminography_gets_a_plates_attenuation_though_it_is_wider_than_the_beam(width):
    geometry = orbits.orbit(cone(48, size=(8, 40, 40)), tilt=0.6)
    plate, middle = np.full((8, width, width), 0.02, np.float32), np.s_[2:6, 12:28, 12:28]
    readings = ConeOperator(geometry.replace(size=plate.shape), ONE).forward(plate)
    fdk, bare = FDK(geometry, ONE), np.zeros(geometry.grid, np.float32)
    fdk.add(bare, readings, np.s_[:], 1.0)
    assert fdk.filtered and not fdk.complete and bare[middle].mean() < 0.01
    assert fdk(readings, 1.0)[middle].mean() == pytest.approx(0.02, rel=0.2)


def test_views_about_no_axis_get_a_coarse_solve():
    rotations = Rotation.random(40, 0)
    geometry = posed(np.vstack([turned(cone(1).poses(), rotations[k]) for k in range(40)]))
    fdk, readings = FDK(geometry, ONE), ball_readings(geometry)
    assert not fdk.filtered and error(fdk(readings, 1.0), ball_volume(geometry)) < 0.2
    with pytest.raises(am.MarsError, match="one axis"):
        fdk.add(np.zeros(geometry.grid, np.float32), readings, np.s_[:], 1.0)


def test_fdk_of_an_object_taller_and_wider_than_the_beam_has_no_rim_or_ends():
    geometry = cone(rows=12, size=(12, 48, 48))
    volume = FDK(geometry, ONE)(ball_readings(geometry, [(0, 0, 0, 29, 0.02)]), 1.0)
    seen = np.hypot(*np.mgrid[:48, :48] - 23.5) < 22.5
    np.testing.assert_allclose(volume[:, seen], 0.02, rtol=0.08)


def moved(views, change):
    parts = dict(zip("sduv", np.split(views.copy(), 4, axis=1), strict=True))
    return np.hstack([change.get(name, lambda part: part)(part) for name, part in parts.items()])


@pytest.mark.parametrize(
    "change",
    [
        None,
        {},
        {"u": np.negative},
        {"v": np.negative},
        {"u": np.negative, "v": np.negative},
        dict.fromkeys("sd", lambda part: part + np.array([2, -1, 3])),
    ],
)
def test_astras_cones_project_as_astra_lays_them_out(change):
    rays, _, readings, _ = astra_cone(7)
    grid = astra.create_vol_geom(36, 40, 32, -19, 21, -20, 16, -17, 15)
    volume = fill(np.arange(-18.5, 21), np.arange(-19.5, 16), np.arange(-16.5, 15))
    if change is not None:
        views = moved(vectors(cone(7, **ODD[1])), change)
        rays, readings = astra.create_proj_geom("cone_vec", 36, 48, views), chords(views, 36, 48)
    scan = am.Scan.from_astra(rays, grid, readings)
    assert error(ConeOperator(scan.geometry, ONE).forward(volume), scan.sinogram) < 0.03


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rows": 1}, "2 or more detector rows"),
        ({"roll": 1.5}, "convert degrees"),
        ({"spacing": 1000}, "one unit"),
        ({"size": (0, 8, 8)}, "size"),
    ],
)
def test_senseless_cones_are_refused(changes, cause):
    with pytest.raises(am.InputError, match=cause):
        cone(**changes)


def test_simulate_makes_cone_scans(tmp_path):
    volume = ball_volume(geometry := cone(9, **ODD[1]))
    scan = am.simulate(volume, geometry, incident=1e7)
    assert error(scan.line_integrals(), ball_readings(geometry)) < 0.03
    np.save(source := tmp_path / "volume.npy", volume)
    flags = "--pixel", "1", "--cone", "9", "--views", "5", "--incident", "1e7"
    assert main(["simulate", str(source), "-o", str(tmp_path / "scan.npz"), *flags]) == 0
    stored = np.load(tmp_path / "scan.npz")
    assert (stored["format_version"], *stored["size"]) == (2, 32, 40, 40)
    rows, _, channels = stored["counts"].shape
    values = {name: stored[name] for name in ("angles", "source_to_axis", "source_to_detector")}
    exact = ball_readings(cone(rows=rows, channels=channels, **values))
    assert error(np.log(1e7 / stored["counts"]), exact) < 0.03


def test_the_benchmark_checks_the_work_that_it_times():
    figures = cone_pairs.measure("astra-mars", *bench_cone.QUICK_PAIR)
    assert figures["error"] < 0.05 and figures["fdk_error"] < 0.15 and figures["fdk_seconds"] > 0
