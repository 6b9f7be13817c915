"""The operator `shift * u - diffusion * lap u + velocity . grad u`, collocated."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import scaled
from jaxfrac._space.interface import Diagonal, LinearMap
from jaxfrac._space.linear.modes import Modes
from jaxfrac._space.sampling import at_time

from .basis import TensorBasis
from .block_elimination import solve_by_blocks, stored_numbers
from .lines import Coefficients, in_modes, line_solver, modes_of

# Block elimination is the fallback only where its factors fit in 512 MiB of float64.
_LARGEST_FALLBACK = 2**26


def fallback_numbers(basis: TensorBasis) -> int:
    """What block elimination stores, or 0 if there is no such fallback."""
    numbers = stored_numbers(basis) if basis.rank == 2 else 0
    return numbers if numbers <= _LARGEST_FALLBACK else 0


def basis_modes(basis: TensorBasis) -> tuple[Modes | None, ...]:
    """None for an axis that is never diagonalised."""
    return tuple(
        modes_of(axis) if basis.rank == 2 and not axis.radial_power else None for axis in basis.axes
    )


class CollocatedOperator(eqx.Module):
    basis: TensorBasis
    terms: Coefficients
    modes: tuple[Modes | None, ...]

    @property
    def shift(self) -> Array:
        return self.terms.shift

    def act(self, extended: Array) -> Array:
        basis, (shift, diffusion, velocity) = self.basis, self.terms
        total = scaled(shift, basis.values(extended))
        if len(diffusion) == 1:
            total -= scaled(diffusion[0], basis.laplacian(extended))
        for dim, _ in basis.dims:
            if len(diffusion) > 1:
                total -= scaled(diffusion[dim], basis.curvature(extended, dim))
            if (speed := velocity[dim]) is not None:
                total += scaled(speed, basis.slope(extended, dim))
        return total

    def laplacian(self, extended: Array) -> Array:
        return self.basis.laplacian(extended)

    def shifted(self, shift: Array, laplacian: Array | None = None) -> "CollocatedOperator":
        terms = self.terms._replace(shift=self.shift + shift)
        if laplacian is not None:
            terms = terms._replace(diffusion=tuple(p - laplacian for p in terms.diffusion))
        return CollocatedOperator(self.basis, terms, self.modes)

    def at(self, index: Array | int) -> "CollocatedOperator":
        return CollocatedOperator(
            self.basis, at_time(self.terms, index, self.basis.rank), self.modes
        )

    @property
    def is_separable(self) -> bool:
        separable = self.basis.rank == 1 or self._decouples(0) or self._decouples(1)
        return separable and self.basis.axes[0].order == 2

    def _decouples(self, axis: int) -> bool:
        """Whether the operator acts on each mode of this axis apart from the others."""
        uniform = all(part.shape[axis] == 1 for part in jax.tree.leaves(self.terms))
        return uniform and self.terms.velocity[axis] is None and self.modes[axis] is not None

    def approximate_inverse(self, transposed: bool) -> LinearMap:
        """With its lines along whichever axis suits the operator."""
        if modal := self._in_modes():
            return lambda rhs: modal.synthesise(modal.analyse(rhs) / modal.eigenvalues)
        x, y = self.modes[0], self.modes[-1]
        if not x or not self._prefers_y_lines():
            return line_solver(self.terms, self.basis.axes[0], y, transposed)
        shift, diffusion, velocity = jax.tree.map(jnp.transpose, self.terms)
        terms = Coefficients(shift, diffusion[::-1], velocity[::-1])
        swapped = line_solver(terms, self.basis.axes[1], x, transposed)
        return lambda rhs: swapped(rhs.T).T

    def diagonal(self) -> Diagonal | None:
        return self._in_modes() if self.basis.axes[0].order == 2 else None

    def _in_modes(self) -> Diagonal | None:
        """The second-order scheme, if the modes of both axes diagonalise it."""
        x, y = self.modes[0], self.modes[-1]
        if x and y and self._decouples(0) and self._decouples(1):
            return in_modes(self.terms, x, y)
        return None

    def _prefers_y_lines(self) -> bool:
        if self._decouples(0) or self._decouples(1):
            return not self._decouples(1)
        return self.terms.velocity[0] is None and self.terms.velocity[1] is not None

    @property
    def has_even_rows(self) -> bool:
        return True

    def fallback(self, transposed: bool) -> LinearMap | None:
        if not fallback_numbers(self.basis):
            return None
        shift, p, (q_x, q_y) = self.terms
        terms = [(shift, 0, 0), (-p[0], 2, 0), (-p[-1], 0, 2), (q_x, 1, 0), (q_y, 0, 1)]
        present = [(field, *orders) for field, *orders in terms if field is not None]
        return functools.partial(solve_by_blocks, self.basis, present, transposed=transposed)  # type: ignore[arg-type]

    @property
    def norm(self) -> Array:
        largest = functools.reduce(jnp.maximum, [abs(p).max() for p in self.terms.diffusion])
        total = abs(self.shift).max() + largest * self.stiffness
        for axis, speed in zip(self.basis.axes, self.terms.velocity, strict=True):
            total += 0 if speed is None else abs(speed).max() / axis.spacing
        return total

    @property
    def stiffness(self) -> Array:
        largest = [4 / (1 - 4 * axis.mass) / axis.spacing**2 for axis in self.basis.axes]
        return jnp.stack(largest).sum()

    @property
    def least_diffusion(self) -> Array:
        return functools.reduce(jnp.minimum, [p.min() for p in self.terms.diffusion])

    @property
    def growth_sites(self) -> Array:
        """A Robin wall with a b < 0 is one too."""
        sites = self.shift < 0
        for gain in self.basis.spread([axis.bands(2).total for axis in self.basis.axes]):
            sites |= gain > 0
        return sites

    @property
    def is_monotone(self) -> Array:
        """Central differences wiggle at a cell Peclet number of one or more."""
        monotone, diffusion = jnp.bool_(True), self.terms.diffusion
        for dim, axis in self.basis.dims:
            if (speed := self.terms.velocity[dim]) is not None:
                monotone &= jnp.all(abs(speed) * axis.spacing < 2 * diffusion[dim % len(diffusion)])
        return monotone


class PointwiseOperator(CollocatedOperator):
    """For a member of a system that neither diffuses nor moves."""

    def shifted(self, shift: Array, laplacian: Array | None = None) -> "PointwiseOperator":
        return PointwiseOperator(self.basis, self.terms._replace(shift=self.shift + shift), ())

    def at(self, index: Array | int) -> "PointwiseOperator":
        return PointwiseOperator(self.basis, at_time(self.terms, index, self.basis.rank), ())

    @property
    def is_separable(self) -> bool:
        return True

    def diagonal(self) -> None:
        return None

    def approximate_inverse(self, transposed: bool) -> LinearMap:
        def coefficients(values: Array) -> Array:
            parts = self.basis.coefficients(jnp.stack([values.real, values.imag]))
            return jax.lax.complex(*parts) if jnp.iscomplexobj(values) else parts[0]

        # Between sealed walls, the map from unknowns to values is symmetric.
        if transposed:
            return lambda rhs: coefficients(rhs) / self.shift
        return lambda rhs: coefficients(rhs / self.shift)
