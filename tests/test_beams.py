"""Phase contrast, scatter, beam hardening and metal, on scans made from their physics."""

import functools
import logging

import beam_scans as sim
import h5py
import numpy as np
import pytest
from synthetic_scans import write_exchange, write_nxtomo

import astra_mars as am
from astra_mars.corrections.metal import metal_correction
from astra_mars.io.scans import beam, open_scan

pytestmark = pytest.mark.filterwarnings("error::astra_mars.MarsWarning")

PARALLEL, FAN, CONE = sim.scanner("parallel"), sim.scanner("fan-flat"), sim.scanner("cone", 6)
PHASE = {"delta_beta": 2000, "energy": 20, "propagation": 4000}
SHAPES = {"oval": (1.6, 1.25), "round": (1.5, 1.5)}


@pytest.fixture
def saved(tmp_path):
    def save(geometry, counts):
        am.Scan(geometry, counts=counts, incident=sim.BEAM).save(tmp_path / "scan.npz")
        return tmp_path / "scan.npz"

    return save


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "astra_mars")
    return caplog


@functools.cache
def rod(geometry, shape="oval", attenuation=0.55, rows=1):
    return sim.chords(geometry, sim.body(1, attenuation, SHAPES[shape]), rows)


def passed(integrals):
    return sim.in_cells(np.exp(-integrals))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def fringed(shape="oval"):
    """The counts with fringes, and the transmission without."""
    integrals = rod(PARALLEL, shape, 0.06, 12)
    bent = sim.propagated(integrals, sim.PIXEL / 2, *PHASE.values())
    return sim.photons(sim.in_cells(bent)), passed(integrals)


