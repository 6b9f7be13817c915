"""Coefficients that depend on time or on u, and three axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp
from support import assert_close, assert_order, sine

import jaxfrac as jf

ADAPTIVE = jf.Adaptive(1.0, 1e-6)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("space", [jf.FiniteVolume(200), jf.Haar(256)], ids=repr)
def test_a_diffusion_that_grows_with_u(space):
    diffusion = jf.Nonlinear(lambda u, x, t: 0.1 * (1 + 4 * u))
    problem = jf.Problem((0, 1), 1.0, diffusion=diffusion, conservative=True, initial=sine)
    assert jf.solve(problem, ADAPTIVE, space)(0.5, 1.0) == pytest.approx(0.17542, abs=2e-5)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("time", [ADAPTIVE, jf.Graded(1.0, 200)], ids=repr)
def test_a_velocity_that_fades(time):
    problem = jf.Problem(
        (0, 1), 1.0, diffusion=0.1, velocity=lambda x, t: jnp.exp(-5 * t), initial=sine
    )
    solution = jf.solve(problem, time, jf.FiniteVolume(200))
    assert solution(0.5, 1.0) == pytest.approx(0.33783, abs=3e-5)


def test_an_argument_with_a_default_is_not_the_time():
    def run(reaction):
        problem = jf.Problem((0, 1), 0.5, reaction=reaction, initial=sine)
        return jf.solve(problem, jf.Graded(1.0, 2), jf.FiniteDifference(4)).u

    assert_close(run(lambda x, k=3.0: k * x), run(lambda x: 3.0 * x), 1e-14)


def test_the_porous_medium_follows_barenblatt():
    def barenblatt(x, t):
        return jnp.maximum(0.25 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    problem = jf.Problem(
        (-3, 3),
        1.0,
        diffusion=jf.Nonlinear(lambda u, x, t: 2 * u),
        conservative=True,
        initial=lambda x: barenblatt(x, 0.5),
        boundary=jf.Flux(),
    )
    errors = []
    for cells in (60, 240):
        solution = jf.solve(problem, jf.Adaptive(2.0), jf.FiniteVolume(cells), save_at=[0, 2])
        assert_close(solution.integral(2.0), solution.integral(0.0), 1e-12)
        errors.append(abs(solution.u[1] - barenblatt(solution.x, 2.5)).mean())
    # The front is a kink, which costs a little of the order.
    assert errors[1] < min(1e-5, errors[0] / 4**1.6)


def remembering(parameters):
    rate, power, growth, fade = parameters
    problem = jf.Problem(
        (0, 1),
        1.0,
        diffusion=jf.Nonlinear(lambda u, x, t: 0.1 + growth * u**2),
        reaction=lambda x, t: jnp.exp(-fade * t),
        initial=sine,
        memory=jf.Memory(
            lambda x, lag: jnp.exp(-rate * lag),
            4.0,
            acts_on=jf.Nonlinear(lambda u, x, t: power * u**3),
        ),
    )
    return jf.solve(problem, jf.Adaptive(1.0, 1e-7), jf.FiniteDifference(8), save_at=1.0).u[0, 3]


def by_scipy(parameters):
    rate, power, growth, fade = parameters

    def change(t, state):
        u, memory = np.split(state, 2)
        spread = 64 * (0.1 + growth * u**2) * np.diff(np.r_[0, u, 0], 2)
        return np.r_[spread - np.exp(-fade * t) * u - 4 * memory, power * u**3 - rate * memory]

    start = np.r_[np.sin(np.pi * np.arange(1, 8) / 8), np.zeros(7)]
    return solve_ivp(change, (0, 1), start, "LSODA", rtol=1e-12, atol=1e-13).y[2, -1]


def test_a_nonlinear_memory_and_its_gradient_match_scipy():
    start = np.array([2.0, 1.5, 0.05, 3.0])
    value, gradient = jax.value_and_grad(remembering)(start)
    assert value == pytest.approx(by_scipy(start), abs=1e-8)
    exact = [(by_scipy(start + h) - by_scipy(start - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(gradient, exact, rtol=1e-5)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "diffusion",
    [lambda x, t: 0.5 - t, jf.Nonlinear(lambda u, x, t: 0.5 - u)],
    ids=["in time", "in u"],
)
def test_a_diffusion_that_turns_negative_fails_with_the_time(diffusion):
    problem = jf.Problem((0, 1), 1.0, diffusion=diffusion, source=1.0, boundary=jf.Flux())
    with pytest.raises(RuntimeError, match=r"turns negative.* at t = 0\.(5|49)"):
        jf.solve(problem, ADAPTIVE, jf.FiniteVolume(4))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("time", [ADAPTIVE, jf.Graded(1.0, 64)], ids=repr)
def test_a_box_is_of_second_order(time):
    problem = jf.Problem([(0, 1)] * 3, 0.6, diffusion=(0.01, 0.02, 0.04), initial=sine)
    exact = mittag_leffler(-0.07 * np.pi**2, 0.6, 1.0).real * (2 / np.pi) ** 3
    solutions = [jf.solve(problem, time, jf.FiniteVolume(n), save_at=1.0) for n in (4, 8)]
    assert_order([abs(solution.integral(1.0) - exact) for solution in solutions], 2)
    assert solutions[1].to_xarray().dims == ("t", "x", "y", "z")
    (image,) = solutions[1].plot(y=0.25).collections
    assert_close(image.get_array().max(), solutions[1](0.5, 0.25, 0.5, 1.0), 1e-9)
