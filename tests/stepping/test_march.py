"""A march takes a state and returns one."""

import jax
import jax.numpy as jnp
import numpy as np
from support import assert_close, sine

import jaxfrac as jf
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import state_model
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.members.stack import Members
from jaxfrac._stepping.radau.fixed import MeshController, OnMesh
from jaxfrac._stepping.radau.march import Origin, march
from jaxfrac._stepping.radau.saving import EveryStep

TIME, SPACE = jf.Graded(1.0, 8), jf.FiniteVolume(6)


def problem(alpha):
    return jf.Problem((0, 1), alpha, diffusion=0.1, initial=sine)


def in_two_legs(alpha):
    model, inspector = state_model(problem(alpha)), Inspector()
    assemblies = Members.build(model, SPACE, jnp.array(1.0), inspector).assemblies
    solver = LinearSolver(dense=False)
    dynamics, whole = OnMesh(TIME, None).prepare(model, assemblies, solver, None, 0, inspector)
    state = dynamics.start()
    for steps in (np.arange(4), np.arange(4, 8)):
        leg, origin = MeshController(whole.spans.at(steps)), Origin(None, None)
        state = march(dynamics, leg, EveryStep(), state, origin, inspector.verdict).state
    return state[0].snapshot.u[0, 2]


def test_a_march_that_goes_on_from_its_last_state_keeps_its_memory_and_its_gradient():
    def unbroken(alpha):
        return jf.solve(problem(alpha), TIME, SPACE, scheme="radau").u[-1, 2]

    value, slope = jax.jit(jax.value_and_grad(in_two_legs))(0.5)
    assert_close(value, unbroken(0.5), 1e-12)
    assert_close(slope, (unbroken(0.5 + 1e-5) - unbroken(0.5 - 1e-5)) / 2e-5, 1e-6)
