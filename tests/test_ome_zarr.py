"""OME-Zarr output, and the unit of length in every output."""

import json
import os
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from synthetic_scans import line_integrals, scanner

import astra_mars as am
from astra_mars.cli import main
from astra_mars.io.images.labelled import Labelled
from astra_mars.io.images.save import write
from astra_mars.io.images.settings import read_settings

SETTINGS = {"method": "fbp", "water": 0.02, "upper": float("inf")}


@pytest.fixture
def zarr():
    return pytest.importorskip("zarr")


def result(shape, **changes):
    geometry = scanner(channels=max(shape[-2:]), size=shape[-2:], pitch=0.5, pixel=0.5, **changes)
    image = np.random.default_rng(0).random(shape, np.float32)
    return am.Reconstruction(image, geometry, SETTINGS, (), "direct")


def scales(path):
    def refuse(word):
        raise ValueError(f"{word} is not JSON")

    return json.loads((path / ".zattrs").read_text(), parse_constant=refuse)["multiscales"][0]


@pytest.mark.parametrize("shape", [(37, 130, 70), (1, 20, 20), (131, 70)])
def test_each_scale_is_the_mean_of_the_one_before_in_its_place(zarr, tmp_path, shape):
    made, path = result(shape), tmp_path / "a.ome.zarr"
    for _ in range(2):
        am.save_image(made, path, spacing=2)
    assert os.listdir(tmp_path) == [path.name]
    assert read_settings(path)["method"] == "fbp"
    assert [axis["unit"] for axis in scales(path)["axes"]] == ["millimeter"] * len(shape)
    expected, voxel = made.image, np.array([2, 0.5, 0.5][-len(shape) :])
    edge = np.array([-1, -shape[-2] / 4, -shape[-1] / 4][-len(shape) :])
    assert len(scales(path)["datasets"]) == (3 if max(shape) > 128 else 2)
    for level in scales(path)["datasets"]:
        np.testing.assert_allclose(zarr.open(path, mode="r")[level["path"]], expected, rtol=1e-5)
        scale, shift = (step[step["type"]] for step in level["coordinateTransformations"])
        np.testing.assert_allclose([scale, shift], [voxel, edge + voxel / 2])
        voxel = voxel * np.minimum(expected.shape, 2)
        even = np.pad(expected, [(0, n % 2) for n in expected.shape], mode="edge")
        pairs = even.reshape([m for n in even.shape for m in (n // 2, 2)])
        expected = pairs.mean(tuple(range(1, pairs.ndim, 2)))


def test_a_volume_is_never_held_whole(zarr, tmp_path):
    made = result((128, 128))
    write(Labelled([made.image], made.geometry, SETTINGS, True), tmp_path / "warm.zarr")
    tracemalloc.start()
    write(Labelled([made.image] * 400, made.geometry, SETTINGS, True), tmp_path / "a.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * made.image.nbytes


def test_a_volume_is_published_as_zarr(zarr, tmp_path):
    geometry = scanner(views=30, channels=32)
    scan = am.Scan(geometry, np.stack([line_integrals(geometry) * k for k in (1, 2, 3)]))
    for name in ("v.npy", "v.zarr", "v.zarr"):
        am.reconstruct_volume(scan, tmp_path / name, method="fbp", threads=1)
    assert sorted(os.listdir(tmp_path)) == ["v.npy", "v.zarr"]
    np.testing.assert_array_equal(zarr.open(tmp_path / "v.zarr")["0"], np.load(tmp_path / "v.npy"))


def test_only_an_untouched_image_of_ours_is_replaced(zarr, tmp_path):
    am.save_image(result((8, 8)), tmp_path / "labelled.zarr")
    (tmp_path / "labelled.zarr" / "labels").mkdir()
    zarr.open_group(tmp_path / "other.zarr", zarr_format=2)["0"] = np.ones(3)
    for name in ("labelled.zarr", "other.zarr"):
        with pytest.raises(am.InputError, match="folder of its own"):
            am.save_image(result((8, 8)), tmp_path / name)


def test_the_first_version_still_gives_its_settings():
    settings = read_settings(Path(__file__).parent / "data" / "image_v1.ome.zarr")
    assert (settings["method"], settings["strength"], settings["lower"]) == ("ep", 1, "-Infinity")
    scan = am.Scan(scanner(), line_integrals(scanner()))
    assert am.reconstruct(scan, **settings).settings["lower"] == -np.inf


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(am.InputError, match=r"astra-mars\[zarr\]"):
        am.save_image(result((8, 8)), tmp_path / "a.zarr")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("unit", ["cm", "um", "pixel"])
def test_outputs_state_the_unit_that_the_lengths_are_in(zarr, tmp_path, unit, recwarn):
    made = result((2, 8, 8), length_unit=unit, spacing=3)
    for name in ("a.tif", "a.h5", "a.zarr", "a.dcm"):
        am.save_image(made, tmp_path / name)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff, h5py.File(tmp_path / "a.h5") as file:
        assert tiff.imagej_metadata["unit"] == file["image"].attrs["length_unit"] == unit
        assert tiff.imagej_metadata["spacing"] == 3
    spelled = {"cm": "centimeter", "um": "micrometer"}.get(unit)
    assert scales(tmp_path / "a.zarr")["axes"][0].get("unit") == spelled
    second = pydicom.dcmread(tmp_path / "a.dcm" / "slice_00001.dcm")
    if unit == "pixel":
        assert "no length is known" in str(recwarn.pop(am.MarsWarning).message)
        assert not {"PixelSpacing", "SliceThickness", "ImagePositionPatient"} & set(second.dir())
    else:
        mm = {"cm": 10, "um": 1e-3}[unit]
        np.testing.assert_allclose(second.PixelSpacing, 0.5 * mm)
        np.testing.assert_allclose(second.ImagePositionPatient, mm * np.array([-1.75, -1.75, 3]))
    back = [image.attenuation for image in am.load_images(tmp_path / "a.dcm")]
    np.testing.assert_allclose(back, made.image, atol=1e-4)


def test_a_scan_with_no_pitch_has_no_unit_and_keeps_that_in_our_format(tmp_path):
    np.save(tmp_path / "a.npy", line_integrals(scanner()))
    bare = am.load_scan(tmp_path / "a.npy", angles="0:180")
    bare.save(tmp_path / "a.npz")
    for options, unit in [({}, "pixel"), ({"pitch": 1}, "mm"), ({"length_unit": "cm"}, "cm")]:
        for name in ("a.npy", "a.npz"):
            scan = am.load_scan(tmp_path / name, angles="0:180", **options)
            assert scan.geometry.length_unit == unit


def test_the_same_scan_in_centimetres_gives_the_same_dicom(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([line_integrals(scanner())] * 4))
    command = ["reconstruct", tmp_path / "a.npy", "--angles", "0:3:177", "--method", "fbp"]
    for unit, length in (("mm", 2), ("cm", 0.2)):
        lengths = ["--pitch", length, "--spacing", 2 * length, "--length-unit", unit]
        assert not main(list(map(str, [*command, *lengths, "--bin", 2, "-o", tmp_path / unit])))
    mm, cm = (pydicom.dcmread(tmp_path / unit / "slice_00001.dcm") for unit in ("mm", "cm"))
    assert (cm.PixelSpacing, cm.SliceThickness, cm.SliceLocation) == (
        [4, 4],
        8,
        10,
    )  # between rows 2 and 3
    np.testing.assert_allclose(cm.pixel_array, mm.pixel_array, atol=1)
