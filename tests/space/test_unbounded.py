"""Half lines and whole lines."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import jaxfrac as jf

HALF, WHOLE = (0, np.inf), (-np.inf, np.inf)
EDGES = np.array([0, 0.25, 0.5, 1, 2, 3, 4.5, 6, 9, 14])
MIRRORED = np.concatenate([-EDGES[:0:-1], EDGES])
TIME = jf.Laplace(1.0, 1e-8, t_first=0.1)


def held(value, background, **others):
    walls = {"left": jf.Dirichlet(value)}
    return jf.Problem(HALF, 1.0, initial=background, boundary=walls, **others)


def test_a_half_line_is_read_anywhere():
    solution = jf.solve(held(1.0, 0.0), TIME, jf.Elements(edges=EDGES))
    x = np.array([0, 0.3, 2, 13, 15, 1e9, np.inf])
    np.testing.assert_allclose(solution(x, 1.0), erfc(x / 2), atol=1e-7)
    np.testing.assert_allclose(solution.flux(x, 1.0), np.exp(-(x**2) / 4) / np.pi**0.5, atol=1e-7)
    np.testing.assert_allclose(solution.integral(1.0), 2 / np.pi**0.5, rtol=1e-7)
    np.testing.assert_array_equal(solution.domain, [HALF])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).domain, [HALF])
    with pytest.raises(ValueError, match=r"outside the domain \[0, inf\]"):
        solution(-0.01, 1.0)


@pytest.mark.parametrize("conservative", [True, pytest.param(False, marks=pytest.mark.sweep)])
def test_the_far_field_follows_its_reaction_and_source_in_a_flow_either_way(conservative):
    """A Gaussian rides on a background that relaxes from 3 to 2. Flow enters at one far wall."""
    x = np.array([-1e6, -14, -3, 0, 1, 4, 14, 1e6])
    for q in (2.0, -2.0):
        problem = jf.Problem(
            WHOLE,
            1.0,
            diffusion=0.5,
            velocity=q,
            reaction=0.5,
            source=1.0,
            initial=lambda x: 3 + jnp.exp(-(x**2)),
            conservative=conservative,
        )
        solution = jf.solve(problem, TIME, jf.Elements(edges=MIRRORED))
        exact = 2 + np.exp(-0.5) * (1 + np.exp(-((x - q) ** 2) / 3) / 3**0.5)
        np.testing.assert_allclose(solution(x, 1.0), exact, atol=1e-6)
        assert solution.integral(1.0) == np.inf


@pytest.mark.sweep
def test_a_strong_inflow_through_a_far_wall_stays_undisturbed():
    """The outer elements have Peclet numbers of thousands, and the run flushes them ten times."""
    edges = np.concatenate([[0], np.geomspace(1e-3, 10, 11)])
    for time in (jf.Adaptive(100.0, 1e-7), jf.Graded(100.0, 400)):
        problem = held(1.0, 3.0, diffusion=1e-3, velocity=-1.0)
        solution = jf.solve(problem, time, jf.Elements(edges=edges), scheme="radau")
        x = np.array([1e-3, 3e-3, 0.1, 5, 10, 100])
        np.testing.assert_allclose(solution(x, 100.0), 3 - 2 * np.exp(-1e3 * x), atol=1e-6)


@pytest.mark.sweep
def test_any_axis_may_be_infinite_and_one_condition_holds_on_the_finite_sides():
    def initial(x, y):
        return jnp.sin(jnp.pi * x) * (1 + jnp.exp(-(y**2)))

    problem = jf.Problem([(0, 1), WHOLE], 1.0, diffusion=0.25, initial=initial)
    solution = jf.solve(problem, TIME, jf.Elements(edges=([0, 0.5, 1], MIRRORED)))
    y = np.array([-100, -1, 0, 2, 100])
    exact = np.exp(-(np.pi**2) / 4) * (1 + np.exp(-(y**2) / 2) / 2**0.5)
    np.testing.assert_allclose(solution(0.5, y, 1.0), exact, atol=1e-6)


def test_an_infinite_end_survives_jit_and_a_point_beyond_the_far_wall_fails():
    solve = jax.jit(lambda problem, edges: jf.solve(problem, TIME, jf.Elements(edges=edges)))
    inside, beyond = (jf.Problem(WHOLE, 1.0, initial=jf.Point(at)) for at in (0.0, 20.0))
    exact = np.exp(-1 / 4) / (4 * np.pi) ** 0.5
    np.testing.assert_allclose(solve(inside, MIRRORED)(1.0, 1.0), exact, rtol=1e-6)
    assert "beyond the outermost edge" in solve(beyond, MIRRORED).message


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        (HALF, {"boundary": {"left": jf.Flux(), "right": jf.Dirichlet()}}, "'right' lies at inf"),
        (HALF, {"boundary": {}}, r"add \['left'\]"),
        (HALF, {"boundary": jf.Periodic()}, "Periodic on both"),
        (WHOLE, {"boundary": jf.Dirichlet(1.0)}, "has no wall"),
        (HALF, {"boundary": jf.Flux(1.0), "geometry": "spherical"}, "has no wall"),
        (WHOLE, {"geometry": "spherical"}, "cannot be negative"),
        ((np.inf, np.inf), {}, "low < high"),
        ((0, -np.inf), {}, "low < high"),
    ],
)
def test_what_makes_no_sense_at_infinity_is_refused(domain, options, message):
    with pytest.raises(ValueError, match=message):
        jf.Problem(domain, 1.0, **options)


@pytest.mark.parametrize(
    "space", [jf.FiniteVolume(edges=EDGES), jf.FiniteDifference(8), jf.Haar(8), jf.Elements(4)]
)
def test_a_space_with_no_far_wall_names_those_that_have_one(space):
    with pytest.raises(ValueError, match=r"solve\(problem, t_end\).*Elements\(edges="):
        jf.solve(held(1.0, 0.0), TIME, space)


def test_edges_are_finite_and_start_at_the_finite_end():
    with pytest.raises(ValueError, match="edges must be finite"):
        jf.Elements(edges=[0, 1, np.inf])
    with pytest.raises(ValueError, match="Make them agree"):
        jf.solve(held(1.0, 0.0), TIME, jf.Elements(edges=EDGES + 1))
