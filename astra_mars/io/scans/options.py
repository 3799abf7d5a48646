"""What the user says about a scan. Keywords overrule a TOML file, and both overrule the scan."""

import dataclasses
import math
import operator
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ... import checks
from ...core.geometry import Geometry
from ...errors import InputError, MarsWarning
from ..arrays.text import read_text
from .angles import is_range

GEOMETRY = (
    *("beam", "angles", "pitch", "offset", "source_to_axis", "source_to_detector", "vectors"),
    *("size", "pixel", "centre", "aspect", "spacing", "length_unit"),
    *("row_pitch", "row_offset", "roll", "elevation", "flipped", "right_handed"),
)
ARRAYS = ("incident", "weights", "flat", "dark")
OPTIONS = (
    *GEOMETRY,
    *ARRAYS,
    *("angle_unit", "axis", "channels", "electronic_sigma", "key", "layout", "readings"),
    *("beam_hardening", "bin", "rings", "skip", "water"),
    *("scatter", "delta_beta", "energy", "propagation"),
    *("crop", "helix", "lamino_angle", "stage_offset", "align"),
)

_WORDS = ("angle_unit", "axis", "beam", "layout", "length_unit", "readings")
_RIVALS = (("axis", "offset"), ("flat", "incident"))  # two ways to say one thing


def gather(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], list[Path]]:
    """The options in force, with each file's name as a Path, and the files that they name."""
    given = understood(overrides)
    geometry = given.pop("geometry", None)
    checks.known_names("scan option", given, (*OPTIONS, "geometry"))
    base, files = {}, []
    if isinstance(geometry, Geometry):
        base = values_of(geometry)
        base["angle_unit"] = None if "angles" in given else "radians"
    elif isinstance(geometry, str | os.PathLike):
        base, files = _read_toml(Path(geometry)), [Path(geometry)]
        if "angles" in given and "angles" in base:
            base.pop("angle_unit", None)
    elif geometry is not None:
        raise InputError(f"geometry: expected a TOML file or a Geometry, got {type(geometry)}")
    options = overlay(overlay({}, base), _with_paths(given, Path()))
    return options, files + [value for value in options.values() if isinstance(value, Path)]


def values_of(geometry: Geometry) -> dict[str, Any]:
    """The options that say what this geometry does."""
    names = (field.name for field in dataclasses.fields(geometry))
    return {name: value for name in names if (value := getattr(geometry, name)) is not None}


def overlay(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for rivals in _RIVALS:
        if all(name in over for name in rivals):
            raise InputError(f"expected either {rivals[0]} or {rivals[1]}, got both; drop one")
        if any(name in over for name in rivals):
            merged = {name: value for name, value in merged.items() if name not in rivals}
    return merged | dict(over)


def kept(crop: Any, rows: int, channels: int) -> tuple[range, range]:
    """The rows and the channels that `crop` keeps: "A:B,C:D", or two slices or pairs."""
    try:
        parts = crop.split(",") if isinstance(crop, str) else [":", ":"] if crop is None else crop
        if len(parts) == 1 == rows:  # a sinogram has only channels
            parts = [":", *parts]
        first, second = (_ends(part) for part in parts)
    except (TypeError, ValueError):
        raise InputError(
            "crop: expected the rows and the channels to keep, such as 100:900,20:-20 or "
            f":,20:-20, got {str(crop)[:40]!a}"
        ) from None
    ranges = []
    for name, ends, count in (("rows", first, rows), ("channels", second, channels)):
        ranges.append(range(count)[slice(*ends)])
        if len(ranges[-1]) < min(count, 1 + (name == "channels")) or any(
            abs(end or 0) > count for end in ends
        ):
            got = ":".join("" if end is None else str(end) for end in ends)
            raise InputError(f"crop: expected some of the {name} 0:{count}, got {got}")
    return ranges[0], ranges[1]


def _ends(part: Any) -> tuple[int | None, int | None]:
    if isinstance(part, slice | range) and part.step in (None, 1):
        part = part.start, part.stop
    elif isinstance(part, str):
        part = [int(end) if end.strip() else None for end in part.split(":")]
    start, stop = (None if end is None else operator.index(end) for end in part)
    return start, stop


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: expected TOML, with decimal points and with text in quotes, got: {error}"
        ) from None
    values: dict[str, Any] = {}
    for name, value in document.items():  # tables such as [geometry] only group the keys
        for key, item in (value if isinstance(value, dict) else {name: value}).items():
            if (key := key.strip().lower().replace("-", "_")) in values:
                raise InputError(f"{path}: expected {key} once, got it twice")
            values[key] = item
    checks.known_names(f"key in {path}:", values, OPTIONS)
    return _with_paths(understood(values), path.parent)


def understood(values: Mapping[str, Any]) -> dict[str, Any]:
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
        elif name in ("roll", "lamino_angle") and (
            match := re.fullmatch(r"(.+?)\s*(deg|degrees|°)", text)
        ):
            result[name] = math.radians(checks.number(name, match[1]))
        elif name in ("rings", "align") and text in ("true", "false"):
            result[name] = text == "true"
    if result.get("roll") is values.get("roll") and "roll" in result:
        roll = checks.number("roll", result["roll"])
        if 0.1 < abs(roll) < 1:
            message = f"roll is in radians, so {roll:g} is {math.degrees(roll):.0f} degrees"
            warnings.warn(f"{message}; for degrees, write {roll:g}deg", MarsWarning, stacklevel=2)
    if abs(tilt := checks.number("lamino_angle", result.get("lamino_angle", 0))) >= math.pi / 2:
        raise InputError(
            f"lamino_angle: expected less than 90 degrees, got {tilt:.4g} radians; write degrees "
            "as 30deg, where 0 is ordinary tomography"
        )
    return result


def _with_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Text that is neither a number nor a range of angles names a file."""
    result = dict(values)
    for name in ("angles", "vectors", *ARRAYS):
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
