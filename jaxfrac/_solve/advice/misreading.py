"""Input that is valid, but is read in a way that the user can hardly have meant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxfrac._model.media import AXES, Nonlinear
from jaxfrac._model.problem import Problem, as_tuple
from jaxfrac._model.recording import required_arguments, to_formula

from .survey import Survey

_MEANINGS = {"t": "t", "time": "t", "u": "u", **dict.fromkeys(AXES, "space")}
_COEFFICIENTS = "diffusion", "velocity", "reaction"


def misread_arguments(problem: Problem) -> Iterator[str]:
    """Arguments are passed by position, whatever their names."""
    point = AXES[: len(problem.domain)]
    for name, function, offered in _functions(problem, point):
        names = required_arguments(function)
        passed = offered[: max(len(names), len(point))] if name in _COEFFICIENTS else offered
        wrong = [
            k
            for k, (own, given) in enumerate(zip(names, passed, strict=False))
            if _MEANINGS.get(own, _MEANINGS[given]) != _MEANINGS[given]
        ]
        if wrong and any(map(to_formula(name, function, passed).reads, wrong)):
            meant = {_MEANINGS[names[k]] for k in wrong}
            yield (
                f"{name} takes ({', '.join(names)}), but arguments go by position, so it is given "
                f"({', '.join(passed)}). {_cure(name, meant, offered, point)} If that reading is "
                "what you meant, rename the arguments."
            )


def _functions(problem: Problem, point: Sequence[str]) -> Iterator[tuple[str, Any, Sequence[str]]]:
    timed, in_u = (*point, "t"), ("u", *point, "t")
    walls = problem.boundary.values() if isinstance(problem.boundary, Mapping) else None
    memories = as_tuple(problem.memory)
    for name, value, arguments in (
        *((name, getattr(problem, name), timed) for name in (*_COEFFICIENTS, "source")),
        *((name, getattr(problem, name), point) for name in ("alpha", "capacity", "initial")),
        ("nonlinear", problem.nonlinear, in_u),
        ("A memory's weight", tuple(term.weight for term in memories), point),
        ("A memory's kernel", tuple(term.kernel for term in memories), timed),
        ("acts_on", tuple(term.acts_on for term in memories), in_u),
        *(
            ("A boundary value", vars(wall).get("value"), timed)
            for wall in walls or [problem.boundary]
        ),
    ):
        for part in as_tuple(value):
            if isinstance(part, Nonlinear):
                yield "Nonlinear's function", part.function, in_u
            elif callable(part):
                yield name, part, arguments


def _cure(name: str, meant: set[str], offered: Sequence[str], point: Sequence[str]) -> str:
    in_u = f"lambda u, {', '.join(point)}, t: ..."
    if "u" in meant and "u" not in offered:
        if name == "diffusion":
            return (
                f"For a diffusion that depends on u, pass jaxfrac.Nonlinear({in_u}), with "
                "conservative=True for div(p grad u), and solve with Adaptive."
            )
        return f"It cannot depend on u; state a term in u as Problem(nonlinear={in_u})."
    if "t" in meant and "t" not in offered:
        return "It cannot depend on time."
    return f"For one that depends on time, write lambda {', '.join(offered)}: ..."


def misread_orders(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    count = len(equation.orders)
    if survey.rank > 1 or count < 5 or count != len(survey.outline.points[0]):
        return
    # The weights of a distributed order differ, or else they add up to about one.
    if not equation.order_varies and all(capacity == 1 for _, capacity in survey.terms):
        yield (
            f"alpha has {count} entries, one for each grid point, but it is read as {count} "
            "orders whose derivatives are added. For an order that varies in space, pass a "
            "function of x or Gridded(values, x=...), and solve with Adaptive."
        )
