"""Orders in time, against exact solutions."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from support import assert_close, assert_order, manufacture, max_error, sine

import jaxfrac as jf

SPACE = jf.FiniteDifference(16)
# The sine is an exact mode of the central difference, so all the error below is from time.
RATE = 0.2 * (2 * 16 * np.sin(np.pi / 32)) ** 2


def decay(alpha, steps, grading=None, **options):
    problem = jf.Problem((0, 1), alpha, diffusion=0.2, initial=sine)
    solution = jf.solve(problem, jf.Graded(1.0, steps, grading), SPACE, **options)
    return np.asarray(solution.t), np.asarray(solution.u)[:, 8]


def decay_error(alpha, *arguments, **options):
    t, u = decay(alpha, *arguments, **options)
    return np.abs(u - mittag_leffler(-RATE * t**alpha, alpha, 1.0).real).max()


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.6, 0.9, 1.0])
def test_l2_1sigma_has_second_order_on_the_default_mesh(alpha):
    assert_order([decay_error(alpha, steps) for steps in (256, 512)], 2)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1.0])
def test_l1_has_order_two_minus_alpha(alpha):
    errors = [decay_error(alpha, steps, 2.5 / alpha, scheme="l1") for steps in (256, 512)]
    assert_order(errors, 2 - alpha)


def test_alpha_one_is_crank_nicolson_or_backward_euler():
    t, u = decay(1.0, 256)
    z = RATE * np.diff(t)
    assert_close(u[1:], np.cumprod((1 - z / 2) / (1 + z / 2)), 1e-12)
    t, u = decay(1.0, 256, 1.0, scheme="l1")
    assert_close(u[1:], np.cumprod(1 / (1 + RATE * np.diff(t))), 1e-12)


@pytest.mark.parametrize("gap", [1e-6, 1e-11])
def test_results_are_continuous_as_alpha_tends_to_one(gap):
    assert_close(decay(1 - gap, 256)[1], decay(1.0, 256)[1], gap)


def curved(x):
    return jnp.exp(jnp.sin(2 * x)) + x


FEATURES = {
    "two orders": {"alpha": (1.0, 0.4), "capacity": (1.0, 3.0)},
    "two kernels and a nonlinear term": {
        "alpha": 0.7,
        "capacity": 2.0,
        "memory": [(jnp.cos, 1, 0.0, "u"), (-0.2, 0, 0.5, "laplacian")],
        "nonlinear": lambda u, x, t: jnp.sin(u) * x - t * u**2,
    },
}


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("feature", FEATURES)
def test_second_order_in_1d(feature):
    problem, exact = manufacture([(0, 1)], shape=curved, powers=(0, 3), **FEATURES[feature])
    errors = [
        max_error(jf.solve(problem, jf.Graded(1.0, steps, 1.0), jf.FiniteDifference(2000)), exact)
        for steps in (32, 64)
    ]
    assert_order(errors, 2)


@pytest.mark.sweep
@pytest.mark.parametrize("orders", [(1.0, 0.6), (0.9, 0.1)])
def test_second_order_where_each_order_rules_a_part_of_the_domain(orders):
    capacity = (lambda x: 1.0 * (x > 0.5), lambda x: 1.0 * (x <= 0.5))
    problem, exact = manufacture(
        [(0, 1)], orders, lambda x: 1 + x * x, (0, orders[0], 3), capacity=capacity, diffusion=0.05
    )
    times = jf.Graded(1.0, 256), jf.Graded(1.0, 512)
    # The grid misplaces the jump, but the manufactured source cancels that error.
    with pytest.warns(UserWarning, match="does not resolve the capacity"):
        errors = [max_error(jf.solve(problem, time, SPACE), exact) for time in times]
    assert_order(errors, 2)


@pytest.mark.sweep
def test_second_order_in_2d_with_everything_at_once():
    problem, exact = manufacture(
        [(0, 1), (-0.5, 1)],
        (0.8, 0.3),
        lambda x, y: jnp.exp(x / 2) * jnp.cos(x + 2 * y),
        (0, 0.8, 2),
        sides={"left": "neumann", "right": (2.0, 0.5), "bottom": "dirichlet", "top": "neumann"},
        memory=[(lambda x, y: x + y, 1, 0.0, "u"), (-0.2, 0, 0.4, "laplacian")],
        capacity=(1.0, 0.5),
        diffusion=lambda x, y: 1 + x * y,
        velocity=(1.0, lambda x, y: x),
        nonlinear=lambda u, x, y, t: u - u**3,
    )
    errors = [
        max_error(jf.solve(problem, jf.Graded(1.0, 6 * n), jf.Haar(n), history="fast"), exact)
        for n in (16, 32)
    ]
    assert_order(errors, 2)


@pytest.mark.parametrize("rate", [1e3, 1e7])
@pytest.mark.parametrize("alpha", [0.4, 0.9])
def test_a_stiff_reaction_settles_on_its_stable_root(alpha, rate):
    problem = jf.Problem(
        (0, 1),
        alpha,
        initial=lambda x: 0.3 + 0.5 * x,
        boundary=jf.Neumann(),
        nonlinear=lambda u, x, t: rate * (u - u**3),
    )
    u = np.asarray(jf.solve(problem, jf.Graded(1.0, 64), SPACE).u)
    assert u.min() > 0 and u.max() < 2
    np.testing.assert_allclose(u[-1], 1, atol=1e-3)


@pytest.mark.parametrize(("rate", "half"), [(20.0, 0.01), (1000.0, 0.01), (50.0, 1e-5)])
@pytest.mark.parametrize("alpha", [0.5, 0.8])
def test_michaelis_menten_uptake_stays_on_its_side_of_the_pole(alpha, rate, half):
    problem = jf.Problem(
        (0, 1),
        alpha,
        initial=1.0,
        boundary=jf.Neumann(),
        nonlinear=lambda u, x, t: -rate * u / (half + u),
    )
    # Once u is gone, its derivative at t = 1 is nearly that of a step down at t = 0.
    supply = 1 / math.gamma(1 - alpha)
    u = jf.solve(problem, jf.Graded(1.0, 100), SPACE).u
    np.testing.assert_allclose(u[-1], half * supply / (rate - supply), rtol=0.03)


def test_a_reaction_may_jump():
    problem = jf.Problem(
        (0, 1), 1.0, source=1.0, boundary=jf.Neumann(), nonlinear=lambda u, x, t: (u > 0.5) - u
    )
    u = jf.solve(problem, jf.Graded(1.0, 100), SPACE).u
    np.testing.assert_allclose(u[-1], 2 - 3 / np.e, atol=0.02)


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1.0])
def test_a_pulse_converges_to_the_difference_of_two_step_responses(alpha):
    end, cells = 0.37, 16
    inlet = jf.Dirichlet(lambda x, t: jnp.where(t < end, 1.0, 0.0))
    problem = jf.Problem((0, 1), alpha, boundary={"left": inlet, "right": jf.Dirichlet()})

    # The exact step response of the semi-discrete problem, from its sine modes.
    x, k = np.arange(1, cells) / cells, np.arange(1, cells)
    modes, rates = np.sin(np.pi * np.outer(k, x)), (2 * cells * np.sin(np.pi * k / cells / 2)) ** 2
    amplitudes = modes @ (1 - x) * 2 / cells

    def step_response(t):
        relaxed = mittag_leffler(-np.outer(t**alpha, rates), alpha, 1.0).real
        return (1 - relaxed) * amplitudes @ modes

    errors = []
    for steps in (1024, 2048):
        solution = jf.solve(
            problem, jf.Graded(1.0, steps, breaks=(end,)), jf.FiniteDifference(cells)
        )
        # The first lags after the jump are lost in solution.t - end.
        lags = (1 - end) * np.maximum(np.linspace(-1, 1, steps + 1), 0) ** (2 / alpha)
        expected = step_response(np.asarray(solution.t)) - step_response(lags)
        errors.append(np.abs(solution.u[:, 1:-1] - expected).max())
        beside_inlet = np.asarray(solution.u)[steps // 2 + 1 :, 1]
        assert (np.diff(beside_inlet) < 1e-3 * beside_inlet[1:]).all()
    assert_order(errors, 2)
