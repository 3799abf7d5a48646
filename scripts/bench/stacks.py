"""The stacks in volumes/, by the whole command, in 3D and in 2D, beside svmbir."""

import importlib.util

import numpy as np
from common import percent_error, read_reference, say

import astra_mars as am

from .apart import run_method, run_python
from .peers import plain_arrays
from .study import Row, Study, table

NAMES = ("bone", "shell", "chest")
OURS = {
    "our default": [],
    "ours, `--dimensions 2`": ["--dimensions", "2"],
    "our EP": ["--method", "ep"],
    "our FBP": ["--method", "fbp"],
}
SHARPNESS = (0.0, -1.0)


def report(study: Study) -> None:
    present = [name for name in NAMES if (study.data / "volumes" / f"{name}.scan.npz").exists()]
    rows = [row for name in present[: 1 if study.quick else None] for row in _rows(study, name)]
    study.write(
        "stacks",
        {"runs": rows},
        table(rows) if rows else "The data folder has no volumes/, so this part was skipped.",
        "Pairs are for each slice. Ours is the whole command, with the kernels compiled. svmbir's "
        "time is that of its call, with its matrix built. The error is the RMS, in per cent of the "
        "truth's 99th percentile.",
    )


def _rows(study: Study, name: str) -> list[Row]:
    path, output = study.data / "volumes" / f"{name}.scan.npz", study.scratch / "volume.npy"
    truth = read_reference(path.parent, name)["truth"]
    scan, rows = am.load_scan(path), []

    def add(method: str, volume: np.ndarray, seconds: float) -> None:
        pairs = seconds / scan.slices / study.pair_seconds(scan.geometry)
        figures = {"percent": percent_error(volume, truth), "seconds": seconds, "pairs": pairs}
        rows.append({"scan": name, "method": method} | figures)

    line = "-m", "astra_mars", "reconstruct", path, "-q", "--device", "cpu", "-o", output
    run_python(*line, "--iterations", "1", "--slices", "0")  # compiles the kernels
    for method, flags in OURS.items():
        say(f"{name}: {method}")
        seconds, _ = run_python(*line, *flags)
        add(method, np.load(output), seconds)
    if importlib.util.find_spec("svmbir") and not study.quick:
        options = {"arrays": plain_arrays(study, scan, truth), "weight_type": "transmission"}
        options["svmbir_lib_path"] = study.output / "svmbir" / "stacks"
        run_method(study.scratch, "svmbir_once", max_iterations=1, **options)  # builds its matrix
        for sharpness in SHARPNESS:
            volume, got = run_method(study.scratch, "svmbir_once", sharpness=sharpness, **options)
            add(f"svmbir, sharpness {sharpness:g}", volume, got["seconds"])
    return rows
