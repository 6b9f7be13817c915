"""Solves share a compiled program when their fields differ only in numbers, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import special as scipy_special
from scipy import stats as scipy_stats

import jaxfrac as jf

TIME, SPACE = jf.Graded(1.0, 2), jf.FiniteDifference(7)

# Each field, and the same by SciPy or NumPy.
FIELDS = {
    "erfcx": (lambda c, x: special.erfcx(c * x), lambda c, x: scipy_special.erfcx(c * x)),
    "piecewise": (
        lambda c, x: jnp.piecewise(x, [x < c / 6], [lambda x: c * x, c]),
        lambda c, x: np.where(x < c / 6, c * x, c),
    ),
    "cond": (
        lambda c, x: lax.cond(x < 0.5, lambda: c * x, lambda: x + c),
        lambda c, x: np.where(x < 0.5, c * x, x + c),
    ),
    "xlogy": (lambda c, x: special.xlogy(c, 1 + x), lambda c, x: c * np.log1p(x)),
    "gamma.pdf": (lambda c, x: stats.gamma.pdf(x, c), lambda c, x: scipy_stats.gamma.pdf(x, c)),
}


@pytest.mark.filterwarnings("ignore:The initial data do not meet")  # Only u at t = 0 is read.
def test_a_new_number_in_a_special_function_or_a_branch_compiles_nothing(compilations):
    def solve(c):
        def initial(x):
            return sum(field(c, x) for field, _ in FIELDS.values())

        return jf.solve(jf.Problem((0, 1), 0.5, initial=initial), TIME, SPACE)

    solve(2.5)
    assert compilations
    compilations.clear()
    solution = solve(3.5)
    assert not compilations
    expected = sum(exact(3.5, np.asarray(solution.x)) for _, exact in FIELDS.values())
    assert_allclose(solution.u[0, 1:-1], expected[1:-1], rtol=1e-12)


def test_two_rules_round_one_function_named_relu_give_a_solve_two_gradients():
    @jax.jit
    def relu(x):
        return jnp.maximum(x, 0)

    def value_and_gradient(slope):
        wrapped = jax.custom_jvp(relu)
        wrapped.defjvps(lambda tangent, _, x: slope * tangent)

        def outcome(height):
            problem = jf.Problem((0, 1), 0.5, initial=lambda x: wrapped(height * x * (1 - x)))
            return jf.solve(problem, TIME, SPACE).u[-1, 3]

        return jax.jvp(outcome, (1.0,), (1.0,))

    # The solution is linear in its initial data, so the true derivative equals the value.
    for slope in 2.0, 3.0:
        value, gradient = value_and_gradient(slope)
        assert value != 0
        assert_allclose(gradient, slope * value, rtol=1e-10)
