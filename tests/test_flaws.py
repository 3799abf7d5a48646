"""Each flaw of a detector is corrected and counted, and what is really there survives."""

import warnings

import astra
import flaws
import numpy as np
import pytest
from cone_scans import ball_readings, cone
from matplotlib.text import Text
from phantoms import disc_image, disc_sinogram, with_vectors
from scipy import ndimage

import astra_mars as am
from astra_mars import plots
from astra_mars.core.orbits import orbit
from astra_mars.corrections.panel_gains import find_gains
from astra_mars.corrections.screening import Screening, screen
from astra_mars.readings.sweep import Sweep

pytestmark = pytest.mark.filterwarnings("error::astra_mars.MarsWarning")
GEOMETRY, BODY = flaws.bench("fan-flat"), flaws.body(2)


def error(result):
    return flaws.error(result.image, GEOMETRY, BODY)


@pytest.fixture(scope="module")
def clean():
    result = am.reconstruct(flaws.flawed(flaws.clean, GEOMETRY, BODY))
    assert result.corrections == {}
    return error(result)


@pytest.mark.parametrize(
    ("flaw", "name", "count"),
    [
        (flaws.blank_views, "views", 3),
        (flaws.lost_run, "views", 6),
        (flaws.jolted_view, "views", 1),
        (flaws.stray_hits, "hits", None),
        (flaws.crowded_hits, "hits", None),
        (flaws.dim_beam, "levels", 96),
        (flaws.bright_beam, "levels", 96),
        (flaws.fading_beam, "levels", 96),
        (flaws.flickering_beam, "levels", 96),
        (flaws.rings, "rings", 72),
        (flaws.few_rings, "rings", None),
        (flaws.facing_rings, "rings", None),
    ],
)
def test_a_flaw_is_corrected_and_said_once(clean, flaw, name, count):
    scan = flaws.flawed(flaw, GEOMETRY, BODY)
    with pytest.warns(am.MarsWarning, match=f"corrected.*--skip .*{name}") as said:
        result = am.reconstruct(scan)
    assert len(said) == 1
    assert result.corrections[name] == count or (count is None and result.corrections[name] > 2)
    assert error(result) < 1.25 * clean


@pytest.mark.parametrize("flaw", [flaws.dim_beam, flaws.bright_beam, flaws.fading_beam])
def test_the_level_is_corrected_in_a_row_of_air(flaw):
    scan = flaws.flawed(flaw, GEOMETRY, [(0, 0, 1, 0)])
    assert abs(screen(scan).scan.line_integrals().mean()) < 0.003


@pytest.mark.parametrize("seed", range(4))
def test_matter_at_the_ends_of_the_detector_is_no_level(seed):
    wide = [(-14, 0, 30, 0.03), (14, 0, 30, 0.03), (0, 0, 36, 0.01)]
    geometry = flaws.bench(degrees=360, channels=200, pitch=0.33, offset=9)
    assert screen(flaws.flawed(flaws.clean, geometry, wide, seed, beam=500)).counts == {}


def test_a_flicker_is_followed_through_the_views_that_show_no_air():
    long = [(-16, 0, 19, 0.03), (16, 0, 19, 0.03)]
    scan = flaws.flawed(flaws.flickering_beam, flaws.bench(), long)
    steady = am.reconstruct(flaws.flawed(flaws.clean, scan.geometry, long))
    with pytest.warns(am.MarsWarning, match="96 views normalised for beam intensity"):
        images = am.reconstruct(scan).image, steady.image
    flickering, steady = (flaws.error(image, scan.geometry, long) for image in images)
    assert flickering < 1.1 * steady


@pytest.mark.parametrize("kind", flaws.AWKWARD)
def test_no_correction_harms_a_flawless_scan(kind):
    for seed in range(2):
        geometry, discs = kind(random := np.random.default_rng(seed))
        scan = flaws.flawed(flaws.clean, geometry, discs, seed, beam=10 ** random.uniform(3, 4.5))
        with warnings.catch_warnings(action="ignore"):
            images = [am.reconstruct(scan, skip=skip).image for skip in (None, "all")]
        default, plain = (flaws.error(image, geometry, discs) for image in images)
        assert default < 1.03 * plain, seed


