"""Geometry, angles and flats, from flags and from files as people write them."""

import argparse

import numpy as np
import pytest
import scipy.io
from synthetic_scans import counts, line_integrals, scanner

import astra_mars as am
from astra_mars.cli.scan_options import add_scan_options, open_from_args

GEOMETRY = scanner(views=40, channels=48)
DEGREES = np.arange(40) * 4.5
COUNTS = counts(line_integrals(GEOMETRY))


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "scan.npy", COUNTS)
    return tmp_path / "scan.npy"


def rows(form, header="", comma=False):
    lines = (form.format(i=i, a=a, r=np.radians(a)) for i, a in enumerate(DEGREES))
    body = "\r\n".join(lines)
    return header + (body.replace(".", ",") if comma else body)


TABLES = {
    "plain": rows("{a}"),
    "radians": rows("{r:.18e}"),
    "one row": ", ".join(map(str, DEGREES)),
    "one row of decimal commas": ";".join(map(str, DEGREES)).replace(".", ","),
    "comments": rows("{a}  # measured", "# 40 views\n\n"),
    "title and header": rows("{i},{a},0.1", "Scan 7 of 2024\n\nview,angle (°),exposure\n"),
    "numbered": rows("{i}\t{a}"),
    "remarks": rows("{a},as planned", "angle,remark\n"),
    "named files": rows("view_{i}.tif,{a}", "file,theta\n"),
    "decimal commas": rows("{a:g}", "Winkel\n", comma=True),
    "fixed decimal commas": rows("{a:.2f}", comma=True),
    "quoted decimal commas": rows('{i},"{a}"', "n,angle\n", comma=True),
    "semicolons": rows("{i};{r:.12f};", "n;angle [rad];\n", comma=True) + "\n;;\n",
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_angles_from_text(path, name, encoding):
    (table := path.with_name("angles.CSV")).write_bytes(TABLES[name].encode(encoding))
    scan = am.load_scan(path, angles=table, offset=0)
    np.testing.assert_allclose(scan.geometry.angles, GEOMETRY.angles, atol=1e-9)


def test_numbered_whole_degrees_are_not_decimal_commas(path):
    (table := path.with_name("a.csv")).write_text("\n".join(f"{i},{9 * i}" for i in range(40)))
    scan = am.load_scan(path, angles=table, offset=0)
    np.testing.assert_allclose(scan.geometry.angles, 2 * GEOMETRY.angles)


@pytest.mark.parametrize(
    ("angles", "degrees"),
    [
        ("0:180", DEGREES),
        ("90:-90", 90 - DEGREES),
        ("0:175.5:inclusive", DEGREES),
        ("0:4.5:175.5", DEGREES),
        (DEGREES[:, None], DEGREES),
        (np.arange(40) * 111.246, np.arange(40) * 111.246),
        (np.arange(40) * 1.05 * np.pi, np.arange(40) * 189),
        (np.linspace(0, 355, 40), np.linspace(0, 355, 40)),
        (np.arange(40) * 1.94161, np.degrees(np.arange(40) * 1.94161)),
    ],
)
def test_angles_from_ranges_and_arrays(path, angles, degrees):
    scan = am.load_scan(path, angles=angles, offset=0)
    turn = np.exp(1j * scan.geometry.angles)
    np.testing.assert_allclose(turn, np.exp(1j * np.radians(degrees)), atol=1e-9)


@pytest.mark.parametrize("name", ["anglesRad", "theta_deg", "proj_angles_rad", "Angles"])
def test_angles_are_found_by_their_name_in_the_unit_that_it_gives(tmp_path, name):
    angles = DEGREES if "rad" not in name.lower() else 292 + np.radians(DEGREES)
    scipy.io.savemat(tmp_path / "a.mat", {"sino": COUNTS, name: angles, "times": DEGREES + 1})
    for options in ({}, {"angles": tmp_path / "a.mat"}):
        found = am.load_scan(tmp_path / "a.mat", offset=0, **options).geometry.angles
        np.testing.assert_allclose(found - found[0], GEOMETRY.angles, atol=1e-9)


def test_radians_over_many_turns(path):
    angles = np.arange(40) * 3.3
    found = am.load_scan(path, angles=angles, angle_unit="radians", offset=0).geometry.angles
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * angles))
    assert GEOMETRY.replace(angles=np.linspace(0, 60 * np.pi, 999, dtype="f4")).views == 999


def test_a_repeated_last_view_makes_a_range_inclusive(path):
    geometry = scanner(angles=np.linspace(0, 2 * np.pi, 41))
    np.save(path, counts(line_integrals(geometry)))
    with pytest.warns(am.MarsWarning, match="inclusive"):
        scan = am.load_scan(path, angles="0:360")
    np.testing.assert_allclose(scan.geometry.angles, geometry.angles)


def test_flags_overrule_toml_and_toml_overrules_the_file(tmp_path):
    am.Scan(GEOMETRY, counts=COUNTS, incident=1e4).save(tmp_path / "scan.npz")
    toml = '[geometry]\nbeam = "fan-flat"\nsource-to-axis = 90\nsource_to_detector = 99\noffset = 1'
    (tmp_path / "g.toml").write_text(toml, encoding="utf-16")
    add_scan_options(parser := argparse.ArgumentParser())
    flags = ["--source-to-detector", "120", "--axis", "20", "--size", "30x40", "--incident", "9e3"]
    args = parser.parse_args(["--geometry", str(tmp_path / "g.toml"), *flags])
    with open_from_args(tmp_path / "scan.npz", args) as stack:
        assert stack[0].incident == 9e3
        assert stack.geometry == GEOMETRY.replace(
            beam="fan-flat", source_to_axis=90, source_to_detector=120, offset=3.5, size=(30, 40)
        )


def test_a_geometry_object_can_be_given(path):
    assert am.load_scan(path, geometry=GEOMETRY).geometry == GEOMETRY


@pytest.mark.parametrize(
    ("options", "size", "pixel"),
    [
        ({}, 48, 1),
        ({"pitch": 0.5}, 48, 0.5),
        ({"size": 24}, 24, 2),
        ({"pitch": 1, "pixel": 4}, 12, 4),
    ],
)
def test_the_default_grid_covers_the_field_of_view(path, options, size, pixel):
    geometry = am.load_scan(path, angles="0:180", **options).geometry
    assert (geometry.size, geometry.pixel) == ((size, size), pixel)


@pytest.mark.parametrize("name", ["flat", "incident"])
@pytest.mark.parametrize("shape", [(), (48,), (1, 48), (48, 1), (7, 48), (7, 1, 48)])
def test_a_flat_can_be_a_number_a_row_or_a_stack(path, name, shape):
    np.save(path.with_name("flat.npy"), np.full(shape, 1e4))
    for flat in (np.full(shape, 1e4), path.with_name("flat.npy")):
        scan = am.load_scan(path, angles="0:180", offset=0, **{name: flat})
        np.testing.assert_allclose(scan.line_integrals(), np.log(1e4 / COUNTS), atol=1e-6)


def test_any_order_of_axes_can_be_named(path):
    stack = np.stack([COUNTS, COUNTS + 1, COUNTS + 2])
    np.save(path, stack.transpose(1, 2, 0))
    with pytest.raises(am.InputError, match="--layout"):
        am.load_scan(path, angles=DEGREES)
    scan = am.load_scan(path, angles="0:180", layout="views,channels,slices")
    np.testing.assert_array_equal(scan.counts, stack)
