"""The whole `astra-mars reconstruct` command, from start to exit."""

import json
import shutil
from pathlib import Path

import numpy as np
from common import Case, say

from astra_mars.runtime import cache

from .apart import run_python
from .study import Row, Study, table


def report(study: Study) -> None:
    empty = study.scratch / "empty-cache"
    rows = [_row(study, study.main, "first, empty cache", ASTRA_MARS_CACHE=str(empty))]
    _keep(empty)
    for case in study.cases:
        say(f"{case.name}: filling the cache")
        _command(study, case, "--iterations", "1")
        rows.append(_row(study, case, "warm"))
        if case is study.main and not study.quick:
            _command(study, case, "--paper", "--iterations", "1")
            rows.append(_row(study, case, "warm, `--paper`", "--paper"))
    study.write(
        "commands",
        {"runs": rows},
        table(rows),
        "Each row is one run of `astra-mars reconstruct SCAN -o image.npy` on the CPU, with "
        "Python's start-up, reading and writing. A first run also compiles the kernels and builds "
        "the matrix. An ASTRA pair is one forward and one back projection of the same scan by "
        "ASTRA's CPU line kernel.",
    )


def _keep(folder: Path) -> None:
    """Move new entries to the user's cache, which saves building them twice."""
    kept = cache.folder()
    assert kept is not None
    kept.mkdir(parents=True, exist_ok=True)
    for entry in folder.glob("*.arrays"):
        if not (kept / entry.name).exists():
            shutil.move(entry, kept)


def _command(study: Study, case: Case, *flags: str, **environment: str) -> tuple[float, float]:
    line = "-m", "astra_mars", "reconstruct", study.path(case.name), "-q", "--device", "cpu"
    outputs = "-o", study.scratch / "image.npy", "--save-settings", study.scratch / "settings.json"
    return run_python(*line, *outputs, *flags, **environment)


def _row(study: Study, case: Case, run: str, *flags: str, **environment: str) -> Row:
    say(f"{case.name}: {run}")
    seconds, peak = _command(study, case, *flags, **environment)
    return {
        "scan": case.name,
        "run": run,
        **study.timed(case, seconds),
        "peak_gib": peak,
        **case.score(np.load(study.scratch / "image.npy"))._asdict(),
        "iterations": json.loads((study.scratch / "settings.json").read_text())["iterations"],
        "pair_seconds": study.pair_seconds(case.scan.geometry),
    }
