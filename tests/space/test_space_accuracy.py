"""Orders in space. The solutions are linear in time, which the scheme follows exactly."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from paper_problems import example_6
from support import SQUARE, assert_close, assert_order, manufacture, max_error, on_grid

import jaxfrac as jf

TIME = jf.Graded(1.0, 4)
FOURTH = functools.partial(jf.Haar, order=4)
LINE = {"diffusion": lambda x: 1 + x**2, "velocity": jnp.cos, "reaction": 1.0}
PLANE = {"diffusion": lambda x, y: 1 + x * y, "velocity": (lambda x, y: jnp.cos(y), 0.5)}
WALLS = {"left": "neumann", "right": (2.0, 0.5)}
CHANNEL = {"left": "periodic", "right": "periodic", "bottom": (1.0, 1.0), "top": "neumann"}


def wave(x):
    return jnp.exp(jnp.sin(2 * jnp.pi * x))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("method", "sides", "order"),
    [(jf.FiniteDifference, WALLS, 2), (jf.FiniteDifference, "periodic", 2), (FOURTH, WALLS, 4)],
)
def test_order_in_1d(method, sides, order):
    shape = wave if sides == "periodic" else lambda x: jnp.exp(jnp.sin(2 * x)) + x
    problem, exact = manufacture([(0, 1)], 0.6, shape, (0, 1), sides, **LINE)
    assert_order([max_error(jf.solve(problem, TIME, method(n)), exact) for n in (32, 64)], order)


@pytest.mark.sweep
@pytest.mark.parametrize(("sides", "order"), [("dirichlet", 2), ("dirichlet", 4), (CHANNEL, 4)])
def test_order_in_2d_at_the_grid_points_and_between_them(sides, order):
    def shape(x, y):
        return wave(x) * jnp.cos(2 * y) if sides is CHANNEL else jnp.exp(x) * jnp.cos(x + 2 * y)

    problem, exact = manufacture([(0, 1), (-1, 0.5)], 0.6, shape, (0, 1), sides, **PLANE)
    solutions = [jf.solve(problem, TIME, jf.Haar((n, 2 * n), order)) for n in (32, 64)]
    assert_order([max_error(solution, exact) for solution in solutions], order)
    x, y = np.meshgrid(np.linspace(0, 1, 301), np.linspace(-1, 0.5, 61))
    assert_order([np.abs(s(x, y, 0.77) - exact(x, y, 0.77)).max() for s in solutions], order)


@pytest.mark.sweep
def test_fourth_order_is_fifty_times_more_accurate_on_example_6():
    problem, exact = example_6(0.5, 0.3)
    # At t = 1 these steps leave only the error in space.
    time = jf.Graded(1.0, 2048, 3.0)
    second, fourth = (
        max_error(jf.solve(problem, time, jf.Haar(32, order), save_at=[1.0]), exact)
        for order in (2, 4)
    )
    assert second > 50 * fourth


@pytest.mark.sweep
def test_finite_differences_conserve_mass_between_no_flux_walls():
    problem = jf.Problem((0, 2), 0.4, initial=lambda x: 1.0 * (x < 0.7), boundary=jf.Neumann())
    solution = jf.solve(problem, jf.Graded(1.0, 40), jf.FiniteDifference(50))
    mass = np.trapezoid(np.asarray(solution.u), np.asarray(solution.x))
    assert np.ptp(solution.u[-1]) < 0.5
    assert_close(mass, np.full(41, mass[0]), 1e-14)


@pytest.mark.sweep
@pytest.mark.parametrize("order", [2, 4])
def test_haar_conserves_mass_in_a_periodic_channel(order):
    sides = {
        "left": jf.Periodic(),
        "right": jf.Periodic(),
        "bottom": jf.Neumann(),
        "top": jf.Neumann(),
    }
    initial = np.random.default_rng(0).random((8, 16))
    problem = jf.Problem(SQUARE, 0.7, diffusion=0.3, initial=initial, boundary=sides)
    u = np.asarray(jf.solve(problem, jf.Graded(1.0, 40), jf.Haar((8, 16), order)).u)
    assert np.ptp(u[-1]) < 0.1
    assert_close(u.mean((1, 2)), np.full(41, initial.mean()), 1e-14)


def test_robin_with_a_traced_zero_is_dirichlet():
    def exact(x, t):
        return x**2 + 2 * t

    robin = jf.Robin(jnp.array(2.0), jnp.array(0.0), lambda x, t: 2 * exact(x, t))
    problem = jf.Problem((0, 1), 1.0, initial=lambda x: x**2, boundary=robin)
    solution = jf.solve(problem, TIME, jf.FiniteDifference(20))
    assert_close(solution.u, on_grid(solution, exact), 1e-8)
