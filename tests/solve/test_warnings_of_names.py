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
        ({"capacity": lambda T: 1 + T}, r"capacity takes \(T\).*given \(x\).*enthalpy"),
        ({"boundary": jf.Flux(lambda T, t: 1 - T**4)}, r"Robin\(h, p, h \* air\)"),
        ({"capacity": lambda T: 1 + T, "initial": lambda T: 0.0}, "capacity takes"),
        ({"boundary": jf.Flux(lambda x, T: 1 - T)}, r"given \(x, t\).*only linearly"),
        ({"boundary": jf.Robin(lambda T, t: 1 + T, 1.0)}, "Robin's a takes"),
        ({"boundary": jf.Flux(storage=lambda h: 1 + h)}, "storage takes"),
        ({"memory": jf.Memory(lambda u, lag: u)}, "kernel takes"),
        ({"nonlinear": lambda q, x, t: -q, "reaction": lambda q: q}, "reaction takes"),
    ],
)
def test_an_argument_whose_name_belies_its_position_warns(fields, cure):
    assert_warns(cure, line(**fields), TIME, FiniteDifference(100))


STATES = "c C Tw T_wall u0 c_s temp temperature surface_temp conc theta rho phi h head p pressure S"


@pytest.mark.parametrize("name", STATES.split())
def test_any_name_of_a_state_warns(name):
    diffusion = eval(f"lambda {name}: 1 + {name}")
    assert_warns("Nonlinear", line(diffusion=diffusion), TIME, FiniteDifference(100))


@pytest.mark.parametrize(
    "name", ["X", "r", "s", "xi", "depth", "pos", "position", "radius", "x_c", "height", "distance"]
)
def test_a_name_of_a_place_is_quiet(name):
    assert_quiet(line(diffusion=eval(f"lambda {name}: 1 + {name}")), TIME, FiniteDifference(100))


def test_a_system_names_its_states():
    def system(coupling, **fields):
        return jf.System({"prey": line(**fields), "b": line()}, coupling)

    rest = jf.Adaptive(1.0), FiniteDifference(100)
    assert_warns(r"coupling takes \(u, t, x\)", system(lambda u, t, x: {"b": t}), *rest)
    assert_warns("'prey': reaction", system(lambda u, x, t: {}, reaction=lambda prey: prey), *rest)
    assert_quiet(system(lambda y, x, t: {"b": t * y["prey"]}), *rest)


def test_the_amount_of_a_point_is_given_the_time():
    assert_warns(r"given \(t\)", line(source=jf.Point(0.5, lambda T: T)), TIME, jf.FiniteVolume(99))


def test_swapped_axes_warn():
    problem = jf.Problem(SQUARE, 0.7, diffusion=lambda y, x: 1 + x)
    assert_warns(r"takes \(y, x\).*given \(x, y\)", problem, TIME, Haar(8))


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
        {"source": lambda X, T: X * T, "nonlinear": lambda y, x, t: -y},
        {"diffusion": lambda theta: 2 + jnp.cos(2 * jnp.pi * theta), "boundary": jf.Periodic()},
        {"nonlinear": lambda phi, x, t: phi - phi**3, "boundary": jf.Periodic()},
        {"nonlinear": lambda v, x, t: -v, "initial": lambda v: v * (1 - v)},
        {"diffusion": lambda v: 1 + v, "initial": lambda v: v * (1 - v)},
    ],
)
def test_other_names_are_quiet(fields):
    assert_quiet(line(**fields), TIME, FiniteDifference(100))


def test_an_order_for_each_grid_point_warns():
    orders = np.linspace(0.4, 0.9, 16)
    assert_warns("read as 16 orders.*function of x", line(orders), TIME, Haar(16))
    assert_quiet(line(orders), TIME, Haar(32))
    assert_quiet(line(orders, capacity=[1 / 16] * 16), TIME, Haar(16))
