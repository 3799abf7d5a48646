"""The benchmark script, on tiny scans. Nothing here judges a time."""

import contextlib
import importlib.util
import json
import math
import multiprocessing
import runpy
import subprocess
import sys
import time

import benchmark
import numpy as np
import pytest
from bench import apart, commands, methods, peers, volume, wide
from bench.study import Study, _halved
from common import Case, best_in_turn, run_script
from phantoms import WATER, disc_image, noisy_scan, scanner, training_image, turn

import astra_mars as am

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def run_in_a_fork(*arguments, cap=math.inf, **environment):
    """As `apart.run_python`, less the seconds of imports, the variables and the true peak."""

    def main():
        module = arguments[0] == "-m"
        sys.argv = [str(argument) for argument in arguments[module:]]
        (runpy.run_module if module else runpy.run_path)(sys.argv[0], run_name="__main__")

    child, start = multiprocessing.get_context("fork").Process(target=main), time.perf_counter()
    child.start()
    child.join(min(cap, 240))
    if child.is_alive():
        child.kill()
        child.join()
        raise subprocess.TimeoutExpired(arguments, cap)
    assert child.exitcode == 0
    return time.perf_counter() - start, 1.0


@pytest.fixture
def forks(monkeypatch):
    for module in (apart, volume, wide):
        monkeypatch.setattr(module, "run_python", run_in_a_fork)


def data_folder(root, beam="fan-flat"):
    geometry, simulated = scanner(beam, angles=turn(60)), root / "data" / "simulated"
    for folder in (simulated, training := root / "data" / "paper" / "training"):
        folder.mkdir(parents=True)
    np.save(training / "slice.npy", training_image())
    noisy_scan(geometry, incident=2000).save(simulated / "fan_sparse.scan.npz")
    truth = 1000 * (disc_image(geometry) / WATER - 1)
    np.savez(simulated / "fan_sparse.reference.npz", truth_hu=truth, roi=np.ones((64, 64), bool))
    return simulated.parent


def test_a_quick_run_writes_each_part(tmp_path, monkeypatch, forks):
    monkeypatch.setattr(wide, "QUICK_SCANS", [(64, "parallel")])
    monkeypatch.setattr(peers, "OURS", {"mars": "our default"})
    caches, folder = [], data_folder(tmp_path)
    am.reconstruct(am.load_scan(next(folder.glob("*/*.scan.npz"))), iterations=1)  # for the forks

    def run_python(*arguments, **environment):  # an empty cache would mean compiling once more
        caches.append(environment.get("ASTRA_MARS_CACHE"))
        return run_in_a_fork(*arguments)

    monkeypatch.setattr(commands, "run_python", run_python)
    parts = ["commands", "peers", "kernels", "scaling", "wide", "refiner", "learning"]
    out = tmp_path / "out"
    benchmark.main(["--data", str(folder), "-o", str(out), "--quick", "--parts", *parts])
    assert {path.stem for path in out.glob("*.md")} == set(parts)
    reports = {part: json.loads((out / f"{part}.json").read_text()) for part in parts}

    assert caches[0] and not any(caches[1:])
    first, warm = reports["commands"]["runs"]
    ours, sirt, cgls, *_ = reports["peers"]["scans"]["fan_sparse"]
    assert first["rmse"] == warm["rmse"] == ours["rmse"] < min(sirt["rmse"], cgls["rmse"])
    assert max(sirt["rmse"], cgls["rmse"]) < 150 and not cgls["note"]
    assert f"| {ours['rmse']:.1f} | {ours['ssim']:.3f} |" in (out / "peers.md").read_text()
    assert "code sweep" in {row["stage"] for row in reports["kernels"]["profile"]}
    assert reports["kernels"]["sweep_flops"] == 2 * 3 * 64**2 * 57**2 // 2  # every second row
    fbp, default, *_ = reports["wide"]["runs"]
    assert default["percent"] < fbp["percent"] < 15
    assert reports["learning"]["iterations"] == 10


