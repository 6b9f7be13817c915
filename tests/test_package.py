"""The public interface is a promise: these lists may grow, and nothing in them may change."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfrac as jf

SIGNATURES = {
    jf.Problem: "(domain, alpha, *, diffusion=1.0, velocity=0.0, reaction=0.0, source=0.0, "
    "initial=0.0, boundary=Dirichlet(), memory=None, capacity=1.0, nonlinear=None)",
    jf.Memory: "(kernel=1.0, weight=1.0, singularity=0.0, acts_on='u')",
    jf.Dirichlet: "(value=0.0)",
    jf.Neumann: "(value=0.0)",
    jf.Robin: "(a, b, value=0.0)",
    jf.Periodic: "()",
    jf.Graded: "(t_end, steps, grading=None, breaks=())",
    jf.FiniteDifference: "(intervals)",
    jf.Haar: "(points, order=2)",
    jf.solve: "(problem, time, space, *, scheme='l2-1sigma', sigma=None, history='auto', "
    "linear_solver='auto', save_at=None, progress=False)",
    jf.Solution.__call__: "(*point)",
    jf.Solution.plot: "(t=None, ax=None)",
    jf.convergence: "(problem, time, space, exact=None, levels=4, refine='time', **options)",
    jf.Observations: "(*, t, x, y=None, u, sigma=None)",
    jf.Observations.from_csv: "(path, *, t='t', x='x', y=None, u='u', sigma=None, decimal=None, "
    "encoding=None)",
    jf.fit: "(model, start, observations, *, bounds=None, optimizer=None, penalty=None, "
    "max_steps=None, progress=None)",
    jf.models.fokker_planck: "(alpha, potential, *, domain, diffusion=1.0, friction=1.0, "
    "initial=0.0, boundary=Dirichlet())",
    jf.models.viscoelastic: "(alpha, singularity, *, domain, diffusion=1.0, weight=1.0, "
    "source=0.0, initial=0.0, boundary=Dirichlet())",
}
LAYERS = [
    "_arguments _status _numerics _display _sharding _fingerprint _extras _containment",
    "_problem _boundary _fields _program",
    "_time _space",
    "_stepper",
    "_solution _plot",
    "_solve _advice",
    "_inverse _convergence models",
    "__init__",
]


def public(owner):
    names = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    return " ".join(sorted(name for name in names if not name.startswith("_")))


def test_public_names():
    names = (
        "Dirichlet FiniteDifference FitResult Graded Haar Memory Neumann Observations Periodic "
        "Problem Robin Solution convergence fit models solve"
    )
    assert public(jf) == " ".join(jf.__all__) == names
    assert jf.models.__all__ == ["fokker_planck", "viscoelastic"]
    assert (
        public(jf.Solution) == "domain haar_coefficients message ok plot status t to_xarray u x y"
    )
    data = jf.Observations(t=[1, 2], x=0, u=[1, 2.1])
    assert public(data) == "from_csv missing sigma t u x y"
    assert public(jf.fit(lambda slope: slope * data.t, 1.0, data)) == (
        "aic converged covariance message names params plot predictions sse stderr summary"
    )


@pytest.mark.parametrize("owner", SIGNATURES, ids=lambda owner: owner.__qualname__)
def test_signatures(owner):
    given = inspect.signature(owner.__init__ if inspect.isclass(owner) else owner).parameters
    bare = [part.replace(annotation=part.empty) for name, part in given.items() if name != "self"]
    assert str(inspect.Signature(bare)) == SIGNATURES[owner]


def test_imports_point_down_and_time_and_space_stay_apart():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    root, edges = Path(jf.__file__).parent, set()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                edges.add((parts[0], (node.module or node.names[0].name).partition(".")[0]))
    assert ("_stepper", "_time") in edges
    assert [edge for edge in edges if height[edge[0]] < height[edge[1]]] == []
    assert not edges & {("_time", "_space"), ("_space", "_time")}


def test_importing_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxfrac;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'pandas', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
