"""A problem that would come out wrong gets a warning with its cure, and a sound one gets none."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from advice import assert_quiet, assert_warns, warnings_of
from support import SQUARE

import jaxfrac as jf
from jaxfrac import FiniteDifference, FiniteVolume, Haar
from jaxfrac._core.status import Status

TIME = jf.Graded(1.0, 64)
SPACES = FiniteDifference(100), Haar(128), FiniteVolume(100)
HELD = {"left": jf.Dirichlet(0.0), "right": jf.Dirichlet(1.0)}
on_every_space = pytest.mark.parametrize("space", SPACES, ids=repr)


def line(alpha=0.7, **fields):
    return jf.Problem((0, 1), alpha, **fields)


def gaussian(deviation, centre=0.0):
    return lambda x: jnp.exp(-(((x - centre) / deviation) ** 2) / 2) / (deviation * 2.506628)


def layers(width):
    if not width:
        return lambda x: jnp.where(x < 0.5, 1.0, 0.1)
    return lambda x: 0.55 - 0.45 * jnp.tanh((x - 0.5) / width)


def by_the_recipe(p):
    return line(diffusion=p, velocity=lambda x: -jax.grad(p)(x), boundary=HELD)


@on_every_space
@pytest.mark.parametrize("width", [0, 0.001, 0.002])
def test_layers_without_the_conservative_form_warn(space, width):
    cure = r"diffusion jumps.* x = 0\.(5|49).*conservative=True.*FiniteVolume"
    assert_warns(cure, by_the_recipe(layers(width)), TIME, space)
    assert_warns(cure, line(diffusion=layers(width)), TIME, space)


@pytest.mark.parametrize(
    "p",
    [
        jf.Piecewise([0.5], [1.0, 0.1]),
        jf.Gridded([1.0, 0.1], x=[0.499, 0.501]),
        np.repeat([1.0, 0.1], 50),
        lambda x: jnp.interp(x, jnp.array([0.499, 0.501]), jnp.array([1.0, 0.1])),
        lambda x: jnp.where(abs(x - 0.505) < 0.005, 0.01, 1.0),
        lambda x, t: jnp.where(x < t, 1.0, 0.1),
    ],
    ids=["Piecewise", "Gridded", "array", "compiled", "thin", "moving"],
)
def test_a_jump_in_the_diffusion_is_seen_however_it_is_stated(p):
    assert_warns("diffusion jumps", line(diffusion=p), TIME, FiniteVolume(100))
    assert_quiet(line(diffusion=p, conservative=True), TIME, FiniteVolume(100))


@on_every_space
def test_a_barrier_that_the_grid_passes_over_warns(space):
    def slab(p, **walls):
        return line(diffusion=p, conservative=True, **walls), TIME, space

    barrier = slab(lambda x: 1 - 0.9999 * jnp.exp(-(((x - 0.5038) / 1e-4) ** 8)))
    assert_warns("resolve the diffusion.*Piecewise", *barrier)
    assert_quiet(*slab(layers(0.03)))
    assert_quiet(*slab(lambda x: x * (1 - x) + 1e-9, boundary=jf.Flux()))


def test_elements_warn_of_slips_of_meaning_and_of_what_lies_between_their_nodes():
    time, space = jf.Adaptive(1.0), jf.Elements(8)
    for p in (layers(0), jf.Piecewise([0.3], [1.0, 0.1]), np.repeat([1.0, 0.1], 36)):
        assert_warns("diffusion jumps", line(diffusion=p), time, space)
        assert_quiet(line(diffusion=p, conservative=True), time, space)
    half_line = jf.Problem((0, np.inf), 0.7, diffusion=layers(0))
    assert_warns("diffusion jumps", half_line, time, jf.Elements(edges=[0, 0.4, 1, 9]))
    for p in (layers(0.03), lambda x: x**2 + 1e-9, lambda x: jnp.exp(5 * x)):
        assert_quiet(line(diffusion=p), time, jf.Elements(edges=[0, 0.01, 0.1, 0.45, 0.55, 1]))
    assert_warns("vanishes", line(diffusion=lambda x: x, conservative=True), time, space)
    assert_warns("Neumann", *density(lambda x: x**2 / 2, 1, boundary=jf.Neumann()), space)
    assert_warns(
        "resolve the source", line(source=lambda x, t: gaussian(1e-4, 0.3)(x)), time, space
    )
    assert_quiet(line(initial=gaussian(0.02, 0.3), diffusion=0.01, velocity=1.0), time, space)
    barrier = line(diffusion=lambda x: 1 - 0.9999 * (abs(x - 0.31) < 1e-4), conservative=True)
    assert_warns("resolve the diffusion", barrier, time, space)


def test_an_inclusion_is_seen_in_2d():
    def p(x, y):
        return jnp.where((x - 0.3) ** 2 + (y - 0.6) ** 2 < 0.01, 0.1, 1.0)

    assert_warns("diffusion jumps", jf.Problem(SQUARE, 0.7, diffusion=p), TIME, Haar(32))


@on_every_space
@pytest.mark.parametrize(
    "p",
    [
        layers(0.03),
        lambda x: x**2 + 1e-9,
        lambda x: jnp.exp(5 * x),
        lambda x: 1 + abs(x - 0.5),
        lambda x: 1 + 0.02 * (x > 0.5),
    ],
)
def test_a_resolved_or_slight_change_in_the_diffusion_is_quiet(space, p):
    assert_quiet(line(diffusion=p), TIME, space)


def well(radius=0.1, **fields):
    walls = {"left": jf.Neumann(1.5915), "right": jf.Dirichlet(0.0)}
    return jf.Problem((radius, 1000), 1.0, capacity=1e-4, diffusion=1e-3, boundary=walls, **fields)


@on_every_space
def test_a_well_stated_by_its_velocity_warns_at_the_wall(space):
    problem = well(velocity=lambda r: -1e-3 / r)
    cure = 'Peclet.*left wall.*geometry="cylindrical".*geomspace'
    assert_warns(cure, problem, jf.Graded(3600.0, 64), space)


def test_a_well_needs_small_cells_at_its_wall_or_finite_volumes():
    time, shape = jf.Graded(3600.0, 64), {"geometry": "cylindrical"}
    # The wall's flux is too small by the square of a Peclet number that is only 0.3.
    assert_warns("left wall.*FiniteVolume", well(8.0, **shape), time, FiniteDifference(200))
    assert_quiet(well(30.0, **shape), time, FiniteDifference(200))
    assert_quiet(well(**shape), time, FiniteVolume(edges=np.geomspace(0.1, 1000, 101)))


def test_a_flow_that_dies_at_a_wall_with_the_diffusion_is_quiet():
    option = jf.Problem((1e-6, 3), 0.8, diffusion=lambda x: 0.08 * x**2, velocity=lambda x: -x / 20)
    assert_quiet(option, TIME, FiniteDifference(100))


def test_a_sphere_stated_by_its_velocity_is_right_or_names_the_geometry():
    def sphere(centre):
        walls = {"left": centre, "right": jf.Dirichlet(1.0)}
        return line(diffusion=0.1, velocity=lambda r: -0.2 / r, boundary=walls)

    # By Laplace inversion of the exact solution.
    centre = jf.solve(sphere(jf.Neumann()), TIME, Haar(128))(0.0, 1.0)
    assert centre == pytest.approx(0.340915, rel=1e-3)
    with pytest.raises(ValueError, match=r'velocity is not finite.*geometry=.*"spherical"'):
        jf.solve(sphere(jf.Neumann()), jf.Graded(1.0, 2), FiniteDifference(8))
    assert_warns('geometry="spherical"', sphere(jf.Dirichlet(1.0)), TIME, Haar(128))


@pytest.mark.parametrize(
    "matrix", [np.diag([1.0, 0.1]), jnp.diag(jnp.array([1.0, 0.1])), [[1.0, 0.0], [0.0, 0.1]]]
)
def test_a_matrix_as_the_diffusion_names_the_tuple(matrix):
    with pytest.raises(ValueError, match=r"diffusion=\(px, py\)"):
        warnings_of(jf.Problem(SQUARE, 0.7, diffusion=matrix), TIME, Haar(8))


@on_every_space
def test_a_high_peclet_number_is_seen_at_any_place_and_time(space):
    def column(q):
        return line(diffusion=0.01, velocity=q)

    assert_warns("Peclet.*more than 20\\d cells", column(4.1), TIME, space)
    assert_warns("Peclet", column(lambda x, t: 4 * t), TIME, space)
    assert_warns("Peclet", column(lambda x: 4 * jnp.exp(-100 * (x - 0.7) ** 2)), TIME, space)
    assert_quiet(column(1.5), TIME, space)


def test_upwinding_warns_of_the_diffusion_that_it_adds():
    problem = jf.Problem(SQUARE, 1.0, diffusion=0.01, velocity=(0.1, 2.0))
    # Scharfetter and Gummel's flux multiplies the diffusion by Pe coth Pe.
    cure = "is 5 along y.*numerical diffusion.* 5 times as large; use more than 100 cells"
    assert_warns(cure, problem, TIME, FiniteVolume(20))
    assert_quiet(problem, TIME, FiniteVolume((20, 128)))


def density(potential, half=10, **options):
    options = {"initial": gaussian(0.2), "domain": (-half, half)} | options
    return jf.models.fokker_planck(0.8, potential, **options), jf.Graded(5.0, 64)


def test_upwinding_where_no_density_goes_is_quiet():
    assert_quiet(*density(lambda x: x**4, 4, boundary=jf.Flux()), FiniteVolume(200))
    far_up = density(lambda x: x**4, 4, boundary=jf.Flux(), initial=gaussian(0.2, 3.0))
    assert_warns("numerical diffusion", *far_up, FiniteVolume(200))


@pytest.mark.parametrize("space", [FiniteDifference(400), Haar(256)], ids=repr)
def test_a_kink_in_a_potential_warns_unless_mass_is_conserved(space):
    assert_warns("kink.*mass.*FiniteVolume", *density(jnp.abs), space)
    assert_warns("kink", *density(lambda x: 0.1 * abs(x - 0.31)), space)
    assert_quiet(*density(lambda x: jnp.sqrt(1 + x**2)), space)
    assert_quiet(*density(lambda x: jnp.maximum(abs(x) - 8, 0) ** 2 / 4), space)
    assert_quiet(*density(jnp.abs), FiniteVolume(400))


@pytest.mark.parametrize("space", [FiniteDifference(400), FiniteVolume(400)], ids=repr)
def test_a_neumann_wall_warns_if_the_drift_carries_mass_through_it(space):
    def spring(x):
        return x**2 / 2

    for half in (1, 4):  # The mass ends near 160 and near 2.
        assert_warns(r"Neumann.*Flux\(\)", *density(spring, half, boundary=jf.Neumann()), space)
    assert_warns("left wall is Neumann", *density(lambda x: x, 5, boundary=jf.Neumann()), space)
    assert_quiet(*density(spring, 1, boundary=jf.Flux()), space)
    assert_quiet(*density(spring, 8, boundary=jf.Neumann()), space)
    assert_quiet(*density(lambda x: x, 25, boundary=jf.Neumann()), space)
    assert_quiet(*density(lambda x: jnp.cos(jnp.pi * x), 1, boundary=jf.Neumann()), space)


def spreading(initial=0.0, **fields):
    return jf.Problem((-1, 1), 1.0, **{"diffusion": 0.1, "initial": initial} | fields)


@pytest.mark.parametrize("space", [FiniteDifference(200), Haar(128)], ids=repr)
@pytest.mark.parametrize("peak", [gaussian(0.001), gaussian(1e-6, 0.1234), gaussian(0.002, 0.3)])
def test_a_peak_between_the_points_warns(space, peak):
    cure = "does not resolve the {}.*FiniteVolume"
    assert_warns(cure.format("initial data"), spreading(peak), TIME, space)
    assert_warns(cure.format("source"), spreading(source=lambda x, t: peak(x) * t), TIME, space)
    assert_warns(cure.format("reaction"), spreading(reaction=peak), TIME, space)
    above = spreading(lambda x: 20 + peak(x), boundary=jf.Neumann())
    assert_warns(cure.format("initial data"), above, TIME, space)


def test_finite_volumes_take_a_narrow_peak_as_long_as_they_get_its_mass_and_it_spreads():
    time, space = jf.Graded(1.0, 64, breaks=(0,)), FiniteVolume(200)
    # The heat kernel's height.
    assert jf.solve(spreading(gaussian(0.001)), time, space)(0.0, 1.0) == pytest.approx(0.892, 1e-3)
    assert_warns("initial data.*Point", spreading(gaussian(1e-5, 0.1234)), time, space)
    for start in (gaussian(0.001), jf.Point(0.0)):
        with pytest.warns(UserWarning, match="does not resolve u near x = -?0.0[01]5"):
            jf.solve(spreading(start, diffusion=1e-5), time, space)
    assert jf.solve(spreading(jf.Point(0.0)), time, space).resolved


@pytest.mark.parametrize("space", [Haar(64), FiniteVolume(32)], ids=repr)
def test_a_narrow_peak_is_seen_in_2d(space):
    def spot(deviation):
        def initial(x, y):
            return gaussian(deviation, 0.41)(x) * gaussian(deviation, 0.52)(y)

        return jf.Problem(SQUARE, 0.7, diffusion=0.1, initial=initial)

    assert_warns("does not resolve", spot(0.002), TIME, space)
    assert_quiet(spot(0.03), TIME, space)


@pytest.mark.parametrize("condition", [jf.Dirichlet, jf.Neumann])
def test_a_narrow_patch_on_a_wall_warns_unless_the_grid_gets_its_mass(condition):
    def heated(patch):
        walls = dict.fromkeys(("left", "bottom", "top"), jf.Dirichlet(0.0))
        right = condition(lambda x, y, t: x * t * patch(y))
        return jf.Problem(SQUARE, 0.7, diffusion=0.2, boundary=walls | {"right": right})

    missed = "does not resolve the right boundary value"
    for patch in (gaussian(0.003, 0.5), lambda y: 1.0 * (abs(y - 0.5) < 0.02)):
        assert_warns(f"{missed}.*FiniteVolume", heated(patch), TIME, Haar(32))
        assert_quiet(heated(patch), TIME, FiniteVolume(32))
    assert_warns(f"{missed}.*Piecewise", heated(gaussian(1e-5, 0.51)), TIME, FiniteVolume(32))
    for patch in (gaussian(0.05, 0.5), lambda y: 1.0 * (y < 0.5), jnp.cos):
        assert_quiet(heated(patch), TIME, Haar(32))


def test_finite_volumes_let_in_all_that_flows_through_a_narrow_patch():
    inlet = jf.Flux(lambda x, y, t: gaussian(0.003, 0.5)(y))
    walls = dict.fromkeys(("right", "bottom", "top"), jf.Flux()) | {"left": inlet}
    solution = jf.solve(
        jf.Problem(SQUARE, 1.0, boundary=walls), jf.Graded(2.0, 8), FiniteVolume(32)
    )
    assert solution.integral(2.0) == pytest.approx(2.0, 1e-4)


def test_a_thin_store_between_the_points_warns():
    def slab(deviation):
        return line(capacity=lambda x: 1 + gaussian(deviation, 0.505)(x), source=1.0)

    assert_warns("does not resolve the capacity", slab(0.001), TIME, FiniteDifference(100))
    assert_quiet(slab(0.001), TIME, FiniteVolume(100))
    assert_quiet(slab(0.02), TIME, FiniteDifference(100))
    assert_quiet(line(capacity=lambda x: 1 + 9.0 * (x < 0.5)), TIME, FiniteDifference(100))


@pytest.mark.further_cases_sweep
@on_every_space
def test_waves_need_several_cells(space):
    def waves(count):
        return line(source=lambda x, t: jnp.sin(2 * jnp.pi * count * x))

    with pytest.warns(UserWarning, match="does not resolve u"):
        jf.solve(waves(25), jf.Laplace(1.0), space)
    assert jf.solve(waves(8), jf.Laplace(1.0), space).resolved


@on_every_space
@pytest.mark.parametrize(
    "initial",
    [
        gaussian(0.01, 0.4),
        lambda x: 1.0 * (x < 0.3),
        lambda x: 1.0 * (abs(x - 0.5) < 0.2),
        lambda x: jnp.minimum(x, 1 - x),
        jnp.sqrt,
        jf.Gridded([0.0, 1.0, 0.2], x=[0.1, 0.35, 0.9]),
    ],
)
def test_rough_data_whose_mass_is_right_are_quiet(space, initial):
    assert_quiet(line(diffusion=0.1, initial=initial), TIME, space)


def test_a_repeated_solve_warns_again_and_a_changed_array_is_judged_anew():
    p = np.ones(100)
    assert_quiet(line(diffusion=p), TIME, FiniteVolume(100))
    p[50:] = 0.1
    for _ in range(2):
        assert_warns("diffusion jumps", line(diffusion=p), TIME, FiniteVolume(100))


def test_a_warning_names_the_member_of_a_system_and_the_line_that_solves():
    members = {"a": line(), "b": line(diffusion=layers(0))}
    system = jf.System(members, lambda u, x, t: {"a": u["b"]})
    (warning,) = warnings_of(system, jf.Adaptive(1.0), FiniteVolume(50))
    assert str(warning.message).startswith("In the member 'b': The diffusion jumps")
    assert warning.filename.endswith("advice.py") and "jaxfrac/_solve" not in warning.filename


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad, jax.jacfwd])
def test_what_is_concrete_is_judged_under_a_transformation(transformation):
    def outcome(alpha, width):
        problem = jf.Problem((-1, 1), alpha, diffusion=alpha / 10, initial=gaussian(width))
        found.append(warnings_of(problem, TIME, FiniteDifference(200)))
        return alpha

    found = []
    transformation(lambda alpha: outcome(alpha, 0.001))(0.7)
    transformation(lambda alpha: outcome(alpha, 0.1))(0.7)
    assert list(map(len, found)) == [1, 0]


@pytest.mark.parametrize("time", [TIME, jf.Steps(np.arange(9.0)), jf.Adaptive(1.0, breaks=(0.5,))])
@pytest.mark.parametrize("space", [Haar(16), FiniteVolume(edges=np.linspace(0, 1, 17))], ids=repr)
def test_any_one_input_may_be_hidden(time, space):
    problem = line(
        1.0,
        diffusion=jf.Gridded([1.0, 2.0], x=[0.0, 1.0]),
        velocity=np.full(16, 0.1),
        initial=lambda x: x * (1 - x),
        source=lambda x, t: x + t,
        boundary={
            "left": jf.Robin(1.0, 1.0, jf.Piecewise([0.5], [0.0, 0.1], along="t")),
            "right": jf.Dirichlet(0.0),
        },
    )
    leaves, structure = jax.tree.flatten((problem, time, space, np.array([0.5, 1.0])))

    def judge(hidden):
        given = [hidden.get(k, leaf) for k, leaf in enumerate(leaves)]
        *request, save_at = jax.tree.unflatten(structure, given)
        assert_quiet(*request, save_at=save_at)

    for hidden in [*({k: leaf} for k, leaf in enumerate(leaves)), dict(enumerate(leaves))]:
        jax.eval_shape(judge, hidden)


def test_advice_compiles_nothing():
    def listen(event, duration, **details):
        compiled.append("backend_compile" in event)

    compiled, problem = [], by_the_recipe(layers(0.0021))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert_warns("diffusion jumps", problem, jf.Graded(1.0, 61), FiniteDifference(97))
        assert_warns("kink", *density(lambda x: 1.1 * abs(x)), Haar(512))
        assert not any(compiled)
        assert_quiet(line(initial=lambda x: jnp.sum(x ** np.arange(99.0) / 99)), TIME, Haar(512))
        assert sum(compiled) == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_manual_explains_every_status():
    page = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text(encoding="utf-8")
    listed = ",".join(re.findall(r"^\| ([\d, ]+) \|", page, re.MULTILINE)).split(",")
    assert sorted(map(int, listed)) == sorted(set(Status) - {Status.OK})


@pytest.mark.parametrize("diffusion", [1e-12, np.zeros(())])
def test_pure_advection_warns_only_of_what_it_smears(diffusion):
    def carried(alpha, **fields):
        problem = jf.Problem((0, 1), alpha, diffusion=diffusion, velocity=0.5, **fields)
        return problem, jf.Adaptive(1.0), FiniteVolume(100)

    inlet = {"left": jf.Dirichlet(1.0), "right": jf.Neumann()}
    # Over a distance of 0.5, cells of 0.01 add a variance of 0.005.
    assert_warns("upwind.*over about 0.14. Four times", *carried(1.0, boundary=inlet))
    assert_warns("smears", *carried(1.0, initial=gaussian(0.05, 0.3)))
    assert_quiet(*carried(0.7, boundary=inlet))
    assert_quiet(*carried(1.0, initial=lambda x: jnp.sin(jnp.pi * x)))


def test_a_diffusion_that_vanishes_at_a_wall_needs_that_wall_sealed():
    def genes(p=lambda x: x * (1 - x), conservative=True, **fields):
        problem = line(diffusion=p, conservative=conservative, **fields)
        return problem, jf.Adaptive(1.0), FiniteVolume(100)

    assert_warns("vanishes at the right wall.*Flux", *genes())
    assert_quiet(*genes(boundary=jf.Flux()))
    assert_quiet(*genes(boundary=jf.Flux(), velocity=lambda x: 3 - 6 * x))
    assert_quiet(*genes(conservative=False))
    assert_quiet(*genes(jnp.sqrt))


def test_float32_warns_of_a_large_offset_in_u():
    def between(left, right, initial):
        walls = {"left": left, "right": jf.Dirichlet(right)}
        return line(boundary=walls, initial=initial), jf.Adaptive(1.0), FiniteVolume(100)

    warm = between(jf.Dirichlet(300.01), 300.0, 300.0)
    with jax.enable_x64(False):
        assert_warns("varies by only 0.01 about 300.*less that level.*float64", *warm)
        assert_warns("varies by only", *between(jf.Dirichlet(300.01), 300.0, 0.0))
        assert_warns("varies by only", *between(jf.Flux(0.01), 300.0, 300.0))
        assert_quiet(*between(jf.Dirichlet(0.01), 0.0, 0.0))
        assert_quiet(*between(jf.Dirichlet(310.0), 300.0, 300.0))
        assert_quiet(*between(jf.Dirichlet(0.1), 0.1, lambda x: 0.1))
    assert_quiet(*warm)


@on_every_space
def test_float32_warns_of_a_distant_origin(space):
    far, near = (jf.Problem((low, low + 10), 1.0, source=1.0) for low in (5e5, 0))
    with jax.enable_x64(False):
        assert_warns("Near x = 500010.*Measure x from.*float64", far, jf.Adaptive(1.0), space)
        assert_quiet(near, jf.Adaptive(1.0), space)
    assert_quiet(far, jf.Adaptive(1.0), space)
