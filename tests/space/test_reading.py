"""Reading many points, among many layers; and solving along a long axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, assemble, assert_close

import jaxfrac as jf
from jaxfrac._solve import reading
from jaxfrac._space.interface import Snapshot
from jaxfrac._space.linear.solve import apply

RANDOM = np.random.default_rng(0)
WALLS = {"left": jf.Dirichlet(0.0), "right": jf.Dirichlet(1.0)}


def steady(edges, values, cells, rank=1):
    walls = WALLS | (dict.fromkeys(("bottom", "top"), jf.Flux()) if rank == 2 else {})
    fields = {"diffusion": jf.Piecewise(edges, values), "conservative": True, "boundary": walls}
    problem = jf.Problem(SQUARE[:rank], 1.0, **fields)
    return jf.solve(problem, jf.Graded(1e6, 4), jf.FiniteVolume(cells), scheme="l1", save_at=1e6)


def exact(edges, values, x):
    """The resistance up to x, over that of the whole slab."""
    bounds = jnp.concatenate([jnp.zeros(1), edges, jnp.ones(1)])
    resistance = jnp.append(0, jnp.cumsum(jnp.diff(bounds) / values))
    return jnp.interp(x, bounds, resistance) / resistance[-1], -1 / resistance[-1]


def test_many_layers_are_read_exactly_wherever_they_crowd():
    edges = np.sort(np.r_[RANDOM.uniform(0.5, 0.52, 30), RANDOM.random(28), 0.25, 0.4375])
    values, x = 100 ** RANDOM.random(61), np.r_[RANDOM.random(5000), edges, 0, 1]
    solution, (u, flux) = steady(edges, values, 8), exact(edges, values, x)
    assert_close(solution(x, 1e6), u, 1e-10)
    assert_close(solution.flux(x, 1e6), np.full(len(x), flux), 1e-9)


@pytest.mark.sweep
def test_reading_among_many_layers_has_the_right_derivatives():
    edges, values = jnp.sort(RANDOM.random(12)), jnp.asarray(10 ** RANDOM.random(13))
    x = RANDOM.random(2500)
    found = jax.jit(jax.grad(lambda *p: steady(*p, 4)(x, 1e6).mean(), (0, 1)))(edges, values)
    expected = jax.grad(lambda *p: exact(*p, x)[0].mean(), (0, 1))(edges, values)
    assert_close(np.hstack(found), np.hstack(expected), 1e-8)


def test_reading_needs_a_few_times_its_output():
    edges, values = np.linspace(0, 1, 201)[1:-1], 100 ** RANDOM.random(200)
    solution = jax.eval_shape(lambda: steady(edges, values, (500, 200), rank=2))
    x, y = np.linspace(0, 1, 1000)[:, None], np.linspace(0, 1, 400)[None]
    program = jax.jit(lambda solution: solution(x, y, 1e6)).lower(solution).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes < 4 * memory.output_size_in_bytes


@pytest.mark.parametrize(
    "shape", [((3000, 1), (1, 7)), ((5,), (5,)), ((1, 3), (40, 1)), ((0,), ())]
)
def test_points_and_times_broadcast_however_they_are_chunked(shape):
    """u = x + t, read through a stencil in time and through a matrix over all rows."""
    walls = jf.Dirichlet(lambda x, t: x + t)
    problem = jf.Problem((0, 1), 1.0, initial=lambda x: x, source=1.0, boundary=walls)
    solution = jf.solve(problem, jf.Graded(1.0, 4), jf.FiniteVolume(4), scheme="l1")
    x, t = map(RANDOM.random, shape)
    np.testing.assert_allclose(solution(x, t), x + t, atol=1e-13)

    class Dense:
        def stencil(self, time):
            fit = jnp.linalg.pinv(jnp.vander(solution.t, 2))
            return jnp.vander(time, 2) @ fit, time >= 0

    data = reading.SolutionData(solution._reader, Dense(), Snapshot(solution.u, solution._walls))
    values, _ = jax.jit(lambda *point: reading.read_value(data, point))(x, t)
    np.testing.assert_allclose(values, x + t, atol=1e-13)


@pytest.mark.parametrize(
    ("space", "left", "right"),
    [
        (jf.FiniteVolume((1030, 3)), jf.Dirichlet(), jf.Dirichlet()),
        (jf.FiniteVolume((1031, 3)), jf.Periodic(), jf.Periodic()),
        pytest.param(jf.FiniteVolume((1030, 3)), jf.Flux(), jf.Flux(), marks=pytest.mark.sweep),
        pytest.param(jf.Haar((2048, 4)), jf.Dirichlet(), jf.Neumann(), marks=pytest.mark.sweep),
    ],
)
def test_a_long_axis_is_inverted_exactly_and_without_a_dense_matrix(space, left, right):
    walls = {"left": left, "right": right, "bottom": jf.Dirichlet(), "top": jf.Dirichlet()}
    problem = jf.Problem([(0, 100), (0, 1)], 1.0, diffusion=lambda x, y: 1 + y, boundary=walls)
    operator = assemble(problem, space).operator.shifted(jnp.asarray(2 - 5j))
    rhs = RANDOM.random(operator.basis.shape) + 0j
    assert max(leaf.size for leaf in jax.tree.leaves(operator)) <= 4 * rhs.size
    for transposed in (False, True):
        image = jax.jit(lambda op, t=transposed: apply(op, op.approximate_inverse(t)(rhs), t))
        assert_close(image(operator), rhs, 1e-10)
