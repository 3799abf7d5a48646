"""Files and flags for scans that are no plain circle, and detectors that are cropped or turned."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from cone_scans import ball_readings, chords, cone, vectors
from ole_files import write_txrm
from scipy.spatial.transform import Rotation
from synthetic_scans import counts, line_integrals, scanner
from test_scan_cones import BALLS, FLAGS, NIKON, PHOENIX, STEPS

import astra_mars as am
from astra_mars.core.orbits import orbit
from astra_mars.io.scans import open_scan

CIRCLE = cone(angles=np.radians(STEPS))


def turned(pose, degrees):
    """A scanner's four vectors, as the object sees them at each angle of the source."""
    turns = Rotation.from_euler("z", np.asarray(degrees)[:, None], degrees=True).as_matrix()
    return np.einsum("vij,kj->vki", turns, pose).reshape(-1, 12)


def frames_of(poses, rows=36, channels=48, balls=BALLS):
    return counts(chords(poses, rows, channels, balls), 6e4).swapaxes(0, 1).astype("u2")


def write_frames(folder, name, poses):
    for index, frame in enumerate(frames_of(poses), 1):
        tifffile.imwrite(folder / name.format(index), frame)


def test_a_stored_file_of_version_3_still_opens():
    circle = cone(10, 720, rows=4, channels=12, pitch=8.0, pixel=4.0, size=(6, 8, 10))
    scan = am.load_scan(Path(__file__).parent / "data" / "scan_v3.npz")
    true = orbit(circle, rise=8)
    np.testing.assert_allclose(scan.geometry.vectors, true.vectors, atol=1e-9)
    np.testing.assert_allclose(scan.line_integrals(), chords(true.vectors, 4, 12), atol=2e-4)
    assert (scan.geometry.grid, scan.geometry.flipped) == ((6, 8, 10), True)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_a_helix_with_a_tilt_from_flags(tmp_path, beam):
    degrees = np.arange(60) * 12.0
    pose = np.array([[0, -100, 0], [0, 100, 0], [2, 0, 0], [0, 0, 2]])
    true = turned(pose @ Rotation.from_euler("x", 20, degrees=True).as_matrix().T, degrees)
    true[:, [2, 5]] += 9 * (degrees - degrees.mean())[:, None] / 360
    tifffile.imwrite(tmp_path / "a.tif", frames_of(true))
    flags = FLAGS if beam == "cone" else {"pitch": 2, "layout": "projections"}
    scan = am.load_scan(tmp_path / "a.tif", angles="0:720", helix=9, lamino_angle="20deg", **flags)
    got = scan.geometry.vectors
    np.testing.assert_allclose(got[:, 6:], true[:, 6:], atol=1e-9)
    if beam == "cone":
        np.testing.assert_allclose(got, true, atol=1e-9)
        assert scan.geometry.slices > 36 + 17
    with pytest.warns(am.MarsWarning, match="lacks views"):
        open_scan(tmp_path / "a.tif", angles="0:720", helix=200, **flags).close()
    with pytest.raises(am.InputError, match="stage_offset: expected"):
        open_scan(tmp_path / "a.tif", angles="0:720", stage_offset=200, **flags)
    with pytest.raises(am.InputError, match="30deg"):
        open_scan(tmp_path / "a.tif", angles="0:720", lamino_angle=30, **flags)


