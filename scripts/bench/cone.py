"""Cone beams: the whole command, its growth with the size, and the projectors beside others'."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import percent_error, read_reference, say
from scipy import ndimage

import astra_mars as am
from astra_mars.simulation.simulate import cone_round

from .apart import run_python
from .cone_pairs import LIBRARIES
from .peers import plain_arrays
from .study import Row, Study, table

METHODS = {"default": [], "EP": ["--method", "ep"], "FDK": ["--method", "fdk"]}
SIDES, QUICK_SIDES = (96, 192), (16, 32)
ITERATIONS = 5  # of the runs that show growth
PAIR, QUICK_PAIR = (240, 72, 148, 98, 128, 256), (24, 24, 40, 24, 32, 64)  # see cone_pairs.py
MBIRJAX = {"defaults": {}} | {
    f"transmission weights, positive, sharpness {sharpness:g}": {
        "weight_type": "transmission",
        "positivity_flag": True,
        "sharpness": sharpness,
    }
    for sharpness in (1.0, 0.0, -1.0)
}
PEERS = "ASTRA_MARS_PEERS"  # names a Python that has mbirjax and itk-rtk


def report(study: Study) -> None:
    path = study.data / "volumes" / "cone_bone.scan.npz"
    runs = _runs(study, path) + _mbirjax(study, path) if path.exists() and not study.quick else []
    sizes = [_size(study, side) for side in (QUICK_SIDES if study.quick else SIDES)]
    pairs = [row for name in LIBRARIES if (row := _pair(study, name))]
    study.write(
        "cone",
        {"runs": runs, "sizes": sizes, "projectors": pairs},
        table(runs) if runs else "cone_bone was skipped.",
        "The whole command on cone_bone, with the kernels compiled. Pairs are for each detector "
        "row. The error is the RMS, in per cent of the truth's 99th percentile. "
        "mbirjax's time is that of its call, in which it also compiles.",
        table(sizes),
        f"The whole command for {ITERATIONS} iterations, on a cone of 8 degrees up and down.",
        table(pairs),
        "One projection each way and one FDK, after a first that compiles; errors are on a ball. "
        f"A library that is not in the Python that {PEERS} names, or in this one, is left out.",
    )


def _command(study: Study, path: Path, *flags: object) -> tuple[float, float]:
    line = "-m", "astra_mars", "reconstruct", path, "-q", "--device", "cpu"
    return run_python(*line, "-o", study.scratch / "volume.npy", *flags)


def _runs(study: Study, path: Path) -> list[Row]:
    truth = read_reference(path.parent, "cone_bone")["truth"]
    geometry, rows = am.load_scan(path).geometry, []
    _command(study, path, "--iterations", 1)  # compiles the kernels
    for method, flags in METHODS.items():
        say(f"cone_bone: {method}")
        seconds, peak = _command(study, path, *flags)
        percent = percent_error(np.load(study.scratch / "volume.npy"), truth)
        pairs = seconds / geometry.rows / study.pair_seconds(geometry.plane())
        figures = {"percent": percent, "seconds": seconds, "pairs": pairs, "peak_gib": peak}
        rows.append({"method": method} | figures)
    return rows


def _mbirjax(study: Study, path: Path) -> list[Row]:
    python = os.environ.get(PEERS, sys.executable)
    if subprocess.call([python, "-c", "import mbirjax"], stderr=subprocess.DEVNULL):
        return []
    truth = read_reference(path.parent, "cone_bone")["truth"]
    arrays, rows = plain_arrays(study, am.load_scan(path), truth), []
    for label, options in MBIRJAX.items():
        say(f"cone_bone: mbirjax, {label}")
        request = json.dumps({"arrays": str(arrays)} | options)
        line = python, "-P", Path(__file__).with_name("methods.py"), "mbirjax_once", request
        subprocess.check_call([*line, study.scratch], stdout=subprocess.DEVNULL)
        percent = percent_error(np.load(study.scratch / "image.npy"), truth)
        figures = json.loads((study.scratch / "figures.json").read_text())
        rows.append({"method": f"mbirjax, {label}", "percent": percent} | figures)
    return rows


def _size(study: Study, side: int) -> Row:
    say(f"a cone of {side} voxels a side")
    size, path = (side // 2, side, side), study.scratch / "cone.npz"
    grains = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=size), 2) > 0
    inside = np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.45 * side
    geometry = cone_round(size, 1.0, 8, side)
    am.simulate(2 / side * grains * inside, geometry).save(path)
    seconds, peak = _command(study, path, "--iterations", ITERATIONS)
    voxels = " x ".join(map(str, size))
    return {"voxels": voxels, "views": geometry.views, "seconds": seconds, "peak_gib": peak}


def _pair(study: Study, library: str) -> Row | None:
    python = sys.executable if library == "astra-mars" else os.environ.get(PEERS, sys.executable)
    script, numbers = Path(__file__).with_name("cone_pairs.py"), QUICK_PAIR if study.quick else PAIR
    printed = subprocess.check_output([python, "-P", script, library, *map(str, numbers)])
    return json.loads(printed.splitlines()[-1])
