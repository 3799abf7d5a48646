"""The job of learning a model or a refiner from images."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..model import recipe_rules
from ..model.file import MAX_LAYERS, Model, checked_box
from ..model.learner import Learner
from ..model.refiner import Refiner
from ..runtime.threads import Workers
from ..version import __version__
from . import examples
from .pairs import pairs
from .tuner import Tuner

MAX_BYTES = 12 * 2**30  # of patches and codes
TUNING_STEPS = 1500
# A network overrates its corrections of objects that it has not seen, so only this share is kept.
_CAUTION = 0.75
_MOST_SCANS = 4000  # for a refiner; each takes up to 2 MB
_PUBLISHED = {  # the paper's thresholds for its Mayo slices, by depth
    1: (100,),
    2: (80, 60),
    3: (60, 60, 40),
    5: (100, 100, 80, 80, 60),
    7: (150, 140, 130, 120, 110, 100, 90),
}


def learn(
    images: Iterable[Any],
    layers: int = 5,
    *,
    patch: int | Sequence[int] = 8,
    thresholds: Sequence[float] | None = None,
    sparsity: float | Sequence[float] | None = None,
    patches: int | None = 100_000,
    iterations: int = 400,
    tune: bool | int = False,
    seed: int = 0,
    water: float | None = None,
    threads: int | None = None,
    callback: Callable[[int, float], Any] | None = None,
    note: str = "",
) -> Model:
    """Learn a MARS model from clean images.

    Args:
        images: 2D arrays, read once. One that reaches far below zero is taken to be in HU. A patch
            of three sides takes volumes, or their slices in order.
        layers: the depth; 1 is a single transform.
        patch: the side of a square patch, or (rows, columns), or (slices, rows, columns).
        thresholds: one a layer, in thousandths of water. By default they are the paper's.
        sparsity: in their place, the share of codes to keep; one for all layers, or one for each.
            The thresholds follow it for the first half of the run, which may raise the cost, and
            then stand.
        patches: how many to sample, with `seed`; None takes all.
        tune: go on to tune the transforms and their recipe for a low error after reconstruction.
            True takes 1500 steps, and a number that many.
        water: water's attenuation in the images' unit. By default each image's own scale.
        callback: gets the iteration and the cost, and may return True to stop. Steps of tuning
            count on from the last iteration, with their error as the cost.
        note: kept in the model's record; the place for credit.
    """
    from threadpoolctl import threadpool_limits

    layers = checks.integer("layers", layers, 1, MAX_LAYERS)
    box = checked_box(patch)
    iterations, seed = checks.integer("iterations", iterations), checks.integer("seed", seed, 0)
    steps = TUNING_STEPS * int(tune) if isinstance(tune, bool | np.bool_) else tune
    steps = checks.integer("tune", steps, 0)
    water = None if water is None else checks.number("water", water, positive=True)
    stop = _stopper(callback)
    target = _target(sparsity, thresholds, layers)
    if target is None:
        default = _PUBLISHED.get(layers, np.linspace(100, 60, layers))
        given = default if thresholds is None else thresholds
        thresholds = checks.per_layer("thresholds", given, layers)
    room = MAX_BYTES // (4 * math.prod(box) * (2 * layers + 3))
    wanted = None if patches is None else checks.integer("patches", patches, 1, room)
    workers = Workers(threads)
    shifted, held = examples.shifted_hu(images, box, water), list[np.ndarray]()
    shifted = examples.reservoir(shifted, held, seed) if steps else shifted
    sample, count = examples.sample(shifted, box, wanted, room, seed)

    learner, costs = Learner(sample, layers, workers, thresholds, target, box), []
    with threadpool_limits(1, "blas"):  # the workers are the threads
        for iteration in range(1, iterations + 1):
            costs.append(learner.step())
            if iteration >= iterations / 2:
                learner.target = None
            if stop(iteration, costs[-1]):
                steps = 0
                break
    record = {
        "version": __version__,
        "images": count,
        "patches": sample.shape[1],
        "seed": seed,
        "iterations": len(costs),
        "target_sparsity": target,
        "sparsity": learner.sparsity,
        "cost": costs,
        "note": str(note),
    }
    model = Model(np.stack(learner.transforms), np.array(learner.thresholds), record, box=box)
    if not steps:
        return model
    with threadpool_limits(1, "blas"):  # the matrices are small
        tuner = Tuner(model, recipe_rules.default_recipe(model), held, seed)
        for step, error in enumerate(tuner.run(steps), 1):
            if stop(iterations + step, error):
                break
    record |= {"tuning_steps": step}
    return dataclasses.replace(tuner.model(), thresholds=model.thresholds, record=record)


def learn_refiner(
    images: Iterable[Any],
    dimensions: int = 2,
    *,
    scans: int = 1500,
    steps: int = 24_000,
    seed: int = 0,
    water: float | None = None,
    threads: int | None = None,
    callback: Callable[[int, float], Any] | None = None,
    note: str = "",
) -> Refiner:
    """Train a refiner for the default model, on clean images and on drawn objects.

    It needs PyTorch. `save(path)` writes the result, and the option `refiner` takes that path.

    Args:
        images: as for `learn`: 2D arrays, or for 3 `dimensions` volumes or their slices in order.
        scans: how many small scans to simulate and reconstruct.
        steps: of the training on those.
        callback: gets a count, of the scans and then on through the steps, and an error. It may
            return True to stop.
    """
    dimensions = checks.integer("dimensions", dimensions, 2, 3)
    scans, steps = checks.integer("scans", scans, 1, _MOST_SCANS), checks.integer("steps", steps)
    water = None if water is None else checks.number("water", water, positive=True)
    threads = Workers(threads).threads
    seed, stop = checks.integer("seed", seed, 0), _stopper(callback)
    try:
        from .network import Trainer, thread_limit, untrained
    except ImportError as error:
        raise InputError(
            f"training a refiner needs PyTorch ({error}): pip install 'astra-mars[train]'"
        ) from None
    held: list[np.ndarray] = []
    shifted = examples.shifted_hu(images, (4,) * dimensions, water)
    count = sum(1 for _ in examples.reservoir(shifted, held, seed))
    if not any(np.ptp(image) for image in held):
        got = "only flat ones" if count else "none"
        raise InputError(f"images: expected some with structure to learn from, got {got}")

    random = np.random.default_rng(seed)
    trainer = Trainer(untrained(dimensions, random), random)
    errors = itertools.chain(map(trainer.add, pairs(held, seed, range(scans))), trainer.run(steps))
    with thread_limit(threads):
        for done, cost in enumerate(errors, 1):
            if stop(done, cost):
                break
    record = {"version": __version__, "images": count, "scans": min(done, scans)}
    record |= {"steps": max(done - scans, 0), "seed": seed, "note": str(note)}
    trained = trainer.refiner(record)
    return dataclasses.replace(trained, tail=_CAUTION * trained.tail)


def _stopper(callback: Any) -> Callable[[int, float], bool]:
    """Calls the callback, if there is one, and says whether it asks to stop."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, got {type(callback).__name__}")
    return lambda *progress: callback is not None and callback(*progress) in (True, np.True_)


def _target(sparsity: Any, thresholds: Any, layers: int) -> list[float] | None:
    if sparsity is None:
        return None
    if thresholds is not None:
        raise InputError("expected thresholds or sparsity, got both")
    shares = np.ravel(sparsity).repeat(layers if np.size(sparsity) == 1 else 1)
    return [
        checks.number("sparsity", s, 1e-6, 1) for s in checks.per_layer("sparsity", shares, layers)
    ]
