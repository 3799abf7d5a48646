"""The manual's examples run, and its links lead somewhere.

`scripts/follow_page.py` runs a page's blocks. The worked pages make their own scans, and the others
find `scan.npz`, `stack.npz` and `slice.npy` in their folder.
"""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import example_scans
import numpy as np
import pytest
from follow_page import BLOCK, examples, follow
from small_stacks import phantom, stack

import astra_mars as am

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
WORKED = {  # each page's last output, its voxel in mm, and the direction of its rows
    "docs/lab.md": ("slices", 0.05, 1),
    "docs/beamline.md": ("volume.tif", 0.002, 1),
    "docs/astra_script.md": ("volume.tif", 0.05, -1),
}
SIDE = 40  # of their scans
SEARCHED = (
    "tomography, centre of rotation, flat field, zinger, ring removal, artifact, regularization, "
    "iterative reconstruction, sparse view, limited angle, CBCT, synchrotron"
)
LINK = re.compile(r"""(?:\]\(|\b(?:src|href)="|^\[[^\]\n]+\]: +)([^\s)"]+)""", re.MULTILINE)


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


@pytest.mark.parametrize("page", [p for p in PAGES if examples(PAGES[p]) and p not in WORKED])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack(1).save("scan.npz")
    stack(3).save("stack.npz")
    np.save("slice.npy", phantom())
    follow(ROOT / page)


@pytest.mark.parametrize("page", WORKED)
def test_a_worked_page_leads_to_its_object(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(ROOT / page, SIDE)
    assert all(map(os.path.exists, re.findall(rf"\({Path(page).stem}_(\w+.png)", PAGES[page])))
    output, voxel, sense = WORKED[page]
    images, truth = list(am.load_images(output)), example_scans.truth(SIDE, voxel)
    volume = np.array([image.attenuation[::sense] for image in images])
    assert images[0].pixel == pytest.approx(voxel)
    assert np.linalg.norm(volume - truth) < 0.25 * np.linalg.norm(truth)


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


@pytest.mark.parametrize("term", SEARCHED.split(", "))
def test_the_index_has_the_words_that_people_search_for(term):
    assert term in PAGES["docs/index.md"]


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
