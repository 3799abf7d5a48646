"""Every format, and every ordinary way of saving it, gives the same scan."""

import dataclasses
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from synthetic_scans import (
    counts,
    keys,
    line_integrals,
    scanner,
    write_exchange,
    write_folder,
    write_mat73,
    write_nxtomo,
)

import astra_mars as am
from astra_mars.io.arrays import Lazy
from astra_mars.io.scans import open_scan

GEOMETRY = scanner(views=40, channels=48)
DEGREES = np.degrees(GEOMETRY.angles)
SINOGRAM = line_integrals(GEOMETRY)
STACK = np.stack([counts(SINOGRAM * share, seed=1) for share in (1, 0.8, 0.6, 0.4, 0.9)])
PROJECTIONS = STACK.transpose(1, 0, 2)
BARE = {"angles": DEGREES, "incident": 1e4, "offset": 0}


def assert_same(scan, other):
    assert scan.geometry == other.geometry
    for field in dataclasses.fields(scan)[1:]:
        np.testing.assert_array_equal(getattr(scan, field.name), getattr(other, field.name))


FAN = scanner("fan-flat", 40, 48, 360, offset=-1.25)
SCANS = {
    "counts": am.Scan(FAN, counts=counts(line_integrals(FAN), sigma=5), incident=1e4, water=0.019),
    "weights": am.Scan(GEOMETRY, SINOGRAM, weights=np.exp(-SINOGRAM) * (SINOGRAM < 2)),
    "stack": am.Scan(GEOMETRY, counts=STACK, incident=1e4 + np.arange(5).reshape(5, 1, 1)),
    "row": am.Scan(GEOMETRY, counts=STACK, incident=1e4 + np.arange(48), electronic_sigma=2),
    "dose": am.Scan(GEOMETRY, SINOGRAM, incident=1e4 + np.arange(40)[:, None]),
    "vectors": am.Scan(
        FAN.replace(vectors=FAN.view_vectors(), centre=(2, -1), aspect=1.5, size=(30, 40)),
        100 * line_integrals(FAN),
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_every_scan_survives_our_format(tmp_path, name):
    SCANS[name].save(tmp_path / "scan.npz")
    assert_same(am.load_scan(tmp_path / "scan.npz"), SCANS[name])


def test_a_stored_file_of_version_1_still_opens():
    scan = am.load_scan(Path(__file__).parent / "data" / "scan_v1.npz")
    geometry = scanner("fan-curved", 12, 16, 360, offset=-0.25, size=(12, 16))
    assert scan.geometry == geometry
    assert (scan.incident, scan.electronic_sigma) == (1e4, 5)
    np.testing.assert_allclose(scan.line_integrals(), line_integrals(geometry), atol=1e-5)


@pytest.mark.parametrize("name", ["counts", "weights", "stack", "row"])
@pytest.mark.parametrize("write", [scipy.io.savemat, write_mat73])
def test_our_keys_in_matlab_files(tmp_path, write, name):
    write(tmp_path / "scan.mat", keys(SCANS[name]))
    assert_same(am.load_scan(tmp_path / "scan.mat"), SCANS[name])


@pytest.mark.parametrize("write", [scipy.io.savemat, write_mat73])
@pytest.mark.parametrize("name", ["CtDataFull", "CtDataLimited"])
def test_helsinki_structs(tmp_path, write, name):
    geometry = scanner("fan-flat", 40, 48, 360 if name == "CtDataFull" else 60)
    parameters = {
        "angles": np.degrees(geometry.angles),
        "distanceSourceOrigin": 96.0,
        "distanceSourceDetector": 192.0,
        "distanceUnit": "mm",
        "pixelSize": 0.5,
        "pixelSizePost": 2.0,
    }
    struct = {"type": "2d", "sinogram": line_integrals(geometry), "parameters": parameters}
    write(tmp_path / "scan.mat", {name: struct})
    scan = am.load_scan(tmp_path / "scan.mat", offset=0)
    np.testing.assert_allclose(scan.geometry.view_vectors(), geometry.view_vectors(), atol=1e-9)
    np.testing.assert_array_equal(scan.sinogram, struct["sinogram"])


@pytest.mark.parametrize("write", [write_exchange, write_nxtomo])
@pytest.mark.parametrize("unit", ["degree", "rad", None])
def test_beamline_files_are_flat_and_dark_corrected(tmp_path, write, unit):
    gain = np.random.default_rng(0).uniform(0.9, 1.1, (5, 48))
    flats = gain * 1e4 + 100 + np.array([-9, 0, 9])[:, None, None]
    darks = np.full((4, 5, 48), 100) + np.array([-3, 3, -3, 3])[:, None, None]
    angles = GEOMETRY.angles if unit == "rad" else DEGREES
    write(tmp_path / "scan.h5", PROJECTIONS * gain + 100, flats, darks, angles, unit)
    scan = am.load_scan(tmp_path / "scan.h5")
    np.testing.assert_allclose(scan.line_integrals(), -np.log(STACK / 1e4), atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles, GEOMETRY.angles)
    assert scan.geometry.pitch == pytest.approx(0.0065)
    assert abs(scan.geometry.offset) < 0.3
    assert 3 < scan.electronic_sigma < 4.5


def test_data_exchange_can_hold_sinograms(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=STACK).attrs["axes"] = "y:theta:x"
    scan = am.load_scan(tmp_path / "scan.h5", angles="0:180")
    np.testing.assert_array_equal(scan.counts, STACK)


def write_pages(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True)


def write_chunks(path, stack):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=stack, chunks=(1, *stack.shape[1:]), compression="gzip")


WRITERS = {
    "a.npy": np.save,
    "columns first.npy": lambda path, a: np.save(path, np.asfortranarray(a, ">f8")),
    "a.tif": lambda path, a: tifffile.imwrite(path, a, photometric="minisblack"),
    "SCAN é.TIFF": lambda path, a: tifffile.imwrite(path, a.astype("u2"), byteorder=">"),
    "zipped.tif": lambda path, a: tifffile.imwrite(path, a, compression="zlib"),
    "imagej.tif": lambda path, a: tifffile.imwrite(path, a, imagej=True, truncate=True),
    "pages.tif": write_pages,
    "a.h5": write_chunks,
    "folder": write_folder,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("stored", [STACK, PROJECTIONS, STACK[:1]], ids=["sino", "proj", "one"])
def test_bare_stacks_are_told_apart_by_the_number_of_angles(tmp_path, name, stored):
    WRITERS[name](tmp_path / name, stored)
    scan = am.load_scan(tmp_path / name, **BARE)
    np.testing.assert_array_equal(scan.counts, STACK if len(stored) > 1 else STACK[0])


@pytest.mark.parametrize("dtype", ["u2", ">i4", "i8", "f4", ">f8"])
def test_any_numeric_type(tmp_path, dtype):
    np.savez(tmp_path / "a.npz", **keys(SCANS["row"]) | {"counts": STACK.astype(dtype)})
    assert_same(am.load_scan(tmp_path / "a.npz"), SCANS["row"])


def test_a_folder_keeps_its_flats_darks_and_strays_apart(tmp_path):
    write_folder(tmp_path, PROJECTIONS + 50)
    write_folder(tmp_path, np.full((2, 5, 48), 10_050, "f4"), "flat")
    write_folder(tmp_path, np.full((1, 5, 48), 50, "f4"), "Dark")
    for stray in ("notes.txt", "._view_1.tif", "preview.tif"):
        (tmp_path / stray).write_text("no image")
    scan = am.load_scan(tmp_path, angles=DEGREES)
    np.testing.assert_array_equal(scan.counts, STACK)
    np.testing.assert_array_equal(scan.incident, 1e4)


def test_a_gap_in_a_folder_is_reported(tmp_path):
    write_folder(tmp_path, STACK)
    (tmp_path / "view_2.tif").unlink()
    with pytest.warns(am.MarsWarning, match="view_1.tif to view_3.tif"):
        am.load_scan(tmp_path, **BARE)


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "zipped.tif", "a.h5", "folder"])
def test_memory_does_not_grow_with_the_slices(tmp_path, name):
    peaks = []
    for slices in (20, 200):
        path = tmp_path / f"{slices}{name}"
        WRITERS[name](path, np.broadcast_to(STACK[0], (slices, *GEOMETRY.shape)))
        tracemalloc.start()
        with open_scan(path, **BARE) as stack:
            np.testing.assert_array_equal(stack[-1].counts, STACK[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.25 * 180 * STACK[0].nbytes


@pytest.mark.parametrize("bad", [0, 2])
@pytest.mark.parametrize("fault", ["nan", "file", "chunk"])
def test_a_bad_slice_fails_alone(tmp_path, fault, bad):
    path = tmp_path / "scan"
    if fault == "nan":
        write_folder(path, np.where(np.arange(5)[:, None, None] == bad, np.nan, STACK))
    elif fault == "file":
        write_folder(path, STACK)
        (path / f"view_{bad}.tif").write_bytes(b"II*\0 and no more")
    else:
        with h5py.File(path, "w") as file:
            data = file.create_dataset("a", data=PROJECTIONS, chunks=(40, 1, 48), compression=1)
            data.id.write_direct_chunk((0, bad, 0), b"not zlib")
    with open_scan(path, angles=DEGREES) as stack:
        with pytest.raises(am.InputError):
            stack[bad]
        for index in {*range(5)} - {bad}:
            np.testing.assert_array_equal(stack[index].counts, STACK[index])


@pytest.mark.parametrize("form", ["scan.tif", "scan.h5"])
@pytest.mark.parametrize("room", [1, 2**27])
def test_compressed_frames_are_decoded_only_once(tmp_path, monkeypatch, form, room):
    frames, path, decoded = np.tile(PROJECTIONS, (1, 8, 1)), tmp_path / form, []
    if form == "scan.tif":
        tifffile.imwrite(path, frames, compression="zlib")
        owner, name = tifffile.TiffPage, "asarray"
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("counts", data=frames, chunks=(1, 40, 48), compression=1)
        owner, name = h5py.Dataset, "__getitem__"
    for limit in (
        "scans.rows._BLOCK_BYTES",
        "scans.rows._MOST_BYTES",
        "arrays.unpacking._IN_MEMORY",
    ):
        monkeypatch.setattr(f"astra_mars.io.{limit}", room)
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: decoded.append(real(*a, **k)) or decoded[-1])
    with open_scan(path, angles=DEGREES, layout="projections") as stack:
        np.testing.assert_array_equal([row.counts for row in stack], frames.swapaxes(0, 1))
    # Bare frames are also sampled, to see which way the axis lies.
    assert frames.size <= sum(part.size for part in decoded) < 2 * frames.size


def test_a_large_npz_is_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("astra_mars.io.arrays.npy._CHECKED", 0)
    monkeypatch.setattr("astra_mars.io.arrays.lazy.MAX_BYTES", STACK.nbytes // 2)
    SCANS["stack"].save(tmp_path / "a.npz")
    with open_scan(tmp_path / "a.npz") as stack:
        np.testing.assert_array_equal([row.counts for row in stack], STACK)


def test_every_file_that_is_read_is_listed(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    np.savetxt(tmp_path / "angles.txt", DEGREES)
    write_folder(tmp_path / "flats", np.full((1, 5, 48), 1e4))
    (tmp_path / "g.toml").write_text('angles = "angles.txt"\nflat = "flats"')
    with open_scan(tmp_path / "a.npy", geometry=tmp_path / "g.toml") as stack:
        assert set(stack.files) == {path for path in tmp_path.rglob("*") if path.is_file()}
        assert stack.describe()["slices"] == "5"


@given(
    st.permutations(range(3)),
    st.integers(0, 2),
    st.integers(0, 2),
    st.sets(st.integers(0, 4), min_size=3),
)
def test_lazy_views_agree_with_numpy(order, axis, start, frames):
    frames = np.array(sorted(frames))
    lazy = Lazy.of("a", STACK[:, None]).squeeze().take(frames).transpose(*order)
    expected = STACK[frames].transpose(order).take([start], axis)
    np.testing.assert_array_equal(lazy.part(start, start + 1, axis), expected)
