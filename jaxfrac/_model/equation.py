"""A problem with its functions recorded: the form in which it enters compiled code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxfrac._core.arguments import Absent
from jaxfrac._space.haar.space import Space, grid_shape

from .boundary import SIDES, Condition, Dirichlet, Neumann, Periodic, by_axis
from .fields import Field, Formula, Table, to_field
from .problem import Problem, as_tuple


class Side(NamedTuple):
    """`a u + b du/dn = value`, where None is zero."""

    a: Any
    b: Any
    value: Field | None


class Kernel(eqx.Module):
    function: Field
    weight: Field
    singularity: Any
    on_laplacian: bool = eqx.field(static=True)


class Equation(eqx.Module):
    domain: tuple[tuple[Any, Any], ...]
    orders: tuple[Any, ...]
    capacities: tuple[Field, ...]
    diffusion: Field
    velocity: tuple[Field | None, ...]
    reaction: Field | None
    source: Field | None
    initial: Field
    sides: tuple[tuple[Side, Side] | None, ...]  # None for a periodic axis.
    kernels: tuple[Kernel, ...]
    nonlinear: Formula | None

    def fields(self) -> list[Field]:
        return [leaf for leaf in jax.tree.leaves(self, is_leaf=_is_field) if _is_field(leaf)]

    def mirrors(self, axis: int) -> bool:
        """Whether the equation makes u even about the no-flux walls of this axis.

        Reflection is then an exact closure, and it conserves mass to rounding.
        """
        fields = (
            self.capacities,
            self.diffusion,
            self.velocity,
            self.reaction,
            self.source,
            self.kernels,
        )
        for field in jax.tree.leaves(fields, is_leaf=_is_field):
            if isinstance(field, Formula) and field.reads(axis):
                return False
            if isinstance(field, Table) and field.values.ndim:
                return False
        no_flux = all(side.value is None for side in self.sides[axis] or () if side.a is None)
        uniform = self.nonlinear is None or not self.nonlinear.reads(axis + 1)
        return no_flux and uniform and self.velocity[axis] is None


def _is_field(node: Any) -> bool:
    return isinstance(node, Table | Formula)


def _present(value: Any) -> Any:
    return None if isinstance(value, Absent) else value


def state_equation(problem: Problem, space: Space) -> Equation:
    """Record the problem's functions, and check its arrays against the grid."""
    dimensions = len(problem.domain)
    shape, point = grid_shape(space, dimensions), ("x", "y")[:dimensions]

    def field(name: str, value: Any, *further: str) -> Any:
        recorded = to_field(name, value, (*point, *further))
        if isinstance(recorded, Table) and recorded.values.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {recorded.values.shape}, but the grid of {space} has shape "
                f"{shape}. Give one value for each grid point, one number, or a function."
            )
        return recorded

    def side(name: str, condition: Condition) -> Side:
        assert not isinstance(condition, Periodic)
        value = field(f"the {name} boundary value", condition.value, "t")
        if isinstance(condition, Dirichlet | Neumann):
            return (
                Side(1.0, None, value)
                if isinstance(condition, Dirichlet)
                else Side(None, 1.0, value)
            )
        return Side(_present(condition.a), _present(condition.b), value)

    velocity = (
        problem.velocity
        if isinstance(problem.velocity, tuple)
        else (problem.velocity,) * dimensions
    )
    return Equation(
        domain=problem.domain,
        orders=as_tuple(problem.alpha),
        capacities=tuple(field("capacity", part) for part in as_tuple(problem.capacity)),
        diffusion=field("diffusion", problem.diffusion),
        velocity=tuple(field("velocity", part) for part in velocity),
        reaction=field("reaction", problem.reaction),
        source=field("source", problem.source, "t"),
        initial=field("initial", problem.initial),
        sides=tuple(
            None if isinstance(low, Periodic) else (side(names[0], low), side(names[1], high))
            for names, (low, high) in zip(
                SIDES, by_axis(problem.boundary, dimensions), strict=False
            )
        ),
        kernels=tuple(
            Kernel(
                field("kernel", term.kernel, "lag"),
                field("weight", term.weight),
                _present(term.singularity),
                term.acts_on == "laplacian",
            )
            for term in as_tuple(problem.memory)
        ),
        nonlinear=to_field("nonlinear", problem.nonlinear, ("u", *point, "t")),  # type: ignore[arg-type]
    )
