"""Reductions of a scalar, records that miss the run, dates, and Robin's signs."""

import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from advice import assert_quiet, assert_warns, warnings_of
from jax import lax
from jax.scipy import special, stats
from support import SQUARE, sine

import jaxfrac as jf

TIME, SPACE = jf.Adaptive(10.0), jf.FiniteVolume(100)


def line(**fields):
    return jf.Problem((0, 1), 1.0, **fields)


def messages(problem, word):
    found = (str(warning.message) for warning in warnings_of(problem, TIME, SPACE))
    return [message for message in found if word in message]


REDUCTIONS = {
    "mean": jnp.mean,
    "method": lambda u: (2 * u**2).sum(),
    "quadrature": lambda u: jnp.sum(np.full(100, 0.01) * u**2),
    "weighted": lambda u: jnp.sum(u * np.linspace(0, 1, 100) * 0.01),
    "max": jnp.max,
    "std": jnp.std,
    "median": jnp.median,
    "norm": jnp.linalg.norm,
    "vdot": lambda u: jnp.vdot(u, u),
    "any": lambda u: jnp.any(u > 0.5),
    "argmax": jnp.argmax,
    "cumsum": jnp.cumsum,
    "logsumexp": jax.nn.logsumexp,
    "roll": lambda u: jnp.roll(u, 1) - u,
    "traced roll": lambda u: jnp.roll(u, jnp.array(1)),
    "flip": jnp.flip,
    "ravel": lambda u: u.ravel().mean(),
    "convolve": lambda u: jnp.convolve(jnp.atleast_1d(u), jnp.ones(3), "same")[1],
    "jit": jax.jit(lambda u: jnp.mean(u)),
    "cond": lambda u: lax.cond(u > 0, jnp.mean, jnp.sin, u),
    "loop": lambda u: lax.fori_loop(0, 2, lambda _, v: jnp.roll(v, 1), u),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_any_reduction_or_shift_of_u_warns(name):
    problem = line(nonlinear=lambda u, x, t: u * (1 - REDUCTIONS[name](u)))
    assert_warns("Nonlinear reduces or shifts u,.*pointwise.*other places", problem, TIME, SPACE)


def of_x(x):
    return 1 + x - jnp.mean(x)


def of_t(x, t):
    return 1 + jnp.cumsum(t)


def of_u(u, x, t):
    return jnp.max(u)


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (line(initial=of_x), "The initial value reduces or shifts x"),
        (line(initial_rate=of_x), "The initial rate"),
        (line(capacity=of_x), "The capacity"),
        (jf.Problem((0, 1), lambda x: of_x(x) / 2), "Alpha"),
        (line(diffusion=of_x), "The diffusion"),
        (line(diffusion=jf.Nonlinear(of_u)), "The diffusion reduces or shifts u"),
        (line(velocity=of_t), "The velocity reduces or shifts t"),
        (line(reaction=of_x), "The reaction"),
        (line(source=of_t), "The source"),
        (line(source=jf.Point(0.5, lambda t: jnp.sum(t))), "The source reduces or shifts t"),
        (line(boundary=jf.Flux(of_t)), "The left boundary value"),
        (line(boundary=jf.Flux(storage=of_x)), "The left wall's storage"),
        (line(boundary=jf.Robin(of_t, 1.0)), "The left Robin wall"),
        (line(memory=jf.Memory(of_t)), "A memory's kernel reduces or shifts lag"),
        (line(memory=jf.Memory(weight=of_x)), "A memory's weight"),
        (line(memory=jf.Memory(acts_on=jf.Nonlinear(of_u))), "A memory's acts_on"),
        (jf.models.fokker_planck(1.0, of_x, domain=(0, 1)), "The potential"),
        (
            jf.System({"a": line(), "b": line()}, lambda u, x, t: {"b": u["a"].mean()}),
            "In the member 'b': The coupling reduces or shifts u",
        ),
    ],
)
def test_a_reduction_warns_in_every_place(problem, start):
    assert messages(problem, "reduces")[0].startswith(start)


