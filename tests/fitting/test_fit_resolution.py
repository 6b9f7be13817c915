"""The check of the solver's error, refinement, and the warnings of a model's solves."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy import optimize

import jaxfrac as jf
from jaxfrac._core.arguments import is_traced
from jaxfrac._solve.context import SolveContext, using

# The sensors and the times lie on the coarsest grid and mesh.
X, T = np.array([0.25, 0.5]), (np.arange(2, 9)[:, None] / 8) ** 2
START, BOUNDS = {"alpha": 0.6, "K": 0.15}, {"alpha": (0.1, 1.0), "K": (0.0, None)}
NOISE = np.random.default_rng(0).standard_normal((T.size, X.size))


def exact(K, alpha):
    decay = mittag_leffler(-K * np.pi**2 * T.ravel() ** alpha, alpha, 1.0).real
    return np.outer(decay, np.sin(np.pi * X))


def readings(noise, sigma=None):
    return jf.Observations(t=T, x=X, u=exact(0.1, 0.7) + noise * NOISE, sigma=sigma)


def rod(params, size=8, **more):
    problem = jf.Problem(
        (0, 1),
        params["alpha"],
        diffusion=params["K"],
        initial=lambda x: jnp.sin(jnp.pi * x),
        **more,
    )
    return jf.solve(problem, jf.Graded(1.0, size, grading=2.0), jf.FiniteDifference(size))


def fit(model, data, start=START, **options):
    """The result, and the text of each warning, of which the result must keep a copy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jf.fit(model, start, data, **{"bounds": BOUNDS, "progress": False} | options)
    texts = [str(warning.message) for warning in caught]
    assert {warning.filename for warning in caught} <= {__file__}
    assert all(text in result.cautions and text in result.summary() for text in texts)
    return result, texts


def values(tree):
    return np.array([tree["K"], tree["alpha"]])


@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (1e-3, {}),
        (None, {"scale": "log"}),
        (1e-3, {"loss": "huber"}),
        pytest.param(
            1e-3, {"penalty": lambda p: 1e6 * (p["K"] - 0.1) ** 2}, marks=pytest.mark.sweep
        ),
    ],
    ids=["sigma", "log", "huber", "penalty"],
)
def test_the_solver_error_is_how_far_a_finer_fit_moves(sigma, options):
    data = readings(1e-3, sigma)
    coarse, (warning,) = fit(rod, data, **options)
    fine, silence = fit(lambda params: rod(params, 16), data, check=False, **options)
    moves = values(fine.params) - values(coarse.params)
    assert_allclose(values(coarse.solver_error), abs(moves), rtol=0.05, atol=2e-5)
    assert "K by -" in warning and "refine=True" in warning
    assert silence == [] and np.isnan(values(fine.solver_error)).all()
    assert pickle.loads(pickle.dumps(coarse)).solver_error == coarse.solver_error


def test_the_warning_begins_at_half_a_standard_error():
    result, _ = fit(rod, readings(1e-3, 1e-3))
    ratio = max(values(result.solver_error) / values(result.stderr))
    quiet, silence = fit(rod, readings(1e-3, 1e-3 * ratio / 0.45))
    assert silence == [] and "by at most 0.45 standard errors" in quiet.summary()
    assert "(0.6 standard errors)" in fit(rod, readings(1e-3, 1e-3 * ratio / 0.6))[1][0]


def test_an_estimate_that_only_the_grid_holds_on_its_bound_is_pointed_out():
    data, bounds = readings(1e-4, 1e-4), BOUNDS | {"K": (0.0, 0.101)}
    result, (warning,) = fit(rod, data, START | {"K": 0.1}, bounds=bounds)
    assert result.params["K"] == 0.101 and "K by -" in warning


@pytest.mark.sweep
def test_data_from_the_very_model_have_no_error_bar_to_compare_with():
    data = jf.Observations(t=T, x=X, u=rod({"alpha": 0.7, "K": 0.1}, 16)(X, T))
    result, silence = fit(lambda params: rod(params, 16), data)
    assert silence == [] and 1e-4 < result.solver_error["K"] < 1e-3


