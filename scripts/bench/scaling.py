"""How the cost grows with the image, with the model's depth and with cores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from common import best_in_turn, say
from paper.published import MODELS

import astra_mars as am
from astra_mars.runtime.threads import cores

from .apart import run_method
from .study import Row, Study, table

SIDES, QUICK_SIDES = (256, 512, 1024, 2048), (256, 512)
VIEWS = 64
DISCS = ((0, 0, 130, 0.02), (50, 20, 30, 0.01), (-40, -30, 40, -0.012))  # x, y, radius, attenuation


def report(study: Study) -> None:
    count, rounds = (5, 1) if study.quick else (9, 5)
    am.reconstruct(_scan(64), iterations=1, device="cpu", cache=False)  # compiles the kernels
    sizes = [_by_size(study, side, count) for side in (QUICK_SIDES if study.quick else SIDES)]

    def iterations(option: str, values: Sequence[Any]) -> list[Row]:
        say(f"{study.main.name}: timing an iteration by {option}")

        def seconds(value: Any) -> float:
            options = {"iterations": count, "device": "cpu", option: value}
            history = am.reconstruct(study.main.scan, **options).history
            return _mean_step([step.seconds for step in history])

        best = zip(values, best_in_turn(seconds, values, rounds), strict=True)
        return [{option: value} | study.timed(study.main, least) for value, least in best]

    counts = sorted({min(2**k, cores()) for k in range(cores().bit_length() + 1)})
    depths, threads = iterations("model", MODELS), iterations("threads", counts)
    threads = [row | {"speedup": threads[0]["seconds"] / row["seconds"]} for row in threads]
    study.write(
        "scaling",
        {"views": VIEWS, "sizes": sizes, "scan": study.main.name}
        | {"depths": depths, "cores": threads},
        "## By pixels a side",
        table(sizes),
        f"Discs in a flat fan beam, with only {VIEWS} views at every size and 1.5 channels a "
        "pixel. Projections cost in proportion to the views, and with many more a large matrix "
        "passes the memory budget, so that ASTRA's projector takes over. Set-up is all that comes "
        "before the first iteration, with no matrix in the cache.",
        f"## One iteration on {study.main.name}, by depth",
        table(depths),
        f"## One iteration on {study.main.name}, by cores",
        table(threads),
        f"An iteration's time is the mean of iterations 2 to {count}. By depth and by cores it is "
        f"the best of {rounds}, taken in turn.",
    )


def _by_size(study: Study, side: int, count: int) -> Row:
    say(f"timing {side} pixels a side")
    scan, path = _scan(side), study.scratch / "discs.npz"
    scan.save(path)
    _, figures = run_method(study.scratch, "ours", scan=path, iterations=count, cache=False)
    return {
        "side": side,
        "operator": figures["operator"],
        "setup_seconds": figures["seconds"] - figures["ends"][-1],
        "iteration_seconds": _mean_step(figures["ends"]),
        "pair_seconds": study.pair_seconds(scan.geometry),
        "peak_gib": figures["peak_gib"],
    }


def _mean_step(ends: Sequence[float]) -> float:
    return float(np.diff(ends).mean())


def _scan(side: int, incident: float = 1e5) -> am.Scan:
    """From exact line integrals, which cost nothing at any size."""
    geometry = am.Geometry(
        beam="fan-flat",
        angles=np.linspace(0, 2 * np.pi, VIEWS, endpoint=False),
        channels=3 * side // 2,
        pitch=600 / side,
        size=(side, side),
        pixel=300 / side,
        source_to_axis=600,
        source_to_detector=1200,
    )
    normal, distance = geometry.ray_lines(np.arange(geometry.channels))
    integrals = sum(
        2 * attenuation * np.sqrt(np.maximum(radius**2 - (normal @ [x, y] - distance) ** 2, 0))
        for x, y, radius, attenuation in DISCS
    )
    counts = np.random.default_rng(0).poisson(incident * np.exp(-integrals))
    return am.Scan(geometry, counts=counts, incident=incident)
