"""What a user would pick instead, each tuned against the truth, beside our untuned methods."""

import dataclasses
import importlib.metadata
import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import Case, say
from skimage.transform import rescale

import astra_mars as am

from .apart import run_method
from .study import Row, Study, table

SCANS = ("parallel_2e4", "fan_sparse")  # flat and centred, as ASTRA's plain geometries are
OURS = {"fbp": "our FBP", "ep": "our EP", "mars": "our default"}
ASTRA = {"SIRT": {"stride": 5, "MinConstraint": 0}, "CGLS": {"stride": 1}}
QUICK_WORK = 2.1e6  # pixels times views; svmbir builds its matrix in proportion to this
CAPPED = "stopped at the time cap, so its best may be better"


def report(study: Study) -> None:
    cases = [case for case in study.cases if case.name in SCANS] or [_parallel(study.main)]
    version = importlib.util.find_spec("svmbir") and importlib.metadata.version("svmbir")
    scans, paragraphs = {}, []
    for case in map(_thinned, cases) if study.quick else cases:
        arrays = plain_arrays(study, case.scan, case.image("truth"), case.reference["roi"])
        rows = [*_ours(study, case), *_astra(study, case, arrays)]
        scans[case.name] = rows + (_svmbir(study, case, arrays) if version else [])
        paragraphs += [f"## {case.name}, {case.scan.geometry.views} views", table(scans[case.name])]
    study.write(
        "peers",
        {"cap_seconds": study.cap, "svmbir": version, "scans": scans},
        *paragraphs,
        "Each run has a process of its own. Times leave out imports, files and scoring, and our "
        "cache is warm. Our methods have no options. A peer's best is chosen against the truth, "
        f"in a search capped at {study.cap:g} s; its time is that of the chosen run alone. SIRT "
        "has `MinConstraint` 0, negative pixels of CGLS are set to zero, and svmbir's `roi_radius` "
        "always reaches the image's corners. ASTRA's CPU algorithms use one core; the others may "
        "use all.",
        f"svmbir is version {version}." if version else "svmbir is not installed, so was skipped.",
    )


def _parallel(case: Case, incident: float = 2e4) -> Case:
    """A parallel scan of a case's truth, for those who have only the paper's data."""
    grid = case.scan.geometry
    side = max(grid.size)
    angles = np.linspace(0, np.pi, side, endpoint=False)
    rays = {"beam": "parallel", "angles": angles, "channels": 3 * side // 2, "pitch": grid.pixel}
    # From a finer grid, so that no method has the projector that made the scan.
    fine = rescale(case.image("truth"), 2, order=3, clip=False).clip(0)
    finer = am.Geometry(**rays, size=fine.shape, pixel=grid.pixel / 2)
    scan = am.simulate(fine, finer, incident=incident)
    scan = scan.replace(geometry=am.Geometry(**rays, size=grid.size, pixel=grid.pixel))
    return Case(f"{case.name}_parallel", scan, case.reference)


def _thinned(case: Case) -> Case:
    geometry = case.scan.geometry
    kept = slice(None, None, math.ceil(geometry.views * math.prod(geometry.size) / QUICK_WORK))
    fewer = geometry.replace(angles=geometry.angles[kept])
    counts, incident = np.broadcast_arrays(case.scan.readings, case.scan.incident)
    scan = case.scan.replace(geometry=fewer, counts=counts[kept], incident=incident[kept])
    return dataclasses.replace(case, scan=scan)


def plain_arrays(study: Study, scan: am.Scan, truth: np.ndarray, roi: Any = True) -> Path:
    """The scan for those who do not import this package."""
    geometry, path = scan.geometry, study.scratch / "plain.npz"
    arrays = {name: getattr(geometry, name) for name in ("angles", "pitch", "pixel", "offset")}
    arrays |= {"distances": geometry.distances} if geometry.is_fan else {}
    np.savez(path, sinogram=scan.line_integrals(), truth=truth, roi=roi, **arrays)
    return path


def _run(study: Study, case: Case, label: str, function: str, **arguments: Any) -> tuple[Row, Row]:
    """A row of the table, and all the figures of the run."""
    say(f"{case.name}: {label}")
    image, figures = run_method(study.scratch, function, **arguments)
    costs = study.timed(case, figures["seconds"]) | {"peak_gib": figures["peak_gib"]}
    return {"method": label} | case.score(image)._asdict() | costs, figures


def _ours(study: Study, case: Case) -> Iterator[Row]:
    case.scan.save(path := study.scratch / "scan.npz")
    for method, label in OURS.items():
        am.reconstruct(case.scan, method=method, iterations=1, device="cpu")  # fills the cache
        row, figures = _run(study, case, label, "ours", scan=path, method=method)
        yield row | {"iterations": len(figures["ends"]) or ""}


def _astra(study: Study, case: Case, arrays: Path) -> Iterator[Row]:
    for name, options in ASTRA.items():
        arguments = {"arrays": arrays, "name": name, "cap": study.cap} | options
        row, figures = _run(study, case, f"ASTRA {name}, best iteration", "astra_best", **arguments)
        yield row | {"iterations": figures["iterations"], "note": CAPPED * figures["capped"]}


def _svmbir(study: Study, case: Case, arrays: Path) -> list[Row]:
    # Its matrix takes minutes to build, so a second run into the same folder finds it there.
    matrices = study.output / "svmbir" / f"{case.name}-{case.scan.geometry.views}"

    def run(label: str, **options: Any) -> Row:
        options |= {"arrays": arrays, "svmbir_lib_path": matrices}
        return _run(study, case, f"svmbir, {label}", "svmbir_once", **options)[0]

    rows = [] if matrices.exists() else [run("defaults, first run") | {"note": "builds its matrix"}]
    rows.append(run("defaults"))
    tried: dict[int, Row] = {}  # by sharpness, until the best has a worse one on each side
    best, untried = 0, [0]
    while untried and (not tried or sum(row["seconds"] for row in tried.values()) < study.cap):
        label = f"transmission weights, sharpness {untried[0]}"
        tried[untried[0]] = run(label, weight_type="transmission", sharpness=float(untried[0]))
        best = min(tried, key=lambda sharpness: tried[sharpness]["rmse"])
        untried = [sharpness for sharpness in (best + 1, best - 1) if sharpness not in tried]
    note = f"the best of {min(tried)} to {max(tried)}" + f"; {CAPPED}" * bool(untried)
    return [*rows, tried[best] | {"note": note}]
