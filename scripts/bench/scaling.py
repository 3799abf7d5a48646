"""How the cost grows with the model's depth and with cores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from common import best_in_turn, say
from paper.published import MODELS

import astra_mars as am
from astra_mars.runtime.threads import cores

from .study import Row, Study, table


def report(study: Study) -> None:
    count, rounds = (5, 1) if study.quick else (9, 5)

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
        {"scan": study.main.name, "depths": depths, "cores": threads},
        f"## One iteration on {study.main.name}, by depth",
        table(depths),
        f"## One iteration on {study.main.name}, by cores",
        table(threads),
        f"An iteration's time is the mean of iterations 2 to {count}. By depth and by cores it is "
        f"the best of {rounds}, taken in turn.",
    )


def _mean_step(ends: Sequence[float]) -> float:
    return float(np.diff(ends).mean())
