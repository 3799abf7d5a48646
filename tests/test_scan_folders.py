"""Folders and NeXus files as instruments leave them."""

import logging
import sys

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from synthetic_scans import counts, line_integrals, scanner, write_nxtomo

import astra_mars as am
from astra_mars.io.scans import open_scan

VIEWS = 40
DEGREES = np.arange(VIEWS) * 4.5
GOLDEN = np.arange(VIEWS) * 111.2461 % 180
FLATS, DARKS = np.full((3, 3, 48), 10_100, "u2"), np.full((3, 3, 48), 100, "u2")


def projections(degrees=DEGREES, **changes):
    sinogram = line_integrals(scanner(channels=48, angles=np.radians(degrees), **changes))
    return np.stack([counts(sinogram * share) for share in (1, 0.8, 0.6)], 1).astype("u2")


FRAMES = projections()


def write(folder, name, frames, degrees=DEGREES):
    for index, (frame, angle) in enumerate(zip(frames, degrees, strict=False)):
        path = folder / name.format(i=index, a=angle)
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame)


def assert_holds(scan, frames, degrees=DEGREES):
    np.testing.assert_array_equal(scan.counts, frames.transpose(1, 0, 2))
    np.testing.assert_allclose(scan.geometry.angles, np.radians(degrees), atol=1e-3)


@pytest.mark.parametrize(
    ("scan", "flat", "dark", "other"),
    [
        ("ct5s_{i:05}.tif", "ob_{i}.tif", "dc_{i}.tif", "bbob_{i}.tif"),
        ("ct5s_{i}.tif", "Open_Beam{i}.tif", "DF{i}.tif", "ct1s_{i}.tif"),
        ("tiffs/raw_{i}.tiff", "flat_{i}.tiff", "dark_{i}.tiff", "recon/slice_{i}.tif"),
        ("Tomo/img{i}.tif", "Flat_Before/img{i}.tif", "Dark/img{i}.tif", "align/img{i}.tif"),
        ("white_oak_{i}.tif", "flat_{i}.tif", "dark_{i}.tif", "test_{i}.tif"),
    ],
)
def test_the_scan_its_flats_and_its_darks_are_picked_out(tmp_path, caplog, scan, flat, dark, other):
    for name, frames in ((scan, FRAMES + 100), (flat, FLATS), (dark, DARKS), (other, FRAMES[:4])):
        write(tmp_path, name, frames)
    with caplog.at_level(logging.INFO):
        loaded = am.load_scan(tmp_path, angles="0:180")
    assert_holds(loaded, FRAMES)
    np.testing.assert_array_equal(loaded.incident, 1e4)
    assert "(40), flats" in caplog.text and "skipped" in caplog.text


def test_earlier_outputs_are_not_taken_for_the_scan(tmp_path):
    write(tmp_path, "frames/a{i}.tif", FRAMES)
    for name in ("volume.tif", "v.h5.checkpoint/{i}.tif", "out/volume.tif"):
        write(tmp_path, name, np.ones((2, 300, 300)))
    with open_scan(tmp_path, angles=DEGREES) as stack:
        np.testing.assert_array_equal(stack[0].counts, FRAMES[:, 0])
        assert tmp_path / "out" / "volume.tif" not in stack.files


@pytest.mark.parametrize("names", [["only"], ["a", "b", "c"], ["x1.9", "x1.10", "x1.1"]])
def test_other_names_go_in_natural_order(tmp_path, names):
    for index, name in enumerate(sorted(names, key=lambda name: (len(name), name))):
        tifffile.imwrite(tmp_path / f"{name}.tif", FRAMES[:, index])
    expected = FRAMES[:, : len(names)].transpose(1, 0, 2).squeeze()
    np.testing.assert_array_equal(am.load_scan(tmp_path, angles=DEGREES).counts, expected)


def test_a_folder_that_leaves_a_doubt_is_refused(tmp_path):
    write(tmp_path, "flat_{i}.tif", FLATS)
    write(tmp_path, "dark_{i}.tif", DARKS)
    with pytest.raises(am.InputError, match=r"series of projections.*dark_#"):
        am.load_scan(tmp_path, angles="0:180")
    write(tmp_path, "wet_{i}.tif", FRAMES + 200)
    write(tmp_path, "dry_{i}.tif", FRAMES + 100)
    with pytest.raises(am.InputError, match="--key"):
        am.load_scan(tmp_path, angles="0:180")
    write(tmp_path, "day2/very_dry5_{i}.tif", FRAMES[::-1] + 100)
    assert_holds(am.load_scan(tmp_path, angles="0:180", key="dry"), FRAMES)
    for key in ("very", "dry5", "DAY2"):
        assert_holds(am.load_scan(tmp_path, angles="0:180", key=key), FRAMES[::-1])
    with pytest.raises(am.InputError, match="fits 2 of"):
        am.load_scan(tmp_path, angles="0:180", key="ry_")


