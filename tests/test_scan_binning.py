"""A binned scan is the scan that a coarser detector would have recorded."""

import numpy as np
import pytest
from cone_scans import ball_readings, cone
from synthetic_scans import counts, line_integrals, scanner, write_exchange

import astra_mars as am
from astra_mars.core.cone import on_panel
from astra_mars.io.scans import open_scan

GEOMETRY = scanner(offset=3.0)
SINOGRAM = line_integrals(GEOMETRY)


def binned(tmp_path, scan, factor, **options):
    scan.save(tmp_path / "a.npz")
    return am.load_scan(tmp_path / "a.npz", bin=factor, **options)


def sums(stack, factor):
    rows, views, channels = np.array(stack.shape) // (factor, 1, factor)
    whole = stack[: rows * factor, :, : channels * factor]
    return whole.reshape(rows, factor, views, channels, factor).sum((1, 4))


@pytest.mark.parametrize("factor", [2, 5])
@pytest.mark.parametrize("beam", ["parallel", "fan-flat", "fan-curved", "vectors"])
def test_each_bins_ray_lies_in_the_middle_of_its_channels(tmp_path, beam, factor):
    fine = scanner(beam.replace("vectors", "fan-flat"), arc=360, offset=3.0)
    sinogram = line_integrals(fine)
    fine = fine.replace(vectors=fine.view_vectors()) if beam == "vectors" else fine
    scan = binned(tmp_path, am.Scan(fine, sinogram), factor)
    coarse, bins = scan.geometry, np.arange(96 // factor)
    middles = fine.ray_lines(factor * bins + (factor - 1) / 2)
    for ours, theirs in zip(coarse.ray_lines(bins), middles, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert (coarse.size, coarse.pixel) == ((-(-96 // factor),) * 2, factor)
    passed = sums(np.exp(-np.stack([sinogram] * factor)), factor)[0] / factor**2
    np.testing.assert_allclose(scan.sinogram, -np.log(passed), atol=1e-5)


def test_a_cones_rows_follow(tmp_path):
    fine = cone(24, rows=38, channels=50, row_pitch=1.5, offset=1, row_offset=-2, roll=0.05)
    photons = counts(ball_readings(fine))
    scan = binned(tmp_path, am.Scan(fine, counts=photons, incident=1e4, electronic_sigma=2), 3)
    np.testing.assert_allclose(scan.counts, sums(photons, 3))
    assert (scan.incident, scan.electronic_sigma) == (9e4, 6)
    rows, channels = np.mgrid[:12, :16]
    places = on_panel(fine, 3 * rows + 1, 3 * channels + 1)
    np.testing.assert_allclose(on_panel(scan.geometry, rows, channels), places, atol=1e-9)
    assert (scan.geometry.slices, scan.geometry.spacing, scan.geometry.size) == (11, 3, (14, 14))


def test_flats_darks_and_the_axis_follow(tmp_path):
    rng = np.random.default_rng(0)
    photons, gain = counts(np.stack([SINOGRAM] * 5)), rng.uniform(0.9, 1.1, (5, 96))
    flats, darks = 100 + np.stack([1e4 * gain] * 3), 100 + rng.normal(0, 3, (40, 5, 96))
    frames = photons.transpose(1, 0, 2) * gain + 100
    write_exchange(tmp_path / "a.h5", frames, flats, darks, GEOMETRY.angles, "rad")
    for axis in (44.5, "auto"):
        with open_scan(tmp_path / "a.h5", bin=2, axis=axis, spacing=0.01) as stack:
            assert (len(stack), stack.geometry.spacing) == (2, 0.02)
            assert stack.geometry.offset == pytest.approx(1.5, abs=0.1)
            assert stack.describe()["axis"].startswith("channel 44.")
            np.testing.assert_allclose(stack[1].counts, sums(photons * gain[:, None], 2)[1], atol=5)
            np.testing.assert_allclose(
                stack[1].incident, sums(1e4 * gain[:, None], 2)[1, 0], atol=5
            )
            assert stack[1].electronic_sigma == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize("kind", ["counts", "sinogram"])
def test_bad_readings_are_left_out_of_their_bins(tmp_path, kind):
    photons, weights = counts(SINOGRAM, 1e5), np.ones(SINOGRAM.shape)
    mended = photons.copy()
    mended[:, 40], mended[3, 45], mended[5, 50] = photons[:, 41], photons[3, 44], photons[5, 51]
    clean = -np.log(sums(np.stack([mended] * 2), 2)[0] / 4e5)
    photons[:, 40], photons[3, 45], photons[5, 50], weights[5, 50] = 1e-3, np.nan, 1e9, 0
    weights[7, 60:62] = 0
    readings = photons if kind == "counts" else -np.log(photons / 1e5)
    scan = binned(tmp_path, am.Scan(GEOMETRY, **{kind: readings}, incident=1e5, weights=weights), 2)
    assert np.argwhere(~scan.usable()).tolist() == [[7, 30]] and scan.weights[5, 25] == 0.5
    assert np.abs(scan.line_integrals() - clean)[scan.usable()].max() < 1e-4


def test_line_integrals_in_another_unit_are_averaged(tmp_path):
    scan = binned(tmp_path, am.Scan(GEOMETRY, 5e4 * SINOGRAM), 2)
    np.testing.assert_allclose(scan.sinogram, 5e4 * SINOGRAM.reshape(60, 48, 2).mean(2), rtol=1e-5)


@pytest.mark.parametrize("factor", [0, 1.5, 13])
def test_a_bad_factor_is_refused(tmp_path, factor):
    with pytest.raises(am.InputError, match="bin: expected"):
        binned(tmp_path, am.Scan(GEOMETRY, SINOGRAM), factor)
