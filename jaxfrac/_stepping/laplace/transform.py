"""The transformed equations, and their solution at the nodes of a contour.

With `M(s) = sum_k c_k s**alpha_k + storage s`, and K the memory terms' symbol, each member has

    (M(s) + K(s) + A) V - sum_b slope_b V_b = M(s) u(0) + sum_{alpha > 1} c s**(alpha - 1) u'(0) + f

V is s times the transform of u, so it has the units of u, and steady data enter as they are. A is
the transport with its walls, and the slopes are those of the terms in u. Arrays of V have the
shape (inputs, nodes, *grid).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import leading, real, scaled, single_precision, trailing
from jaxfrac._core.status import Inspector, Status
from jaxfrac._space.interface import Data, Snapshot
from jaxfrac._space.linear.krylov import iterate
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.members.coupling import Terms, transfer
from jaxfrac._stepping.members.elimination import Fields, ShiftedSystem, invert

_MOST_ITERATIONS = 1000


class _Inputs(NamedTuple):
    """What each input gives one member. Arrays are real, with a leading axis over the inputs."""

    initial: Array
    initial_rate: Array | None
    data: Data
    extended: PyTree  # Unknowns of zero, joined with the data.
    forcing: Array  # The source, and all that the walls' data drive by steady terms.


class Transform(eqx.Module):
    assemblies: tuple[Assembly, ...]
    inputs: tuple[_Inputs, ...]
    links: tuple[tuple[Array | None, ...], ...]  # Minus the slopes.
    solver: LinearSolver
    tolerance: Array  # Of an iteration.

    @staticmethod
    def build(
        assemblies: Sequence[Assembly],
        count: int,
        probed: bool,
        solver: LinearSolver,
        tolerance: Array,
        inspector: Inspector,
    ) -> "Transform":
        """The data at the times 1 to `count - 1`, less those at 0, are the further inputs.

        If `probed`, one more input has no data, and rough initial values that excite every mode.
        """
        times, sampler = real(np.append(np.arange(count), [0] * probed)), Inspector()
        is_first = real(np.arange(len(times)) == 0)

        def by_input(values: Array) -> Array:
            return values - trailing(1 - is_first, values.ndim - 1) * values[:1]

        data = [jax.tree.map(by_input, a.grid.boundary_data(times, sampler)) for a in assemblies]
        bases = [assembly.grid.basis for assembly in assemblies]
        extended = [
            basis.extend(jnp.zeros((len(times), *basis.shape), times.dtype), basis.lift(own))
            for basis, own in zip(bases, data, strict=True)
        ]
        at_rest = [basis.values(own) for basis, own in zip(bases, extended, strict=True)]
        inputs, links = [], []
        for k, (assembly, basis) in enumerate(zip(assemblies, bases, strict=True)):
            terms, first = Terms(assemblies, k, 0 * times), trailing(is_first, len(basis.shape))
            seen = [transfer(at_rest[b], a, assembly, data[b]) for b, a in enumerate(assemblies)]
            forcing = by_input(assembly.source(times, sampler) + 0 * at_rest[k])
            forcing -= assembly.operator.act(extended[k])
            if assembly.terms:
                forcing += terms.rate(seen) - (1 - first) * terms.rate([0 * u for u in seen])
                sampler.require(jnp.isfinite(forcing), Status.NONLINEAR)
            start, rate = assembly.start, assembly.initial_rate
            initial = first * basis.values(basis.extend(start.c, basis.lift(start.data)))
            if probed:
                initial = initial.at[-1].set(_probe(basis.shape, k))
            rate = None if rate is None else first * rate[None]
            inputs.append(_Inputs(initial, rate, data[k], extended[k], forcing))
            links.append(tuple(None if s is None else -s[None] for s in terms.slopes(seen)))
        # The times of these samples are not the user's, so they stay out of the message.
        inspector.require(sampler.verdict.ok, sampler.verdict.status)
        return Transform(tuple(assemblies), tuple(inputs), tuple(links), solver, tolerance)

    def system(self, s: Array) -> tuple[ShiftedSystem, Fields]:
        """The equations at these nodes, and their right-hand sides."""
        shifts, laplacians, sides = [], [], []
        for assembly, given in zip(self.assemblies, self.inputs, strict=True):
            basis = assembly.grid.basis
            log_s = trailing(jnp.log(s), len(basis.shape))
            shift, laplacian = inertia(assembly, log_s), None
            rhs = given.forcing[:, None] + shift[None] * given.initial[:, None]
            if given.initial_rate is not None:
                for order, capacity in zip(assembly.orders, assembly.capacities, strict=True):
                    weight = jnp.where(order > 1, capacity, 0)[None]
                    factor = weight * jnp.exp((order[None] - 1) * log_s)
                    rhs += factor[None] * given.initial_rate[:, None]
            for term in assembly.memories:
                if not term.on_laplacian:
                    shift += term.symbol(log_s)
                else:
                    laplacian = term.symbol(log_s) + (0 if laplacian is None else laplacian)
            if basis.values_use_walls:
                rhs -= shift[None] * basis.values(given.extended)[:, None]
            if laplacian is not None:
                rhs -= laplacian[None] * assembly.operator.laplacian(given.extended)[:, None]
            shifts.append(shift)
            laplacians.append(laplacian)
            sides.append(rhs)
        operators = [assembly.operator for assembly in self.assemblies]
        system = ShiftedSystem(
            self.assemblies, operators, shifts, laplacians, self.links, self.solver
        )
        return system, tuple(sides)

    def values(self, unknowns: Fields) -> Fields:
        """V at the unknowns' points."""
        result = []
        for assembly, given, c in zip(self.assemblies, self.inputs, unknowns, strict=True):
            basis = assembly.grid.basis
            values = basis.values(basis.extend(c))
            result.append(values + basis.values(given.extended)[:, None])
        return tuple(result)

    def rows(self, member: int, unknowns: Array) -> tuple[Array, Data]:
        """The real parts of the first inputs' unknowns and data, and then the imaginary parts."""
        count, nodes, *shape = unknowns.shape

        def with_imaginary_part(wall: Array) -> Array:
            wall = jnp.repeat(wall[:count], nodes, 0)
            return jnp.concatenate([wall, jnp.zeros_like(wall)])

        parts = jnp.concatenate([unknowns.real, unknowns.imag]).reshape(-1, *shape)
        return parts, jax.tree.map(with_imaginary_part, self.inputs[member].data)

    def snapshot(self, member: int, c: Array, data: Data) -> Snapshot:
        """It is linear, so it takes `rows`, or any sums of them."""
        grid = self.assemblies[member].grid
        values = grid.basis.values(grid.basis.extend(c, grid.basis.lift(data)))
        return grid.snapshot(values, data, jnp.zeros(len(c), c.dtype))


