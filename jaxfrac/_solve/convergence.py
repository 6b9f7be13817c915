"""Measuring errors and orders by refinement.

Level k has 2^k times the first level's steps or cells. Its error and the observed order are

    e_k = max |u_k - u|,    rate_k = log2(e_k / e_(k+1))

over level k's grid and times. Without an exact u, u_(k+1) takes its place.
"""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np

from jaxfrac._core.aliases import PointwiseFunction
from jaxfrac._core.arguments import as_count, check_choice, check_type
from jaxfrac._model.fields import Formula
from jaxfrac._model.media import AXES
from jaxfrac._model.problem import Problem
from jaxfrac._model.recording import to_field
from jaxfrac._space.interface import Space

from .entry import solve
from .solution import Solution


@dataclasses.dataclass(frozen=True, repr=False)
class Convergence:
    """Maximum errors at each size (steps, or cells along x). It prints as a table."""

    refine: str
    sizes: tuple[int, ...]
    errors: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        """The observed orders `log2(errors[k] / errors[k + 1])`, one fewer than the errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log2(self.errors[:-1] / self.errors[1:])

    def __repr__(self) -> str:
        rates = ["", *(f"{rate:.2f}" for rate in self.rates)]
        header = f"{'steps' if self.refine == 'time' else 'cells':>8} {'max error':>11} {'rate':>6}"
        rows = zip(self.sizes, self.errors, rates, strict=True)
        return "\n".join([header, *(f"{n:>8} {e:>11.4e} {r:>6}".rstrip() for n, e, r in rows)])


def convergence(
    problem: Problem,
    time: Any,
    space: Space,
    exact: PointwiseFunction | None = None,
    levels: int = 4,
    refine: Literal["time", "space"] = "time",
    **options: Any,
) -> Convergence:
    """Double the resolution from `time` or `space` on, and measure the error at each level.

    Args:
        problem, time, space: As for `solve`; they give the coarsest level.
        exact: The solution, as a pointwise function of `(x[, y, z], t)`. None compares each level
            with the next finer one (the double-mesh principle), which takes one more solve.
        levels: The number of errors.
        refine: What to refine. With `exact`, the other must be fine enough not to matter.
        options: Passed to `solve`, such as `scheme="l1"`.

    Returns:
        A table with `sizes`, `errors` (the maximum over all grid points and times) and `rates`.

    >>> problem = Problem((0, 1), alpha=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> table = convergence(problem, Graded(1.0, 64), FiniteDifference(16), levels=2)
    >>> print(table.rates.round())
    [2.]
    """
    check_type("problem", problem, Problem)
    check_choice("refine", refine, ("time", "space"))
    levels = as_count("levels", levels)
    dimensions = len(problem.domain)
    if exact is not None and not callable(exact):
        raise TypeError(f"exact must be a function of (x[, y, z], t), or None; got {exact!r}")
    truth = to_field("exact", exact, (*AXES[:dimensions], "t"))

    def at_level(level: int) -> Solution:
        meshes: list[Any] = [time, space]
        if level:
            meshes[refine == "space"] = meshes[refine == "space"]._refined(2**level)
        return solve(problem, *meshes, **options)

    errors, sizes, solution = [], [], at_level(0)
    for level in range(1, levels + 1):
        finer = at_level(level) if truth is None or level < levels else solution
        if isinstance(truth, Formula):
            gaps = abs(jax.jit(Formula.__call__)(truth, *solution._grid) - solution.u)
        else:
            gaps = abs(finer(*solution._grid) - solution.u)
        errors.append(float(gaps.max()))
        cells = space._cells(dimensions)[0] << (level - 1)
        sizes.append(int(solution.steps) if refine == "time" else cells)
        solution = finer
    return Convergence(refine, tuple(sizes), np.array(errors))
