"""A diffusion that is zero on a wall, in a layer or everywhere, or is merely tiny."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("ignore:.*finite volumes upwind")
FORMS = [True, pytest.param(False, marks=pytest.mark.sweep)]


@pytest.mark.parametrize("conservative", FORMS)
def test_a_diffusion_may_vanish_on_the_walls(conservative):
    """Legendre's polynomial of degree 2 decays at the rate 6; x (1 - x) without the form, at 2."""
    shape, rate = (lambda x: 6 * x * (x - 1) + 1, 6) if conservative else (lambda x: x * (1 - x), 2)
    fields = {"diffusion": lambda x: x * (1 - x), "initial": shape, "conservative": conservative}
    walls = jf.Flux() if conservative else jf.Dirichlet()
    solution = jf.solve(
        jf.Problem((0, 1), 1.0, boundary=walls, **fields), jf.Graded(0.2, 64), jf.FiniteVolume(100)
    )
    x = np.linspace(0.02, 0.98, 25)
    np.testing.assert_allclose(solution(x, 0.2), shape(x) * np.exp(-0.2 * rate), atol=2e-3)


@pytest.mark.sweep
def test_rounding_does_not_make_a_diffusion_negative_on_a_wall():
    with jax.enable_x64(False):
        fields = {"diffusion": lambda x: jnp.sin(jnp.pi * x), "initial": lambda x: x}
        problem = jf.Problem((0, 1), 1.0, boundary=jf.Flux(), conservative=True, **fields)
        final = jf.solve(problem, jf.Graded(20.0, 64), jf.FiniteVolume(20), scheme="l1").u[-1]
    np.testing.assert_allclose(final, 0.5, atol=1e-4)


@pytest.mark.parametrize("conservative", FORMS)
@pytest.mark.parametrize("zero", [0.0, pytest.param(jnp.zeros(()), marks=pytest.mark.sweep)])
@pytest.mark.parametrize(
    "inlet",
    [
        jf.Dirichlet(1.0),
        pytest.param(jf.Robin(2.0, 1.0, 2.0), marks=pytest.mark.sweep),
        pytest.param(jf.Flux(1.0), marks=pytest.mark.sweep),
    ],
    ids=["held", "robin", "flux"],
)
def test_pure_advection_reaches_the_outlet(conservative, zero, inlet):
    """With a speed of 1 and a decay of 0.5, the steady state is exp(-x / 2)."""
    walls = {"left": inlet, "right": jf.Dirichlet()}
    fields = {"velocity": 1.0, "reaction": 0.5, "boundary": walls, "conservative": conservative}
    problem = jf.Problem((0, 1), 1.0, diffusion=zero, **fields)
    solution = jf.solve(problem, jf.Graded(30.0, 32), jf.FiniteVolume(200), scheme="l1")
    x = np.linspace(0, 1, 7)
    for values in solution(x, 30.0), solution.flux(x, 30.0):
        np.testing.assert_allclose(values, np.exp(-x / 2), rtol=2e-3)


@pytest.mark.sweep
def test_u_is_read_between_cells_where_a_varying_flow_is_upwinded():
    walls = {"left": jf.Dirichlet(1.0), "right": jf.Neumann()}
    fields = {"velocity": lambda x: 1 + x, "boundary": walls, "conservative": True}
    problem = jf.Problem((0, 1), 1.0, diffusion=1e-12, **fields)
    solution = jf.solve(problem, jf.Graded(30.0, 32), jf.FiniteVolume(200), scheme="l1")
    x = np.linspace(0.1, 0.9, 7)
    np.testing.assert_allclose(solution(x, 30.0), 1 / (1 + x), rtol=3e-3)


