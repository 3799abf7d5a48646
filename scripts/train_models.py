#!/usr/bin/env python3
"""Make the shipped models again. `docs/learning.md` says what each is."""

import argparse
import dataclasses
import time
from functools import partial
from pathlib import Path

import training_sets
from threadpoolctl import threadpool_limits

import astra_mars as am
from astra_mars.model.recipe_rules import default_recipe
from astra_mars.training.tuner import Tuner

MAYO = (
    "seven slices of the 2016 NIH-AAPM-Mayo Clinic Low Dose CT Grand Challenge "
    "(C. McCollough, Mayo Clinic), as chosen by Yang, Long and Ravishankar"
)
VOLUMES = (
    "cement and fly (the qim3d package, MIT), concrete (the spam package, GPL-3.0) "
    "and a chest from TCIA RIDER Pilot"
)
NOTE_2D, STEPS_2D = f"Learned from {MAYO}; from slices of {VOLUMES}; and from phantoms.", 4800


def as_published(data: Path, layers: int) -> am.Model:
    return am.learn(training_sets.mayo(data), layers, note=f"Learned from {MAYO}.")


def for_slices(data: Path) -> am.Model:
    """What `tune` does, but from a model that is tuned already."""
    start = am.load_model("mars3-tuned")
    recipe = dataclasses.replace(default_recipe(start), stride=2)
    tuner = Tuner(start, recipe, training_sets.images(data), seed=1)
    with threadpool_limits(1, "blas"):
        steps = len(list(tuner.run(STEPS_2D)))
    record = {"version": am.__version__, "tuning_steps": steps, "note": NOTE_2D}
    return dataclasses.replace(tuner.model(), record=record)


def for_volumes(data: Path) -> am.Model:
    volumes, note = training_sets.volumes(data), f"Learned from {VOLUMES}."
    return am.learn(volumes, 1, patch=(4, 4, 4), iterations=100, tune=3000, water=1000, note=note)


MAKERS = {
    "st": partial(as_published, layers=1),
    **{f"mars{layers}": partial(as_published, layers=layers) for layers in (2, 3, 5, 7)},
    "mars-2d": for_slices,
    "mars-3d": for_volumes,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MAKERS), help="models (default: all)")
    parser.add_argument("--data", type=Path, required=True, help="holds the training images")
    parser.add_argument("-o", "--output", type=Path, default=Path("models"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        start = time.perf_counter()
        MAKERS[name](args.data).save(args.output / f"{name}.npz")
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
