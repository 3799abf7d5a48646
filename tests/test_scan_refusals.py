"""A common mistake is put right with a warning, or refused by name."""

import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from synthetic_scans import counts, keys, line_integrals, scanner, write_mat73

import astra_mars as am
from astra_mars.readings.kind import check_readings, guess_readings

FAN = scanner("fan-flat", 40, 48, 360)
SINOGRAM = line_integrals(FAN)
COUNTS = counts(SINOGRAM)
KEYS = keys(am.Scan(FAN, counts=COUNTS, incident=1e4))


def load(folder, changes, **options):
    values = {name: value for name, value in (KEYS | changes).items() if value is not None}
    np.savez(folder / "scan.npz", **values)
    return am.load_scan(folder / "scan.npz", **options)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"angles": np.degrees(FAN.angles)}, "degrees"), ({"counts": COUNTS.T}, "transposed")],
)
def test_put_right(tmp_path, changes, words):
    with pytest.warns(am.MarsWarning, match=words):
        scan = load(tmp_path, changes)
    np.testing.assert_array_equal(scan.counts, COUNTS)
    np.testing.assert_allclose(scan.geometry.angles, FAN.angles)


@pytest.mark.parametrize("views", [48, 70])
@pytest.mark.parametrize("incident", [None, 200, 1e4])
def test_a_transposed_sinogram_is_known_by_its_look(tmp_path, views, incident):
    sinogram = line_integrals(scanner(views=views, channels=48))
    readings = sinogram if incident is None else counts(sinogram, incident)
    np.save(tmp_path / "a.npy", readings.T)
    with pytest.warns(am.MarsWarning, match="transposed"):
        scan = am.load_scan(tmp_path / "a.npy", angles="0:180")
    np.testing.assert_array_equal(scan.readings, readings)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"format_version": 4}, {}, "newer"),
        ({"angles": None, "pitch": None}, {}, "--angles.*--pitch"),
        ({"beam": None}, {}, "--beam"),
        ({"source_to_axis": None}, {}, "--source-to-axis"),
        ({"counts": None}, {}, "counts or sinogram"),
        ({"sinogram": SINOGRAM}, {}, "--key"),
        ({"angles": FAN.angles[1:]}, {}, "expected 40.*got 39"),
        ({"source_to_detector": 50.0}, {}, "source_to_detector"),
        ({"pixel": 100.0}, {}, "outside"),
        ({"counts": SINOGRAM}, {}, "logarithms"),
        ({"counts": SINOGRAM, "incident": None}, {}, "logarithms"),
        ({"counts": None, "sinogram": COUNTS}, {}, "look like counts"),
        ({"counts": None, "sinogram": COUNTS / 1e4}, {}, "look like counts"),
        ({"counts": COUNTS * np.nan}, {}, "usable"),
        ({"counts": COUNTS * 1j}, {}, "real numbers"),
        ({"counts": COUNTS[0]}, {}, "shape"),
        ({"pitch": np.array({})}, {}, "pickled"),
        ({"incident": np.ones(7)}, {}, "incident.*48 channels"),
        ({}, {"flat": 100, "dark": 1e4}, "swapped"),
        ({}, {"axis": 20, "offset": 1}, "both"),
        ({}, {"pich": 1}, "did you mean pitch"),
        ({}, {"angles": "0-180"}, "0:180"),
        ({}, {"angles": np.linspace(0, 15, 40)}, "--angle-unit"),
        ({"vectors": FAN.view_vectors()}, {"axis": 20}, "vectors"),
    ],
)
def test_refused_by_name(tmp_path, changes, options, words):
    with pytest.raises(am.InputError, match=words) as caught:
        load(tmp_path, changes, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [("0\n9\nten\n27", "line 3"), ("1.5 2\n2.5 7\n3.5 9", "one column"), ("angle\n", "numbers")],
)
def test_a_bad_table_of_angles_is_refused(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(am.InputError, match=words):
        load(tmp_path, {}, angles=tmp_path / "a.txt")


def test_a_stack_that_fits_two_layouts_needs_the_flag(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([COUNTS] * 40))
    with pytest.raises(am.InputError, match="--layout"):
        am.load_scan(tmp_path / "a.npy", angles=FAN.angles)


WRITERS = {
    "a.npz": lambda path: np.savez(path, **KEYS),
    "a.npy": lambda path: np.save(path, COUNTS),
    "a.mat": lambda path: scipy.io.savemat(path, KEYS, do_compression=True),
    "new.mat": lambda path: write_mat73(path, KEYS),
    "a.tif": lambda path: tifffile.imwrite(path, COUNTS),
    "stack.tif": lambda path: tifffile.imwrite(path, [COUNTS] * 6),
    "zipped.tif": lambda path: tifffile.imwrite(path, [COUNTS] * 6, compression="zlib"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.5, 0.99])
def test_a_truncated_file_is_refused(tmp_path, caplog, name, share):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(am.InputError, match="truncated"):
        am.load_scan(path, angles=FAN.angles)
    assert not caplog.records


@pytest.mark.parametrize("shape", [(10**5, 10**5), (40, 10**6), (10**6, 40, 48)])
def test_a_scan_past_the_limits_is_refused_from_its_header(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", shape, "f4", chunks=True)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as file, file.open("counts.npy", "w") as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    for name in ("a.h5", "a.npz"):
        with pytest.raises(am.InputError, match="too large"):
            am.load_scan(tmp_path / name, angles=FAN.angles)


def test_a_matlab_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    element = struct.pack("<II", 15, len(packed)) + packed
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + 3 * element)
    with pytest.raises(am.InputError, match="too large"):
        am.load_scan(tmp_path / "a.mat")


def test_a_missing_part_of_a_virtual_dataset_is_named(tmp_path):
    layout = h5py.VirtualLayout((40, 2, 48), "f4")
    layout[:] = h5py.VirtualSource("frames.h5", "data", (40, 2, 48))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(am.InputError, match=r"frames\.h5"):
        am.load_scan(tmp_path / "a.h5", angles="0:180")


OBJECTS = {
    "discs": SINOGRAM,
    "wide": line_integrals(FAN, zoom=2),
    "wide pipe": line_integrals(FAN, [(0, 0, 1.3, 1), (0, 0, 1.1, -1)]),
    "wide and hollow": line_integrals(FAN, [(0, 0, 2, 0.5), (0, 0, 0.5, -0.5)]),
    "off to one side": line_integrals(FAN, [(0.8, 0, 0.6, 2)]),
    "empty": 0 * SINOGRAM,
}


@pytest.mark.parametrize("name", OBJECTS)
def test_honest_readings_pass_the_check(name):
    for scale in (1, 0.01, 0.5, 100, 5e4):
        assert check_readings(am.Scan(FAN, scale * OBJECTS[name])) is None
    for incident in (5, 200, 1e6):
        photons = counts(OBJECTS[name], incident, sigma=1)
        assert check_readings(am.Scan(FAN, counts=photons, incident=incident)) is None


@pytest.mark.parametrize("name", ["discs", "wide", "off to one side", "empty"])
def test_bare_readings_are_known_by_their_look(name):
    photons = counts(OBJECTS[name])
    assert guess_readings(photons) == "counts"
    assert guess_readings(photons / 1e4) == "counts"
    assert guess_readings(np.log(1e4 / photons)) == "line-integrals"
    if name == "discs":  # as an electron microscope records them, and in an arbitrary unit
        for floor in (-31886, 2000):
            assert guess_readings(np.rint(floor + 3000 * SINOGRAM)) == "line-integrals"
    assert guess_readings(100 * OBJECTS[name]) == (None if name == "wide" else "line-integrals")
