"""Recorded functions are equal when only their numbers differ, and never when more does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import special, stats
from numpy.testing import assert_allclose

from jaxfrac import Observations, fit
from jaxfrac._core.internals.program import record
from jaxfrac._core.internals.recording import Recording

T = np.arange(1.0, 6.0)
X = np.array([0.2, 0.7, 1.3])


def derivatives(function, x, order=2):
    results = [function(x)]
    for _ in range(order):
        function = jax.grad(function)
        results.append(function(x))
    return jnp.stack(results)


class Compiled:
    """Stands for the solver: a jitted function of a recorded field, which counts its traces."""

    def __init__(self, order=2):
        self.traces = 0

        def run(program, constants, points):
            self.traces += 1

            def field(x):
                return program(constants, [x])

            return jax.vmap(lambda x: derivatives(field, x, order))(points)

        self._run = jax.jit(run, static_argnums=0)

    def __call__(self, function):
        return self._run(*record(function, 1)[0], X)


def with_slope(slope, function=jnp.floor):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return wrapped


def with_backward_slope(slope):
    wrapped = jax.custom_vjp(lambda x: x)
    wrapped.defvjp(lambda x: (x, None), lambda _, weight: (slope() * weight,))
    return wrapped


WITH_A_NUMBER = {
    "erfcx": lambda c, x: special.erfcx(c * x),
    "xlogy": lambda c, x: special.xlogy(c, x),
    "log_ndtr": lambda c, x: special.log_ndtr(c * x),
    "gamma.pdf": lambda c, x: stats.gamma.pdf(x, c),
    "relu": lambda c, x: jax.nn.relu(c * x - 1) ** 3,
    "softplus": lambda c, x: jax.nn.softplus(c * x),
    "logaddexp": lambda c, x: jnp.logaddexp(c, x),
    "interp": lambda c, x: jnp.interp(x, np.array([0, 1, c]), np.array([c, 0, 1])),
    "piecewise": lambda c, x: jnp.piecewise(x, [x < c / 4], [lambda x: c * x**3, c]),
    "cond": lambda c, x: lax.cond(x < 1, lambda: jnp.sin(c * x), lambda: x**c),
    "switch": lambda c, x: lax.switch((2 * x).astype(int), [jnp.sin, lambda x: c / x], x),
    "jit": lambda c, x: jax.jit(lambda x: jax.jit(lambda y: special.erfcx(c * y))(x) * c)(x),
    "checkpoint": lambda c, x: jax.checkpoint(lambda x: jnp.exp(c * x))(x),
    "loop": lambda c, x: lax.fori_loop(0, 3, lambda k, total: c * total * x + k, 1.0),
    "scan": lambda c, x: lax.scan(lambda a, b: (a * x + c, a * b), x, T, reverse=True)[1].sum(),
    "own rule": lambda c, x: with_slope(jnp.cos, jnp.sin)(c * x),
}


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("name", WITH_A_NUMBER)
def test_a_new_number_compiles_nothing_and_has_its_derivatives(name):
    compiled, function = Compiled(), WITH_A_NUMBER[name]
    compiled(lambda x: function(2.5, x))
    computed = compiled(lambda x: function(3.5, x))
    assert compiled.traces == 1
    direct = jax.jit(jax.vmap(lambda x: derivatives(lambda x: function(3.5, x), x)))
    assert_allclose(computed, direct(X), rtol=1e-11, atol=1e-14)


def test_a_new_number_in_a_while_loop_compiles_nothing():
    def doubling(limit, factor):
        return lambda x: lax.while_loop(lambda y: y < limit * x, lambda y: factor * y + x, x)

    compiled = Compiled(order=0)
    assert_allclose(compiled(doubling(5.0, 2.0))[:, 0], 7 * X)
    assert_allclose(compiled(doubling(10.0, 3.0))[:, 0], 13 * X)
    assert compiled.traces == 1


def test_a_traced_number_inside_a_branch_has_its_derivative():
    def value(c):
        [(program, constants)] = record(lambda x: WITH_A_NUMBER["piecewise"](c * c, x), 1)
        return program(constants, [np.float64(0.5)])

    assert_allclose(derivatives(value, 2.0), np.array([4, 4, 2]) / 8)


def test_two_rules_round_one_function_named_relu_give_two_gradients():
    @jax.jit
    def relu(x):
        return jnp.maximum(x, 0)

    compiled = Compiled(order=1)
    for function in relu, jax.nn.relu:
        for slope in 2.0, 3.0:
            assert_allclose(compiled(with_slope(lambda x, s=slope: s, function))[:, 1], slope)


def test_rules_that_differ_only_in_the_second_derivative_are_told_apart():
    compiled = Compiled()
    for curvature in 2.0, 3.0:
        function = with_slope(with_slope(lambda x, c=curvature: c))
        assert_allclose(compiled(function)[:, 2], curvature)


def test_rules_that_differ_only_when_one_tangent_is_zero_are_told_apart():
    def product(slope):
        def rule(primals, tangents):
            alone = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
            return primals[0] * primals[1], (slope if alone else 1.0) * tangents[0]

        function = jax.custom_jvp(lambda a, b: a * b)
        function.defjvp(rule, symbolic_zeros=True)
        return lambda x: function(x, 5.0)

    compiled = Compiled(order=1)
    assert [compiled(product(slope))[0, 1] for slope in (2.0, 3.0)] == [2, 3]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_a_change_to_what_a_backward_rule_reads_is_seen(wrap):
    compiled, slope = Compiled(order=1), [0.0]
    function = wrap(with_backward_slope(lambda: slope[0]))
    for slope[0] in 2.0, 3.0:
        assert_allclose(compiled(function)[:, 1], slope[0])


def test_a_rule_that_fails_does_not_stop_the_values():
    assert_allclose(Compiled(order=0)(with_slope(lambda x: 1 / 0))[:, 0], np.floor(X))


def test_rules_that_never_repeat_are_recorded():
    def ladder(n):
        return with_slope(lambda x: n * ladder(n + 1)(x), lambda x: x)

    assert_allclose(Compiled()(ladder(2.0)), np.stack([X, 2 * X, 6 * X], axis=1))


def test_callbacks_are_told_apart():
    compiled = Compiled(order=0)
    for gain in 2.0, 3.0:

        def function(x, gain=gain):
            return jax.pure_callback(lambda x: gain * np.asarray(x), x, x, vmap_method="sequential")

        assert_allclose(compiled(function)[:, 0], gain * X)


READERS = {
    "bare": lambda g: lambda x: g * x,
    "jit": lambda g: jax.jit(lambda x: g * x),
    "cond": lambda g: lambda x: lax.cond(x.sum() > 0, lambda: g * x, lambda: x),
    "rule": lambda g: with_slope(lambda x: g, lambda x: 2 * x),
}


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("name", READERS)
def test_an_equal_trace_does_not_read_an_array_that_has_changed(name, shape):
    def recorded(gain):
        def function(x):
            return READERS[name](gain)(x.reshape(shape)).sum()

        [(program, constants)] = record(function, 1)
        return (program, constants), Recording(function, np.float64(1))

    old_gain = np.full(shape, 2.0)
    (old_program, _), old = recorded(old_gain)
    (program, constants), new = recorded(np.full(shape, 2.0))
    assert (old_program, old) == (program, new)
    old_gain[...] = 3
    program, recording = (
        old_program if old_program == program else program,
        old if old == new else new,
    )
    assert jax.grad(lambda x: program(constants, [x]))(1.0) == jax.grad(recording)(1.0) == 2


def test_a_change_in_place_to_an_array_that_a_jitted_function_reads_is_seen():
    gain = np.array(2.0)
    function = jax.jit(lambda x: gain * x)
    old = Recording(function, T)
    gain[...] = 3
    assert Recording(function, T) != old
    with pytest.raises(RuntimeError, match="changed in place"):
        old(T)


def test_a_fit_does_not_use_the_scalar_of_an_earlier_model():
    def model(gain):
        return lambda a: a * gain * T

    data, gain = Observations(t=T, x=0, u=12 * T), np.array(2.0)
    assert_allclose(fit(model(gain), 1.0, data).params, 6)
    gain[...] = 3
    assert_allclose(fit(model(np.array(2.0)), 1.0, data, optimizer=optax.lbfgs()).params, 6)


def test_the_same_function_is_traced_anew():
    gain = [0.0]

    def function(x):
        return gain[0] * x

    for gain[0] in 2.0, 3.0:
        assert record(function, 1)[0][1] == (gain[0],)
        assert Recording(function, 1.0)(1.0) == gain[0]


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        (jax.enable_x64, (True, False)),
        (jax.default_matmul_precision, ("highest", "bfloat16")),
        (jax.threefry_partitionable, (True, False)),
    ],
)
def test_recordings_under_other_settings_differ(setting, values):
    def under(value):
        with setting(value):
            return Recording(lambda x: x @ jax.random.normal(jax.random.key(0), (5,)), T)

    assert under(values[0]) == under(values[0]) != under(values[1])


def test_a_root_inside_a_branch_has_a_finite_slope_at_zero():
    def value(tau, exempt):
        [(program, constants)] = record(
            lambda t: lax.cond(t < 1, lambda: (t / tau) ** 0.5, lambda: t), 1
        )
        return program.with_capped_roots(exempt)(constants, [np.float64(0)])

    assert jax.grad(value)(2.0, set()) == 0
    assert np.isnan(jax.grad(value)(2.0, {0}))


W, A = 0.375, 7.25


@pytest.mark.parametrize(
    ("function", "moving", "without_derivative"),
    [
        (lambda x, t: A * (x < W), {W}, {W}),
        (lambda x, t: jnp.where(x < W, A, t), {W}, {W}),
        (lambda x, t: jnp.where(x < W, W, A), {W}, {W}),  # Each literal is a constant of its own.
        (lambda x, t: A * jnp.heaviside(x - W, 0.5), {W}, {W}),
        (lambda x, t: jnp.piecewise(x, [x < W], [lambda x: A * x, jnp.sin]), {W}, {W}),
        (lambda x, t: lax.cond(x < W, lambda: A * t, lambda: t), {W}, {W}),
        (lambda x, t: lax.cond(t < A, lambda: jnp.sign(x - W), lambda: t), {W}, {W}),
        (lambda x, t: A * jnp.floor(x / W) + jnp.round(t), {W}, {W}),
        (lambda x, t: A * (x / W).astype(int), {W}, {W}),
        (lambda x, t: jnp.array([A, t])[jnp.searchsorted(np.array([W]), x)], {W}, {W}),
        (lambda x, t: (lambda y: A * y * (y > 0))(x - W), {W}, set()),
        (lambda x, t: A * (x % W), {W}, set()),
        (lambda x, t: with_slope(jnp.cos)(x / W), {W}, set()),
        (lambda x, t: lax.fori_loop(0, 3, lambda k, y: A * t + (y < W), x), {W, A}, {W}),
        (lambda x, t: lax.while_loop(lambda y: y < W, jnp.exp, x), {W}, {W}),
        (lambda x, t: x * (t < W), set(), set()),
        (lambda x, t: jnp.abs(x - W) + jax.nn.relu(x - A), set(), set()),
        (lambda x, t: jax.nn.softplus(x / W) + special.erfcx(A * x), set(), set()),
        (lambda x, t: lax.fori_loop(0, 3, lambda k, y: A * y + W, x), set(), set()),
        (lambda x, t: [x < W, A * x][1], set(), set()),
    ],
)
def test_the_constants_that_move_a_jump_are_found(function, moving, without_derivative):
    [(program, constants)] = record(function, 2)
    found = [{constants[i].flat[0] for i in indices} & {W, A} for indices in program.jumps(0)]
    assert found == [moving, without_derivative]


def test_a_traced_constant_that_also_sets_a_height_has_a_derivative():
    def check(w):
        [(program, constants)] = record(lambda x, t: jnp.where(t < w, w, x), 2)
        assert len(constants) == 1
        assert (program.jumps(-1), program.jumps(0)) == (({0}, set()), (set(), set()))

    jax.eval_shape(check, W)
