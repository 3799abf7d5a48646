"""Faults go, honest readings stay, and what the file leaves out is found."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from synthetic_scans import DISCS, counts, line_integrals, scanner

import astra_mars as am
from astra_mars.core.corrections import CORRECTIONS
from astra_mars.corrections import flat_field
from astra_mars.corrections.screening import screen

GEOMETRY = scanner(views=120, channels=160)
SINOGRAM = line_integrals(GEOMETRY)


def load(folder, readings, **options):
    np.save(folder / "scan.npy", readings)
    return am.load_scan(folder / "scan.npy", **{"angles": GEOMETRY.angles} | options)


def faulty(readings, incident=None):
    given = {"sinogram": readings} if incident is None else {"counts": readings}
    others = set(CORRECTIONS) - {"faults", "hits"}
    return ~screen(am.Scan(GEOMETRY, **given, incident=incident), others).scan.usable()


FAULTS = {
    "dead reading": (np.s_[[5, 50, 90], [80, 40, 0]], 0),
    "dead pair": (np.s_[7, 70:72], 0),
    "dead patch": (np.s_[20:28, 60:66], 0),
    "dead channel": (np.s_[:, 77], 0),
    "dead band": (np.s_[:, 90:98], 0),
    "stuck channel": (np.s_[:, 66], 7000),
    "lost view": (np.s_[33], 0),
    "hot reading": (np.s_[[9, 60], [3, 75]], 65535),
    "hot in the shadow": (np.s_[40, 100], 9000),
    "not a number": (np.s_[3, 4], np.nan),
    "infinite": (np.s_[3, 80], np.inf),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("logs", [False, True])
def test_faults_get_no_weight_and_are_counted(tmp_path, name, logs):
    where, value = FAULTS[name]
    readings, expected = counts(SINOGRAM, sigma=5), np.zeros(SINOGRAM.shape, bool)
    readings[where], expected[where] = value, True
    with np.errstate(divide="ignore"):
        readings = np.log(1e4 / np.maximum(readings, 0.01)) if logs else readings
    with pytest.warns(am.MarsWarning, match=f"{expected.sum()} bad reading"):
        scan = load(tmp_path, readings)
    np.testing.assert_array_equal(~scan.usable(), expected)
    np.testing.assert_array_equal(scan.readings[~expected], readings[~expected])


def test_a_channel_that_often_fails_is_never_trusted():
    readings = counts(SINOGRAM)
    readings[:30, 50] = 0
    assert faulty(readings, 1e4).sum(0).tolist() == [120 * (k == 50) for k in range(160)]


def test_a_channel_that_glares_is_dropped_unless_the_flat_knows_it():
    gain = 1 + 0.3 * (np.arange(160) == 50)
    readings = counts(SINOGRAM) * gain
    assert np.flatnonzero(faulty(readings, 1e4).any(0)).tolist() == [50]
    assert not faulty(readings, 1e4 * gain).any()


def test_a_dead_channel_is_found_at_200_photons():
    readings = counts(SINOGRAM, 200, sigma=5)
    readings[:, 50] = 0
    assert faulty(readings, 200).sum(0).tolist() == [120 * (k == 50) for k in range(160)]


OBJECTS = {
    "discs": SINOGRAM,
    "thick": 4 * SINOGRAM,
    "metal": line_integrals(GEOMETRY, [*DISCS, (0.2, -0.2, 0.08, 150)]),
    "centred": line_integrals(GEOMETRY, [(0, 0, 0.8, 1), (0, 0, 0.3, 2), (0.5, 0, 0.1, 1)]),
    "wire": line_integrals(GEOMETRY, [(0.4, 0, 0.012, 60), (0, 0, 0.012, 60)]),
    "empty": 0 * SINOGRAM,
}


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("incident", [20, 200, 1e4, 1e6])
@pytest.mark.parametrize("sigma", [0, 5])
def test_honest_readings_are_left_alone(name, incident, sigma):
    readings = counts(OBJECTS[name], incident, sigma)
    assert not faulty(readings, incident).any()
    assert not faulty(np.maximum(readings, 0.1), incident).any()
    assert not faulty(np.log(incident / np.maximum(readings, 0.1))).any()


@pytest.mark.parametrize("name", OBJECTS)
def test_readings_with_no_noise_are_left_alone(name):
    assert not faulty(1e4 * np.exp(-OBJECTS[name]), 1e4).any()
    assert not faulty(OBJECTS[name]).any()
    assert not faulty(100 * OBJECTS[name]).any()


@pytest.mark.parametrize("scale", [1, 4, 100])
@pytest.mark.parametrize("sigma", [0.01, 0.15, 1])
def test_line_integrals_with_added_noise_are_left_alone(scale, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, SINOGRAM.shape)
    assert not faulty(scale * SINOGRAM + noise).any()


@pytest.mark.parametrize("incident", [200, 5e4])
def test_the_incident_level_comes_from_the_air(tmp_path, incident):
    assert load(tmp_path, counts(SINOGRAM, incident)).incident == pytest.approx(incident, rel=0.01)


def test_no_air_and_no_flat_is_reported(tmp_path):
    wide = line_integrals(GEOMETRY, [(0, 0, 1.1, 1)])
    with pytest.warns(am.MarsWarning, match="--flat"):
        load(tmp_path, counts(wide), offset=0)


def test_an_offset_in_air_is_taken_off(tmp_path):
    logs = np.log(1e5 / counts(SINOGRAM, 1e5))
    np.testing.assert_allclose(load(tmp_path, logs + 0.02).sinogram, logs, atol=1e-3)
    np.testing.assert_array_equal(load(tmp_path, logs).sinogram, logs)
    wide = np.log(1e5 / counts(line_integrals(GEOMETRY, zoom=1.5), 1e5))
    np.testing.assert_array_equal(load(tmp_path, wide, offset=0).sinogram, wide)


def test_a_stray_hit_does_not_spoil_a_flat():
    frames = counts(np.zeros((10, 50)))
    clean = frames.mean(0)
    np.testing.assert_allclose(flat_field.average(frames), clean, rtol=1e-6)
    frames[3, 7] = 60_000
    np.testing.assert_allclose(flat_field.average(frames), clean, rtol=0.005)


def test_rings_are_suppressed_when_asked(tmp_path):
    stripes = np.random.default_rng(0).normal(0, 0.03, 160)
    readings = counts(SINOGRAM + stripes, 1e6)
    scans = [load(tmp_path, readings, incident=1e6, rings=rings) for rings in (False, True)]
    errors = [np.diff(scan.line_integrals() - SINOGRAM).std() for scan in scans]
    assert errors[1] < 0.25 * errors[0]


@pytest.mark.parametrize(
    ("beam", "arc"),
    [
        ("parallel", 180),
        ("parallel", 360),
        ("fan-flat", 360),
        ("fan-curved", 360),
        ("fan-flat", 215),
    ],
)
@settings(max_examples=6)
@given(offset=st.floats(-12, 12), start=st.floats(-3, 3), zoom=st.sampled_from([0.8, 1.6]))
def test_the_axis_is_found(beam, arc, offset, start, zoom):
    angles = start + np.random.default_rng(0).permutation(np.radians(np.arange(0, arc, 1.5)))
    geometry = scanner(beam, channels=128, angles=angles, offset=offset)
    logs = np.log(1e4 / counts(line_integrals(geometry, zoom=zoom)))
    assert am.find_axis(am.Scan(geometry.replace(offset=0), logs)) == pytest.approx(
        63.5 - offset, abs=0.35
    )


def test_a_detector_set_to_one_side_gets_a_wider_image(tmp_path):
    geometry = scanner(views=120, channels=100, arc=360, offset=35)
    scan = load(tmp_path, counts(line_integrals(geometry, zoom=1.7)), angles="0:360")
    assert scan.geometry.offset == pytest.approx(35, abs=0.2)
    assert scan.geometry.size[0] == pytest.approx(170, abs=1)


def test_slices_of_air_do_not_mislead_the_axis(tmp_path):
    body = line_integrals(GEOMETRY.replace(offset=6))
    stack = [counts(body * (index == 5), seed=index) for index in range(7)]
    assert load(tmp_path, stack).geometry.offset == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize(("sinogram", "angles"), [(0 * SINOGRAM, "0:180"), (SINOGRAM[:40], "0:60")])
def test_an_axis_that_cannot_be_found_is_reported(tmp_path, sinogram, angles):
    with pytest.warns(am.MarsWarning, match="--axis"):
        assert load(tmp_path, counts(sinogram), angles=angles).geometry.offset == 0


@pytest.mark.real
def test_clean_scans_come_through_unchanged(data):
    paths = [path for path in data.glob("*/*.scan.npz") if path.parent.name != "measured"]
    assert paths
    for path in paths:
        np.testing.assert_array_equal(am.load_scan(path).counts, np.load(path)["counts"])


@pytest.mark.real
def test_the_rods_lose_only_their_stray_hits(data):
    with pytest.warns(am.MarsWarning, match="hot"):
        scan = am.load_scan(path := data / "measured/rods_half.scan.npz")
    stored, kept = np.load(path)["counts"], scan.usable()
    np.testing.assert_array_equal(scan.counts[kept], stored[kept])
    assert kept.mean() > 0.99
    assert (stored > ndimage.median_filter(stored, 5))[~kept].mean() > 0.99


@pytest.mark.real
def test_the_tooth(data):
    scan = am.load_scan(data / "measured/tooth.h5")
    assert scan.slices == 2
    assert 319.5 - scan.geometry.offset == pytest.approx(296, abs=1)


@pytest.mark.real
def test_the_neutron_sinogram(data):
    with pytest.warns(am.MarsWarning, match="bad readings"):
        path = data / "measured/sinogram_360_neutron_image.tif"
        scan = am.load_scan(path, angles="0:360:inclusive")
    assert 251 - scan.geometry.offset == pytest.approx(245.6, abs=1)
    assert np.flatnonzero(~scan.usable().all(0)).tolist() == [139, 314, 346]


@pytest.mark.real
def test_the_helsinki_disc_lies_as_its_publishers_show_it(data):
    ours = am.reconstruct(am.load_scan(data / "measured/htc2022_ta_full.mat"), method="fbp").image
    theirs = scipy.io.loadmat(data / "measured/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    smooth = [ndimage.gaussian_filter(image, 2).ravel() for image in (ours, theirs)]
    assert np.corrcoef(smooth)[0, 1] > 0.98
