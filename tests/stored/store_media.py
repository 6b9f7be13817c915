"""Pickle what came after the paper's solver, with what it gives: `python store_media.py FILE`."""

import gzip
import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from stored import functions

import jaxfrac as jf


def readings(solution):
    """Beside a wall and inside, at the end and, unless only a few times were saved, before it."""
    ends = np.asarray(solution.domain)
    place = [low + (high - low) * np.array([0.01, 0.43, 1.0]) for low, high in ends]
    end = float(solution.t[-1])
    t = np.array([0.03, 0.61, 1.0]) * end if len(solution.t) > 2 else end
    stored = solution.t, solution.x, solution.y, solution.u, solution.steps, solution.error
    read = solution(*place, t), solution.flux(*place, t), solution.integral(t)
    return [np.asarray(leaf) for leaf in jax.tree.leaves((stored, read))]


def batch_readings(batch):
    return [
        np.asarray(part)
        for part in jax.vmap(lambda one: (one(0.3, 0.7), one.flux(0.3, 0.7)))(batch)
    ]


def fit_readings(result):
    stored = result.params, result.stderr, result.solver_error, result.covariance, result.aic
    return jax.tree.leaves((stored, result.predictions))


def runs():
    """For each name, the arguments and the options of a solve."""
    layers = jf.Problem(
        (0, 1),
        0.7,
        diffusion=jf.Piecewise([0.4], [1.0, 0.1]),
        capacity=jf.Piecewise([0.4], [1.0, 2.0]),
        velocity=0.5,
        conservative=True,
        source=jf.Point(0.7, 2.0),
        boundary={"left": jf.Dirichlet(1.0), "right": jf.Robin(1.0, 2.0, 0.5)},
    )
    pump = jf.Flux(jf.Piecewise([0.5], [1.0, 0.0], along="t"), storage=0.3)
    well = jf.Problem(
        (0.1, 10), 1.0, geometry="cylindrical", boundary={"left": pump, "right": jf.Dirichlet()}
    )
    rock = jf.Gridded([[1.0, 2.0], [0.5, 3.0]], x=[0.0, 1.0], y=[0.0, 2.0])
    sides = {"left": jf.Periodic(), "right": jf.Periodic(), "top": jf.Neumann(1.0)}
    plate = jf.Problem(
        [(0, 1), (0, 2)], 0.5, diffusion=rock, source=1.0, boundary=sides | {"bottom": jf.Flux()}
    )
    ball = jf.Problem((0, 1), 0.5, geometry="spherical", diffusion=np.linspace(1, 2, 6), source=1.0)
    rod = jf.Problem((0, 1), 0.6, source=1.0, velocity=0.3, boundary=jf.Robin(1.0, 2.0, 3.0))
    ageing = jf.Problem((0, 1), 0.6, source=1.0, diffusion=jf.Gridded([1.0, 2.0], t=[0.0, 1.0]))
    mobile = jf.Problem((0, 1), 1.0, diffusion=0.1, initial=1.0)
    stuck = jf.Problem((0, 1), 0.6, diffusion=0)
    column = jf.System({"mobile": mobile, "stuck": stuck}, functions.exchange)
    loose, radii = jf.Adaptive(1.0, 1e-2), np.geomspace(0.1, 10, 7)
    return {
        "layers": ((layers, jf.Graded(1.0, 6), jf.FiniteVolume(6)), {}),
        "well": ((well, loose, jf.FiniteVolume(edges=radii)), {}),
        "plate": ((plate, jf.Steps([0.0, 0.1, 0.4, 1.0]), jf.FiniteVolume((4, 3))), {}),
        "ball": ((ball, jf.Graded(1.0, 4), jf.FiniteVolume(6)), {"save_at": [0.5, 1.0]}),
        "saved": ((rod, loose, jf.Haar(8)), {"save_at": [0.5, 1.0]}),
        "estimated": ((rod, loose, jf.FiniteDifference(6)), {"estimate_error": True}),
        "radau": ((rod, jf.Graded(1.0, 4, breaks=[0.5]), jf.Haar(8)), {"scheme": "radau"}),
        "ageing": ((ageing, jf.Graded(1.0, 4), jf.FiniteDifference(6)), {"scheme": "l1"}),
        "system": ((column, loose, jf.FiniteVolume(5)), {}),
    }


def specifications():
    memory = jf.Memory(0.3, 2.0, 0.2, acts_on=jf.Nonlinear(functions.decay))
    problem = jf.Problem(
        (0, 1),
        1.5,
        diffusion=jf.Nonlinear(functions.swelling),
        source=functions.ramp,
        nonlinear=functions.decay,
        memory=(memory, jf.Memory(0.1, acts_on="laplacian")),
        initial=[jf.Point(0.2), jf.Point(0.6, 3.0)],
        initial_rate=0.5,
    )
    return [
        problem,
        jf.Problem([(0, 1)] * 3, (0.9, 0.4), capacity=(1.0, 0.5), diffusion=(1.0, 2.0, 3.0)),
        jf.models.viscoelastic(0.5, 0.3, domain=(0, 1)),
        jf.Adaptive(2.0, 1e-3, atol=1e-6, breaks=[0.5], max_steps=64),
        jf.Graded(2.0, 8, 1.5),
        jf.Haar(16, order=4),
        jf.FiniteDifference(6),
    ]


def checked_fit():
    def model(params):
        problem = jf.Problem((0, 1), 0.6, diffusion=params["p"], source=1.0)
        return jf.solve(problem, jf.Graded(1.0, 4), jf.FiniteDifference(4))

    t, u = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1], [88, 101, 104, 110, 109, 113, 114, 118]
    observations = jf.Observations(t=t, x=0.5, u=np.array(u) / 1000, sigma=0.002)
    return jf.fit(model, {"p": 1.5}, observations, bounds={"p": (0.1, 10)}, scale="log")


def objects():
    given = runs()
    solutions = {name: jf.solve(*run, **options) for name, (run, options) in given.items()}
    system = solutions.pop("system")
    (layers, _, cells), _ = given["layers"]
    batch = jax.vmap(lambda end: jf.solve(layers, jf.Adaptive(end, 1e-2), cells))(
        jnp.array([1.0, 2.0])
    )
    assert batch.ok.all()
    result = checked_fit()
    return {
        "runs": given,
        "specifications": specifications(),
        "solutions": {name: (solution, readings(solution)) for name, solution in solutions.items()},
        "system": (system, {name: readings(system[name]) for name in system}),
        "batch": (batch, batch_readings(batch)),
        "fit": (result, fit_readings(result), result.summary()),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The grids are tiny.
    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump(objects(), file)
