"""What files' names say: which series a file is in, and the order and angles of its frames."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_FIELD = re.compile(r"([-+]*)([0-9]+(?:[.,p][0-9]+)?)")
_BEFORE_ANGLE = re.compile(r"(angle|ang|theta|tilt|omega|phi|rot|deg)[\W_]*$")
_AFTER_ANGLE = re.compile(r"[\W_]?(deg|°)")


def pattern(file: Path) -> str:
    """The name with # for each number. The files of a series share it."""
    return _FIELD.sub("#", file.stem.casefold())


def numbers(files: Sequence[Path]) -> np.ndarray:
    """The numbers in the names of a series, as (files, fields)."""
    fields = [_FIELD.findall(file.stem.casefold()) for file in files]
    values = np.array([[float(re.sub("[,p]", ".", n)) for _, n in row] for row in fields])
    # A dash that every name has only parts the words.
    dashes = np.array([[signs.count("-") for signs, _ in row] for row in fields])
    return np.where(dashes > dashes.min(0), -values, values)


class Numbering:
    """The files of one series, in the order of their counter, or else of their angle.

    Attributes:
        counter: each file's place in a run of whole numbers, if the names hold one.
        labels: the numbers that change from name to name, and so may be angles; no plain counter.
        angles: the first of those that is plainly an angle in degrees.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        values, words = numbers(files).T, pattern(files[0]).split("#")
        changing = [i for i, field in enumerate(values) if np.ptp(field)]
        named = [
            i
            for i in changing
            if _BEFORE_ANGLE.search(words[i]) or _AFTER_ANGLE.match(words[i + 1])
        ]
        counters = [i for i in changing if _counts(values[i])]
        counter = max(counters, key=lambda i: (i not in named, i), default=None)
        others = [i for i in changing if i != counter]
        angles = [i for i in others if _turns(values[i], i in named)]
        # With no counter, the only number that changes gives the order, sign and decimals too.
        only = changing if len(changing) == 1 else []
        keys = [counter] if counter is not None else angles[:1] or only
        order = np.arange(len(files))
        if keys and len(set(values[keys[0]])) == len(files):
            order = np.argsort(values[keys[0]])
        self.files = [files[i] for i in order.tolist()]
        self.counter = None if counter is None else values[counter][order]
        self.labels = [values[i][order] for i in changing if i in others or i in named]
        self.angles = values[angles[0]][order] if angles else None


def _counts(values: np.ndarray) -> bool:
    steps = np.diff(np.sort(values))
    whole = values.min() >= 0 and not np.modf(values)[0].any()
    return bool(whole and steps.min() > 0 and np.median(steps) == 1)


def _turns(values: np.ndarray, named: bool) -> bool:
    """A bare number must have a sign or decimals, and the size of an angle, as times do not."""
    if len(set(values)) < max(8, len(values) / 2):
        return False
    if named:
        return bool(np.ptp(values) > 20)
    fine = values.min() < 0 or np.modf(values)[0].any()
    return bool(fine and np.ptp(values) >= 90 and np.abs(values).max() <= 360)
