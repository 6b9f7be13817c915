"""The ways to give a field, and the physical models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, assert_close, assert_order

import jaxfrac as jf
from jaxfrac._model.fields import ONE, separate
from jaxfrac._model.recording import to_field


@pytest.mark.parametrize(
    ("kernel", "separates"),
    [
        (lambda x, lag: jnp.exp(-lag), True),
        (lambda x, lag: 3 * x * jnp.cos(lag) / (1 + x) * 2, True),
        (lambda x, lag: jnp.sin(x) / (lag * (2 + x)), True),
        (lambda x, lag: (x * lag) * (x * lag), True),
        (lambda x, lag: x * lag + 1, False),
        (lambda x, lag: jnp.exp(x * lag), False),
        (lambda x, lag: (7 * x * lag).astype(int) * 1.0, False),
        (lambda x, lag: jnp.where(x < 0.5, lag, 1.0) * lag, False),
    ],
)
def test_a_kernel_is_split_only_into_factors_whose_product_it_is(kernel, separates):
    x, lag = np.ix_(np.linspace(0.1, 1, 4), np.linspace(0.2, 2, 5))
    in_space, in_lag = separate(to_field("kernel", kernel, ("x", "lag")))
    factor = 1.0 if in_space is ONE else in_space(x, 0 * lag)
    assert in_lag.reads(0) != separates
    assert_close(factor * in_lag(x, lag) + 0 * x, kernel(x, lag) + 0 * x, 1e-14)


def test_programs_that_differ_inside_a_branch_or_a_derivative_rule_are_not_confused():
    def branching(value):
        return lambda x: jax.lax.cond(x < 0.5, lambda: value * x, lambda: x)

    def rounding(slope):
        function = jax.custom_jvp(jax.jit(jnp.floor))
        function.defjvps(lambda tangent, *_: slope * tangent)
        return function

    slope = jax.jit(lambda field, x: jax.grad(field)(x))
    for make in (branching, rounding):
        assert [slope(to_field("initial", make(v), "x"), 0.1) for v in (2.0, 3.0)] == [2, 3]


def test_a_network_is_a_field_with_a_gradient_and_equals_its_table():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jnp.exp, key=jax.random.key(0))

    def total(diffusion):
        problem = jf.Problem((0, 1), 0.5, diffusion=diffusion, source=1.0)
        return jf.solve(problem, jf.Graded(1.0, 4), jf.FiniteDifference(8)).u.sum()

    def tabulated(network):
        return total(jax.vmap(network)(jnp.linspace(0, 1, 9)))

    direct, expected = (
        jax.tree.leaves(eqx.filter_jit(eqx.filter_value_and_grad(f))(network))
        for f in (total, tabulated)
    )
    for computed, wanted in zip(direct, expected, strict=True):
        assert_close(computed, wanted, 1e-12)


def test_roots_that_are_read_at_zero_have_their_derivatives():
    def final(parameters):
        alpha, tau, beta = parameters
        problem = jf.Problem(
            (0, 1),
            alpha,
            initial=lambda x: jnp.cbrt(x * (1 - x) / tau),
            boundary=jf.Dirichlet(lambda x, t: jnp.sqrt(t / tau)),
            memory=jf.Memory(lambda x, lag: jnp.exp(-((lag / tau) ** beta))),
        )
        return jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8)).u[-1, 4]

    start, both = np.array([0.6, 0.5, 0.4]), jax.jit(jax.value_and_grad(final))
    differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(both(start)[1], differences, rtol=1e-6)


def test_a_root_of_u_at_zero_fails_and_does_not_stall():
    problem = jf.Problem((0, 1), 0.5, source=1.0, nonlinear=lambda u, x, t: -(u**0.7))
    with pytest.raises(ValueError, match="nonlinear, or its derivative in u"):
        jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8))


@pytest.mark.sweep
def test_fokker_planck_keeps_the_boltzmann_density_in_2d():
    def potential(x, y):
        return jnp.cos(2 * jnp.pi * x) + jnp.sin(2 * jnp.pi * y) / 2

    def boltzmann(x, y):
        return jnp.exp(-potential(x, y) / (0.5 * 3.0))

    problem = jf.models.fokker_planck(
        0.7,
        potential,
        domain=SQUARE,
        diffusion=0.5,
        friction=3.0,
        initial=boltzmann,
        boundary=jf.Periodic(),
    )
    runs = [jf.solve(problem, jf.Graded(1.0, 8), jf.Haar(n, order=4)).u for n in (16, 32)]
    assert_order([np.abs(u[-1] - u[0]).max() for u in runs], 4)
