"""Which slices a volume takes, and what identifies the work.

Keys are part of the checkpoint's format. They hold only what was given, by name, so that a new
option or field leaves them as they were.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import checks
from ..core.geometry import Geometry
from ..core.options import Settings
from ..core.scan import Scan
from ..errors import InputError
from ..model import load_model
from ..projectors.protocol import MatrixOperator

_HARMLESS = ("threads", "cache")  # they do not change the image


def choose(slices: int | slice | range | None, count: int) -> range:
    """The slices asked for, out of `count`. A range that runs off the stack is refused."""
    if slices is None:
        return range(count)
    if not isinstance(slices, slice | range):
        index = checks.integer("slices", slices, -count, count - 1) % count
        return range(index, index + 1)
    start, stop = (
        None if end is None else checks.integer("slices", end, -count, count)
        for end in (slices.start, slices.stop)
    )
    step = 1 if slices.step is None else checks.integer("the step of slices", slices.step)
    if not (chosen := range(count)[start:stop:step]):
        raise InputError(f"slices: expected some of 0:{count}, got {chosen.start}:{chosen.stop}")
    return chosen


def job_key(geometry: Geometry, chosen: range, settings: Settings, sample: Sequence[Scan]) -> str:
    """Stands for all that shapes a slice, but for its own readings."""
    options = _given(settings, *_HARMLESS)
    if settings.model is not None:
        model = load_model(settings.model)
        recipe = _given(model.recipe) if model.recipe else {}
        options["model"] = _digest(recipe | {"transforms": model.transforms})
    if not isinstance(settings.operator, str | None):  # the user's own is known by what it does
        probe = np.random.RandomState(0).random(geometry.size).astype(np.float32)
        own = MatrixOperator(settings.operator, geometry.size, geometry.shape)
        options["operator"] = own.forward(probe)
    measured = [] if settings.method == "fbp" else [slice_key(scan, None) for scan in sample]
    parts = {"geometry": _digest(_given(geometry)), "slices": chosen, "sample": measured}
    return _digest(options | parts)


def slice_key(scan: Scan, init: np.ndarray | None) -> str:
    """Stands for one slice's input. By content, so a file may be copied, touched or repaired."""
    return _digest(_given(scan, "geometry") | {"init": init})


def _given(value: Any, *left_out: str) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    return {
        field.name: content
        for field, content in fields
        if field.name not in left_out
        and not (isinstance(content, type(field.default)) and content == field.default)
    }


def _digest(parts: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, part in sorted(parts.items()):
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
            part = part.shape
        digest.update(f"{name}={part!r};".encode())
    return digest.hexdigest()[:20]
