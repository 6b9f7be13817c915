"""Fields as the numerics see them: values on the grid, or functions that broadcast.

A function's arguments are the coordinates and then, if it has one, the time or the lag. Its result
keeps length one along the axes on which it does not vary, and every fast path is chosen from that.
"""

import abc
import itertools
import math
from collections.abc import Hashable, Sequence
from types import UnionType
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import is_traced
from jaxfrac._core.containment import contained
from jaxfrac._core.internals.program import Program
from jaxfrac._core.numerics import leading, real, real_dtype
from jaxfrac._core.pytrees import Record

_Node = TypeVar("_Node")


class Table(Record):
    """A field given by its values: one number, or one for each point of the grid."""

    values: ArrayLeaf
    name: str = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        """An array varies along every coordinate, but never with the last argument, -1."""
        return argument >= 0 and np.ndim(self.values) > 0


class Function(Record):
    """A field that can be read anywhere."""

    @abc.abstractmethod
    def reads(self, argument: int) -> bool:
        """Whether it varies with this argument. -1 is the last."""

    @abc.abstractmethod
    def __call__(self, *arguments: Array) -> Array: ...

    def jumps(self, argument: int) -> tuple[ArrayLeaf, ...]:
        """Arrays of the places at which it is known to jump along this argument."""
        return ()


class Formula(Function):
    """A user's pointwise function."""

    constants: tuple[ArrayLeaf, ...]
    program: Program = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        return argument % self.program.arity in self.program.reads

    def __call__(self, *arguments: Array) -> Array:
        rank = _rank(arguments)
        read = [
            leading(argument, rank) if self.reads(position) else np.zeros((), real_dtype())
            for position, argument in enumerate(arguments)
        ]
        values = jnp.vectorize(lambda *point: self.program(self.constants, point))(*read)
        return leading(values, rank)


class Perturbed(Formula):
    """A formula plus its derivative along `direction`, which has an entry for each constant."""

    direction: tuple[Array | None, ...]

    @staticmethod
    def of(formula: Formula, moving: Sequence[bool]) -> "Perturbed":
        """Along a fixed, irregular direction, by about 1% of each constant that is `moving`."""
        random = np.random.default_rng(0)
        direction = tuple(
            jnp.where(part == 0, 1, part)
            * random.uniform(0.005, 0.015, part.shape).astype(part.dtype)
            if moves
            else None
            for part, moves in zip(formula.constants, moving, strict=True)
        )
        return Perturbed(formula.constants, formula.program, direction)

    def __call__(self, *arguments: Array) -> Array:
        value, change = eqx.filter_jvp(
            lambda constants: Formula(constants, self.program)(*arguments),
            (self.constants,),
            (self.direction,),
        )
        return value if change is None else value + change


class Drift(Function):
    """The velocity `-dU/dx / friction` along one axis. Its integral is known, across kinks too."""

    potential: Formula
    slope: Formula
    friction: ArrayLeaf

    def reads(self, argument: int) -> bool:
        return argument >= 0 and self.potential.reads(argument)

    def __call__(self, *arguments: Array) -> Array:
        point = map(real, arguments[: self.slope.program.arity])
        return leading(-self.slope(*point) / self.friction, _rank(arguments))

    def antiderivative(self, *point: Array) -> Array:
        return -self.potential(*point) / self.friction


class Layers(Function):
    """Constant between `edges` along one argument. An edge belongs to the layer above it."""

    edges: ArrayLeaf
    values: ArrayLeaf
    along: int = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        return argument == self.along

    def __call__(self, *arguments: Array) -> Array:
        place = leading(arguments[self.along], _rank(arguments))
        return real(self.values)[_interval(self.edges, place)]

    def jumps(self, argument: int) -> tuple[ArrayLeaf, ...]:
        return (self.edges,) if self.reads(argument) else ()


class Interpolant(Function):
    """Multilinear between `nodes`, which have an array for each argument in `along`."""

    nodes: tuple[ArrayLeaf, ...]
    values: ArrayLeaf
    along: tuple[int, ...] = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        return argument in self.along

    def __call__(self, *arguments: Array) -> Array:
        stencils = []
        for nodes, argument in zip(map(real, self.nodes), self.along, strict=True):
            place = leading(arguments[argument], _rank(arguments))
            low = _interval(nodes[1:-1], place)
            high = jnp.minimum(low + 1, len(nodes) - 1)
            along = (place - nodes[low]) / (nodes[high] - nodes[low] if len(nodes) > 1 else 1)
            # Unlike clip, this keeps the whole slope on a node.
            along = jnp.where(along < 0, 0, jnp.where(along > 1, 1, along))
            stencils.append([(low, 1 - along), (high, along)])
        corners = (zip(*corner, strict=True) for corner in itertools.product(*stencils))
        first, *rest = (real(self.values)[at] * _product(weights) for at, weights in corners)
        return sum(rest, first)


