"""The terms in u on each member's right-hand side, and their slopes.

Members share a grid, but their walls may give them different unknowns, so one member's values are
moved to another's points before its terms read them. Arrays have a leading axis of times. Those of
a stack of members have its axis next.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import scaled, trailing
from jaxfrac._model.terms.interface import Term
from jaxfrac._space.interface import Data
from jaxfrac._stepping.assembly import Assembly


def transfer(values: Array, source: Assembly, target: Assembly, data: Data | None = None) -> Array:
    """Move u from one member's unknowns to another's. Without `data`, the source's walls have 0."""
    if source.positions == target.positions:
        return values
    if data is None:
        data = jax.tree.map(
            lambda leaf: jnp.zeros((len(values), *leaf.shape[1:]), leaf.dtype), source.start.data
        )
    moved = target.grid.restrict(source.grid.expand(values, data))
    return moved[:, None] if target.is_stack else moved


def pointwise(assembly: Assembly, times: Array, function: Callable[..., Array], *u: Array) -> Array:
    """A function of `(*u, x[, y, z], t)`. It is zero at unknowns outside the medium."""
    basis = assembly.grid.basis
    values = function(*u, *basis.points(), trailing(times, len(basis.shape)))
    return jnp.where(assembly.medium[None] > 0, values, jnp.zeros_like(u[0]))


class Terms(NamedTuple):
    """Those of the member `target`, at these times."""

    assemblies: Sequence[Assembly]
    target: int
    times: Array

    def rate(self, u: Sequence[Array], terms: Sequence[Term] | None = None) -> Array | int:
        """Their sum. `u` has an array for each assembly, already on the target's points."""
        state = _State(self.assemblies[self.target], self.times, u[self.target], _Members(self, u))
        return sum(term.rate(state) for term in (state.own.terms if terms is None else terms))

    def slopes(self, u: Sequence[Array]) -> list[Array | None]:
        return [self.slope(u, source) for source in range(len(u))]

    def slope(self, u: Sequence[Array], source: int) -> Array | None:
        """Of the local terms in one assembly's u, as a mean over the times. None is zero.

        A stack adds its axis. Its slope in itself has two, row and column, unless it is diagonal.
        """
        own, other = self.assemblies[self.target], self.assemblies[source]
        terms = [term for term in own.terms if term.structure.is_local]
        if not any(term.reads(k, own.positions[0]) for term in terms for k in other.positions):
            return None
        if all(term.structure.is_linear for term in terms):
            # Then any u will do, and a uniform slope stays one number.
            u = [_zero_in(assembly, v) for assembly, v in zip(self.assemblies, u, strict=True)]

        def rate(values: Array) -> Array | int:
            return self.rate([*u[:source], values, *u[source + 1 :]], terms)

        def along(direction: Array) -> Array:
            tangent = jnp.broadcast_to(direction, u[source].shape)
            return scaled(own.medium, jax.jvp(rate, (u[source],), (tangent,))[1]).mean(0)

        dtype = u[source].dtype
        if not other.is_stack or (source == self.target and not own.couples_inside):
            return along(jnp.ones((), dtype))
        directions = trailing(jnp.eye(other.count, dtype=dtype), u[source].ndim - 2)
        return jax.vmap(along, out_axes=int(source == self.target))(directions)

    def own_slope(self, u: Sequence[Array]) -> Array:
        """Of each of the target's members in its own u."""
        own, slope = self.assemblies[self.target], self.slope(u, self.target)
        if slope is None:
            return 0 * own.medium
        return jnp.moveaxis(jnp.diagonal(slope), -1, 0) if own.couples_inside else slope


def _zero_in(source: Assembly, values: Array) -> Array:
    kept = values.shape[1:2] if source.is_stack else ()
    return jnp.zeros((1, *kept) + (1,) * (values.ndim - 1 - len(kept)), values.dtype)


class _Members(Mapping[int, Array]):
    """Each member's u by its position, taken out of its stack only when a term reads it."""

    def __init__(self, terms: Terms, u: Sequence[Array]) -> None:
        self._u, self._target = u, terms.assemblies[terms.target]
        self._places = {
            position: (index, row if assembly.is_stack else None)
            for index, assembly in enumerate(terms.assemblies)
            for row, position in enumerate(assembly.positions)
        }
        self._rows: list[Array] = []

    def __getitem__(self, position: int) -> Array:
        index, row = self._places[position]
        if row is None:
            return self._u[index]
        if not self._rows:
            stack = self._u[index]
            keeps_axis = self._target.is_stack
            self._rows = [
                *(jnp.split(stack, stack.shape[1], 1) if keeps_axis else jnp.unstack(stack, axis=1))
            ]
        return self._rows[row]

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class _State(NamedTuple):
    own: Assembly
    times: Array
    u: Array
    members: Mapping[int, Array]

    def pointwise(self, function: Callable[..., Array], *u: Array) -> Array:
        return pointwise(self.own, self.times, function, *u)
