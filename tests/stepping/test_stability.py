"""Dissipative memory, on which the paper's rule alone grows without bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import assert_order, manufacture, max_error

import jaxfrac as jf


@jax.jit
def damped(alpha, theta, diffusion, on_laplacian, on_u):
    memory = (
        jf.Memory(1.0, -on_laplacian, theta, "laplacian"),
        jf.Memory(lambda x, lag: jnp.exp(-lag), on_u),
    )
    problem = jf.Problem(
        (0, 1), alpha, diffusion=diffusion, initial=lambda x: 4 * x * (1 - x), memory=memory
    )
    return jf.solve(problem, jf.Graded(5.0, 150, 1.5), jf.FiniteDifference(64)).u


@given(st.floats(0.1, 1), st.floats(0, 0.95), st.floats(-4, 0), st.floats(-2, 2))
@example(1.0, 0.5, 0.0, 0.0)
@example(0.5, 0.5, -4.0, 1.0)
def test_a_positive_kernel_never_adds_energy(alpha, theta, log_diffusion, log_weight):
    for weights in (10**log_weight, 0.0), (0.0, 1000 * 10**log_weight):
        norms = np.linalg.norm(damped(alpha, theta, 10**log_diffusion, *weights), axis=1)
        assert norms.max() <= 1.05 * norms[0]


@pytest.mark.sweep
def test_the_gradient_is_exact_while_steps_change_their_rule():
    def energy(parameters):
        return (damped(*parameters) ** 2).sum()

    point = np.array([0.8, 0.2, 0.1, 0.7, 3.0])
    expected = [(energy(point + h) - energy(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(energy)(point), expected, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(("alpha", "theta"), [(1.0, 0.5), (0.8, 0.2)])
def test_the_stable_rule_is_of_second_order(alpha, theta):
    memory = [(-1.0, 0, theta, "laplacian"), (lambda x: 2 + x, 1, 0.0, "u")]
    problem, exact = manufacture(
        [(0, 1)], alpha, lambda x: 1 + x * x, (0, alpha, 3), memory=memory, diffusion=0.01
    )
    space = jf.FiniteDifference(1000)
    assert_order(
        [max_error(jf.solve(problem, jf.Graded(1.0, n), space), exact) for n in (96, 192)], 2
    )
