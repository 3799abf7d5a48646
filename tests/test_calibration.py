"""What opposite rays tell of a scan, from a file or from an array."""

import numpy as np
import pytest
from cone_scans import ball_readings, cone
from synthetic_scans import counts, line_integrals, scanner

import astra_mars as am

CONE = {"beam": "cone", "pitch": 2, "source_to_axis": 100, "source_to_detector": 200}
STEPS = np.radians(np.arange(60) * 6.0)


def load(folder, readings, **options):
    np.save(folder / "scan.npy", readings)
    return am.load_scan(folder / "scan.npy", incident=1e4, angles="0:360", **options)


def test_an_array_gets_the_axis_that_its_file_does(tmp_path):
    body = line_integrals(scanner(arc=360, offset=-3.3))
    stack = np.stack([counts(body * (row > 3), seed=row) for row in range(7)])
    axis = am.find_axis(am.Scan(scanner(arc=360, offset=9), counts=stack, incident=1e4))
    assert axis == pytest.approx(47.5 + 3.3, abs=0.05)
    found = load(tmp_path, stack, layout="sinograms").geometry
    assert found.offset == round(47.5 - axis, 2)


def test_an_array_that_cannot_tell_its_axis_is_refused():
    short = scanner(arc=90)
    with pytest.raises(am.InputError, match="half a turn"):
        am.find_axis(am.Scan(short, line_integrals(short)))
    with pytest.raises(am.InputError, match="expected a Scan"):
        am.find_axis(line_integrals(short))


@pytest.mark.parametrize(
    ("ball", "changes"),
    [
        ((8, 3, 10, 3, 0.1), {"offset": 2.3, "roll": 0.03, "angles": -STEPS}),
        ((0, 0, 0, 30, 0.03), {"offset": 16.3, "angles": STEPS}),
    ],
    ids=["a lone ball off the source's plane", "a centred sphere in a half-field scan"],
)
def test_objects_that_show_little_of_their_geometry(tmp_path, recwarn, ball, changes):
    true = cone(**changes)
    found = load(tmp_path, counts(ball_readings(true, [ball])), layout="sinograms", **CONE).geometry
    assert found.offset == pytest.approx(true.offset, abs=0.1)
    assert found.roll == pytest.approx(true.roll, abs=0.002)
    np.testing.assert_allclose(found.angles, true.angles, atol=1e-9)


def test_skipping_all_leaves_the_angles_as_they_were_given(tmp_path):
    readings = counts(line_integrals(scanner(angles=np.linspace(0, 2 * np.pi, 60))))
    with pytest.warns(am.MarsWarning, match="last view repeats the first"):
        assert load(tmp_path, readings).geometry.angles[-1] == pytest.approx(2 * np.pi)
    np.testing.assert_allclose(load(tmp_path, readings, skip="all").geometry.angles, STEPS)
