"""What every space owes the steppers and `Solution`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, assemble, assert_close

import jaxfrac as jf
from jaxfrac._space.interface import Stencil
from jaxfrac._space.linear.solve import LinearSolver, apply

RANDOM = np.random.default_rng(0)
ROD = {"diffusion": lambda x: 1 + x, "velocity": 3.0, "boundary": jf.Robin(1.0, 0.3)}
CHANNEL = {"left": jf.Flux(storage=0.5), "right": jf.Dirichlet()}
CHANNEL |= dict.fromkeys(("bottom", "top"), jf.Periodic())
STRETCHED = 1 + np.linspace(0, 1, 8) ** 1.5

# Each with whether `approximate_inverse` should be exact.
CASES = {
    "differences": (jf.Problem((0, 1), 1.0, **ROD), jf.FiniteDifference(9), True),
    "haar": (
        jf.Problem(SQUARE, 1.0, diffusion=(lambda x, y: 1 + y, 2.0), velocity=(0.0, 3.0)),
        jf.Haar((4, 8)),
        True,
    ),
    "volumes round a well": (
        jf.Problem(
            [(1, 2), (0, 1)],
            1.0,
            diffusion=jf.Piecewise([1.4], [1.0, 0.01]),
            velocity=(lambda r, z: 2 / r, 0.0),
            boundary=CHANNEL,
            conservative=True,
            geometry="cylindrical",
        ),
        jf.FiniteVolume(edges=(STRETCHED, np.linspace(0, 1, 6) ** 2)),
        True,
    ),
    "volumes in a box": (
        jf.Problem([(0, 1)] * 3, 1.0, diffusion=lambda x, y, z: 1 + x * y * z),
        jf.FiniteVolume((3, 4, 5)),
        False,
    ),
    "elements in a box": (
        jf.Problem([(0, 1)] * 3, 1.0, diffusion=lambda x, y, z: 1 + x * y * z),
        jf.Elements((1, 2, 3), degree=3),
        False,
    ),
    "volumes in a rough torus": (
        jf.Problem(
            SQUARE,
            1.0,
            diffusion=1e4 ** RANDOM.random((36, 35)),
            velocity=(3.0, -2.0),
            boundary=jf.Periodic(),
            conservative=True,
        ),
        jf.FiniteVolume((36, 35)),
        False,
    ),
}
CASES["elements round a well"] = (
    CASES["volumes round a well"][0],
    jf.Elements((3, 2), degree=4),
    True,
)


@pytest.mark.parametrize("space", [jf.FiniteVolume((5, 4)), jf.Haar((8, 4))], ids=repr)
def test_an_operator_in_its_modes_is_inverted_for_any_shift(space):
    walls = {"left": jf.Dirichlet(), "right": jf.Neumann()}
    walls |= dict.fromkeys(("bottom", "top"), jf.Periodic())
    fields = {"diffusion": (1.0, 3.0), "reaction": 0.5, "boundary": walls}
    operator = assemble(jf.Problem(SQUARE, 1.0, **fields), space).operator
    rhs = RANDOM.random(operator.basis.shape)

    @jax.jit
    def image(operator):
        analyse, synthesise, eigenvalues = operator.diagonal()
        c = synthesise(analyse(rhs) / (eigenvalues + 2))
        return apply(operator.shifted(jnp.asarray(2.0)), c)

    assert_close(image(operator), rhs, 1e-12)
    assert assemble(jf.Problem(SQUARE, 1.0, velocity=(1.0, 0.0)), space).operator.diagonal() is None


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(("problem", "space", "is_direct"), CASES.values(), ids=CASES)
def test_shifted_solves_invert_the_operator_and_its_transpose(problem, space, is_direct):
    operator = assemble(problem, space).operator
    assert operator.is_separable == is_direct
    rhs = RANDOM.random((2, *operator.basis.shape))

    @jax.jit
    def solved(operator, rhs):
        results = []
        for shift, known, transposed in (
            (2 - 5j, rhs[0] + 1j * rhs[1], True),
            (3.0, rhs[0], False),
        ):
            shifted = operator.shifted(jnp.asarray(shift))
            c, converged, count = LinearSolver(False).solve(shifted, known, 0 * known, transposed)
            results.append((apply(shifted, c, transposed), known, converged, count))
        return results

    for image, known, converged, count in solved(operator, rhs):
        assert converged and count < 30
        assert_close(image, known, 1e-8)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "space",
    [
        jf.FiniteDifference(7),
        jf.Haar((4, 8)),
        jf.FiniteVolume(edges=(STRETCHED,) * 3),
        jf.Elements((2, 1), degree=2),
    ],
    ids=["differences", "haar", "volumes", "elements"],
)
def test_a_linear_field_is_read_and_integrated_exactly_up_to_the_corners(space):
    rank = {jf.FiniteDifference: 1, jf.Haar: 2, jf.FiniteVolume: 3, jf.Elements: 2}[type(space)]
    slopes = (2.0, -3.0, 0.5)[:rank]

    def plane(*point):
        return 5 + sum(slope * at for slope, at in zip(slopes, point, strict=False))

    walls = jf.Dirichlet(plane)
    problem = jf.Problem([(1, 2)] * rank, 1.0, diffusion=0.7, initial=plane, boundary=walls)
    points = np.c_[np.ones(rank), np.full(rank, 2.0), RANDOM.uniform(1, 2, (rank, 200))]

    @jax.jit
    def read(assembly, points):
        reader, rows, count = assembly.grid.reader(), assembly.start.snapshot, points.shape[1]
        at = (
            rows,
            Stencil(np.zeros((count, 1), int), np.ones((count, 1))),
            list(points),
            0 * points[0],
        )
        return reader.interpolate(*at), reader.flux(*at), reader.integral(rows.u, lambda u: u)

    values, flux, integral = read(assemble(problem, space), points)
    assert_close(values, plane(*points), 1e-13)
    assert_close(np.array(flux), -0.7 * np.outer(slopes, np.ones(202)), 1e-12)
    assert_close(integral, plane(1.5, 1.5, 1.5), 1e-13)
