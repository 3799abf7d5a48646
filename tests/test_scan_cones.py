"""Cone beams from files: our format, bare frames, and each scanner's own layout."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from cone_scans import ball_readings, ball_volume, cone, error
from synthetic_scans import counts

import astra_mars as am
from astra_mars.cli import main
from astra_mars.core.cone import on_panel
from astra_mars.core.regions import cropped
from astra_mars.io.scans import open_scan

BALLS = [(0, 0, 0, 17, 0.02), (10, 5, 1, 5, 0.06), (-6, -9, -3, 4, 0.04)]
STEPS = np.arange(60) * 6.0
FLAGS = {"beam": "cone", "pitch": 2, "source_to_axis": 100, "source_to_detector": 200}

NIKON = """[XTekCT]
Name=part
InputSeparator=_
InputFolderName=
VoxelsX=40
VoxelsY=40
VoxelsZ=30
VoxelSizeX=1.0
VoxelSizeY=1.0
VoxelSizeZ=1.0
SrcToObject=100
SrcToDetector=200
DetectorPixelsX=48
DetectorPixelsY=36
DetectorPixelSizeX=2
DetectorPixelSizeY=2
CentreOfRotationTop=2.5
CentreOfRotationBottom=3.5
WhiteLevel=60000
Projections=60
InitialAngle=10
AngularStep=6
"""
BRUKER = """[System]
Camera Pixel Size (um)=1000.0
[Acquisition]
Filename Prefix=part~01
Number Of Files=   60
Number Of Rows=  36
Number Of Columns=  48
Camera binning=2x2
Optical Axis (line)=  20
Camera to Source (mm)=200
Object to Source (mm)=100
Image Pixel Size (um)=1000.0
Reference Intensity=60000
Rotation Step (deg)=3.600
Rotation Direction=CC
Scanning Trajectory=ROUND
Number of connected scans=2
"""
PHOENIX = """[Geometry]
FDD=200.0
FOD=100.0
VoxelSizeX=1.0
VoxelSizeY=1.0
CalibValue=1.5
cx=23.5
cy=16.5
Tilt=0.0
[CT]
NumberImages=60
RotationSector=360.0
[Image]
DimX=48
DimY=36
FreeRay=60000
[Helixscan]
Active=0
[Detector]
PixelsizeX=1.0
Binning=1
[CalibValue]
NumberImages=18
"""
# The file, its text, the projections' names and first number, and the scanner that it describes.
SCANNERS = {
    "nikon": (
        *("part.xtekct", NIKON, "part_{:04}.tif", 1),
        cone(angles=-np.radians(10 + STEPS), offset=-1.5, roll=np.arctan(1 / 72), slices=30,
             size=40),
    ),
    "bruker": (
        *("part~01.log", BRUKER, "part~01{:04}.tif", 0),
        cone(angles=np.radians(0.6 * STEPS), offset=-1.5, row_offset=2, size=(36, 48, 48),
             elevation=2),
    ),
    "phoenix": (
        *("part.pca", PHOENIX, "part{:05}.tif", 1),
        cone(angles=np.radians(STEPS), offset=-1.5, row_offset=1, size=(36, 48, 48)),
    ),
}  # fmt: skip


def frames_of(geometry):
    return counts(ball_readings(geometry, BALLS), 6e4).transpose(1, 0, 2).astype("u2")


def write_scan(folder, vendor, edit=("", ""), **changes):
    name, text, frame, first, geometry = SCANNERS[vendor]
    geometry = geometry.replace(**changes)
    (folder / name).write_text(text.replace(*edit), encoding="cp1252", newline="\r\n")
    frames = frames_of(geometry)
    for index, values in enumerate([*frames, frames[0]], first):  # scanners close the turn
        tifffile.imwrite(folder / frame.format(index), values)
    tifffile.imwrite(folder / f"{Path(name).stem}_arc.tif", frames[0, ::2])
    return folder / name, geometry


def assert_near(found, true):
    np.testing.assert_allclose(found.angles, true.angles, atol=1e-9)
    assert found.offset == pytest.approx(true.offset, abs=0.15)
    for name in set(found.differences(true)) - {"angles", "offset"}:
        assert getattr(found, name) == pytest.approx(getattr(true, name)), name


@pytest.mark.filterwarnings("error::astra_mars.MarsWarning")
@pytest.mark.parametrize("vendor", SCANNERS)
def test_a_scanners_folder_gives_its_geometry_and_its_object(tmp_path, vendor):
    path, geometry = write_scan(tmp_path, vendor)
    assert_near(am.load_scan(path).geometry, geometry)
    output = tmp_path / "volume.npy"
    assert not main(["reconstruct", str(tmp_path), "-o", str(output), "--method", "fbp"])
    assert error(np.load(output), ball_volume(geometry, BALLS)) < 0.17  # 0.22 a slice off


@pytest.mark.parametrize("vendor", SCANNERS)
def test_the_readings_overrule_the_direction_and_the_axis(tmp_path, vendor):
    angles = -SCANNERS[vendor][-1].angles
    path, geometry = write_scan(tmp_path, vendor, angles=angles, offset=2.75)
    with pytest.warns(am.MarsWarning) as caught:
        assert_near(am.load_scan(path).geometry, geometry)
    assert "the other way" in str(caught[0].message)
    assert len(caught) == 1 + (vendor != "bruker")  # whose log has no axis


@pytest.mark.parametrize(
    ("vendor", "name", "head", "line"),
    [
        ("nikon", "part.ang", "Proj\tAngle(deg)", "{i}: {a}"),
        ("nikon", "_ctdata.txt", "Views\tFrames\n60\t4\nProj\tAngle\tTime", "{i}\t{a}\t{i}.5"),
        ("phoenix", "part.pcp", "datos|x 2.8\nImgNr\tRotPos\tU\tTime", "{i}\t{a}\t250\t12:00:{i}"),
    ],
)  # fmt: skip
def test_the_stages_own_angles_are_used(tmp_path, vendor, name, head, line):
    jitter = np.r_[0, np.random.default_rng(0).uniform(-1, 1, 60)]
    lines = (line.format(i=i + 1, a=(6 * i + off) % 360) for i, off in enumerate(jitter))
    (tmp_path / name).write_text("\n".join([head, *lines, ""]))
    angles = SCANNERS[vendor][-1].angles
    angles = angles + np.sign(angles[1]) * np.radians(jitter[:60])
    path, geometry = write_scan(tmp_path, vendor, angles=angles)
    with open_scan(path) as stack:
        assert_near(stack.geometry, geometry)
        assert tmp_path / name in stack.files


@pytest.mark.parametrize(
    ("vendor", "edit", "words"),
    [
        ("nikon", ("", ""), "60 projections"),
        ("nikon", ("WhiteLevel", "HelixPitch=3.5\nWhiteLevel"), "helical"),
        ("bruker", ("ROUND", "SPIRAL"), "helical"),
        ("phoenix", ("Active=0", "Active=1"), "helical"),
        ("phoenix", ("Tilt=0.0", "Tilt=-45,0"), "tilted"),
    ],
)
def test_what_cannot_be_reconstructed_is_still_described(tmp_path, capsys, vendor, edit, words):
    name, text, *_ = SCANNERS[vendor]
    (tmp_path / name).write_text(text.replace(*edit), encoding="utf-16")
    with pytest.raises(am.InputError, match=words):
        am.load_scan(tmp_path)
    assert not main(["info", str(tmp_path / name)])
    shown = capsys.readouterr().out
    assert all(part in shown for part in ("60, from", "pitch 2 mm", "100 mm", "200 mm", words))


def test_a_turned_detector_of_unknown_sense(tmp_path):
    path, _ = write_scan(tmp_path, "phoenix", ("[Geometry]", "[Geometry]\nDetectorRot=0.2"))
    with pytest.warns(am.MarsWarning, match="DetectorRot is 0.2"):
        assert am.load_scan(path).geometry.roll == 0


def test_nikons_region_and_a_table_that_does_not_fit(tmp_path):
    region = "RegionStartX=4\nRegionPixelsX=44\nRegionStartY=2\nRegionPixelsY=30\nWhiteLevel"
    path, geometry = write_scan(tmp_path, "nikon", ("WhiteLevel", region))
    for frame in tmp_path.glob("part_0*.tif"):
        tifffile.imwrite(frame, tifffile.imread(frame)[2:32, 4:])
    (tmp_path / "part.ang").write_text("1: 0\n2: 6\n3: 12")
    with pytest.warns(am.MarsWarning, match="even steps"):
        found = am.load_scan(path).geometry
    assert_near(found, cropped(geometry, range(2, 32), channels=range(4, 48)))


def test_a_scanners_folder_with_parts_missing_or_to_spare(tmp_path):
    path, _ = write_scan(tmp_path, "bruker")
    (tmp_path / "part~01_rec.log").write_text(BRUKER)
    with open_scan(tmp_path, size=24) as stack:
        assert (stack.geometry.size, stack.geometry.spacing) == ((24, 24), stack.geometry.pixel)
    (tmp_path / "part~00.log").write_text(BRUKER.replace("~01", "~00"))
    with pytest.raises(am.InputError, match=r"part~00.log, part~01.log"):
        open_scan(tmp_path)
    (renamed := tmp_path / "renamed").mkdir()
    write_scan(renamed, "phoenix")[0].rename(renamed / "other.pca")
    assert am.load_scan(renamed).slices == 36
    (tmp_path / "part~010007.tif").unlink()
    with pytest.raises(am.InputError, match="none numbered 7"):
        open_scan(path)


def test_brukers_master_log_names_its_parts(tmp_path):
    path, geometry = write_scan(tmp_path, "bruker", ("Camera to Source", "Other"))
    for options in ({}, {"source_to_detector": 300}):  # either gives the same rays
        found = am.load_scan(path, **options).geometry
        assert found.pitch / found.magnification == pytest.approx(1)
    assert found.source_to_detector == 300
    (master := tmp_path / "part.log").write_text(BRUKER.replace("~01", "~00"))
    with pytest.raises(am.InputError, match="master log of 2 connected scans"):
        open_scan(master)
    assert_near(am.load_scan(master, key="~01").geometry, geometry)


def test_a_helix_of_unknown_rise_takes_it_from_the_flag(tmp_path):
    path, _ = write_scan(tmp_path, "bruker", ("ROUND", "SPIRAL"))
    heights = am.load_scan(path, helix=10).geometry.vectors[:, 2]
    np.testing.assert_allclose(np.diff(heights), 10 * 3.6 / 360)


def test_bare_frames_with_flags(tmp_path):
    extras = {"row_pitch": 1.5, "row_offset": -6, "spacing": 0.8}
    true = cone(angles=np.radians(STEPS), offset=2, roll=np.radians(3), size=(20, 30, 40), **extras)
    tifffile.imwrite(tmp_path / "a.tif", frames_of(true))
    options = FLAGS | extras | {"angles": "0:360", "roll": "3deg", "incident": 6e4}
    assert_near(
        am.load_scan(tmp_path / "a.tif", size="20x30x40", pixel=1, **options).geometry, true
    )
    whole = am.load_scan(tmp_path / "a.tif", angles="0:360", offset=0, **FLAGS).geometry
    assert (whole.slices, whole.size, whole.pixel, whole.spacing) == (36, (47, 47), 1, 1)
    high = am.load_scan(tmp_path / "a.tif", angles="0:360", offset=0, row_offset=25, **FLAGS)
    assert (high.geometry.slices, high.geometry.elevation) == (36, 25)
    with pytest.raises(am.InputError, match="only a cone beam"):
        am.load_scan(tmp_path / "a.tif", angles=STEPS, size=(3, 4, 5))
    with pytest.warns(am.MarsWarning, match="0.3deg"):
        open_scan(tmp_path / "a.tif", angles="0:360", offset=0, roll=0.3, **FLAGS).close()


@pytest.mark.parametrize(
    ("true", "aperture", "options", "found"),
    [
        (-0.04, False, {}, -0.04),
        (-0.04, False, {"roll": 0}, 0),
        (-0.04, False, {"skip": "tilt"}, 0),
        (0, True, {}, 0),
    ],
)
def test_the_readings_show_a_roll_and_a_slanted_aperture_is_none(
    tmp_path, recwarn, true, aperture, options, found
):
    geometry = cone(angles=np.radians(STEPS), offset=2, roll=true)
    balls = [(k / 2, 3, k, 7, 0.02) for k in range(-15, 16, 5)]
    across, _ = on_panel(geometry.replace(roll=0.06), *np.mgrid[:36, :48])
    beam = 6e4 / (1 + aperture * np.exp(np.abs(across) - 34).clip(0, 20))
    frames = counts(ball_readings(geometry, balls), beam[:, None]).swapaxes(0, 1)
    tifffile.imwrite(tmp_path / "a.tif", frames.astype("u2"))
    with open_scan(tmp_path / "a.tif", angles="0:360", incident=6e4, **FLAGS, **options) as stack:
        assert stack.geometry.roll == pytest.approx(found, abs=0.002)
        assert stack.geometry.offset == pytest.approx(2, abs=0.15)
    assert any("rolled by -2." in str(warning.message) for warning in recwarn) == bool(found)


def test_a_helsinki_struct_with_three_axes_is_a_cone(tmp_path):
    true = cone(angles=np.radians(STEPS), size=(36, 47, 47))
    lengths = {"distanceSourceOrigin": 100, "distanceSourceDetector": 200, "pixelSizePost": 2}
    struct = {"sinogram": ball_readings(true, BALLS).T, "parameters": lengths | {"angles": STEPS}}
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": struct})
    scan = am.load_scan(tmp_path / "a.mat")
    assert_near(scan.geometry, true)
    np.testing.assert_array_equal(scan.sinogram.T, struct["sinogram"])


def stored_scan():
    extras = {"row_pitch": 10, "row_offset": 0.5, "roll": 0.02, "spacing": 4, "offset": -0.25}
    geometry = cone(12, channels=12, rows=6, pitch=8, size=(5, 8, 10), pixel=4, **extras)
    return am.Scan(geometry, counts=1e4 * np.exp(-ball_readings(geometry)), incident=1e4)


def test_version_2_comes_back_as_it_was_stored(tmp_path):
    scan = stored_scan()
    scan.save(tmp_path / "a.npz")
    for path in (tmp_path / "a.npz", Path(__file__).parent / "data" / "scan_v2.npz"):
        back = am.load_scan(path)
        assert back.geometry == scan.geometry
        np.testing.assert_allclose(back.line_integrals(), scan.line_integrals(), atol=1e-5)


@pytest.mark.real
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("nikon/a.xtekct", ("3142, from", "pitch 0.2 mm", "76.7193 mm", "2000 x 2000")),
        ("nikon/b.xtekct", ("2512, from", "pitch 0.254 mm", "967.321 mm", "1596 x 1596")),
        ("bruker/a.log", ("319, from", "pitch 0.0222 mm", "67.1159 mm")),
        ("bruker/b.log", ("3979, from", "pitch 0.0088 mm", "212.399 mm")),
        ("phoenix/a.pca", ("1000, from", "pitch 0.2 mm", "124.55 mm")),
        ("phoenix/b.pca", ("1800, from", "pitch 0.2 mm", "802.775 mm")),
    ],
)
def test_real_descriptions(data, capsys, name, shown):
    assert not main(["info", str(data / "scanners" / name)])
    printed = capsys.readouterr().out
    assert [part for part in shown if part not in printed] == []
