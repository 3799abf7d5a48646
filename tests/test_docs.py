"""The manual's examples run, and its links lead somewhere.

A page's `python` blocks and the `$` lines of its `console` blocks run in order, in a scratch folder
that holds `scan.npz`, `stack.npz` and `slice.npy`. Blocks of other kinds are not run.
"""

import re
import shlex
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from small_stacks import phantom, stack

from astra_mars import cli

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""(?:\]\(|\b(?:src|href)="|^\[[^\]\n]+\]: +)([^\s)"]+)""", re.MULTILINE)


def examples(text):
    """The kind, the number of lines above, and the code of each block that runs."""
    return [
        (block[1], text.count("\n", 0, block.start(2)), textwrap.dedent(block[2]))
        for block in BLOCK.finditer(text)
        if block[1] in ("python", "console")
    ]


def run_console(code):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.startswith("$ ")]
    assert lines, "a console block needs a line that starts with $"
    for line in lines:
        program, *arguments = shlex.split(line[2:], comments=True)
        assert program == "astra-mars", f"{line}: put other programs in an sh block"
        try:
            status = cli.main(arguments)
        except SystemExit as stop:  # as after --help
            status = stop.code
        assert status == 0, line


def anchors(path):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ +(.*)", BLOCK.sub("", path.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))

    def leads_somewhere(link):
        target = page.parent / unquote(link.path) if link.path else page
        if link.fragment and target.suffix == ".md" and target.exists():
            return link.fragment in anchors(target)
        return target.exists()

    links = map(urlsplit, LINK.findall(prose))
    return [link.geturl() for link in links if not link.scheme and not leads_somewhere(link)]


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if examples(text)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack(1).save("scan.npz")
    stack(3).save("stack.npz")
    np.save("slice.npy", phantom())
    names = {"__name__": "__main__"}
    for kind, above, code in examples(PAGES[page]):
        if kind == "console":
            run_console(code)
        else:  # the blank lines make a traceback point into the page
            exec(compile("\n" * above + code, ROOT / page, "exec"), names)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_images_exist(page):
    assert not broken_links(ROOT / page)


def test_a_broken_link_would_be_found(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# The `top`\n[a](a.md#the-top) [b](#end) ![c](c.png) `x[0](y)` [d](https://example.org)\n"
        '<img src="e.png">\n```python\nx[0](y)\n```\n'
    )
    assert broken_links(page) == ["#end", "c.png", "e.png"]