def inertia(assembly: Assembly, log_s: Array) -> Array:
    """M(s). `log_s` has a leading axis, and then length one along those of the grid."""
    pairs = zip(assembly.orders, assembly.capacities, strict=True)
    first, *rest = (scaled(capacity, jnp.exp(order[None] * log_s)) for order, capacity in pairs)
    if assembly.storage is not None:
        rest.append(scaled(assembly.storage, jnp.exp(log_s)))
    return sum(rest, first)


def _probe(shape: Sequence[int], member: int) -> Array:
    """A chirp along each axis has a flat spectrum, and its offset excites the slowest mode."""
    values = real(1)
    for axis, count in enumerate(shape):
        line = 1 + np.cos(np.pi * np.arange(count) ** 2 / count + 1 + member) / 2
        values = values * leading(trailing(real(line), len(shape) - 1 - axis), len(shape))
    return values


class Solved(NamedTuple):
    unknowns: Fields
    converged: Array
    rounding: Array  # The relative error of a direct solve.


def solve(system: ShiftedSystem, rhs: Fields, tolerance: Array, transposed: bool = False) -> Solved:
    """For every input. It is not differentiable; `as_solution` is."""
    if sum(not assembly.is_immobile for assembly in system.assemblies) <= 1:
        inverse, rounding = invert(system, True, transposed)
        if rounding is not None:
            if single_precision():
                inverse = _refining(inverse, system, transposed)
            return Solved(jax.vmap(inverse)(rhs), jnp.bool_(True), rounding)

    def at_node(
        node: tuple[Sequence[Array], Sequence[Array | None], Fields],
    ) -> tuple[Fields, Array]:
        shifts, laplacians = jax.tree.map(lambda part: part[None], node[:2])
        own = system._replace(shifts=shifts, laplacians=laplacians)
        inverse = invert(own, True, transposed).apply

        def multiply(c: Fields) -> Fields:
            return jax.linear_transpose(own.multiply, c)(c)[0] if transposed else own.multiply(c)

        def for_input(known: Fields) -> tuple[Fields, Array]:
            first = inverse(tuple(part[None] for part in known))
            # The residual of the preconditioned system, with each member in its own unit.
            sizes = jnp.stack([abs(part).max() for part in first])
            sizes = jnp.where(sizes.max() > 0, jnp.maximum(sizes, 1e-9 * sizes.max()), 1)
            vector, unravel = ravel_pytree(first)
            units = ravel_pytree(
                [size + 0 * part for size, part in zip(sizes, first, strict=True)]
            )[0].real

            def apply(x: Array) -> Array:
                return ravel_pytree(inverse(multiply(unravel(units * x))))[0] / units

            vector /= units
            result = iterate(apply, lambda x: x, vector, vector, _MOST_ITERATIONS, tolerance)
            return tuple(part[0] for part in unravel(units * result.solution)), result.converged

        return lax.map(for_input, node[2])

    by_node = tuple(part.swapaxes(0, 1) for part in rhs)
    unknowns, converged = lax.map(at_node, (system.shifts, system.laplacians, by_node))
    return Solved(tuple(c.swapaxes(0, 1) for c in unknowns), converged.all(), real(0))


