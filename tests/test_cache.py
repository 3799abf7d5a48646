"""Trouble with the cache costs only time."""

import os
import subprocess
import sys
import time

import astra
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from phantoms import disc_image, scanner, turn

import astra_mars as am
from astra_mars.runtime import cache
from astra_mars.runtime.jit import kernel

GEOMETRY = scanner("fan-flat", size=(16, 16), pixel=4.0, channels=24, pitch=8, angles=turn(16))
ARRAYS = {"a": np.arange(1000.0), "none": np.zeros(0, "i4"), "b": np.arange(7, dtype="u2")}
DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[:-5],
    "header": lambda data: data.replace(b"4096", b"8192", 1),
    "nested": lambda data: b"[" * len(data),
    "one bit": lambda data: data[:4100] + bytes([data[4100] ^ 1]) + data[4101:],
    "noise": lambda data: np.random.default_rng(0).bytes(len(data)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    project(GEOMETRY, cache=False)  # the kernels go to the folder that the other tests share
    monkeypatch.setenv("ASTRA_MARS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def project(geometry, **options):
    server = am.Reconstructor(geometry, device="cpu", operator="matrix", **options)
    return server.project(disc_image(geometry))


def matrices(folder):
    return [path for path in folder.glob("*") if not path.name.startswith("kernel")]


def triple(x):
    return 3 * x


def compiles():
    """Whether a new process would have to compile `triple`."""
    fresh = kernel(triple)
    assert fresh(2) == 6
    return not fresh.stats.cache_hits


def test_arrays_come_back_as_they_were():
    cache.store("entry", ARRAYS)
    loaded = cache.load("entry")
    for name, values in ARRAYS.items():
        assert_array_equal(loaded[name], values, strict=True)
    assert cache.load("other") is None


def test_the_matrix_and_kernels_are_made_once(monkeypatch):
    first = project(GEOMETRY)
    monkeypatch.setattr(astra.projector, "matrix", None)
    assert_array_equal(project(GEOMETRY), first)
    assert [compiles(), compiles()] == [True, False]


def test_all_that_shapes_the_matrix_is_in_its_key():
    changes = [
        {},
        {"beam": "fan-curved"},
        {"angles": turn(16, start=0.5)},
        {"pitch": 8.1},
        {"offset": 0.25},
        {"pixel": 4.1},
        {"size": (16, 17)},
        {"centre": (1, 0)},
        {"aspect": 1.1},
        {"source_to_axis": 121},
        {"source_to_detector": 241},
    ]
    cases = [(GEOMETRY.replace(**change), {}) for change in changes]
    for geometry, options in [*cases, (GEOMETRY, {"kernel": "strip"}), (GEOMETRY, {"rays": 3})]:
        assert_array_equal(project(geometry, **options), project(geometry, cache=False, **options))


def test_a_kernel_whose_source_changed_is_compiled_anew(tmp_path):
    for gain in (2, 3):
        (source := tmp_path / "scale.py").write_text(f"def scale(x):\n    return {gain} * x\n")
        exec(compile(source.read_text(), source, "exec"), names := {"__name__": __name__})
        assert kernel(names["scale"])(1) == gain


def test_a_kernel_is_compiled_anew_if_a_helpers_helper_changed(tmp_path):
    (package := tmp_path / "mine").mkdir()
    head = "from astra_mars.runtime.jit import inlined, kernel\n"
    (package / "a.py").write_text(f"{head}from .b import inner\nf = kernel(lambda: inner())")
    (package / "b.py").write_text(f"{head}from . import c\ninner = inlined(lambda: c.GAIN)")
    for gain in (2, 30):
        (package / "c.py").write_text(f"GAIN = {gain}")
        line = [sys.executable, "-c", "from mine.a import f; raise SystemExit(f())"]
        assert subprocess.run(line, cwd=tmp_path).returncode == gain


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_mended(folder, damage):
    first = project(GEOMETRY)
    compiles()
    (matrix,) = matrices(folder)
    sound = matrix.read_bytes()
    for path in list(folder.iterdir()):
        data = DAMAGE[damage](path.read_bytes())
        path.unlink()
        path.write_bytes(data)
    assert_array_equal(project(GEOMETRY), first)
    assert matrix.read_bytes() == sound
    assert [compiles(), compiles()] == [True, False]


def test_a_folder_that_cannot_be_made(folder):
    folder.write_text("a file is in the way")
    assert_array_equal(project(GEOMETRY), project(GEOMETRY, cache=False))
    assert compiles() and compiles()


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    def refuse(*args, **kwargs):  # modes do not stop root, who often runs tests
        raise PermissionError("read-only file system")

    cache.store("old", ARRAYS)
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(type(folder), "touch", refuse)
    assert_array_equal(project(GEOMETRY), project(GEOMETRY, cache=False))
    assert cache.load("old") is not None and compiles()
    assert [path.name for path in folder.iterdir()] == ["old.arrays"]


def test_switched_off_it_writes_nothing(folder, tmp_path, monkeypatch):
    project(GEOMETRY, cache=False)
    monkeypatch.setenv("ASTRA_MARS_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    project(GEOMETRY)
    assert compiles() and compiles() and cache.folder() is None
    assert not any(tmp_path.iterdir())


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 45_000)  # for three entries
    for age, name in enumerate("abc"):
        cache.store(name, ARRAYS)
        os.utime(folder / f"{name}.arrays", (age, age))
    for name in (".abandoned.part.arrays", "the user's notes.txt"):
        (folder / name).write_text("x")
        os.utime(folder / name, (0, 0))
    cache.load("a")
    cache.store("d", ARRAYS)
    cache.store("too large", {"a": np.zeros(10_000)})
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "the user's notes"]
    assert sum(path.stat().st_size for path in folder.iterdir()) <= cache.LIMIT


def test_a_reader_never_sees_half_of_an_entry():
    code = """
import numpy as np
from astra_mars.runtime import cache
for value in range(100):
    cache.store("entry", {"a": np.full(100_000, value)})
"""
    cache.store("entry", {"a": np.zeros(100_000)})
    with subprocess.Popen([sys.executable, "-c", code]) as writer:
        while writer.poll() is None:
            time.sleep(1e-3)
            assert np.ptp(cache.load("entry")["a"]) == 0
    assert cache.load("entry")["a"][0] == 99
