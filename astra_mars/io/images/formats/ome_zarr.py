"""OME-Zarr 0.4: the image in chunks, and again at every half size, for viewers of large volumes."""

import collections
import itertools
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from ..labelled import SOFTWARE, Labelled, to_json

FORMAT_VERSION = 1  # of our own attribute

_OURS = "astra-mars"
_UNITS = {"m": "", "cm": "centi", "mm": "milli", "um": "micro", "nm": "nano"}
_SMALLEST = 64  # pixels along the longest side, at which the halving stops
_TILE, _DEPTH = 256, 16  # of a chunk
_HELD = 2**26  # bytes of slices that may wait for their chunks to fill


def write(image: Labelled, folder: Path) -> None:
    """Every scale is written in one pass over the slices."""
    zarr = require("zarr", "zarr", folder)
    shapes = [image.shape]
    while max(shapes[-1]) > _SMALLEST or len(shapes) < 2:
        shapes.append(tuple(-(-n // 2) for n in shapes[-1]))
    group = zarr.open_group(folder, mode="w", zarr_format=2, attributes=_attributes(image, shapes))
    slices = image.unmirrored()
    for level, shape in enumerate(shapes):
        depth = max(1, min(_DEPTH, _HELD // (4 * math.prod(shape[-2:]))))
        array = group.create_array(
            str(level),
            shape=shape,
            chunks=tuple(map(min, shape, (depth, _TILE, _TILE)[-len(shape) :])),
            dtype="<f4",
            fill_value=0,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        slices = _stored(_halved(slices) if level else slices, array)
    collections.deque(slices, maxlen=0)


def settings_text(folder: Path) -> str:
    """The settings of an image of ours, as JSON."""
    return json.dumps(json.loads((folder / ".zattrs").read_bytes())[_OURS]["settings"])


def is_only_ours(folder: Path) -> bool:
    """Whether we wrote the image, and nobody has added to it, as a viewer adds labels."""
    try:
        settings_text(folder)
    except (OSError, ValueError, LookupError, TypeError):
        return False
    return all(re.fullmatch(r"\d+|\.zattrs|\.zgroup", name) for name in os.listdir(folder))


def _stored(slices: Iterator[np.ndarray], array: Any) -> Iterator[np.ndarray]:
    """Pass the slices on, and write them a layer of chunks at a time."""
    start, stacked = 0, array.ndim == 3
    while layer := list(itertools.islice(slices, array.chunks[0] if stacked else 1)):
        array[slice(start, start + len(layer)) if stacked else ...] = (
            np.stack(layer) if stacked else layer[0]
        )
        start += len(layer)
        while layer:
            yield layer.pop(0)


def _halved(slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Means of 2 x 2 x 2 voxels. An odd last slice, row or column stands for two."""
    for first in slices:
        both = np.pad(first + next(slices, first), [(0, n % 2) for n in first.shape], mode="edge")
        rows = both[::2] + both[1::2]
        yield (rows[:, ::2] + rows[:, 1::2]) / 8


def _attributes(image: Labelled, shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    last, prefix = slice(-len(image.shape), None), _UNITS.get(image.geometry.length_unit)
    unit = {} if prefix is None else {"unit": f"{prefix}meter"}
    voxel, corner = np.array(image.voxel[last]), np.array(image.corner[last])
    datasets, factors = [], np.ones(len(voxel))
    for level, shape in enumerate(shapes):
        placing = [
            {"type": "scale", "scale": (factors * voxel).tolist()},
            {"type": "translation", "translation": (corner + (factors - 1) / 2 * voxel).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": placing})
        factors = np.where(np.array(shape) > 1, 2 * factors, factors)
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"[last]]
    ours = {"format_version": FORMAT_VERSION, "software": SOFTWARE, "unit": "attenuation"}
    # Strict JSON, which the viewers read, has no infinity.
    ours["settings"] = json.loads(to_json(image.settings), parse_constant=str)
    scales = {"version": "0.4", "name": "attenuation", "type": "mean", "axes": axes}
    return {"multiscales": [scales | {"datasets": datasets}], _OURS: ours}
