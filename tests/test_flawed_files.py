"""Flaws that only a file shows are corrected as it is read, with a word, and can be left alone."""

import flaws
import numpy as np
import pytest
from phantoms import disc_sinogram
from synthetic_scans import write_exchange

import astra_mars as am
from astra_mars.cli import main

pytestmark = pytest.mark.filterwarnings("error::astra_mars.MarsWarning")
GEOMETRY, BODY = flaws.bench(), flaws.body(1)
SINOGRAM = disc_sinogram(GEOMETRY, BODY)


def load(folder, counts, **options):
    np.save(folder / "scan.npy", counts)
    given = {"angles": GEOMETRY.angles, "incident": flaws.BEAM} | options
    return am.load_scan(folder / "scan.npy", **given)


def miss(scan):
    """From the true line integrals, in units of the noise."""
    misses = (scan.line_integrals() - SINOGRAM) * np.sqrt(flaws.BEAM * np.exp(-SINOGRAM))
    return np.sqrt(np.mean(misses**2))


@pytest.mark.parametrize(("kind", "value"), [(0, 100), (1, flaws.BEAM)], ids=["flat", "dark"])
def test_an_odd_flat_or_dark_is_left_out(tmp_path, capsys, kind, value):
    frames = [flaws.photons(np.zeros((6, 1, 72)), beam=beam) for beam in (flaws.BEAM + 100, 100)]
    frames[kind][2] = value
    views, path = flaws.photons(SINOGRAM)[:, None] + 100, tmp_path / "scan.h5"
    write_exchange(path, views, *frames, GEOMETRY.angles, "rad")
    with pytest.warns(am.MarsWarning, match="1 faulty flat or dark field left out"):
        scan = am.load_scan(path)
    assert miss(scan) < 1.2
    assert am.reconstruct(scan, method="ep", iterations=1).corrections == {"frames": 1}
    assert scan.electronic_sigma == pytest.approx(10, rel=0.2)
    assert (am.load_scan(path, skip="frames").electronic_sigma > 100) == (kind == 1)
    assert main(["info", str(path)]) == 0
    assert "1 faulty flat or dark field left out" in capsys.readouterr().out


@pytest.mark.parametrize("dark", [0, 100])
def test_the_gaps_between_tiles_get_no_weight(tmp_path, dark):
    blind = np.zeros((7, 1, 72), bool)
    blind[3], blind[..., 30:35] = True, True
    views, flats = (flaws.photons(np.stack([y] * 7)) for y in (SINOGRAM, 0 * SINOGRAM[:4]))
    frames = [np.where(blind, 0, lit).swapaxes(0, 1) for lit in (views, flats, 0 * flats)]
    frames = [
        lit + np.random.default_rng(k).poisson(dark, lit.shape) for k, lit in enumerate(frames)
    ]
    write_exchange(path := tmp_path / "scan.h5", *frames, GEOMETRY.angles, "rad")
    with pytest.warns(am.MarsWarning, match="dead channels"):
        scan = am.load_scan(path)
    np.testing.assert_array_equal(scan.usable(), np.broadcast_to(~blind, views.shape))


def test_an_axis_that_drifts_with_the_row(tmp_path):
    rows = [disc_sinogram(GEOMETRY.replace(offset=k), BODY) for k in np.linspace(-1.5, 1.5, 9)]
    counts = flaws.photons(np.array(rows))
    with pytest.warns(am.MarsWarning, match="axis drifts by -[23]"):
        level = load(tmp_path, counts).line_integrals()
    leaning = load(tmp_path, counts, skip="tilt").line_integrals()
    assert np.std(level[0] - level[-1]) < 0.15 * np.std(leaning[0] - leaning[-1])


@pytest.mark.parametrize("degrees", [180, 360])
def test_a_last_view_that_repeats_the_first_in_noise(tmp_path, degrees):
    whole = GEOMETRY.replace(angles=np.radians(np.linspace(0, degrees, 96)))
    counts, told = flaws.photons(disc_sinogram(whole, BODY)), {"angles": f"0:{degrees}"}
    with pytest.warns(am.MarsWarning, match="last view repeats the first"):
        scan = load(tmp_path, counts, **told)
    assert scan.corrections == {"repeat": 1}
    np.testing.assert_allclose(scan.geometry.angles[:-1], whole.angles[:-1], atol=1e-6)
    open_ended = flaws.flawed(flaws.clean, flaws.bench(degrees=degrees), BODY).counts
    assert load(tmp_path, open_ended, **told).corrections == {}


def test_beam_hardening_is_found_and_a_clean_scan_left_alone(tmp_path):
    hard = flaws.flawed(flaws.hardened, GEOMETRY, BODY).counts
    bent, straight = (load(tmp_path, hard, beam_hardening=c) for c in (None, "auto"))
    gain = np.sum(straight.line_integrals()) / np.sum(SINOGRAM)
    assert np.std(straight.line_integrals() / gain - SINOGRAM) < 0.02
    assert miss(straight) < 0.3 * miss(bent)
    clean = flaws.photons(SINOGRAM)
    np.testing.assert_array_equal(load(tmp_path, clean, beam_hardening="auto").counts, clean)


def test_an_incident_level_far_from_the_air(tmp_path):
    with pytest.warns(am.MarsWarning, match="times the incident level"):
        load(tmp_path, flaws.photons(SINOGRAM), incident=flaws.BEAM / 3)


def test_a_slice_with_no_readings_spares_the_others(tmp_path):
    counts = flaws.photons(np.stack([SINOGRAM] * 3))
    counts[1] = np.nan
    with pytest.warns(am.MarsWarning, match="slice 1.*left as NaN"):
        np.testing.assert_array_equal(load(tmp_path, counts).counts, counts)
