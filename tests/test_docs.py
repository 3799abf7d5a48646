"""The manual's examples run, and its links lead somewhere.

A page's `python` blocks and the `$` lines of its `console` blocks run in order, in a scratch folder
that holds `scan.npz`, `stack.npz` and `slice.npy`. Blocks of other kinds are not run. The tutorial
has a measured scan in their place.
"""

import re
import shlex
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import tifffile
from PIL import Image
from small_stacks import phantom, stack

from astra_mars import cli

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
TUTORIAL = "docs/tutorial.md"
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


def run_examples(page):
    names = {"__name__": "__main__"}
    for kind, above, code in examples(PAGES[page]):
        if kind == "console":
            run_console(code)
        else:  # the blank lines make a traceback point into the page
            exec(compile("\n" * above + code, ROOT / page, "exec"), names)
    return names


@pytest.mark.parametrize("page", [p for p in PAGES if examples(PAGES[p]) and p != TUTORIAL])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack(1).save("scan.npz")
    stack(3).save("stack.npz")
    np.save("slice.npy", phantom())
    run_examples(page)


def set_out_the_tutorial(data, more=""):
    """What its reader downloads, though already 8 times as coarse, and the file that they save."""
    (folder := Path("demo-data-v1/projections")).mkdir(parents=True)
    for k, frame in enumerate(tifffile.imread(data / "measured/cone_rod.tif")):
        Image.fromarray(frame).save(folder / f"{k:03}.jpeg", quality=100)
    (toml,) = (block[2] for block in BLOCK.finditer(PAGES[TUTORIAL]) if block[1] == "toml")
    Path("fuse.toml").write_text(toml + more)


@pytest.mark.real
@pytest.mark.filterwarnings("ignore::astra_mars.MarsWarning")
def test_the_tutorial_gives_what_it_says(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    set_out_the_tutorial(data, "bin = 2\n")  # an eighth of the work
    volumes = run_examples(TUTORIAL)["volumes"]
    said = capsys.readouterr().err
    assert "angles are negated" in said and "saturated readings" in said
    ours, fdk = re.search(r"left out is ([\d.]+), and FBP's is ([\d.]+)", said).groups()
    assert float(ours) < 0.7 * float(fdk)
    assert np.corrcoef(volumes["default"].ravel(), volumes["FDK"].ravel())[0, 1] > 0.95


def test_the_architecture_names_what_exists():
    """Every path, and every name that it says is `in` a file."""
    page, package = BLOCK.sub("", PAGES["docs/architecture.md"]), ROOT / "astra_mars"
    paths = re.findall(r"`([\w/]+(?:\.py|\.cu|/))`", page)
    assert not [path for path in paths if not ((package / path).exists() or (ROOT / path).exists())]
    places = re.findall(r"((?:`\w+`(?:, | or )?)+) in `([\w/]+\.py)`", page)
    assert len(places) > 30
    for names, path in places:
        for name in re.findall(r"`(\w+)`", names):
            defined = rf"^ *(def {name}\(|class {name}\b|{name}( =|:))"
            assert re.search(defined, (package / path).read_text("utf-8"), re.MULTILINE), name


def test_the_index_leads_to_every_page():
    linked = {f"docs/{urlsplit(link).path}" for link in LINK.findall(PAGES["docs/index.md"])}
    assert PAGES.keys() - linked == {"README.md", "docs/index.md"}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_images_exist(page):
    assert not broken_links(ROOT / page)


def test_a_broken_link_would_be_found(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# The `top`\n[a](a.md#the-top) [b](#end) ![c](c.png) `x[0](y)` [d](https://example.org)\n"
        '<img src="e.png">\n```python\nx[0](y)\n```\n'
    )
    assert broken_links(page) == ["#end", "c.png", "e.png"]
