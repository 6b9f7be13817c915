"""Orders above 1, and orders that vary in space."""

import jax
import numpy as np
import pytest
from jax.scipy.special import gamma
from pymittagleffler import mittag_leffler
from references import invert
from support import assert_close, assert_order, sine

import jaxfrac as jf

TIMES = np.linspace(0.1, 2, 20)


def mode(alpha, rate, eigenvalue):
    z = -eigenvalue * TIMES**alpha
    return (mittag_leffler(z, alpha, 1.0) + rate * TIMES * mittag_leffler(z, alpha, 2.0)).real


def string(alpha, rate, cells=16, rtol=1e-8):
    problem = jf.Problem((0, 1), alpha, initial=sine, initial_rate=lambda x: rate * sine(x))
    return jf.solve(problem, jf.Adaptive(2.0, rtol), jf.FiniteVolume(cells), save_at=TIMES)


def on_cells(values, cells):
    """The first mode's mean over each cell, with these amplitudes."""
    return np.outer(values, -np.diff(np.cos(np.linspace(0, np.pi, cells + 1))) * cells / np.pi)


@pytest.mark.parametrize("alpha", [1.2, 1.5, 1.9, 2.0])
def test_a_mode_follows_mittag_leffler_to_the_tolerance(alpha):
    expected = on_cells(mode(alpha, 3.0, (32 * np.sin(np.pi / 32)) ** 2), 16)
    for rtol in (1e-3, 1e-8):
        assert_close(string(alpha, 3.0, rtol=rtol).u, expected, rtol)


def test_a_wave_is_of_second_order_in_space():
    exact = mode(1.7, 3.0, np.pi**2)
    assert_order([abs(string(1.7, 3.0, n).u - on_cells(exact, n)).max() for n in (16, 32)], 2)


def test_the_telegraph_equation_on_haar_wavelets():
    problem = jf.Problem((0, 1), (2.0, 1.0), capacity=(1.0, 2.0), initial=sine, initial_rate=0.0)
    solution = jf.solve(problem, jf.Graded(2.0, 16), jf.Haar(32, order=4), scheme="radau")
    frequency = np.sqrt(np.pi**2 - 1)
    exact = np.exp(-TIMES) * (np.cos(frequency * TIMES) + np.sin(frequency * TIMES) / frequency)
    assert_close(solution(0.5, TIMES), exact, 1e-5)


@pytest.mark.sweep
def test_values_and_gradients_are_continuous_through_order_one_and_match_differences():
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda p: string(*p, rtol=1e-9).u[2, 8])))
    values, slopes = both(np.array([[1 - 1e-7, 0], [1, 0], [1 + 1e-7, 0]]))
    np.testing.assert_allclose(values, values[1], rtol=1e-5)
    np.testing.assert_allclose(slopes[:, 0], slopes[1, 0], rtol=1e-5)
    for k, step in enumerate(1e-5 * np.eye(2)):
        values, slopes = both(np.array([1.6, 0.5]) + np.outer([-1, 0, 1], step))
        assert_close(slopes[1, k], (values[2] - values[0]) / 2e-5, 1e-6)


def two_layers(parameters, cells=40):
    alpha = jf.Piecewise([parameters[0]], [parameters[1], 0.9])
    problem = jf.Problem((0, 1), alpha, boundary={"left": jf.Dirichlet(1.0), "right": jf.Flux()})
    return jf.solve(problem, jf.Adaptive(0.2, 1e-7), jf.FiniteVolume(cells))(1.0, 0.2)


def at_the_far_wall(edge, alpha):
    def transform(s):
        near, far = s ** (alpha / 2), s**0.45
        a, b = near * edge, far * (1 - edge)
        return 1 / (s * (np.cosh(a) * np.cosh(b) + far / near * np.sinh(a) * np.sinh(b)))

    return invert(transform, 0.2)


def test_two_layers_of_different_order_match_laplace_inversion_at_second_order():
    errors = [abs(two_layers([0.4, 0.3], n) - at_the_far_wall(0.4, 0.3)) for n in (20, 40)]
    assert errors[1] < 1e-4
    assert_order(errors, 2)


@pytest.mark.sweep
def test_derivatives_in_the_edge_and_the_order_of_a_layer_are_the_exact_ones():
    start = np.array([0.41, 0.3])
    steps = 1e-4 * np.eye(2)
    exact = [(at_the_far_wall(*start + h) - at_the_far_wall(*start - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(jax.jacfwd(two_layers)(start), exact, rtol=0.02)


def test_an_order_that_varies_smoothly_meets_the_tolerance():
    def alpha(x):
        return 0.2 + 0.8 * x**2

    def source(x, t):
        return x * (1 - x) * gamma(2.5) / gamma(2.5 - alpha(x)) * t ** (1.5 - alpha(x)) + 2 * t**1.5

    problem = jf.Problem((0, 1), alpha, source=source)
    solution = jf.solve(problem, jf.Adaptive(2.0, 1e-7), jf.FiniteDifference(8), save_at=TIMES)
    assert_close(solution.u, np.outer(TIMES**1.5, solution.x * (1 - solution.x)), 1e-7)


def test_an_order_out_of_range_is_refused():
    with pytest.raises(ValueError, match="give initial_rate"):
        jf.Problem((0, 1), 1.5)
    with pytest.raises(ValueError, match=r"\(0, 2\]"):
        jf.Problem((0, 1), 2.5, initial_rate=0.0)
    with pytest.raises(ValueError, match="alpha must lie"):
        two_layers([0.4, 1.2])
    with pytest.raises(ValueError, match="alpha must lie"):
        jf.solve(jf.Problem((0, 1), lambda x: 0.5 + x), jf.Adaptive(1.0), jf.FiniteVolume(4))