class Product(Function):
    """A product of fields, kept whole since the mean of a product is not the product of means."""

    factors: tuple["Field", ...]

    def reads(self, argument: int) -> bool:
        return any(factor.reads(argument) for factor in self.factors)

    def __call__(self, *arguments: Array) -> Array:
        return _product([evaluate(factor, *arguments) for factor in self.factors])

    def jumps(self, argument: int) -> tuple[ArrayLeaf, ...]:
        functions = [factor for factor in self.factors if isinstance(factor, Function)]
        return tuple(edges for function in functions for edges in function.jumps(argument))


class Delta(Record):
    """`sum_k amount_k(t) delta(x - at_k)`: Dirac's deltas at any number of points.

    Every array in it has a leading axis over the points, so that the compiled program does not grow
    with their number. That holds inside `amount` too, which only `amounts` can therefore evaluate.
    """

    at: tuple[ArrayLeaf, ...]  # For each axis.
    amount: (
        ArrayLeaf | Function
    )  # Steady, or one form of function of t with each point's constants.

    @staticmethod
    def single(at: Sequence[ArrayLeaf], amount: Table | Function) -> "Delta":
        one = Delta(tuple(at), amount.values if isinstance(amount, Table) else amount)
        return jax.tree.map(lambda leaf: _on_host(leaf)[None], one)

    @staticmethod
    def joined(deltas: Sequence["Delta"]) -> tuple["Delta", ...]:
        """Their sum, with one term for all those whose amounts differ only in their numbers."""
        groups: dict[Hashable, list[Delta]] = {}
        for delta in deltas:
            leaves, structure = jax.tree.flatten(delta.amount)
            types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
            groups.setdefault((structure, types), []).append(delta)
        return tuple(jax.tree.map(_concatenate, *group) for group in groups.values())

    def reads(self, argument: int) -> bool:
        return argument >= 0 or (isinstance(self.amount, Function) and self.amount.reads(-1))

    def amounts(self, time: Array) -> Array:
        """With the axes of `time`, and then one over the points."""
        if not isinstance(self.amount, Function):
            return leading(real(self.amount), time.ndim + 1)
        anywhere = [real(0)] * len(self.at)
        return jax.vmap(lambda own: evaluate(own, *anywhere, time), 0, -1, axis_size=self.count)(
            self.amount
        )

    @property
    def count(self) -> int:
        return len(self.at[0])

    def split(self) -> list[tuple[tuple[ArrayLeaf, ...], Table | Function]]:
        """The coordinates and the amount of each point."""
        amount = self.amount if isinstance(self.amount, Function) else Table(self.amount, "amount")
        leaves, structure = jax.tree.flatten((self.at, amount))
        return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]


class Medium(Record):
    """A coefficient that depends on the solution: a function of `(x[, y, z], u, t)`."""

    function: Formula

    def reads(self, argument: int) -> bool:
        return True


Field = Table | Function | Delta | Medium
# A NumPy scalar, since JAX would keep an array in the precision in which it first met it.
ONE = Table(cast(np.ndarray, np.float64(1)), "one")


def evaluate(field: Field, *arguments: Array) -> Array:
    """A number or a function at these arguments. The caller must check the result for NaN."""
    if isinstance(field, Table):
        return leading(real(field.values), _rank(arguments))
    return contained(type(field).__call__, field, *arguments)


def fields_in(tree: PyTree) -> list[Field]:
    """The outermost fields of a pytree."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Field))
    return [leaf for leaf in leaves if isinstance(leaf, Field)]


def nodes_of_kind(tree: PyTree, kind: type[_Node] | UnionType) -> list[_Node]:
    """All nodes of one class in a pytree, those inside other fields too."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def any_reads(tree: PyTree, argument: int) -> bool:
    return any(field.reads(argument) for field in fields_in(tree))


def separate(field: Field) -> tuple[Field, Field | None]:
    """Write a field as f(space) * g(space, last argument), with g free of space if it can be.

    None stands for g = 1.
    """
    if not field.reads(-1):
        return field, None
    if isinstance(field, Delta) and field.count == 1:
        return Delta(field.at, np.ones(1)), field.split()[0][1]
    if isinstance(field, Formula) and len(field.program.reads) > 1:
        factors = field.program.factorise(field.program.arity - 1)
        if factors:
            return Formula(field.constants, factors[0]), Formula(field.constants, factors[1])
    return ONE, field


def _on_host(leaf: ArrayLeaf) -> ArrayLeaf:
    """In NumPy if it can be, since JAX compiles even a reshape."""
    stays = is_traced(leaf) or jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.extended)
    return leaf if stays else np.asarray(leaf)


def _concatenate(*parts: ArrayLeaf) -> ArrayLeaf:
    in_numpy = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(parts) if in_numpy else jnp.concatenate(parts)


def _rank(arguments: Sequence[Array]) -> int:
    return max(map(jnp.ndim, arguments))


def _interval(edges: ArrayLeaf, place: Array) -> Array:
    """How many edges lie at or below each place."""
    method = "compare_all" if len(edges) <= 32 else "scan"
    return jnp.searchsorted(real(edges), place, side="right", method=method)


def _product(factors: Sequence[Array]) -> Array:
    return math.prod(factors[1:], start=factors[0])
