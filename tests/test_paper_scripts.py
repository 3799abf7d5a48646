"""The scripts that import the paper's data and reproduce its results."""

import json

import import_paper_data
import matplotlib
import numpy as np
import pytest
import reproduce_paper
import scipy.io
from common import Case, astra_pair_seconds, run_script
from paper import published
from phantoms import WATER, disc_image, noisy_scan, scanner, training_image, turn

import astra_mars as am


@pytest.fixture
def tiny_data(tmp_path):
    """A data folder with two small cases."""
    geometry = scanner(
        "fan-curved", size=(32, 32), pixel=2.0, channels=48, pitch=4, angles=turn(48)
    )
    paper = tmp_path / "data" / "paper"
    (paper / "training").mkdir(parents=True)
    np.save(paper / "training" / "slice.npy", training_image())
    truth = 1000 * (disc_image(geometry) / WATER - 1)
    for seed, name in enumerate(("mayo_L109", "xcat_20")):
        noisy_scan(geometry, incident=10_000, seed=seed).save(paper / f"{name}.scan.npz")
        images = {"truth_hu": truth, "fbp_hu": truth + 50, "ep_hu": truth + 20}
        np.savez(paper / f"{name}.reference.npz", roi=np.ones(truth.shape, bool), **images)
    return paper.parent


def reproduce(data, output, *options):
    reproduce_paper.main(["--data", str(data), "-o", str(output), "--quick", *options])
    return {path.stem: json.loads(path.read_text()) for path in output.glob("*.json")}


def test_a_quick_run_writes_every_table_and_figure(tiny_data, tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "savefig.dpi", 20)
    reports = reproduce(tiny_data, output := tmp_path / "out")
    assert (
        {path.stem for path in output.glob("*.md")}
        == reports.keys()
        == {"table", "depth", "solvers"}
    )
    pictures = {"depth", "solvers", *(f"transforms_{model}" for model in published.MODELS)}
    pictures |= {f"mayo_L109_{kind}" for kind in ("images", "errors", "residuals")}
    assert {path.stem for path in output.glob("*.png")} == pictures

    (rows,) = reports["table"]["cases"].values()
    case = Case.load(tiny_data / "paper", "mayo_L109")
    assert rows["published"]["mars5"] == {"rmse": 27.6, "ssim": 0.744}
    assert rows["released"]["ep"]["rmse"] == pytest.approx(20, abs=0.01)
    assert list(rows["scan"]) == [*published.METHODS, "default"]
    for start in ("authors", "scan"):
        for method, scores in rows[start].items():
            image = np.load(output / "images" / f"mayo_L109_{method}_{start}.npy")
            assert scores["rmse"] == case.rmse(image) < 150
            assert (
                f"{scores['rmse']:.1f} / {scores['ssim']:.3f}" in (output / "table.md").read_text()
            )
    for trace in reports["solvers"]["solvers"].values():
        assert len(trace["rmse"]) == 10 and trace["cost"][-1] < trace["cost"][0]
    assert [len(seconds) for seconds in reports["depth"]["ours"].values()] == [5, 5]


def test_coding_the_start_keeps_algorithm_2_near_it(tiny_data, tmp_path):
    def first_errors(*flags):
        flags = "--parts", "solvers", "--start", "authors", *flags
        traces = reproduce(tiny_data, tmp_path / "out", *flags)["solvers"]["solvers"]
        return traces["lalm"]["rmse"][0], traces["fast"]["rmse"][0]

    printed, coded = first_errors(), first_errors("--code-start")
    assert coded[0] < 30 and printed[0] > 2 * coded[0]  # the start is 20 HU out
    assert coded[1] == printed[1]


