"""Pickle what version 2 added, with what it gives: `python store_labelled.py FILE`."""

import gzip
import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
from stored.store_media import readings

import jaxfrac as jf


def runs():
    """Problems that hold lambdas, so only their solutions are stored."""
    layers = jf.Problem(
        (0, 1),
        0.7,
        diffusion=lambda x, t: jnp.where(x < 0.5, 1.0, 0.1 + jnp.exp(-(x**2))),
        velocity=lambda x, t: jnp.interp(x, jnp.array([0.0, 1.0]), jnp.array([0.5, 0.1])),
        source=1.0,
    )
    return {
        "volumes": (layers, jf.Graded(1.0, 4), jf.FiniteVolume(6)),
        "elements": (layers, jf.Adaptive(1.0, 1e-2, max_steps=64), jf.Elements(2, degree=3)),
        "laplace": (layers, jf.Laplace(1.0, 1e-3, t_first=0.01), jf.Elements(2, degree=3)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The grids are tiny.
    solutions = {name: jf.solve(*run) for name, run in runs().items()}
    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump({name: (one, readings(one)) for name, one in solutions.items()}, file)
