"""What a user gets from a wheel, and from the set-up scripts."""

import importlib.util
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from astra_mars.model import PRETRAINED

ROOT = Path(__file__).parents[1]


def test_a_wheel_holds_every_module_the_models_and_the_command(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "astra_mars", source / "astra_mars")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("astra_mars-*-py3-none-any.whl"))) as wheel:
        names = set(wheel.namelist())
        entry_points = wheel.read(next(n for n in names if n.endswith("entry_points.txt")))
    for kind in ("py", "cu"):
        paths = list(source.glob(f"astra_mars/**/*.{kind}"))
        assert paths and {path.relative_to(source).as_posix() for path in paths} <= names
    assert {f"astra_mars/model/pretrained/{name}.npz" for name in PRETRAINED} <= names
    assert "astra_mars/py.typed" in names
    assert any(name.endswith("LICENSE") for name in names)
    assert b"astra-mars = astra_mars.__main__:command" in entry_points


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """`scripts/environment.py` in an empty checkout, with a pip that only logs its target."""
    pytest.importorskip("fcntl")
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/environment.py", "setup.cfg", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path / name)
    spec = importlib.util.spec_from_file_location(
        "environment", tmp_path / "scripts/environment.py"
    )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    log = "import sys; print(sys.argv[-1], file=open('log', 'a'))"
    succeeds = module._succeeds
    monkeypatch.setattr(module, "_pip", lambda: [sys.executable, "-c", log])
    monkeypatch.setattr(module, "_succeeds", lambda *command: succeeds(*command, "--without-pip"))
    return module


def test_set_up_installs_only_when_something_changed(checkout):
    for extras in (set(), set(), {"dev"}, set(), {"dev"}):
        checkout.set_up(extras)
    with open(checkout.ROOT / "setup.cfg", "a") as file:
        file.write("\n")
    checkout.set_up(set())
    assert (checkout.ROOT / "log").read_text().split() == [".", ".[dev]", ".[dev]"]


def test_set_up_starts_afresh_after_an_install_that_did_not_end(checkout, monkeypatch):
    checkout.set_up(set())
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="install failed"):
        patch.setattr(checkout, "_pip", lambda: [sys.executable, "-c", "raise SystemExit(1)"])
        checkout.set_up({"dev"})
    (debris := checkout.VENV / "half-installed").touch()
    checkout.set_up(set())
    assert checkout.STAMP.exists() and not debris.exists()
