"""Which slices a volume takes, and what identifies the work."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, tuning
from ..errors import InputError
from ..geometry import Geometry
from ..model import load_model
from ..scan import Scan
from ..settings import Settings
from ..version import __version__

_HARMLESS = ("threads", "cache", "model")  # they do not change the image; a model goes by content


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


def job_key(geometry: Geometry, chosen: range, settings: Settings, shared: dict[str, Any]) -> str:
    """Stands for all that shapes a slice, but for its own readings."""
    # The last digits of an estimate may differ on the machine that resumes.
    options = settings.as_dict() | {name: f"{value:.5g}" for name, value in shared.items()}
    parts = [__version__, _source_key(), chosen, *_fields(geometry)]
    parts += [item for item in options.items() if item[0] not in _HARMLESS]
    if settings.method in ("mars", "st"):
        model = load_model(tuning.model_name(settings))
        parts += [model.transforms, model.thresholds, model.record]
        parts += _fields(model.recipe) if model.recipe else []
    return _digest(parts)


@functools.cache
def _source_key() -> str:
    """Stands for the automatic rules and the solvers, which change in a clone between versions."""
    files = sorted(Path(tuning.__file__).parent.rglob("*.py"))
    return _digest([file.read_bytes() for file in files])


def slice_key(scan: Scan, init: np.ndarray | None) -> str:
    """Stands for one slice's input. By content, so a file may be copied, touched or repaired."""
    return _digest([*(v for v in _fields(scan) if not isinstance(v, Geometry)), init])


def _fields(value: Any) -> list[Any]:
    return [getattr(value, field.name) for field in dataclasses.fields(value)]


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
            part = part.shape
        digest.update(f"{part!r};".encode())
    return digest.hexdigest()[:20]
