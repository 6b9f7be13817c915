"""A method in time and a grid that together meet a tolerance.

data, features   the functions in a model, and their jumps and narrow peaks
far_walls        where to end an axis that has no end
    guess            the first elements, from penetration depths
division, grids  splitting an axis; the sizes and the limits
timing           Laplace or Adaptive, and the times to watch
trial, tolerance one solve read in NumPy, and its error
search           the passes
following        the derivatives of a plan
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import as_scalar, is_traced, known
from jaxfrac._core.internals import concrete_value, eagerly
from jaxfrac._core.numerics import single_precision
from jaxfrac._core.status import ENABLE_FLOAT64, Rule, Status, not_negative
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Table, nodes_of_kind
from jaxfrac._model.media import AXES
from jaxfrac._solve.context import Diagnostic, SolveContext, report, using

from .following import following
from .search import Plan, Search

__all__ = ["PLAN_OUTSIDE", "Plan", "find_plan", "following"]

PLAN_OUTSIDE = (
    "Choosing a grid needs concrete values, which jit and vmap hide. Plan outside them, for "
    "typical values:\n\n    time, space = jaxfrac.plan(problem, t_end)\n\n"
    "and inside, call jaxfrac.solve(problem, time, space)."
)
_RTOL = Rule(Status.TOLERANCE, lambda rtol: (rtol >= 0) & (rtol < 1), 1e-3)
# A solution whose error is above this part of max|u| is not returned at all.
_USELESS = 0.1


def find_plan(
    model: Model, t_end: ArrayLeaf, rtol: object, atol: object, save_at: ArrayLeaf | None
) -> Plan:
    """For the concrete values behind any derivatives."""
    tolerances = (
        as_scalar("rtol", rtol, _RTOL),
        as_scalar("atol", atol, not_negative(Status.TOLERANCE)),
    )
    # A derivative may need elements for a term that is zero at present.
    is_idle = [is_traced(leaf) and not known(leaf).all() for leaf in jax.tree.leaves(model)]
    model, t_end, tolerances, save_at = jax.tree.map(_concrete, (model, t_end, tolerances, save_at))
    relative, absolute = map(float, tolerances)
    _check_tolerances(relative, absolute)
    for table in nodes_of_kind(model, Table):
        if np.ndim(table.values):
            raise ValueError(
                f"{table.name} is an array of values on a grid, but no grid was given. State its "
                "coordinates with Gridded(values, x=...), or pass solve a time and a space."
            )
    variants = [_switched_on(model, is_idle)] if any(is_idle) else []
    with eagerly(), using(SolveContext(diagnostics=[])):
        plan = Search(model, variants, float(t_end), relative, absolute, save_at).run()
    if plan.shortfall is not None:
        message = _shortfall(plan, model)
        if not plan.shortfall.relative < _USELESS:
            raise RuntimeError(message)
        report([Diagnostic("tolerance not reached", message)], stacklevel=3)
    return plan


def _concrete(leaf: PyTree) -> PyTree:
    if is_traced(leaf) and concrete_value(leaf) is None:
        raise TypeError(PLAN_OUTSIDE)
    return known(leaf) if is_traced(leaf) else leaf


def _switched_on(model: Model, is_idle: Sequence[bool]) -> Model:
    """With one for each zero in those of its leaves that are idle, but in the same domain."""
    leaves, structure = jax.tree.flatten(model)
    pairs = zip(leaves, is_idle, strict=True)
    changed = jax.tree.unflatten(structure, [x + (x == 0) if idle else x for x, idle in pairs])
    members = zip(changed.members, model.members, strict=True)
    return Model(tuple(dataclasses.replace(new, domain=old.domain) for new, old in members))


def _check_tolerances(rtol: float, atol: float) -> None:
    least = 5e-5 if single_precision() else 1e-9
    if rtol < 0.999 * least and not atol:
        cure = f", or {ENABLE_FLOAT64}" if single_precision() else ""
        raise ValueError(
            f"rtol = {rtol:g} is below what the precision allows for the whole error. Raise it to "
            f"{least:g}{cure}."
        )


def _shortfall(plan: Plan, model: Model) -> str:
    assert plan.shortfall is not None
    *point, time = plan.shortfall.place
    place = ", ".join(f"{name} = {at:.4g}" for name, at in zip(AXES, point, strict=False))
    member = f" in {model.names[plan.shortfall.member]!r}" if model.names else ""
    error, cells = plan.shortfall.relative, " x ".join(map(str, plan.space._cells(model.rank)))
    kind = type(plan.space).__name__
    cures = ["Smooth the data there", "ask only for later times with save_at"]
    if error < _USELESS:
        cures.append(f"accept this with rtol={min(10 ** np.ceil(np.log10(10 * error)), 0.5):g}")
    if single_precision():
        cures.append(ENABLE_FLOAT64)
    return (
        f"The tolerance was not reached within the limit of size. On {kind} with {cells} cells, "
        f"the error is {error:.1g} of max|u| or more, and largest{member} near {place}, "
        f"t = {time:.4g}. "
        f"{', '.join(cures)}, or pass solve a time and a finer space of your own."
    )
