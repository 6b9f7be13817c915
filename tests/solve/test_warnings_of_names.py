"""Input that would be read in a way that the user did not mean gets a warning."""

import jax.numpy as jnp
import numpy as np
import pytest
from advice import assert_quiet, assert_warns
from support import SQUARE

import jaxfrac as jf
from jaxfrac import FiniteDifference, Haar

TIME = jf.Graded(1.0, 64)


def line(alpha=0.7, **fields):
    return jf.Problem((0, 1), alpha, **fields)


@pytest.mark.parametrize(
    ("fields", "cure"),
    [
        ({"diffusion": lambda u: 0.1 * (1 + 4 * u)}, r"Nonlinear\(lambda u, x, t: .*Adaptive"),
        ({"diffusion": lambda u, x: 1 + u}, r"given \(x, t\).*Nonlinear"),
        ({"diffusion": lambda x, u: 1 + u}, "Nonlinear"),
        ({"velocity": lambda t: jnp.exp(-5 * t)}, r"velocity takes \(t\).*lambda x, t: "),
        ({"velocity": lambda t, k=2.0: k * t}, "lambda x, t: "),
        ({"reaction": lambda u: u}, "nonlinear=lambda u, x, t: "),
        ({"source": lambda t, x: t}, "lambda x, t: "),
        ({"boundary": jf.Dirichlet(lambda t, x: t)}, "boundary value takes"),
        ({"nonlinear": lambda x, u, t: -u}, "lambda u, x, t: "),
        ({"capacity": lambda t: 1 + t}, "cannot depend on time"),
    ],
)
def test_an_argument_whose_name_belies_its_position_warns(fields, cure):
    assert_warns(cure, line(**fields), TIME, FiniteDifference(100))


def test_the_time_is_not_taken_for_y_in_silence():
    problem = jf.Problem(SQUARE, 0.7, diffusion=lambda x, t: 1 + t)
    assert_warns(r"given \(x, y\).*lambda x, y, t: ", problem, TIME, Haar(8))


@pytest.mark.parametrize(
    "fields",
    [
        {"diffusion": lambda z: 1 + z, "velocity": jnp.cos, "reaction": lambda r: r},
        {"diffusion": lambda x, t: 1 + t, "source": lambda x, time: time},
        {"diffusion": lambda t: 0.1, "velocity": lambda x, t=0.5: t * x},
        {"memory": jf.Memory(lambda x, t: jnp.exp(-t)), "nonlinear": lambda c, x, t: -c},
    ],
)
def test_other_names_are_quiet(fields):
    assert_quiet(line(**fields), TIME, FiniteDifference(100))


def test_an_order_for_each_grid_point_warns():
    orders = np.linspace(0.4, 0.9, 16)
    assert_warns("read as 16 orders.*function of x", line(orders), TIME, Haar(16))
    assert_quiet(line(orders), TIME, Haar(32))
    assert_quiet(line(orders, capacity=[1 / 16] * 16), TIME, Haar(16))
