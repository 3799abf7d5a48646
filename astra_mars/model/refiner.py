"""The refiner: a small network that corrects a PWLS-MARS image, and its file.

It folds each 2 x 2 (x 2) pixels into one cell of many channels, passes the cells through residual
blocks, and unfolds them. It has no biases and sees no local mean, so a flat image with no residual
gets no correction. `training/network.py` has its twin in PyTorch.
"""

import functools
import itertools
import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.device import Array, namespace
from ..runtime.files import PathLike, atomic, read_npz
from ..runtime.threads import Workers
from . import convolution
from .shipped import load

FORMAT_VERSION = 2
PRETRAINED = "refiner-2d", "refiner-3d", "refiner-2d-v2", "refiner-3d-v2"
FEATURES = 6
_MEAN_REACH = 2  # pixels each way, of the local mean that is taken off
_AIR = 60.0  # below this the image is near its lower bound, where its errors are one-sided
_USUAL_ERROR, _ERROR_FALL = 40.0, 0.4  # the image's error at k = 1, and its fall as a power of k
_DETAIL_GAIN, _RESIDUAL_GAIN, _CERTAINTY_GAIN = 0.2, 0.7, 0.7
_DENSEST, _SPARSEST = 3000.0, 4.0  # as in training; a metal pin's full edge would cause a halo
_MOST_CERTAIN = 5.0  # past this k, the error is that of the grid and no longer the noise's
_TILE = {2: (1024, 1024), 3: (152, 152, 152)}  # the largest; with its halo it takes 0.7 GiB


@dataclass(frozen=True, eq=False)
class Refiner:
    """Kernels have the shape (2, 2[, 2], channels in, channels out).

    Attributes:
        head: from the folded features to the channels.
        blocks: (blocks, 2, ...), the two kernels of each residual block.
        tail: from the channels to the folded correction.
        record: how the refiner was made.
    """

    head: np.ndarray = field(repr=False)
    blocks: np.ndarray = field(repr=False)
    tail: np.ndarray = field(repr=False)
    record: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        kernels = {n: checks.array(n, getattr(self, n)) for n in ("head", "blocks", "tail")}
        if kernels["head"].ndim not in (4, 5):
            raise InputError(f"head: expected 4 or 5 axes, got shape {kernels['head'].shape}")
        taps, channels = (2,) * (kernels["head"].ndim - 2), kernels["head"].shape[-1]
        shapes = {
            "head": (*taps, FEATURES * math.prod(taps), channels),
            "blocks": (*kernels["blocks"].shape[:1], 2, *taps, channels, channels),
            "tail": (*taps, channels, math.prod(taps)),
        }
        for name, shape in shapes.items():
            if kernels[name].shape != shape:
                raise InputError(f"{name}: expected shape {shape}, got {kernels[name].shape}")
        checks.assign(self, **kernels)

    @property
    def dimensions(self) -> int:
        return self.head.ndim - 2

    @property
    def halo(self) -> int:
        """How many pixels away the input can still change the correction."""
        return _MEAN_REACH + 2 * (len(self.blocks) + 2)

    def __call__(
        self,
        image: Array,
        residual: Array,
        certainty: Array,
        undersampling: float = 1.0,
        workers: Workers | None = None,
    ) -> Array:
        """The correction to add to `image`. All are in the solver's units, and of one shape.

        A part of an image gets the same correction as the whole, if it starts at even indices and
        has `halo` pixels to spare on each side.

        Args:
            residual: the FBP of y - Ax, with a bare ramp filter.
            certainty: k.
            undersampling: the image's width over the number of views; at least 1.
        """
        xp = namespace(image)
        on_cpu = functools.partial(convolution.compiled, workers or Workers(1))
        convolve = on_cpu if xp is np else convolution.convolved
        kernels = [xp.asarray(kernel) for kernel in (self.head, self.blocks, self.tail)]
        correction = xp.zeros_like(image)
        sides = zip(image.shape[-self.dimensions :], _TILE[self.dimensions], strict=True)
        for spans in itertools.product(*(_spans(n, most, self.halo) for n, most in sides)):
            tile, read, kept = zip(*spans, strict=True)
            for index in np.ndindex(image.shape[: -self.dimensions]):  # a 2D refiner's slices
                part = index + read
                given = features(image[part], residual[part], certainty[part], undersampling)
                correction[index + tile] = _network(given, convolve, *kernels)[kept]
        return correction

    def save(self, path: PathLike) -> None:
        """Write the refiner's file, whole or not at all."""
        arrays: dict[str, Any] = {"head": self.head, "blocks": self.blocks, "tail": self.tail}
        arrays |= {"refiner_version": FORMAT_VERSION, "record": json.dumps(self.record)}
        with atomic(path) as draft, open(draft, "wb") as file:
            np.savez(file, **arrays)


