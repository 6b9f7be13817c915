"""The optimisers, on closed-form models, against SciPy and exact solutions."""

import subprocess
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, lsq_linear

from jaxfrac import Observations, fit

T = np.linspace(0.1, 4, 30)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(T.size)
DATA = Observations(t=T, x=0, u=2 * np.exp(-0.7 * T) + NOISE)
START = {"height": 1, "rate": 2.0}
BEST, COVARIANCE = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DATA.u, xtol=1e-14, ftol=1e-14)
ERRORS = np.sqrt(np.diag(COVARIANCE))
OPTIMIZERS = {"default": None, "lbfgs": optax.lbfgs(), "adam": optax.adam(0.05)}
any_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)


def decay(params):
    return params["height"] * jnp.exp(-params["rate"] * T)


def values(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_best(result, units=1.0):
    assert result.converged
    assert_allclose((values(result.params) / units - BEST) / ERRORS, 0, atol=0.02)
    assert_allclose(values(result.stderr) / units, ERRORS, rtol=1e-3)


@any_optimizer
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_estimates_and_errors_match_scipy(optimizer, x64):
    with jax.enable_x64(x64):
        assert_best(fit(decay, START, DATA, optimizer=optimizer))


@any_optimizer
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_units_do_not_matter(optimizer, x64):
    data = Observations(t=T, x=0, u=1e-12 * DATA.u)
    with jax.enable_x64(x64):
        result = fit(
            lambda p: p[0] * jnp.exp(-p[1] * 1e-9 * T), [1e-12, 2e9], data, optimizer=optimizer
        )
    assert_best(result, units=np.array([1e-12, 1e9]))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.sophia(0.05),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3)),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3), opaque_mode=True),
        optax.contrib.momo(0.05),
    ],
    ids=["sophia", "sam", "opaque-sam", "momo"],
)
def test_optimisers_get_the_extra_arguments_that_they_need(optimizer):
    assert_best(fit(decay, START, DATA, optimizer=optimizer))


@pytest.mark.parametrize("start", [(0, 0), (1e-4, 1e-4), (1e4, 10), (-1, 1)])
def test_far_starts(start):
    assert_best(fit(decay, dict(zip(START, start, strict=True)), DATA))


@any_optimizer
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 1e-4)])
def test_exact_data(optimizer, x64, tolerance):
    data = Observations(t=T, x=0, u=2 * np.exp(-0.7 * T))
    with jax.enable_x64(x64):
        result = fit(decay, START, data, optimizer=optimizer)
    assert result.converged
    assert_allclose(values(result.params), [2, 0.7], rtol=tolerance)


@any_optimizer
@pytest.mark.parametrize("rate", [0.3, 0.6])
def test_an_estimate_rests_exactly_on_its_bound(optimizer, rate):
    def only_within_bounds(params):
        return jnp.where(params["rate"] <= 0.6, decay(params), jnp.nan)

    start = {"height": 1, "rate": rate}
    result = fit(only_within_bounds, start, DATA, bounds={"rate": (0, 0.6)}, optimizer=optimizer)
    shape = np.exp(-0.6 * T)
    assert result.converged
    assert result.params["rate"] == 0.6
    assert_allclose(result.params["height"], shape @ DATA.u / (shape @ shape), rtol=1e-3)


@any_optimizer
def test_a_start_on_a_bound_can_leave_it(optimizer):
    bounds = {"height": (1, 3), "rate": (0.5, 2)}
    assert_best(fit(decay, START, DATA, bounds=bounds, optimizer=optimizer))


def test_bounds_hold_in_float32():
    with jax.enable_x64(False):
        result = fit(decay, {"height": 1, "rate": jnp.array(0.6)}, DATA, bounds={"rate": (0, 0.6)})
    assert 0.6 - 1e-7 < result.params["rate"] <= 0.6
    assert "on its upper bound" in result.summary()


@pytest.mark.parametrize("size", [20, 60], ids=["levenberg-marquardt", "lbfgs"])
def test_many_active_bounds_match_scipy(size):
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((100, size))
    data = Observations(t=np.arange(100), x=0, u=matrix @ rng.standard_normal(size))
    high = np.linspace(0.5, 1, size)
    result = fit(lambda p: matrix @ p, np.zeros(size), data, bounds=(0, high))
    exact = lsq_linear(matrix, data.u, (0, high), method="bvls").x
    assert result.converged
    assert_allclose(result.params, exact, atol=1e-5)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.5)], ids=OPTIMIZERS)
