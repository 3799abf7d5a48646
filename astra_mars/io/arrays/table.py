"""Tables of numbers in text, with the titles, comments and remarks that people put round them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .lazy import reading
from .text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
# What a spreadsheet puts in place of a number. It is neither a title nor a comment.
_SPOILT = r"(?:(?:#[A-Z][A-Z/0]+[!?]|#N/A)(?![^\s,;|])|(?:[Nn]/[Aa]|\([\d.,]+\)|[\d.,]+-)$)"
_COMMENT = re.compile(rf"(?:^|\s)(?!{_SPOILT})[#%]")
_QUOTED = re.compile(r'^[ \t]*[#%].*|(?<![^\s,;|])"((?:[^"]|"")*+)"(?![^\s,;|])', re.MULTILINE)
_UNITS = re.compile(r"(?:\W|\[[^]]*\]|\([^)]*\)|\b[mμ]?[sm]\b)*+")  # a row that names no column
_WRAPPING = "'[]° \t\n"


class _Record(NamedTuple):
    """A row, which spans lines if a quoted cell does. In `bare`, quoted words hold no separator."""

    line: int
    text: str
    bare: str

    def uncommented(self) -> "_Record":
        end = len(_COMMENT.split(self.bare)[0].rstrip())
        return _Record(self.line, self.text[:end], self.bare[:end])


def read_table(
    path: Path, wanted: Callable[[str], object] = lambda heading: False, text: str | None = None
) -> tuple[np.ndarray, list[str]]:
    """A table of numbers, and the heading of each column ("" where it has none).

    Titles, comments, empty rows and columns of words are skipped. A single row comes back as a
    column. If any columns' headings are `wanted`, only those are read. `text` replaces the file's.
    """
    records = list(_records(read_text(path) if text is None else text))
    start = next((i for i, record in enumerate(records) if _holds_numbers(record.bare)), None)
    if start is None:
        raise InputError(f"{path}: expected a table of numbers, got no line of them")
    header = _header([record.text.lstrip("#% ") for record in records[:start]], wanted)
    body = [row for record in records[start:] if (row := record.uncommented()).text]
    delimiter = _delimiter([row.bare.strip() for row in body], header)
    with reading(path):
        names = _cells(header, delimiter)
        rows = {row.line: _cells(row.text, delimiter) for row in body}
    width = max(map(len, rows.values()))
    if len(names) < width or (len(names) > width and delimiter == " "):
        names = [header] if width == 1 else [""] * width
    rows = {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}
    columns = _columns_of_numbers(path, rows, names)
    if len(rows) > 1:  # the values of a single row have no headings of their own
        columns = _wanted_columns(path, rows, names, columns, wanted) or columns
    table = np.array([[_value(path, n, cells[i]) for i in columns] for n, cells in rows.items()])
    return (table.T, [header]) if len(table) == 1 else (table, [names[i] for i in columns])


def _columns_of_numbers(path: Path, rows: dict[int, list[str]], names: list[str]) -> list[int]:
    """Those in which at least half of the cells are numbers. `rows` are by their line."""
    numbers = np.array([[_is_number(cell) for cell in cells] for cells in rows.values()])
    columns = np.flatnonzero(2 * numbers.sum(0) >= len(rows)).tolist()
    for (line, cells), found in zip(rows.items(), numbers, strict=True):
        # A number outside them, under no heading, may be half of one with a decimal comma.
        if not columns or any(i not in columns and not names[i] for i in np.flatnonzero(found)):
            raise InputError(
                f"{path}, line {line}: expected {len(columns) or 'as many'} numbers like the other "
                f"lines, got {found.sum()}: {' '.join(cells)[:40]!a}"
            )
    return columns


def _wanted_columns(
    path: Path,
    rows: dict[int, list[str]],
    names: list[str],
    columns: list[int],
    wanted: Callable[[str], object],
) -> list[int]:
    """Those of `columns` whose heading is wanted. A wanted heading over nothing is refused."""
    if chosen := [i for i in columns if wanted(names[i])]:
        return chosen
    for i, name in enumerate(names):
        if wanted(name) and not any(any(cells[i : i + 1]) for cells in rows.values()):
            raise InputError(f"{path}: expected numbers under {name[:40]!a}, got an empty column")
    return []


def _header(above: list[str], wanted: Callable[[str], object]) -> str:
    """The line above the numbers; or the one before, if that has only dashes or other units."""
    *_, before, last = "", "", *above
    return before if _UNITS.fullmatch(last) and wanted(before) and not wanted(last) else last


def _records(text: str) -> Iterator[_Record]:
    def mask(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        if _is_number(match[1]):
            return re.sub(r"\s", " ", match[0])
        return '"' + re.sub(r'[\s,;|#%"]', "_", match[1]) + '"'

    text, start, line = unicodedata.normalize("NFKC", text), 0, 1
    for bare in _QUOTED.sub(mask, text).split("\n"):
        whole = text[start : start + len(bare)]
        if bare.strip(' \t,;"'):
            indent = len(bare) - len(bare.lstrip(" "))
            yield _Record(line, whole[indent:], bare[indent:])
        start, line = start + len(bare) + 1, line + whole.count("\n") + 1


def _holds_numbers(line: str) -> bool:
    """Whether a line is data. Titles and headings may hold numbers too, but among words."""
    line = _COMMENT.split(line)[0]
    if re.match(_SPOILT, line):
        return True
    if any(_is_number(cell.strip(' "')) for cell in re.split(r"[,;|\t]", line)):
        return True
    words = [word for word in line.split() if not _is_number(word)]
    labels = all(re.search(r"\d", word) for word in words)  # such as the name of each frame's file
    return labels and len(words) < len(line.split())


def _delimiter(lines: list[str], header: str) -> str:
    """What parts the cells. A comma may instead be the decimal mark."""
    for mark in ";\t|":
        parted = (any(map(_is_number, x.replace('"', "").split(mark))) for x in lines if mark in x)
        if 2 * sum(parted) > len(lines):
            return mark
    if not any("," in line for line in lines):
        return " "
    if not all(re.fullmatch(r"[-+\deE]+(,\d[-+\deE]*)?", w) for x in lines for w in x.split()):
        return ","
    # Each word reads both as one number with a decimal comma and as two whole numbers.
    pairs = [line.split(",") for line in lines]
    if any(len(pair) != 2 or not (pair[0] + pair[1]).isdecimal() for pair in pairs):
        return " "
    if any(len(second) > 1 and second.startswith("0") for _, second in pairs):
        return " "
    first, second = np.array(pairs, float).T
    counted = (np.diff(first) == 1).all() and len(set(second)) == len(second)
    headed = re.fullmatch(r"[^,]+,[^,]+", header) and len(set(first)) == len(first)
    return "," if counted or (headed and ", " not in header) else " "


def _cells(record: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        record = " ".join(record.split())
    cells = next(
        csv.reader([record.replace("\n", " ")], delimiter=delimiter, skipinitialspace=True), []
    )
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip(_WRAPPING)))


def _value(path: Path, line: int, cell: str) -> float:
    if not _is_number(cell):
        raise InputError(f"{path}, line {line}: expected a number, got {cell[:40]!a}")
    return float(cell.strip(_WRAPPING).replace(",", "."))
