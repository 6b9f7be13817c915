"""`Solution.resolved` is False, and a solve warns, where the grid spoils u, and only there."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc
from support import SQUARE

import jaxfrac as jf
from jaxfrac import Elements, FiniteDifference, FiniteVolume, Haar

pytestmark = pytest.mark.filterwarnings("error")
sweep = pytest.mark.sweep
UNRESOLVED = r"does not resolve u near {}.*solve\(problem, t_end\)"
SPACES = [FiniteVolume(100), FiniteDifference(100), Haar(128), Elements(8)]
HELD = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet(0.0)}


def line(alpha=1.0, domain=(0, 1), **fields):
    return jf.Problem(domain, alpha, **fields)


def left(condition):
    return {"left": condition, "right": jf.Dirichlet(0.0)}


def cases(table, default):
    return [
        pytest.param(*case, id=k, marks=() if k in default else sweep) for k, case in table.items()
    ]


def uptake(sign):
    return lambda x, t: 1e-5 * jnp.exp(sign * 19.455 * (0.5 - t))


ELECTRODE = jf.Robin(
    lambda x, t: uptake(-1)(x, t) + uptake(1)(x, t), 1e-5, lambda x, t: 1e-3 * uptake(1)(x, t)
)
GUESSED = {
    "heated steel": (line(capacity=3.6e6, diffusion=45, boundary=left(jf.Flux(1e5))), 1, "0.005"),
    "chloride": (line(0.7, diffusion=1e-10, boundary=HELD), 3.15e7, "0.005"),
    "bead": (
        line(
            0.8,
            (0, 1e-3),
            diffusion=1e-14,
            geometry="spherical",
            boundary={"right": jf.Dirichlet(1.0)},
        ),
        3600,
        "0.000995",
    ),
    "fast reaction": (line(reaction=9e4, boundary=HELD), 1, "0.005"),
    "daily wave": (
        line(
            domain=(0, 20),
            diffusion=5e-7,
            boundary=left(jf.Dirichlet(lambda x, t: jnp.sin(2 * jnp.pi * t / 86400))),
        ),
        864000,
        "0.[13]",
    ),
    "Fisher's wave": (
        line(
            domain=(0, 400),
            initial=lambda x: jax.nn.sigmoid((20 - x) / 6**0.5) ** 2,
            nonlinear=lambda u, x, t: u * (1 - u),
            boundary=jf.Flux(),
        ),
        100,
        "2[67]",
    ),
    "voltammogram": (
        line(
            domain=(0, 10),
            diffusion=1e-5,
            initial=1e-3,
            boundary={"left": ELECTRODE, "right": jf.Flux()},
        ),
        1,
        "0.05",
    ),
}


@pytest.mark.parametrize(("problem", "end", "place"), cases(GUESSED, ["voltammogram"]))
def test_a_guessed_grid_warns_and_names_the_place(problem, end, place):
    with pytest.warns(UserWarning, match=UNRESOLVED.format(f"x = {place}")) as caught:
        solution = jf.solve(problem, jf.Adaptive(float(end)), FiniteVolume(100))
    assert not solution.resolved and caught[0].filename == __file__


def porous(power):
    medium = jf.Nonlinear(lambda u, x, t: abs(u) ** power)
    return line(diffusion=medium, conservative=True, boundary=HELD)


def layered(edges, values):
    return line(0.8, diffusion=jf.Piecewise(edges, values), conservative=True, boundary=HELD)


def square(**fields):
    return jf.Problem(SQUARE, 0.8, **fields)


WELL = line(
    domain=(0.1, 1000),
    capacity=1e-4,
    diffusion=1e-3,
    geometry="cylindrical",
    boundary=left(jf.Flux(1.0)),
)
LID = dict.fromkeys(["left", "right", "bottom"], jf.Dirichlet(0.0)) | {"top": jf.Dirichlet(1.0)}
BALL = {"geometry": "spherical", "boundary": {"right": jf.Dirichlet(0.0)}}
CELLS = FiniteVolume(100)
SOUND = {
    "jump at a wall": (line(0.5, boundary=HELD), 0.01, CELLS),
    "jump at a wall, differences": (line(0.5, boundary=HELD), 0.01, FiniteDifference(50)),
    "jump at a wall, Haar": (line(0.5, boundary=HELD), 0.01, Haar(32)),
    "jump at a wall, elements": (line(0.5, boundary=HELD), 0.01, Elements(2)),
    "heated wall, Haar": (line(boundary=left(jf.Neumann(1.0))), 0.02, Haar(32, order=4)),
    "sine on eight cells": (
        line(0.5, initial=lambda x: jnp.sin(jnp.pi * x)),
        1,
        FiniteDifference(8),
    ),
    "quadratic elements": (
        line(0.5, initial=lambda x: jnp.sin(jnp.pi * x)),
        1,
        Elements(3, degree=2),
    ),
    "step": (line(initial=jf.Piecewise([0.5], [1.0, 0.0]), boundary=jf.Flux()), 0.002, CELLS),
    "point mass": (line(0.5, diffusion=0.01, initial=jf.Point(0.505)), 0.2, CELLS),
    "point source": (line(diffusion=0.003, source=jf.Point(0.505)), 1, CELLS),
    "point source, elements": (line(diffusion=0.1, source=jf.Point(0.37)), 1, Elements(8)),
    "point source in a square": (
        square(diffusion=0.05, source=jf.Point((0.4, 0.55))),
        1,
        FiniteVolume(32),
    ),
    "point in a square, elements": (
        square(diffusion=0.1, source=jf.Point((0.4, 0.55))),
        1,
        Elements(4),
    ),
    "point source in a ball": (line(source=jf.Point(0.0), **BALL), 1, CELLS),
    "cooling ball": (line(0.7, initial=1.0, **BALL), 0.01, CELLS),
    "two layers": (layered([0.3], [1.0, 0.01]), 1, CELLS),
    "two layers, elements": (layered([0.3], [1.0, 0.01]), 1, Elements(4)),
    "thin barrier": (layered([0.5, 0.501], [1.0, 1e-4, 1.0]), 1, CELLS),
    "well": (WELL, 3600, FiniteVolume(edges=np.geomspace(0.1, 1000, 41))),
    "well on equal cells": (WELL, 3600, CELLS),
    "porous medium": (porous(1), 0.1, CELLS),
    "steep porous medium": (porous(3), 0.1, CELLS),
    "lid": (square(boundary=LID), 1, FiniteVolume(24)),
    "lid, Haar": (square(boundary=LID), 1, Haar(16)),
    "lid, elements": (square(boundary=LID), 1, Elements(3)),
    "column": (
        line(diffusion=0.01, velocity=1.0, boundary=HELD | {"right": jf.Neumann()}),
        0.5,
        CELLS,
    ),
    "ring": (
        line(initial=lambda x: jnp.sin(2 * jnp.pi * x), boundary=jf.Periodic()),
        0.1,
        Haar(16),
    ),
    "flat": (line(0.6, initial=300.1, boundary=jf.Dirichlet(300.1)), 1, CELLS),
    "decayed": (line(initial=1.0), 20, CELLS),
    "source in a stream": (
        line(
            diffusion=0.012,
            velocity=1.0,
            source=jf.Point(0.2),
            boundary=left(jf.Flux()) | {"right": jf.Neumann()},
        ),
        0.5,
        CELLS,
    ),
    "nothing": (line(), 1, CELLS),
}


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(("problem", "end", "space"), cases(SOUND, ["thin barrier", "lid, Haar"]))
def test_a_sound_problem_is_resolved_and_quiet(problem, end, space):
    assert jf.solve(problem, jf.Adaptive(float(end)), space).resolved


@sweep
def test_what_is_left_of_a_pulse_that_has_gone_is_not_judged():
    inlet = jf.Dirichlet(jf.Piecewise([0.5], [1.0, 0.0], along="t"))
    column = line(diffusion=0.05, velocity=1.0, boundary={"left": inlet, "right": jf.Neumann()})
    assert jf.solve(column, jf.Graded(1000.0, 2048, grading=4.0), FiniteDifference(200)).resolved


def wall_layer(p, space, level=0.0, height=1.0, **options):
    walls = {"left": jf.Dirichlet(level + height), "right": jf.Dirichlet(level)}
    return jf.solve(
        line(diffusion=p, initial=level, boundary=walls), jf.Laplace(1.0), space, **options
    )


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_the_verdict_turns_where_the_error_reaches_a_few_percent(space):
    errors, x = {True: [], False: []}, np.linspace(0, 0.3, 601)
    for p in np.geomspace(1e-8, 1e-2, 25):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = wall_layer(p, space)
        assert bool(solution.resolved) != bool(caught)
        in_u = abs(solution(x, 1.0) - erfc(x / (2 * p**0.5))).max()
        in_flux = abs(solution.flux(0.0, 1.0) / (p / np.pi) ** 0.5 - 1)
        errors[not caught].append(max(in_u, in_flux))
    print(space, max(errors[True]), min(errors[False]))
    assert max(errors[True]) < 0.08 and min(errors[False]) > 0.01


def test_a_small_change_of_a_large_value_is_judged_by_the_change():
    with pytest.warns(UserWarning, match=UNRESOLVED.format("x = 0.005 at t = 1")):
        wall_layer(1e-5, CELLS, 300.0, 0.01)
    assert wall_layer(1e-2, CELLS, 300.0, 0.01).resolved


def test_each_saved_time_is_judged_but_the_start():
    assert wall_layer(0.01, CELLS).resolved
    assert wall_layer(0.01, CELLS, save_at=[1.0, 0.0, 0.5]).resolved
    with pytest.warns(UserWarning, match="at t = 0.001"):
        early = wall_layer(0.01, CELLS, save_at=[1.0, 0.0, 0.001])
    assert not early.resolved and not pickle.loads(pickle.dumps(early)).resolved


@pytest.mark.parametrize(
    "space", [CELLS, *(pytest.param(space, marks=sweep) for space in SPACES[1:])], ids=repr
)
def test_it_is_data_under_jit_and_vmap_and_a_failure_is_not_resolved(space):
    p = jnp.array([1e-2, 1e-7, -1.0])
    batch = jax.jit(jax.vmap(lambda p: wall_layer(p, space)))(p)
    assert batch.resolved.tolist() == [True, False, False]


def test_grad_alone_hides_nothing():
    with pytest.warns(UserWarning, match=UNRESOLVED.format("x = 0.005")):
        jax.grad(lambda p: wall_layer(p, CELLS).u[-1, 0])(1e-6)


@sweep
def test_a_layer_beyond_a_barrier_is_not_excused_by_it():
    def verdict(beyond):
        problem = layered([0.5, 0.501], jnp.array([1.0, 1e-4, beyond]))
        return jf.solve(problem, jf.Laplace(1.0), CELLS).resolved

    assert jax.jit(jax.vmap(verdict))(jnp.array([1.0, 1e-5])).tolist() == [True, False]


@sweep
@pytest.mark.parametrize("space", [FiniteVolume(24), Haar(16), Elements(2)], ids=repr)
def test_a_layer_along_one_wall_of_a_square_is_seen(space):
    with pytest.warns(UserWarning, match=UNRESOLVED.format("y = 0.[79]")):
        jf.solve(square(diffusion=1e-5, boundary=LID), jf.Laplace(1.0), space)


def test_a_system_names_its_member():
    members = {"a": line(boundary=HELD), "b": line(diffusion=1e-6, boundary=HELD)}
    system = jf.System(members, lambda u, x, t: {"a": u["b"]})
    with pytest.warns(UserWarning, match="In the member 'b': The grid does not resolve u"):
        solution = jf.solve(system, jf.Laplace(1.0), CELLS)
    assert solution["a"].resolved and not solution.resolved


def test_a_bare_solve_compiles_nothing_to_judge_itself():
    def listen(event, duration, **details):
        compiled.append("backend_compile" in event)

    compiled, solution = [], wall_layer(0.01, CELLS)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert solution.resolved and not any(compiled)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_far_wall_that_u_reaches_is_not_resolved():
    def pumped(p):
        well = line(0.9, (0.1, np.inf), diffusion=p, geometry=2, boundary={"left": jf.Flux(1.0)})
        return jf.solve(well, jf.Laplace(1.0), Elements(edges=np.geomspace(0.1, 100, 9)))

    assert pumped(10.0).resolved
    with pytest.warns(UserWarning, match=UNRESOLVED.format("x = 100, the wall that stands for")):
        assert not pumped(1e4).resolved


@sweep
@pytest.mark.parametrize("length", [1.0, np.inf])
def test_parameters_can_leave_a_plan_behind(length):
    def slab(p):
        walls = HELD if length == 1 else {"left": jf.Dirichlet(1.0)}
        return line(0.7, (0, length), diffusion=p, boundary=walls)

    time, space = jf.plan(slab(0.02), 1.0)
    resolved = jax.jit(lambda p: jf.solve(slab(p), time, space).resolved)
    assert resolved(0.02) and resolved(0.01) and resolved(0.03) and not resolved(1e-10)
    assert resolved(1e3) == (length == 1)
