"""Text files as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from ...errors import InputError
from .lazy import reading

MAX_TEXT = 2**24  # bytes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"(?:^|\s)[#%]")
_WRAPPING = "'[]°"
_TYPED = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": None})


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; failing those, Windows-1252."""
    with reading(path):
        with open(path, "rb") as file:
            data = file.read(MAX_TEXT + 1)
        if len(data) > MAX_TEXT:
            raise InputError(f"{path}: too large; the limit for text is {MAX_TEXT >> 20} MiB")
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if encoding is None and 0 in data[:2]:
            encoding = "utf-16-le" if data[0] else "utf-16-be"
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            text = data.decode(encoding or "cp1252", errors="replace")
    return "\n".join(text.replace("\ufeff", "").translate(_TYPED).splitlines())


def read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """A table of numbers, and the heading of each column ("" where it has none).

    Titles, comments and empty rows are skipped. A single row comes back as a column.
    """
    lines = [
        (number, line.strip())
        for number, line in enumerate(unicodedata.normalize("NFKC", read_text(path)).split("\n"), 1)
        if line.strip(' \t,;"')
    ]
    start = next((i for i, (_, line) in enumerate(lines) if _holds_numbers(line)), None)
    if start is None:
        raise InputError(f"{path}: expected a table of numbers, got no line of them")
    header = lines[start - 1][1].lstrip("#% ") if start else ""
    body = [(n, text) for n, line in lines[start:] if (text := _COMMENT.split(line)[0].strip())]
    delimiter = _delimiter([line for _, line in body], header)
    rows = [(number, _cells(line, delimiter)) for number, line in body]
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: expected {width} values like the lines above, got "
                f"{len(cells)}: {delimiter.join(cells)[:40]!a}"
            )
    columns = [i for i in range(width) if 2 * sum(_is_number(c[i]) for _, c in rows) >= len(rows)]
    table = np.array([[_value(path, n, cells[i]) for i in columns] for n, cells in rows])
    if len(table) == 1:
        return table.T, [header]
    names = [header] if width == 1 else _cells(header, delimiter)
    return table, [names[i] if len(names) == width else "" for i in columns]


def _holds_numbers(line: str) -> bool:
    """Whether a line is data. Titles and headings may hold numbers too, but among words."""
    line = _COMMENT.split(line)[0]
    if any(_is_number(cell.strip(' "')) for cell in re.split(r"[,;|\t]", line)):
        return True
    words = [word for word in line.split() if not _is_number(word)]
    labels = all(re.search(r"\d", word) for word in words)  # such as the name of each frame's file
    return labels and len(words) < len(line.split())


def _delimiter(lines: list[str], header: str) -> str:
    """What parts the cells. A comma may instead be the decimal mark."""
    for mark in ";\t|":
        if mark in lines[0]:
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


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace('"', "").split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip(_WRAPPING)))


def _value(path: Path, line: int, cell: str) -> float:
    if not _is_number(cell):
        raise InputError(f"{path}, line {line}: expected a number, got {cell[:40]!a}")
    return float(cell.strip(_WRAPPING).replace(",", "."))