WRITERS = {
    "a.txt": lambda path, poses: np.savetxt(path, poses, header="sx sy sz and so on"),
    "a.npy": np.save,
    "headed.csv": lambda path, poses: np.savetxt(
        path,
        poses[:, ::-1],
        delimiter=",",
        header=",".join(
            f"{name}_{axis} (mm)" for name in ("v", "u", "det", "src") for axis in "ZYX"
        ),
    ),
    "transposed.csv": lambda path, poses: np.savetxt(path, poses.T, delimiter=","),
    "numbered.csv": lambda path, poses: path.write_text(
        "\r\n".join(";".join(map(str, [i, *row])).replace(".", ",") for i, row in enumerate(poses)),
        "utf-16",
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_vectors_from_a_file(tmp_path, name):
    poses = orbit(CIRCLE, rise=5).vectors
    tifffile.imwrite(tmp_path / "a.tif", frames_of(poses))
    WRITERS[name](tmp_path / name, poses)
    with open_scan(tmp_path / "a.tif", vectors=tmp_path / name, angles="0:9", **FLAGS) as stack:
        np.testing.assert_allclose(stack.geometry.vectors, poses)
        assert (stack.geometry.size, stack.geometry.pixel) == ((47, 47), pytest.approx(1))
        assert tmp_path / name in stack.files
    for bad, words in ((poses[1:], "vectors: expected 60.*got 59"), (poses[:, 1:], "twelve")):
        with pytest.raises(am.InputError, match=words):
            open_scan(tmp_path / "a.tif", vectors=bad, beam="cone")


def test_a_circle_given_as_vectors_is_a_circle(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", frames_of(poses := vectors(CIRCLE.replace(offset=2))))
    geometry = am.load_scan(tmp_path / "a.tif", vectors=poses, beam="cone").geometry
    assert (geometry.beam, geometry.offset, geometry.flipped) == ("cone", pytest.approx(2), True)


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("rise", [0, 6])
def test_cropped_and_binned_readings_are_those_of_their_geometry(tmp_path, rise, factor):
    whole = orbit(cone(24, offset=1.5, row_offset=-2, roll=0.05), rise=rise)
    am.Scan(whole, chords(whole.poses(), 36, 48)).save(tmp_path / "a.npz")
    scan = am.load_scan(tmp_path / "a.npz", crop="3:-10,5:46", bin=factor)
    g = scan.geometry
    assert (g.rows, g.channels) == (23 // factor, 41 // factor)
    misfit = scan.sinogram - chords(g.poses(), g.rows, g.channels)
    assert np.sqrt(np.mean(misfit**2)) < (1e-5, 0.01)[factor - 1]  # 0.03 if a cell is off


def test_a_crop_leaves_the_axis_and_the_flat_where_they_were(tmp_path):
    flat = np.linspace(9e3, 1e4, 96)
    np.save(tmp_path / "a.npy", photons := counts(line_integrals(scanner(offset=3.0)), flat))
    for axis in (44.5, "auto"):
        options = {"angles": "0:180", "flat": flat, "axis": axis}
        with open_scan(tmp_path / "a.npy", crop=(slice(None), (8, 94)), **options) as stack:
            assert stack.geometry.offset == pytest.approx(6, abs=0.2)
            assert stack.describe()["axis"].startswith("channel 44.")
            np.testing.assert_array_equal(stack[0].counts, photons[:, 8:94])
            np.testing.assert_allclose(stack[0].incident, flat[8:94])
    for crop in ("8", ":,50:40", ":,0:97", "2:3,:", ":,0:90:2", "a:b,:"):
        with pytest.raises(am.InputError, match="crop: expected"):
            open_scan(tmp_path / "a.npy", angles="0:180", crop=crop)


@pytest.mark.parametrize("source", ["flag", "other sign", "phoenix", "nikon"])
@pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")
def test_a_moved_stage_slants_the_panel_and_widens_the_field(tmp_path, source):
    degrees = -10 - STEPS if source == "nikon" else STEPS
    slant = np.degrees(np.arctan(16 / 100))  # an angle is the source's, as seen from the axis
    true = turned([[-16, -100, 0], [-16, 100, 0], [2, 0, 0], [0, 0, 2]], degrees + slant)
    write_frames(tmp_path, "part_{:04}.tif", true)
    options = {}
    if source == "phoenix":
        text = PHOENIX.replace("CalibValue=1.5", "CalibValue=16").replace("cy=16.5", "cy=17.5")
        (tmp_path / "part.pca").write_text(text)
    elif source == "nikon":
        (tmp_path / "part.xtekct").write_text(NIKON.replace("CentreOf", "Old") + "ObjectOffsetX=16")
    else:
        options = FLAGS | {"angles": "0:360", "stage_offset": 16 if source == "flag" else -16}
    geometry = am.load_scan(tmp_path, **options).geometry
    np.testing.assert_allclose(geometry.vectors, true, atol=1e-6)
    assert geometry.size == (78, 78)  # the outer ray passes the axis at 38.9


def test_nikons_offsets_and_tilt_are_as_cil_has_them(tmp_path):
    """In CIL's frame the beam runs along y, and the first pixel is at the top right."""
    lines = "ObjectOffsetX=0.5\nObjectTilt=25\nObjectRoll=3\nDetectorOffsetX=3\nDetectorOffsetY=5"
    (tmp_path / "part.xtekct").write_text(NIKON + lines)
    leaning = Rotation.from_euler("yx", [3, -25], degrees=True).apply([0, 0, 1])
    theirs = np.array([[0.5, -100, 0], [0.5 - 3, 100, 5], [-2, 0, 0], [0, 0, -2]])
    write_frames(tmp_path, "part_{:04}.tif", vectors(CIRCLE))
    ours = am.load_scan(tmp_path).geometry
    # Where the axis casts its shadow, and how it leans to the beam, depend on no choice of frame.
    for height in (-10, 0, 10):
        ray = height * leaning - theirs[0]
        spot = theirs[0] + ray * 200 / ray[1] - theirs[1]
        channel, row, w = ours.matrices()[7] @ [0, 0, -height, 1]
        cell = [channel / w - 23.5, row / w - 17.5]
        np.testing.assert_allclose(cell, spot[::2] / -2, atol=0.06)


@pytest.mark.filterwarnings("error::astra_mars.MarsWarning")
def test_a_zeiss_file_with_its_reference_and_its_shifts(tmp_path):
    degrees, random = np.arange(120) * 3.0, np.random.default_rng(0)
    shifts = random.uniform(-3, 3, (2, 120)).astype("f4")
    true = vectors(cone(angles=-np.radians(degrees), offset=1.5))
    true[:, 3:6] += shifts[0, :, None] * true[:, 6:9] + shifts[1, :, None] * true[:, 9:]
    frames, flat = frames_of(true), np.full((36, 48), 6e4, "f4")
    more = {"Alignment/X-Shifts": shifts[0], "Alignment/Y-Shifts": shifts[1]}
    more |= {"ReferenceData/Image": flat, "ReconSettings/CenterShift": np.float32(1.5)}
    write_txrm(path := tmp_path / "a.txrm", frames, degrees, more)
    scan = am.load_scan(path)
    np.testing.assert_allclose(scan.geometry.vectors, true, atol=1e-4)
    np.testing.assert_array_equal(scan.counts, frames.swapaxes(0, 1))
    np.testing.assert_array_equal(scan.incident, 6e4)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(am.InputError, match="truncated"):
        am.load_scan(path)
    write_txrm(path, frames, degrees, {"ImageInfo/AcquisitionMode": np.int32(10)})
    with pytest.raises(am.InputError, match="reconstructed volume"):
        am.load_scan(path)


@pytest.mark.parametrize("kind", ["counts", "interior", "line integrals"])
def test_a_horizontal_axis_is_noticed(tmp_path, kind):
    balls = [(0, 0, 0, 60, 0.005), *BALLS[1:]] if kind == "interior" else BALLS
    readings = ball_readings(CIRCLE, balls)
    readings = readings if kind == "line integrals" else counts(readings, 3000)
    tifffile.imwrite(path := tmp_path / "a.tif", readings.transpose(1, 2, 0))
    options = FLAGS | {"angles": STEPS, "offset": 0, "incident": 3000}
    with pytest.warns(am.MarsWarning, match="--layout views,channels,slices"):
        scan = am.load_scan(path, **options)
    if kind != "interior":  # whose round outline looks the same either way, and only gets a warning
        np.testing.assert_array_equal(scan.readings, readings)
    with pytest.warns(am.MarsWarning, match="--layout views,channels,slices"):
        assert am.load_scan(path, layout="projections", **options).slices == 48


@pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")
def test_a_beam_whose_stripes_move_up_and_down_turns_no_frames(tmp_path):
    rod = line_integrals(scanner(channels=48), [(0, 0, 0.6, 1)])
    phases = np.random.default_rng(0).normal(size=(60, 1, 1))
    frames = counts(rod[:, None] + 0.1 * np.sin(np.arange(36)[:, None] / 2 + phases))
    tifffile.imwrite(tmp_path / "a.tif", frames)
    assert am.load_scan(tmp_path / "a.tif", angles=STEPS / 2).slices == 36


@pytest.mark.real
@pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("measured/RealDataDend.mat", ("line integrals", "covering 180", "1260, of")),
        ("measured/needle/HAADF.mrc", ("line integrals", "from -76 to 76", "pitch 3.36e-06 mm")),
        ("scanners/zeiss/txrm_test_chip_tomo.txrm", ("7, from 45.018", "pitch 0.000155789 mm")),
    ],
)
def test_real_files_need_no_options(data, name, shown):
    with open_scan(data / name) as stack:
        assert [part for part in shown if part not in str(stack.describe())] == []
