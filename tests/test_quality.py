"""The quality that the project claims, on real scans."""

import numpy as np
import pytest
import scipy.io
from common import Case, percent_error, read_reference
from paper import published
from scipy import ndimage

import astra_mars as am

pytestmark = pytest.mark.real


def test_the_papers_scan_with_no_options_and_with_the_papers(data):
    case = Case.load(data / "paper", "mayo_L109")
    server = am.Reconstructor(case.scan.geometry)
    result = server(case.scan)
    rmse, ssim = case.score(result.image)
    assert rmse <= 25.6 and ssim >= 0.745 and result.stopped == "converged"
    truth = case.reference["truth_hu"]
    tissue = ndimage.binary_erosion(np.abs(truth) < 150, iterations=3)
    assert abs(np.mean((result.hu - truth)[tissue])) < 3
    assert case.rmse(server(case.scan, **published.options(case.name, "fbp")).image) < 1.05 * 107.1
    from_theirs = server(case.scan, model="st", paper=True, init=case.image("ep"))
    assert case.rmse(from_theirs.image) < 1.04 * 29.0


def test_few_views_settle_and_do_not_run_away(data):
    case, errors = Case.load(data / "simulated", "fan_sparse"), []
    watched = {"iterations": 110, "callback": lambda _, x: errors.append(case.rmse(x))}
    result = am.reconstruct(case.scan, kernel="strip", **watched)
    assert errors[-1] <= 1.02 * min(errors)
    assert case.rmse(result.image) <= 33.3


@pytest.mark.parametrize(("name", "most"), [("bone", 3.4), ("shell", 1.73)])
def test_a_stack_with_no_options(data, name, most):
    image = am.reconstruct(am.load_scan(data / "volumes" / f"{name}.scan.npz")).image
    assert percent_error(image, read_reference(data / "volumes", name)["truth"]) <= most


def test_a_measured_disc_is_quieter_than_its_publishers_fbp_and_as_sharp(data):
    scan = am.load_scan(data / "measured/htc2022_ta_full.mat")
    theirs = scipy.io.loadmat(data / "measured/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    images = am.reconstruct(scan).image, theirs / scan.geometry.pixel
    blurred = [ndimage.gaussian_filter(image, 2) for image in images]
    acrylic = ndimage.binary_erosion(blurred[1] > 0.025, iterations=8)
    noise = [np.std((x - ndimage.gaussian_filter(x, 4))[acrylic]) for x in images]
    edges = [np.quantile(ndimage.gaussian_gradient_magnitude(x, 1), 0.99) for x in images]
    assert np.corrcoef(blurred[0].ravel(), blurred[1].ravel())[0, 1] >= 0.98
    assert noise[0] <= 0.5 * noise[1]
    assert edges[0] >= edges[1]
