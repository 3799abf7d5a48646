"""The time of an iteration, by the depth of the model."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from common import best_in_turn, markdown_table, say, write_report
from matplotlib.figure import Figure

import astra_mars as am
from astra_mars.runtime.threads import cores

from .published import MODELS, SECONDS
from .study import Study

PATCHES = 100_000


def report(study: Study, training: Sequence[np.ndarray]) -> None:
    """With no `training` slices, only reconstruction is timed."""
    count, rounds = (3, 1) if study.quick else (11, 3)
    depths = [am.load_model(model).layers for model in MODELS]
    say("timing an iteration at each depth")
    ours = {"reconstruction": best_in_turn(partial(_reconstruction, study, count), MODELS, rounds)}
    if training:
        ours["learning"] = best_in_turn(partial(_learning, training, count), depths, rounds)
    rows = [
        [f"{job.capitalize()}, {whose}", *(f"{value:.3g}" for value in seconds[job])]
        for job in ours
        for whose, seconds in (("published", SECONDS), ("ours", ours))
    ]
    write_report(
        study.output / "depth",
        {"quick": study.quick, "cores": cores(), "pair_seconds": study.pair_seconds}
        | {"layers": depths, "published": SECONDS, "ours": ours},
        "# Seconds an iteration",
        markdown_table(["", *map(str.upper, MODELS)], rows),
        f"Reconstruction is one outer iteration of Algorithm 2 on {study.case.name}. The paper "
        f"used MATLAB on 28 cores, and learned from every patch. This run used {cores()} cores, on "
        f"which an ASTRA pair takes {study.pair_seconds:.3g} s, and at most {PATCHES:,} patches.",
        "![Time by depth](depth.png)",
    )
    _plot(depths, ours).savefig(study.output / "depth.png")


def _reconstruction(study: Study, count: int, model: str) -> float:
    result = study.run(model, solver="lalm", iterations=count, init=study.start_image("scan"))
    return _typical([step.seconds for step in result.history])


def _learning(training: Sequence[np.ndarray], count: int, layers: int) -> float:
    ends: list[float] = []

    def record(*_: Any) -> None:
        ends.append(time.perf_counter())

    am.learn(training, layers, patches=PATCHES, iterations=count, callback=record)
    return _typical(ends)


def _typical(ends: Sequence[float]) -> float:
    """From the times at which iterations ended; the first one, with its set-up, does not count."""
    return float(np.median(np.diff(ends)))


def _plot(depths: Sequence[int], ours: dict[str, list[float]]) -> Figure:
    figure = Figure((5.5 * len(ours), 4.2), dpi=110, layout="constrained")
    for axes, job in zip(figure.subplots(1, len(ours), squeeze=False)[0], ours, strict=True):
        axes.semilogy(depths, SECONDS[job], "s--", label="published: MATLAB, 28 cores")
        sample = ", sampled patches" if job == "learning" else ""
        axes.semilogy(depths, ours[job], "o-", label=f"ours: {cores()} cores{sample}")
        axes.set(title=job.capitalize(), xlabel="layers", ylabel="seconds an iteration")
        axes.set_xticks(depths)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