@pytest.mark.parametrize(
    ("geometry", "given", "distance", "height", "width"),
    [
        (PARALLEL, {"propagation": 900}, 900, 0.05, 0.05),
        (PARALLEL.replace(spacing=0.08), {"propagation": 900}, 900, 0.08, 0.05),
        (sim.scanner("cone", 12), {}, 10 / 2, 0.05, 0.05),  # magnified twice, 10 from the axis
    ],
)
def test_the_filter_is_paganins(saved, geometry, given, distance, height, width):
    """A wave of the transmission is divided by 1 + pi wavelength distance (delta/beta) f^2."""
    ratio, wavelength = 3e6 / distance, 6.1992e-8  # mm, at 20 keV
    v, u = 3 / (2 * 12), 12 / (2 * 84)  # cycles in a cell
    wave = np.outer(*(np.cos(2 * np.pi * f * (np.arange(n) + 0.5)) for f, n in ((v, 12), (u, 84))))
    counts = np.repeat(sim.BEAM * (0.8 + 0.1 * wave[:, None]), geometry.views, 1)
    scan = am.load_scan(saved(geometry, counts), delta_beta=ratio, energy=20, skip="all", **given)
    factor = 1 + np.pi * wavelength * distance * ratio * ((v / height) ** 2 + (u / width) ** 2)
    assert factor > 3
    np.testing.assert_allclose(scan.counts[:, 7] / sim.BEAM, 0.8 + 0.1 * wave / factor, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_retrieval_undoes_fringes_and_takes_none_for_a_fault(saved, shape):
    counts, truth = fringed(shape)
    scan = am.load_scan(saved(PARALLEL, counts), **PHASE)
    assert scan.usable().all()
    assert rms(scan.counts / sim.BEAM - truth) < 0.05 * rms(counts / sim.BEAM - truth)


def test_zingers_and_lost_rows_are_not_smeared(saved):
    counts = fringed()[0]
    clean = am.load_scan(saved(PARALLEL, counts), **PHASE).counts
    counts[5, 40, 42], counts[9] = 6 * sim.BEAM, np.nan
    with pytest.warns(am.MarsWarning) as said:
        scan = am.load_scan(saved(PARALLEL, counts), **PHASE)
    assert len(said) == 2
    assert np.isnan(scan.counts[5, 40, 42]) and np.isnan(scan.counts[9]).all()
    assert np.nanmax(np.abs(scan.counts - clean)[:8]) < 0.01 * sim.BEAM


def test_rows_are_the_same_in_any_order_and_batch(saved, monkeypatch):
    path = saved(PARALLEL, counts := fringed()[0])
    whole = am.load_scan(path, **PHASE).counts
    monkeypatch.setattr(beam, "_BATCH", 7 * 12 * 84)
    with open_scan(path, **PHASE) as stack:
        for row in (11, 0, 6):
            np.testing.assert_allclose(stack[row].counts, whole[row], rtol=1e-5)
        key = stack.stored(0)[-1]
    counts[3, :, 40:44] += 100
    with open_scan(saved(PARALLEL, counts), **PHASE) as stack:  # a checkpoint must notice
        assert stack.stored(0)[-1] != key


def test_only_plain_fringes_get_a_note(saved, notes):
    counts, truth = fringed()
    gains = np.random.default_rng(0).normal(1, 0.03, 84)
    hazy = sim.scattered(passed(rod(PARALLEL)), 0.1)
    for other in (sim.photons(truth), sim.photons(truth * gains), sim.photons(hazy)):
        open_scan(saved(PARALLEL, other)).close()
    open_scan(saved(PARALLEL, counts), **PHASE).close()
    assert "fringes" not in notes.text
    open_scan(saved(PARALLEL, counts)).close()
    assert notes.text.count("--delta-beta, with --energy and --propagation") == 1


@pytest.mark.parametrize(
    ("write", "energy", "distance"),
    [
        (
            write_nxtomo,
            ("entry0000/instrument/beam/incident_energy", 20, "keV"),
            ("entry0000/instrument/detector/distance", 0.07, "m"),
        ),
        (
            write_exchange,
            ("measurement/instrument/monochromator/energy", [2e4] * 3, "eV"),
            ("measurement/instrument/sample/detector_distance", 70, "mm"),
        ),
    ],
)
def test_a_beamlines_file_gives_energy_and_distance(tmp_path, write, energy, distance):
    path, flats = tmp_path / "scan.h5", np.full((2, 12, 84), sim.BEAM)
    write(path, fringed()[0].swapaxes(0, 1), flats, 0 * flats, np.arange(120) * 3.0, "degree")
    load = functools.partial(am.load_scan, path, delta_beta=2000, offset=0)
    with pytest.raises(am.InputError, match=r"--energy.*--propagation"):
        load()
    told = load(energy=20, propagation=70).counts
    with h5py.File(path, "a") as file:
        for name, value, unit in (energy, distance):
            file.create_dataset(name, data=value).attrs["units"] = unit
    np.testing.assert_allclose(load().counts, told, rtol=1e-5)
    assert rms(load(propagation=20).counts - told) > 20


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"energy": 20}, "give --delta-beta too"),
        (PHASE | {"energy": 20000}, "give it in keV"),
        (PHASE | {"delta_beta": -1}, "at least 0"),
        (PHASE | {"propagation": 0}, "positive"),
        (PHASE | {"length_unit": "pixel", "pitch": 0.05}, "give --pitch"),
        ({"scatter": 5}, "such as 0.05"),
        ({"scatter": True}, "expected auto"),
        ({"beam_hardening": "some"}, "expected auto"),
    ],
)
def test_bad_options_are_refused(saved, given, message):
    with pytest.raises(am.InputError, match=message):
        am.load_scan(saved(PARALLEL, np.ones(PARALLEL.shape)), **given)


@pytest.mark.parametrize(
    ("geometry", "shape", "asked"),
    [(CONE, "oval", "auto"), (PARALLEL, "round", "auto"), (FAN, "oval", 0.05)],
)
def test_scatter_is_taken_off(saved, notes, geometry, shape, asked):
    primary = passed(rod(geometry, shape))
    counts = sim.photons(sim.scattered(primary, 0.05), 1)
    scan = am.load_scan(saved(geometry, counts), scatter=asked)
    before, after = (np.log(c / sim.BEAM / primary).mean(-2) for c in (counts, scan.counts))
    assert rms(after) < 0.25 * rms(before)
    assert notes.text.count("scatter: a haze of 0.0") == 1


