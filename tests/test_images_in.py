import logging
import shutil

import h5py
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image
from pydicom import Dataset, uid
from small_stacks import GEOMETRY, phantom

import astra_mars as am

TRUTH = phantom(1)
SHIFTED = np.rint(TRUTH * 5e4)


def load(path, **options):
    return np.array([image.attenuation for image in am.load_images(path, **options)])


def dicom(path, stored=SHIFTED, **tags):
    """A CT file with these stored values."""
    am.save_image(am.Reconstruction(TRUTH, GEOMETRY, {"water": 0.02}, (), "direct"), "ct.dcm")
    dataset = pydicom.dcmread("ct.dcm")
    del dataset.PixelPaddingValue
    dataset.update({"RescaleIntercept": -1000, "PixelData": stored.astype("<i2").tobytes()} | tags)
    dataset.save_as(path)
    return dataset


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        (TRUTH, "attenuation"),
        (np.asfortranarray(TRUTH).astype(">f8"), "attenuation"),
        ((SHIFTED - 1000).astype(">i2"), "hu"),
        (np.where(TRUTH > 0, SHIFTED - 1000, -3024), "hu"),
        (SHIFTED.astype("u2"), "shifted-hu"),
        ((SHIFTED / 10).astype("u1"), "grey"),
        ((SHIFTED + 31768).astype("u2"), "grey"),
    ],
)
def test_the_unit_is_recognised_and_said(values, unit, caplog):
    np.save("a.npy", values)
    with caplog.at_level(logging.INFO):
        (image,) = am.load_images("a.npy")
    np.testing.assert_allclose(image, TRUTH, atol=1e-7)
    assert image.unit == unit and "taken to be in" in caplog.text


def test_the_unit_and_water_can_be_stated():
    np.save("a.npy", SHIFTED)
    np.testing.assert_allclose(load("a.npy", unit="hu", water=0.04)[0], 2 * TRUTH + 0.04, rtol=1e-6)


