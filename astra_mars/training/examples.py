"""What a model is learned from: the user's images or volumes, in the solver's units."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import checks
from ..errors import InputError
from ..model.patches import Box, patch_grid, sides
from ..readings.scale import intensity_scale

_PIECE, _LEAST_SLICES = 2**25, 24  # a tall stack is read in pieces of about this many voxels
_HELD = 2**28  # voxels, of the images that are held for tuning

log = logging.getLogger(__name__)


def shifted_hu(
    images: Iterable[Any], box: tuple[int, ...], water: float | None
) -> Iterator[np.ndarray]:
    """Each image or volume, as the box needs, with air at 0 and water at 1000."""
    kind = "image" if len(box) == 2 else "volume"
    if isinstance(images, np.ndarray) and images.ndim in (2, len(box)):
        images = [images]
    if isinstance(images, str) or not isinstance(images, Iterable):
        raise InputError(
            f"images: expected {len(box)}D arrays, got {type(images).__name__}; load them first"
        )
    for index, given in enumerate(images if len(box) == 2 else _stacked(images, box[0])):
        image = checks.array(f"{kind} {index}", given)
        if image.ndim != len(box) or min(patch_grid(image.shape, box)) < 1:
            raise InputError(
                f"{kind} {index}: expected a {len(box)}D array of at least "
                f"{' x '.join(map(str, box))}, the patch, got shape {image.shape}"
            )
        if image.min() < -200 and -image.min() > image.max() / 30:
            log.debug("%s %d is taken to be in HU", kind, index)
            yield np.maximum(image + 1000, 0)
        elif water is not None:
            yield image * (1000 / water)
        else:
            yield image * (1000 / (intensity_scale(image) or 1))


def _stacked(items: Iterable[Any], depth: int) -> Iterator[Any]:
    """Volumes as they are, and each run of slices that belong together as a volume."""
    for (shape, _), run in itertools.groupby(items, _origin):
        yield from _pieces(run, math.prod(shape), depth) if len(shape) == 2 else run  # noqa: B031


def _pieces(slices: Iterator[Any], pixels: int, depth: int) -> Iterator[np.ndarray]:
    most = max(_PIECE // max(1, pixels), _LEAST_SLICES)
    piece = list(itertools.islice(slices, most))
    while piece:
        following = list(itertools.islice(slices, most))
        if len(following) < depth:
            piece, following = piece + following, []
        yield np.stack(piece)
        piece = following


def _origin(item: Any) -> tuple[tuple[int, ...], Any]:
    """Slices from `load_images` know their series."""
    return np.shape(item), getattr(item, "series", None)


def reservoir(
    images: Iterable[np.ndarray], held: list[np.ndarray], seed: int
) -> Iterator[np.ndarray]:
    """Pass the images on, and keep in `held` a uniform sample of those that are not all air."""
    random, keys = np.random.default_rng(seed), []
    for image in images:
        yield image
        if image.max() > 0:
            held.append(image)
            keys.append(random.random())
        while len(held) > 1 and sum(each.size for each in held) > _HELD:
            last = int(np.argmax(keys))
            del held[last], keys[last]


def sample(
    images: Iterable[np.ndarray], box: Box, wanted: int | None, room: int, seed: int
) -> tuple[np.ndarray, int]:
    """The patches with the lowest random keys, as columns: a uniform sample in bounded memory."""
    random, length = np.random.default_rng(seed), math.prod(sides(box, 3))
    kept, keys, count = np.empty((0, length), np.float32), np.empty(0), 0
    for image in images:
        grid = patch_grid(image.shape, box)
        drawn = np.concat([keys, random.random(math.prod(grid))])
        if wanted is None or wanted >= len(drawn):
            chosen = np.arange(len(drawn))
        else:
            chosen = np.sort(np.argpartition(drawn, wanted)[:wanted])
        if len(chosen) > room:
            raise InputError(f"expected at most {room} patches, got more; sample with patches=")
        old, new = np.split(chosen, [np.searchsorted(chosen, len(keys))])
        windows = sliding_window_view(image, sides(box, image.ndim))
        fresh = windows[np.unravel_index(new - len(keys), grid)]
        kept = np.concat([kept[old], fresh.reshape(len(new), length)])
        keys, count = drawn[chosen], count + 1
    if not count or np.ptp(kept) == 0:
        got = "only flat ones" if count else "none"
        raise InputError(f"images: expected some with structure to learn from, got {got}")
    return kept.T, count
