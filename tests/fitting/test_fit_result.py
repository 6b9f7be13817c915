"""Errors, summaries and pictures, against textbook linear regression."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxfrac import Observations, fit

T = np.linspace(1, 3, 12)
U = 1 + 2 * T + 0.1 * np.random.default_rng(0).standard_normal(T.size)
DATA = Observations(t=T, x=0, u=U)
START = {"slope": 1, "intercept": 0}
TEXTBOOK = stats.linregress(T, U)


def line(params):
    return params["intercept"] + params["slope"] * T


def row(result, name):
    return next(text for text in result.summary().splitlines() if text.startswith(name))


def test_unknown_noise_is_estimated_from_the_residuals():
    result = fit(line, START, DATA)
    sse = np.sum((TEXTBOOK.intercept + TEXTBOOK.slope * T - U) ** 2)
    assert result.params == pytest.approx(
        {"slope": TEXTBOOK.slope, "intercept": TEXTBOOK.intercept}
    )
    assert result.stderr == pytest.approx(
        {"slope": TEXTBOOK.stderr, "intercept": TEXTBOOK.intercept_stderr}
    )
    assert result.names == ("intercept", "slope")
    assert_allclose(result.sse, sse)
    assert_allclose(result.aic, 12 * np.log(sse / 12) + 4)

    low, high = stats.t.interval(0.95, 10, TEXTBOOK.slope, TEXTBOOK.stderr)
    assert row(result, "slope").endswith(f"[{low:.4g}, {high:.4g}]")
    assert f"AIC {result.aic:.2f}" in result.summary()
    assert f"{-T.mean() / np.sqrt(np.mean(T**2)):.3f}" in result.summary()
    assert repr(result).startswith(f"FitResult(intercept={TEXTBOOK.intercept:.5g}")


def test_a_given_sigma_weights_the_points_and_sets_the_errors():
    sigma = np.linspace(0.05, 0.2, T.size)
    result = fit(line, START, Observations(t=T, x=0, u=U, sigma=sigma))
    best, covariance = np.polyfit(T, U, 1, w=1 / sigma, cov="unscaled")
    assert_allclose([result.params["slope"], result.params["intercept"]], best, rtol=1e-6)
    assert_allclose(result.covariance, covariance[::-1, ::-1])
    assert_allclose(result.aic, np.sum(((np.polyval(best, T) - U) / sigma) ** 2) + 4)
    low, high = stats.norm.interval(0.95, best[0], np.sqrt(covariance[0, 0]))
    assert row(result, "slope").endswith(f"[{low:.4g}, {high:.4g}]")
    assert "sigma or the model" not in result.summary()


def test_a_sigma_that_the_residuals_contradict_is_pointed_out():
    assert (
        "sigma or the model" in fit(line, START, Observations(t=T, x=0, u=U, sigma=0.01)).summary()
    )


def test_a_parameter_on_a_bound_has_no_error_bar():
    result = fit(line, START, DATA, bounds={"slope": (0, 1.5)})
    assert np.isnan(result.stderr["slope"])
    assert_allclose(result.stderr["intercept"], stats.sem(U - 1.5 * T))
    assert row(result, "slope").endswith("on its upper bound")


def test_every_parameter_on_a_bound():
    result = fit(line, START, DATA, bounds=(0, 1))
    assert result.converged
    assert result.params == {"slope": 1, "intercept": 1}
    assert np.isnan(result.covariance).all()


def test_an_interval_that_crosses_a_bound_is_pointed_out():
    result = fit(line, START, DATA, bounds={"slope": (0, TEXTBOOK.slope + 0.01)})
    assert "crosses a bound, so it is only a rough guide: slope" in result.summary()


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    ("slope", "lost"),
    [
        (lambda p: p["a"] / p["b"], "ab"),
        (lambda p: p["a"] + 1e-4 * p["b"], "ab"),
        (lambda p: p["a"], "b"),
        (lambda p: p["a"] * jnp.exp(jnp.log(p["b"])) / p["b"], "b"),
    ],
    ids=["ratio", "sum", "unused", "cancelled"],
)
def test_only_the_unidentifiable_parameters_lose_their_errors(slope, lost, x64):
    with jax.enable_x64(x64):
        result = fit(lambda p: p["offset"] + slope(p) * T, {"a": 1, "b": 3.3, "offset": 2}, DATA)
    assert result.converged
    assert [name for name, error in result.stderr.items() if np.isinf(error)] == list(lost)
    assert all(row(result, f"{name} ").endswith("not identifiable") for name in lost)
    assert_allclose(result.stderr["offset"], TEXTBOOK.intercept_stderr, rtol=1e-4)
    assert_allclose(result.aic, fit(line, START, DATA).aic, rtol=1e-4)


def test_strong_correlation_is_not_mistaken_for_lost_identity():
    result = fit(lambda p: p["intercept"] + p["slope"] * (T + 1e5), START, DATA)
    assert result.converged
    assert_allclose(result.stderr["slope"], TEXTBOOK.stderr, rtol=1e-4)


def test_too_few_observations_give_no_errors():
    result = fit(lambda p: line(p)[:2], START, Observations(t=T[:2], x=0, u=U[:2]))
    assert np.isnan(result.covariance).all()
    assert "Too few observations" in result.summary()


def test_a_long_list_of_parameters_shows_its_strongest_correlations():
    matrix = np.eye(12, 9)
    matrix[0, 1] = 3
    result = fit(lambda p: matrix @ p, np.ones(9), DATA)
    assert row(result, "params[0], params[1]").endswith(f"{-3 / np.sqrt(10):.3f}")


def test_a_result_can_be_pickled():
    result = fit(lambda p: line(p), START, DATA)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize(
    ("place", "axis", "curves"),
    [
        ({"t": T, "x": 0}, "t", 1),
        ({"t": [1, 2] * 6, "x": T}, "x", 2),
        ({"t": T, "x": [0, 1, 2] * 4, "y": 0, "sigma": 0.1}, "t", 3),
        ({"t": T, "x": T, "y": T}, "fitted u", 1),
    ],
)
def test_the_plot_shows_data_fit_and_residuals(place, axis, curves):
    figure = fit(line, START, Observations(u=U, **place)).plot()
    above, below = figure.axes

    def heights(axes, marker):
        lines = [line.get_ydata() for line in axes.lines if line.get_marker() == marker]
        return np.sort(np.concatenate(lines).astype(float))

    fitted = TEXTBOOK.intercept + TEXTBOOK.slope * T
    assert below.get_xlabel() == axis
    assert len(above.get_legend().texts) == curves
    assert_allclose(heights(above, "o"), np.sort(U))
    assert_allclose(heights(above, "None"), fitted, atol=1e-6)
    assert_allclose(heights(below, "o") * place.get("sigma", 1), np.sort(U - fitted), atol=1e-6)
    plt.close(figure)
