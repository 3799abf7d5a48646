import json
import os
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from small_stacks import GEOMETRY, phantom

import astra_mars as am
from astra_mars import plots
from astra_mars.core.result import Step
from astra_mars.io.images.formats import tiff
from astra_mars.io.images.settings import read_settings
from astra_mars.io.outputs import check_output

SETTINGS = {"method": "mars", "water": 0.02, "gamma": [30.0, 10.0], "model": "é\nimages=9\\.npz"}


def result(slices=None, scale=1.0, geometry=GEOMETRY):
    image = phantom() if slices is None else np.stack([phantom(k) for k in range(slices)])
    history = (Step(1, 9.0, 2.0, 0.1), Step(2, 8.0, 1.0, 0.2))
    return am.Reconstruction(scale * image, geometry, SETTINGS, history, "converged")


def hu_of(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


@pytest.mark.parametrize("slices", [None, 3])
@pytest.mark.parametrize("name", ["a.npy", "é b.NPY", "a.tif", "a.TIFF", "a.h5", "a.dcm"])
def test_an_image_comes_back_as_it_was_saved(tmp_path, name, slices):
    made = result(slices)
    for _ in range(2):
        am.save_image(made, tmp_path / name)
    back = np.squeeze([image.attenuation for image in am.load_images(tmp_path / name)])
    np.testing.assert_allclose(back, made.image, atol=1e-7)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.dcm"])
def test_settings_come_back_as_text(tmp_path, name):
    am.save_image(result(), tmp_path / name)
    assert read_settings(tmp_path / name) == SETTINGS
    assert next(am.load_images(tmp_path / name)).pixel == pytest.approx(GEOMETRY.pixel)


@pytest.mark.parametrize("limit", [0, 4e9])
def test_tiff_is_calibrated_for_imagej(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(tiff, "_CLASSIC_LIMIT", limit)
    made = result(3, geometry=GEOMETRY.replace(aspect=1.25))
    am.save_image(made, tmp_path / "a.tif", spacing=2.5)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages[0].resolution == (1 / 4, 1 / 5)
        assert {"unit": "mm", "spacing": 2.5, "slices": 3}.items() <= file.imagej_metadata.items()
        np.testing.assert_array_equal(file.asarray(), made.image, strict=True)
        assert file.is_bigtiff == (limit == 0)
    with Image.open(tmp_path / "a.tif") as file:  # a reader that knows nothing of ImageJ
        assert file.n_frames == 3


@pytest.mark.parametrize("dtype", ["uint16", np.uint8])
@pytest.mark.parametrize("name", ["a.tif", "slices/s_%04d.tif"])
def test_grey_levels_span_the_volume_and_are_read_back(tmp_path, name, dtype):
    made, top = result(40), np.iinfo(dtype).max
    made.image[7] *= 2  # no slice may have a scale of its own
    made.image[3, 0, 0] = 1000 * made.image.max()
    for _ in range(2):
        am.save_image(made, tmp_path / name, dtype=dtype)
    files = sorted(tmp_path.rglob("*.tif"))
    assert files[-1].name in ("a.tif", "s_0039.tif") and tifffile.imread(files[0]).dtype == dtype
    wrong = np.abs(list(am.load_images(files)) - made.image) > made.image[7].max() / top
    assert np.argwhere(wrong).tolist() == [[3, 0, 0]]
    am.save_image(made, tmp_path / name, dtype=dtype, value_range=(0.01, 0.03))
    expected = top * (made.image.clip(0.01, 0.03) - 0.01) / 0.02
    np.testing.assert_allclose(np.squeeze([*map(tifffile.imread, files)]), expected, atol=0.51)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.npy", {"dtype": "uint16"}, "a .tif output"),
        ("a.tif", {"dtype": "int8"}, "one of"),
        ("a.tif", {"value_range": (0, 1)}, "--dtype"),
        ("a.tif", {"dtype": "uint8", "value_range": (1, 0)}, "low end first"),
        ("new/%04d.png", {}, "such as"),
        ("theirs/%d.tif", {}, "folder of its own"),
        ("ours/b%d.tif", {}, "folder of its own"),
    ],
)
def test_a_wrong_type_or_a_folder_in_use_is_refused(tmp_path, name, options, cause):
    (tmp_path / "theirs").mkdir()
    tifffile.imwrite(tmp_path / "theirs" / "0.tif", phantom())
    am.save_image(result(2), tmp_path / "ours" / "a%d.tif")
    with pytest.raises(am.InputError, match=cause):
        am.save_image(result(2), tmp_path / name, **options)
    assert len(list(tmp_path.rglob("*.*"))) == 3


