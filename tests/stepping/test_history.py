"""The fast history against the direct sum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import assert_close, sine

import jaxfrac as jf

SPACE = jf.FiniteDifference(8)


def run(history, steps, alpha, grading, rate=2.0, theta=0.5, breaks=()):
    memory = (
        jf.Memory(lambda x, lag: jnp.exp(-rate * x * lag)),
        jf.Memory(lambda x, lag: jnp.cos(rate * lag / 20) * x, -0.3, theta, "laplacian"),
    )
    problem = jf.Problem((0, 1), alpha, initial=sine, source=lambda x, t: t * x, memory=memory)
    return jf.solve(problem, jf.Graded(1.0, steps, grading, breaks), SPACE, history=history).u


# A rate of 2 lets one cluster hold the first kernel's whole past, and a rate of 40 does not.
@pytest.mark.sweep
@given(st.floats(0.05, 0.99), st.floats(0, 1), st.sampled_from([2.0, 40.0]), st.floats(0.01, 0.95))
@example(0.05, 1.0, 2.0, 0.95)
@example(0.99, 0.0, 40.0, 0.01)
def test_values_agree(alpha, share, rate, theta):
    grading = 1 + share * (2 / alpha - 1)
    fast, direct = (run(kind, 777, alpha, grading, rate, theta) for kind in ("fast", "direct"))
    assert not np.array_equal(fast, direct)
    assert_close(fast, direct, 1e-9)


def test_values_agree_across_breaks():
    fast, direct = (run(kind, 500, 0.4, None, breaks=(0.7, 0.1)) for kind in ("fast", "direct"))
    assert_close(fast, direct, 1e-9)


@pytest.mark.sweep
def test_gradients_agree_on_the_default_mesh():
    @functools.partial(jax.jit, static_argnums=0)
    def gradient(history, *inputs):
        return jax.grad(lambda p: (run(history, 203, p[0], None, *p[1:]) ** 2).sum())(inputs)

    for inputs in [(0.05, 2.0, 0.5), (0.5, 20.0, 0.9), (0.99, 2.0, 0.1)]:
        np.testing.assert_allclose(
            gradient("fast", *inputs), gradient("direct", *inputs), rtol=1e-7
        )


def rough(history, kink, frequency):
    kernel = jf.Memory(lambda x, lag: jnp.abs(lag - kink) * jnp.cos(frequency * lag))
    problem = jf.Problem((0, 1), 0.5, initial=sine, memory=kernel)
    return jf.solve(problem, jf.Graded(1.0, 2048, 1.0), SPACE, history=history)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kink", "frequency"), [(0.023, 0.0), (0.4, 0.0), (0.995, 0.0), (2.0, 400.0)]
)
def test_a_rough_kernel_gets_the_direct_sum_or_a_clear_failure(kink, frequency):
    with pytest.raises(RuntimeError, match='history="direct"'):
        rough("fast", kink, frequency)
    np.testing.assert_array_equal(
        rough("auto", kink, frequency).u, rough("direct", kink, frequency).u
    )


@pytest.mark.sweep
def test_a_smooth_kernel_with_a_rough_derivative_gets_the_right_gradient_or_a_failure():
    def final(parameters, frequency, history):
        stretch, amplitude = parameters

        def kernel(x, lag):
            return jnp.exp(-(((1 + x) * lag) ** stretch)) + amplitude * jnp.cos(frequency * lag)

        problem = jf.Problem((0, 1), 0.6, diffusion=0.1, initial=sine, memory=jf.Memory(kernel))
        solution = jf.solve(problem, jf.Graded(1.0, 400), SPACE, history=history)
        return solution.u[-1, 4], solution

    start = np.array([1.0, 0.0])
    slope = jax.jit(jax.jacfwd(final, has_aux=True), static_argnums=2)
    differences = [
        (final(start + h, 1.0, "direct")[0] - final(start - h, 1.0, "direct")[0]) / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(slope(start, 1.0, "fast")[0], differences, rtol=1e-7)
    gradient, solution = slope(start, 300.0, "fast")
    assert np.isnan(gradient).all()
    assert 'history="direct"' in solution.message


@pytest.mark.sweep
def test_gradients_survive_a_second_level_of_checkpoints(monkeypatch):
    def gradient(steps):
        def loss(alpha):
            problem = jf.Problem((0, 1), alpha, initial=sine)
            return jf.solve(problem, jf.Graded(1.0, steps), SPACE, history="fast").u[-3:].sum()

        return jax.grad(loss)(0.6), (loss(0.6 + 1e-5) - loss(0.6 - 1e-5)) / 2e-5

    monkeypatch.setattr("jaxfrac._stepping.graded.plan._CHECKPOINT_BYTES", 0)
    np.testing.assert_allclose(*gradient(211), rtol=1e-7)