def test_refinement_reaches_the_fit_of_the_exact_solution():
    data = readings(1e-3)
    best = optimize.least_squares(lambda p: exact(*p).ravel() - data.u, [0.1, 0.7]).x
    result, silence = fit(rod, data, refine=True)
    assert silence == [] and "refined to 8 times" in result.summary()
    assert_allclose((values(result.params) - best) / values(result.stderr), 0, atol=0.27)
    assert np.mean(result.profile("K")) == pytest.approx(best[0], abs=0.3 * result.stderr["K"])


def test_refinement_that_cannot_finish_says_so(monkeypatch):
    monkeypatch.setattr("jaxfrac._fitting.resolution.review._MOST_WORK", 16)
    _, (warning,) = fit(rod, readings(1e-5, 1e-5), refine=True)
    assert "Refinement stopped at 4 times" in warning


def test_a_second_checked_fit_compiles_nothing(compilations):
    fit(rod, readings(1e-3))
    compilations.clear()
    assert fit(rod, readings(2e-3), START | {"K": 0.2})[0].solver_error["K"] > 0
    assert compilations == []


def test_no_trace_under_the_users_jit_is_reused_at_another_resolution():
    @jax.jit
    def model(K):
        return jax.vmap(lambda K: rod({"alpha": 0.7, "K": K})(0.3, 0.6))(K * jnp.array([1, 2]))

    coarse = model(0.1)
    with using(SolveContext(refinement=2)):
        fine = model(0.1)
    assert_allclose(fine, [rod({"alpha": 0.7, "K": K}, 16)(0.3, 0.6) for K in (0.1, 0.2)])
    assert abs(fine - coarse).min() > 1e-3
    assert_allclose(model(0.1), coarse, rtol=0)


def test_an_index_into_u_keeps_its_meaning_and_the_rest_is_called_unchecked():
    def by_index(params):
        return jax.jit(rod)(params).u[2:, np.array([2, 4])]

    reference, _ = fit(rod, readings(1e-3))
    result, (warning,) = fit(by_index, readings(1e-3))
    assert_allclose(values(result.solver_error), values(reference.solver_error), rtol=1e-4)
    (caution,) = set(result.cautions) - set(reference.cautions)
    assert ".u" in caution and "not checked" in caution and "not negligible" in warning


def test_one_solve_may_start_from_the_grid_values_of_another():
    def two_stages(K):
        first = rod({"alpha": 1.0, "K": K})
        problem = jf.Problem((0, 1), 1.0, diffusion=K, initial=first.u[-1])
        return jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8)).u[-1, 4], first.x

    with using(SolveContext(refinement=2)):
        middle, x = jax.jit(two_stages)(0.1)
    assert_allclose(x, np.linspace(0, 1, 9))
    assert middle == pytest.approx(np.exp(-0.2 * np.pi**2), rel=0.015)


def test_a_refined_solution_is_a_solution():
    with using(SolveContext(refinement=2)):
        refined = rod({"alpha": 0.7, "K": 0.1})
    assert isinstance(refined, jf.Solution)
    assert_allclose(refined.u, rod({"alpha": 0.7, "K": 0.1}, 16).u[::2, ::2], atol=1e-14)


def test_a_warning_of_the_models_own_is_not_taken_for_the_solvers():
    def model(params):
        warnings.warn("the model's own", UserWarning, stacklevel=1)
        return rod(params)

    with pytest.warns(UserWarning, match="the model's own"):
        result = jf.fit(model, START, readings(0.1), bounds=BOUNDS)
    assert "own" not in result.summary()


def test_a_model_without_a_solve_has_nothing_to_check_or_refine():
    def closed_form(params):
        return lambda x, t: jnp.exp(-10 * params["K"] * t ** params["alpha"]) * jnp.sin(jnp.pi * x)

    result, silence = fit(closed_form, readings(0.1))
    assert silence == [] and "check" not in result.summary() and np.isnan(result.solver_error["K"])
    refined, (warning,) = fit(closed_form, readings(0.1), refine=True)
    assert "calls no jaxfrac.solve" in warning and refined.params == result.params


