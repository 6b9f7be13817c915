"""Spectral elements in one dimension, against exact solutions and Laplace inversion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import Rod, invert
from scipy import special
from support import assemble, assert_close, manufacture, max_error

import jaxfrac as jf
from jaxfrac._space.interface import Snapshot

X = np.linspace(0, 1, 41)
TIMES = np.array([0.05, 1.0])
TIGHT = jf.Laplace(1.0, 1e-9, t_first=0.05)


def inverted(transform, times=TIMES):
    """`transform` takes a column of s."""
    return np.array([invert(lambda s: transform(np.complex128(s)[:, None]), t) for t in times])


def read(solution, x=X, times=TIMES):
    return solution(x[None], times[:, None])


def read_flux(solution, x=X, times=TIMES):
    return solution.flux(x[None], times[:, None])


def wavy(x):
    return jnp.exp(x) * jnp.cos(5 * x)


def steady_errors(space):
    """Of u and of its flux, for a solution that one step of L1 has no error in time for."""
    sides = {"left": "dirichlet", "right": (1.0, 0.3)}
    fields = {"diffusion": lambda x: 1 + x, "velocity": 2.0}
    problem, exact = manufacture([(0.0, 1.0)], 0.6, wavy, (0, 1), sides, **fields)
    solution = jf.solve(problem, jf.Graded(1.0, 1), space, scheme="l1")
    flux = 2 * exact(X, 1.0) - (1 + X) * 2 * np.exp(X) * (np.cos(5 * X) - 5 * np.sin(5 * X))
    return abs(solution(X, 1.0) - exact(X, 1.0)).max(), abs(solution.flux(X, 1.0) - flux).max()


def test_the_error_falls_exponentially_with_the_degree():
    low, high = (np.array(steady_errors(jf.Elements(2, degree=degree))) for degree in (6, 12))
    assert (low < [1e-4, 1e-2]).all() and (high < [1e-11, 1e-8]).all()


@pytest.mark.sweep
def test_the_order_of_u_and_of_its_flux_exceeds_or_meets_the_degree():
    coarse, fine = (np.array(steady_errors(jf.Elements(n, degree=3))) for n in (8, 16))
    assert (np.log2(coarse / fine) > [3.8, 2.8]).all()


@pytest.mark.sweep
def test_initial_data_that_disagree_with_a_held_wall_cost_no_accuracy_later():
    rod = Rod(0.7, diffusion=0.1, velocity=0.5, initial=0.3, wall=1.0)
    solution = jf.solve(rod.problem(), jf.Adaptive(1.0, 1e-9), jf.Elements(8))
    assert_close(read(solution), rod.values(X, TIMES), 1e-8)
    assert_close(solution(X, 0.0), np.full_like(X, 0.3), 1e-14)


def two_layers(s, x, depth, alpha, p, c, start, conservative=True):
    """The transforms of u and of its flux, between a sealed wall and one that is held at 0."""
    k = [np.sqrt(c[i] * s ** alpha[i] / p[i]) for i in (0, 1)]
    lengths, stiff = (depth, 1 - depth), [k[i] * (p[i] if conservative else 1) for i in (0, 1)]
    ups = [np.exp(-k[0] * (depth + sign * np.minimum(x, depth))) for sign in (-1, 1)]
    beyond = np.maximum(x - depth, 0)
    downs = [np.exp(-k[1] * at) for at in (beyond, 2 * lengths[1] - beyond)]
    walls = [np.exp(-k[1] * (lengths[1] + sign * beyond)) for sign in (-1, 1)]
    first, far = np.exp(-2 * k[0] * depth), np.exp(-k[1] * lengths[1])
    # u = start[0] / s + a cosh(k x) in the first layer, and start[1] / s + the rest in the second.
    into, out = stiff[0] * (1 - first) / (1 + first), stiff[1] * (1 + far**2) / (1 - far**2)
    drain = stiff[1] * 2 * far / (1 - far**2) * start[1] / s
    middle = (into * start[0] / s + out * start[1] / s - drain) / (into + out)
    a, b = (middle - start[0] / s) / (1 + first), (middle - start[1] / s) / (1 - far**2)
    wall = -start[1] / s / (1 - far**2)
    lower = start[0] / s + a * (ups[0] + ups[1]), -p[0] * k[0] * a * (ups[0] - ups[1])
    upper = (
        start[1] / s + b * (downs[0] - downs[1]) + wall * (walls[0] - walls[1]),
        p[1] * k[1] * (b * (downs[0] + downs[1]) - wall * (walls[0] + walls[1])),
    )
    return np.stack([np.where(x < depth, *pair) for pair in zip(lower, upper, strict=True)], 1)


LAYERS = {"alpha": (0.9, 0.4), "p": (1.0, 0.2), "c": (2.0, 0.5), "start": (1.0, 0.25)}


def layered(depth, alpha, p, c, start, conservative=True):
    alpha, p, c, start = (jf.Piecewise([depth], values) for values in (alpha, p, c, start))
    walls = {"left": jf.Flux(), "right": jf.Dirichlet()}
    return jf.Problem(
        (0, 1), alpha, diffusion=p, capacity=c, initial=start, boundary=walls,
        conservative=conservative,
    )  # fmt: skip


@pytest.mark.parametrize("conservative", [True, pytest.param(False, marks=pytest.mark.sweep)])
@pytest.mark.filterwarnings("ignore:The diffusion jumps")
def test_every_field_may_jump_at_a_layer_which_attracts_an_edge(conservative):
    solution = jf.solve(layered(0.37, **LAYERS, conservative=conservative), TIGHT, jf.Elements(6))
    x = np.r_[X, 0.37 - 1e-12, 0.37]
    exact = inverted(lambda s: two_layers(s, x, 0.37, **LAYERS, conservative=conservative))
    assert_close(read(solution, x), exact[:, 0], 1e-8)
    assert_close(read_flux(solution, x), exact[:, 1], 1e-7)


def test_gradients_in_a_layers_depth_and_in_the_edges():
    def value(depth, edges):
        problem, space = layered(depth, **LAYERS), jf.Elements(edges=edges)
        return jf.solve(problem, TIGHT, space, save_at=1.0)(0.8, 1.0)

    def exact(depth):
        return inverted(lambda s: two_layers(s, np.array([0.8]), depth, **LAYERS), [1.0])[0, 0, 0]

    in_depth, in_edges = jax.grad(value, (0, 1))(0.4, np.array([0, 0.4, 0.7, 1]))
    assert_close(in_depth, (exact(0.401) - exact(0.399)) / 0.002, 1e-5)
    assert abs(in_edges).max() < 1e-6 * abs(in_depth)  # A resolved solution ignores its grid.


@pytest.mark.sweep
def test_the_gradient_in_the_edges_of_a_coarse_grid_is_that_of_its_error():
    def value(edge):
        problem = jf.Problem((0, 1), 0.5, diffusion=lambda x: 0.01 + x**2, initial=wavy)
        space = jf.Elements(edges=jnp.array([0, edge, 1]), degree=3)
        return jf.solve(problem, jf.Graded(1.0, 4), space)(0.2, 1.0)

    assert_close(jax.grad(value)(0.4), (value(0.40001) - value(0.39999)) / 2e-5, 1e-6)


def test_layers_that_share_their_nearest_edge_are_refused_and_the_cure_works():
    film = jf.Piecewise([0.5, 0.501], [1.0, 1e-3, 1.0])
    walls = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet()}
    problem = jf.Problem((0, 1), 1.0, diffusion=film, boundary=walls, conservative=True)
    options = {"time": jf.Graded(1e12, 1), "scheme": "l1"}
    with pytest.raises(ValueError, match=r"Elements\(edges="):
        jf.solve(problem, space=jf.Elements(edges=[0, 0.1, 0.5, 1]), **options)
    solution = jf.solve(problem, space=jf.Elements(edges=[0, 0.5, 0.501, 1]), **options)
    assert_close(solution.flux(X, 1e12), np.full_like(X, 1 / 1.999), 1e-10)


@pytest.mark.parametrize("method", [jf.Laplace, pytest.param(jf.Adaptive, marks=pytest.mark.sweep)])
def test_widths_over_ten_decades_and_a_contrast_of_a_million_in_si_units(method):
    layers = {"alpha": (1.0, 1.0), "p": (1e-9, 1e-15), "c": (1.0, 1.0), "start": (300.0, 0.0)}
    near = np.geomspace(3e-11, 0.3, 43)
    edges = np.r_[0, 0.5 - near[::-4], 0.5, 0.5 + near, 1]
    times, x = np.array([1e2, 1e7]), np.r_[X, 0.5 + np.geomspace(1e-9, 1e-3, 13)]
    space = jf.Elements(edges=edges)
    solution = jf.solve(layered(0.5, **layers), method(1e7, 1e-9), space, save_at=times)
    exact = inverted(lambda s: two_layers(s, x, 0.5, **layers), times)
    assert_close(read(solution, x, times), exact[:, 0], 3e-8)


@pytest.mark.sweep
def test_mass_is_conserved_to_rounding_in_a_sphere_with_a_flow():
    problem = jf.Problem(
        (0, 1), 0.6, diffusion=jf.Piecewise([0.3], [1.0, 0.01]), velocity=lambda r: -r,
        initial=lambda r: 1.0 * (r > 0.55), boundary=jf.Flux(), conservative=True,
        geometry="spherical",
    )  # fmt: skip
    solution = jf.solve(problem, jf.Graded(10.0, 8), jf.Elements(4, degree=4))
    mass = solution.integral(solution.t)
    assert abs(solution.u[-1] - solution.u[0]).max() > 1
    assert_close(mass, np.full(9, mass[0]), 1e-13)


@pytest.mark.sweep
def test_a_well_with_storage_over_five_decades_of_radius():
    radius, p, c, storage, rate = 0.1, 2.0, 1e-3, 0.05, 3.0
    walls = {"left": jf.Flux(rate, storage), "right": jf.Dirichlet()}
    problem = jf.Problem(
        (radius, 1e4), 0.8, diffusion=p, capacity=c, boundary=walls, geometry="cylindrical"
    )
    solution = jf.solve(problem, TIGHT, jf.Elements(edges=np.geomspace(radius, 1e4, 17)))
    r = np.geomspace(radius, 100, 20)

    def transform(s):
        k = np.sqrt(c * s**0.8 / p)
        intake = p * k * special.kv(1, k * radius) + storage * s * special.kv(0, k * radius)
        return rate / (s * intake) * np.stack([special.kv(0, k * r), p * k * special.kv(1, k * r)])

    exact = inverted(lambda s: transform(s).swapaxes(0, 1))
    assert_close(read(solution, r), exact[:, 0], 1e-8)
    assert_close(read_flux(solution, r), exact[:, 1], 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("geometry", ["cylindrical", "spherical"])
def test_uptake_from_a_held_surface_down_to_the_axis(geometry):
    problem = jf.Problem((0, 1), 0.7, boundary=jf.Dirichlet(1.0), geometry=geometry)
    solution = jf.solve(problem, TIGHT, jf.Elements(4))
    order = 0.5 * (geometry == "spherical")

    def shape(z):
        return special.hyp0f1(order + 1, z**2 / 4)

    exact = inverted(lambda s: shape(s**0.35 * X) / shape(s**0.35) / s)
    assert_close(read(solution), exact, 1e-8)
    volume = 4 / 3 * np.pi if order else np.pi
    mean = inverted(lambda s: special.hyp0f1(order + 2, s**0.7 / 4) / shape(s**0.35) / s)
    assert_close(solution.integral(TIMES), volume * mean[:, 0], 1e-8)


def green(s, x, at, alpha):
    """Of s**alpha - d^2/dx^2 on (0, 1), sealed on the left and held on the right."""
    k, low, high = s ** (alpha / 2), np.minimum(x, at), np.maximum(x, at)
    reflected = (1 + np.exp(-2 * k * low)) * (1 - np.exp(-2 * k * (1 - high)))
    return np.exp(-k * (high - low)) * reflected / (2 * k * (1 + np.exp(-2 * k)))


def test_points_on_edges_and_walls_keep_the_order_and_others_keep_it_elsewhere():
    def solved(at):
        sources = [jf.Point(at, 2.0), jf.Point(0.0, 0.5)]
        walls = {"left": jf.Neumann(), "right": jf.Dirichlet()}
        problem = jf.Problem((0, 1), 0.6, source=sources, initial=jf.Point(0.75), boundary=walls)
        return read(jf.solve(problem, TIGHT, jf.Elements(4), save_at=TIMES))

    def exact(at):
        def transform(s):
            sources = 2 * green(s, X, at, 0.6) + 0.5 * green(s, X, 0.0, 0.6)
            return (sources + s**0.6 * green(s, X, 0.75, 0.6)) / s

        return inverted(transform)

    assert_close(solved(0.25), exact(0.25), 1e-8)
    elsewhere = (X < 0.25) | (X > 0.5)
    assert_close(solved(0.33)[:, elsewhere], exact(0.33)[:, elsewhere], 1e-8)


@pytest.mark.sweep
def test_a_slug_in_a_walls_reservoir_and_a_source_at_the_centre_of_a_sphere():
    walls = {"left": jf.Flux(storage=0.5), "right": jf.Dirichlet()}
    problem = jf.Problem((0, 1), 1.0, initial=jf.Point(0.0, 2.0), boundary=walls)

    def transform(s):
        sealed = green(s, X, 0.0, 1.0)
        return 2 * sealed / (1 + 0.5 * s * sealed[:, :1])

    assert_close(read(jf.solve(problem, TIGHT, jf.Elements(4))), inverted(transform), 1e-8)
    ball = jf.Problem((0, 1), 1.0, source=jf.Point(0.0, 3.0), geometry="spherical")
    solution, r = jf.solve(ball, jf.Graded(1e12, 1), jf.Elements(8), scheme="l1"), X[10:]
    assert_close(solution(r, 1e12), 3 / (4 * np.pi) * (1 / r - 1), 1e-7)


@pytest.mark.sweep
def test_a_reservoir_starts_from_data_that_jump_at_its_wall_and_an_empty_one_does_not_ring():
    def solved(storage, initial, inflow):
        walls = {"left": jf.Flux(np.array(inflow), np.array(storage)), "right": jf.Dirichlet()}
        problem = jf.Problem((0, 1), 1.0, initial=jf.Piecewise([0.0], initial), boundary=walls)
        return jf.solve(problem, jf.Graded(1.0, 128, grading=4), jf.Elements(2))(X, 1.0)

    def exact(storage, load):
        def transform(s):
            sealed = green(s, X, 0.0, 1.0)
            return load(s) * sealed / (1 + storage * s * sealed[:, :1])

        return inverted(transform, [1.0])[0]

    assert_close(solved(0.5, [4.0, 0.0], 0.0), exact(0.5, lambda s: 2.0), 1e-3)
    assert_close(solved(0.0, [4.0, 0.0], 1.0), exact(0.0, lambda s: 1 / s), 1e-3)


WALLS = {
    "periodic": ("periodic", lambda x: jnp.exp(jnp.sin(2 * jnp.pi * x) / 2)),
    "neumann and robin": ({"left": "neumann", "right": (2.0, 0.5)}, wavy),
}


@pytest.mark.parametrize(
    ("walls", "scheme"),
    [
        ("periodic", "l2-1sigma"),
        pytest.param("neumann and robin", "radau", marks=pytest.mark.sweep),
        pytest.param("neumann and robin", "l1", marks=pytest.mark.sweep),
    ],
)
def test_meshes_with_walls_a_flow_and_kernels_on_u_and_on_the_laplacian(walls, scheme):
    sides, shape = WALLS[walls]
    memory = [(lambda x: 1 + x, 0, 0.3, "u"), (-0.5, 0, 0.0, "laplacian")]
    fields = {"diffusion": lambda x: 2 + jnp.sin(2 * jnp.pi * x), "velocity": -3.0, "reaction": 1.0}
    problem, exact = manufacture([(0.0, 1.0)], 0.6, shape, (0,), sides, memory, **fields)
    solution = jf.solve(problem, jf.Graded(1.0, 4), jf.Elements(6), scheme=scheme)
    assert max_error(solution, exact) < 1e-7


@pytest.mark.sweep
def test_coefficients_and_a_robin_wall_that_vary_in_time():
    def exact(x, t):
        return wavy(x) * (1 + t**2)

    def flux(x, t):
        return (1 - 2 * t) * x * exact(x, t) - (1 + x * t) * jax.grad(exact)(x, t)

    def b(x, t):
        return jnp.maximum(t - 0.5, 0)  # The wall is held at first.

    walls = {
        "left": jf.Robin(1.0, b, lambda x, t: exact(x, t) - b(x, t) * jax.grad(exact)(x, t)),
        "right": jf.Flux(lambda x, t: -flux(x, t)),
    }
    problem = jf.Problem(
        (0, 1), 1.0, diffusion=lambda x, t: 1 + x * t, velocity=lambda x, t: (1 - 2 * t) * x,
        source=lambda x, t: 2 * t * wavy(x) + jax.grad(flux)(x, t), initial=wavy, boundary=walls,
        conservative=True,
    )  # fmt: skip
    solution = jf.solve(problem, jf.Adaptive(1.0, 1e-8), jf.Elements(4))
    assert max_error(solution, exact) < 1e-7


@pytest.mark.parametrize("conservative", [True, pytest.param(False, marks=pytest.mark.sweep)])
def test_a_nonlinear_diffusion(conservative):
    def exact(x, t):
        return wavy(x) * (1 + t) / 4

    def flux(x, t):
        return -jnp.exp(exact(x, t)) * jax.grad(exact)(x, t)

    def source(x, t):
        plain = -jnp.exp(exact(x, t)) * jax.grad(jax.grad(exact))(x, t)
        return wavy(x) / 4 + (jax.grad(flux)(x, t) if conservative else plain)

    problem = jf.Problem(
        (0, 1), 1.0, diffusion=jf.Nonlinear(lambda u, x, t: jnp.exp(u)), source=source,
        initial=lambda x: exact(x, 0.0), conservative=conservative,
        boundary={"left": jf.Dirichlet(exact), "right": jf.Flux(lambda x, t: -flux(x, t))},
    )  # fmt: skip
    solution = jf.solve(problem, jf.Steps([0, 0.5, 1]), jf.Elements(6), scheme="radau")
    assert max_error(solution, exact) < 1e-7
    assert_close(solution.flux(X, 1.0), jax.vmap(flux, (0, None))(X, 1.0), 1e-6)


@pytest.mark.sweep
def test_a_front_may_overshoot_the_range_of_a_diffusion_but_u_itself_may_not():
    def solved(base, slope):
        p = jf.Nonlinear(lambda u, x, t: base + slope * u)
        walls = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet()}
        problem = jf.Problem((0, 1), 1.0, diffusion=p, boundary=walls, conservative=True)
        return jf.solve(problem, jf.Adaptive(50.0, 1e-4), jf.Elements(8), save_at=50.0)

    # In the steady state, the integral of p du falls linearly.
    steady = np.sqrt(0.01**2 + 1.02 * (1 - X)) - 0.01
    assert_close(solved(0.01, 1.0)(X[:30], 50.0), steady[:30], 2e-3)
    with pytest.raises(RuntimeError, match="diffusion turns negative"):
        solved(1.0, -2.0)


def test_a_system_whose_immobile_member_is_layered():
    start, rate = (1.0, 0.0), 4.0

    def exchange(u, x, t):
        flow = rate * (u["mobile"] - u["stuck"])
        return {"mobile": -flow, "stuck": flow}

    walls = {"left": jf.Flux(), "right": jf.Dirichlet()}
    members = {
        "mobile": jf.Problem((0, 1), 1.0, diffusion=0.3, boundary=walls),
        "stuck": jf.Problem((0, 1), 0.6, diffusion=0, initial=jf.Piecewise([0.43], start)),
    }
    solution = jf.solve(jf.System(members, exchange), TIGHT, jf.Elements(6))

    def transform(s):
        share = rate / (s**0.6 + rate)
        inertia = s + share * s**0.6
        fields = {"alpha": (0, 0), "p": (0.3, 0.3), "c": (inertia, inertia)}
        mobile = share * s**0.6 / inertia * two_layers(s, X, 0.43, **fields, start=start)[:, 0]
        return np.stack([mobile, share * mobile + (1 - share) * (X < 0.43) / s], 1)

    exact = inverted(transform)
    assert_close(read(solution["mobile"]), exact[:, 0], 1e-7)
    assert_close(read(solution["stuck"]), exact[:, 1], 1e-7)


@pytest.mark.sweep
def test_a_member_that_only_drifts_ignores_its_outlet_and_feeds_a_ring_of_one_element():
    def arch(x):
        return jnp.cos(2 * jnp.pi * x)

    inlet = {"left": jf.Dirichlet(lambda x, t: arch(t)), "right": jf.Dirichlet()}
    members = {
        "carried": jf.Problem((0, 1), 1.0, diffusion=0, velocity=1.0, initial=arch, boundary=inlet),
        "ring": jf.Problem((0, 1), 1.0, diffusion=0.1, boundary=jf.Periodic()),
    }
    system = jf.System(members, lambda u, x, t: {"ring": u["carried"]})
    solution = jf.solve(system, jf.Adaptive(1.0, 1e-8), jf.Elements(1, degree=18))
    assert_close(solution["carried"](X, 1.0), arch(X), 1e-7)
    decay = 0.4 * np.pi**2
    ring = np.exp(2j * np.pi * X) * (1 - np.exp(-decay)) / (decay - 2j * np.pi)
    assert_close(solution["ring"](X, 1.0), ring.real, 1e-7)


@pytest.mark.sweep
def test_a_kernel_on_the_laplacian_beside_a_conservative_diffusion_and_a_flux():
    def source(x, t):
        bend = jax.grad(jax.grad(wavy))(x)
        return -jax.grad(wavy)(x) - (1 + x + 0.5 * t) * bend

    walls = {"left": jf.Dirichlet(1.0), "right": jf.Flux(2 * jax.grad(wavy)(1.0))}
    problem = jf.Problem(
        (0, 1), 0.5, diffusion=lambda x: 1 + x, source=source, initial=wavy, boundary=walls,
        memory=jf.Memory(weight=-0.5, acts_on="laplacian"), conservative=True,
    )  # fmt: skip
    assert_close(jf.solve(problem, jf.Graded(1.0, 4), jf.Elements(4))(X, 1.0), wavy(X), 1e-8)


@pytest.mark.sweep
def test_a_wave():
    problem = jf.Problem((0, 1), 1.7, initial=lambda x: jnp.sin(jnp.pi * x), initial_rate=0.0)
    exact = inverted(lambda s: s**0.7 / (s**1.7 + np.pi**2) * np.sin(np.pi * X))
    assert_close(read(jf.solve(problem, jf.Adaptive(1.0, 1e-9), jf.Elements(2))), exact, 1e-8)


@pytest.mark.sweep
def test_a_front_at_a_peclet_number_of_500_needs_no_warning():
    rod = Rod(1.0, diffusion=1e-3, velocity=0.5, wall=1.0)
    space = jf.Elements(edges=np.r_[0, 0.005, 0.02, np.linspace(0.06, 1, 14)])
    solution = jf.solve(rod.problem(), jf.Adaptive(1.0, 1e-7), space, save_at=1.0)
    assert_close(solution(X, 1.0), rod.values(X, [1.0])[0], 1e-6)


@pytest.mark.sweep
def test_arrays_on_the_grid_and_an_estimate_of_the_error():
    def solved(p, initial, **options):
        problem = jf.Problem((0, 1), 0.5, diffusion=p, initial=initial, conservative=True)
        return jf.solve(problem, jf.Adaptive(1.0, 1e-8), space, save_at=1.0, **options)

    space = jf.Elements(3, degree=3)
    functions = solved(jf.Gridded([1.0, 3.0], x=[0.0, 1.0]), lambda x: x**3)
    x = np.asarray(functions.x)
    arrays = solved(1 + 2 * x, x**3, estimate_error=True)
    assert_close(arrays.u, functions.u, 1e-12)
    assert_close(arrays.flux(X, 1.0), functions.flux(X, 1.0), 1e-12)
    space = jf.Elements(3, degree=10)
    error = abs(solved(lambda x: 1 + 2 * x, lambda x: x**3)(x, 1.0) - arrays.u[0]).max()
    assert 0.8 < arrays.error.max() / error < 1.6


@pytest.mark.sweep
def test_single_precision_on_a_graded_grid():
    rod = Rod(0.7, diffusion=0.1, initial=1.0)
    near = np.geomspace(1e-7, 0.2, 7)
    with jax.enable_x64(False):
        space = jf.Elements(edges=np.r_[0, near, 0.5, 0.8, 1])
        solution = jf.solve(rod.problem(), jf.Adaptive(1.0, 1e-5), space, save_at=TIMES)
        assert solution.u.dtype == np.float32
        assert_close(read(solution), rod.values(X, TIMES), 2e-5)


def test_tails_are_the_last_legendre_coefficients_or_a_layer_that_no_node_sees():
    def polynomial(x):
        return jnp.where(x < 0.5, 7 + 0.3 * (5 * (4 * x - 1) ** 3 - 3 * (4 * x - 1)) / 2, 2 * x)

    space = jf.Elements(2, degree=4)
    assembly = assemble(jf.Problem((0, 1), 1.0, initial=polynomial), space)
    tails = assembly.grid.reader().errors(assembly.start.snapshot, 0).errors
    assert_close(tails, [[0.3, 0]], 1e-13)
    problem = jf.Problem((0, 1), 1.0, boundary={"left": jf.Dirichlet(2.0), "right": jf.Flux()})
    solution = jf.solve(problem, jf.Graded(1e-14, 1), space, scheme="l1")
    tails = solution._reader.errors(Snapshot(solution.u, solution._walls), 0).errors
    assert_close(tails[1], [2, 0], 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either cells or edges"),
        ({"cells": 0}, "cells"),
        ({"edges": [0.0]}, "at least 2 numbers"),
        ({"edges": [0, 0.6, 0.5, 1]}, "must increase"),
        ({"edges": [0, 0.5, 2]}, "Make them agree"),
        ({"cells": (2, 2)}, "1D domain"),
        ({"cells": 2, "degree": 1}, "degree"),
        ({"cells": 2, "degree": 33}, "at most 32"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(jf.Problem((0, 1), 1.0), TIGHT, jf.Elements(**arguments))


def test_a_problem_with_no_diffusion_is_sent_to_finite_volumes():
    with pytest.raises(ValueError, match="use FiniteVolume"):
        jf.solve(jf.Problem((0, 1), 1.0, diffusion=0, velocity=1.0), TIGHT, jf.Elements(2))


def test_a_wall_with_storage_takes_functions_as_initial_data_and_as_storage():
    """The medium holds 1/2 and the walls 0 and 0.6, which spread over a capacity of 1.9."""
    walls = jf.Flux(storage=lambda x: 0.3 + 0.3 * x)
    problem = jf.Problem((0, 1), 1.0, initial=lambda x: x, boundary=walls)
    solution = jf.solve(problem, jf.Laplace(20.0), jf.Elements(2), save_at=[20.0])
    np.testing.assert_allclose(solution.u, 1.1 / 1.9, rtol=1e-6)
