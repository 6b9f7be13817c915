"""Functions whose arguments are named for one thing and, by their position, given another."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence, Set

from jaxfrac._model.boundary import Periodic
from jaxfrac._model.equation import state_model
from jaxfrac._model.geometry import Geometry
from jaxfrac._model.media import AXES
from jaxfrac._model.problem import Problem
from jaxfrac._model.recording import required_arguments, to_formula
from jaxfrac._model.system import System

from .inputs import COEFFICIENTS, Input

# Symbols for the solution, perhaps with a subscript: T, Tw, c_s, u0. The second kind may be places.
_STATE_SYMBOL = re.compile(r"[uUTcC][swbA-Z]?(\d*|_\w+)")
_AMBIGUOUS = re.compile(r"([hHpPSnNvVwWm]|theta|phi|psi|rho|θ|φ|ψ|ρ)(\d*|_\w+)")  # noqa: RUF001
_STATE_WORD = re.compile(
    r"temp(?!t)|conc|dens|press|satur|moist|humid|content|enthalp|potential|volt|stoich|popul"
    r"|biomass|state|field|sol(ution|ute|n)?(\b|_)|(\b|_)(head|soc|sto|drawdown)(\b|_)",
    re.IGNORECASE,
)
_TIME = re.compile(r"t|times?|t_\w+|time_\w+")
_ANGLES = {"theta", "phi", "psi", "θ", "φ", "ψ"}


def misread_arguments(
    problem: Problem, inputs: Sequence[Input], members: Set[str]
) -> Iterator[str]:
    """`members` are the names in the problem's `System`, which stand for states too."""
    functions = [given for given in inputs if callable(given.value)]
    meanings = dict.fromkeys(members, "u") | _own_meanings(problem, functions)
    for given in functions:
        yield from _misread_function(given, AXES[: len(problem.domain)], meanings)


def _own_meanings(problem: Problem, functions: Sequence[Input]) -> dict[str, str]:
    """What this problem tells of names that could be a state or a place, such as theta."""
    meanings = {} if not Geometry(problem.geometry).is_radial else {"rho": "space"}
    walls = problem.boundary.values() if isinstance(problem.boundary, Mapping) else None
    if any(isinstance(wall, Periodic) for wall in walls or [problem.boundary]):
        meanings |= dict.fromkeys(_ANGLES, "space")
    places: list[str] = []
    for name, function, arguments in functions:
        if callable(function) and arguments[0] == "u":  # The user's own name for u.
            own = [n for n in required_arguments(function)[:1] if _meaning(n) in (None, "u")]
            meanings |= {n: "u" for n in own if not n.startswith("_")}
        elif callable(function) and name.startswith("initial"):  # These cannot mean u.
            places += filter(_AMBIGUOUS.fullmatch, required_arguments(function))
    return meanings | dict.fromkeys(places, "space")


def _misread_function(
    given: Input, point: Sequence[str], meanings: Mapping[str, str]
) -> Iterator[str]:
    name, function, offered = given
    assert callable(function)
    names = required_arguments(function)
    passed = offered[: max(len(names), len(point))] if name in COEFFICIENTS else offered
    wrong = _mismatches(names, passed, meanings)
    if wrong and any(map(to_formula(name, function, passed).reads, wrong)):
        yield _message(given, names, passed, set(wrong.values()), point)


def misread_coupling(system: System) -> Iterator[str]:
    point = AXES[: len(next(iter(system.problems.values())).domain)]
    given = Input("coupling", system.coupling, ("u", *point, "t"))
    names = required_arguments(system.coupling)
    wrong = _mismatches(names, given.arguments, dict.fromkeys(system.problems, "u"))
    # A recorded term takes each member's u apart, so positions count from the end.
    places = [k - len(given.arguments) for k in wrong if k]
    terms = state_model(system).coupling if places else None
    if any(term.reads(k) for term in terms or () if term for k in places):
        yield _message(given, names, given.arguments, set(wrong.values()), point)


@functools.lru_cache(maxsize=256)
def _meaning(name: str) -> str | None:
    """What a name suggests: "u", "t", "space" or nothing."""
    if name in AXES or name[:2] in ("x_", "y_", "z_"):
        return "space"
    if _TIME.fullmatch(name) or name == "lag":
        return "t"
    is_symbol = _STATE_SYMBOL.fullmatch(name) or _AMBIGUOUS.fullmatch(name)
    return "u" if is_symbol or _STATE_WORD.search(name) else None


def _mismatches(
    names: Sequence[str], passed: Sequence[str], meanings: Mapping[str, str]
) -> dict[int, str]:
    """By position, what each name suggests, if that is not what it is given."""
    wrong = {}
    for k, (own, given) in enumerate(zip(names, passed, strict=False)):
        meant = _meaning(own) if own in AXES or given == "u" else meanings.get(own, _meaning(own))
        is_scaled_time = (own, given) == ("T", "t") and names[0] in ("X", "R", "Z")
        is_ode_state = given == "u" and own in ("y", "z") and own not in passed
        if meant is None or is_scaled_time or is_ode_state:
            continue
        is_swapped_axis = own != given and {own, given} <= set(AXES) & set(names) & set(passed)
        if meant != _meaning(given) or is_swapped_axis:
            wrong[k] = meant
    return wrong


def _message(
    given: Input, names: Sequence[str], passed: Sequence[str], meant: Set[str], point: Sequence[str]
) -> str:
    return (
        f"{given.name} takes ({', '.join(names)}), but arguments go by position, so it is given "
        f"({', '.join(passed)}). {_cure(given, meant, point)} If that reading is what you meant, "
        "rename the arguments."
    )


def _cure(given: Input, meant: Set[str], point: Sequence[str]) -> str:
    in_u = f"lambda u, {', '.join(point)}, t: ..."
    if "u" in meant and "u" not in given.arguments:
        if given.name == "diffusion":
            return (
                f"For a diffusion that depends on u, pass jaxfrac.Nonlinear({in_u}), with "
                "conservative=True for div(p grad u), and solve with Adaptive."
            )
        if given.name in ("A boundary value", "Robin's a", "Robin's b"):
            return (
                "A wall can depend on u only linearly: an inflow of h (air - u) is "
                "Robin(h, p, h * air), with p the diffusion."
            )
        if given.name == "capacity":
            return (
                "It cannot depend on u. At alpha = 1, solve for the enthalpy H, the integral of "
                "c du, whose diffusion is the Nonlinear p / c(u(H)), with conservative=True."
            )
        return f"It cannot depend on u; state a term in u as Problem(nonlinear={in_u})."
    if "t" in meant and not {"t", "lag"} & set(given.arguments):
        return "It cannot depend on time."
    return f"Write lambda {', '.join(given.arguments)}: ..."
