"""Bad input names the argument and the cure; risky input warns."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, assert_close, sine

import jaxfrac as jf

TIME, SPACE = jf.Graded(1.0, 8, 1.0), jf.FiniteDifference(8)
WALL = jf.Neumann()


def line(alpha=0.5, **fields):
    return jf.Problem((0, 1), alpha, **fields)


def solved(**fields):
    return jf.solve(line(**fields), TIME, SPACE)


def with_options(**options):
    return jf.solve(line(), TIME, SPACE, **options)


REFUSED = [
    (r"alpha must lie in \(0, 1\]; got 1.5", lambda: line(1.5)),
    ("alpha must lie", lambda: line(0)),
    ("alpha must lie.*nan", lambda: line(math.nan)),
    ("alpha must lie", lambda: line((0.5, -0.1))),
    ("alpha must be a real number", lambda: line("0.5")),
    ("alpha must be a real number", lambda: line(0.5j)),
    ("steps must be an integer of at least 1", lambda: jf.Graded(1.0, 0)),
    ("steps must be an integer", lambda: jf.Graded(1.0, 2.5)),
    ("steps is a size", lambda: jax.jit(lambda steps: jf.Graded(1.0, steps))(4)),
    ("t_end must be positive", lambda: jf.Graded(-1.0, 4)),
    ("grading must be", lambda: jf.Graded(1.0, 4, 0.5)),
    ("breaks must be", lambda: jf.Graded(1.0, 4, breaks=(1.0,))),
    ("breaks must be", lambda: jf.Graded(1.0, 4, breaks=(0.5, 0.5))),
    ("diffusion must be positive", lambda: line(diffusion=-1)),
    ("diffusion of 0.*Use FiniteVolume", lambda: solved(diffusion=0)),
    ("nothing carries a wall's Flux", lambda: solved(diffusion=0, boundary=jf.Flux(1.0))),
    ("capacity must have one entry", lambda: line((1, 0.5), capacity=(1.0,))),
    ("capacity must be", lambda: line(capacity=-1.0)),
    ("domain must.*low < high", lambda: jf.Problem((1, 0), 0.5)),
    ("domain must be", lambda: jf.Problem([(0, 1)] * 4, 0.5)),
    ("power of two, such as 16 or 32", lambda: jf.Haar(24)),
    ("order must be one of 2, 4", lambda: jf.Haar(8, 3)),
    ("intervals must be", lambda: jf.FiniteDifference(1)),
    ("Haar.points. in 2D", lambda: jf.solve(jf.Problem(SQUARE, 0.5), TIME, SPACE)),
    ("one for each axis", lambda: jf.solve(line(), TIME, jf.Haar((8, 8)))),
    ("velocity must be a pair", lambda: jf.Problem(SQUARE, 0.5, velocity=1.0)),
    (r"source must be a function of \(x, t\)", lambda: solved(source=lambda x: x)),
    (r"kernel must be a function of \(x, lag\)", lambda: solved(memory=jf.Memory(lambda s: s))),
    (r"nonlinear must be a function of \(u, x, t\)", lambda: solved(nonlinear=lambda u: u)),
    (r"initial\(x\) cannot be traced.*jax.numpy", lambda: solved(initial=lambda x: np.sin(x))),
    (r"initial\(x\) cannot be traced", lambda: solved(initial=lambda x: math.sin(x))),
    ("jnp.where", lambda: solved(source=lambda x, t: 1.0 if t < 1 else 0.0)),
    ("one real number for each point", lambda: solved(initial=lambda x: x * jnp.ones(9))),
    (r"initial has shape \(8,\).*\(9,\)", lambda: solved(initial=np.ones(8))),
    ("initial is not finite", lambda: line(initial=[0.0, math.inf])),
    ("Did you mean 'left'", lambda: line(boundary={"Lft": WALL, "right": WALL})),
    (r"add \['right'\]", lambda: line(boundary={"left": WALL})),
    ("Periodic on both", lambda: line(boundary={"left": jf.Periodic(), "right": WALL})),
    (r"boundary must be jaxfrac.Dirichlet", lambda: line(boundary=0.0)),
    ("not both zero", lambda: jf.Robin(0, 0, 1)),
    ("singularity must lie", lambda: jf.Memory(singularity=1.0)),
    ("acts_on must be one of", lambda: jf.Memory(acts_on="lap")),
    ("memory must be jaxfrac.Memory", lambda: line(memory=lambda x, lag: lag)),
    ("scheme must be one of 'l2-1sigma', 'l1'", lambda: with_options(scheme="L2")),
    ("history must be one of", lambda: with_options(history="soe")),
    ("linear_solver must be one of", lambda: with_options(linear_solver="lu")),
    ("sigma belongs to", lambda: with_options(scheme="l1", sigma=0.7)),
    ("save_at must hold times", lambda: with_options(save_at=[0.5, 1.1])),
    ("time must be .*jaxfrac.Graded", lambda: jf.solve(line(), SPACE, TIME)),
    ("friction must be", lambda: jf.models.fokker_planck(0.5, sine, domain=(0, 1), friction=0)),
    ("refine must be one of", lambda: jf.convergence(line(), TIME, SPACE, refine="both")),
]


@pytest.mark.parametrize(("message", "attempt"), REFUSED, ids=[case[0] for case in REFUSED])
def test_bad_input_is_refused_at_once(message, attempt):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def spoiled(**limits):
    """Each field turns NaN where its last argument passes its limit."""

    def field(name):
        limit = limits.get(name, 2.0)
        return lambda *at: jnp.sqrt(limit - at[-1])

    fields = {name: field(name) for name in ("diffusion", "velocity", "source", "initial")}
    return solved(
        **fields,
        reaction=limits.get("reaction", 1.0),
        boundary=jf.Dirichlet(field("boundary")),
        memory=jf.Memory(field("kernel")),
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("diffusion", "diffusion must be positive"),
        ("velocity", "velocity is not finite"),
        ("initial", "initial is not finite"),
        ("source", "source is not finite .* at t = 0.71875"),
        ("boundary", "boundary value is not finite .* at t = 0.625"),
        ("kernel", "kernel is not finite .* at t = 0.71875"),
    ],
)
def test_data_that_are_not_finite_are_named_with_the_time(name, message):
    assert spoiled().ok
    with pytest.raises(ValueError, match=message):
        spoiled(**{name: 0.6})


def test_growth_that_the_steps_cannot_follow_is_a_failure():
    with pytest.raises(RuntimeError, match="it blows up, or it needs more steps"):
        spoiled(reaction=-100.0)


def test_growth_is_judged_where_it_happens_in_2d():
    def run(spot, layer):
        def reaction(x, y):
            hot = spot * jnp.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.02)
            return -hot - layer * jnp.exp(-y / 0.05) * (1 + x / 100)

        problem = jf.Problem(SQUARE, 0.5, source=1.0, reaction=reaction)
        return jf.solve(problem, jf.Graded(1e4, 32), jf.Haar(16))

    # The lowest eigenvalue is near +16 here, although the average over y has a negative one.
    assert run(0.0, 450.0).u[-1].min() > 0
    with pytest.raises(RuntimeError, match="grows faster than the time step"):
        run(150.0, 0.0)


def test_a_robin_wall_may_hold_back_a_flow_but_not_feed_unfollowed_growth():
    def run(a):
        walls = {"left": jf.Robin(4.0, 1.0), "right": jf.Robin(a, 1.0)}
        problem = line(velocity=4.0, initial=1.0, boundary=walls)
        return jf.solve(problem, jf.Graded(100.0, 32), jf.Haar(64))

    settled = run(-4.0)
    assert_close(settled.u[-1], 4 * np.exp(4 * settled.x) / np.expm1(4), 0.02)
    with pytest.warns(match="opposite signs"), pytest.raises(RuntimeError, match="Robin"):
        run(-12.0)


def test_a_solution_that_blows_up_in_finite_time_says_when():
    problem = line(1.0, initial=2.0, boundary=WALL, nonlinear=lambda u, x, t: u**2)
    with pytest.raises(RuntimeError, match=r"at t = 0\.(4[89]|5).*blows up"):
        jf.solve(problem, jf.Graded(1.0, 64, 1.0), SPACE)


def test_integers_numpy_scalars_and_lists_stand_for_floats_and_tuples():
    def run(problem, time, points, save_at):
        return jf.solve(problem, time, jf.Haar(points), save_at=save_at).u

    loose = jf.Problem(
        np.array([[0, 1], [0, 2]]),
        [1, np.float32(0.5)],
        capacity=[np.int64(2), 1],
        velocity=[1, 0],
        initial=[[1, 2], [3, 4]],
        source=lambda x, y, t: 1,
        memory=[jf.Memory(2, -1)],
    )
    strict = jf.Problem(
        [(0.0, 1.0), (0.0, 2.0)],
        (1.0, 0.5),
        capacity=(2.0, 1.0),
        velocity=(1.0, 0.0),
        initial=np.array([[1.0, 2.0], [3.0, 4.0]]),
        source=lambda x, y, t: 1.0,
        memory=(jf.Memory(2.0, -1.0),),
    )
    computed = run(loose, jf.Graded(1, np.int32(4), 2, jnp.array([0, 0.5])), [np.int64(2), 2], [1])
    assert_close(computed, run(strict, jf.Graded(1.0, 4, 2.0, (0.5,)), (2, 2), (1.0,)), 1e-15)


def trace(problem, time, space, **options):
    """Warnings and refusals come before compilation, so tracing shows them."""
    return jax.eval_shape(lambda: jf.solve(problem, time, space, **options))


def test_a_high_cell_peclet_number_warns_with_the_size_that_cures_it():
    problem = line(diffusion=lambda x: 0.01, velocity=1.01)
    with pytest.warns(UserWarning, match="Peclet.*more than 50 cells"):
        trace(problem, TIME, jf.FiniteDifference(50))
    trace(problem, TIME, jf.FiniteDifference(51))


def test_a_run_so_long_that_rounding_moves_the_mass_warns():
    request = line(0.9, boundary=WALL), jf.Graded(1e6, 8), jf.Haar(16)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="shift the level of u"):
        trace(*request)
    trace(*request)


def test_a_low_sigma_warns():
    with pytest.warns(UserWarning, match="below 1 - alpha/2 = 0.75"):
        trace(line(), TIME, SPACE, sigma=0.7)
    trace(line(), TIME, SPACE, sigma=0.75)


@pytest.mark.parametrize(("steps", "points"), [(5000, 8), (8, 256)])
def test_an_accuracy_beyond_float32_warns(steps, points):
    request = line(), jf.Graded(1.0, steps), jf.Haar(points, order=4)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32.*jax_enable_x64"):
        trace(*request)
    trace(*request)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("steps", "options", "cure"),
    [
        (8, {"linear_solver": "dense"}, 'linear_solver="auto"'),
        (10**6, {}, "save_at"),
        (10**6, {"history": "direct", "save_at": 1.0}, 'history="fast"'),
    ],
)
def test_a_request_beyond_memory_is_refused_with_an_estimate(steps, options, cure):
    with pytest.raises(MemoryError, match=rf"needs about [\d,]+ GiB.*{cure}"):
        jf.solve(jf.Problem(SQUARE, 0.5), jf.Graded(1.0, steps), jf.Haar(512), **options)
