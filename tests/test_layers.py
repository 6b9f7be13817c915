"""Imports point down the layers, and nothing reaches through a seam."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxfrac as jf

ROOT = Path(jf.__file__).parent
LAYERS = ["_core", "_model", "_space", "_stepping", "_solve", "_fitting", "models", "__init__"]


def imported(source, module):
    """The dotted paths below jaxfrac of all that `source` imports, however it spells them."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = f"jaxfrac.{module}".rpartition(".")[0]
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        yield from (name.partition(".")[2] for name in names if name.split(".")[0] == "jaxfrac")


def height(path):
    """A public name, or the package itself, is at the top."""
    layer = path.split(".")[0]
    return LAYERS.index(layer if layer in LAYERS else "__init__")


def upward(source, module):
    return [path for path in imported(source, module) if height(path) > height(module)]


SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.rglob("*.py")
}


def test_imports_point_down():
    assert {module.split(".")[0] for module in SOURCES} == set(LAYERS)
    assert [(name, path) for name in SOURCES for path in upward(SOURCES[name], name)] == []


@pytest.mark.parametrize(
    "line",
    [
        "from .._solve.entry import solve",
        "from .. import _solve",
        "from jaxfrac._solve.entry import solve",
        "from jaxfrac import solve",
        "import jaxfrac._solve.entry",
        "import jaxfrac as jf",
    ],
)
def test_an_upward_import_is_seen_in_any_spelling(line):
    assert upward(line, "_model.problem")