def test_no_reference_reaches_a_run_from_the_scan_alone(tiny_data, tmp_path):
    def images(output):
        assert list(reproduce(tiny_data, output, "--parts", "table", "--cases", "xcat_20")) == [
            "table"
        ]
        return {path.stem: np.load(path) for path in output.glob("images/*.npy")}

    before, blank = images(tmp_path / "before"), np.zeros((32, 32))
    reference = tiny_data / "paper" / "xcat_20.reference.npz"
    np.savez(reference, roi=blank == 0, truth_hu=blank, fbp_hu=blank, ep_hu=blank)
    after = images(tmp_path / "after")
    assert len(after) == 13
    for name, image in after.items():
        assert np.array_equal(image, before[name]) == name.endswith("_scan")


def test_a_folder_without_the_data_gets_one_line(tmp_path, capsys):
    scripts = (
        lambda: reproduce(tmp_path, tmp_path / "out"),
        lambda: import_paper_data.main([str(tmp_path), "-o", str(tmp_path / "out")]),
    )
    for script in scripts:
        with pytest.raises(SystemExit, match="2"):
            run_script(script)
        assert capsys.readouterr().err.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_scores_count_only_the_region_of_interest():
    truth, roi = np.pad(training_image(), (0, 467)), np.tri(515, dtype=bool)
    case = Case("made up", None, {"truth_hu": np.where(roi, truth, -1000), "roi": roi})
    assert case.score(case.image("truth") + ~roi) == pytest.approx((0, 1), abs=1e-3)
    assert case.rmse(case.image("truth") + WATER / 100) == pytest.approx(10, abs=1e-3)
    assert astra_pair_seconds(scanner(), repeats=1) > 0


def test_a_clone_becomes_a_data_folder(tmp_path):
    def put(path, **arrays):
        (path := tmp_path / "clone" / path).parent.mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(path, arrays)

    shifted_hu = training_image(side=60).round().clip(-1000) + 1000
    sinogram = np.random.default_rng(0).random((984, 888), np.float32)
    _, truth, scans, start = import_paper_data.CASES["xcat_20"]
    for path in (
        truth,
        start,
        scans / "10000" / "xfbp.mat",
        import_paper_data.mayo_slice("L143", 15),
    ):
        put(path, image=shifted_hu)
    put(scans / "10000" / "sino_fan.mat", sino=5e4 * sinogram.T)
    import_paper_data.main([str(tmp_path / "clone"), "-o", str(tmp_path / "data")])

    paper = tmp_path / "data" / "paper"
    scan = am.load_scan(paper / "xcat_20.scan.npz")
    assert np.allclose(scan.line_integrals(), sinogram, atol=1e-5) and scan.geometry.offset == -1.25
    with np.load(paper / "xcat_20.reference.npz") as reference:
        assert np.array_equal(
            reference["ep_hu"], np.where(reference["roi"], shifted_hu - 1000, -1000)
        )
    assert np.array_equal(np.load(paper / "training" / "L143_slice15.npy"), shifted_hu - 1000)
    assert len(list(paper.rglob("*.np?"))) == 3


@pytest.mark.real
def test_the_authors_files_give_the_data_folder(data, tmp_path):
    import_paper_data.main([str(data / "paper" / "original"), "-o", str(tmp_path)])
    made, kept = (Case.load(folder / "paper", "mayo_L109") for folder in (tmp_path, data))
    assert made.scan.geometry == kept.scan.geometry
    for name in ("counts", "incident", "electronic_sigma"):
        assert np.array_equal(getattr(made.scan, name), getattr(kept.scan, name))
    np.testing.assert_equal(made.reference, kept.reference)

    xcat = Case.load(data / "paper", "xcat_20")
    pixel, roi = import_paper_data.grid("ge", 420)
    assert pixel == xcat.scan.geometry.pixel and np.array_equal(roi, xcat.reference["roi"])


@pytest.mark.real
@pytest.mark.parametrize("name", published.RMSE)
def test_the_authors_fbp_image_scores_what_they_printed(data, name):
    case = Case.load(data / "paper", name)
    rmse, ssim = case.score(case.image("fbp"))
    assert (round(rmse, 1), round(ssim, 3)) == (published.RMSE[name][0], published.SSIM[name][0])
