"""Scans of real width, as whole commands, beside svmbir where that finishes."""

import importlib.util
import json
import subprocess
from pathlib import Path

import numpy as np
from common import percent_error, say

import astra_mars as am

from .apart import run_method, run_python
from .foam import INCIDENT, scan_of_foam
from .peers import plain_arrays
from .study import Row, Study, table

SCANS = (1024, "parallel"), (1024, "fan-flat"), (2048, "parallel"), (4096, "parallel")
QUICK_SCANS = ((256, "parallel"),)
MEASURED = Path("measured", "rods_half.scan.npz")


def report(study: Study) -> None:
    rows, peer = [], importlib.util.find_spec("svmbir") is not None
    path = study.scratch / "foam.npz"
    for side, beam in QUICK_SCANS if study.quick else SCANS:
        scan, truth = scan_of_foam(side, beam)
        scan.save(path)
        if not rows:
            _command(study, path, "--iterations", "1")  # compiles the kernels
        name = {"scan": f"{side}, {beam}, {scan.geometry.views} views"}
        for method, flags in (("FBP", ["--method", "fbp"]), ("default", [])):
            say(f"{name['scan']}: {method}")
            row = name | {"method": method} | _command(study, path, *flags)
            rows.append(row | {"percent": percent_error(np.load(study.scratch / "x.npy"), truth)})
        if peer:  # once it has run out of time, it would on each larger scan too
            rows.append(name | _svmbir(study, scan, truth))
            peer = "seconds" in rows[-1]
    if (study.data / MEASURED).exists() and not study.quick:
        figures = _command(study, study.data / MEASURED, "--report", study.scratch / "x.png")
        rows.append({"scan": "rods_half, measured", "method": "default, `--report`"} | figures)
    study.write(
        "wide",
        {"runs": rows},
        table(rows),
        f"A foam, from exact line integrals, with {INCIDENT:g} photons a ray and the axis off "
        "centre. Ours is the whole command, with the kernels compiled and nothing else cached. The "
        "error is the RMS, in per cent of the truth's 99th percentile.",
    )


def _command(study: Study, path: Path, *flags: object) -> Row:
    line = "-m", "astra_mars", "reconstruct", path, "-q", "--device", "cpu", "--no-cache"
    outputs = "-o", study.scratch / "x.npy", "--save-settings", study.scratch / "x.json"
    seconds, peak = run_python(*line, *outputs, *flags)
    iterations = json.loads((study.scratch / "x.json").read_text())["iterations"] or ""
    pairs = seconds / study.pair_seconds(am.load_scan(path).geometry)
    return {"seconds": seconds, "pairs": pairs, "peak_gib": peak, "iterations": iterations}


def _svmbir(study: Study, scan: am.Scan, truth: np.ndarray) -> Row:
    options = {"weight_type": "transmission", "svmbir_lib_path": study.output / "svmbir" / "wide"}
    arrays = plain_arrays(study, scan, truth)
    try:
        image, got = run_method(study.scratch, "svmbir_once", study.cap, arrays=arrays, **options)
    except subprocess.TimeoutExpired:
        return {"method": "svmbir", "note": f"not finished in {study.cap:g} s"}
    return {
        "method": "svmbir",
        "seconds": got["seconds"],
        "pairs": got["seconds"] / study.pair_seconds(scan.geometry),
        "peak_gib": got["peak_gib"],
        "percent": percent_error(image, truth),
    }
