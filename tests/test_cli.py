import dataclasses
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from small_stacks import GEOMETRY, phantom, stack

import astra_mars as am
from astra_mars import cli
from astra_mars.cli import demo

QUICK = "--method ep --iterations 3"
COMMANDS = ("reconstruct", "learn", "simulate", "info", "demo")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack(1).save("scan.npz")
    stack(4).save("stack.npz")
    np.save("slice.npy", phantom())


def run(line):
    return cli.main(shlex.split(line))


def run_apart(line, preamble):
    """In a process of its own, after some Python that arranges an accident."""
    code = f"import os, sys\n{preamble}\nfrom astra_mars.cli import main\nsys.exit(main())"
    command = [sys.executable, "-B", "-c", code, *shlex.split(line)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse_and_the_manual_has_every_flag(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")
    options, examples = capsys.readouterr().out.split("examples:")
    lines = [line for line in examples.splitlines() if line.startswith("  astra-mars")]
    assert lines and all(cli.build_parser().parse_args(line.split()[1:]).run for line in lines)
    manual = "".join(
        p.read_text("utf-8") for p in (Path(__file__).parents[1] / "docs").glob("*.md")
    )
    assert not {flag for flag in re.findall(r"--[a-z-]+", options) if flag not in manual}


def test_the_command_gives_the_library_s_image_and_keeps_standard_output_clear(capsys):
    assert run("reconstruct scan.npz -o a.npy --iterations 3 --strength -1") == 0
    expected = am.reconstruct(am.load_scan("scan.npz"), iterations=3, strength=-1).image
    np.testing.assert_array_equal(np.load("a.npy"), expected, strict=True)
    said = capsys.readouterr()
    assert not said.out and "iterations" in said.err
    assert run(f"reconstruct stack.npz -o a.npy {QUICK} -q --no-cache --threads 1") == 0
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("scan", ["scan.npz", "stack.npz"])
def test_recorded_settings_repeat_the_image_and_flags_override_them(scan):
    flags = "--model mars2 --iterations 3 --strength 1 --water 0.019"
    assert run(f"reconstruct {scan} -o a.h5 {flags} --save-settings a.json") == 0
    assert json.loads(Path("a.json").read_text())["water"] == 0.019
    first = np.squeeze(list(am.load_images("a.h5")))
    for source in ("a.h5", "a.json"):
        assert run(f"reconstruct {scan} -o b.npy --settings {source}") == 0
        np.testing.assert_array_equal(np.load("b.npy"), first)
    for flag in ("--strength 3", "--method fbp", "--model st"):
        assert run(f"reconstruct {scan} -o b.npy --settings a.h5 {flag}") == 0
        assert np.abs(np.load("b.npy") - first).max() > 1e-5


def test_init_may_be_attenuation_or_hu():
    np.save("hu.npy", np.rint(phantom() * 5e4 - 1000).astype("i2"))
    expected = am.reconstruct(am.load_scan("scan.npz"), init=phantom(), method="ep", iterations=3)
    for name in ("slice.npy", "hu.npy"):
        assert run(f"reconstruct scan.npz -o a.npy {QUICK} --init {name}") == 0
        np.testing.assert_allclose(np.load("a.npy"), expected.image, atol=1e-7)


def test_one_slice_of_a_stack_is_the_same_as_in_the_volume():
    assert run(f"reconstruct stack.npz -o a.npy {QUICK} --slices 1: --report a.png") == 0
    assert run(f"reconstruct stack.npz -o b.npy {QUICK} --slices 2") == 0
    np.testing.assert_allclose(np.load("b.npy"), np.load("a.npy")[1], atol=2e-6, strict=True)
    assert np.std(Image.open("a.png")) > 10


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reconstruct scan.npz", "--output"),
        ("reconstruct absent.npz -o a.npy", "absent.npz"),
        ("reconstruct scan.npz -o a.npy --strenght 1", "--strenght"),
        ("reconstruct scan.npz -o a.npy --strength nan", "strength"),
        ("reconstruct scan.npz -o a.npy --model absent", "mars5"),
        ("reconstruct scan.npz -o a.npy --window 0 0", "window"),
        ("reconstruct scan.npz -o a.npy --settings slice.npy", "settings"),
        ("reconstruct scan.npz -o a.npy --report absent/r.png", "no folder"),
        ("reconstruct scan.npz -o a.png --report a.png", "different names"),
        ("reconstruct scan.npz -o slice.npy --init slice.npy", "overwrite"),
        ("reconstruct stack.npz -o a.npy --init slice.npy", "4 slices"),
        ("reconstruct stack.npz -o a.npy --slices 1-2", "A:B"),
        ("reconstruct stack.npz -o a.npy --iterations -1", "iterations"),
        ("reconstruct stack.npz -o a.npy --gamma 1 2", "gamma"),
        ("learn slice.npy -o m.npz --layers 0", "layers"),
        ("learn scan.npz -o m.npz", "scan.npz"),
        ("simulate slice.npy -o scan.npz --like scan.npz", "overwrite"),
        ("simulate slice.npy -o s.npz --incident -1", "incident"),
        ("info scan.npz -o a.png", "model"),
        ("info absent", "absent"),
        ("demo -o scan.npz", "folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(line, cause, capsys):
    assert run(line + " -q") == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert cause in said and sorted(os.listdir()) == ["scan.npz", "slice.npy", "stack.npz"]


def test_learn_simulate_and_reconstruct_work_together(capsys):
    np.save("three.npy", [phantom(k) for k in range(3)])
    assert run("learn three.npy -o m.npz --thresholds 80 60 --patch 4 --iterations 3 --note é") == 0
    assert run("simulate three.npy -o s.npz --like scan.npz --incident 1e5 --seed 7") == 0
    assert run("reconstruct s.npz -o a.npy --model m.npz --iterations 25") == 0
    assert np.abs(np.load("a.npy") - np.load("three.npy")).mean() < 1e-3
    expected = am.simulate(phantom(0), GEOMETRY, incident=1e5, seed=7)
    np.testing.assert_array_equal(am.load_scan("s.npz").counts[0], expected.counts)
    assert run("info m.npz") == 0
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert {"thresholds": "80, 60", "images": "3", "note": "é"}.items() <= rows.items()


def test_info_knows_each_kind_of_file(capsys):
    run("reconstruct scan.npz -o a.h5 --method fbp")
    run("reconstruct scan.npz -o a.png --method fbp")
    for name, word in {
        "": "numba",
        "scan.npz": "parallel",
        "a.h5": "fbp",
        "a.png": "32 x 32",
    }.items():
        assert run(f"info {name}") == 0 and word in capsys.readouterr().out


def test_info_draws_a_model_without_pyplot(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert run("info mars2 -o tiles.png") == 0
    assert run("info mars2 -o layers.png --residuals slice.npy") == 0
    assert all(np.std(Image.open(name)) > 10 for name in ("tiles.png", "layers.png"))


def test_the_demo_prints_three_errors_and_draws_them(monkeypatch, capsys):
    (head,) = am.load_images(resources.files("pydicom") / demo.SLICE)
    assert (np.shape(head), head.pixel) == ((demo.SCANNER["size"],) * 2, demo.SCANNER["pixel"])
    small = dataclasses.replace(head, attenuation=head.attenuation[::16, ::16])
    coarse = {"angles": demo.SCANNER["angles"][::9], "channels": 32, "size": 32}
    monkeypatch.setattr(demo, "SCANNER", demo.SCANNER | coarse | {"pitch": 13.1, "pixel": 6.9})
    monkeypatch.setattr(demo, "load_images", lambda *_: iter([small]))
    monkeypatch.setattr(demo, "ZOOM", np.s_[8:16, 8:16])
    assert run("demo -o new/folder") == 0
    assert re.findall(r"(\w+) +RMSE +\d", capsys.readouterr().out) == ["FBP", "EP", "MARS"]
    assert np.std(Image.open("new/folder/demo.png")) > 10
    assert am.load_scan("new/folder/demo.scan.npz").geometry.size == (32, 32)


def test_a_bad_slice_shows_in_the_exit_status(capsys):
    scan = am.load_scan("stack.npz")
    scan.replace(counts=scan.counts * np.array([1, 1, 1, np.nan])[:, None, None]).save("bad.npz")
    assert run(f"reconstruct bad.npz -o a.npy {QUICK}") == 1
    assert "slice 3 failed" in capsys.readouterr().err
    assert np.isfinite(np.load("a_incomplete.npy")).all((1, 2)).tolist() == [1, 1, 1, 0]


SIGNAL = """
from astra_mars.volume.checkpoint import Checkpoint
add = Checkpoint.add
Checkpoint.add = lambda s, k, *a: add(s, k, *a) if k.position < 2 else os.kill(os.getpid(), {})
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))"


@pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
@pytest.mark.parametrize("accident", ["SIGKILL", "SIGTERM", "full disk"])
def test_the_same_command_resumes(accident, capsys):
    assert run("reconstruct stack.npz -o whole.npy --method fbp") == 0
    line = "reconstruct stack.npz -o a.h5 --method fbp"
    preamble = FULL_DISK if accident == "full disk" else SIGNAL.format(+getattr(signal, accident))
    ended = run_apart(line, preamble)
    assert ended.returncode == (-9 if accident == "SIGKILL" else 1)
    assert "Traceback" not in ended.stderr and not os.path.exists("a.h5")
    assert run(line) == 0 and "resuming: 2 of 4" in capsys.readouterr().err
    np.testing.assert_array_equal(list(am.load_images("a.h5")), np.load("whole.npy"))


def test_start_up_imports_no_heavy_library():
    heavy = "matplotlib", "pydicom", "h5py", "tifffile", "distributed", "PIL", "skimage"
    ended = run_apart("reconstruct --help", f"sys.modules.update(dict.fromkeys({heavy}))")
    assert ended.returncode == 0, ended.stderr