@pytest.mark.parametrize("kind", flaws.AWKWARD)
def test_flawless_scans_are_seldom_touched(kind):
    touched = 0
    for seed in range(2, 22):
        geometry, discs = kind(random := np.random.default_rng(seed))
        scan = flaws.flawed(flaws.clean, geometry, discs, seed, beam=10 ** random.uniform(2.7, 5))
        touched += bool(screen(scan).counts)
    assert touched <= 1


def test_a_row_that_shows_no_air_gets_the_level_of_the_others():
    rows = np.stack([disc_sinogram(GEOMETRY, d) for d in (BODY, BODY, BODY, [(0, 0, 80, 0.01)])])
    scan = am.Scan(GEOMETRY, counts=flaws.dim_beam(rows, 0, flaws.BEAM), incident=flaws.BEAM)
    with pytest.warns(am.MarsWarning, match="in 4 slices"):
        assert am.reconstruct(scan, iterations=1).corrections == {"levels": 4 * 96}


@pytest.mark.parametrize("beam", ["parallel", "fan-flat"])
def test_a_circle_given_as_vectors_gets_what_the_circle_gets(beam):
    def every_flaw(sinogram, random, level):
        sinogram[40] = 0
        return flaws.stray_hits(sinogram + random.normal(0, 0.02, 72), random, 0.8 * level)

    circle = flaws.bench(beam, offset=2.5)
    scan = flaws.flawed(every_flaw, circle, BODY)
    given = scan.replace(geometry=with_vectors(circle, np.float32(circle.view_vectors())))
    with pytest.warns(am.MarsWarning):
        one, other = (am.reconstruct(s) for s in (scan, given))
    assert {"hits", "levels", "views", "rings"} <= set(one.corrections)
    assert other.corrections == one.corrections
    assert np.std(other.image - one.image) < 0.002 * np.std(one.image)


@pytest.mark.parametrize(("kind", "distances"), [("parallel3d", ()), ("cone", (400, 0))])
def test_so_does_a_circle_in_3d(kind, distances):
    circle, random = flaws.bench(degrees=360), np.random.default_rng(0)
    striped = disc_sinogram(circle, BODY) + random.normal(0, 0.02, (4, 1, 72))
    counts = np.stack([flaws.stray_hits(row, random, flaws.BEAM) for row in striped])
    rays = astra.create_proj_geom(kind, 1, 1, 4, 72, circle.angles, *distances)
    found = []
    for given in rays, astra.geom_postalignment(rays, 0):
        grid = astra.create_vol_geom(64, 64, 4)
        scan = am.Scan.from_astra(given, grid, counts=counts, incident=flaws.BEAM)
        found.append([screen(scan.slice(row)).counts for row in range(4)])
    assert found[0] == found[1]
    assert set(found[0][0]) == {"hits", "rings"}


def test_an_object_that_jumps_about_is_not_taken_for_blurred_noise():
    def jittered(sinogram, random, beam):
        moved = [ndimage.shift(view, random.normal(0, 2), order=1) for view in sinogram]
        return flaws.photons(np.array(moved), random, beam)

    scan = flaws.flawed(jittered, flaws.bench(views=180), BODY, beam=1e6)
    with pytest.warns(am.MarsWarning) as said:
        am.reconstruct(scan)
    for words in ("seems to jump from view to view", "times the noise"):
        assert any(words in str(warning.message) for warning in said)


def test_corrections_can_be_skipped_and_settings_passed_back(clean):
    scan = flaws.flawed(flaws.bright_beam, GEOMETRY, BODY)
    result = am.reconstruct(scan, skip="levels,outliers", iterations=15)
    assert result.corrections == {}
    assert error(result) > 1.5 * clean
    np.testing.assert_array_equal(am.reconstruct(scan, **result.settings).image, result.image)


def test_the_fit_takes_the_place_of_the_filter_of_rings(tmp_path, clean):
    flaws.flawed(flaws.rings, GEOMETRY, BODY).save(path := tmp_path / "rings.npz")
    scan = am.load_scan(path, rings=True)
    with pytest.warns(am.MarsWarning, match="72 channels"):
        fitted = am.reconstruct(scan)
    assert error(fitted) < 1.25 * clean < error(am.reconstruct(scan, skip="rings"))


