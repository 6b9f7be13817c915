"""A solution or a problem that holds a recorded function pickles without the Python function."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose
from stored.store_media import readings
from test_pickles import names_in

import jaxfrac as jf
from jaxfrac._model.recording import to_formula

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # The grids are tiny.


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


@jax.custom_jvp
def straight_through(x):
    return x


straight_through.defjvps(lambda tangent, *_: 2 * tangent)

KNOTS = np.array([0.0, 0.3, 1.0])
FUNCTIONS = {
    "where": lambda x: jnp.where(x < 0.4, 1.0, jnp.exp(-x) ** 2),
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    "network": lambda x: jnp.tanh(KNOTS * x + 1) @ jax.nn.softplus(KNOTS) + jax.nn.relu(x - 0.5),
    "special": lambda x: special.erfc(x) + special.gamma(1 + x) + jnp.heaviside(x - 0.4, 0.5),
    "index": lambda x: jnp.asarray(KNOTS)[jnp.floor(2.9 * x).astype(int)] * x + x % 0.3,
    "branch": lambda x: jnp.piecewise(x, [x < 0.4], [jnp.sin, lambda x: jnp.stack([x, x]).sum()]),
    "loops": lambda x: lax.while_loop(
        lambda y: y < 3, lambda y: 2 * y, lax.fori_loop(0, 3, lambda _, y: y * x + 1, x)
    ),
}


@pytest.mark.parametrize("name", ["network", "special"])
def test_a_function_with_derivative_rules_keeps_its_values(name):
    function, x = FUNCTIONS[name], jnp.array([0.1, 0.45, 0.8])
    loaded = round_trip(round_trip(to_formula("p", function, ("x",))))
    assert_allclose(jax.jit(lambda x: loaded(x))(x), jax.jit(jax.vmap(function))(x), rtol=1e-13)


@pytest.mark.parametrize("name", ["where", "interp", "index", "branch", "loops"])
def test_a_function_keeps_its_values_and_slopes(name):
    function, x = FUNCTIONS[name], jnp.array([0.1, 0.45, 0.8])
    loaded = round_trip(round_trip(to_formula("p", function, ("x",))))
    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(f, (x,), (jnp.ones(3),)))(x)
        for f in (loaded, jax.vmap(function))
    )
    assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("name", ["where", "index"])
@pytest.mark.parametrize("stored_in_double", [True, False])
def test_a_function_opens_in_the_other_precision(name, stored_in_double):
    x = np.array([0.1, 0.45, 0.8])
    with jax.enable_x64(stored_in_double):
        written = pickle.dumps(to_formula("p", FUNCTIONS[name], ("x",)))
    with jax.enable_x64(not stored_in_double):
        found = jax.jit(lambda x: pickle.loads(written)(x))(x)
    assert found.dtype == (np.float32 if stored_in_double else np.float64)
    assert_allclose(found, jax.vmap(FUNCTIONS[name])(x), rtol=1e-6)


def test_a_derivative_rule_is_kept_by_a_copy_and_left_behind_by_a_pickle():
    formula = to_formula("p", lambda x: 3 * straight_through(x), ("x",))
    assert jax.grad(copy.deepcopy(formula))(0.5) == 6
    for loaded in (round_trip(formula), round_trip(round_trip(formula))):
        assert loaded(0.5) == 1.5
        with pytest.raises(NotImplementedError, match="lost a custom derivative rule"):
            jax.grad(loaded)(0.5)


def test_a_function_of_bits_is_refused_in_the_other_precision():
    written = pickle.dumps(to_formula("p", lambda x: 1.0 * jnp.signbit(x), ("x",)))
    assert pickle.loads(written)(-0.5) == 1
    with jax.enable_x64(False), pytest.raises(pickle.UnpicklingError, match="jax_enable_x64"):
        pickle.loads(written)


def test_a_function_that_calls_python_is_refused():
    def outside(x):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(pickle.PicklingError, match=r"pure_callback.*Gridded"):
        pickle.dumps(to_formula("p", outside, ("x",)))


@pytest.mark.parametrize(
    ("diffusion", "space", "options"),
    [
        (lambda x, t: jnp.where(x < 0.4, jax.nn.softplus(x), 0.1 + t), jf.FiniteVolume(6), {}),
        pytest.param(
            jf.Nonlinear(lambda u, x, t: 1 + u**2),
            jf.Haar(8),
            {"scheme": "radau"},
            marks=pytest.mark.sweep,
        ),
    ],
    ids=["volumes", "nonlinear"],
)
def test_a_solution_is_read_as_before(diffusion, space, options):
    problem = jf.Problem((0, 1), 0.7, diffusion=diffusion, velocity=lambda x, t: x * t, source=1.0)
    solution = jf.solve(problem, jf.Graded(1.0, 4), space, **options)
    assert names_in(solution) == {"jaxfrac._storage.load"}
    for found, expected in zip(readings(round_trip(solution)), readings(solution), strict=True):
        assert_allclose(found, expected, rtol=1e-13)


def test_a_problem_with_a_potential_solves_as_before():
    problem = jf.models.fokker_planck(
        0.6, lambda x: jax.nn.relu(x - 0.4), domain=(0, 1), initial=1.0, boundary=jf.Flux()
    )
    found, expected = (
        jf.solve(each, jf.Graded(1.0, 4), jf.FiniteVolume(6)).u
        for each in (round_trip(problem), problem)
    )
    assert_allclose(found, expected, rtol=1e-13)
