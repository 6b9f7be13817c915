"""Spectral elements on two and three axes, and their linear solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import invert
from scipy import special
from support import SQUARE, assemble, assert_close, manufacture, max_error

import jaxfrac as jf
from jaxfrac._space.linear.solve import LinearSolver, apply

X = np.linspace(0, 1, 21)
HALF = np.r_[0, np.geomspace(1e-10, 0.5, 6)]
TO_THE_WALLS = np.r_[HALF, 1 - HALF[-2::-1]]
TO_THE_MIDDLE = np.r_[0.5 - HALF[::-1], 0.5 + HALF[1:]]


def slab(x, t, p):
    """Diffusion out of (0, 1), from 1 between walls at 0, by images."""
    k, depth = np.arange(20)[:, None], 2 * np.sqrt(p * t)
    images = special.erfc((k + x[None]) / depth) + special.erfc((k + 1 - x[None]) / depth)
    return 1 - ((-1.0) ** k * images).sum(0)


def test_a_square_that_disagrees_with_its_walls_on_widths_over_ten_decades():
    problem = jf.Problem(SQUARE, 1.0, diffusion=(0.1, 0.3), boundary=jf.Dirichlet(1.0))
    space = jf.Elements(edges=([0, 1e-10, 1e-5, 0.25, 0.5, 0.75, 1], [0, 0.3, 0.7, 1 - 1e-10, 1]))
    solution = jf.solve(problem, jf.Laplace(0.3, 1e-8), space, save_at=0.3)
    exact = 1 - np.outer(slab(X, 0.3, 0.1), slab(X, 0.3, 0.3))
    assert_close(solution(X[:, None], X[None], 0.3), exact, 3e-8)


@pytest.mark.parametrize("walls", [jf.Dirichlet(), jf.Neumann(), jf.Periodic()], ids=repr)
@pytest.mark.sweep
def test_modes_keep_the_small_eigenvalues_of_a_strongly_graded_grid(walls):
    space = jf.Elements(edges=(TO_THE_WALLS, TO_THE_MIDDLE), degree=10)
    operator = assemble(jf.Problem(SQUARE, 1.0, boundary=walls), space).operator
    first = {jf.Dirichlet: [1, 4], jf.Neumann: [0, 1], jf.Periodic: [0, 4]}[type(walls)]
    for modes in operator.modes:
        assert_close(modes.rates[:2], np.pi**2 * np.array(first), 1e-10)
    x, y = operator.basis.points()
    u = 2 + jnp.sin(2 * jnp.pi * x) * jnp.exp(jnp.cos(2 * jnp.pi * y)) + 0j
    weights = np.outer(*map(operator.basis.volumes, (0, 1)))
    shifted = operator.shifted(jnp.array(-2 + 5j))
    assert shifted.is_separable
    solve = jax.jit(
        lambda c, t: shifted.approximate_inverse(t)(apply(shifted, c, t)), static_argnums=1
    )
    assert_close(solve(u, False), u, 1e-9)
    assert_close(solve(weights * u, True), weights * u, 1e-9)


@pytest.mark.parametrize(("x64", "least", "tolerance"), [(True, 1e-10, 1e-12), (False, 1e-6, 1e-4)])
@pytest.mark.sweep
def test_modes_are_accurate_on_the_tiny_volumes_at_a_cylinders_axis(x64, least, tolerance):
    edges = 1e-3 * np.r_[0, np.geomspace(least, 1, 9)]
    problem = jf.Problem([(0, 1e-3)] * 2, 1.0, diffusion=1e-12, geometry="cylindrical")

    @jax.jit
    def recovered(operator, u):
        analyse, synthesise, eigenvalues = operator.diagonal()
        return synthesise(analyse(apply(operator, u)) / eigenvalues)

    with jax.enable_x64(x64):
        operator = assemble(problem, jf.Elements(edges=(edges, edges))).operator
        r, z = operator.basis.points()
        u = 2 + jnp.cos(3e3 * r) * jnp.cos(1e3 * z)
        assert_close(recovered(operator, u), u, tolerance)


def ripple(x, y):
    return jnp.exp(x) * jnp.cos(2 * x + 3 * y)


@pytest.mark.parametrize("scheme", ["l1", "radau"])
@pytest.mark.sweep
def test_a_problem_that_does_not_separate_with_every_kind_of_data_on_a_graded_grid(scheme):
    sides = {"left": "dirichlet", "right": (1.0, 0.3), "bottom": "neumann", "top": "dirichlet"}
    fields = {"diffusion": lambda x, y: 1 + 3 * x * y, "velocity": (lambda x, y: y, -1.0)}
    problem, exact = manufacture(SQUARE, 1.0, ripple, (0, 1), sides, **fields)
    space = jf.Elements(edges=([0, 1e-8, 0.5, 1], [0, 0.5, 1]))
    solution = jf.solve(problem, jf.Graded(1.0, 2), space, scheme=scheme)
    assert max_error(solution, exact) < 1e-7
    x, y = X[:, None], X[None]
    slope = -6 * np.exp(x) * np.sin(2 * x + 3 * y)
    assert_close(solution.flux(x, y, 1.0)[1], -exact(x, y, 1.0) - (1 + 3 * x * y) * slope, 1e-6)


@pytest.mark.sweep
def test_layers_round_a_well_with_storage_are_solved_directly():
    walls = {"left": jf.Flux(lambda r, z, t: jnp.cos(2 * jnp.pi * z), 0.2), "right": jf.Dirichlet()}
    walls |= dict.fromkeys(("bottom", "top"), jf.Periodic())
    p = jf.Piecewise([0.25], [1.0, 0.5])
    problem = jf.Problem(
        [(0.1, 8), (0, 1)], 0.7, diffusion=p, boundary=walls, geometry="cylindrical",
        conservative=True,
    )  # fmt: skip
    space = jf.Elements(edges=(np.geomspace(0.1, 8, 10), np.linspace(0, 1, 4)))
    assert assemble(problem, space).operator.is_separable
    solution = jf.solve(problem, jf.Laplace(0.2, 1e-8), space, save_at=0.2)

    def at_the_well(s):
        s = np.complex128(s)
        inner, outer = (np.sqrt(s**0.7 / p + 4 * np.pi**2) for p in (1.0, 0.5))
        i, k = special.iv, special.kv
        beyond = 0.5 * outer * k(1, outer / 4) / k(0, outer / 4)
        mix = inner * k(1, inner / 4) - beyond * k(0, inner / 4)
        mix /= inner * i(1, inner / 4) + beyond * i(0, inner / 4)
        u = k(0, inner / 10) + mix * i(0, inner / 10)
        return u / s / (inner * (k(1, inner / 10) - mix * i(1, inner / 10)) + 0.2 * s * u)

    assert_close(solution(0.1, X, 0.2), invert(at_the_well, 0.2) * np.cos(2 * np.pi * X), 1e-6)


@pytest.mark.sweep
def test_a_point_in_a_sealed_square_keeps_its_mass_and_its_gradient_in_place():
    def solved(at):
        problem = jf.Problem(SQUARE, 1.0, initial=jf.Point((at, 0.5), 2.0), boundary=jf.Flux())
        solution = jf.solve(problem, jf.Adaptive(0.05, 1e-8), jf.Elements(2), save_at=0.05)
        return solution(0.7, 0.4, 0.05), solution.integral(0.05)

    def series(x, shape):
        k = np.pi * np.arange(30)
        return np.sum(np.where(k, 2, 1) * np.exp(-(k**2) * 0.05) * np.cos(k * x) * shape(k))

    (value, mass), (slope, _) = jax.jvp(solved, (0.3,), (1.0,))
    across = 2 * series(0.4, lambda k: np.cos(0.5 * k))
    assert_close(value, across * series(0.7, lambda k: np.cos(0.3 * k)), 1e-7)
    assert_close(slope, across * series(0.7, lambda k: -k * np.sin(0.3 * k)), 1e-5)
    assert_close(mass, 2.0, 1e-13)


@pytest.mark.sweep
def test_a_nonlinear_diffusion_in_2d():
    def exact(x, y, t):
        return ripple(x, y) * (1 + t) / 8

    def source(x, y, t):
        def kirchhoff(x, y):
            return exact(x, y, t) + exact(x, y, t) ** 3 / 3

        return ripple(x, y) / 8 - sum(jax.grad(jax.grad(kirchhoff, k), k)(x, y) for k in (0, 1))

    problem = jf.Problem(
        SQUARE, 1.0, diffusion=jf.Nonlinear(lambda u, x, y, t: 1 + u**2), source=source,
        initial=lambda x, y: exact(x, y, 0.0), boundary=jf.Dirichlet(exact), conservative=True,
    )  # fmt: skip
    assert (
        max_error(jf.solve(problem, jf.Steps([0, 1]), jf.Elements(2), scheme="radau"), exact) < 1e-6
    )


def test_a_cube():
    problem = jf.Problem([(0, 1)] * 3, 1.0, diffusion=(1.0, 2.0, 0.5), initial=1.0)
    space = jf.Elements((1, 1, 2), degree=10)
    solution = jf.solve(problem, jf.Laplace(0.1, 1e-7), space, save_at=0.1)
    x = X[::2]
    exact = np.einsum("i,j,k->ijk", *(slab(x, 0.1, p) for p in (1.0, 2.0, 0.5)))
    assert_close(solution(*np.ix_(x, x, x), 0.1), exact, 3e-6)


def iterations(problem, space):
    operator = assemble(problem, space).operator.shifted(jnp.ones(()))
    u = 1 + sum(jnp.sin(3 * x) for x in operator.basis.points())
    c, converged, count = _solved(operator, u)
    assert converged and not operator.is_separable
    assert_close(c, u, 1e-6)
    return int(count)


@jax.jit
def _solved(operator, u):
    return LinearSolver(False).solve(operator, apply(operator, u), 0 * u)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("contrast", "speed", "most"), [(3.0, 0, 45), (1e6, 0, 45), (1.0, 300, 120)]
)
def test_iterations_do_not_grow_with_the_grid(contrast, speed, most):
    contrast, speed = np.array(contrast), np.array(speed, float)
    walls = {"left": jf.Dirichlet(), "right": jf.Flux(), "bottom": jf.Flux(), "top": jf.Dirichlet()}
    problem = jf.Problem(
        SQUARE,
        1.0,
        diffusion=lambda x, y: jnp.where((x > 0.5) ^ (y > 0.5), contrast, 1.0) * (1 + x * y),
        velocity=(
            lambda x, y: speed * jnp.sin(jnp.pi * x) * jnp.cos(jnp.pi * y),
            lambda x, y: -speed * jnp.cos(jnp.pi * x) * jnp.sin(jnp.pi * y),
        ),
        boundary=walls,
        conservative=True,
    )
    coarse, fine = (iterations(problem, jf.Elements(cells, degree=6)) for cells in (4, 16))
    assert coarse < most and fine <= coarse + 8


@pytest.mark.sweep
def test_a_solve_and_its_reading_export_for_cuda():
    def value(p):
        problem = jf.Problem(SQUARE, 0.5, diffusion=lambda x, y: p + x * y, initial=1.0)
        return jf.solve(problem, jf.Graded(1.0, 2), jf.Elements(2, degree=2)).flux(0.2, 0.3, 1.0)

    assert jax.export.export(jax.jit(value), platforms=["cuda"])(1.0).platforms == ("cuda",)


@pytest.mark.sweep
def test_a_reverse_gradient_through_multigrid_with_reservoirs_on_both_axes():
    """All of the mass stays, in the medium or in a reservoir, so u tends to a known level."""

    def level(storage):
        walls = {"left": jf.Flux(storage=storage), "top": jf.Flux(storage=0.25)}
        problem = jf.Problem(
            SQUARE, 1.0, diffusion=lambda x, y: 1 + 50 * x * y, initial=jf.Point((0.3, 0.4), 2.0),
            boundary=walls | {"right": jf.Flux(), "bottom": jf.Flux()}, conservative=True,
        )  # fmt: skip
        space = jf.Elements(edges=([0, 1e-6, 0.5, 1], [0, 0.5, 1]), degree=3)
        return jf.solve(problem, jf.Laplace(10.0, 1e-8), space, save_at=10.0)(0.7, 0.2, 10.0)

    value, slope = jax.value_and_grad(level)(0.5)
    assert_close(value, 2 / 1.75, 1e-7)
    assert_close(slope, -2 / 1.75**2, 1e-6)


@pytest.mark.sweep
def test_iterations_do_not_grow_with_the_grid_in_3d():
    problem = jf.Problem([(0, 1)] * 3, 1.0, diffusion=lambda x, y, z: 1 + 3 * x * y * z)
    coarse, fine = (iterations(problem, jf.Elements(cells, degree=3)) for cells in (2, 6))
    assert coarse < 30 and fine <= coarse + 5


@pytest.mark.filterwarnings("ignore:.*rounding may shift")
def test_a_sealed_square_keeps_its_mass_for_ever_in_float32():
    with jax.enable_x64(False):
        problem = jf.Problem([(0, 1)] * 2, 1.0, initial=lambda x, y: 2 * x, boundary=jf.Flux())
        solution = jf.solve(problem, jf.Laplace(1e9, 1e-4), jf.Elements(8), save_at=[1e9])
        np.testing.assert_allclose(solution.integral(1e9), 1, rtol=1e-4)