def test_failed_trials_are_rejected(optimizer):
    failures = []

    def fragile(params):
        failed = params["rate"] < 0.68
        jax.debug.callback(failures.append, failed)
        return jnp.where(failed, jnp.nan, decay(params))

    assert_best(fit(fragile, {"height": 0.3, "rate": 1.0}, DATA, optimizer=optimizer))
    assert any(failures)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.1)], ids=OPTIMIZERS)
def test_a_failure_whose_edge_moves_with_another_parameter(optimizer):
    def fragile(params):
        return jnp.where(params["rate"] < 1 - 0.17 * params["height"], jnp.nan, decay(params))

    assert_best(fit(fragile, {"height": 0.3, "rate": 1.0}, DATA, optimizer=optimizer))


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_many_parameters_stop_early_where_the_model_fails(optimizer):
    data = Observations(t=np.arange(60), x=0, u=np.linspace(2, 3, 60))
    with pytest.warns(RuntimeWarning, match="did not converge.*Give bounds"):
        result = fit(
            lambda p: jnp.where(p > 1.5, jnp.nan, p), np.ones(60), data, optimizer=optimizer
        )
    assert 1.49 < result.params.max() <= 1.5


@any_optimizer
def test_a_minimum_where_the_model_fails_is_not_called_converged(optimizer):
    def fragile(params):
        return jnp.where(params["rate"] < 1, jnp.nan, decay(params))

    with pytest.warns(RuntimeWarning, match="did not converge.*Give bounds"):
        result = fit(fragile, START, DATA, optimizer=optimizer)
    assert not result.converged
    assert result.params["rate"] >= 1


@pytest.mark.parametrize(
    "options", [{"max_steps": 1}, {"optimizer": optax.sgd(1e-12), "max_steps": 200}]
)
def test_running_out_of_steps_is_reported(options):
    with pytest.warns(RuntimeWarning, match="max_steps"):
        result = fit(decay, START, DATA, **options)
    assert not result.converged
    assert result.summary().startswith("NOT CONVERGED")
    assert_allclose(result.sse, np.sum((decay(result.params) - DATA.u) ** 2))


@any_optimizer
def test_a_plateau_is_not_called_converged(optimizer):
    with pytest.warns(RuntimeWarning, match="do not depend on the parameters"):
        assert not fit(decay, {"height": 1, "rate": 1e5}, DATA, optimizer=optimizer).converged


@pytest.mark.parametrize("size", [5, 70])
def test_a_penalty_gives_ridge_regression(size):
    rng = np.random.default_rng(2)
    matrix, u = rng.standard_normal((40, size)), rng.standard_normal(40)
    data = Observations(t=np.arange(40), x=0, u=u, sigma=0.5)
    result = fit(lambda p: matrix @ p, np.ones(size), data, penalty=lambda p: 30 * p @ p)
    covariance = np.linalg.inv(4 * matrix.T @ matrix + 30 * np.eye(size))
    exact = covariance @ matrix.T @ u * 4
    chi_squared = 4 * np.sum((matrix @ exact - u) ** 2)
    assert result.converged
    assert_allclose(result.params, exact, atol=1e-6)
    assert_allclose(result.covariance, covariance, atol=1e-12)
    assert_allclose(result.sse, chi_squared, rtol=1e-5)
    hat = 4 * matrix @ covariance @ matrix.T
    assert_allclose(result.aic, chi_squared + 2 * np.trace(hat), rtol=1e-5)


class Pair(NamedTuple):
    height: float
    rate: float


class Decay(eqx.Module):
    height: float
    rate: float


@pytest.mark.parametrize(
    ("start", "bounds"),
    [
        ((1, np.float32(2)), (None, (1, None))),
        ([1, 2], [(None, None), [1, 5]]),
        (np.array([1, 2]), (np.array([0, 1]), None)),
        (Pair(1, 2), Pair(None, (1, 5))),
        (Decay(1, 2), {"rate": (1, np.inf)}),
        ({"a": {"height": 1}, "b": [jnp.array([[2]])]}, {"b": (1, 5)}),
    ],
)
def test_any_pytree_with_its_bounds(start, bounds):
    def model(params):
        return decay(dict(zip(START, ravel_pytree(params)[0], strict=True)))

    result = fit(model, start, DATA, bounds=bounds)
    assert values(result.params)[1] == 1
    for tree in result.params, result.stderr:
        assert jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, start)


