"""What a file and the options together say of a scan, before any reading is looked at."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...runtime.files import PathLike
from . import scanner
from .angles import resolve_angles
from .options import overlay
from .orbits import MOVEMENTS, read_vectors
from .recording import Recording

log = logging.getLogger(__name__)

_PLACED_BY_VECTORS = (
    *("angles", "axis", "offset", "pitch", "source_to_axis", "source_to_detector"),
    *("row_pitch", "row_offset", "roll"),
)


def stated_values(path: PathLike, found: Recording, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options over the file's values, with the angles or the vectors read."""
    grid = {} if {"size", "pixel", "spacing"} & set(options) else found.grid
    if {"crop", "helix", "vectors"} & set(options):  # the file's grid is for other rays
        grid = {name: value for name, value in grid.items() if name in ("pixel", "spacing")}
    values = overlay(found.values | grid, options)
    if (unit := found.values.get("length_unit")) == "pixel" and "pitch" in options:
        values["length_unit"] = options.get("length_unit", "mm")
    elif unit not in (None, "pixel", values.get("length_unit")) and "pitch" not in options:
        raise InputError(f"length_unit: expected {unit}, as in {path}; leave it out")
    if "vectors" in values:
        return _with_vectors(path, values, options)
    if isinstance(values.get("angles"), Path) and "angles" not in options:
        log.info("the angles are taken from %s; --angles changes that", values["angles"].name)
    if "beam" not in options and values.get("beam") == "parallel" and "source_to_axis" in options:
        del values["beam"]  # a distance would be ignored, so ask which beam is meant
    scanner.check_complete(str(path), found.data.shape, values, sized="pixel" in found.values)
    expected = None if "angles" in options else found.angle_unit
    return values | {"angles": resolve_angles(values["angles"], values.get("angle_unit"), expected)}


def _with_vectors(
    path: PathLike, values: dict[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Vectors take the place of all else that says where the rays are."""
    values["vectors"] = read_vectors(values["vectors"])
    if "beam" not in values:
        raise InputError("vectors: expected the kind of beam too; give --beam cone or parallel")
    overruled = [name for name in _PLACED_BY_VECTORS if name in options]
    if overruled and "vectors" not in options:
        raise InputError(
            f"{overruled[0]}: cannot be changed, as the vectors in {path} place the rays"
        )
    if "vectors" in options and not isinstance(options.get("angles"), np.ndarray):
        if overruled:
            log.info("the vectors define the geometry, in place of %s", ", ".join(overruled))
        dropped = {*_PLACED_BY_VECTORS, *MOVEMENTS} - {*MOVEMENTS}.intersection(options)
        return {name: value for name, value in values.items() if name not in dropped}
    return values
