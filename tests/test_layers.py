"""Imports point down the layers, and nothing reaches through a seam."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxfrac as jf

ROOT = Path(jf.__file__).parent
LAYERS = [
    "_core",
    "_model",
    "_space",
    "_stepping",
    "_solve",
    "_fitting",
    "models",
    "_storage",
    "__init__",
]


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


# For each space and stepper: its folders, and the classes by which it could be recognised.
KINDS = {
    ("_space.differences",): {"FiniteDifference"},
    ("_space.elements",): {"Elements"},
    ("_space.haar",): {"Haar"},
    ("_space.volumes",): {"FiniteVolume"},
    ("_space.collocation", "_space.differences", "_space.haar"): set(),
    ("_stepping.graded",): set(),
    ("_stepping.radau",): {"Adaptive"},
    ("_stepping.laplace",): {"Laplace"},
    ("_stepping.meshes", "_stepping.graded", "_stepping.radau", "_stepping.laplace"): {
        "Graded",
        "Steps",
    },
}
MAY_NAME_THEM = {
    "__init__",
    "_storage.kinds",
    "_storage.upgrades",
    "_solve.entry",
    "_stepping.choice",
}


def questions(source, module):
    """The ways in which `source` could tell which space or stepper it has.

    Without importing a class, code can only compare its name or probe for an attribute.
    """
    tree, found = ast.parse(source), []
    for folders, classes in KINDS.items():
        if module.startswith(folders):
            continue
        found += [path for path in imported(source, module) if path.startswith(folders[0])]
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                strings = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                found += strings & classes
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("hasattr", "getattr"):
            is_probe = len(node.args) == 3 or ast.unparse(node.func) == "hasattr"
            if is_probe and ast.unparse(node.args[0]).split(".")[-1] in SEAMS:
                found.append(ast.unparse(node))
    return found


SEAMS = {"space", "grid", "basis", "operator", "reader", "_reader", "stepper", "time", "trajectory"}


@pytest.mark.sweep
def test_no_code_outside_a_space_or_a_stepper_asks_which_it_is():
    others = [name for name in SOURCES.keys() - MAY_NAME_THEM if "_solve.planning" not in name]
    asked = {name: questions(SOURCES[name], name) for name in others}
    assert {name: found for name, found in asked.items() if found} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from jaxfrac._space.haar.space import Haar",
        "from .._space.collocation.grid import CollocatedGrid",
        "from .radau.stepper import RadauStepper",
        "type(space).__name__ == 'FiniteVolume'",
        "hasattr(request.stepper, 'rtol')",
    ],
)
def test_a_question_about_the_kind_is_seen_in_any_spelling(line):
    assert questions(line, "_stepping.assembly")
