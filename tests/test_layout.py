"""Imports run one way, and each option is declared once."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest
import released

import astra_mars as am
from astra_mars.core.options import DECLARED, OPERATORS
from astra_mars.plugin.options import OPTIONS
from astra_mars.projectors.choice import BACKENDS

PACKAGE = Path(am.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
ORDER = (
    *(
        "version",
        "errors",
        "checks",
        "runtime",
        "core",
        "intensities",
        "projectors",
        "model",
        "priors",
    ),
    *(
        "solvers",
        "readings",
        "corrections",
        "calibration",
        "pipeline",
        "streaming",
        "reconstructor",
        "simulation",
        "training",
    ),
    *("io", "volume", "plugin", "report", "plots", "selftest", "cli"),
    *("__init__", "__main__"),
)


def imported_folders(path):
    parents = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*parents[: len(parents) + 1 - node.level], *(node.module or "").split(".")]
            yield from (next(filter(None, [*base, alias.name])) for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "astra_mars" not in ast.unparse(node), f"{path}: use a relative import"


def test_each_folder_imports_only_from_those_before_it():
    imports = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), other, path.name)
        for path in PACKAGE.rglob("*.py")
        for other in imported_folders(path)
    }
    assert ("solvers", "priors", "base.py") in imports
    assert not {found for found in imports if ORDER.index(found[0]) < ORDER.index(found[1])}


def test_core_has_no_circle_of_imports():
    graph = {
        path.stem: {
            node.module or alias.name
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level == 1
            for alias in node.names
        }
        for path in (PACKAGE / "core").glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("poses") < order.index("geometry") < order.index("regions")


@pytest.mark.parametrize(
    "function", [am.reconstruct, am.Reconstructor, am.Reconstructor.start, am.reconstruct_volume]
)
def test_help_shows_every_option_with_its_type(function):
    parameters = inspect.signature(function).parameters
    assert DECLARED.keys() <= parameters.keys()
    assert parameters["strength"].annotation == float | None


def test_the_manual_the_flags_and_the_plugin_follow_the_declaration():
    table = (DOCS / "api.md").read_text("utf-8").split("### Options")[1].split("\n#")[0]
    assert sorted(re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)) == sorted(DECLARED)
    flags = {
        flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        for flag in released.flags()["reconstruct"]
    }
    assert DECLARED.keys() - flags == {"prior"}
    assert {option.setting for option in OPTIONS.values()} - {None} <= DECLARED.keys()
    assert set(OPERATORS) <= BACKENDS.keys()
