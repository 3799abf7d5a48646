"""Orbits that are no circle: error and time on each, and a helix's memory against its length."""

from pathlib import Path

import numpy as np
from common import percent_error, say
from scipy import ndimage

import astra_mars as am
from astra_mars.simulation.simulate import cone_round

from .apart import run_python
from .study import Row, Study, table

METHODS = {"FBP": ["--method", "fbp"], "default": []}
WIDTH, QUICK_WIDTH = 64, 16  # of the helices
LENGTHS, QUICK_LENGTHS = (2, 4, 16), (2,)  # in widths
PHOTONS = 1500


def report(study: Study) -> None:
    paths = [] if study.quick else sorted(study.data.glob("orbits/*.scan.npz"))
    width, lengths = (QUICK_WIDTH, QUICK_LENGTHS) if study.quick else (WIDTH, LENGTHS)
    _runs(study, _helix(study.scratch, QUICK_WIDTH, 1))  # compiles the kernels
    scans = [row for path in paths for row in _runs(study, path)]
    helices = [row for n in lengths for row in _runs(study, _helix(study.scratch, width, n))]
    study.write(
        "orbits",
        {"scans": scans, "helices": helices},
        table(scans) if scans else "The scans in orbits/ were skipped.",
        "The whole command, with the kernels compiled. The error is the RMS, in per cent of the "
        "truth's 99th percentile.",
        table(helices),
        "Helices of a foam that rise by a third of its width in each turn.",
    )


def _runs(study: Study, path: Path) -> list[Row]:
    name, output, rows = path.name.removesuffix(".scan.npz"), study.scratch / "volume.npy", []
    truth = np.load(path.with_name(f"{name}.reference.npz"))["truth"]
    for method, flags in METHODS.items():
        say(f"{name}: {method}")
        line = "-m", "astra_mars", "reconstruct", path, "-q", "--device", "cpu", "-o", output
        seconds, peak = run_python(*line, *flags)
        figures = {"percent": percent_error(np.load(output), truth), "seconds": seconds}
        rows.append({"scan": name, "method": method} | figures | {"peak_gib": peak})
    return rows


def _helix(folder: Path, width: int, length: int) -> Path:
    grid, name = (length * width, width, width), f"helix_{length * width}_slices"
    pores = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid), 2) > 0.02
    inside = np.hypot(*np.mgrid[:width, :width] - (width - 1) / 2) < 0.46 * width
    truth = np.float32(3 / width * ~pores * inside)
    geometry = cone_round(grid, 1.0, 4, width * 3 // 2, rise=width / 3)
    am.simulate(truth, geometry, incident=PHOTONS).save(path := folder / f"{name}.scan.npz")
    np.savez(folder / f"{name}.reference.npz", truth=truth)
    return path
