"""The linear operator of one step."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import real, scaled

from .basis import Grid


class Operator(eqx.Module):
    """`shift * u - diffusion * lap u + velocity . grad u`.

    A coefficient has length one along the axes on which it does not vary, and the solvers read
    their fast paths from that. A velocity of None is zero.
    """

    grid: Grid
    shift: Array
    diffusion: Array
    velocity: tuple[Array | None, ...]

    def on_padded(self, padded: Array) -> Array:
        grid = self.grid
        total = scaled(self.shift, grid.values(padded)) - scaled(
            self.diffusion, grid.laplacian(padded)
        )
        for dim, _ in grid.along:
            if (speed := self.velocity[dim]) is not None:
                total += scaled(speed, grid.slope(padded, dim))
        return total

    def apply(self, c: Array, transposed: bool = False) -> Array:
        """With zero boundary data."""
        if transposed:
            return jax.linear_transpose(self.apply, c)(c)[0]
        return self.on_padded(self.grid.pad(c))

    @property
    def norm(self) -> Array:
        """A rough bound in the maximum norm, for judging rounding errors."""
        total = abs(self.shift).max() + abs(self.diffusion).max() * self.grid.stiffness
        for axis, speed in zip(self.grid.axes, self.velocity, strict=True):
            total += 0 if speed is None else abs(speed).max() / axis.spacing
        return total

    @property
    def cell_peclet(self) -> Array:
        largest = real(0)
        for axis, speed in zip(self.grid.axes, self.velocity, strict=True):
            if speed is not None:
                largest = jnp.maximum(
                    largest, (abs(speed) / self.diffusion).max() * axis.spacing / 2
                )
        return largest

    @property
    def feeds(self) -> Array:
        """Where u drives its own growth: at a negative shift, or a Robin wall with a b < 0."""
        feeds = self.shift < 0
        for gain in self.grid.spread([axis.bands(2).total for axis in self.grid.axes]):
            feeds |= gain > 0
        return feeds

    def uniform_along(self, dim: int) -> bool:
        """Whether the modes of this axis decouple."""
        coefficients = jax.tree.leaves((self.shift, self.diffusion, self.velocity))
        return self.velocity[dim] is None and all(part.shape[dim] == 1 for part in coefficients)

    def swapped(self) -> "Operator":
        """The same operator with x and y exchanged."""
        shift, diffusion, velocity = jax.tree.map(
            lambda part: part.T, (self.shift, self.diffusion, self.velocity[::-1])
        )
        return Operator(Grid(self.grid.axes[::-1]), shift, diffusion, velocity)