def test_the_first_hdf5_format_still_opens():
    path = Path(__file__).parent / "data" / "image_v1.h5"
    (image,) = am.load_images(path)
    np.testing.assert_array_equal(image, phantom())
    assert (image.pixel, read_settings(path)) == (4, SETTINGS)
    with h5py.File(path) as file:
        assert list(file["history"]["cost"]) == [9, 8]


def test_a_dicom_series_is_derived_ct_in_hu(tmp_path):
    made = result(3)
    am.save_image(made, tmp_path / "series", spacing=2)
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "series").iterdir())]
    np.testing.assert_allclose([hu_of(file) for file in files], made.hu, atol=0.5)
    assert [file.ImagePositionPatient for file in files] == [[-62, -62, z] for z in (0, 2, 4)]
    assert len({file.SeriesInstanceUID for file in files}) == 1
    assert len({file.SOPInstanceUID for file in files}) == 3
    for file in files:
        assert file.SOPClassUID == pydicom.uid.CTImageStorage
        assert file.file_meta.MediaStorageSOPInstanceUID == file.SOPInstanceUID
        assert (file.ImageType[0], file.RescaleType, file.PixelSpacing) == ("DERIVED", "HU", [4, 4])
        assert json.loads(file.ImageComments) == SETTINGS


@pytest.mark.parametrize("scale", [0, 1e-3, 1e3])
def test_dicom_neither_clips_nor_flattens_other_scales(tmp_path, scale):
    made = result(scale=scale)
    am.save_image(made, tmp_path / "a.dcm")
    error = np.abs(hu_of(pydicom.dcmread(tmp_path / "a.dcm")) - made.hu)
    assert error.max() <= 1e-3 * np.ptp(made.hu)


@pytest.mark.parametrize(("pixel", "unit"), [(1, "pixel"), (4, "mm")])
def test_the_report_names_the_unit(pixel, unit):
    made = result(scale=9, geometry=GEOMETRY.replace(pixel=pixel, pitch=pixel))
    scan = am.Scan(made.geometry, np.ones(made.geometry.shape))
    figure = plots.report(scan, made, made.image, None)
    assert f"attenuation per {unit}" in [axes.get_ylabel() for axes in figure.axes]


def test_png_is_windowed(tmp_path):
    am.save_image(result(), tmp_path / "a.png", window=(250, 1000))
    assert np.unique(Image.open(tmp_path / "a.png")).tolist() == [0, 64, 191]


@pytest.mark.parametrize("scale", [1e-3, 1, 50])
def test_png_shows_every_slice_at_any_scale(tmp_path, scale):
    am.save_image(result(3, scale), tmp_path / "a.png")
    sheet = np.array(Image.open(tmp_path / "a.png"))
    assert sheet.shape == (64, 64) and len(np.unique(sheet[32:, :32])) == 3


@pytest.mark.parametrize(
    ("name", "slices", "cause"),
    [
        ("a.jpg", None, "ends in"),
        ("missing/a.npy", None, "no folder"),
        ("folder.npy", None, "is no file"),
        ("full", 2, "folder of its own"),
    ],
)
def test_outputs_that_cannot_be_written_are_refused(tmp_path, name, slices, cause):
    (tmp_path / "folder.npy").mkdir()
    (tmp_path / "full").mkdir()
    (tmp_path / "full" / "thesis.dcm").write_text("mine")
    with pytest.raises(am.InputError, match=cause):
        am.save_image(result(slices), tmp_path / name)
    assert (tmp_path / "full" / "thesis.dcm").read_text() == "mine"


def test_an_input_under_another_name_and_a_small_disk_are_refused(tmp_path):
    (tmp_path / "in.npy").touch()
    os.link(tmp_path / "in.npy", tmp_path / "out.npy")
    with pytest.raises(am.InputError, match="overwrite an input"):
        check_output(tmp_path / "out.npy", inputs=[tmp_path / "in.npy"])
    with pytest.raises(am.InputError, match="free disk"):
        check_output(tmp_path / "new.npy", size=2**60)
