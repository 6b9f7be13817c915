"""Measured records that do not cover the run, beyond which their end values are held."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac._core.arguments import known
from jaxfrac._core.internals.misuse import interpolations
from jaxfrac._model.fields import Formula
from jaxfrac._model.media import AXES, Gridded, Piecewise
from jaxfrac._model.problem import Problem

from .inputs import Input
from .survey import Survey, sentence
from .values import values_of

_CLOCK = "Times count from 0 at the start of the run, in the unit of t_end"


def short_records(problem: Problem, inputs: Sequence[Input], t_end: float) -> Iterator[str]:
    for name, field, _ in inputs:
        if isinstance(field, Piecewise) and field.along == "t":
            # One late edge is an ordinary way to say "not in this run".
            if len(edges := known(field.edges)) > 1 and edges[0] > 10 * t_end:
                yield (
                    f"{name} has a schedule that does not cover the run: it first changes at "
                    f"t = {edges[0]:g}, far beyond t_end = {t_end:g}, so it is constant. {_CLOCK}: "
                    "subtract the start from its edges."
                )
        elif isinstance(field, Gridded):
            if field.t is not None:
                yield from _in_time(name, known(field.t), 0.0, t_end)
            for axis, ends in zip(AXES, problem.domain, strict=False):
                if (nodes := getattr(field, axis)) is not None:
                    yield from _in_space(name, axis, known(nodes), *map(float, map(known, ends)))


def short_interpolations(survey: Survey) -> Iterator[str]:
    """The same for `jnp.interp` of a function of the time, within a user's function."""
    for datum, formula, arguments in survey.formulas:
        if arguments[-1] not in ("t", "lag"):
            continue
        for place, nodes in interpolations(formula.program, len(arguments) - 1):
            times = [np.linspace(0, survey.t_end, 257)] * len(arguments)
            program = formula.program.pruned(place)
            constants = dict(zip(formula.program.constant_slots, formula.constants, strict=True))
            own = tuple(constants[slot] for slot in program.constant_slots)
            read = values_of(Formula(own, program), times)
            name = f"{sentence(datum.name)}, in jnp.interp,"
            yield from _in_time(name, known(formula.constants[nodes]), read.min(), read.max())


def _in_time(name: str, nodes: np.ndarray, start: float, end: float) -> Iterator[str]:
    if len(nodes) < 2:
        return
    # A logger may begin or stop one reading short.
    spacings = np.array([nodes[1] - nodes[0], nodes[-1] - nodes[-2]], float)
    allowed = np.clip(1.01 * spacings, 0.01 * (end - start), 0.05 * (end - start))
    if nodes[0] - start > allowed[0] or end - nodes[-1] > allowed[1]:
        yield (
            f"{name} has a record that does not cover the run: its times go from {nodes[0]:.10g} "
            f"to {nodes[-1]:.10g}, but it is read from {start:g} to {end:g}, and is held constant "
            f"beyond them. {_CLOCK}: subtract the start, convert the unit or stop earlier. If "
            "holding is what you meant, repeat the end values at the ends of the run."
        )


def _in_space(name: str, axis: str, nodes: np.ndarray, low: float, high: float) -> Iterator[str]:
    """Fields are often measured on part of a domain, so this looks only for a gross mismatch."""
    covered = np.minimum(nodes[-1], high) - np.maximum(nodes[0], low)
    if len(nodes) > 2 and covered < 0.02 * (high - low) < np.inf:
        yield (
            f"{name} has a record that does not cover the domain: its {axis} goes from "
            f"{nodes[0]:.10g} to {nodes[-1]:.10g}, but the domain from {low:g} to {high:g}, and it "
            "is held constant beyond. Give both the same origin and unit. If holding is what you "
            "meant, repeat the end values at the ends of the domain."
        )
