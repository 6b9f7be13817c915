"""Many points in one problem."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from advice import assert_warns

import jaxfrac as jf

SQUARE = [(0, 1), (0, 1)]


def wells(count):
    """Steady rates, decaying ones and schedules, in turn."""
    random = np.random.default_rng(0)
    kinds = (
        lambda a: a,
        lambda a: lambda t: a * jnp.exp(-a * t),
        lambda a: jf.Piecewise([0.5], [a, -a / 2], along="t"),
    )
    places, sizes = random.uniform(0, 1, (count, 2)), random.uniform(0.5, 2, count)
    points = [jf.Point(places[k], kinds[k % 3](sizes[k])) for k in range(count)]
    return points, sizes[0::3].sum() + (1 - np.exp(-sizes[1::3])).sum() + sizes[2::3].sum() / 4


def test_the_program_does_not_grow_with_the_points():
    def size(count):
        start = [jf.Point(point.at, 2.0) for point in wells(count)[0]]
        problem = jf.Problem(SQUARE, 0.7, source=wells(count)[0], initial=start)
        program = jax.make_jaxpr(lambda: jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(8)).u)
        return str(program()).count(" = ")

    assert size(60) < 1.02 * size(6)


@pytest.mark.sweep
def test_many_points_put_in_their_total():
    source, total = wells(60)
    start = [jf.Point(point.at, 0.25) for point in source]
    walls = {"left": jf.Flux(), "right": jf.Flux(), "bottom": jf.Periodic(), "top": jf.Periodic()}
    problem = jf.Problem(SQUARE, 1.0, source=source, initial=start, boundary=walls)
    solution = jf.solve(problem, jf.Adaptive(1.0, 1e-6), jf.FiniteVolume(8))
    np.testing.assert_allclose(solution.integral(np.array([0, 1.0])), [15, 15 + total], rtol=1e-7)


def test_each_point_keeps_its_own_place_rate_and_derivatives():
    def steady(places, rates):
        source = [
            jf.Point(at, lambda t, rate=rate: rate * (1 - jnp.exp(-t)))
            for at, rate in zip(places, rates, strict=True)
        ]
        problem = jf.Problem((0, 1), 1.0, source=source)
        return jf.solve(problem, jf.Graded(200.0, 16), jf.FiniteVolume(20), scheme="l1")(0.525, 200)

    def green(places, rates):
        return rates @ (jnp.minimum(places, 0.525) * (1 - jnp.maximum(places, 0.525)))

    given = jnp.array([0.01, 0.33, 0.8]), jnp.array([1.0, -2.0, 5.0])
    found, exact = (jax.value_and_grad(f, (0, 1))(*given) for f in (steady, green))
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(exact)))


def test_one_rate_among_many_is_still_checked():
    def pumped(off):
        source = [jf.Point(0.3, lambda t, end=end: 1.0 * (t < end)) for end in (2.0, off, 3.0)]
        return jf.Problem((0, 1), 1.0, source=source), jf.Graded(1.0, 8), jf.FiniteVolume(8)

    assert_warns("source jumps at t = 0.4", *pumped(0.4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.make_jaxpr(jax.grad(jax.jit(lambda off: jf.solve(*pumped(off)).u.sum())))(0.4)
    assert any("position is being differentiated" in str(w.message) for w in caught)