def test_a_network_with_leaves_that_are_not_numbers():
    network = eqx.nn.MLP("scalar", "scalar", 20, 1, jnp.tanh, key=jax.random.key(0))
    start = {"network": network, "label": "decay", "flag": True}
    result = fit(
        lambda p: jax.vmap(p["network"])(T),
        start,
        DATA,
        penalty=lambda p: 1e-3 * optax.tree.norm(eqx.filter(p, eqx.is_array), squared=True),
    )
    assert result.converged
    assert result.params["label"] == "decay"
    assert result.params["flag"] is True
    assert_allclose(jax.vmap(result.params["network"])(T), 2 * np.exp(-0.7 * T), atol=0.04)
    assert "network.layers[0].weight" in result.summary()


def test_an_optimiser_sees_the_structure_of_start():
    frozen = optax.partition(
        {"move": optax.adam(0.05), "hold": optax.set_to_zero()}, {"height": "move", "rate": "hold"}
    )
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = fit(decay, START, DATA, optimizer=frozen, max_steps=300)
    shape = np.exp(-2 * T)
    assert_allclose(values(result.params), [shape @ DATA.u / (shape @ shape), 2], rtol=1e-3)


@pytest.mark.parametrize("form", ["table", "flat", "kept", "function"])
def test_predictions_line_up_with_data_that_have_gaps(form):
    t, x = np.array([[1.0], [2.0], [3.0]]), np.array([[1.0, 5.0]])
    u = 3 * t + x
    u[1, 0] = np.nan
    data = Observations(t=t, x=x, u=u)
    models = {
        "table": lambda p: p * t + x,
        "flat": lambda p: (p * t + x).ravel(),
        "kept": lambda p: p * data.t + data.x,
        "function": lambda p: lambda x, t: p * t + x,
    }
    result = fit(models[form], 1, data)
    assert_allclose(result.params, 3)
    assert "5 observations (1 missing left out)" in result.summary()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_on_a_short_fit(capsys, progress, shown):
    fit(decay, START, DATA, progress=progress)
    assert ("objective" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": 1.0}, TypeError, "model must be a function"),
        ({"model": lambda p: None}, TypeError, "model must return the Solution"),
        ({"model": lambda p: decay(p)[:, None]}, ValueError, r"shape \(30, 1\).*\(30,\)"),
        ({"model": lambda p: np.exp(p["rate"] * T)}, TypeError, "not NumPy"),
        ({"model": lambda p: jnp.log(T - p["rate"])}, ValueError, "not finite at 15 of the 30"),
        ({"model": lambda p: T * jnp.sqrt(p["rate"] - 2)}, ValueError, "a derivative"),
        ({"start": {}}, ValueError, "start holds no numbers"),
        ({"start": {"rate": np.nan}}, ValueError, "start must be finite, but rate is nan"),
        ({"start": {"rate": 1j}}, TypeError, "start must be real"),
        ({"observations": T}, TypeError, "observations must be Observations"),
        ({"bounds": {"Rate": (0, 1)}}, ValueError, "bounds names 'Rate'"),
        ({"bounds": {"rate": (0, 1)}}, ValueError, "rate = 2, outside its bounds"),
        ({"bounds": {"rate": (3, 1)}}, ValueError, "bounds for rate must have low < high"),
        ({"bounds": {"rate": 3}}, ValueError, "bounds for rate must be a pair"),
        ({"bounds": {"rate": (np.zeros(2), 3)}}, ValueError, "bounds for rate have the shapes"),
        ({"bounds": [(0, 3), (0, 3)]}, ValueError, r"any of \['height', 'rate'\]"),
        ({"start": np.ones(2), "bounds": [(0, 1), (2, 3)]}, ValueError, "must be a pair"),
        ({"optimizer": optax.lbfgs}, TypeError, "optimizer must be"),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, TypeError, "lookahead.*not work"),
        ({"penalty": 0.1}, TypeError, "penalty must be a function"),
        ({"penalty": decay}, ValueError, "penalty must return one number"),
        ({"penalty": lambda p: jnp.log(-p["rate"])}, ValueError, "penalty is not finite"),
        ({"max_steps": 0}, ValueError, "max_steps must be a positive integer"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        fit(**{"model": decay, "start": START, "observations": DATA} | change)


def test_importing_leaves_the_optimisers_for_later():
    script = "import sys, jaxfrac; assert not {'optax', 'scipy.optimize'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