def test_a_model_that_cannot_be_refined_still_fits():
    def strict(params):
        solution = rod(params)
        if type(solution) is not jf.Solution:
            raise TypeError("not a Solution")
        return solution

    result, silence = fit(strict, readings(1e-3))
    assert result.converged and silence == []
    assert "not checked" in result.cautions[0] and "TypeError (not a Solution)" in result.summary()


def test_a_finer_solve_that_fails_is_a_warning():
    def fragile(params):
        u = rod(params)(X, T)
        return jnp.where(abs(u - readings(0).u.reshape(u.shape)).max() < limit, u, jnp.nan)

    reference, _ = fit(rod, readings(0))
    limit = 1.01 * abs(reference.predictions - readings(0).u).max()
    result, (warning,) = fit(fragile, readings(0), reference.params)
    assert result.converged and "not checked" in warning and "not all finite" in warning


def test_with_many_parameters_the_moves_wait_until_asked_for():
    gains, x = np.ones(60), np.linspace(0.2, 0.8, 60)
    coarse, fine = (rod({"alpha": 0.7, "K": 0.1}, size)(x, 1.0) for size in (8, 16))
    change = np.sqrt(np.mean((fine - coarse) ** 2))

    def run(sigma):
        data = jf.Observations(t=1.0, x=x, u=coarse, sigma=sigma)
        return fit(lambda p: p * rod({"alpha": 0.7, "K": 0.1})(x, 1.0), data, gains, bounds=None)

    assert "1 times the noise" in run(change)[1][0]
    result, silence = run(4 * change)
    assert silence == [] and "the effect on each was not checked" in result.cautions[0]
    assert_allclose(result.solver_error, abs(fine / coarse - 1), atol=1e-7)
    assert "not checked" not in run(20 * change)[0].summary()


@jax.jit
def drifting(params):
    """Two solves, of which no input is concrete."""
    assert is_traced(params)
    speeds = params["speed"] * jnp.array([1.0, 1.01])
    both = jax.vmap(lambda speed: rod({"alpha": 0.7, "K": 0.1}, velocity=speed)(X, T))(speeds)
    return both.mean(0)


@pytest.mark.parametrize(("start", "truth", "count"), [(0.5, 2.0, 1), (2.0, 0.5, 0)])
def test_the_solves_warn_once_and_of_the_estimates_only(start, truth, count):
    data = jf.Observations(t=T, x=X, u=drifting({"speed": truth}))
    for _ in range(2):
        _, texts = fit(drifting, data, {"speed": start}, bounds=None, check=False)
        assert len(texts) == count and all("Peclet" in text and "1.25" in text for text in texts)


@pytest.mark.sweep
def test_a_warning_that_refinement_cures_is_dropped():
    def fast(params):
        return params["gain"] * rod({"alpha": 0.7, "K": 0.1}, velocity=2.0)(X, T)

    u = rod({"alpha": 0.7, "K": 0.1}, 16, velocity=2.0)(X, T) + 0.002 * NOISE
    data, options = jf.Observations(t=T, x=X, u=u), {"start": {"gain": 1.0}, "bounds": None}
    assert sum("Peclet" in text for text in fit(fast, data, **options)[1]) == 1
    assert fit(fast, data, refine=True, **options)[1] == []


@pytest.mark.sweep
def test_the_check_works_in_float32():
    reference, _ = fit(rod, readings(1e-3))
    with jax.enable_x64(False):
        result, (warning,) = fit(rod, readings(1e-3))
    assert_allclose(result.solver_error["K"], reference.solver_error["K"], rtol=0.02)
    assert "not negligible" in warning


@pytest.mark.parametrize("name", ["check", "refine"])
def test_a_switch_must_be_a_bool(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False"):
        jf.fit(rod, START, readings(0), **{name: 2})