def _refining(
    inverse: Callable[[Fields], Fields], system: ShiftedSystem, transposed: bool
) -> Callable[[Fields], Fields]:
    """With a step of iterative refinement, since elimination on a graded grid loses digits."""

    def refined(rhs: Fields) -> Fields:
        def improve(c: Fields, _: None) -> tuple[Fields, None]:
            multiply = jax.linear_transpose(system.multiply, c) if transposed else system.multiply
            product = multiply(c)[0] if transposed else multiply(c)
            return jax.tree.map(jnp.add, c, inverse(jax.tree.map(jnp.subtract, rhs, product))), None

        return lax.scan(improve, jax.tree.map(jnp.zeros_like, rhs), length=2)[0]

    return refined


@eqx.filter_custom_jvp
def as_solution(transform: Transform, s: Array, unknowns: Fields) -> Fields:
    """`unknowns`, the solutions for the first inputs, as a differentiable function of those."""
    return unknowns


@as_solution.def_jvp
def _as_solution_jvp(primals: PyTree, tangents: PyTree) -> tuple[Fields, Fields]:
    (transform, s, _), unknowns = primals, as_solution(*primals)

    def residual(transform: Transform) -> Fields:
        system, rhs = transform.system(s)
        pairs = zip(rhs, jax.vmap(system.multiply)(unknowns), strict=True)
        return tuple(known[: len(product)] - product for known, product in pairs)

    def solver(transposed: bool, rhs: Fields) -> Fields:
        fixed = lax.stop_gradient(transform)
        solved = solve(fixed.system(s)[0], rhs, fixed.tolerance, transposed)
        return tuple(jnp.where(solved.converged, c, jnp.nan) for c in solved.unknowns)

    with jax.numpy_dtype_promotion("standard"):
        moved = eqx.filter_jvp(residual, (transform,), tangents[:1])[1]
        rhs = tuple(
            jnp.zeros_like(c) if m is None else m for m, c in zip(moved, unknowns, strict=True)
        )
        return unknowns, lax.custom_linear_solve(
            jax.vmap(transform.system(s)[0].multiply),
            rhs,
            lambda _, rhs: solver(False, rhs),
            lambda _, rhs: solver(True, rhs),
        )
