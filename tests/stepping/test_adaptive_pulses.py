"""Adaptive finds what is brief or local in the data, wherever the equation reads it."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("ignore:.*grid does not resolve")


def between(value, low, high):
    return 1.0 * (value > low) * (value < high)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("in_time", "expected"),
    [
        (lambda t: between(t, 4, 5), 0.264254),
        (lambda t: jnp.exp(-(((t - 3) / 0.1) ** 2)), 0.0416425),
    ],
    ids=["switched", "Gaussian"],
)
def test_a_source_that_is_local_in_space_and_time_is_found(in_time, expected):
    def source(x, t):
        return between(x, 0.33, 0.43) * in_time(t)

    problem = jf.Problem((0, 1), 1.0, diffusion=0.002, source=source)
    for time in (jf.Adaptive(10.0), jf.Adaptive(10.0, atol=1e-4)):
        solution = jf.solve(problem, time, jf.FiniteVolume(100), save_at=10.0)
        assert solution.u.max() == pytest.approx(expected, abs=5e-6 + time.atol)


def test_a_nonlinear_term_is_read_at_the_present_u():
    def growth(u, x, t):
        return 50 * u * (1 - u) * (abs(t - 0.6) < 0.02)

    problem = jf.Problem((0, 1), 1.0, initial=0.1, boundary=jf.Neumann(), nonlinear=growth)
    solution = jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(4))
    assert_close(solution.u[-1], np.full(4, 1 / (1 + 9 * np.exp(-2))), 1e-5)


ROWS = np.arange(0.0, 32001.0, 2.0)
INFLOW = 1e-4 * ((ROWS >= 20010) & (ROWS <= 20020))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "inflow",
    [
        lambda t: jnp.interp(t, ROWS, INFLOW),
        pytest.param(lambda t: jnp.interp(t / 3600, ROWS / 3600, INFLOW), marks=pytest.mark.sweep),
        pytest.param(lambda t: jnp.asarray(INFLOW)[(t / 2).astype(int)], marks=pytest.mark.sweep),
    ],
    ids=["interpolated", "in hours", "indexed"],
)
def test_a_few_rows_of_a_long_table_are_found_under_jit(inflow):
    @jax.jit
    def rise(gain):
        wall = {"right": jf.Flux(lambda x, t: gain * inflow(t))}
        grain = jf.Problem((0, 1e-5), 1.0, diffusion=1e-13, geometry="spherical", boundary=wall)
        return jf.solve(grain, jf.Adaptive(32000.0), jf.FiniteVolume(10), save_at=32000.0).u

    assert_close(rise(1.0), np.full((1, 10), 360.0), 1e-5)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda w: lambda x, t: between(t, 0.6, 0.6 + w),
        *(
            pytest.param(pulse, marks=pytest.mark.sweep)
            for pulse in (
                lambda w: lambda x, t: 1.0 * (t < w),
                lambda w: lambda x, t: 1.0 * (abs(60 * t - 36 - 30 * w) < 30 * w),
                lambda w: lambda x, t: 8 * jnp.exp(-((8 * (t - 0.6) / w) ** 2)) / np.pi**0.5,
            )
        ),
    ],
)
def test_a_very_short_pulse_is_found_where_its_formula_puts_it(pulse):
    for width in (1e-6, 1e-3):
        problem = jf.Problem((0, 1), 1.0, source=pulse(width), boundary=jf.Neumann())
        solution = jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(4), save_at=1.0)
        assert solution.integral(1.0) == pytest.approx(width, rel=1e-5)


@pytest.mark.sweep
def test_a_pulse_in_a_coupling_is_found():
    """The coupling feeds a member that starts at zero, and no landmark gives the time away."""

    def coupling(u, x, t):
        return {"b": u["a"] * jnp.exp(-((jnp.sin(t * t - 0.3) / 0.01) ** 2))}

    a = jf.Problem((0, 1), 1.0, initial=1.0, boundary=jf.Neumann())
    system = jf.System({"a": a, "b": jf.Problem((0, 1), 1.0, boundary=jf.Neumann())}, coupling)
    solution = jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(4), save_at=1.0)
    t = np.linspace(0, 1, 20001)
    dose = np.trapezoid(np.exp(-((np.sin(t * t - 0.3) / 0.01) ** 2)), t)
    assert solution["b"].integral(1.0) == pytest.approx(dose, rel=1e-5)


CELLS = 8


def pulsed(kind, rank, cell, is_on):
    """A sealed box. One term acts only in one cell, and only while `is_on(t)`."""

    def pulse(*at):
        *point, t = at
        inside = [jnp.floor(CELLS * x) == k for x, k in zip(point, cell, strict=False)]
        if kind == "wall":
            inside[0] = point[0] < 0.5
        # A choice, not a product, so that the solver cannot take space and time apart.
        return jnp.where(jnp.all(jnp.stack([*inside, is_on(t)])), 20.0, 0.0)

    terms = {
        "source": {"source": pulse},
        "wall": {"boundary": jf.Flux(pulse)},
        "reaction": {"reaction": pulse},
        "diffusion": {"diffusion": lambda *at: 1e-2 + pulse(*at), "conservative": True},
        "nonlinear": {"nonlinear": lambda u, *at: u * (u - 1) * pulse(*at)},
    }
    common = {"diffusion": 1e-2, "boundary": jf.Flux(), "initial": lambda *x: sum(x) / 4}
    return jf.Problem([(0, 1)] * rank, 1.0, **common | terms[kind])


KINDS = ["source", "wall", "reaction", "diffusion", "nonlinear"]


@pytest.mark.sweep
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(st.tuples(*[st.integers(0, CELLS - 1)] * 2), st.floats(0.001, 0.98), st.floats(0.005, 0.015))
def test_no_pulse_that_spans_a_cell_and_a_200th_of_the_run_is_missed(kind, rank, cell, start, span):
    """The reference marches through the three steady pieces, on nodes that hold the jumps."""
    # Through the square of t, the formula's numbers do not give the times away.
    problem = pulsed(kind, rank, cell, lambda t: (t * t > start**2) & (t * t < (start + span) ** 2))
    space = jf.FiniteVolume(CELLS)
    found = jf.solve(problem, jf.Adaptive(1.0, 1e-4), space, save_at=1.0).u[0]
    shares = np.geomspace(1e-4, 1, 12)
    edges = [0, start, start + span, 1]
    nodes = np.append(0, [a + (b - a) * shares for a, b in pairwise(edges)])
    nodes[-1] = 1
    expected = jf.solve(problem, jf.Steps(nodes), space, scheme="radau", save_at=1.0).u[0]
    assert_close(found, expected, 1e-4)
