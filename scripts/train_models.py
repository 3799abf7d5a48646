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
    "cement and fly (the qim3d package, MIT), concrete (the spam package, GPL-3.0), a chest from "
    "TCIA RIDER Pilot, an abdomen (FNNDSC/data, Apache-2.0) and a thorax (the diffdrr package, MIT)"
)
NOTES = {
    2: f"Learned from {MAYO}; from slices of {VOLUMES}; and from drawn objects.",
    3: f"Learned from {VOLUMES}; and from drawn objects.",
}
REFINER_COUNTS = {2: {"scans": 750, "steps": 20_000}, 3: {}}
TRIAL_STEPS = 1500  # of the tuning of each depth


def as_published(data: Path, layers: int) -> am.Model:
    return am.learn(training_sets.mayo(data), layers, note=f"Learned from {MAYO}.")


def tuned_further(data: Path, name: str, steps: int, pace: float) -> am.Model:
    """What `tune` does, but from a model that is tuned already."""
    start = am.load_model(name)
    tuner = Tuner(start, start.recipe, training_sets.for_tuning(data, start.dimensions), seed=2)
    with threadpool_limits(1, "blas"):
        list(tuner.run(steps, pace))
    record = {"version": am.__version__, "tuning_steps": steps, "note": NOTES[start.dimensions]}
    return dataclasses.replace(tuner.model(), record=record)


def of_depth(data: Path, layers: int) -> am.Model:
    """A 3D model from nothing, to see what each layer earns."""
    objects, short = training_sets.for_tuning(data, 3), {"patches": 50_000, "iterations": 60}
    return am.learn(objects, layers, patch=(4, 4, 4), tune=TRIAL_STEPS, note=NOTES[3], **short)


def refiner(data: Path, dimensions: int) -> Refiner:
    """As `astra-mars learn --refiner` does it."""
    images = training_sets.real(data, dimensions)
    options = {"water": 1000, "threads": 1, "note": NOTES[dimensions]}
    return am.learn_refiner(images, dimensions, **options, **REFINER_COUNTS[dimensions])


SHIPPED = {
    "st": partial(as_published, layers=1),
    **{f"mars{layers}": partial(as_published, layers=layers) for layers in (2, 3, 5, 7)},
    "mars-2d-v3": partial(tuned_further, name="mars-2d", steps=1300, pace=0.6),
    "mars-3d-v2": partial(tuned_further, name="mars-3d", steps=2000, pace=0.5),
    **{f"refiner-{count}d-v2": partial(refiner, dimensions=count) for count in (2, 3)},
}
MAKERS = SHIPPED | {f"depth{layers}": partial(of_depth, layers=layers) for layers in (1, 2, 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHIPPED), help=f"of {', '.join(MAKERS)}")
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