def test_rings_that_run_through_a_stack():
    geometry = flaws.bench(views=60, channels=48, pitch=1.5, size=(44, 44), pixel=1.5)
    rows = np.stack([disc_sinogram(geometry, BODY)] * 4)
    scan = am.Scan(geometry, counts=flaws.photons(rows), incident=flaws.BEAM)
    striped = scan.replace(counts=scan.counts * np.random.default_rng(0).normal(1, 0.03, 48))
    with pytest.warns(am.MarsWarning, match="4 slices.*rings"):
        fitted = am.reconstruct(striped, iterations=20)
    left = am.reconstruct(striped, iterations=20, skip="rings")
    assert flaws.error(fitted.image, geometry, BODY) < 0.6 * flaws.error(left.image, geometry, BODY)


@pytest.mark.parametrize("solver", ["fast", "local"])
def test_gains_that_differ_from_row_to_row(solver, monkeypatch):
    monkeypatch.setattr("astra_mars.streaming.route._BAND", 1)  # a row at a time, as if large
    geometry = flaws.bench(views=72, channels=48, pitch=1.5, size=(44, 44), pixel=1.5)
    wire, floor = [(0, 0, 1.5, 0.06)], [(0, 0, 15, 0.02)]
    slices = [[*BODY, *wire, *floor * (k == 5)] for k in range(12)]
    rows, truth = (np.stack([f(geometry, s) for s in slices]) for f in (disc_sinogram, disc_image))
    scan = am.Scan(geometry, counts=flaws.photons(rows), incident=flaws.BEAM)
    gains = np.random.default_rng(0).normal(1, 0.03, (12, 1, 48))
    striped = scan.replace(counts=scan.counts * gains)
    with pytest.warns(am.MarsWarning, match="12 slices.*rings"):
        image = am.reconstruct(striped, solver=solver).image
    left = am.reconstruct(striped, solver=solver, skip="rings").image
    assert np.std(image - truth) < 0.6 * np.std(left - truth)
    for part, found in (
        (wire, image.mean(0) - disc_image(geometry, BODY)),
        (floor, image[5] - image[3]),
    ):
        wanted = disc_image(geometry, part)
        assert np.sum(found * wanted) / np.sum(wanted**2) == pytest.approx(1, abs=0.2)


def test_broad_stripes_go_and_a_round_object_is_not_taken_for_them():
    geometry, random = flaws.bench(channels=800, pitch=0.09), np.random.default_rng(0)
    stripes = ndimage.gaussian_filter1d(random.normal(0, 0.5, 800), 2)
    layers = [(0, 0, radius, 0.05 * (-1) ** k) for k, radius in enumerate(np.linspace(33, 2, 30))]

    def gains(discs, added):
        counts = flaws.photons(disc_sinogram(geometry, discs) + added, beam=1e5)
        found = screen(am.Scan(geometry, counts=counts, incident=1e5), ["faults"])
        return find_gains(found.means[None], 399.5)

    assert np.std(gains(BODY, stripes) - stripes) < 0.4 * stripes.std()
    assert gains(BODY, 0) is None and gains(layers, 0) is None


@pytest.mark.parametrize("way", [{"rise": 12.0}, {"tilt": 0.5}], ids=["helix", "laminography"])
def test_the_corrections_work_on_any_smooth_orbit(way):
    circle = cone(views=192, degrees=720 if "rise" in way else 360, rows=12)
    geometry, random = orbit(circle, **way), np.random.default_rng(0)
    sinogram = ball_readings(geometry)

    def found(counts):
        scan = am.Scan(geometry, counts=counts, incident=flaws.BEAM)
        rows = [scan.slice(k) for k in range(2, 12, 2)]
        return Screening((), Sweep.of(geometry)).surveyed(rows)(rows[2])

    assert found(flaws.photons(sinogram)).counts == {}
    sinogram[:, 90] = 0
    counts = flaws.photons(
        sinogram + random.normal(0, 0.03, geometry.channels), beam=0.8 * flaws.BEAM
    )
    counts[6, 40, 20:22] += flaws.BEAM
    row = found(counts)
    assert row.counts.pop("hits") and not row.scan.usable()[40, 20:22].any()
    assert row.counts == {"views": 1, "levels": 191, "rings": geometry.channels}


def test_saturated_readings_are_bounds():
    scan = flaws.flawed(flaws.saturated, GEOMETRY, BODY)
    with pytest.warns(am.MarsWarning, match="Saturation"):
        result = am.reconstruct(scan)
    assert result.corrections == {"saturation": np.count_nonzero(scan.counts == 0.8 * flaws.BEAM)}
    assert error(result) < 0.6 * error(am.reconstruct(scan, method="fbp"))