def features(image: Array, residual: Array, certainty: Array, undersampling: float) -> Array:
    """What the network sees, along a new last axis. All have about the size of the image's error.

    How much the penalty blurs depends on the noise and on the number of views. The network sees
    those only as factors of the detail, so that they alone can cause no correction.
    """
    xp = namespace(image)
    detail, certainty = _detail(xp.minimum(image, _DENSEST)), xp.minimum(certainty, _MOST_CERTAIN)
    strong, error = _DETAIL_GAIN * detail, _USUAL_ERROR * certainty**-_ERROR_FALL
    seen = [
        strong,
        _detail(xp.minimum(xp.maximum(image, 0.0), _AIR)),
        _RESIDUAL_GAIN * residual * certainty ** (1 - _ERROR_FALL),
        detail / xp.sqrt(1 + xp.abs(detail) / error),  # faint detail whole, and edges subdued
        strong * xp.log(certainty) * _CERTAINTY_GAIN,
        strong * math.log(min(undersampling, _SPARSEST)),
    ]
    return xp.stack(seen, axis=-1)


def _network(given: Array, convolve: Any, *kernels: Array) -> Array:
    """The correction, from the `features`."""
    xp, size = namespace(given), given.shape[:-1]
    # The sides become even, and long enough for two cells, with one more pixel at each end.
    padded = xp.zeros((*(max(n + n % 2, 4) + 2 for n in size), FEATURES), dtype=given.dtype)
    inside = tuple(slice(1, 1 + n) for n in size)
    padded[(*inside, ...)] = given
    return _unfolded(convolutions(_folded(padded), convolve, *kernels))[inside]


def convolutions(cells: Array, convolve: Any, head: Array, blocks: Array, tail: Array) -> Array:
    """From the folded features to the folded correction."""
    cells = convolve(cells, head)
    for block in range(blocks.shape[0]):
        hidden = convolve(cells, blocks[block, 0, ...])
        cells = convolve(hidden, blocks[block, 1, ...], rim=1, least=0.0, onto=cells)
    return convolve(cells, tail, rim=1)


def _detail(image: Array) -> Array:
    """The image less its local mean. The border's pixels stand for those beyond it."""
    xp, mean, width = namespace(image), image, 2 * _MEAN_REACH + 1
    for axis, n in enumerate(image.shape):
        places = np.arange(-_MEAN_REACH, n + _MEAN_REACH).clip(0, n - 1)
        wider, before = xp.take(mean, xp.asarray(places), axis=axis), (slice(None),) * axis
        mean = sum(wider[(*before, slice(first, first + n), ...)] for first in range(width)) / width
    return image - mean


def _corners(dimensions: int) -> list[tuple[int, ...]]:
    return list(np.ndindex((2,) * dimensions))


def _folded(pixels: Array) -> Array:
    parts = [pixels[(*(slice(c, None, 2) for c in at), ...)] for at in _corners(pixels.ndim - 1)]
    return namespace(pixels).concat(parts, axis=-1)


def _unfolded(cells: Array) -> Array:
    pixels = namespace(cells).zeros(tuple(2 * n for n in cells.shape[:-1]), dtype=cells.dtype)
    for channel, at in enumerate(_corners(pixels.ndim)):
        pixels[tuple(slice(c, None, 2) for c in at)] = cells[..., channel]
    return pixels


def _spans(length: int, most: int, halo: int) -> list[tuple[slice, slice, slice]]:
    """Along one axis: each tile, what is read for it, and where the tile lies in that."""
    side = 2 * math.ceil(length / math.ceil(length / most) / 2)
    spans = []
    for start in range(0, length, side):
        stop, first = min(start + side, length), max(start - halo, 0)
        read = slice(first, min(stop + halo, length))
        spans.append((slice(start, stop), read, slice(start - first, stop - first)))
    return spans


def load_refiner(source: PathLike) -> Refiner:
    """A shipped refiner by name, or one from a file."""
    return load("refiner", source, PRETRAINED, _read)


def _read(path: PathLike) -> Refiner:
    arrays = read_npz(path, limit=2**25)
    try:
        if not {"refiner_version", "head", "blocks", "tail", "record"} <= arrays.keys():
            raise InputError(
                "expected a refiner's file, as `learn --refiner` writes; got one with "
                f"{', '.join(arrays) or 'no arrays'}"
            )
        version = checks.integer("refiner_version", arrays["refiner_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"expected refiner format {FORMAT_VERSION} or older, got {version}; "
                "upgrade astra-mars"
            )
        record = dict(json.loads(str(arrays["record"])))
        head = _from_version_1(arrays["head"]) if version == 1 else arrays["head"]
        return Refiner(head, arrays["blocks"], arrays["tail"], record)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError):
        raise InputError(f"{path}: its record is not JSON, so the file is damaged") from None


def _from_version_1(head: np.ndarray) -> np.ndarray:
    """It saw only the first three features, and the first without its gain."""
    head = checks.array("head", head)
    if head.ndim < 2 or head.shape[-2] % 3:
        raise InputError(f"head: expected three features for each pixel, got shape {head.shape}")
    wider = np.zeros((*head.shape[:-2], head.shape[-2] // 3, FEATURES, head.shape[-1]), np.float32)
    wider[..., :3, :] = head.reshape(wider[..., :3, :].shape)
    wider[..., 0, :] /= _DETAIL_GAIN
    return wider.reshape(*head.shape[:-2], -1, head.shape[-1])
