"""A number as geometry: radial flow of any dimension."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxfrac as jf

TIME = jf.Laplace(1.0, 1e-8, t_first=0.1)


def barker(n, r, t):
    """Barker's drawdown for a unit rate from a point: the heat kernel, summed over time."""
    return quad(lambda s: np.exp(-(r**2) / (4 * s)) / (4 * np.pi * s) ** (n / 2), 0, t)[0]


def well(n, outer):
    """Its radius, 1e-6, is small enough to count as a point."""
    inflow = 1 / (2 * np.pi ** (n / 2) / jax.scipy.special.gamma(n / 2) * 1e-6 ** (n - 1))
    sealed = {} if outer == np.inf else {"right": jf.Flux()}
    return jf.Problem((1e-6, outer), 1.0, geometry=n, boundary={"left": jf.Flux(inflow), **sealed})


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("space", "outer", "rtol"),
    [
        (jf.Elements(edges=np.geomspace(1e-6, 20, 25)), np.inf, 1e-5),
        (jf.FiniteVolume(edges=np.geomspace(1e-6, 20, 1501)), 20, 2e-4),
    ],
    ids=["elements", "volumes"],
)
def test_barkers_solution_and_its_derivative_in_the_dimension(space, outer, rtol):
    traces = []

    @jax.jit
    @jax.value_and_grad
    def drawdown(n):
        traces.append(n)
        return jf.solve(well(n, outer), TIME, space, save_at=[1.0])(0.7, 1.0)

    for n in (1.4, 1.631, 2.0, 2.7):
        slope = (barker(n + 1e-4, 0.7, 1) - barker(n - 1e-4, 0.7, 1)) / 2e-4
        np.testing.assert_allclose(drawdown(n), (barker(n, 0.7, 1), slope), rtol=rtol)
    assert len(traces) == 1


@pytest.mark.sweep
@pytest.mark.parametrize("inner", [0, 0.1])
@pytest.mark.parametrize(
    "space", [jf.Elements(4), jf.FiniteVolume(16)], ids=["elements", "volumes"]
)
@pytest.mark.parametrize(("n", "name"), [(2, "cylindrical"), (3, "spherical")])
def test_whole_dimensions_agree_with_their_names(n, name, space, inner):
    def readings(geometry):
        problem = jf.Problem(
            (inner, 1),
            0.7,
            geometry=geometry,
            diffusion=lambda r: 1 + r,
            initial=lambda r: 1 - r**2,
            source=jf.Point(0.5),
            conservative=True,
        )
        solution = jf.solve(problem, TIME, space)
        r = np.array([inner, 0.13, 0.7, 1])
        return np.hstack([solution(r, 0.5), solution.flux(r, 0.5), solution.integral(0.5)])

    np.testing.assert_allclose(readings(n), readings(name), rtol=1e-9, atol=1e-11)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("space", "atol"),
    [(jf.Elements(20), 1e-7), (jf.FiniteVolume(1000), 1e-4)],
    ids=["elements", "volumes"],
)
def test_a_gaussian_spreads_from_the_axis_and_keeps_its_mass(space, atol):
    r = np.array([0, 0.01, 0.3, 2])
    for n in (0.5, 1.0, 1.3, 1.631, 2.5, 3.7, 6.4):
        problem = jf.Problem(
            (0, 10), 1.0, geometry=n, initial=lambda r: jnp.exp(-(r**2)), boundary=jf.Flux()
        )
        solution = jf.solve(problem, TIME, space)
        np.testing.assert_allclose(solution(r, 0.25), np.exp(-(r**2) / 2) / 2 ** (n / 2), atol=atol)
        np.testing.assert_allclose(solution.integral(0.25), np.pi ** (n / 2), rtol=atol)
    loaded = pickle.loads(pickle.dumps(solution))
    assert loaded.integral(0.25) == solution.integral(0.25)


def test_a_point_on_the_axis_spreads_as_the_heat_kernel():
    r = np.array([0, 0.3, 2])
    for n in (0.5, 1.3, 1.631, 2.5, 3.4):
        problem = jf.Problem((0, np.inf), 1.0, geometry=n, initial=jf.Point(0.0))
        solution = jf.solve(problem, TIME, jf.Elements(edges=np.arange(13.0)))
        exact = np.exp(-(r**2) / 4) / (4 * np.pi) ** (n / 2)
        np.testing.assert_allclose(solution(r, 1.0), exact, rtol=1e-6)


@pytest.mark.sweep
def test_the_element_on_the_axis_is_stable_in_many_dimensions():
    """A source in a held ball has the steady state (1 - r**2) / (2 n)."""
    for n in (0.2, 4.0, 6.4, 9.5):
        ball = jf.Problem((0, 1), 1.0, geometry=n, source=1.0)
        solution = jf.solve(ball, jf.Adaptive(100.0, 1e-8), jf.Elements(4))
        np.testing.assert_allclose(solution(0.1, 100.0), 0.99 / (2 * n), rtol=1e-6)


@pytest.mark.parametrize("geometry", [0, -1.5, np.nan, np.inf, [2, 3], True, None, "round"])
def test_a_bad_geometry_is_refused(geometry):
    with pytest.raises(ValueError, match="geometry"):
        jf.Problem((0, 1), 1.0, geometry=geometry)


def test_a_bad_traced_dimension_gives_a_status():
    def solve(n):
        return jf.solve(jf.Problem((0, 1), 1.0, geometry=n, source=1.0), TIME, jf.FiniteVolume(8))

    solutions = jax.vmap(solve)(jnp.array([1.5, -1.0, np.nan]))
    assert solutions.ok.tolist() == [True, False, False]
    assert "dimension, which must be positive" in solutions.message


@pytest.mark.parametrize("space", [jf.FiniteDifference(8), jf.Haar(8)])
def test_differences_and_haar_name_the_spaces_that_take_a_number(space):
    with pytest.raises(ValueError, match=r"a number as geometry.*FiniteVolume.*Elements"):
        jf.solve(jf.Problem((0, 1), 1.0, geometry=1.5), TIME, space)


@pytest.mark.parametrize("other", [1.6, "cylindrical"])
def test_members_share_a_dimension(other):
    members = {k: jf.Problem((0, 1), 1.0, geometry=n) for k, n in (("a", 1.5), ("b", other))}
    with pytest.raises(ValueError, match="share one domain and geometry"):
        jf.System(members, lambda u, x, t: {})
