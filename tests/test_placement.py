"""Where a volume lies in its file: no mirror image, and parts that overlay."""

import json

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from cone_scans import chords, cone
from ole_files import write_txrm
from scipy import ndimage
from synthetic_scans import counts, line_integrals, scanner
from test_scan_cones import NIKON, STEPS
from test_scan_orbits import turned

import astra_mars as am
from astra_mars.cli import main

# Four balls that grow denser: from the first, the other three lie along +x, +y and +z.
PLACES = np.array([[-5, -5, -5], [7, -5, -5], [-5, 7, -5], [-5, -5, 7]])
MARKERS = [(*place, 3, 0.02 * k) for k, place in enumerate(PLACES, 1)]


def read(path):
    """The voxels, and the file's own (x, y, z) of the first one and of a step along each axis."""
    if path.suffix == ".zarr":
        scales = json.loads((path / ".zattrs").read_text())["multiscales"][0]
        step, corner = scales["datasets"][0]["coordinateTransformations"]
        values = pytest.importorskip("zarr").open(path)["0"][:]
        return values, corner["translation"][::-1], step["scale"][::-1]
    if path.suffix == ".dcm":
        files = [pydicom.dcmread(name) for name in sorted(path.iterdir())]
        assert files[0].ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
        first, second = (np.array(file.ImagePositionPatient, float) for file in files[:2])
        hu = [f.pixel_array * float(f.RescaleSlope) + float(f.RescaleIntercept) for f in files]
        step = [*map(float, files[0].PixelSpacing[::-1]), (second - first)[2]]
        return 0.02 * (1 + np.array(hu) / 1000), first, step
    names = sorted(path.parent.iterdir()) if "%" in path.name else [path]
    with tifffile.TiffFile(names[0]) as file:
        notes, step = file.imagej_metadata, 1 / np.array(file.pages[0].resolution)
    step = np.array([*step, notes["spacing"]])
    values = np.squeeze([tifffile.imread(name) for name in names])
    return values, -step * [notes[f"{axis}origin"] for axis in "xyz"], step


def markers(path):
    values, corner, step = read(path)
    blobs, count = ndimage.label(values > 0.01)
    assert count == 4
    order = 1 + np.argsort(ndimage.maximum(values, blobs, [1, 2, 3, 4]))
    return corner + step * np.array(ndimage.center_of_mass(values, blobs, order))[:, ::-1]


def write_scan(folder, maker):
    """The markers as each scanner records them. In a right-handed lab, the beam runs along y."""
    pose = np.array([[0, -100, 0], [0, 100, 0], [2, 0, 0], [0, 0, 2]])
    if maker == "nikon":  # as CIL has it: the first pixel is at the top right
        pose[2:] *= -1
    poses = turned(pose, -STEPS if maker == "zeiss" else STEPS)
    readings = np.rint(6e4 * np.exp(-chords(poses, 36, 48, MARKERS))).astype("u2")
    if maker == "zeiss":
        write_txrm(folder / "a.txrm", readings.swapaxes(0, 1), STEPS, {})
        return folder / "a.txrm"
    if maker == "nikon":
        for index in range(60):
            tifffile.imwrite(folder / f"part_{index + 1:04}.tif", readings[:, index])
        (folder / "part.xtekct").write_text(NIKON.replace("CentreOf", "Old"))
        return folder / "part.xtekct"
    geometry = cone(angles=np.radians(STEPS), flipped=maker == "astra", elevation=2)
    am.Scan(geometry, counts=readings, incident=6e4).save(folder / "a.npz")
    return folder / "a.npz"


@pytest.mark.parametrize("maker", ["nikon", "zeiss", "ours", "astra"])
def test_a_right_handed_object_stays_right_handed(tmp_path, maker):
    result = am.reconstruct(am.load_scan(write_scan(tmp_path, maker)), method="fbp")
    for name in ("v.tif", "v.dcm", "v.zarr", "slices/%04d.tif"):
        am.save_image(result, path := tmp_path / name)
        found = markers(path)
        assert np.linalg.det(found[1:] - found[0]) == pytest.approx(12**3, rel=0.1)
        if maker != "nikon":  # whose volume is turned, as its angles start elsewhere
            np.testing.assert_allclose(found, PLACES, atol=0.3)
        if name != "v.zarr":  # we read our own files back as the array was
            back = list(am.load_images(path.parent if "%" in name else path))
            np.testing.assert_allclose(np.clip(back, 0, 1), result.image.clip(0), atol=1e-4)


def run(scan, output, *flags):
    assert not main(["reconstruct", str(scan), "-o", str(output), "--method", "fbp", *flags])
    return output


@pytest.mark.parametrize("name", ["v.tif", "v.dcm", "v.zarr", "slices/%03d.tif"])
def test_a_part_lies_where_it_does_in_the_whole(tmp_path, name):
    _, corner, step = read(run(write_scan(tmp_path, "ours"), tmp_path / name, "--slices", "9:15:2"))
    assert (corner[2], step[2]) == (2 - 15.5 + 9, 2)


def test_one_slice_and_a_cropped_stack_keep_their_height(tmp_path):
    stack = counts(np.stack([line_integrals(scanner(channels=32))] * 12))
    am.Scan(scanner(channels=32, spacing=3), counts=stack, incident=1e4).save(tmp_path / "a.npz")
    for flags, height in ((("--slices", "5"), 15), (("--crop", "4:,:", "--bin", "2"), 13.5)):
        with h5py.File(run(tmp_path / "a.npz", tmp_path / "v.h5", *flags)) as file:
            assert file["image"].attrs["origin"][0] == height
