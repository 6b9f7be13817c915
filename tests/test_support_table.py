"""The manual's table of what works with what is true, cell by cell."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, sine

import jaxfrac as jf

PAGE = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
TABLE = {
    row: [cell == "yes" for cell in cells.replace("|", " ").split()]
    for row, cells in re.findall(r"^\| (.+?) ((?:\| (?:yes|no) ){6})\|$", PAGE, re.MULTILINE)
}
# Each has 32 points.
SPACES = (
    jf.Elements(edges=np.linspace(0, 1, 5), degree=7),
    jf.FiniteVolume(32),
    jf.FiniteDifference(31),
    jf.Haar(32),
)


def line(domain=(0, 1), alpha=0.6, **fields):
    return jf.Problem(domain, alpha, **({"diffusion": 0.2, "initial": sine} | fields))


def on_the_right(condition):
    return {"left": jf.Dirichlet(), "right": condition}


def exchange(u, x, t):
    return {"a": u["b"] - u["a"], "b": u["a"] - u["b"]}


PROBLEMS = {
    "Several orders, flow, reactions, power-law kernels": lambda: line(
        alpha=(0.9, 0.4),
        velocity=0.5,
        reaction=1.0,
        memory=jf.Memory(weight=-0.1, singularity=0.3, acts_on="laplacian"),
    ),
    "Any kernel": lambda: line(memory=jf.Memory(lambda x, lag: jnp.exp(-lag))),
    "`nonlinear`, and data that are functions of time": lambda: line(
        nonlinear=lambda u, x, t: -(u**2), source=lambda x, t: t
    ),
    "Two axes, with a diffusion for each": lambda: line(SQUARE, diffusion=(0.1, 0.2)),
    "Three axes": lambda: line([(0, 1)] * 3),
    "Cylinders and spheres, from r = 0 too": lambda: line(
        geometry="spherical", initial=lambda r: 1 - r**2
    ),
    "`geometry=n`": lambda: line(geometry=1.6, initial=lambda r: 1 - r**2),
    "Half lines and whole lines": lambda: line((0, np.inf), initial=lambda x: jnp.exp(-20 * x)),
    "`conservative=True`, with smooth coefficients": lambda: line(
        conservative=True, diffusion=lambda x: 0.1 + x / 5, velocity=lambda x: x
    ),
    "`conservative=True`, with arrays on the grid": lambda: line(
        conservative=True, diffusion=np.linspace(0.1, 0.3, 32)
    ),
    "`Piecewise` in space": lambda: line(reaction=jf.Piecewise([0.3], [1.0, 0.0])),
    "`Piecewise` in time, and `Gridded`": lambda: line(
        source=jf.Piecewise([0.3], [1.0, 0.0], "t"), reaction=jf.Gridded([0, 1], x=[0, 1])
    ),
    "`Point`": lambda: line(source=jf.Point(0.3)),
    "`Flux`": lambda: line(velocity=-0.2, boundary=on_the_right(jf.Flux(0.1))),
    "`Flux` with storage": lambda: line(boundary=on_the_right(jf.Flux(0.1, storage=0.5))),
    "`Robin` whose a or b varies in time": lambda: line(
        boundary=on_the_right(jf.Robin(lambda x, t: 1 + t, 1.0))
    ),
    "Coefficients that depend on time": lambda: line(
        diffusion=lambda x, t: 0.1 + t / 5, velocity=lambda x, t: t, reaction=lambda x, t: x * t
    ),
    "Orders above 1": lambda: line(alpha=1.5, initial_rate=sine),
    "An order that varies smoothly": lambda: line(alpha=lambda x: 0.4 + x / 2),
    "`Nonlinear` diffusion": lambda: line(
        diffusion=jf.Nonlinear(lambda u, x, t: 0.1 + u / 5), conservative=True
    ),
    "`Nonlinear` memory": lambda: line(
        memory=jf.Memory(acts_on=jf.Nonlinear(lambda u, x, t: u**2))
    ),
    "A linear `System`": lambda: jf.System({"a": line(), "b": line(diffusion=0)}, exchange),
    "A nonlinear `System`": lambda: jf.System(
        {"a": line(), "b": line(diffusion=0)}, lambda u, x, t: {"b": u["a"] * u["b"]}
    ),
}
CELLS = [
    *((jf.Adaptive(1.0), space) for space in SPACES),
    *((time, None) for time in (jf.Laplace(1.0), jf.Graded(1.0, 64))),
]


def test_every_row_has_a_problem():
    assert list(TABLE) == list(PROBLEMS)


@pytest.mark.parametrize("row", TABLE)
@pytest.mark.parametrize("offered", [False, pytest.param(True, marks=pytest.mark.sweep)])
def test_each_cell_gives_a_solver_or_names_one_that_works(row, offered):
    """Solvers are traced but not compiled; the tests of each feature check its numbers."""
    first_space = SPACES[1] if TABLE[row][1] else SPACES[0]
    for works, (time, space) in zip(TABLE[row], CELLS, strict=True):

        def run(time=time, space=space or first_space):
            problem = PROBLEMS[row]()
            if space is SPACES[0] and "axes" in row:
                space = jf.Elements(2)
            return jf.solve(problem, time, space, save_at=1.0).t

        if works and offered:
            assert jax.eval_shape(run).shape == (1,)
        elif not works and not offered:
            with pytest.raises(ValueError, match="FiniteVolume|Elements" if space else "Adaptive"):
                run()
