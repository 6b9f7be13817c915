"""A derivative that misses the motion of a jump warns, and one that is right does not."""

import warnings

import jax
import jax.numpy as jnp
import pytest
from advice import advised
from support import SQUARE

import jaxfrac as jf
from jaxfrac._core.internals.recording import Recording

TIME, SPACE = jf.Graded(1.5, 64), jf.FiniteDifference(100)
DERIVATIVES = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jit of grad": lambda f: jax.make_jaxpr(jax.grad(f)),
    "grad of jit": lambda f: jax.make_jaxpr(jax.grad(jax.jit(f))),
    "vmap of grad": lambda f: lambda w: jax.eval_shape(jax.vmap(jax.grad(f)), jnp.full(2, w)),
}
in_every_way = pytest.mark.parametrize("derivative", DERIVATIVES.values(), ids=DERIVATIVES)


def messages(transformation, request):
    """`request(w)` gives a solve's arguments. What it would run is summed, in place of running."""

    def outcome(w):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(advised(*request(w))))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        transformation(outcome)(0.305)
    return " ".join(str(w.message) for w in caught if "differentiated" in str(w.message))


def starting_from(initial):
    def request(w):
        problem = jf.Problem((0, 1), 0.7, initial=lambda x: initial(x, w), boundary=jf.Neumann())
        return problem, TIME, SPACE

    return request


def pulse(end, time):
    walls = {"left": jf.Dirichlet(lambda x, t: 1.0 * (t < end)), "right": jf.Neumann()}
    return jf.Problem((0, 1), 0.7, diffusion=0.2, boundary=walls), time, SPACE


def test_the_gradient_of_a_solve_warns_and_its_value_does_not():
    def outcome(w):
        problem, _, space = starting_from(lambda x, w: 1.0 * (x < w))(w)
        return jf.solve(problem, jf.Graded(1.0, 4), space).u[-1, 50]

    jax.eval_shape(outcome, 0.305)
    with pytest.warns(UserWarning, match="initial value has a jump in x.*Piecewise on FiniteVol"):
        jax.eval_shape(lambda w: jax.jvp(outcome, (w,), (w,)), 0.305)


@in_every_way
@pytest.mark.parametrize(
    "initial",
    [
        lambda x, w: 1.0 * (x < w),
        lambda x, w: jnp.where(abs(x - 0.5) < w, 1 / w, 0.0),
        lambda x, w: jnp.heaviside(x - w, 0.5) * jnp.exp(w - x),
        lambda x, w: jnp.floor(x / w),
    ],
)
def test_a_jump_in_space_that_moves_warns(derivative, initial):
    assert "jump in x" in messages(derivative, starting_from(initial))


@in_every_way
@pytest.mark.parametrize(
    "initial",
    [
        lambda x, w: abs(x - w) + jax.nn.relu(x - w) + jnp.maximum(x, w) + jnp.clip(x, w, 2 * w),
        lambda x, w: jnp.where(x < w, w - x, 0.0),
        lambda x, w: jnp.where(x < w, x / w, (1 - x) / (1 - w)) + (x > 0.7),
        lambda x, w: w * (x < 0.5),
        lambda x, w: jnp.tanh((x - w) / 0.05) + jax.nn.softplus(x - w) + jnp.sinc(x - w),
    ],
)
def test_a_continuous_function_or_a_fixed_jump_is_quiet(derivative, initial):
    assert not messages(derivative, starting_from(initial))


def test_a_jump_that_is_traced_but_not_differentiated_is_quiet():
    request = starting_from(lambda x, w: 1.0 * (x < w))
    assert not messages(jax.make_jaxpr, request)
    assert not messages(lambda f: lambda w: Recording(f, w), request)
    assert not messages(
        lambda f: jax.make_jaxpr(jax.grad(lambda a, w=1: a * jax.jit(f)(0.3))), request
    )


@in_every_way
def test_a_disc_that_grows_and_layers_that_move(derivative):
    def disc(radius):
        def source(x, y, t):
            return 1.0 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 < radius**2)

        return jf.Problem(SQUARE, 0.7, source=source), TIME, jf.FiniteVolume(32)

    def layers(edge):
        return (
            jf.Problem((0, 1), 0.7, initial=jf.Piecewise([edge], [1, 0])),
            TIME,
            jf.FiniteVolume(32),
        )

    assert "source has a jump" in messages(derivative, disc)
    assert not messages(derivative, layers)


@in_every_way
@pytest.mark.parametrize(
    "mesh", [lambda breaks: jf.Graded(1.5, 64, breaks=breaks), lambda b: jf.Adaptive(1.5, breaks=b)]
)
def test_a_jump_in_time_warns_unless_a_break_moves_with_it(derivative, mesh):
    for breaks in [(), (0.305,)]:
        found = messages(derivative, lambda end, breaks=breaks: pulse(end, mesh(breaks)))
        assert "left boundary value has a jump in t" in found and "in breaks" in found
    assert not messages(derivative, lambda end: pulse(end, mesh((end,))))


def test_with_known_values_the_break_must_be_the_jump_and_the_jump_must_be_in_the_run():
    assert messages(jax.grad, lambda end: pulse(end, jf.Graded(1.5, 64, breaks=(2 * end,))))
    assert not messages(jax.grad, lambda end: pulse(end + 2, TIME))