@pytest.mark.parametrize("compression", ["png", "lzw", "zstd", "packbits"])
def test_compressed_frames_beside_previews(tmp_path, compression):
    for index, frame in enumerate(FRAMES):
        if compression == "png":
            Image.fromarray(frame).save(tmp_path / f"Projection{index}.png")
        else:
            tifffile.imwrite(tmp_path / f"a{index}.tif", frame, compression=compression)
            Image.new("RGB", (200, 200), "red").save(tmp_path / f"b{index}.png")
    assert_holds(am.load_scan(tmp_path, angles=DEGREES), FRAMES)


@pytest.mark.parametrize(
    "logged",
    [
        np.r_[[0] * 5, DEGREES, [175.5001] * 4],
        np.r_[[-30] * 5, DEGREES, [0] * 4],
        np.r_[DEGREES[:20], [DEGREES[19]] * 3, DEGREES[20:]],
    ],
)
def test_angles_that_were_logged_for_flats_and_darks_are_skipped(tmp_path, logged):
    write(tmp_path, "view_{i}.tif", FRAMES)
    np.savetxt(tmp_path / "angles.txt", logged)
    assert_holds(am.load_scan(tmp_path), FRAMES)


@pytest.mark.parametrize(
    ("name", "degrees"),
    [
        ("scan_{a:.4f}_{i:03}.tif", GOLDEN),
        ("scan_{a:.1f}.tif", GOLDEN),
        ("{i}-{a:.2f}deg.tif", GOLDEN),
        ("tilt_{a:g}.tif", DEGREES - 90),
        ("tilt{a:+.1f}.tif", DEGREES - 90),
        ("s-2-{a:g}.tif", 90 - DEGREES),
        ("angle{a:.0f}.tif", np.r_[0:160:8, 4:160:8]),
    ],
)
def test_names_that_hold_angles_pair_each_frame_with_its_own(tmp_path, name, degrees):
    frames, rising = projections(degrees), np.argsort(degrees)
    write(tmp_path, name, frames, degrees)
    for order in (np.arange(VIEWS), rising):
        scan = am.load_scan(tmp_path, angles=degrees[order], offset=0)
        assert_holds(scan, frames[order], degrees[order])
    for angles in (None, f"{degrees.min()}:{degrees.max()}"):
        scan = am.load_scan(tmp_path, angles=angles, offset=0)
        order = np.argsort(scan.geometry.angles)
        np.testing.assert_array_equal(scan.counts[0, order], frames[rising, 0])
        np.testing.assert_allclose(
            np.degrees(scan.geometry.angles[order]), degrees[rising], atol=0.1
        )


def test_a_folder_whose_scan_is_one_file_names_it(tmp_path):
    (tmp_path / "k11.nxs").touch()
    with pytest.raises(am.InputError, match=r"such as .*k11\.nxs, name that"):
        open_scan(tmp_path)


def test_a_counter_is_not_taken_for_an_angle(tmp_path):
    degrees = np.r_[0:VIEWS:2, 1:VIEWS:2]
    write(tmp_path, "view_{i}.tif", FRAMES)
    assert_holds(am.load_scan(tmp_path, angles=degrees, offset=0), FRAMES, degrees)


def test_angles_that_contradict_the_names_get_a_warning(tmp_path):
    write(tmp_path, "scan_{a:.3f}_{i}.tif", FRAMES, GOLDEN)
    with pytest.warns(am.MarsWarning, match="names seem to hold angles"):
        am.load_scan(tmp_path, angles="0:360", offset=0)


