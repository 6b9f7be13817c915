"""The public interface is a promise: these lists may grow, and nothing in them may change."""

import inspect
import subprocess
import sys

import pytest

import jaxfrac as jf

SIGNATURES = {
    jf.Problem: "(domain, alpha, *, diffusion=1.0, velocity=0.0, reaction=0.0, source=0.0, "
    "initial=0.0, boundary=Dirichlet(), memory=None, capacity=1.0, nonlinear=None, "
    "conservative=False, geometry='cartesian', initial_rate=None)",
    jf.Memory: "(kernel=1.0, weight=1.0, singularity=0.0, acts_on='u')",
    jf.Dirichlet: "(value=0.0)",
    jf.Neumann: "(value=0.0)",
    jf.Robin: "(a, b, value=0.0)",
    jf.Periodic: "()",
    jf.Flux: "(value=0.0, storage=0.0)",
    jf.Piecewise: "(edges, values, along='x')",
    jf.Point: "(at, amount=1.0)",
    jf.Gridded: "(values, *, x=None, y=None, z=None, t=None, time_unit=None, origin=None)",
    jf.FiniteVolume: "(cells=None, *, edges=None)",
    jf.Elements: "(cells=None, *, edges=None, degree=8)",
    jf.Steps: "(times)",
    jf.Adaptive: "(t_end, rtol=1e-05, *, atol=0.0, breaks=(), max_steps=None)",
    jf.Laplace: "(t_end, rtol=1e-06, *, t_first=None, nodes=None)",
    jf.Nonlinear: "(function)",
    jf.System: "(problems, coupling)",
    jf.Graded: "(t_end, steps, grading=None, breaks=())",
    jf.FiniteDifference: "(intervals)",
    jf.Haar: "(points, order=2)",
    jf.solve: "(problem, time=None, space=None, *, scheme='l2-1sigma', sigma=None, "
    "history='auto', linear_solver='auto', save_at=None, progress=False, estimate_error=False, "
    "rtol=0.0001, atol=0.0, t_end=None)",
    jf.plan: "(problem, t_end, rtol=0.0001, *, atol=0.0, save_at=None)",
    jf.Solution.__call__: "(*point)",
    jf.Solution.plot: "(t=None, ax=None, *, x=None, y=None, z=None)",
    jf.convergence: "(problem, time, space, exact=None, levels=4, refine='time', **options)",
    jf.Observations: "(*, t, x, y=None, u, sigma=None, z=None, time_unit=None, origin=None)",
    jf.Observations.from_csv: "(path, *, t='t', x='x', y=None, u='u', sigma=None, decimal=None, "
    "encoding=None, z=None, columns=None, time_unit=None, origin=None, date_format=None)",
    jf.fit: "(model, start, observations, *, bounds=None, optimizer=None, penalty=None, "
    "max_steps=None, progress=None, scale='linear', loss='squares', noise='independent', "
    "starts=1, check=True, refine=False)",
    jf.models.fokker_planck: "(alpha, potential, *, domain, diffusion=1.0, friction=1.0, "
    "initial=0.0, boundary=Dirichlet())",
    jf.models.viscoelastic: "(alpha, singularity, *, domain, diffusion=1.0, weight=1.0, "
    "source=0.0, initial=0.0, boundary=Dirichlet())",
}


def public(owner):
    names = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    return " ".join(sorted(name for name in names if not name.startswith("_")))


def test_public_names():
    names = (
        "Adaptive Dirichlet Elements FiniteDifference FiniteVolume FitResult Flux Graded Gridded "
        "Haar Laplace Memory Neumann Nonlinear Observations Periodic Piecewise Point Problem Robin "
        "Solution Steps System convergence fit models plan solve"
    )
    assert public(jf) == " ".join(jf.__all__) == names
    assert jf.models.__all__ == ["fokker_planck", "viscoelastic"]
    assert public(jf.Solution) == (
        "domain error flux haar_coefficients integral message ok plot resolved status steps t "
        "to_xarray u x y z"
    )
    data = jf.Observations(t=[1, 2], x=0, u=[1, 2.1])
    assert public(data) == "from_csv missing sigma t u x y z"
    assert public(jf.fit(lambda slope: slope * data.t, 1.0, data)) == (
        "aic cautions converged covariance message names params plot predict predictions profile "
        "residuals solver_error sse stderr summary to_dataframe"
    )


@pytest.mark.parametrize("owner", SIGNATURES, ids=lambda owner: owner.__qualname__)
def test_signatures(owner):
    given = inspect.signature(owner.__init__ if inspect.isclass(owner) else owner).parameters
    bare = [part.replace(annotation=part.empty) for name, part in given.items() if name != "self"]
    assert str(inspect.Signature(bare)) == SIGNATURES[owner]


def test_importing_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxfrac;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'pandas', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
