"""The two hot kernels against what the machine can do, and where a run's time goes."""

import collections
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import best_seconds, say
from threadpoolctl import threadpool_info

import astra_mars as am
from astra_mars.runtime.threads import Workers

from .study import Row, Study, table

STAGES = {  # by the start of a module's path in the package, and of a function's name
    "projectors/matrix/replay.py:forward": "forward projection",
    "projectors/matrix/replay.py:adjoint": "back projection",
    "projectors/matrix/packing.py": "loading the matrix",
    "projectors/fbp.py": "FBP, for the scale and the start",
    "priors/": "code sweep",
    "solvers/preconditioner.py": "preconditioner",
    "solvers/": "the solver's arithmetic",
    "readings/": "checks, noise level and weights",
    "corrections/": "checks, noise level and weights",
}


def report(study: Study) -> None:
    case = study.main
    say(f"{case.name}: timing the kernels")
    run = am.Reconstructor(case.scan.geometry, operator="matrix").start(case.scan)
    solver = run.solver
    image, problem = solver.run(3 if study.quick else 15), solver.problem
    model = am.load_model(run.result().settings["model"])

    def timed(step: str, work: Callable[[], object]) -> Row:
        return {"step": step} | study.timed(case, best_seconds(work, 3 if study.quick else 7))

    def rated(row: Row, amount: float, limit: float, unit: str) -> Row:
        rate = amount / row["seconds"]
        rates = {"rate": f"{rate / 1e9:.1f} {unit}", "machine": f"{limit / 1e9:.1f} {unit}"}
        return row | rates | {"share": rate / limit}

    forward = timed("forward projection", lambda: problem.operator.forward(image))
    adjoint = timed("back projection", lambda: problem.operator.adjoint(problem.sinogram))
    rows = [timed("`A'W(Ax - y)`", lambda: problem.misfit(image))]
    rows.append(timed("code sweep", lambda: problem.penalty.update(image)))
    lifted = image + 1  # so that no patch is skipped as air
    sweep = timed("code sweep, with no air to skip", lambda: problem.penalty.update(lifted))
    stages = _profile(lambda: am.reconstruct(case.scan, operator="matrix"))

    # BLAS comes last, as its threads spin for a while afterwards.
    size, side = (2**26, 512) if study.quick else (2**30, 2048)
    bandwidth, multiply = _bytes_a_second(size), _flops_a_second(side)
    packed = problem.operator._packed
    matrix = packed.weights.nbytes + packed.steps.nbytes + packed.segments.nbytes
    flops = 2 * model.layers * model.patch**4 * int(np.prod(np.add(image.shape, 1 - model.patch)))
    flops //= model.recipe.stride if model.recipe else 1
    rows.append(rated(sweep, flops, multiply, "GFLOP/s"))
    rows += [rated(row, matrix, bandwidth, "GB/s") for row in (forward, adjoint)]
    study.write(
        "kernels",
        {"scan": case.name, "steps": rows, "profile": stages, "blas": _blas()}
        | {"matrix_bytes": matrix, "bytes_a_second": bandwidth}
        | {"sweep_flops": flops, "flops_a_second": multiply},
        table(rows),
        f"The scan is {case.name}, and each time is the best of several. A projection reads the "
        f"{matrix / 1e6:.0f} MB of the packed matrix once, for {len(packed.moves)} lanes; the "
        f"machine's rate is that of all cores reading {size >> 20} MiB. The sweep's rate counts "
        f"only its {model.layers} dense products a patch; the machine's is that of NumPy's "
        f"float32 product of two {side} x {side} matrices, by {_blas()}. A BLAS kernel with "
        "narrower vectors than ours can be passed.",
        "## One default run, warm, by stage",
        table(stages),
    )


def _bytes_a_second(size: int) -> float:
    workers, values = Workers(), np.ones(size // 4, np.int32)
    parts = np.array_split(values, workers.threads)
    return values.nbytes / best_seconds(lambda: workers.map(np.max, parts), 5)


def _flops_a_second(side: int) -> float:
    a, b, out = np.ones((3, side, side), np.float32)
    return 2 * side**3 / best_seconds(lambda: np.matmul(a, b, out=out), 5)


def _blas() -> str:
    names = {
        f"{found['internal_api']} with its {found.get('architecture', 'own')} kernel"
        for found in threadpool_info()
        if found["user_api"] == "blas"
    }
    forced = " (set by OPENBLAS_CORETYPE)" * ("OPENBLAS_CORETYPE" in os.environ)
    return (" or ".join(sorted(names)) or "the system's BLAS") + forced


def _profile(work: Callable[[], object]) -> list[Row]:
    """Samples this thread's stack. The time since the last sample goes to its innermost stage."""
    seconds: dict[str, float] = collections.defaultdict(float)
    thread, done = threading.get_ident(), threading.Event()
    package = f"{Path(am.__file__).parent}/"

    def sample() -> None:
        last = time.perf_counter()
        while not done.wait(0.003):
            codes = (f.f_code for f, _ in traceback.walk_stack(sys._current_frames()[thread]))
            places = (f"{c.co_filename.removeprefix(package)}:{c.co_name}" for c in codes)
            stages = (STAGES[s] for place in places for s in STAGES if place.startswith(s))
            now = time.perf_counter()
            seconds[next(stages, "the rest")] += now - last
            last = now

    with ThreadPoolExecutor(1) as pool:
        sampler = pool.submit(sample)
        try:
            work()
        finally:
            done.set()
        sampler.result()
    return [
        {"stage": stage, "seconds": spent, "share": spent / sum(seconds.values())}
        for stage, spent in sorted(seconds.items(), key=lambda item: -item[1])
    ]
