"""NumPy runs a recorded function as JAX does, and so advice compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxfrac._core.internals.interpreter import interpret
from jaxfrac._model.recording import to_formula
from jaxfrac._solve.advice.values import values_of

X, T = np.linspace(-1.3, 2.1, 18)[None], np.linspace(0.1, 2.0, 3)[:, None]
COMMON = [
    lambda x, t: jnp.exp(-(x**2) / t) * jnp.sin(x) + jnp.log1p(t) - t**-0.5 + jnp.tanh(x) ** -2,
    lambda x, t: jnp.where((x < t) & ~(x <= 0) | (t > 1.5), x, 2) + jnp.heaviside(x, 0.5),
    lambda x, t: jnp.clip(x, 0, t) + jnp.sign(x) + x % 0.7 + x // 0.3 + jnp.round(3 * x),
    lambda x, t: jax.nn.relu(x) + jax.nn.sigmoid(x) + jax.nn.softplus(x) + jnp.sinc(x),
    lambda x, t: special.gamma(x + 0.01) * special.beta(t, 2.0) + special.erfc(x) + special.erf(t),
    lambda x, t: jnp.prod(jnp.cos(jnp.stack([x, t]))) + jnp.array([x, 1.0, t])[2],
    lambda x, t: jnp.sum(jnp.sin(jnp.arange(1, 6) * x) * np.linspace(0, 1, 5)) + jnp.hypot(x, t),
    lambda x, t: lax.cond(x < t, lambda: x * t, lambda: 1.0) + (x > 0).astype(int) / 2,
    lambda x, t: jax.grad(lambda x: abs(x) + jnp.sqrt(1 + x**2))(x) + stats.norm.pdf(x, 0.2, t),
    lambda x, t: jnp.log2(t) + jnp.log10(t) * jnp.polyval(np.array([1.0, -2.0, 3.0]), x),
    lambda x, t: jnp.piecewise(x, [x < 0], [lambda x: x * t, 3.0]),
]
RARE = [
    lambda x, t: jnp.interp(x, jnp.arange(3.0), jnp.array([1.0, 3.0, 2.0])) * t,
    lambda x, t: jnp.sum(jnp.cos(np.arange(500.0) * x)),
]


def formula_and_values(function):
    expected = jax.jit(jnp.vectorize(function))(X.copy(), T.copy())
    return to_formula("f", function, ("x", "t")), expected


@pytest.mark.parametrize("function", COMMON)
def test_common_operations_agree_with_jax(function):
    formula, expected = formula_and_values(function)
    computed = interpret(formula.program, formula.constants, (X, T))
    np.testing.assert_allclose(computed + 0 * T, expected, rtol=1e-11)


def test_functions_that_work_on_bits_agree_in_single_precision():
    with jax.enable_x64(False):
        formula, expected = formula_and_values(
            lambda x, t: special.gamma(x + 0.01) * special.beta(t, 2.0)
        )
    computed = interpret(formula.program, formula.constants, (X, T))
    np.testing.assert_allclose(computed, expected, rtol=1e-4)


@pytest.mark.parametrize("function", RARE)
def test_other_operations_are_compiled_even_within_a_trace(function):
    formula, expected = formula_and_values(function)
    with pytest.raises(NotImplementedError):
        interpret(formula.program, formula.constants, (X, T))

    def compare():
        np.testing.assert_allclose(values_of(formula, (X, T)) + 0 * T, expected, atol=1e-10)

    jax.eval_shape(compare)
