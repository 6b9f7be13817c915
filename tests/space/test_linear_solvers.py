"""The structured solvers against the dense one, and properties of the linear scheme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import SQUARE, assemble, assert_close, manufacture, on_grid, sine

import jaxfrac as jf
from jaxfrac._space.linear import solve as solvers

TIME = jf.Graded(1.0, 6)
numbers = st.floats(-2, 2)


def vortex(contrast, spin, points=16, **options):
    problem = jf.Problem(
        SQUARE,
        0.5,
        diffusion=lambda x, y: contrast ** (x * y),
        velocity=(lambda x, y: spin * (1 - 2 * y), lambda x, y: spin * (2 * x - 1)),
        initial=sine,
        source=lambda x, y, t: x,
        boundary=jf.Dirichlet(lambda x, y, t: t * jnp.cos(x + y) / 10),
    )
    return jf.solve(problem, TIME, jf.Haar(points), **options).u


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:The cell Peclet")
@given(st.floats(1, 100), st.floats(0, 1000))
@example(100.0, 0.0)
@example(1.0, 1000.0)
def test_structured_and_dense_agree(contrast, spin):
    assert_close(vortex(contrast, spin), vortex(contrast, spin, linear_solver="dense"), 1e-8)


@pytest.mark.filterwarnings("ignore:The cell Peclet")
def test_an_iteration_with_no_fallback_fails_aloud(monkeypatch):
    monkeypatch.setattr("jaxfrac._space.collocation.operator._LARGEST_FALLBACK", 0)
    monkeypatch.setattr(solvers, "_MOST_ITERATIONS", 20)
    with pytest.raises(RuntimeError, match="linear solver did not converge at t ="):
        vortex(1.0, 1000.0, points=8)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(("order", "transposed"), [(2, True), (4, False)])
def test_block_elimination_inverts_the_operator_of_a_periodic_channel(order, transposed):
    shift, diffusion, speed, rhs = np.random.default_rng(0).random((4, 8, 8))
    walls = dict.fromkeys(("left", "right"), jf.Periodic())
    walls |= dict.fromkeys(("bottom", "top"), jf.Robin(1.0, 0.3))
    fields = {"diffusion": 0.1 + diffusion, "velocity": (30 * speed, -5 * speed), "reaction": shift}
    problem = jf.Problem(SQUARE, 1.0, boundary=walls, **fields)
    operator = assemble(problem, jf.Haar(8, order)).operator
    solution = operator.fallback(transposed)(jnp.asarray(rhs))
    assert_close(solvers.apply(operator, solution, transposed), rhs, 1e-10)


@pytest.mark.sweep
def test_a_varying_kernel_is_solved_rightly_whether_or_not_it_vanishes_at_lag_zero():
    def run(instant, **options):
        memory = jf.Memory(lambda x, y, lag: 30 * x * y * (lag + instant))
        problem = jf.Problem(SQUARE, 0.5, velocity=(1.0, 0.0), memory=memory, initial=sine)
        return jf.solve(problem, TIME, jf.Haar(8), **options).u

    expected = np.array([run(instant, linear_solver="dense") for instant in (0.0, 1.0)])
    batched = jax.jit(jax.vmap(run))
    for members in ([0, 0], [0, 1]):
        assert_close(batched(np.array(members, float)), expected[members], 1e-10)


def layered(a, b, swap):
    """Solved directly, by lines along whichever axis the coefficients vary."""

    def oriented(function):
        return (lambda x, y, *t: function(y, x, *t)) if swap else function

    step = -1 if swap else 1
    walls = [
        (jf.Neumann(a), jf.Dirichlet(oriented(lambda x, y, t: b * t * y))),
        (jf.Robin(1, 2, b),) * 2,
    ]
    conditions = [condition for pair in walls[::step] for condition in pair]
    problem = jf.Problem(
        [(0, 1), (0, 2)][::step],
        0.6,
        diffusion=oriented(lambda x, y: 1 + x),
        velocity=(2.0, 0.0)[::step],
        initial=oriented(lambda x, y: a * jnp.cos(x * y)),
        source=oriented(lambda x, y, t: b * x * jnp.exp(y)),
        boundary=dict(zip(("left", "right", "bottom", "top"), conditions, strict=True)),
    )
    return np.asarray(jf.solve(problem, TIME, jf.Haar((8, 16)[::step])).u)


@pytest.mark.sweep
@given(numbers, numbers)
def test_solutions_are_linear_in_the_data_and_symmetric_in_x_and_y(a, b):
    one, zero, a, b = map(np.array, (1.0, 0.0, a + 3, b))
    u = layered(a, b, swap=False)
    assert_close(u, a * layered(one, zero, False) + b * layered(zero, one, False), 1e-12)
    assert_close(layered(a, b, swap=True), u.transpose(0, 2, 1), 1e-10)


@pytest.mark.sweep
@given(st.floats(0.1, 1), st.floats(1, 8), numbers)
def test_solutions_linear_in_time_and_quadratic_in_space_are_exact(alpha, grading, a):
    sides = {"left": "dirichlet", "right": (1.0, 2.0), "bottom": "neumann", "top": "dirichlet"}
    problem, exact = manufacture(
        [(0, 1), (1, 3)], alpha, lambda x, y: (1 + a * x * x) * y * y + x, (0, 1), sides
    )
    solution = jf.solve(problem, jf.Graded(1.0, 6, grading), jf.Haar((4, 8)))
    assert_close(solution.u, on_grid(solution, exact), 1e-12)
