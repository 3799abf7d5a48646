"""The job of learning a model from images."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import checks
from ..errors import InputError
from ..model.file import MAX_LAYERS, MAX_PATCH, Model
from ..model.learner import Learner
from ..preprocess.scale import intensity_scale
from ..runtime.threads import Workers
from ..version import __version__

MAX_BYTES = 12 * 2**30  # of patches and codes
_PUBLISHED = {  # the paper's thresholds for its Mayo slices, by depth
    1: (100,),
    2: (80, 60),
    3: (60, 60, 40),
    5: (100, 100, 80, 80, 60),
    7: (150, 140, 130, 120, 110, 100, 90),
}

log = logging.getLogger(__name__)


def learn(
    images: Iterable[Any],
    layers: int = 5,
    *,
    patch: int = 8,
    thresholds: Sequence[float] | None = None,
    sparsity: float | Sequence[float] | None = None,
    patches: int | None = 100_000,
    iterations: int = 400,
    seed: int = 0,
    water: float | None = None,
    threads: int | None = None,
    callback: Callable[[int, float], Any] | None = None,
    note: str = "",
) -> Model:
    """Learn a MARS model from clean images.

    Args:
        images: 2D arrays, read once. One that reaches far below zero is taken to be in HU.
        layers: the depth; 1 is a single transform.
        patch: the side of a patch.
        thresholds: one a layer, in thousandths of water. By default they are the paper's.
        sparsity: in their place, the share of codes to keep; one for all layers, or one for each.
            The thresholds follow it for the first half of the run, which may raise the cost, and
            then stand.
        patches: how many to sample, with `seed`; None takes all.
        water: water's attenuation in the images' unit. By default each image's own scale.
        callback: gets the iteration and the cost, and may return True to stop.
        note: kept in the model's record; the place for credit.
    """
    from threadpoolctl import threadpool_limits

    layers = checks.integer("layers", layers, 1, MAX_LAYERS)
    patch = checks.integer("patch", patch, 2, MAX_PATCH)
    iterations, seed = checks.integer("iterations", iterations), checks.integer("seed", seed, 0)
    water = None if water is None else checks.number("water", water, positive=True)
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, got {type(callback).__name__}")
    target = _target(sparsity, thresholds, layers)
    if target is None:
        default = _PUBLISHED.get(layers, np.linspace(100, 60, layers))
        given = default if thresholds is None else thresholds
        thresholds = checks.per_layer("thresholds", given, layers)
    room = MAX_BYTES // (4 * patch**2 * (2 * layers + 3))
    wanted = None if patches is None else checks.integer("patches", patches, 1, room)
    workers = Workers(threads)
    sample, count = _sample(_shifted_hu(images, patch, water), patch, wanted, room, seed)

    learner, costs = Learner(sample, layers, workers, thresholds, target), []
    with threadpool_limits(1, "blas"):  # the workers are the threads
        for iteration in range(1, iterations + 1):
            costs.append(learner.step())
            if iteration >= iterations / 2:
                learner.target = None
            if callback is not None and callback(iteration, costs[-1]) in (True, np.True_):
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
    return Model(np.stack(learner.transforms), np.array(learner.thresholds), record)


def _target(sparsity: Any, thresholds: Any, layers: int) -> list[float] | None:
    if sparsity is None:
        return None
    if thresholds is not None:
        raise InputError("expected thresholds or sparsity, got both")
    shares = np.ravel(sparsity).repeat(layers if np.size(sparsity) == 1 else 1)
    return [
        checks.number("sparsity", s, 1e-6, 1) for s in checks.per_layer("sparsity", shares, layers)
    ]


def _shifted_hu(images: Iterable[Any], patch: int, water: float | None) -> Iterator[np.ndarray]:
    """Each image with air at 0 and water at 1000."""
    if isinstance(images, np.ndarray) and images.ndim == 2:
        images = [images]
    if isinstance(images, str) or not isinstance(images, Iterable):
        raise InputError(
            f"images: expected 2D arrays, got {type(images).__name__}; load them first"
        )
    for index, given in enumerate(images):
        image = checks.array(f"image {index}", given)
        if image.ndim != 2 or min(image.shape) < patch:
            raise InputError(
                f"image {index}: expected a 2D array at least {patch} wide, got shape {image.shape}"
            )
        if image.min() < -200 and -image.min() > image.max() / 30:
            log.debug("image %d is taken to be in HU", index)
            yield np.maximum(image + 1000, 0)
        elif water is not None:
            yield image * (1000 / water)
        else:
            yield image * (1000 / (intensity_scale(image) or 1))


def _sample(
    images: Iterable[np.ndarray], patch: int, wanted: int | None, room: int, seed: int
) -> tuple[np.ndarray, int]:
    """The patches with the lowest random keys, as columns: a uniform sample in bounded memory."""
    random = np.random.default_rng(seed)
    kept, keys, count = np.empty((0, patch * patch), np.float32), np.empty(0), 0
    for image in images:
        windows = sliding_window_view(image, (patch, patch))
        drawn = np.concat([keys, random.random(windows.shape[0] * windows.shape[1])])
        chosen = np.sort(np.argsort(drawn)[:wanted])
        if len(chosen) > room:
            raise InputError(f"expected at most {room} patches, got more; sample with patches=")
        old, new = np.split(chosen, [np.searchsorted(chosen, len(keys))])
        fresh = windows[np.unravel_index(new - len(keys), windows.shape[:2])]
        kept = np.concat([kept[old], fresh.reshape(len(new), patch * patch)])
        keys, count = drawn[chosen], count + 1
    if not count or np.ptp(kept) == 0:
        got = "only flat ones" if count else "none"
        raise InputError(f"images: expected some with structure to learn from, got {got}")
    return kept.T, count
