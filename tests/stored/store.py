"""Pickle the public objects with what they give: `python store.py FILE`, under any release."""

import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf


def solution_readings(solution):
    place = [0.01, 0.37][: len(solution.domain)]
    times = [solution.t[-1]] if len(solution.t) == 1 else [0.02, 0.6]
    return [solution.u, solution.x, solution.status, *(solution(*place, t) for t in times)]


def fit_readings(result):
    stored = result.params, result.stderr, result.covariance, result.predictions, result.aic
    return jax.tree.leaves(stored)


def refit(observations):
    def model(params):
        return params["slope"] * observations.t + params["offset"]

    start, bounds = {"slope": 1.0, "offset": 1.0}, {"offset": (0.5, 2)}
    return jf.fit(model, start, observations, bounds=bounds)


def objects():
    walls = {"left": jf.Robin(1.0, 2.0, 3.0), "right": jf.Dirichlet(0.5)}
    memory = jf.Memory(0.3, singularity=0.2, acts_on="laplacian")
    rod = jf.Problem((0, 1), 0.6, initial=0.5, source=1.0, boundary=walls, memory=memory)
    sides = dict.fromkeys(["left", "right"], jf.Periodic())
    sides |= {"bottom": jf.Neumann(1.0), "top": jf.Dirichlet(0.0)}
    plate = jf.Problem([(0, 1), (0, 1)], 0.5, source=1.0, boundary=sides)
    runs = [
        (rod, jf.Graded(1.0, 16, breaks=[0.5]), jf.FiniteDifference(8)),
        (plate, jf.Graded(1.0, 8), jf.Haar(8)),
    ]
    solutions = [jf.solve(*run) for run in runs]
    solutions.append(jf.solve(rod, jf.Graded(1.0, 8), jf.Haar(8, order=4), save_at=[0.5]))
    solutions.append(jf.solve(rod, jf.Graded(1.0, 8), jf.FiniteDifference(8), save_at=[0.5]))
    batch = jax.vmap(lambda end: jf.solve(rod, jf.Graded(end, 8), jf.Haar(8)))(jnp.array([1.0, 2]))
    observations = jf.Observations(t=[1, 2, 3, 4, 5], x=0, u=[2.1, 3.9, None, 8.2, 9.9])
    result = refit(observations)
    return {
        "runs": [(run, solution.u) for run, solution in zip(runs, solutions, strict=False)],
        "solutions": [(solution, solution_readings(solution)) for solution in solutions],
        "batch": (batch, jax.vmap(lambda member: member(0.3, 0.7))(batch)),
        "observations": (observations, repr(observations)),
        "fit": (result, fit_readings(result), result.summary()),
        "convergence": (table := jf.convergence(*runs[0], levels=3), np.array(table.rates)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # The grids are tiny.
    with open(sys.argv[1], "wb") as file:
        pickle.dump(objects(), file)
