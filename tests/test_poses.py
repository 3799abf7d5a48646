"""A pose for each view: what is recognised, what is refused, and which rays meet which voxels."""

import astra
import numpy as np
import pytest
from cone_scans import cone, vectors
from phantoms import scanner

import astra_mars as am
from astra_mars.core import regions
from astra_mars.core.angles import view_order
from astra_mars.core.orbits import orbit
from astra_mars.simulation.phantoms import line_integrals

ODD = cone(24, offset=2.5, row_offset=-3, roll=0.05, elevation=1.5, centre=(2, -1), spacing=0.8)
PARALLEL = scanner(angles=np.arange(24) * np.pi / 12, channels=48, size=(40, 40))
ORBITS = {
    "circle": cone(24),
    "odd": ODD,
    "helix": orbit(cone(72, 1080, rows=12), rise=12),
    "plate": orbit(cone(24, size=(8, 40, 40)), tilt=0.5),
    "tilted": orbit(PARALLEL, 36, tilt=-0.6).replace(slices=8),
    "stage": orbit(cone(24, rows=16), stage=9),
}
SIDEWAYS = vectors(cone(24, rows=16))[:, [*range(6), 9, 10, 11, 6, 7, 8]]
ORBITS["sideways"] = cone(24).with_poses(SIDEWAYS).replace(rows=48, channels=16)
every_orbit = pytest.mark.parametrize("g", ORBITS.values(), ids=ORBITS)


def cells_of_voxels(g, slices):
    """(2, views, slices, rows, columns): the channel and the row of each voxel's middle."""
    x, y = g.pixel_centres()
    points = np.broadcast_arrays(x, y[:, None], g.heights(slices)[:, None, None], 1.0)
    channel, row, w = np.einsum("vij,j...->iv...", g.matrices(), points)
    return channel / w, row / w


def on_panel(g, channel, row):
    return (np.abs(channel - (g.channels - 1) / 2) < g.channels / 2) & (
        np.abs(row - (g.rows - 1) / 2) < g.rows / 2
    )


@every_orbit
def test_a_matrix_takes_each_ray_to_its_cell(g):
    first, middle, u, v = np.split(g.poses(), 4, axis=1)
    cell = middle + (7 - (g.channels - 1) / 2) * u + (3 - (g.rows - 1) / 2) * v
    point = (cell + first) / 2 if g.is_fan else cell + 5 * first
    found = np.einsum("vij,vj->vi", g.matrices(), np.c_[point, np.ones(g.views)])
    np.testing.assert_allclose(found * (2 if g.is_fan else 1), [[7, 3, 1]] * g.views, atol=1e-9)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_circle_is_recognised_however_it_is_given(flipped):
    circle = ODD.replace(flipped=flipped)
    np.testing.assert_allclose(circle.poses(), vectors(circle), atol=1e-12)
    posed = circle.with_poses()
    assert (posed.beam, posed.grid, posed.flipped) == ("cone_vec", circle.grid, flipped)
    found = posed.simplest()
    assert (found.beam, found.flipped) == ("cone", flipped)
    np.testing.assert_allclose(found.poses(), circle.poses(), atol=1e-9)
    assert posed.magnification == pytest.approx(2) and posed.roll == pytest.approx(0.05, abs=1e-3)
    assert posed.offset == pytest.approx(2.5, abs=0.01)


def test_only_the_new_beams_are_laid_out_as_astras_by_default():
    values = {"rows": 36, "channels": 48, "size": (32, 40, 40), "pixel": 1}
    assert am.Geometry(beam="cone_vec", vectors=ODD.poses(), **values).flipped is True
    assert cone().flipped is scanner().flipped is False


@pytest.mark.parametrize(
    ("columns", "change"),
    [
        ([2, 5], np.arange(9)[:, None]),  # a helix
        ([0], vectors(cone(9))[:, :1] / 10),  # an oval
        ([9, 10, 11], vectors(cone(9))[:, :3] / 400),  # a tilted panel
        ([5], np.arange(9)[:, None] / 5),  # a panel that rises
        ([9, 10, 11], vectors(cone(9))[:, 6:9] / 20),  # a sheared one
    ],
)
def test_any_other_orbit_keeps_its_vectors(columns, change):
    views = vectors(cone(9))
    views[:, columns] += change
    rays = astra.create_proj_geom("cone_vec", 36, 48, views)
    g = am.Geometry.from_astra(rays, astra.create_vol_geom(36, 40, 32))
    assert (g.beam, g.grid, g.readings_shape) == ("cone_vec", (32, 36, 40), (36, 9, 48))
    assert np.array_equal(g.vectors, views) and g.flipped


