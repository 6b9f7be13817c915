"""All that leans on the internals of JAX or Equinox is in one folder."""

import ast
import re
from pathlib import Path

import pytest

import jaxfrac as jf

ROOT = Path(jf.__file__).parent
MODULES = re.compile(
    r"(jax\.(core|extend|interpreters|experimental|lib)|jaxlib|(equinox|eqx)\.internal)\b"
    r"|(jax|jnp|lax|equinox|eqx)(\.\w+)*\._[a-z]"
)
# Those of jaxprs, their equations, tracers and their types.
ATTRIBUTES = {"jaxpr", "eqns", "invars", "outvars", "primitive", "aval", "mat", "to_concrete_value"}


def internals_used(source):
    found = []
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
            found += ATTRIBUTES & {node.attr}
        found += filter(MODULES.match, names)
    return found


def test_only_one_folder_uses_internals():
    used = {path: internals_used(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
    inside = {path for path in used if path.parent == ROOT / "_core" / "internals"}
    assert any(used[path] for path in inside)
    assert {str(path): used[path] for path in used.keys() - inside if used[path]} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from jax._src import core",
        "from jax import core",
        "import jax.extend.core",
        "from jax.interpreters import ad",
        "from equinox.internal import while_loop",
        "eqx.internal.unvmap_any(x)",
        "isinstance(x, jax.core.Tracer)",
        "jax.make_jaxpr(f)(x).eqns",
    ],
)
def test_a_use_is_seen_in_any_spelling(line):
    assert internals_used(line)
