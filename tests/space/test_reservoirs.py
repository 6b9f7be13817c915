"""Walls that store, and what a wall reads at t = 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import invert
from scipy.special import kve

import jaxfrac as jf

SQUARE = [(0, 1), (0, 1)]
RADIUS, STORAGE, CAPACITY, DIFFUSION, END = 0.085, 9.19e-4, 0.0896, 0.1, 1.157e-4
SLUG = 2 * np.pi * RADIUS * STORAGE


def slug_level(s):
    """The transform of the level in the well (Cooper, Bredehoeft and Papadopulos 1967)."""
    s = np.asarray(s, complex)
    k = np.sqrt(s * CAPACITY / DIFFUSION)
    return STORAGE / (STORAGE * s + DIFFUSION * k * kve(1, k * RADIUS) / kve(0, k * RADIUS))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "initial",
    [
        jf.Piecewise([RADIUS], [1.0, 0.0]),
        jf.Point(RADIUS, SLUG),
        pytest.param(lambda r: jnp.where(r < RADIUS, 1.0, 0.0), marks=pytest.mark.sweep),
        pytest.param(lambda r: jnp.where(r <= RADIUS, 1.0, 0.0), marks=pytest.mark.sweep),
    ],
    ids=["layer", "point", "below", "up to"],
)
def test_a_slug_starts_in_the_well(initial):
    walls = {"left": jf.Flux(storage=STORAGE), "right": jf.Dirichlet()}
    fields = {"capacity": CAPACITY, "diffusion": DIFFUSION, "geometry": "cylindrical"}
    problem = jf.Problem((RADIUS, 10), 1.0, initial=initial, boundary=walls, **fields)
    cells = jf.FiniteVolume(edges=np.geomspace(RADIUS, 10, 401))
    levels = jf.solve(problem, jf.Graded(END, 64), cells)(RADIUS, np.array([0, END]))
    np.testing.assert_allclose(levels, [1, invert(slug_level, END)], rtol=3e-3)


@pytest.mark.sweep
def test_points_on_walls_that_store_in_part_keep_their_amounts():
    walls = dict.fromkeys(("left", "bottom"), jf.Flux())
    walls |= {
        "right": jf.Flux(storage=jf.Piecewise([0.5], [0.0, 2.0], "y")),
        "top": jf.Flux(0, 1.0),
    }
    start = [jf.Point(at) for at in ((1.0, 0.2), (1.0, 0.5), (1.0, 1.0), (0.3, 1.0))]
    problem = jf.Problem(SQUARE, 1.0, initial=start, boundary=walls)
    solution = jf.solve(problem, jf.Graded(1e3, 32), jf.FiniteVolume(4), scheme="l1")
    np.testing.assert_allclose(solution.u[-1], 4 / (1 + 1 + 1), rtol=1e-8)


def heated(storage, time, alpha=0.7):
    walls = {"left": jf.Dirichlet(), "right": jf.Flux(lambda x, t: jnp.exp(-t), storage)}
    return jf.solve(jf.Problem((0, 1), alpha, boundary=walls), time, jf.FiniteVolume(20))


@pytest.mark.sweep
@pytest.mark.parametrize("storage", [0.0, 1e-100])
def test_a_traced_storage_may_vanish(storage):
    solution = heated(jnp.array(storage), jf.Adaptive(1.0))
    np.testing.assert_allclose(solution.u[-1, 10], 0.204111, atol=1e-6)


@pytest.mark.sweep
def test_a_wall_without_storage_does_not_ring():
    traced, plain = (heated(zero, jf.Graded(1.0, 8), 1.0) for zero in (jnp.array(0.0), 0.0))
    np.testing.assert_allclose(traced(1.0, plain.t), plain(1.0, plain.t), atol=1e-13)


@pytest.mark.sweep
def test_the_derivative_in_a_storage_of_zero():
    def level(storage):
        return heated(storage, jf.Adaptive(1.0, 1e-6))(1.0, 1.0)

    slope = jax.jacfwd(level)(jnp.array(0.0))
    np.testing.assert_allclose(slope, (level(jnp.array(1e-4)) - level(jnp.array(0.0))) / 1e-4, 2e-3)


@pytest.mark.sweep
def test_a_storage_may_vanish_on_part_of_a_wall():
    def solved(least):
        right = jf.Flux(1.0, jf.Piecewise([0.5], [least, 0.3], "y"))
        walls = dict.fromkeys(("left", "bottom", "top"), jf.Dirichlet()) | {"right": right}
        problem = jf.Problem(SQUARE, 0.7, boundary=walls)
        return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(6))(1.0, np.array([0.2, 0.8]), 1)

    np.testing.assert_allclose(solved(0.0), solved(1e-7), rtol=1e-5)


@pytest.mark.parametrize(
    ("space", "wall", "as_array"),
    [
        (jf.FiniteVolume(8), jf.Neumann(5e4), False),
        (jf.Haar(8), jf.Neumann(5e4), False),
        pytest.param(jf.FiniteVolume(8), jf.Robin(1.0, 1e-3, 5e4), False, marks=pytest.mark.sweep),
        pytest.param(jf.FiniteVolume(8), jf.Flux(5e4), True, marks=pytest.mark.sweep),
    ],
)
def test_a_wall_reads_the_initial_data_at_the_start(space, wall, as_array):
    def start(x):
        return 300 + 10 * x

    initial = start((np.arange(8) + 0.5) / 8) if as_array else start
    walls = {"left": jf.Dirichlet(300.0), "right": wall}
    solution = jf.solve(
        jf.Problem((0, 1), 1.0, initial=initial, boundary=walls),
        jf.Graded(1.0, 4),
        space,
        scheme="l1",
    )
    x = np.linspace(0, 1, 33)
    np.testing.assert_allclose(solution(x, np.array([[1.0], [0.0]]))[1], start(x), rtol=1e-12)


@pytest.mark.sweep
def test_a_corner_reads_the_initial_data_at_the_start_and_the_flux_is_the_walls():
    problem = jf.Problem(SQUARE, 1.0, initial=300.0, boundary=jf.Neumann(5e4))
    solution = jf.solve(problem, jf.Adaptive(1.0, 1e-2), jf.FiniteVolume(4), save_at=[1.0, 0.0])
    np.testing.assert_allclose(solution(np.array([0, 0.5, 1]), 0.0, 0.0), 300)
    np.testing.assert_allclose(solution.flux(0.0, 0.5, 0.0)[0], 5e4)