def test_parallel_rows_are_a_stack_only_if_each_sees_one_slice():
    rays = astra.create_proj_geom("parallel3d", 1, 1, 8, 48, PARALLEL.angles)
    for form in (rays, astra.geom_2vec(rays)):
        assert am.Geometry.from_astra(form, astra.create_vol_geom(40, 40, 8)).beam == "parallel"
        other = am.Geometry.from_astra(form, astra.create_vol_geom(40, 40, 6))
        np.testing.assert_allclose(other.vectors, astra.geom_2vec(rays)["Vectors"], atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "value", "cause"),
    [
        (4, np.nan, "finite"),
        (slice(6, 9), 0, "area"),
        (slice(6, 12), 1, "area"),
        (slice(0, 6), 200, "cross the detector"),
        (slice(0, 3), 2, "outside the volume"),
        (slice(0, 6), vectors(cone(9))[5, [3, 4, 5, 3, 4, 5]] * [1, 1, 1, 2, 2, 2], "in front"),
    ],
)
def test_a_bad_pose_is_refused_by_its_view(columns, value, cause):
    views = vectors(cone(9))
    views[5, columns] = value
    with pytest.raises(am.InputError, match=f"{cause}.* in view 5$"):
        cone(9).with_poses(views)


def test_too_few_poses_are_refused():
    with pytest.raises(am.InputError, match="vectors for each of the 25 views"):
        am.Scan(ORBITS["stage"], np.zeros((16, 25, 48)))


def test_the_builders_move_the_scanner_as_they_say():
    helix, plate, stage = (ORBITS[name].poses() for name in ("helix", "plate", "stage"))
    np.testing.assert_allclose(helix[24:, [2, 5]] - helix[:-24, [2, 5]], 12)
    assert helix[0, 2] == pytest.approx(-helix[-1, 2])
    np.testing.assert_allclose(plate[:, 2], -100 * np.sin(0.5))
    np.testing.assert_allclose(np.sum(plate[:, :3] * plate[:, 9:], 1), 0, atol=1e-9)
    np.testing.assert_allclose(ORBITS["stage"].matrices()[:, 0, 3] * 2, 23.5 + 9)
    fan = orbit(cone(24).plane(), stage=9)
    np.testing.assert_allclose(fan.poses()[:, :9], stage[:, :9], atol=1e-9)
    assert np.array_equal(view_order(ORBITS["helix"]), range(72))
    shuffled = regions.cropped(ORBITS["plate"], views=np.arange(24) * 7 % 24)
    assert set(np.diff(view_order(shuffled) * 7) % 24) == {1}


@every_orbit
def test_a_region_holds_every_ray_of_its_slices_and_every_slice_of_its_rays(g):
    slices = range(1, 4)
    rows, views = regions.seeing(g, slices)
    channel, row = cells_of_voxels(g, slices)
    seen = on_panel(g, channel, row)
    if seen.any():
        assert set(np.round(row[seen]).astype(int)) <= set(rows)
        assert set(np.nonzero(seen)[0]) <= set(views)
    part = regions.cropped(g, rows, views=views)
    tall = range(-80, 110)
    met = on_panel(part, *cells_of_voxels(part, tall)).any((0, 2, 3))
    crossed = regions.slices_crossed(g, rows, views)
    assert set(np.array(tall)[met]) <= set(crossed)
    assert len(crossed) <= 1.2 * met.sum() + 2


def test_a_helix_needs_few_views_for_a_few_slices():
    assert len(regions.seeing(ORBITS["helix"], range(14, 16))[1]) < 48  # of 72


@every_orbit
def test_crossed_voxels_are_those_that_some_view_sees(g):
    tall = range(-30, 60)
    seen, crossed = on_panel(g, *cells_of_voxels(g, tall)).any(0), regions.crossed(g, tall)
    assert crossed[seen].all() and crossed.sum() < 1.15 * seen.sum()


@every_orbit
def test_a_part_keeps_its_rays_and_slices_in_place(g):
    part = regions.cropped(g, range(3, 9), range(-2, 5), np.s_[1::3], range(4, g.channels))
    whole = line_integrals(g)
    np.testing.assert_allclose(line_integrals(part), whole[3:9, 1::3, 4:], atol=1e-4)
    np.testing.assert_allclose(part.heights(), g.heights(range(-2, 5)))
    coarse = regions.coarser(g, 5)
    rows, _, channels = coarse.readings_shape
    first, middle, u, v = np.split(g.poses(), 4, axis=1)
    cell = middle + (2 - (g.channels - 1) / 2) * u + (2 - (g.rows - 1) / 2) * v
    corner = coarse.poses()[:, 3:6] - 5 * (channels - 1) / 2 * u - 5 * (rows - 1) / 2 * v
    np.testing.assert_allclose(corner, cell, atol=1e-9)
    np.testing.assert_allclose(coarse.poses()[:, [0, 1, 2, 6, 7, 8]], np.c_[first, 5 * u])
    assert coarse.size == (8, 8) and coarse.spacing == 5 * g.spacing


def test_a_scan_is_stored_in_the_oldest_format_that_holds_it(tmp_path):
    for name, version in (("circle", 2), ("helix", 3), ("tilted", 3)):
        g = ORBITS[name]
        am.Scan(g, np.zeros(g.readings_shape)).save(tmp_path / "scan.npz")
        stored = np.load(tmp_path / "scan.npz")
        assert (stored["format_version"], *stored["size"]) == (version, *g.grid)
        assert ("vectors" in stored) == ("angles" not in stored) == (version == 3)
