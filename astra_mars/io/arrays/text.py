"""Text files as people and spreadsheets save them."""

import codecs
from pathlib import Path

from ...errors import InputError
from .lazy import reading

MAX_TEXT = 2**24  # bytes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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
    lines = text.replace("\ufeff", "").translate(_TYPED).splitlines()
    return "\n".join("" if line.startswith("```") else line for line in lines)  # Markdown's fences
