"""Several fields that act on each other."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.arguments import check_type, is_traced
from jaxfrac._core.display import Specification

from .geometry import infinite_ends
from .media import as_function
from .problem import Problem

CouplingFunction: TypeAlias = Callable[..., Mapping[str, ArrayLike]]


class System(Specification):
    """Problems on one domain, each with its own orders and walls, and the terms that join them.

    Member m gains `coupling(u, x[, y, z], t)[m]` on its right-hand side, where `u` is a dict of
    the members' values at that point. The coupling may be stiff and nonlinear. A member with
    `diffusion=0` and no velocity needs no walls, and ignores any that it is given.

    Args:
        problems: A dict of the members, by name.
        coupling: Returns a dict of terms by name. A member that it leaves out gets none.

    >>> def exchange(u, x, t):
    ...     rate = 5.0 * (u["mobile"] - u["stuck"])
    ...     return {"mobile": -rate, "stuck": rate}
    >>> mobile = Problem((0, 1), 1.0, diffusion=0.1, initial=1.0)
    >>> column = System({"mobile": mobile, "stuck": Problem((0, 1), 0.6, diffusion=0)}, exchange)
    """

    problems: dict[str, Problem]
    coupling: CouplingFunction

    def __init__(self, problems: Mapping[str, Problem], coupling: CouplingFunction) -> None:
        if not isinstance(problems, Mapping) or not all(isinstance(key, str) for key in problems):
            raise TypeError('problems must be a dict by name, such as {"a": Problem(...), ...}')
        if not problems:
            raise ValueError("problems must hold at least one Problem")
        for name, problem in problems.items():
            check_type(f"problems[{name!r}]", problem, Problem)
        (first, reference), *others = problems.items()
        for name, problem in others:
            if not _same_region(problem, reference):
                raise ValueError(
                    f"members of a System must share one domain and geometry, but {name!r} and "
                    f"{first!r} differ. Give both the same."
                )
        self.problems = dict(problems)
        self.coupling = as_function("coupling", coupling, "(u, x[, y, z], t)")


def _same_region(one: Problem, other: Problem) -> bool:
    if infinite_ends(one.domain) != infinite_ends(other.domain):
        return False
    if isinstance(one.geometry, str) or isinstance(other.geometry, str):
        if type(one.geometry) is not type(other.geometry) or one.geometry != other.geometry:
            return False
    elif not _may_agree(one.geometry, other.geometry):
        return False
    return _may_agree(one.domain, other.domain)


def _may_agree(one: PyTree, other: PyTree) -> bool:
    """The solver compares what is traced."""
    return is_traced((one, other)) or np.allclose(np.array(one), np.array(other), rtol=1e-6, atol=0)
