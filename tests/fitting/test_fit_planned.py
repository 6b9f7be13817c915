"""Models that call solve(problem, t_end), against fits of their exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erfc
from numpy.testing import assert_allclose

import jaxfrac as jf
from jaxfrac._fitting.resolution import levels

# The first time is far below the t_end / 1000 from which a plan holds by default.
T, X = np.geomspace(1e-6, 1, 25), np.array([2e-4, 0.02])
POSITIVE = (1e-8, 1e3)


def exact(p):
    return lambda x, t: p["u0"] * erfc(x / (2 * jnp.sqrt(p["D"] * t)))


def problem(p, left=0.0):
    walls = {"left": jf.Dirichlet(p["u0"]), "right": jf.Dirichlet(0.0)}
    return jf.Problem((left, 1.0), 1.0, diffusion=p["D"], boundary=walls)


def model(p):
    return jf.solve(problem(p), 1.0)


def feed(u, x, t):
    return {"a": 0.0, "b": u["a"]}


def measured(truth, noise=1e-3, seed=0, x=X):
    u = np.random.default_rng(seed).normal(exact(truth)(x[None], T[:, None]), noise)
    return jf.Observations(t=T[:, None], x=x, u=u)


DATA, START = measured({"D": 2e-3, "u0": 1.0}), {"D": 4e-3, "u0": 0.8}


def assert_same_fit(result, reference):
    assert result.converged
    assert result.cautions == reference.cautions
    for name, error in reference.stderr.items():
        assert abs(result.params[name] - reference.params[name]) < 0.05 * error, name
        assert_allclose(result.stderr[name], error, rtol=0.01)


def test_a_fit_needs_no_grid_and_compiles_one_program(monkeypatch):
    compiled, compile_model = [], levels.compile_model
    monkeypatch.setattr(
        levels, "compile_model", lambda *args: compiled.append(0) or compile_model(*args)
    )
    result = jf.fit(model, {"D": 2e-5, "u0": 0.5}, DATA, bounds=POSITIVE)
    reference = jf.fit(exact, START, DATA)
    assert_same_fit(result, reference)
    assert all(result.solver_error[name] < 0.05 * result.stderr[name] for name in START)
    # The trace that finds the solve, the fit's program, the check's, and that of `reference`.
    assert len(compiled) == 4
    assert_allclose(result.profile("D"), reference.profile("D"), rtol=1e-4)
    later = result.predict(lambda p: model(p)(0.05, 0.5))
    assert_allclose(later, reference.predict(lambda p: exact(p)(0.05, 0.5)), rtol=2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("start", "options"),
    [
        ({"D": 20.0, "u0": 1.0}, {}),
        ({"D": 2e-7, "u0": 1.0}, {}),
        (START, {"starts": 3}),
        (START, {"refine": True, "loss": "huber"}),
    ],
    ids=["far-above", "far-below", "starts", "refine"],
)
def test_far_starts_and_options_reach_the_exact_fit(start, options):
    reference = jf.fit(exact, START, DATA, loss=options.get("loss", "squares"))
    assert_same_fit(jf.fit(model, start, DATA, bounds=POSITIVE, **options), reference)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "variant",
    [
        lambda p: model(p)(DATA.x, DATA.t),
        lambda p: jax.vmap(model(p))(DATA.x, DATA.t),
        lambda p: jax.jit(lambda solution: solution(DATA.x, DATA.t))(model(p)),
        lambda p: lambda x, t: jf.solve(problem(p | {"D": 60 * p["D"]}), 1 / 60)(x, t / 60),
        lambda p: jf.solve(problem(p), 1.0, save_at=T),
        lambda p: jf.solve(jf.System({"a": problem(p), "b": problem(p)}, feed), 1.0)["a"],
        jax.jit(model),
    ],
    ids=["array", "vmap-reading", "pytree", "other-unit", "save_at", "member", "jit"],
)
def test_the_model_may_be_written_in_any_way(variant):
    assert_same_fit(jf.fit(variant, START, DATA, bounds=POSITIVE), jf.fit(exact, START, DATA))


@pytest.mark.sweep
def test_each_of_several_solves_has_its_own_plan():
    def both(solution):
        # One jitted function, called twice, would be traced only once.
        return lambda p: {"fast": solution(p), "slow": solution(p | {"D": p["D"] / 1e4})}

    data = {"fast": DATA, "slow": measured({"D": 2e-7, "u0": 1.0}, 0.01, 1, X / 100)}
    reference = jf.fit(both(exact), START, data)
    assert_same_fit(jf.fit(both(jax.jit(model)), START, data, bounds=POSITIVE), reference)


@pytest.mark.sweep
def test_the_grid_follows_a_wall_whose_place_is_fitted():
    def shifted(p):
        return lambda x, t: exact(p)(x + p["depth"], t)

    def solved(p):
        return jf.solve(problem(p, -p["depth"]), 1.0)

    start = START | {"depth": 1e-3}
    data = jf.Observations(t=DATA.t, x=DATA.x - 1e-4, u=DATA.u)
    bounds = {"D": POSITIVE, "depth": (0, 0.1)}
    assert_same_fit(jf.fit(solved, start, data, bounds=bounds), jf.fit(shifted, start, data))


@pytest.mark.sweep
def test_a_loose_tolerance_is_refined_until_precise_data_are_served():
    data = measured({"D": 2e-3, "u0": 1.0}, noise=1e-7)
    result = jf.fit(lambda p: jf.solve(problem(p), 1.0, rtol=0.05), START, data, bounds=POSITIVE)
    reference = jf.fit(exact, START, data)
    assert "The solves were refined" in result.summary()
    assert abs(result.params["D"] - reference.params["D"]) < 0.3 * reference.stderr["D"]


def test_solves_under_vmap_are_refused_with_the_cure():
    def batched(p):
        return jax.vmap(lambda D: model(p | {"D": D})(DATA.x, DATA.t))(p["D"] * jnp.ones(2))[0]

    with pytest.raises(ValueError, match=r"cannot stand under vmap\. Loop over the problems"):
        jf.fit(batched, START, DATA)


@pytest.mark.sweep
def test_observations_after_the_end_are_refused():
    with pytest.raises(ValueError, match=r"t is outside the solution's domain.*larger t_end"):
        jf.fit(lambda p: jf.solve(problem(p), 0.5), START, DATA)
