"""What the history and the stepper ask of a convolution: a Caputo or a Volterra term."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import dot, real
from jaxfrac._stepping.graded.blocks import Block, StepTable

from .chebyshev import Chebyshev

Result = TypeVar("Result")


class Compression(NamedTuple):
    """How a term summarises a cluster of old steps."""

    basis: Chebyshev
    # Sets of moments. Set m scales as (cluster length)**-m.
    sets: int = 1
    # The longest cluster, as a fraction of the run.
    longest: float = 1.0


class LocalWeights(NamedTuple):
    """A term's dependence on its own block: `matrix @ z + start * u_0 + carried * (u_0 - u_-1)`.

    u_0 is the value at the block's start, and u_-1 one step earlier. There are further axes for
    space if the kernel varies there in a way that does not factor out.
    """

    matrix: Array
    start: Array | None = None
    carried: Array | None = None


class SawtoothResponse(NamedTuple):
    """For each step, about how strongly a term acts on a mode that changes sign at every step."""

    damping: Array
    amplification: Array  # For a term on the Laplacian, per unit of its eigenvalue.


class Convolution(eqx.Module):
    """`factor` times a convolution in time, of u or of its Laplacian.

    Each block leaves rows of data behind. Recent rows are summed with their exact weights, and
    older ones through their moments against the polynomials of a cluster.
    """

    factor: Array
    on_laplacian: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def pointwise(self) -> bool:
        """Whether the weights differ from point to point."""
        return False

    @property
    def may_be_nan(self) -> bool:
        """Whether its weights come from a user's function."""
        return False

    def apply(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        """`function(self, *arguments)`, through `contained` if it could meet a user's NaN."""
        return function(self, *arguments)

    def measure(self, test: Callable[..., Result], *arguments: PyTree) -> Result:
        """`test(self, *arguments)`, a measure of smoothness, which has no derivative."""
        return test(*lax.stop_gradient((self, *arguments)))

    def collocated(self, block: Block) -> Block:
        """The block with the targets at which this term is evaluated."""
        return block

    @abc.abstractmethod
    def sawtooth_response(self, steps: StepTable) -> SawtoothResponse:
        """Its effect on stability, at the worst point in space; see `stabilise`."""

    @abc.abstractmethod
    def local(self, block: Block) -> LocalWeights:
        """The contribution of a block to its own targets."""

    @abc.abstractmethod
    def row_count(self, block_size: int) -> int:
        """How many rows a block leaves."""

    @abc.abstractmethod
    def rows(self, start: Array, changes: Array) -> Array:
        """What to remember of a block, from the value at its start and the change at each node."""

    @abc.abstractmethod
    def weights(self, steps: StepTable, lags: Array, behind: Array) -> Array:
        """(targets, rows): exact weights, given (targets, nodes) lags and a mask of the past."""

    @abc.abstractmethod
    def compression(self, block_size: int) -> Compression:
        """How old blocks are summarised."""

    @abc.abstractmethod
    def moments(self, steps: StepTable, span: Array, compression: Compression) -> Array:
        """(sets, cluster nodes, rows): rows to the moments of a cluster of length `span`."""

    @abc.abstractmethod
    def far_weights(self, lags: Array, lengths: Array, sets: int) -> Array:
        """(targets, clusters, sets, nodes): weights of moments. `lags` has one set."""

    def combine(self, weights: Array, lags: Array, rows: Array) -> Array:
        """Sum rows with (targets, rows) weights, and with the kernel's smooth part at `lags`."""
        return dot(weights, rows)

    def roughness(self, block: Block, lags: Array, lengths: Array, basis: Chebyshev) -> Array:
        """The interpolation error on (clusters, nodes) lags, and the size to compare it with.

        Zeros if the kernel is known to be smooth enough.
        """
        return real([0, 0])

    def is_polynomial(self, t_end: Array, steps: int, basis: Chebyshev) -> Array | None:
        """Whether one cluster could hold the whole past. None if that would save little."""
        return None

    def polynomial_local(self, block: Block, t_end: Array, basis: Chebyshev) -> LocalWeights:
        """`local`, from few values of the kernel. Valid if `is_polynomial`."""
        return self.local(block)