def test_every_format_gives_the_same_slices():
    volume = np.stack([phantom(k) for k in range(5)])
    np.save("a.npy", volume)
    tifffile.imwrite("a.tif", volume)
    scipy.io.savemat("a.mat", {"x": volume.transpose(1, 2, 0), "pixel": 4.0})
    with h5py.File("b.mat", "w", userblock_size=512) as file:
        file["x"] = volume.transpose(1, 2, 0).T
    with open("b.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("a.npy", "a.tif", "a.mat", "b.mat"):
        np.testing.assert_array_equal(load(name), volume)


@pytest.mark.parametrize("mode", ["I;16", "L", "RGB", "RGBA", "P"])
def test_png_of_any_mode(mode):
    if mode == "I;16":
        Image.fromarray(SHIFTED.astype("u2")).save("a.PNG")
    else:
        Image.fromarray((SHIFTED / 10).astype("u1")).convert(mode).save("a.PNG")
    np.testing.assert_allclose(load("a.PNG")[0], TRUTH, atol=1e-7)


def test_colour_is_refused():
    tifffile.imwrite("a.tif", np.dstack([SHIFTED / 10] * 3).astype("u1"), photometric="rgb")
    Image.new("RGB", (9, 9), "red").save("a.png")
    for name in ("a.tif", "a.png"):
        with pytest.raises(am.InputError, match="colour"):
            load(name)


def test_dicom_rescale_is_applied_and_tagged_padding_is_air():
    dataset = dicom("a", np.where(TRUTH > 0, SHIFTED / 2 + 12, 30000), RescaleSlope=2)
    dataset.RescaleIntercept = -1024
    dataset.add_new("PixelPaddingValue", "SS", 30000)
    dataset.save_as("a")
    np.testing.assert_allclose(load("a")[0], TRUTH, atol=1e-7)


def test_enhanced_dicom_takes_each_frame_s_own_rescale():
    def group(macro, **tags):
        outer, inner = Dataset(), Dataset()
        inner.update(tags)
        setattr(outer, macro, [inner])
        return outer

    rescale = "PixelValueTransformationSequence"
    dicom(
        "a.dcm",
        np.stack([SHIFTED, SHIFTED / 4]),
        NumberOfFrames=2,
        SharedFunctionalGroupsSequence=[group("PixelMeasuresSequence", PixelSpacing=[0.5, 0.5])],
        PerFrameFunctionalGroupsSequence=[
            group(rescale, RescaleSlope=slope, RescaleIntercept=-1000) for slope in (1, 4)
        ],
    )
    np.testing.assert_allclose(load("a.dcm"), [TRUTH, TRUTH], atol=1e-7)
    assert next(am.load_images("a.dcm")).pixel == 0.5


def test_dicom_with_no_preamble():
    dataset = dicom("a")
    dataset.preamble, dataset.file_meta = None, pydicom.FileMetaDataset()
    dataset.save_as("a", implicit_vr=True)
    np.testing.assert_allclose(load("a")[0], TRUTH, atol=1e-7)


def test_a_folder_is_read_by_position_and_strays_are_skipped(tmp_path, caplog):
    (tmp_path / "d").mkdir()
    for name, z in (("x", 3), ("y", -1), ("z", 2)):
        dicom(f"d/{name}", SeriesInstanceUID="1.2.3", ImagePositionPatient=[0, 0, z])
    dicom("d/scout", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    (tmp_path / "d/notes.txt").write_text("hello")
    (tmp_path / "d/cut").write_bytes((tmp_path / "d/x").read_bytes()[:-100])
    with caplog.at_level(logging.INFO), pytest.warns(am.MarsWarning, match="cut"):
        assert [image.path.name for image in am.load_images("d")] == ["y", "z", "x"]
    assert "notes.txt" in caplog.text and "localizer" in caplog.text


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.h5", "a.dcm", "a.png"])
@pytest.mark.parametrize("share", [0, 0.1, 0.6])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, share):
    am.save_image(am.Reconstruction(TRUTH, GEOMETRY, {"water": 0.02}, (), "direct"), name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(am.InputError, match=name):
        load(name)


def test_what_is_no_usable_image_is_refused(tmp_path):
    np.save("line.npy", np.arange(9.0))
    np.save("nan.npy", np.full((9, 9), np.nan))
    np.save("pickle.npy", np.array([[{}] * 2] * 2))
    scipy.io.savemat("two.mat", {"a": TRUTH, "b": TRUTH})
    dicom("huge.dcm", Rows=60000)
    (tmp_path / "empty").mkdir()
    causes = {"line.npy": "shape", "nan.npy": "NaN", "pickle.npy": "pickle.npy", "two.mat": "own"}
    causes |= {"huge.dcm": "at most", "empty": "found none", "absent": "no such"}
    for name, cause in causes.items():
        with pytest.raises(am.InputError, match=cause):
            load(name)


def test_a_plain_install_decodes_every_lossless_encoding():
    syntaxes = uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless
    assert all(pydicom.pixels.get_decoder(syntax).is_available for syntax in syntaxes)


def test_a_missing_decoder_names_its_package(monkeypatch):
    dicom("a.dcm")
    monkeypatch.setattr(pydicom.pixels.decoders.base.Decoder, "is_available", False)
    with pytest.raises(am.InputError, match="pip install pylibjpeg"):
        load("a.dcm")


@pytest.mark.real
def test_the_lossless_encodings_give_identical_pixels(data):
    ends = ("8.1.2", "8.1.2.1", "8.1.2.2", "1.99", "8.1.2.5", "4.57", "4.70", "4.80", "4.90")
    images = [load(next((data / "dicom/encodings").glob(f"*{end}.dcm"))) for end in ends]
    assert all(np.array_equal(image, images[0]) for image in images) and images[0].max() > 0.04


@pytest.mark.real
def test_clinical_padding_is_air_and_a_perfusion_map_is_not_hu(data):
    images = load(shutil.copytree(data / "dicom/clinical", "copy"))
    assert len(images) == 8 and images.min() == 0 and not images[:, 0, 0].any()
    with pytest.warns(am.MarsWarning, match="not a CT image in HU"):
        frames = list(am.load_images(data / "dicom/eCT_Supplemental.dcm"))
    assert [(frame.unit, round(frame.pixel, 2)) for frame in frames] == [("grey", 0.39)] * 2
