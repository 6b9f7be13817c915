"""Steps that would ring, or miss the data, get a warning with its cure. Sound ones get none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from advice import advised, assert_quiet, assert_warns, warnings_of
from support import SQUARE

import jaxfrac as jf
from jaxfrac._core.status import Inspector

TIME, SPACE = jf.Graded(1.0, 64), jf.FiniteDifference(50)
HOURS = 3600.0


def driven(value, alpha=0.6, **fields):
    walls = {"left": jf.Dirichlet(value), "right": jf.Dirichlet(0.0)}
    return jf.Problem((0, 1), alpha, boundary=walls, **fields)


def line(alpha=0.6, **fields):
    return jf.Problem((0, 1), alpha, **fields)


@pytest.mark.parametrize("space", [jf.FiniteDifference(256), jf.Haar(64), jf.FiniteVolume(128)])
@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (driven(1.0, 1.0), "do not meet the boundary value at x = 0"),
        (driven(lambda x, t: 1.0 * (t > 0), 1.0), "do not meet"),
        (line(1.0, initial=1.0, boundary=jf.Robin(1.0, 1e-6)), "do not meet"),
        (line(0.98, initial=lambda x: 1.0 * (x < 0.5), boundary=jf.Neumann()), "rough near x = 0"),
    ],
)
def test_ringing_warns_and_each_cure_is_quiet(problem, cause, space):
    time = jf.Graded(0.5, 64)
    assert_warns(cause + r'.*ring.*"radau".*breaks=\(0,\)', problem, time, space)
    assert_warns("ring", problem, jf.Steps(np.linspace(0, 0.5, 65)), space)
    assert_quiet(problem, jf.Graded(0.5, 64, breaks=(0,)), space)
    assert_quiet(problem, jf.Adaptive(0.5), space)
    assert_quiet(problem, time, space, scheme="radau")
    assert_quiet(problem, time, space, scheme="l1")


def test_a_point_mass_and_a_corner_in_2d_ring():
    assert_warns("ring", line(1.0, initial=jf.Point(0.4)), TIME, jf.FiniteVolume(200))
    walls = dict.fromkeys(["left", "right", "bottom"], jf.Neumann()) | {"top": jf.Dirichlet(1.0)}
    assert_warns("y = 1.*ring", jf.Problem(SQUARE, 1.0, boundary=walls), TIME, jf.Haar(64))


@pytest.mark.parametrize(
    "problem",
    [
        driven(1.0, 0.7),
        driven(1.0, 1.0, diffusion=0.005),
        driven(lambda x, t: t, 1.0),
        driven(1.0, 1.0, initial=lambda x: 1 - x**2),
        line(1.0, initial=lambda x: jnp.sin(2 * jnp.pi * x), boundary=jf.Periodic()),
        line(1.0, initial=lambda x: jnp.exp(-50 * (x - 0.5) ** 2)),
        line(1.0, source=1.0),
    ],
)
def test_smooth_data_and_steps_that_damp_are_quiet(problem):
    assert_quiet(problem, TIME, jf.FiniteDifference(256))


def test_ringing_is_judged_at_the_times_that_are_saved():
    request = driven(1.0, 0.9), TIME, jf.FiniteDifference(256)
    assert_warns("ring", *request, save_at=[0.01, 1.0])
    assert_quiet(*request, save_at=[1.0])


def wave(periods):
    return lambda x, t: jnp.sin(2 * jnp.pi * periods * t)


def test_the_warning_of_a_fast_wall_comes_with_an_error_of_a_few_percent():
    def error_and_warning(periods):
        request = driven(wave(periods), diffusion=0.1), TIME, SPACE
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *arguments, **options: None)
            coarse = jf.solve(*request)
        fine = jf.solve(request[0], jf.Graded(1.0, 1024), SPACE)
        error = np.abs(np.asarray(coarse.u) - np.asarray(fine.u)[::16]).max()
        return error, bool(warnings_of(*request))

    errors, warned = np.array([error_and_warning(periods) for periods in (1, 2, 3, 4, 6, 10)]).T
    assert errors[warned == 0].max() < 0.03 and errors[warned == 1].min() > 0.01


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (lambda f: driven(f), "left boundary value"),
        (lambda f: line(boundary=jf.Neumann(f)), "boundary value"),
        (lambda f: line(source=lambda x, t: f(x, t) * (abs(x - 0.5) < 0.25)), "source"),
        (lambda f: line(velocity=f), "velocity"),
        (lambda f: line(nonlinear=lambda u, x, t: f(x, t) * u * x), "Nonlinear"),
        (lambda f: line(diffusion=lambda x, t: 2 + f(x, t)), "diffusion"),
        (lambda f: line(source=jf.Point(0.5, lambda t: f(0, t))), "source"),
        (lambda f: driven(jf.Gridded(f(0, t := np.linspace(0, 1, 999)), t=t)), "boundary value"),
    ],
)
def test_data_that_the_steps_do_not_follow_warn(problem, name):
    space = jf.FiniteVolume(48)
    assert_warns(f"{name} changes too fast.*Adaptive", problem(wave(10)), TIME, space)
    assert_quiet(problem(wave(1)), TIME, space)
    assert_quiet(problem(wave(10)), jf.Graded(1.0, 1024), space)
    assert_quiet(problem(wave(10)), jf.Adaptive(1.0), space)


def test_radau_follows_faster_data_on_the_same_steps():
    assert_quiet(driven(wave(10)), TIME, SPACE, scheme="radau")
    assert_warns("too fast", driven(wave(40)), TIME, SPACE, scheme="radau")


@pytest.mark.parametrize(
    "problem",
    [
        driven(lambda x, t: t**0.3),
        driven(lambda x, t: -jnp.expm1(-1e4 * t)),
        driven(lambda x, t: jnp.minimum(4 * t, 1)),
        driven(lambda x, t: 1 + 1e-3 * wave(50)(x, t)),
        line(source=lambda x, t: t**-0.4 * x),
        line(source=lambda x, t: jnp.exp(-100 * t)),
        line(source=lambda x, t: jnp.exp(-30 * (x - t) ** 2)),
        line(source=lambda x, t: 1.0 * (t < 2)),
    ],
)
def test_singular_starts_kinks_and_ripples_are_quiet(problem):
    assert_quiet(problem, TIME, SPACE)
    assert_quiet(problem, jf.Adaptive(1.0), SPACE)


@pytest.mark.parametrize("scheme", ["l2-1sigma", "radau"])
@pytest.mark.parametrize("problem", [driven, lambda f: line(source=f)])
def test_a_jump_warns_with_its_time_unless_it_is_a_break(problem, scheme):
    pulse = problem(lambda x, t: 1.0 * (3 * t < 1.2))
    assert_warns(r"jumps at t = 0\.4, .*breaks.*Piecewise", pulse, TIME, SPACE, scheme=scheme)
    assert_warns("jumps at", pulse, jf.Graded(1.0, 64, breaks=(0.41,)), SPACE, scheme=scheme)
    assert_warns("jumps at", pulse, jf.Steps(np.linspace(0, 1, 100)), SPACE, scheme=scheme)
    assert_quiet(pulse, jf.Graded(1.0, 64, breaks=(0.4,)), SPACE, scheme=scheme)
    assert_quiet(pulse, jf.Steps(np.linspace(0, 1, 101)), SPACE, scheme=scheme)
    assert_quiet(pulse, jf.Adaptive(1.0), SPACE)
    assert_quiet(problem(jf.Piecewise([0.4], [1.0, 0.0], along="t")), TIME, SPACE, scheme=scheme)


def test_a_break_matches_its_jump_in_float32():
    with jax.enable_x64(False):
        pulse = driven(lambda x, t: 1.0 * (t < 0.1 * 3))
        assert_quiet(pulse, jf.Graded(1.0, 64, breaks=(0.3,)), SPACE)
        assert_warns("jumps at t = 0.3,", pulse, TIME, SPACE)


def test_a_jump_is_seen_while_the_order_is_traced():
    def judge(alpha):
        assert_warns("jumps at", driven(lambda x, t: 1.0 * (t < 0.4), alpha), TIME, SPACE)

    jax.eval_shape(judge, 0.5)


@pytest.mark.parametrize("alpha", [0.5, 0.8, 1.0])
def test_a_pulse_of_seconds_in_a_record_of_days_warns_until_the_steps_can_follow_it(alpha):
    end, diffusion = 82 * HOURS, (82 * HOURS) ** -alpha
    pulse = driven(lambda x, t: 1.0 * (t < 18), alpha, diffusion=diffusion)
    pieces = driven(jf.Piecewise([18.0], [1.0, 0.0], along="t"), alpha, diffusion=diffusion)
    assert_warns("jumps at t = 18,", pulse, jf.Graded(end, 64), SPACE)
    assert_warns("tail will be wrong.*Adaptive", pulse, jf.Graded(end, 64, breaks=(18,)), SPACE)
    assert_warns("tail will be wrong", pieces, jf.Graded(end, 64), SPACE)
    assert_quiet(pulse, jf.Adaptive(end), SPACE)
    placed = np.r_[18 * np.linspace(0, 1, 33) ** 3, 18 + np.geomspace(1e-3, end - 18, 160)]
    assert_quiet(pulse, jf.Steps(placed), SPACE)
    assert_quiet(pulse, jf.Adaptive(end, breaks=(18,)), SPACE)
    assert_quiet(pieces, jf.Adaptive(end), SPACE)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "pulse",
    [
        lambda width: lambda x, t: 1.0 * (t > 0.6) * (t < 0.6 + width),
        lambda width: lambda x, t: 1.0 * (abs(t - 0.6 - width / 2) < width / 2) + t,
        lambda width: lambda x, t: 1.0 * (abs(60 * t - 36 - 30 * width) < 30 * width),
        lambda width: lambda x, t: x * jnp.exp(-((8 * (t - (0.6 + width / 2)) / width) ** 2)),
    ],
)
def test_a_pulse_that_a_mesh_could_pass_over_warns(pulse):
    for width in (1e-6, 1e-3):
        problem = line(source=pulse(width))
        assert_quiet(problem, jf.Adaptive(1.0), SPACE)
        assert_warns("source (jumps|has a pulse|changes too fast)", problem, TIME, SPACE)
        assert_quiet(problem, jf.Adaptive(1.0, breaks=(0.6, 0.6 + width)), SPACE)
    assert_quiet(line(source=pulse(0.02)), jf.Adaptive(1.0), SPACE)


def test_a_train_of_pulses_that_adaptive_could_pass_over_warns():
    def train(width):
        return line(source=lambda x, t: 1.0 * (t % 0.3 > 0.3 - width))

    assert_warns("pulse near t = 0.[5-9].*breaks", train(6e-4), jf.Adaptive(1.0), SPACE)
    breaks = np.add.outer([0.3, 0.6, 0.9], [-6e-4, 0]).ravel()
    assert_quiet(train(6e-4), jf.Adaptive(1.0, breaks=breaks), SPACE)
    assert_quiet(train(0.01), jf.Adaptive(1.0), SPACE)


@pytest.mark.parametrize(
    "time",
    [jf.Graded(2.0, 23, breaks=(1.5,)), jf.Steps(np.r_[0, 0.5, 0.51, np.arange(6, 21) / 10])],
)
def test_the_steps_that_are_judged_are_those_that_are_taken(time):
    stepper = advised(driven(jf.Piecewise([0.75], [0.0, 1.0], along="t")), time, SPACE).stepper

    @jax.jit
    def taken():
        mesh = time._mesh(stepper.new_breaks, jnp.array(0.6), Inspector())
        return mesh.times(), mesh.is_damped(mesh.addresses()[1][1:])

    (nodes, damped), timeline = taken(), stepper.timeline(0.6)
    np.testing.assert_allclose(timeline.nodes, nodes, rtol=1e-14)
    np.testing.assert_array_equal(timeline.rings, ~damped)


def test_values_beyond_float32_are_right_or_name_it():
    def peak(scale):
        problem = line(0.5, initial=lambda x: scale * jnp.sin(jnp.pi * x))
        return float(jf.solve(problem, TIME, SPACE).u[-1, 25]) / scale

    with jax.enable_x64(False):
        for scale in (1e22, 1e30, 1e37):
            try:
                value = peak(scale)
            except RuntimeError as error:
                assert "overflows float32" in str(error)
            else:  # E_{1/2}(-pi**2)
                assert value == pytest.approx(0.056875, rel=2e-3)
