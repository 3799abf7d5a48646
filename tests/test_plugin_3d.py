import astra
import numpy as np
import pytest
from astra.log import AstraError
from cone_scans import BALLS, astra_cone, error, fill

import astra_mars as am
from astra_mars.plugin import steps

no_card = pytest.mark.skipif(astra.use_cuda(), reason="needs a machine with no CUDA device")


def parallel(rows=16, height=1.0):
    """As `astra_cone`, for the 16 middle slices."""
    angles = np.linspace(0, np.pi, 40, endpoint=False)
    rays = astra.create_proj_geom("parallel3d", 1.0, height, rows, 48, angles)
    up, across = (np.arange(rows) - (rows - 1) / 2)[:, None, None] * height, np.arange(48) - 23.5
    readings = 0
    for x, y, z, radius, value in BALLS:
        miss = across - (x * np.cos(angles) + y * np.sin(angles))[:, None]
        readings += 2 * value * np.sqrt((radius**2 - miss**2 - (up - z) ** 2).clip(0))
    volume = fill(*(np.arange(n) - (n - 1) / 2 for n in (40, 36, 16)))
    return rays, astra.create_vol_geom(36, 40, 16), np.float32(readings), volume


@pytest.fixture
def script():
    """What a script for SIRT3D_CUDA does. Arrays among the options become data3d objects."""
    am.register()
    made = []

    def run(name, rays, grid, readings, runs=(8,), start=0, ids=(), **options):
        def create(array):
            sino = np.shape(array) == readings.shape
            made.append(astra.data3d.create(*(("-sino", rays) if sino else ("-vol", grid)), array))
            return made[-1]

        config = astra.astra_dict(name) | {"ProjectionDataId": create(readings)}
        config["ReconstructionDataId"] = volume = create(start)
        config["option"] = {n: create(v) if np.ndim(v) else v for n, v in options.items()}
        algorithm = astra.algorithm.create(config | dict(ids))
        for count in runs:
            astra.algorithm.run(algorithm, count)
        astra.algorithm.delete(algorithm)
        return astra.data3d.get(volume)

    yield run
    astra.data3d.delete(made)


@pytest.mark.parametrize("name", ["PWLS-MARS", "FBP-FAN"])
@pytest.mark.parametrize("case", [astra_cone, parallel])
def test_only_the_name_changes(script, name, case):
    rays, grid, readings, truth = case()
    volume = script(name, rays, grid, readings)
    assert error(volume, truth) < 0.17 < error(volume[:, ::-1], truth)
    assert error(script(name, astra.geom_2vec(rays), grid, readings), volume) < 0.01


@pytest.mark.parametrize("case", [astra_cone, parallel])
def test_runs_add_up_and_masks_hold(script, case):
    *scan, truth = case()
    mask, rays = np.float32(truth > 0), np.ones_like(scan[2])
    rays[:, 5], scan[2][:, 5] = 0, 9
    options = {"ReconstructionMaskId": mask, "SinogramMaskId": rays, "start": 7 * (1 - mask)}
    volume = script("PWLS-EP", *scan, runs=(4,), **options)
    assert np.array_equal(script("PWLS-EP", *scan, runs=(1, 3), **options), volume)
    assert (volume[mask == 0] == 7).all() and error(volume * mask, truth) < 0.17


def test_a_large_volume_goes_on_from_where_it_stands(script, monkeypatch):
    *scan, _ = parallel()
    options = {"Beta": 3e5, "Incident": 1e5}  # slice by slice
    first = script("PWLS-EP", *scan, runs=(2,), **options)
    monkeypatch.setattr(steps, "_HELD", 0)
    twice = script("PWLS-EP", *scan, runs=(2, 2), **options)
    assert np.array_equal(twice, script("PWLS-EP", *scan, runs=(2,), start=first, **options))


@pytest.mark.parametrize(("rows", "height"), [(21, 1.0), (40, 0.5), (10, 1.0)])
def test_parallel_rows_need_not_be_the_slices(script, rows, height):
    *scan, truth = parallel(rows, height)
    volume = script("PWLS-EP", *scan)
    assert error(volume[3:13], truth[3:13]) < 0.15
    assert (volume[0].max() < 0.002) == (rows == 10)


@no_card
def test_a_script_for_a_gpu_runs_without_one(script):
    *scan, truth = astra_cone()
    projector = astra.create_projector("cuda3d", *scan[:2])
    options = {"GPUindex": 0, "VoxelSuperSampling": 2, "DetectorSuperSampling": 2}
    with pytest.warns(am.MarsWarning, match="no CUDA device"):
        volume = script("PWLS-EP", *scan, ids={"ProjectorId": projector}, **options)
    astra.projector3d.delete(projector)
    assert error(volume, truth) < 0.17


def test_bad_poses_and_mixed_objects_are_refused(script):
    rays, grid, readings, _ = astra_cone()
    posed = astra.geom_2vec(rays)
    posed["Vectors"][7, :3] = 1
    with pytest.raises(AstraError, match="inside in view 7"):
        script("PWLS-EP", posed, grid, readings)
    image = astra.data2d.create("-vol", astra.create_vol_geom(36, 40))
    with pytest.raises(AstraError, match="ReconstructionDataId: expected the id of a data3d"):
        script("PWLS-EP", rays, grid, readings, ids={"ReconstructionDataId": image})
    astra.data2d.delete(image)
