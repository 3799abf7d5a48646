"""The figures of docs/corrections.md, on the scans that they were measured on."""

import pytest
from score_flaws import flawed_errors, lab_errors, prediction_errors

pytestmark = [pytest.mark.real, pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")]


def test_no_flaw_costs_much_and_a_clean_scan_is_quiet(data, recwarn):
    clean = flawed_errors(data, "clean")[0]
    assert not recwarn
    for name in ("blank_view", "wide_zingers", "lit_dark", "changing_beam", "repeated_view"):
        assert flawed_errors(data, name)[0] < 1.3 * clean, name
    assert flawed_errors(data, "rings")[0] < 1.25 * clean
    assert flawed_errors(data, "hardened")[0] < 1.5 * clean
    for name in ("blurred_noise", "window"):
        ours, fbp = flawed_errors(data, name)
        assert ours < 0.8 * fbp, name


def test_an_interior_scan_and_a_tiled_detector(data):
    ours, fbp = lab_errors(data, "interior")
    assert ours < fbp
    assert lab_errors(data, "tile_gaps")[0] < 1.5 * lab_errors(data, "clean")[0]


def test_phase_contrast_scatter_and_metal(data):
    clean = lab_errors(data, "clean")[0]
    assert lab_errors(data, "scatter")[0] < 2 * clean
    assert lab_errors(data, "metal")[0] < 1.5 * clean
    assert lab_errors(data, "phase")[0] < 0.7 * lab_errors(data, "clean_phase")[0]


@pytest.mark.parametrize(("name", "most"), [("rods_half", 45.2), ("wood_half", 12.4)])
def test_measured_views_left_out(data, name, most):
    assert prediction_errors(data, name, iterations=30)[0] < most