def test_a_volume_is_the_same_however_it_was_made(tmp_path, monkeypatch, forks):
    def cluster(size, *where, real=volume._cluster):  # that of one worker is only timed
        return real(size, *where) if size > 1 else contextlib.nullcontext((None, []))

    monkeypatch.setattr(volume, "_cluster", cluster)
    monkeypatch.setattr(volume, "QUICK_SIDE", 32)
    monkeypatch.setattr(volume, "QUICK_ITERATIONS", 2)
    volume.report(Study(data_folder(tmp_path), tmp_path, tmp_path, True, 60))
    figures = json.loads((tmp_path / "volume.json").read_text())
    for how in ("resumed", "cluster", "killed_worker"):
        assert figures[f"{how}_difference_hu"] < 0.1
    assert figures["slices"] == 40 and figures["bytes_returned_a_slice"] == 4 * 32**2


def test_a_slow_spell_does_not_change_a_ratio():
    slowness = iter([1, 1, 3, 3, 3, 3])
    assert best_in_turn(lambda cost: cost * next(slowness), [1, 2], rounds=3) == [1, 2]


@pytest.mark.parametrize("beam", ["parallel", "fan-flat"])
def test_peers_get_the_scan_the_right_way_round(tmp_path, beam, forks):
    study = Study(data_folder(tmp_path, beam), tmp_path, tmp_path, True, 60)
    arrays = peers.plain_arrays(
        study, study.main.scan, study.main.image("truth"), study.main.reference["roi"]
    )
    _, cut = apart.run_method(tmp_path, "astra_best", arrays=arrays, name="CGLS", stride=1, cap=0)
    assert cut["capped"] and cut["iterations"] == 1
    images = [
        apart.run_method(tmp_path, "astra_best", arrays=arrays, name="CGLS", stride=1, cap=60)[0]
    ]
    if importlib.util.find_spec("svmbir"):
        images.append(methods.svmbir_once(arrays, svmbir_lib_path=str(tmp_path))[0])
    for image in images:
        turned = [np.rot90(side, k) for side in (image, image.T) for k in range(4)]
        assert np.argmin([study.main.rmse(other) for other in turned]) == 0


@pytest.mark.parametrize("channels", [96, 97])
@pytest.mark.parametrize("derive", [_halved, peers._parallel])
def test_a_derived_scan_still_matches_its_truth(derive, channels):
    geometry = scanner("fan-flat", channels=channels, offset=1.5)
    truth = {"truth_hu": 1000 * (disc_image(geometry) / WATER - 1), "roi": np.ones((64, 64), bool)}
    case = derive(Case("disc", noisy_scan(geometry, incident=1e6), truth))
    projected = am.Reconstructor(case.scan.geometry, method="fbp").project(case.image("truth"))
    measured = case.scan.line_integrals()
    errors = [np.std(np.roll(projected, shift, 1) - measured) for shift in (-1, 0, 1)]
    assert errors[1] < 0.5 * min(errors[0], errors[2])
    assert measured.mean() == pytest.approx(projected.mean(), rel=0.02)


def test_peak_memory_is_that_of_the_child_alone():
    held = np.ones(2**25)
    _, peak = apart.run_python("-c", "b'x' * 2**26")
    assert 2**26 < peak * 2**30 < held.nbytes


def test_a_child_gets_its_variables_and_is_killed_at_its_cap():
    with pytest.raises(subprocess.CalledProcessError, match="status 7"):
        apart.run_python("-c", "import os; exit(int(os.environ['STATUS']))", STATUS="7")
    with pytest.raises(subprocess.TimeoutExpired):
        apart.run_python("-c", "import time; time.sleep(600)", cap=0.1)


def test_a_folder_without_the_data_gets_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run_script(lambda: benchmark.main(["--data", str(tmp_path), "-o", str(tmp_path / "out")]))
    assert capsys.readouterr().err.count("\n") == 1 and not (tmp_path / "out").exists()
