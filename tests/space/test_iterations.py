"""What a solve conserves, and the digits that an iteration keeps in float32."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from media import log_normal
from support import SQUARE, assemble, assert_close

import jaxfrac as jf


def stirred(alpha, **fields):
    flow = (lambda x, y: 2 * jnp.sin(3 * y), lambda x, y: 2 * jnp.cos(2 * x))
    fields |= {"diffusion": 0.1, "velocity": flow, "initial": lambda x, y: 1 + jnp.cos(jnp.pi * x)}
    return jf.Problem(SQUARE, alpha, conservative=True, boundary=jf.Flux(), **fields)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "time",
    [jf.Graded(1e6, 32), pytest.param(jf.Adaptive(1e6), marks=pytest.mark.sweep)],
    ids=["graded", "adaptive"],
)
def test_a_flow_between_sealed_walls_keeps_its_mass_over_long_steps(time):
    solution = jf.solve(stirred(0.7), time, jf.FiniteVolume(40), save_at=[1.0, 1e6])
    assert abs(solution.integral(1.0) - 1) < 1e-14
    assert abs(solution.integral(1e6) - 1) < 1e-10


@pytest.mark.sweep
def test_the_preconditioner_conserves_mass_and_so_does_its_transpose():
    operator = assemble(stirred(1.0), jf.FiniteVolume(40)).operator.shifted(jnp.asarray(1 + 2j))
    ones, right = np.ones((40, 40), complex), np.random.default_rng(0).random((40, 40)) + 0j
    inverse = jax.jit(lambda op, rhs, t: op.approximate_inverse(t)(rhs), static_argnums=2)
    assert_close(((1 + 2j) * inverse(operator, right, False)).sum(), right.sum(), 1e-13)
    assert_close((1 + 2j) * inverse(operator, ones, True), ones, 1e-12)


@pytest.mark.filterwarnings("ignore:The diffusion jumps", "ignore:The initial data")
@pytest.mark.parametrize(
    "space", [jf.Haar(64), pytest.param(jf.FiniteVolume(64), marks=pytest.mark.sweep)], ids=repr
)
def test_float32_keeps_its_digits_after_a_rough_start(space):
    start = np.random.default_rng(1).normal(size=(64, 64))
    problem = jf.Problem(SQUARE, 0.6, diffusion=log_normal(64, 0.1) ** 0.4, initial=start)
    double = np.asarray(jf.solve(problem, jf.Graded(1.0, 32), space).u)
    with jax.enable_x64(False):
        single = np.asarray(jf.solve(problem, jf.Graded(1.0, 32), space).u)
    assert abs(single - double).max() < 3e-5


@pytest.mark.sweep
def test_an_order_that_varies_conserves_a_fractional_integral_and_not_mass():
    orders, start = (0.9, 0.4), jf.Piecewise([0.5], [2.0, 0.0])
    fields = {"initial": start, "boundary": jf.Flux(), "conservative": True}
    problem = jf.Problem((0, 1), jf.Piecewise([0.5], orders), **fields)
    t = 10 * np.linspace(0, 1, 2001) ** 3
    u = np.asarray(jf.solve(problem, jf.Adaptive(10.0), jf.FiniteVolume(40), save_at=t).u)
    gains = (u - u[:1]).reshape(len(t), 2, 20).sum(2).T / 40
    # I^(1 - alpha) at t = 10, of the line through each half's gains.
    left, right = (
        np.diff(gain) / np.diff(t) @ -np.diff((10 - t) ** (2 - alpha)) / math.gamma(3 - alpha)
        for gain, alpha in zip(gains, orders, strict=True)
    )
    assert abs(left + right) < 1e-4 * abs(left)
    assert abs(u[-1].mean() - 0.347) < 1e-3
