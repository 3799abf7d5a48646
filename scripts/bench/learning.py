"""The time that it takes to learn a model."""

import time
from typing import Any

import numpy as np
from common import say

import astra_mars as am

from .study import Study, table


def report(study: Study) -> None:
    if not (slices := [np.load(path) for path in sorted(study.data.glob("paper/training/*.npy"))]):
        say("skipping learning: it needs paper/training/*.npy")
        return
    say("learning MARS5")
    costs, start = [], time.perf_counter()
    options: dict[str, Any] = {"iterations": 10} if study.quick else {}
    am.learn(slices, layers=5, callback=lambda _, cost: costs.append(cost), **options)
    row = {"slices": len(slices), "iterations": len(costs), "seconds": time.perf_counter() - start}
    study.write("learning", row, table([row]), "Five layers, from the default sample of patches.")
