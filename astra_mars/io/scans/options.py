"""What the user says about a scan. Keywords overrule a TOML file, and both overrule the scan."""

import dataclasses
import math
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.geometry import Geometry
from ...errors import InputError, MarsWarning
from ..arrays import Lazy
from ..arrays.text import read_text
from .angles import is_range

GEOMETRY = (
    *("beam", "angles", "pitch", "offset", "source_to_axis", "source_to_detector", "vectors"),
    *("size", "pixel", "centre", "aspect", "spacing", "length_unit"),
    *("row_pitch", "row_offset", "roll", "elevation", "flipped"),
)
ARRAYS = ("incident", "weights", "flat", "dark")
OPTIONS = (
    *GEOMETRY,
    *ARRAYS,
    *("angle_unit", "axis", "channels", "electronic_sigma", "key", "layout", "readings"),
    *("beam_hardening", "bin", "rings", "skip", "water"),
)

_WORDS = ("angle_unit", "axis", "beam", "layout", "length_unit", "readings")
_RIVALS = (("axis", "offset"), ("flat", "incident"))  # two ways to say one thing
_SMALL = 2**24  # values in anything but the readings and their companions


def gather(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], list[Path]]:
    """The options in force, with each file's name as a Path, and the files that they name."""
    given = _understood(overrides)
    geometry = given.pop("geometry", None)
    checks.known_names("scan option", given, (*OPTIONS, "geometry"))
    base, files = {}, []
    if isinstance(geometry, Geometry):
        names = (field.name for field in dataclasses.fields(geometry))
        base = {n: v for n in names if (v := getattr(geometry, n)) is not None}
        base["angle_unit"] = None if "angles" in given else "radians"
    elif isinstance(geometry, str | os.PathLike):
        base, files = _read_toml(Path(geometry)), [Path(geometry)]
        if "angles" in given and "angles" in base:
            base.pop("angle_unit", None)
    elif geometry is not None:
        raise InputError(f"geometry: expected a TOML file or a Geometry, got {type(geometry)}")
    options = overlay(overlay({}, base), _with_paths(given, Path()))
    return options, files + [value for value in options.values() if isinstance(value, Path)]


def overlay(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for rivals in _RIVALS:
        if all(name in over for name in rivals):
            raise InputError(f"expected either {rivals[0]} or {rivals[1]}, got both; drop one")
        if any(name in over for name in rivals):
            merged = {name: value for name, value in merged.items() if name not in rivals}
    return merged | dict(over)


def small(values: Lazy) -> np.ndarray:
    """Read a file's angles, or one of its numbers or words."""
    if values.size > _SMALL:
        raise InputError(
            f"{values.name}: too large; the limit is {_SMALL} values, got {values.size}"
        )
    return values.read()


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: expected TOML, with decimal points and quotes round words, got: {error}"
        ) from None
    values: dict[str, Any] = {}
    for name, value in document.items():  # tables such as [geometry] only group the keys
        for key, item in (value if isinstance(value, dict) else {name: value}).items():
            if (key := key.strip().lower().replace("-", "_")) in values:
                raise InputError(f"{path}: expected {key} once, got it twice")
            values[key] = item
    checks.known_names(f"key in {path}:", values, OPTIONS)
    return _with_paths(_understood(values), path.parent)


def _understood(values: Mapping[str, Any]) -> dict[str, Any]:
    """Text means the same in a flag, in TOML and in Python."""
    result = {name: value for name, value in values.items() if value is not None}
    for name, value in result.items():
        if not isinstance(value, str):
            continue
        if not (text := value.strip().lower()):
            raise InputError(f"{name}: expected a value, got empty text; give one, or leave it out")
        if name in _WORDS:
            result[name] = text
        elif name == "size":
            if not re.fullmatch(r"\d+(\s*[x,\N{MULTIPLICATION SIGN} ]\s*\d+){0,2}", text):
                raise InputError(f"size: expected 512, 400x512 or 64x400x512, got {value[:40]!a}")
            result[name] = [float(side) for side in re.findall(r"\d+", text)]
        elif name == "roll" and (match := re.fullmatch(r"(.+?)\s*(deg|degrees|°)", text)):
            result[name] = math.radians(checks.number(name, match[1]))
        elif name == "rings" and text in ("true", "false"):
            result[name] = text == "true"
    if result.get("roll") is values.get("roll") and "roll" in result:
        roll = checks.number("roll", result["roll"])
        if 0.1 < abs(roll) < 1:
            message = f"roll is in radians, so {roll:g} is {math.degrees(roll):.0f} degrees"
            warnings.warn(f"{message}; for degrees, write {roll:g}deg", MarsWarning, stacklevel=2)
    return result


def _with_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Text that is neither a number nor a range of angles names a file."""
    result = dict(values)
    for name in ("angles", *ARRAYS):
        value = values.get(name)
        if isinstance(value, str) and name == "angles" and is_range(value):
            continue
        if isinstance(value, str) and not os.path.exists(folder / value):
            value = value.strip()
        if isinstance(value, str | os.PathLike):
            try:
                result[name] = float(value)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                result[name] = folder / os.path.expanduser(value)
    return result
