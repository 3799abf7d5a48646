"""Angles from a range, a file or an array, as radians."""

import contextlib
import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.geometry import looks_like_degrees, whole_half_turns
from ...errors import InputError, MarsWarning
from ..arrays import Lazy, format_of, main_array, open_arrays
from ..arrays.lazy import small
from ..arrays.table import read_table
from ..units import angle_unit

log = logging.getLogger(__name__)

UNITS = ("degrees", "radians")
MAX_VIEWS = 2**20
FORMS = "a file, or a range in degrees such as 0:180 or 0:360:inclusive"

_TURN = 2 * np.pi
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"
_HEADING = re.compile("angle|theta|rotpos", re.IGNORECASE)
_ARRAY_NAME = r"(proj\w*?|rot\w*?|tilt|view|scan)?_?(angles?|thetas?)_?(in)?_?(rad\w*|deg\w*)?"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER}|:(inclusive))?", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """Evenly spaced angles, in radians, that wait for the number of views."""

    start: float
    stop: float
    inclusive: bool

    def even(self, views: int) -> np.ndarray:
        return np.linspace(self.start, self.stop, views, endpoint=self.inclusive)


def is_range(text: str) -> bool:
    return bool(_RANGE.fullmatch(text))


def resolve_angles(value: Any, unit: str | None, expected: str | None) -> np.ndarray | Span:
    """`unit` is the user's word, and is obeyed. `expected` is the format's, and can be wrong."""
    if unit is not None:
        checks.choice("angle_unit", unit, UNITS)
    if isinstance(value, str):
        return _from_range(value, unit)
    if isinstance(value, Path):
        value, headed = _from_file(value)
        expected = headed or expected
    angles = checks.array("angles", value, np.float64)
    if angles.size < 2 or np.squeeze(angles).ndim > 1:
        raise InputError(
            f"angles: expected one for each view, got shape {angles.shape}; give --angles {FORMS}"
        )
    if not np.ptp(angles):
        raise InputError(f"angles: expected a rotation, got only {angles.max():g}; give --angles")
    angles = angles.ravel()
    degrees = (unit or _unit_of(angles, expected)) == "degrees"
    return wrapped(np.radians(angles) if degrees else angles)


def _unit_of(angles: np.ndarray, expected: str | None) -> str:
    span = f"angles run from {angles.min():g} to {angles.max():g}"
    within_a_turn = np.ptp(angles) < _TURN + 0.1
    if expected == "radians":
        unit = "degrees" if looks_like_degrees(angles) else "radians"
    elif expected == "degrees":
        unit = "radians" if within_a_turn and np.ptp(angles) > 1 else "degrees"
    elif within_a_turn or np.ptp(angles) > 20:
        unit = "radians" if within_a_turn or _many_turns(angles) else "degrees"
        log.info("%s, and are taken to be %s; --angle-unit changes that", span, unit)
    else:
        raise InputError(f"{span}, which could be degrees or radians; say which with --angle-unit")
    if expected not in (None, unit):
        message = f"{span}, so they are taken as {unit} and not as {expected}"
        warnings.warn(message, MarsWarning, stacklevel=2)
    return unit


def _many_turns(angles: np.ndarray) -> bool:
    """Radians run far too: over whole turns, or in golden-angle steps."""
    first = angles[:100]
    golden = 20 < np.ptp(first) <= 721 and not looks_like_degrees(first)
    return bool(golden or whole_half_turns(angles))


def wrapped(radians: np.ndarray) -> np.ndarray:
    """Many turns of radians would be mistaken for degrees later."""
    return radians % _TURN if looks_like_degrees(radians) else radians


def _from_range(text: str, unit: str | None) -> np.ndarray | Span:
    match = _RANGE.fullmatch(text)
    assert match is not None
    start, *steps, stop = (checks.number("angles", n) for n in match.groups()[:3] if n)
    if start == stop:
        raise InputError(f"angles: expected a range with two different ends, got {text}")
    scale = (
        np.pi / 180 if (unit or _unit_of(np.array([start, stop]), "degrees")) == "degrees" else 1
    )
    if not steps:
        return Span(scale * start, scale * stop, inclusive=bool(match[4]))
    count = (stop - start) / steps[0] if steps[0] else 0
    if not 2 <= count < MAX_VIEWS:
        raise InputError(f"angles: expected START:STEP:STOP, such as 0:0.5:360, got {text}")
    return wrapped(scale * (start + steps[0] * np.arange(int(count + 1e-6) + 1)))


def _from_file(path: Path) -> tuple[np.ndarray, str | None]:
    if not path.exists():
        raise InputError(f"angles: expected {FORMS}; got {path}, and there is no such file")
    if format_of(path) != "text":
        with contextlib.ExitStack() as closing:
            arrays = open_arrays(path, closing)
            name = find_angles(arrays) or main_array(path, arrays, 1, "name the angles 'angles'")
            return small(arrays[name]), angle_unit(name)
    return from_table(path)


def find_angles(arrays: Mapping[str, Lazy]) -> str | None:
    """The name of the array of angles: `angles`, or else the only one named like `anglesRad`."""
    lists = [name for name, array in arrays.items() if array.squeeze().ndim == 1]
    for wanted in ("angles", "theta", _ARRAY_NAME):
        names = [n for n in lists if re.fullmatch(wanted, n.rpartition("/")[2], re.IGNORECASE)]
        if len(names) > 1:  # the same angles, in both units
            names = [name for name in names if angle_unit(name) == "radians"]
        if len(names) == 1:
            return names[0]
    return None


def from_table(path: Path, text: str | None = None) -> tuple[np.ndarray, str | None]:
    """The column of angles in a text file, and the unit that its heading names."""
    table, names = read_table(path, lambda name: angle_unit(name) or _HEADING.search(name), text)
    columns = list(range(len(names)))
    columns = [i for i in columns if np.ptp(table[:, i])] or columns
    columns = [i for i in columns if _HEADING.search(names[i])] or columns
    if len(columns) > 1 and table[0, columns[0]] in (0, 1):  # the views may be numbered
        columns = columns[1:] if (np.diff(table[:, columns[0]]) == 1).all() else columns
    if len(columns) > 1:
        raise InputError(
            f"{path}: expected one column of angles, got {len(columns)}; give the right one the "
            "heading 'angle', or separate the columns with semicolons if a comma is the decimal "
            "mark"
        )
    return table[:, columns[0]], angle_unit(names[columns[0]])
