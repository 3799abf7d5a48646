"""Algorithm 2 beside the fast solver, on the same cost and from the same image."""

from typing import Any

import numpy as np
from common import markdown_table, say, write_report
from matplotlib.figure import Figure

from .study import QUICK_ITERATIONS, Study

MODEL = "mars5"
NAMES = {"lalm": "Algorithm 2", "fast": "Fast solver"}
STARTS = {"scan": "our EP image of the scan", "authors": "the authors' EP image"}


def report(study: Study, start: str, coded: bool) -> None:
    traces = {solver: _trace(study, solver, start, coded) for solver in NAMES}
    rows = [
        [
            NAMES[solver],
            len(trace["cost"]),
            f"{trace['seconds'][-1]:.1f}",
            f"{trace['seconds'][-1] / study.pair_seconds:.1f}",
            f"{trace['cost'][-1]:.5e}",
            f"{trace['rmse'][-1]:.2f}",
        ]
        for solver, trace in traces.items()
    ]
    title = f"{MODEL.upper()} on {study.case.name}, from {STARTS[start]}" + " and its codes" * coded
    write_report(
        study.output / "solvers",
        {"quick": study.quick, "case": study.case.name, "start": start, "coded": coded}
        | {"pair_seconds": study.pair_seconds, "solvers": traces},
        f"# {title}",
        *study.notes,
        markdown_table(
            ["Solver", "Iterations", "Seconds", "ASTRA pairs", "Cost", "RMSE, HU"], rows
        ),
        "As printed, Algorithm 2 starts from zero codes, so its first update pulls the image "
        "towards zero. `--code-start` avoids that.",
        "![Error and cost against time](solvers.png)",
    )
    _plot(traces, title).savefig(study.output / "solvers.png")


def _trace(study: Study, solver: str, start: str, coded: bool) -> dict[str, list[float]]:
    trace: dict[str, list[float]] = {"seconds": [], "cost": [], "rmse": []}

    def record(step: Any, image: np.ndarray) -> None:
        for name, value in zip(
            trace, (step.seconds, step.cost, study.case.rmse(image)), strict=True
        ):
            trace[name].append(float(value))
        if step.iteration % 100 == 0:
            say(f"{NAMES[solver]}: iteration {step.iteration}, {trace['rmse'][-1]:.2f} HU")

    options = {"solver": solver, "init": study.start_image(start)}
    study.run(MODEL, iterations=1, **options)  # so that compiling is not timed
    count = QUICK_ITERATIONS if study.quick else None
    study.run(MODEL, iterations=count, code_start=coded, callback=record, **options)
    return trace


def _plot(traces: dict[str, Any], title: str) -> Figure:
    figure = Figure((11, 4.2), dpi=110, layout="constrained")
    figure.suptitle(title)
    error, cost = figure.subplots(1, 2, sharex=True)
    lowest = min(min(trace["cost"]) for trace in traces.values())
    for solver, trace in traces.items():
        error.plot(trace["seconds"], trace["rmse"], label=NAMES[solver])
        cost.plot(trace["seconds"], np.divide(trace["cost"], lowest) - 1)
    error.set(xscale="log", xlabel="seconds", ylabel="RMSE, HU")
    # The first errors of Algorithm 2 would flatten the rest.
    least = min(min(trace["rmse"]) for trace in traces.values())
    error.set_ylim(0.95 * least, 1.5 * max(trace["rmse"][-1] for trace in traces.values()))
    cost.set(xlabel="seconds", ylabel="cost, relative excess over the lowest reached")
    cost.set_yscale("symlog", linthresh=1e-4)
    cost.set_ylim(bottom=0)
    error.legend()
    for axes in (error, cost):
        axes.grid(alpha=0.3)
    return figure
