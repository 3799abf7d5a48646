"""Every CPU projector is ASTRA's, has an exact adjoint, and cleans up."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import astra
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import example, given, settings
from hypothesis import strategies as st
from phantoms import BEAMS, disc_image, disc_sinogram, scanner, turn, volume_geometry, with_vectors

from astra_mars import Cancelled, InputError, simulate
from astra_mars.core.options import KERNELS
from astra_mars.projectors import as_linear_operator, majorizer, make_operator
from astra_mars.projectors.fbp import FBP
from astra_mars.projectors.matrix import packing
from astra_mars.projectors.matrix.symmetry import find_symmetry
from astra_mars.projectors.protocol import MatrixOperator
from astra_mars.projectors.rays import Rays, has_strip, owned
from astra_mars.runtime.device import Device
from astra_mars.runtime.threads import Workers

PATHS = ("matrix", "astra")


def small(beam="parallel", **changes):
    """No ray runs along a pixel edge, where rounding would choose the side."""
    return scanner(
        beam, **{"angles": turn(24), "channels": 24, "size": 14, "pixel": 1.013} | changes
    )


@st.composite
def geometries(draw, beams=BEAMS, aspects=(1, 1, 1.31)):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    views = pick(16, 1, 2, 7, 12, 15, 24)
    angles = turn(views, pick(360, 180, 220, -360, 720), pick(0, 45, 180 / views, 13.3))
    if draw(st.booleans()):  # some dropped, some repeated, in any order
        angles = np.array(draw(st.lists(st.sampled_from(list(angles)), min_size=1, max_size=40)))
    geometry = small(
        pick(*beams),
        angles=angles,
        channels=pick(16, 15, 24),
        size=pick((12, 12), (13, 13), (10, 17), (20, 9)),
        pixel=pick(1.013, 0.71, 1.7, 0.23),
        offset=pick(0, 0, 0.3, -1.27, 5.1),
        centre=pick((0, 0), (0, 0), (1.3173, 0), (-2.1041, 0.7137)),
        aspect=pick(*aspects),
    )
    if geometry.beam == "fan-curved" or pick(True, True, False):
        return geometry
    jitter = np.random.default_rng(0).normal(0, pick(0, 1e-4, 0.1), (geometry.views, 6))
    return with_vectors(geometry, geometry.view_vectors() + jitter)


def kernels(geometry):
    return st.sampled_from(KERNELS[: 1 + has_strip(geometry)] if geometry.is_fan else KERNELS)


def operators(geometry, kernel="line", **options):
    paths = ["astra"] if kernel == "distance_driven" else PATHS
    return [make_operator(geometry, path, kernel=kernel, cache=False, **options) for path in paths]


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def assert_close(got, expected, tolerance=1e-3):
    assert got.shape == expected.shape and got.dtype == np.float32
    assert np.abs(got - expected).max() <= tolerance * np.abs(expected).max()


def stock_projector(geometry, kernel):
    """A projector as an ASTRA user would make it."""
    kind = "fanflat" if geometry.is_fan else "parallel"
    if geometry.vectors is not None:
        rays = astra.create_proj_geom(f"{kind}_vec", geometry.channels, geometry.vectors)
    else:
        near, far = geometry.distances if geometry.is_fan else (0, 0)
        detector = geometry.pitch, geometry.channels, geometry.angles
        rays = astra.create_proj_geom(kind, *detector, *[near, far - near] * geometry.is_fan)
        rays = astra.geom_postalignment(rays, geometry.offset) if geometry.offset else rays
    name = f"{kernel}_fanflat" if geometry.is_fan else kernel
    return owned(astra.projector, astra.create_projector(name, rays, volume_geometry(geometry)))


@settings(max_examples=150)
@given(geometries(beams=BEAMS[:2], aspects=[1]), st.data())
def test_one_ray_a_channel_is_stock_astra(geometry, data):
    kernel = "line" if geometry.is_fan and geometry.offset else data.draw(kernels(geometry))
    x, y = noise(geometry.size), noise(geometry.shape)
    with stock_projector(geometry, kernel) as projector:
        forward = astra.projector.direct_FP(projector, x, out=np.zeros_like(y))
        back = astra.projector.direct_BP(projector, y, out=np.zeros_like(x))
    for operator in operators(geometry, kernel, rays=1):
        assert_close(operator.forward(x), forward, 3e-3)
        assert_close(operator.adjoint(y), back, 3e-3)


@settings(max_examples=150)
@given(geometries(), st.data())
def test_the_paths_agree_and_each_is_adjoint(geometry, data):
    x, y = noise(geometry.size), noise(geometry.shape)
    paths = operators(geometry, data.draw(kernels(geometry)))
    for operator in paths:
        forward, back = operator.forward(x), operator.adjoint(y - 0.5)
        assert abs(np.vdot(forward, y - 0.5) - np.vdot(x, back)) <= 1e-5 * forward.sum()
        assert_close(forward, paths[-1].forward(x), 3e-3)


@settings(max_examples=60)
@given(geometries(), st.integers(1, 5))
@example(small(angles=np.radians([13.3] * 3)), 3)
def test_subsets_split_the_views_and_add_up_to_the_whole(geometry, count):
    x, y = noise(geometry.size), noise(geometry.shape)
    for operator in operators(geometry):
        subsets = operator.subsets(count)
        assert len(subsets) <= count
        assert sorted(np.concat([views for views, _ in subsets])) == list(range(geometry.views))
        for views, part in subsets:
            assert_close(part.forward(x), operator.forward(x)[views], 1e-5)
        assert_close(sum(part.adjoint(y[views]) for views, part in subsets), operator.adjoint(y))


@settings(max_examples=150)
@given(geometries())
@example(small(angles=turn(4, start=13.3)))  # each view mirrors itself and its opposite
def test_symmetry_yields_each_ray_once(geometry):
    targets = find_symmetry(Rays(geometry)).targets
    assert sorted(targets[targets >= 0]) == list(range(geometry.views * geometry.channels))


@pytest.mark.parametrize(
    ("beam", "changes", "saving"),
    [
        ("fan-curved", {}, 8),
        ("fan-curved", {"offset": -1.25}, 4),
        ("fan-flat", {"size": (10, 14)}, 4),
        ("fan-flat", {"angles": turn(361)}, 2),
        ("parallel", {"angles": turn(360, 180)}, 8),
        ("parallel", {"angles": np.random.default_rng(0).permutation(turn(360))}, 8),
        ("parallel", {"angles": noise(360) * np.pi}, 2),
    ],
)
def test_symmetry_is_found_where_it_exists(beam, changes, saving):
    geometry = small(beam, **{"angles": turn(360)} | changes)
    stored = find_symmetry(Rays(geometry)).stored.sum()
    assert geometry.views * geometry.channels / stored == pytest.approx(saving, rel=0.1)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    "changes",
    [
        {"offset": -7.25},
        {"size": (72, 96), "pixel": 0.8, "centre": (4, -2)},
        {"size": (44, 64), "aspect": 1.4},
        {"size": (110, 64), "aspect": 0.6, "centre": (0, -3)},
    ],
)
def test_projections_are_the_true_line_integrals(beam, changes):
    geometry = scanner(beam, angles=turn(12, start=5), **changes)
    truth = disc_sinogram(geometry)
    for kernel in KERNELS[: 1 + has_strip(geometry)]:
        for operator in operators(geometry, kernel):
            error = operator.forward(disc_image(geometry)) - truth
            assert np.linalg.norm(error) < 0.02 * np.linalg.norm(truth)


@pytest.mark.parametrize("beam", ["fan-flat", "fan-curved"])
def test_the_strip_kernel_keeps_the_weight_of_a_fans_diagonal_rays(beam):
    geometry = scanner(beam, angles=turn(4, start=45), centre=(1, -2), size=(64, 70))
    image = disc_image(geometry)
    exact = make_operator(geometry, "astra", rays=16).forward(image)
    ours, astras = (
        np.std(make_operator(geometry, "astra", kernel="strip", rays=rays).forward(image) - exact)
        for rays in (None, 2)
    )
    assert ours < 0.3 * astras


@given(geometries())
def test_the_majorizer_majorizes(geometry):
    operator, weights = operators(geometry)[0], 100 * noise(geometry.shape) ** 4
    linear = as_linear_operator(operator)
    matrix = (linear @ np.eye(linear.shape[1])).astype(float)
    diagonal = majorizer(operator, weights).ravel()
    excess = np.diag(diagonal) - matrix.T @ (weights.reshape(-1, 1) * matrix)
    assert abs(np.linalg.eigvalsh(excess)[0]) <= 1e-4 * diagonal.max()  # and it is tight


def test_scipy_can_solve_with_the_linear_operator():
    geometry = small("fan-curved", angles=turn(60), size=(8, 10))
    linear, image = as_linear_operator(make_operator(geometry)), noise(80)
    assert np.allclose(scipy.sparse.linalg.lsqr(linear, linear @ image)[0], image, atol=0.01)


def test_a_users_matrix_serves_as_an_operator():
    matrix, x, y = noise((6, 20)), noise((4, 5)), noise((2, 3))
    operator = MatrixOperator(scipy.sparse.csr_array(matrix), x.shape, y.shape, gain=2)
    assert_close(operator.forward(x), 2 * (matrix @ x.ravel()).reshape(y.shape))
    assert_close(operator.adjoint(y), 2 * (y.ravel() @ matrix).reshape(x.shape))
    with pytest.raises(InputError, match=r"\(6, 20\), got \(20, 6\)"):
        MatrixOperator(matrix.T, x.shape, y.shape)


def test_slices_that_share_the_lanes_do_not_mix():
    operator = make_operator(small("fan-flat", angles=turn(15), offset=0.3), "matrix")
    images, sinograms = noise((7, *operator.size)), noise((7, *operator.shape))
    assert operator.slices == 8
    assert np.array_equal(operator.forward_many(images), [*map(operator.forward, images)])
    assert np.array_equal(operator.adjoint_many(sinograms), [*map(operator.adjoint, sinograms)])


def test_the_number_of_threads_changes_no_bit():
    geometry = scanner("fan-curved")
    x, y = noise(geometry.size), noise(geometry.shape)
    pools = (operators(geometry, workers=Workers(threads)) for threads in (1, 3))
    for one, three in zip(*pools, strict=True):
        assert np.array_equal(one.forward(x), three.forward(x))
        assert np.array_equal(one.adjoint(y), three.adjoint(y))


def test_the_memory_budget_chooses_the_path_whatever_is_cached():
    geometry = scanner("fan-flat", offset=0.3)
    packed = packing.packed_matrix(Rays(geometry), Workers(1), True, lambda: None)
    needed = sum(array.nbytes for array in packed) / 2**30
    for cache in (False, True):
        assert make_operator(geometry, memory=1.2 * needed, cache=cache).name == "matrix"
        assert make_operator(geometry, memory=0.6 * needed, cache=cache).name == "fourier"
    with pytest.raises(InputError, match="memory=0 GiB"):
        make_operator(geometry, "matrix", memory=0)


def test_a_cached_matrix_serves_its_own_geometry_only(monkeypatch):
    geometry, x = small("fan-curved", offset=0.7), noise((14, 14))
    expected = make_operator(geometry, "matrix").forward(x)
    monkeypatch.setattr(packing, "_build", lambda *_: 1 / 0)
    assert np.array_equal(make_operator(geometry, "matrix").forward(x), expected)
    changes = {"offset": 0.71, "beam": "fan-flat", "centre": (0, 1), "aspect": 1.1, "pixel": 1}
    for name, value in changes.items():
        with pytest.raises(ZeroDivisionError):
            make_operator(geometry.replace(**{name: value}), "matrix")


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (small("fan-flat"), {"kernel": "linear"}),
        (small("fan-flat", aspect=2), {"kernel": "strip"}),
        (small(), {"kernel": "distance_driven", "wanted": "matrix"}),
    ],
)
def test_a_kernel_that_astra_would_get_wrong_is_refused(geometry, options):
    with pytest.raises(InputError, match=options["kernel"]):
        make_operator(geometry, **options)


def test_no_astra_id_leaks(capfd):
    def cancel():
        raise Cancelled

    def work():
        for operator in operators(geometry):
            operator.subsets(2)[0][1].forward(noise(geometry.size))
        FBP(geometry, Workers(1))(noise(geometry.shape), 1, Device())
        simulate(noise(geometry.size) / 50, geometry)
        with pytest.raises(Cancelled):
            make_operator(geometry, "matrix", cache=False, poll=cancel)

    geometry = small()
    with stock_projector(geometry, "line") as first:
        work()
        gc.collect()
        with stock_projector(geometry, "line") as last:
            assert last > first + 20  # ids of every kind come from one counter
            capfd.readouterr()
            astra.astra.info(list(range(first, last + 1)))  # prints a line for each that is alive
    assert [int(line.split()[1]) for line in capfd.readouterr().out.splitlines()] == [first, last]


def test_the_matrix_runs_on_a_processor_without_wide_vectors():
    script = """
from test_projectors import *
for changes in ({}, {"offset": 0.3}):
    replay, direct = operators(small("fan-curved", **changes))
    x, y = noise(replay.size), noise(replay.shape)
    assert_close(replay.forward(x), direct.forward(x))
    assert_close(replay.adjoint(y), direct.adjoint(y))
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "ASTRA_MARS_CACHE": "off"}
    command = [sys.executable, "-c", script]
    subprocess.run(command, cwd=Path(__file__).parent, env=os.environ | generic, check=True)
