#!/usr/bin/env python3
"""Make the shipped models and refiners again. `docs/learning.md` says what each is."""

import argparse
import dataclasses
import time
from functools import partial
from pathlib import Path

import training_sets
from threadpoolctl import threadpool_limits

import astra_mars as am
from astra_mars.model.refiner import Refiner
from astra_mars.training.tuner import Tuner

MAYO = (
    "seven slices of the 2016 NIH-AAPM-Mayo Clinic Low Dose CT Grand Challenge "
    "(C. McCollough, Mayo Clinic), as chosen by Yang, Long and Ravishankar"
)
VOLUMES = (
    "cement and fly (the qim3d package, MIT), concrete (the spam package, GPL-3.0) "
    "and a chest from TCIA RIDER Pilot"
)
MORE = "an abdomen (FNNDSC/data, Apache-2.0) and a thorax (the diffdrr package, MIT)"
NOTES = {
    2: f"Learned from {MAYO}; from slices of {VOLUMES}; of {MORE}; and from drawn objects.",
    3: f"Learned from {VOLUMES}; from {MORE}; and from drawn objects.",
}
TUNING_STEPS, TUNING_PACE = 700, 0.7


def as_published(data: Path, layers: int) -> am.Model:
    return am.learn(training_sets.mayo(data), layers, note=f"Learned from {MAYO}.")


def for_slices(data: Path) -> am.Model:
    """What `tune` does, but from a model that is tuned already."""
    start = am.load_model("mars-2d")
    tuner = Tuner(start, start.recipe, training_sets.for_tuning(data), seed=2)
    with threadpool_limits(1, "blas"):
        steps = len(list(tuner.run(TUNING_STEPS, TUNING_PACE)))
    record = {"version": am.__version__, "tuning_steps": steps, "note": NOTES[2]}
    return dataclasses.replace(tuner.model(), record=record)


def for_volumes(data: Path) -> am.Model:
    volumes, note = training_sets.first_volumes(data), f"Learned from {VOLUMES}."
    return am.learn(volumes, 1, patch=(4, 4, 4), iterations=100, tune=3000, water=1000, note=note)


def refiner(data: Path, dimensions: int) -> Refiner:
    """As `astra-mars learn --refiner` does it."""
    images = (training_sets.all_images if dimensions == 2 else training_sets.all_volumes)(data)
    return am.learn_refiner(images, dimensions, water=1000, note=NOTES[dimensions])


MAKERS = {
    "st": partial(as_published, layers=1),
    **{f"mars{layers}": partial(as_published, layers=layers) for layers in (2, 3, 5, 7)},
    "mars-2d-v2": for_slices,
    "mars-3d": for_volumes,
    **{f"refiner-{count}d": partial(refiner, dimensions=count) for count in (2, 3)},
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