def test_nexus_with_its_own_names_and_external_links(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = np.concatenate([FLATS, FRAMES + 100, DARKS])
        file["theta"] = np.r_[0, 0, 0, DEGREES, 180, 180, 180]
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        for group in ("entry/instrument/pco", "entry/pco"):
            file[f"{group}/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry/instrument/counter/data"] = h5py.ExternalLink("lost.h5", "data")
        file["entry/instrument/pco/image_key"] = np.repeat([1, 0, 2], [3, VIEWS, 3])
        file["entry/pco/a_theta_set"] = np.linspace(0, 200, VIEWS + 6)
        file["entry/pco/stage_theta"] = h5py.ExternalLink("frames.h5", "theta")
    assert_holds(am.load_scan(tmp_path / "scan.nxs"), FRAMES)


def nxtomo(path, frames, degrees=DEGREES, flats=FLATS, version=None, **fields):
    write_nxtomo(path, frames + 100, flats, DARKS, degrees, "degree")
    with h5py.File(path, "r+") as file:
        detector = file["entry0000/instrument/detector"]
        file["entry0000"].attrs.update({"version": version} if version else {})
        for name, value in fields.items():
            if name in ("rx", "ry", "rz"):
                turn = detector.create_dataset(f"transformations/{name}", data=value)
                vector = [name[1] == axis for axis in "xyz"]
                turn.attrs.update(transformation_type="rotation", vector=np.array(vector, int))
            else:
                detector[name] = value
    return path


@pytest.mark.parametrize(
    ("fields", "axes"),
    [
        ({"x_flipped": True, "y_flipped": False}, 2),
        ({"y_flipped": True}, 1),
        ({"rx": 0, "ry": 180}, 2),
        ({"rx": 180, "ry": 180}, (1, 2)),
        ({"ry": 180, "version": 1.3}, 1),
        ({"ry": 0, "rz": 180}, 2),
    ],
)
def test_a_flipped_detector_is_put_back(tmp_path, fields, axes):
    flats = FLATS + np.arange(3 * 48, dtype="u2").reshape(3, 48)
    path = nxtomo(tmp_path / "a.nx", np.flip(FRAMES, axes), flats=np.flip(flats, axes), **fields)
    scan = am.load_scan(path)
    assert_holds(scan, FRAMES)
    np.testing.assert_array_equal(scan.incident[:, 0], flats[0] - 100)


def test_the_height_of_a_pixel_spaces_the_slices(tmp_path):
    path = nxtomo(tmp_path / "a.nx", FRAMES, y_pixel_size=13e-6)
    assert am.load_scan(path, size=24).geometry.spacing == pytest.approx(0.013)
    assert am.load_scan(path, pitch=1).geometry.spacing == pytest.approx(2)


@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (27.5, None),
        (4, "another origin"),
        (-4, "another origin"),
        (19.5, "another origin"),
        (33, "but the projections"),
    ],
)
def test_a_stated_axis_is_held_against_the_readings(tmp_path, recwarn, arc, stated, words):
    degrees = np.arange(90) * arc / 90
    frames = projections(degrees, offset=-4)
    path = nxtomo(tmp_path / "a.nx", frames, degrees, x_rotation_axis_pixel_position=stated)
    assert am.load_scan(path).geometry.offset == pytest.approx(-4, abs=0.2 * (stated == 33))
    assert [words in str(w.message) for w in recwarn] == [True] * bool(words)
    assert am.load_scan(path, axis=30).geometry.offset == -6.5


@pytest.mark.parametrize(("beam", "arc"), [("parallel", 180), ("fan-flat", 360)])
def test_a_wrong_offset_in_our_format_is_kept_with_a_warning(tmp_path, beam, arc):
    true = scanner(beam, arc=arc, offset=5)
    am.Scan(true.replace(offset=-5), line_integrals(true)).save(tmp_path / "a.npz")
    with pytest.warns(am.MarsWarning, match="--axis auto"):
        assert am.load_scan(tmp_path / "a.npz").geometry.offset == -5


@pytest.mark.parametrize(("dtype", "order"), [("u2", "<"), ("f4", ">")])
def test_mrc_with_its_angles_and_pixel_size(tmp_path, monkeypatch, dtype, order):
    mrcfile = pytest.importorskip("mrcfile")
    with mrcfile.new(tmp_path / "a.st", FRAMES.astype(order + dtype)) as file:
        file.set_extended_header(np.zeros(100, "V1"))
        file.voxel_size = 20
    np.savetxt(tmp_path / "a.rawtlt", DEGREES)
    scan = am.load_scan(tmp_path / "a.st")
    assert_holds(scan, FRAMES)
    assert scan.geometry.pitch == pytest.approx(2e-6)
    whole = (tmp_path / "a.st").read_bytes()
    (tmp_path / "a.mrc").write_bytes(whole)
    assert [image.attenuation.shape for image in am.load_images(tmp_path / "a.mrc")] == [
        (3, 48)
    ] * 40
    for end in (500, -1):
        (tmp_path / "a.st").write_bytes(whole[:end])
        with pytest.raises(am.InputError, match="truncated"):
            am.load_scan(tmp_path / "a.st")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(am.InputError, match=r"astra-mars\[mrc\]"):
        am.load_scan(tmp_path / "a.mrc")


@pytest.mark.real
@pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")
@pytest.mark.parametrize(
    ("name", "angles", "shape", "axis"),
    [
        ("rods", "0:360:inclusive", (376, 835), 399),
        ("diamond_pin", None, (91, 160), 86),
        ("diamond_diad/k11-18014.nxs", None, (3001, 26), 12.5),
    ],
)
def test_real_beamline_scans_open(data, name, angles, shape, axis):
    with open_scan(data / "measured" / name, angles=angles) as stack:
        assert stack.geometry.shape == shape and {"flats", "darks"} <= set(stack.describe())
        assert (shape[1] - 1) / 2 - stack.geometry.offset == pytest.approx(axis, abs=0.7)
