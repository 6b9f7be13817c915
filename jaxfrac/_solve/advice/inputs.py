"""Every field of a problem as the user gave it, before its function is recorded."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxfrac._model.media import AXES, Nonlinear, Point
from jaxfrac._model.problem import Problem, as_tuple

# A function takes the time in these places only if it requires one more argument.
COEFFICIENTS = "diffusion", "velocity", "reaction"


class Input(NamedTuple):
    name: str
    value: object
    arguments: tuple[str, ...]  # Those that a function may take in this place.


def inputs_of(problem: Problem) -> Iterator[Input]:
    point = AXES[: len(problem.domain)]
    timed, in_u = (*point, "t"), ("u", *point, "t")
    steady = "alpha", "capacity", "initial", "initial_rate"
    found = [Input(name, getattr(problem, name), timed) for name in (*COEFFICIENTS, "source")]
    found += [Input(name, getattr(problem, name), point) for name in steady]
    found.append(Input("nonlinear", problem.nonlinear, in_u))
    for term in as_tuple(problem.memory):
        found.append(Input("A memory's weight", term.weight, point))
        found.append(Input("A memory's kernel", term.kernel, (*point, "lag")))
        found.append(Input("acts_on", term.acts_on, in_u))
    boundary = problem.boundary
    for wall in boundary.values() if isinstance(boundary, Mapping) else [boundary]:
        for part, name, arguments in (
            ("value", "A boundary value", timed),
            ("a", "Robin's a", timed),
            ("b", "Robin's b", timed),
            ("storage", "A wall's storage", point),
        ):
            found.append(Input(name, getattr(wall, part, None), arguments))
    for name, value, arguments in found:
        for field in as_tuple(value):
            if isinstance(field, Nonlinear):
                yield Input("Nonlinear's function", field.function, in_u)
            elif isinstance(field, Point):
                yield Input("A Point's amount", field.amount, ("t",))
            else:
                yield Input(name, field, arguments)