def test_line_integrals_show_saturation_unless_their_floor_is_zero():
    clipped, clean = (flaws.flawed(f, GEOMETRY, BODY) for f in (flaws.saturated, flaws.clean))
    assert screen(am.Scan(GEOMETRY, clipped.line_integrals())).counts == screen(clipped).counts
    assert screen(am.Scan(GEOMETRY, clean.line_integrals().clip(0))).counts == {}
    exact = disc_sinogram(GEOMETRY, BODY) + 0.1
    assert screen(am.Scan(GEOMETRY, exact)).counts == {"levels": 96}


def test_blurred_noise_is_measured_in_coarse_detail():
    geometry = flaws.bench(views=360)
    scan = flaws.flawed(flaws.blurred, geometry, BODY, beam=1e3)
    server = am.Reconstructor(geometry)
    noise, plain = (server.calibrate([scan], skip=skip)["noise"] for skip in (None, "blur"))
    assert 3 * plain < noise == pytest.approx(1e3**-0.5, rel=0.35)


def test_a_half_turn_given_as_a_whole_one():
    scan = flaws.flawed(flaws.clean, flaws.bench(), BODY)
    with pytest.warns(am.MarsWarning, match="times the noise.*Check the angles first"):
        am.reconstruct(scan.replace(geometry=flaws.bench(degrees=360)))


def test_a_run_that_converges_early_is_reviewed_too(monkeypatch):
    monkeypatch.setattr("astra_mars.pipeline.run.SETTLED", 1000)
    scan = flaws.flawed(flaws.clean, flaws.bench(), BODY)
    with pytest.warns(am.MarsWarning, match="Check the angles first"):
        am.reconstruct(scan.replace(geometry=flaws.bench(degrees=360)))


@pytest.mark.parametrize("flaw", [flaws.clean, flaws.rings, flaws.stray_hits])
@pytest.mark.parametrize(
    "part",
    [[(0, 0, 1.2, 0.1)], [(0, 0, 12, 0.04), (0, 0, 10.5, -0.04)], [(9, -6, 1.2, 0.4)]],
    ids=["wire on the axis", "tube round it", "dense grain"],
)
def test_true_structure_survives(flaw, part, recwarn):
    result = am.reconstruct(flaws.flawed(flaw, GEOMETRY, [*BODY, *part]))
    assert bool(recwarn) == (flaw is not flaws.clean)
    wanted = disc_image(GEOMETRY, part)
    found = result.image - disc_image(GEOMETRY, BODY)
    assert np.sum(found * wanted) / np.sum(wanted**2) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("offset", np.linspace(0, 0.5, 6))
def test_a_wall_thinner_than_a_channel_is_no_ring(offset):
    for radius in np.linspace(11, 12, 5):
        tube = [(0, 0, radius, 0.08), (0, 0, radius - 0.5, -0.08)]
        scan = flaws.flawed(flaws.clean, flaws.bench(offset=offset), [*BODY, *tube])
        assert screen(scan).counts == {}


def report_text(scan, **options):
    result = am.reconstruct(scan, iterations=3, **options)
    figure = plots.report(scan, result, result.image, None)
    return " ".join(text.get_text() for text in figure.findobj(Text))


def test_the_report_shows_what_was_corrected():
    with pytest.warns(am.MarsWarning):
        text = report_text(flaws.flawed(flaws.blank_views, GEOMETRY, BODY), validate=True)
    assert "3 bad views left out" in text
    assert "views left out is" in text


def test_the_report_is_in_hu_only_for_a_patient_or_a_known_water():
    patient = flaws.flawed(flaws.clean, flaws.bench(pitch=3.0, pixel=3.0), [(3, 0, 80, 0.02)])
    in_pixels = patient.replace(geometry=patient.geometry.replace(length_unit="pixel"))
    part = flaws.flawed(flaws.clean, GEOMETRY, BODY)
    assert "HU" in report_text(patient)
    assert "HU" not in report_text(in_pixels)
    assert "attenuation per" in report_text(part)
    assert "HU" in report_text(part, water=0.03)
    assert "HU" in report_text(part.replace(water=0.02))