def test_a_layer_without_diffusion_is_a_barrier():
    def final(p):
        layers = jf.Piecewise([0.4, 0.6], jnp.array([1.0, p, 1.0]))
        walls = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet(3.0)}
        problem = jf.Problem((0, 1), 1.0, diffusion=layers, boundary=walls, conservative=True)
        solution = jf.solve(problem, jf.Graded(1e3, 32), jf.FiniteVolume(10), scheme="l1")
        return solution(np.array([0.2, 0.39, 0.5, 0.61, 1.0]), 1e3)

    values, slopes = jax.jvp(final, (jnp.zeros(()),), (jnp.ones(()),))
    np.testing.assert_allclose(values, [1, 1, 0, 3, 3], atol=1e-9)
    # The first cell of the layer, at 0, draws p / 0.05 from the left wall through x.
    np.testing.assert_allclose(slopes[0], -0.2 / 0.05, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("time", [jf.Adaptive(1.0), jf.Graded(1.0, 64)], ids=["adaptive", "graded"])
@pytest.mark.parametrize("zero", [0.0, np.zeros((4, 4))], ids=["plain", "array"])
def test_without_any_transport_each_cell_decays_alone(time, zero):
    problem = jf.Problem([(0, 1)] * 2, 1.0, diffusion=zero, reaction=1.0, initial=lambda x, y: 1.0)
    solution = jf.solve(problem, time, jf.FiniteVolume(4))
    np.testing.assert_allclose(solution(np.array([0, 0.3]), 1.0, 1.0), np.exp(-1), rtol=1e-3)


@pytest.mark.parametrize("space", [jf.FiniteDifference(8), jf.Haar(8)])
def test_other_spaces_name_finite_volumes(space):
    for fields in {"diffusion": 0}, {"diffusion": 0, "velocity": 1.0}:
        with pytest.raises(ValueError, match="Use FiniteVolume"):
            jf.solve(jf.Problem((0, 1), 1.0, **fields), jf.Graded(1.0, 4), space)


TINY = {
    "held": lambda p: {"diffusion": p},
    "layers": lambda p: {
        "diffusion": jf.Piecewise([0.5], p * jnp.array([1, 3])),
        "conservative": True,
    },
    "smooth": lambda p: {"diffusion": lambda x: p * (1 + x)},
    "robin": lambda p: {"diffusion": p, "boundary": jf.Robin(1.0, 0.2)},
    "flux": lambda p: {
        "diffusion": p,
        "boundary": jf.Flux(p),
        "velocity": 3 * p,
        "conservative": True,
    },
}


@pytest.mark.sweep
@pytest.mark.parametrize(
    "kind", ["layers", *(pytest.param(k, marks=pytest.mark.sweep) for k in TINY if k != "layers")]
)
def test_float32_takes_a_tiny_diffusion_and_its_gradient(kind):
    """u depends on p and the capacity only through their ratio."""

    @jax.jit
    @jax.value_and_grad
    def read(log_ratio, capacity):
        fields = TINY[kind](capacity * jnp.exp(log_ratio))
        problem = jf.Problem((0, 1), 1.0, capacity=capacity, initial=1.0, **fields)
        solution = jf.solve(problem, jf.Graded(0.1, 4), jf.FiniteVolume(8), scheme="l1")
        return solution(np.array([0.0, 0.3]), 0.1).sum()

    with jax.enable_x64(False):
        np.testing.assert_allclose(read(0.0, 1e-22), read(0.0, 1.0), rtol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("conservative", [False, True])
def test_a_members_traced_diffusion_may_be_zero(conservative):
    def solved(p, q):
        first = jf.Problem((0, 1), 1.0, diffusion=p, initial=jnp.cos, boundary=jf.Flux())
        second = jf.Problem(
            (0, 1), 1.0, diffusion=q, boundary=jf.Neumann(), conservative=conservative
        )

        def exchange(u, x, t):
            return {"a": u["b"] - u["a"], "b": u["a"] - u["b"]}

        system = jf.System({"a": first, "b": second}, exchange)
        return jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(8), save_at=1.0)["a"].u

    for p, q in (0, 1), (1, 0), (0, 0):
        zero, tiny = (solved(np.array(p + least), np.array(q + least)) for least in (0.0, 1e-9))
        np.testing.assert_allclose(zero, tiny, rtol=1e-6)
