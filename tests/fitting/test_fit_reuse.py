"""A second fit reuses the compiled programs, but never stale ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxfrac import Observations, fit

T = np.arange(1.0, 6.0)
DATA = Observations(t=T, x=0, u=12 * T)
GAIN = 2.0


@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": lambda p: 1e-12 * p**2}, {"optimizer": optax.adam(0.1)}],
    ids=["levenberg-marquardt", "lbfgs", "adam"],
)
def test_new_data_start_and_bounds_do_not_compile(options, compilations):
    def model(slope):
        return lambda x, t: slope * t + x

    fit(model, 5, DATA, **options)
    assert compilations
    compilations.clear()
    other = Observations(t=2 * T, x=1, u=6 * T + 1, sigma=0.1)
    assert_allclose(fit(model, 2.5, other, bounds=(0, 9), **options).params, 3, rtol=1e-6)
    assert not compilations


def test_models_that_differ_in_one_operation_or_its_order_are_told_apart():
    models = {
        3: lambda p: (p + 9) * T,
        21: lambda p: (p - 9) * T,
        -3: lambda p: (9 - p) * T,
        12 ** (1 / 2): lambda p: p**2 * T,
        12 ** (1 / 3): lambda p: p**3 * T,
    }
    for exact, model in models.items():
        assert_allclose(fit(model, 1, DATA).params, exact)


def test_levenberg_marquardt_compiles_one_program(compilations):
    fit(lambda p: jnp.sinh(p["a"]) * T + p["b"], {"a": 1, "b": 1}, DATA).summary()
    assert len(compilations) == 1


def test_a_network_is_not_compiled_again(compilations):
    def run(seed):
        network = eqx.nn.MLP("scalar", "scalar", 1, 1, jax.nn.softplus, key=jax.random.key(seed))
        compilations.clear()
        with pytest.warns(RuntimeWarning, match="max_steps"):
            fit(lambda net: lambda x, t: jax.vmap(net)(t), network, DATA, max_steps=1)
        return len(compilations)

    assert run(0) > 0
    assert run(1) == 0


def by_global(monkeypatch):
    def gain():
        return GAIN

    return lambda p: p * gain() * T, lambda: monkeypatch.setitem(globals(), "GAIN", 3.0)


def by_closure(_):
    gain = 2.0

    def change():
        nonlocal gain
        gain = 3.0

    return lambda p: p * gain * T, change


def by_array(_):
    gains = np.full(5000, 2.0)
    return lambda p: p * gains[2500] * T, lambda: gains.put(2500, 3.0)


def by_key(_):
    keys = [jax.random.key(2)]
    return lambda p: p * jax.random.key_data(keys[0])[1] * T, lambda: keys.insert(
        0, jax.random.key(3)
    )


@pytest.mark.parametrize("case", [by_global, by_closure, by_array, by_key])
def test_a_change_to_what_the_model_reads_is_seen(case, monkeypatch):
    model, change = case(monkeypatch)
    assert_allclose(fit(model, 1, DATA).params, 6)
    change()
    assert_allclose(fit(model, 1, DATA).params, 4)


def test_a_change_to_the_penalty_is_seen():
    strength = [0]
    for strength[0] in T @ T, 2 * T @ T:
        result = fit(lambda p: p * T, 1, DATA, penalty=lambda p: strength[0] * p**2)
        assert_allclose(result.params, 12 * (T @ T) / (T @ T + strength[0]))


def test_errors_computed_later_belong_to_the_model_as_it_was_fitted():
    gains = np.full(60, 2.0)
    data = Observations(t=np.arange(60), x=0, u=np.arange(60), sigma=1)
    result = fit(lambda p: p * gains, np.ones(60), data)
    gains[:] = 5
    assert_allclose(result.stderr, 0.5)