def test_a_reduction_warns_under_jit():
    def solve(rate):
        problem = line(nonlinear=lambda u, x, t: rate * jnp.mean(u))
        assert_warns("reduces", problem, TIME, SPACE)

    jax.eval_shape(solve, 1.0)


def network(x, in_size, out_size):
    return eqx.nn.MLP(in_size, out_size, 4, 1, jnp.tanh, key=jax.random.key(0))(x)


SOUND = {
    "stacked": lambda *point: jnp.prod(jnp.stack(point)),
    "listed": lambda x: jnp.linalg.norm(jnp.array([x - 0.5])),
    "series": lambda x: jnp.sum(jnp.sin(jnp.arange(1, 6) * x) / jnp.arange(1, 6)),
    "a term a cell": lambda x: jnp.sum(jnp.sin(jnp.arange(100.0) * x) * np.ones(100)),
    "factor": lambda x: jnp.sum(np.ones(3) * x),
    "one term": lambda x: jnp.sum(jnp.sin(np.ones(1) * x)),
    "mapped": lambda x: jax.vmap(lambda k: jnp.cos(k * x))(jnp.arange(3.0)).mean(),
    "network": lambda x: network(x.reshape(1), 1, 1).sum(),
    "scalar network": lambda x: jnp.sum(network(x, "scalar", "scalar")),
    "one weight": lambda x: np.ones(1) @ jnp.atleast_1d(x),
    "constant": lambda x: x * jnp.mean(jnp.array(2.0)),
    "gradient": jax.grad(lambda x: jnp.sum(x**3) + jnp.sum(jnp.ones(3) * x)),
    "tables": lambda x: jnp.interp(x, np.arange(2.0), np.ones(2)) + jnp.polyval(np.ones(1), x),
    "choices": lambda x: jnp.select([x < 2], [x]) + jnp.piecewise(x, [x < 2], [jnp.sin, 0.0]),
    "search": lambda x: jnp.searchsorted(np.array([2.0]), x, method="compare_all") + jnp.dot(x, x),
    "special": lambda x: special.gamma(1 + x) + stats.norm.cdf(x) + jax.nn.softplus(x) + jnp.i0(x),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_reduction_of_an_array_that_the_function_builds_is_quiet(name):
    assert messages(line(initial=SOUND[name]), "reduces") == []


def logged(times):
    return jf.Gridded(np.linspace(1, 2, len(times)), t=times)


EPOCH, HALF, WHOLE = 1.7e9 + np.arange(11.0), np.linspace(0, 5, 11), np.linspace(0, 10, 11)


@pytest.mark.parametrize("times", [EPOCH, HALF, HALF + 5, HALF - 20, WHOLE / 60, [0.0, 9.0]])
def test_a_record_that_does_not_cover_the_run_warns(times):
    problem = line(boundary=jf.Dirichlet(logged(times)))
    assert_warns("does not cover the run.*from 0 to 10.*subtract the start", problem, TIME, SPACE)


@pytest.mark.parametrize(
    "problem",
    [
        line(source=logged(HALF)),
        line(source=jf.Gridded(np.ones((11, 2)), t=HALF, x=[0, 1])),
        line(source=[jf.Point(0.2), jf.Point(0.5, logged(HALF))]),
        line(diffusion=logged(HALF)),
        line(boundary=jf.Robin(logged(HALF), 1.0)),
        line(memory=jf.Memory(logged(HALF))),
        line(source=jf.Piecewise(EPOCH, np.arange(12), along="t")),
        line(source=lambda x, t: jnp.interp(t, EPOCH, WHOLE)),
        line(source=lambda x, t: jnp.interp(60 * t, jnp.array(list(WHOLE)), WHOLE)),
        line(initial=jf.Gridded(WHOLE, x=5e5 + WHOLE)),
        line(initial=jf.Gridded(WHOLE, x=WHOLE / 1e4)),
        jf.System({"a": line(), "b": line(source=logged(HALF))}, lambda u, x, t: {}),
    ],
)
def test_a_short_record_warns_in_every_place(problem):
    assert len(messages(problem, "does not cover")) == 1


@pytest.mark.parametrize(
    "source",
    [
        logged(WHOLE),
        logged(3 * WHOLE - 5),
        logged([*HALF, 10.0]),
        logged(np.linspace(0.25, 9.75, 39)),
        jf.Piecewise([1e3], [1.0, 0.0], along="t"),
        jf.Gridded(WHOLE, x=np.linspace(0.3, 0.6, 11)),
        lambda x, t: jnp.interp(t / 2, HALF, WHOLE) + jnp.interp(t % 5, HALF, WHOLE),
        lambda x, t: jnp.interp(t, HALF, WHOLE, right=0.0) + jnp.interp(t, HALF, WHOLE, period=6),
    ],
)
def test_a_record_that_covers_the_run_is_quiet(source):
    assert messages(line(source=source), "does not cover") == []


DURATIONS = np.array([1, 2], "timedelta64[s]")
DATES = np.datetime64("2020-01-01") + DURATIONS


@pytest.mark.parametrize(
    "times",
    [
        DURATIONS,
        DURATIONS.astype("timedelta64[ns]"),
        DATES,
        [datetime.timedelta(1), datetime.timedelta(2)],
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        [0.5, DURATIONS[1]],
        pd.to_timedelta(DURATIONS),
        pd.Series(DATES).dt.tz_localize("UTC"),
    ],
)
def test_dates_and_durations_are_refused_everywhere(times):
    solution = jf.solve(line(initial=sine), jf.Graded(3.0, 4, breaks=(0,)), jf.FiniteDifference(4))
    for call in (
        lambda: jf.Gridded([1, 2], t=times),
        lambda: jf.Gridded([1, 2], x=times),
        lambda: jf.Piecewise(times, [1, 2, 3], along="t"),
        lambda: jf.Steps(times),
        lambda: jf.Adaptive(times[1]),
        lambda: jf.Adaptive(3.0, breaks=times),
        lambda: jf.Graded(times[1], 8),
        lambda: jf.Graded(3.0, 8, breaks=times),
        lambda: jf.Problem(times, 1.0),
        lambda: jf.FiniteVolume(edges=times),
        lambda: jf.solve(line(), TIME, SPACE, save_at=times),
        lambda: solution(0.5, times),
    ):
        with pytest.raises(TypeError, match=r"dates or durations.*np\.timedelta64\(1, 's'\)"):
            call()


@pytest.mark.parametrize(
    "problem",
    [
        line(boundary=jf.Robin(-2.0, 1.0, -2.0 * 300)),
        line(boundary={"left": jf.Robin(2.0, -1.0), "right": jf.Dirichlet()}),
        line(boundary=jf.Robin(lambda x, t: 5 - t, 1.0)),
        line(boundary=jf.Robin(-2.0, 1.0), diffusion=jf.Nonlinear(lambda u, x, t: 1 + u)),
        line(boundary={"left": jf.Dirichlet(), "right": jf.Robin(-3.0, 1.0)}, velocity=1.0),
        jf.Problem(SQUARE, 1.0, boundary=jf.Robin(lambda x, y, t: x - 0.5, 1.0)),
    ],
)
def test_a_robin_wall_that_feeds_its_own_growth_warns(problem):
    assert_warns(r"opposite signs.*Robin\(h, k, h \* air\)", problem, TIME, SPACE)


@pytest.mark.parametrize(
    "problem",
    [
        line(boundary=jf.Robin(2.0, 1.0, 2.0 * 300)),
        line(boundary=jf.Robin(-2.0, -1.0, -2.0 * 300)),
        line(boundary={"left": jf.Robin(2.0, 1.0), "right": jf.Robin(2.0, -1.0)}, velocity=2.0),
    ],
)
def test_a_robin_wall_that_cools_or_seals_is_quiet(problem):
    assert_quiet(problem, jf.Adaptive(1e4), SPACE)
