"""Experiments with layers, wells, beads and injections.

The expected values come from Laplace inversion of the exact solutions, or fine independent solves.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx
from support import assert_close, sine

import jaxfrac as jf


def gaussian(deviation):
    return lambda x: jnp.exp(-((x / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))


def at_end(problem, t_end, space):
    return jf.solve(problem, jf.Graded(t_end, 64), space)


@pytest.mark.sweep
def test_a_layered_slab():
    problem = jf.Problem(
        (0, 1),
        0.7,
        diffusion=jf.Piecewise([0.5], [1.0, 0.1]),
        boundary={"left": jf.Dirichlet(), "right": jf.Dirichlet(1.0)},
        conservative=True,
    )
    assert at_end(problem, 10.0, jf.FiniteVolume(100))(0.5, 10.0) == pytest.approx(0.087244, 1e-3)


@pytest.mark.parametrize(
    ("potential", "width", "peak"),
    [(jnp.abs, 10.0, 0.5359), (lambda x: x * x / 2, 1.0, 0.5897)],
    ids=["kinked", "between reflecting walls"],
)
def test_a_density_in_a_potential(potential, width, peak):
    problem = jf.models.fokker_planck(
        0.8, potential, domain=(-width, width), initial=gaussian(0.2), boundary=jf.Flux()
    )
    solution = at_end(problem, 5.0, jf.FiniteVolume(400))
    assert solution(0.0, 5.0) == pytest.approx(peak, 1e-3)
    start, end = solution.integral(np.array([0.0, 5.0])).tolist()
    assert start == pytest.approx(1, 1e-6) and end == pytest.approx(start, 1e-12)


@pytest.mark.sweep
def test_the_drawdown_round_a_well():
    walls = {"left": jf.Neumann(1.5915), "right": jf.Dirichlet()}
    problem = jf.Problem(
        (0.1, 1000), 1.0, capacity=1e-4, diffusion=1e-3, boundary=walls, geometry="cylindrical"
    )
    solution = at_end(problem, 3600.0, jf.FiniteVolume(edges=np.geomspace(0.1, 1000, 101)))
    assert solution(10.0, 3600.0) == pytest.approx(0.53282, 1e-3)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "space", [jf.FiniteVolume(50), jf.FiniteDifference(50), jf.Haar(32)], ids=repr
)
def test_the_centre_of_a_bead(space):
    problem = jf.Problem(
        (0, 1), 0.7, diffusion=0.1, boundary=jf.Dirichlet(1.0), geometry="spherical"
    )
    assert at_end(problem, 1.0, space)(0.0, 1.0) == pytest.approx(0.340915, 1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("initial", [gaussian(0.001), jf.Point(0.0)], ids=["narrow", "point"])
def test_an_injection_far_narrower_than_a_cell(initial):
    problem = jf.Problem((-1, 1), 1.0, diffusion=0.1, initial=initial)
    solution = jf.solve(problem, jf.Graded(1.0, 64, breaks=(0,)), jf.FiniteVolume(200))
    assert solution(0.0, 1.0) == pytest.approx(0.89198, 1e-3)


@pytest.mark.sweep
def test_the_derivative_in_the_width_of_a_step():
    def reading(width):
        step = jf.Piecewise([width], [1.0, 0.0])
        problem = jf.Problem((0, 1), 0.7, diffusion=0.1, initial=step, boundary=jf.Neumann())
        return at_end(problem, 1.0, jf.FiniteVolume(100))(0.5, 1.0)

    assert jax.jit(jax.jacfwd(reading))(0.3) == pytest.approx(1.01936, 1e-3)


@pytest.mark.sweep
def test_a_diffusion_for_each_axis():
    problem = jf.Problem(
        [(0, 1), (0, 2)], 0.5, diffusion=(0.1, 0.02), initial=lambda x, y: sine(x, y / 2)
    )
    solution, decay = at_end(problem, 1.0, jf.FiniteVolume(64)), erfcx(0.105 * np.pi**2)
    assert solution(0.5, 1.0, 1.0) == pytest.approx(decay, 1e-3)
    assert solution.integral(1.0) == pytest.approx(8 / np.pi**2 * decay, 1e-3)
    assert_close(solution.flux(0.0, 1.0, 1.0), [-0.1 * np.pi * decay, 0], 1e-3)
