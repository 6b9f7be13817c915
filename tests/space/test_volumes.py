"""Finite volumes: what they conserve, where they are exact, their order and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma
from support import assert_close, assert_order

import jaxfrac as jf

NORMALS = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}
POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


def stretched(domain, count):
    even = np.linspace(0, 1, count + 1)
    uneven = even + 0.08 * np.sin(2 * np.pi * even) + 0.2 * even * (1 - even)
    return jf.FiniteVolume(edges=tuple(low + (high - low) * uneven for low, high in domain))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("geometry", "rank"), [("cartesian", 1), ("spherical", 1), ("cylindrical", 2)]
)
def test_sealed_walls_keep_mass_and_no_flow_makes_it_negative(geometry, rank):
    @jax.jit
    def run(speed):
        problem = jf.Problem(
            [(0, 1)] * rank,
            0.7,
            diffusion=jf.Piecewise([0.43], [1.0, 0.05]),
            velocity=[lambda *at: speed * jnp.sin(7 * at[0] + 2 * at[-1])] * rank,
            initial=jf.Point([0.3] * rank, 2.0),
            boundary=jf.Flux(),
            conservative=True,
            geometry=geometry,
        )
        space = stretched(problem.domain, 12)
        solution = jf.solve(problem, jf.Graded(0.01, 8), space, scheme="l1")
        return solution.integral(solution.t), solution.u

    for speed in (1.0, 30.0, -100.0, 1e4, -1e6):
        mass, u = run(speed)
        assert_close(mass, np.full(9, 2.0), 1e-13 * max(abs(speed) / 10, 10))
        assert u.min() >= -1e-14 * u.max()


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("geometry", ["cartesian", "cylindrical"])
def test_steady_flow_through_layers_is_exact_everywhere(geometry):
    edges, values, power = (
        np.array([0.5, 0.73, 0.8, 2.1, 3.0]),
        [2.0, 1e-3, 0.5, 7.0],
        POWERS[geometry],
    )
    problem = jf.Problem(
        (0.5, 3.0),
        1.0,
        diffusion=jf.Piecewise(edges[1:-1], values),
        boundary={"left": jf.Flux(3.0), "right": jf.Dirichlet(1.0)},
        conservative=True,
        geometry=geometry,
    )
    solution = jf.solve(problem, jf.Graded(1e9, 8, 1.0), jf.FiniteVolume(7), scheme="l1")
    x, discharge = np.linspace(0.5, 3.0, 101), 3.0 * 0.5**power
    measure = np.log if power else np.asarray
    resistance = np.diff(measure(np.maximum(edges, x[:, None]))) @ (1 / np.array(values))
    assert_close(solution(x, 1e9), 1 + discharge * resistance, 1e-12)
    assert_close(solution.flux(x, 1e9), discharge / x**power, 1e-9)


def test_boltzmann_equilibrium_is_exact_across_a_step_in_the_potential():
    def potential(x):
        return jnp.where(x < 0.37, 1.0, 0.0) + abs(x - 0.6)

    problem = jf.models.fokker_planck(
        1.0, potential, domain=(0, 1), initial=1.0, boundary=jf.Flux()
    )
    solution = jf.solve(problem, jf.Graded(1e3, 8, 1.0), jf.FiniteVolume(20), scheme="l1")
    weights = np.exp(-potential(solution.x))
    assert_close(solution.u[-1], weights / weights.mean(), 1e-10)


def manufactured(domain, shape, walls, p, q, geometry="cartesian", conservative=True):
    """A problem solved by `shape * (1 + t)`, on which L2-1sigma is exact; and u and J at t = 1."""
    axes, power = range(len(domain)), POWERS[geometry]

    def flux(axis, *x):
        return q[axis](*x) * shape(*x) - p[axis](*x) * jax.grad(shape, axis)(*x)

    def divergence(field, axis, x):
        value, slope = jax.value_and_grad(field, axis)(*x)
        return slope if axis else slope + power * jnp.where(x[0] > 0, value / x[0], slope)

    def transport(k, x):
        if conservative:
            return divergence(lambda *x: flux(k, *x), k, x)
        slope = jax.grad(shape, k)
        return q[k](*x) * slope(*x) - p[k](*x) * divergence(slope, k, x)

    def source(*at):
        *x, t = at
        return shape(*x) * t**0.4 / gamma(1.4) + (1 + t) * sum(transport(k, x) for k in axes)

    def condition(kind, axis, sign):
        def growing(profile):
            return lambda *at: profile(*at[:-1]) * (1 + at[-1])

        def film(*at):
            return 0.3 + at[0] * at[len(domain) - 1]

        u, inflow = growing(shape), growing(lambda *x: -sign * flux(axis, *x))
        outward = growing(lambda *x: sign * jax.grad(shape, axis)(*x))
        return {
            "held": jf.Dirichlet(u),
            "slope": jf.Neumann(outward),
            "flux": jf.Flux(inflow),
            "storage": jf.Flux(lambda *at: inflow(*at) + 0.7 * shape(*at[:-1]), 0.7),
            "film": jf.Robin(2.0, film, lambda *at: 2 * u(*at) + film(*at) * outward(*at)),
            "periodic": jf.Periodic(),
        }[kind]

    problem = jf.Problem(
        domain,
        0.6,
        diffusion=p,
        velocity=q,
        source=source,
        initial=shape,
        boundary={side: condition(kind, *NORMALS[side]) for side, kind in walls.items()},
        geometry=geometry,
        conservative=conservative,
    )
    return problem, lambda *x: 2 * jnp.stack([shape(*x), *(flux(k, *x) for k in axes)])


def largest_errors(problem, exact, spaces, margin=0.0):
    """Of u, read right up to the walls, and of J, up to `margin` from the ends of the last axis."""
    lines = [np.linspace(low, high, 57) for low, high in problem.domain]
    points = [part.ravel() for part in np.meshgrid(*lines)]
    inside = abs(points[-1] - lines[-1].mean()) <= np.ptp(lines[-1]) / 2 - margin + 1e-12
    expected, errors = jax.jit(jax.vmap(exact, out_axes=1))(*points), []
    for space in spaces:
        solution = jf.solve(problem, jf.Graded(1.0, 4, 1.0), space)
        flux = np.atleast_2d(solution.flux(*points, 1.0))
        errors.append(
            [
                abs(solution(*points, 1.0) - expected[0]).max(),
                abs(flux - expected[1:])[:, inside].max(),
            ]
        )
    return errors


def even(r):
    return jnp.cos(2 * r) + 0.3


SMOOTH = {"p": (lambda r: 1 + r * r,), "q": (lambda r: 2 * jnp.sin(r),)}


@pytest.mark.sweep
def test_second_order_on_a_stretched_shell_with_storage_and_a_slope():
    domain, walls = [(0.5, 1.5)], {"left": "storage", "right": "slope"}
    case = manufactured(domain, even, walls, **SMOOTH, geometry="spherical", conservative=False)
    assert_order(largest_errors(*case, [stretched(domain, n) for n in (32, 64)]), 2)


@pytest.mark.sweep
def test_second_order_across_the_seam_of_a_periodic_axis():
    def wave(x):
        return jnp.sin(2 * jnp.pi * x + 1)

    domain, walls = [(0.0, 1.0)], dict.fromkeys(("left", "right"), "periodic")
    case = manufactured(
        domain, wave, walls, (lambda x: 2 + wave(x + 0.2),), (lambda x: 2 + wave(x),)
    )
    assert_order(largest_errors(*case, [stretched(domain, n) for n in (32, 64)]), 2)


@pytest.mark.sweep
def test_second_order_in_an_anisotropic_cylinder_from_its_axis():
    domain = [(0.0, 1.0), (0.5, 1.5)]
    case = manufactured(
        domain,
        lambda r, z: even(r) * jnp.exp(z),
        {"right": "film", "bottom": "held", "top": "flux"},
        (lambda r, z: 1 + r * r * z, lambda r, z: 2.0),
        (lambda r, z: r * z, lambda r, z: -1.0),
        "cylindrical",
    )
    spaces = [stretched(domain, n) for n in (16, 32)]
    assert_order(largest_errors(*case, spaces, margin=0.2), 2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("space", "geometry", "wall"),
    [(jf.FiniteDifference, "spherical", "storage"), (jf.Haar, "cylindrical", "flux")],
)
def test_collocation_is_of_second_order_in_conservative_form_from_the_axis(space, geometry, wall):
    case = manufactured([(0.0, 1.0)], even, {"right": wall}, **SMOOTH, geometry=geometry)
    assert_order(largest_errors(*case, [space(16), space(32)]), 2)


def layered_slab(edge, x, s=4.0):
    """Solves s u = (p u')' with u(0) = 0 and u(1) = 1, where p falls from 1 to 0.1 at the edge."""
    near, far = np.sqrt(s), np.sqrt(s / 0.1)

    def shoot(x):
        start = np.minimum(x, edge)
        value, flux, beyond = np.sinh(near * start), near * np.cosh(near * start), far * (x - start)
        return value * np.cosh(beyond) + flux / (0.1 * far) * np.sinh(beyond)

    return shoot(x) / shoot(1.0)


@pytest.mark.sweep
def test_second_order_beside_a_jump_wherever_it_lies_and_its_derivative():
    """One backward Euler step of 1/4 is that equation."""
    x, edges = np.linspace(0, 1, 801), 0.4 + np.linspace(0, 0.02, 17)

    def slab(edge, cells):
        problem = jf.Problem(
            (0, 1),
            1.0,
            diffusion=jf.Piecewise([edge], [1.0, 0.1]),
            boundary={"left": jf.Dirichlet(), "right": jf.Dirichlet(1.0)},
            conservative=True,
        )
        return jf.solve(problem, jf.Graded(0.25, 1), jf.FiniteVolume(cells), scheme="l1")(x, 0.25)

    coarse = jax.jit(lambda edge: slab(edge, 100))
    fine = jax.jit(lambda edge: jax.jvp(lambda edge: slab(edge, 200), (edge,), (1.0,)))
    exact, near = np.array([layered_slab(edge, x) for edge in edges]), abs(x - 0.41) < 0.05
    values, slopes = np.stack([fine(edge) for edge in edges], 1)
    errors = [abs(u - exact) for u in (np.array([coarse(edge) for edge in edges]), values)]
    assert_order([[error.max(), error[:, near].max()] for error in errors], 2)
    expected = [(layered_slab(e + 1e-6, x) - layered_slab(e - 1e-6, x)) / 2e-6 for e in edges]
    sensors = [160, 480, 640]
    np.testing.assert_allclose(slopes[:, sensors], np.array(expected)[:, sensors], rtol=0.03)


def test_gradients_match_differences_for_every_new_input():
    def observed(values):
        edge, value, at, storage, stretch, measured, speed = values
        problem = jf.Problem(
            (0, 1),
            0.7,
            diffusion=jf.Piecewise([edge], [1.0, value]),
            velocity=speed,
            source=jf.Point(at),
            capacity=jf.Gridded([1.0, measured, 2.0], x=[0.0, 0.4, 1.0]),
            boundary={"left": jf.Flux(1.0, storage), "right": jf.Dirichlet()},
            conservative=True,
        )
        space = jf.FiniteVolume(edges=jnp.linspace(0, 1, 13) ** stretch)
        return jf.solve(problem, jf.Graded(1.0, 4), space)(0.77, 1.0)

    both = jax.jit(jax.value_and_grad(observed))
    start = np.array([0.52, 0.3, 0.21, 0.4, 1.2, 1.4, 6.0])
    differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-6 for h in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(both(start)[1], differences, rtol=1e-5)


def test_a_point_source_has_its_greens_function_even_beside_a_held_wall():
    @jax.jit
    def steady(at):
        problem = jf.Problem((0, 1), 1.0, source=jf.Point(at, 3.0))
        return jf.solve(problem, jf.Graded(1e9, 2), jf.FiniteVolume(10), scheme="l1")(0.8, 1e9)

    for at in (0.002, 0.05, 0.31):
        assert steady(at) == pytest.approx(3 * at * 0.2, rel=1e-10)


@pytest.mark.sweep
def test_a_plate_held_at_one_reads_one_in_its_corners():
    problem = jf.Problem([(0, 1), (0, 1)], 1.0, boundary=jf.Dirichlet(1.0))
    solution = jf.solve(problem, jf.Graded(1e-4, 2), jf.FiniteVolume(6))
    assert_close(solution(np.array([0.0, 0.02, 1.0]), 0.0, 1e-4), np.ones(3), 1e-13)
