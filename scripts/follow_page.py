"""Run the examples on a page of the manual as its reader would, and redraw its pictures.

    python scripts/follow_page.py docs/lab.md

The `python` blocks and the `$` lines of the `console` blocks run in order; other blocks do not.
The pictures that the page shows as PAGE_NAME.png are then copied from the NAME.png that it made.
"""

import argparse
import contextlib
import os
import re
import shlex
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import example_scans
from PIL import Image

from astra_mars import cli

BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
WIDEST = 1000  # pixels


def examples(text: str) -> list[tuple[str, int, str]]:
    """The kind, the number of lines above, and the code of each block that runs."""
    return [
        (block[1], text.count("\n", 0, block.start(2)), textwrap.dedent(block[2]))
        for block in BLOCK.finditer(text)
        if block[1] in ("python", "console")
    ]


def run_line(line: str, side: int) -> None:
    match shlex.split(line, comments=True):
        case ["mkdir", "-p", folder]:
            os.makedirs(folder, exist_ok=True)
        case ["cd", folder]:
            os.chdir(folder)
        case ["python", "../scripts/example_scans.py", *arguments]:
            example_scans.main(arguments, side)
        case ["astra-mars", *arguments]:
            try:
                status = cli.main(arguments)
            except SystemExit as stop:  # as after --help
                status = stop.code
            if status != 0:
                raise RuntimeError(f"{line}: the exit status is {status}")
        case _:
            raise ValueError(f"{line}: put other programs in an sh block")


def follow(page: Path, side: int = example_scans.SIDE) -> dict[str, Any]:
    """Give the variables that the page leaves. `side` is the width of its example scans."""
    names: dict[str, Any] = {"__name__": "__main__"}
    for kind, above, code in examples(page.read_text("utf-8")):
        if kind == "python":  # the blank lines make a traceback point into the page
            exec(compile("\n" * above + code, page, "exec"), names)
        elif lines := re.findall(r"^\$ (.*)", code.replace("\\\n", " "), re.MULTILINE):
            for line in lines:
                run_line(line, side)
        else:
            raise ValueError(f"{page}:{above}: a console block needs a line that starts with $")
    return names


def copy_pictures(page: Path) -> None:
    for name in re.findall(rf"\]\({page.stem}_(\w+\.png)\)", page.read_text("utf-8")):
        picture = Image.open(name).convert("RGB")
        picture.thumbnail((WIDEST, picture.height), Image.Resampling.LANCZOS)
        picture.quantize(256).save(page.with_name(f"{page.stem}_{name}"), optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", type=Path, nargs="+")
    for page in [page.resolve() for page in parser.parse_args().pages]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(page)
            copy_pictures(page)


if __name__ == "__main__":
    main()
