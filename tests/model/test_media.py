"""Bad media, shapes and grids are refused at once, with the cure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE

import jaxfrac as jf


def solved(space=None, domain=(0, 1), **fields):
    problem = jf.Problem(domain, 0.5, **fields)
    return jf.solve(problem, jf.Graded(1.0, 2), space or jf.FiniteVolume(4))


PER_AXIS = r"diffusion=\(px, py\)"
LAYERS = jf.Piecewise([0.5], [1.0, 2.0])
REFUSED = {
    "cells' edges out of order": (lambda: jf.FiniteVolume(edges=[0, 0.6, 0.4, 1]), "sort edges"),
    "edges that miss the domain": (
        lambda: solved(jf.FiniteVolume(edges=[0, 0.5, 0.9])),
        "from 0 to 0.9.*Make them agree",
    ),
    "edges in place of cells": (lambda: jf.FiniteVolume(np.linspace(0, 1, 9)), r"\(edges=\)"),
    "edges for one axis of two": (
        lambda: solved(jf.FiniteVolume(edges=[0, 0.5, 1]), SQUARE),
        "an entry for each axis",
    ),
    "layers out of order": (lambda: jf.Piecewise([0.6, 0.4], [1, 2, 3]), "sort Piecewise's edges"),
    "too few layers": (lambda: jf.Piecewise([0.5], [1.0]), "one more value than edges"),
    "layers along a missing axis": (
        lambda: solved(diffusion=jf.Piecewise([0.5], [1, 2], along="y")),
        "cannot vary along 'y'",
    ),
    "a negative layer": (
        lambda: solved(diffusion=jf.Piecewise([0.5], [1, -2])),
        "must be positive",
    ),
    "a negative radius": (lambda: solved(domain=(-1, 1), geometry="spherical"), "at a plain 0"),
    "a sphere with two axes": (lambda: solved(domain=SQUARE, geometry="spherical"), "one axis, r"),
    "a condition on the axis": (
        lambda: solved(
            geometry="cylindrical", boundary={"left": jf.Flux(1.0), "right": jf.Dirichlet()}
        ),
        "start the domain at its radius",
    ),
    "a point outside": (lambda: solved(source=jf.Point(1.5)), "move it, or widen the domain"),
    "a point with one coordinate of two": (
        lambda: solved(domain=SQUARE, initial=jf.Point(0.5)),
        "a coordinate for each",
    ),
    "a transposed image": (
        lambda: jf.Gridded(np.ones((3, 2)), x=[0, 1], y=[0, 1, 2]),
        "needs transposing",
    ),
    "negative storage": (lambda: jf.Flux(storage=-1.0), "not negative"),
    "a diagonal tensor": (lambda: solved(domain=SQUARE, diffusion=np.diag([1.0, 2.0])), PER_AXIS),
    "a full tensor": (lambda: solved(domain=SQUARE, diffusion=[[2, 1], [1, 2]]), PER_AXIS),
    "a function's tensor": (
        lambda: solved(domain=SQUARE, diffusion=lambda x, y: x * jnp.eye(2)),
        PER_AXIS,
    ),
    "layers on differences": (
        lambda: solved(jf.FiniteDifference(4), diffusion=LAYERS),
        "Use FiniteVolume",
    ),
    "a point on Haar": (lambda: solved(jf.Haar(4), source=jf.Point(0.5)), "Use FiniteVolume"),
    "storage on Haar": (lambda: solved(jf.Haar(4), boundary=jf.Flux(0, 1)), "Use FiniteVolume"),
    "a jump in conservative form on differences": (
        lambda: solved(
            jf.FiniteDifference(4), diffusion=lambda x: jnp.where(x < 0.4, 1, 2), conservative=True
        ),
        "use FiniteVolume, with Piecewise",
    ),
}


@pytest.mark.parametrize(("attempt", "cure"), REFUSED.values(), ids=REFUSED)
def test_bad_input_is_refused_with_the_cure(attempt, cure):
    with pytest.raises((ValueError, TypeError), match=cure):
        attempt()


def test_differences_take_measured_values_in_conservative_form_unless_they_are_steep():
    def steady(width):
        measured = jf.Gridded([1.0, 0.5], x=[0.504 - width, 0.504 + width])
        walls = {"left": jf.Flux(1.0), "right": jf.Dirichlet()}
        problem = jf.Problem((0, 1), 1.0, diffusion=measured, boundary=walls, conservative=True)
        return jf.solve(problem, jf.Graded(1e9, 2), jf.FiniteDifference(100), scheme="l1").u[-1, 0]

    resistance = 0.304 + 0.8 * np.log(2) + 2 * 0.296
    assert steady(0.2) == pytest.approx(resistance, 1e-3)
    with pytest.raises(ValueError, match="use FiniteVolume"):
        steady(0.001)


def test_bad_traced_input_gives_a_status_and_nan():
    @jax.jit
    def run(inner, edge, layer, at, storage):
        return solved(
            jf.FiniteVolume(edges=[inner, edge, 1.0]),
            (inner, 1.0),
            diffusion=jf.Piecewise([0.4, layer], [1.0, 2.0, 3.0]),
            source=jf.Point(at),
            boundary=jf.Flux(storage=storage),
            geometry="cylindrical",
        )

    good = [0.1, 0.5, 0.6, 0.3, 1.0]
    assert run(*good).ok
    for place, word in enumerate(["radius", "edges", "Piecewise", "Point", "storage"]):
        solution = run(*good[:place], -0.5, *good[place + 1 :])
        assert word in solution.message and np.isnan(solution.u).all()