@pytest.mark.parametrize("shape", SHAPES)
def test_hardening_is_straightened_and_is_no_scatter(saved, notes, shape):
    true = -np.log(passed(integrals := rod(FAN, shape))[0])
    path = saved(FAN, counts := sim.photons(sim.in_cells(sim.hardened(integrals))))

    def bend(scan):
        y = scan.line_integrals()
        return rms((y * true.sum() / y.sum() - true).mean(0))

    assert bend(am.load_scan(path, beam_hardening="auto")) < 0.25 * bend(am.load_scan(path))
    np.testing.assert_array_equal(am.load_scan(path, scatter="auto").counts, counts[0])
    assert "--beam-hardening auto corrects it" in notes.text


@pytest.mark.parametrize(("shape", "brightness"), [("oval", 1), ("round", 0.8), ("round", 0.05)])
def test_a_clean_scan_is_left_alone(saved, shape, brightness):
    counts = sim.photons(brightness * passed(rod(FAN, shape)))[0]
    given = {"incident": 0.05 * sim.BEAM} if brightness == 0.05 else {}
    scan = am.load_scan(saved(FAN, counts), scatter="auto", beam_hardening="auto", **given)
    np.testing.assert_array_equal(scan.counts, counts)


def test_what_the_readings_cannot_tell_is_said(saved):
    # An even haze under a dim beam leaves no mark in the air.
    counts = sim.photons(0.8 * (passed(rod(FAN, "round")) + 0.03), beam=sim.BEAM)
    with pytest.warns(am.MarsWarning, match="scatter cannot be told from beam hardening"):
        am.load_scan(saved(FAN, counts), scatter="auto")
    inside = sim.photons(passed(sim.chords(FAN, sim.body(0, 0.3, (3, 2.5)))))[0]
    with pytest.warns(am.MarsWarning, match="do not show how much the beam hardens"):
        scan = am.load_scan(saved(FAN, inside), beam_hardening="auto")
    np.testing.assert_array_equal(scan.counts, inside)


def with_pins(geometry, spectrum, count=2):
    metal = sim.chords(geometry, sim.pins(1, count))
    counts = sim.photons(sim.in_cells(np.exp(-rod(geometry)) * spectrum(metal)))
    return am.Scan(geometry, counts=counts, incident=sim.BEAM)


def test_metal_draws_no_streak_and_keeps_its_shape():
    scan, pins = with_pins(FAN, sim.hardened), sim.pins(1)
    with pytest.warns(am.MarsWarning, match="--skip metal"):
        ours = am.reconstruct(scan)
    plain = am.reconstruct(scan, skip="metal")
    assert set(ours.corrections) - set(plain.corrections) == {"metal"}
    truth, metal = sim.image(FAN, sim.body(1)), sim.image(FAN, pins)
    ends = np.array([pin.centre[:2] for pin in pins])
    x, y = (np.linspace(*ends, 9)[3:-3] / sim.PIXEL * [1, -1] + 39.5).round().astype(int).T
    assert rms((ours.image - truth)[y, x]) < 0.3 * rms((plain.image - truth)[y, x])
    assert np.sum((ours.image > 4) != (metal > 5)) < 0.15 * np.sum(metal > 5)


def test_only_hardened_metal_is_straightened_and_a_wall_is_no_metal():
    def correction(sinogram):
        return metal_correction(sinogram, FAN, 0.55)

    one_energy = correction(with_pins(FAN, lambda metal: np.exp(-metal)).line_integrals())
    assert one_energy.variance.any() and not one_energy.change.any()
    assert correction(with_pins(FAN, lambda metal: np.exp(-metal / 3), 1).line_integrals()) is None
    tube = [sim.Ellipsoid((0.1, 0, 0), (r, r, 100), mu) for r, mu in ((1.5, 2), (1.4, -1.9))]
    assert correction(-np.log(sim.in_cells(sim.hardened(sim.chords(FAN, tube))))[0]) is None
