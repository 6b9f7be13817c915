"""Volterra terms by product integration.

    integral_0^t (t - s)**-theta K(x, t - s) v(s) ds = sum over nodes j of w_j K(x, t - t_j) v_j

The weight w_j is the exact integral of (t - s)**-theta against the hat function of node j, and the
target t is the last node. At theta = 0 that is the trapezoid rule, as in the paper.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.containment import contained
from jaxfrac._core.numerics import dot, power, ratio, real, scaled, single_precision, trailing
from jaxfrac._model.fields import Formula, Perturbed
from jaxfrac._stepping.graded.blocks import Block, StepTable

from .chebyshev import Chebyshev
from .interface import Compression, Convolution, LocalWeights, Result, SawtoothResponse
from .power_law import binomial_series, power_moments

# From weights and their lags to the weights times the kernel.
_Weigh = Callable[[Array, Array], Array]


class Volterra(Convolution):
    """`factor * integral of lag**-singularity * kernel(*points, lag) * v`. None stands for 1."""

    singularity: Array | None
    kernel: Formula | None
    points: tuple[Array, ...]

    @property
    def pointwise(self) -> bool:
        return self.kernel is not None and len(self.kernel.program.reads) > 1

    @property
    def may_be_nan(self) -> bool:
        return self.kernel is not None

    @property
    def _theta(self) -> Array:
        return real(0) if self.singularity is None else self.singularity

    def _power(self, lags: Array) -> Array:
        return jnp.ones_like(lags) if self.singularity is None else power(lags, -self.singularity)

    def _with_kernel(self, weights: Array, lags: Array) -> Array:
        """Weights times the kernel, with further axes for space if it is pointwise."""
        if self.kernel is None:
            return weights
        if not self.pointwise:
            return weights * self.kernel(*[real(0)] * len(self.points), lags)
        rank = len(self.points)
        return trailing(weights, rank) * self.kernel(*self.points, trailing(lags, rank))

    def apply(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        return contained(function, self, *arguments) if self.kernel else function(self, *arguments)

    def measure(self, test: Callable[..., Result], *arguments: PyTree) -> Result:
        return _measure(self, arguments, test=test)

    def collocated(self, block: Block) -> Block:
        return block.at_upper_limit()

    def sawtooth_response(self, steps: StepTable) -> SawtoothResponse:
        """From the first harmonic of the zigzag, against the kernel's value at lag 0."""
        at_zero = self.apply(Volterra._with_kernel, real([1]), real([0]))[0]
        theta, instant = self._theta, self.factor * jnp.where(jnp.isfinite(at_zero), at_zero, 0)
        strength = jnp.maximum(jnp.max(-instant if self.on_laplacian else instant), 0)
        gain = 8 * jnp.exp(lax.lgamma(1 - theta) + (theta - 3) * np.log(np.pi).item())
        # The 0.25 covers the modes next to it.
        phase = jnp.maximum(jnp.cos(np.pi * (steps.sigma + (theta - 1) / 2)) + 0.25, 0)
        return SawtoothResponse(
            real(0), strength * gain * phase * steps.size * self._power(steps.size)
        )

    def _local_weights(self, block: Block, weigh: _Weigh) -> tuple[Array, Array]:
        """The weights of the block's nodes, and of each target's own value."""
        partial = block.steps.sigma * block.steps.size
        at_node = partial * self._power(partial) / (2 - self._theta)
        weights = self.weights(block.steps, block.lags, block.behind)
        weights += at_node[:, None] * real(np.eye(len(weights), len(weights) + 1))
        return weigh(weights, block.lags), weigh(at_node / (1 - self._theta), real([0]))

    def _local(self, block: Block, weigh: _Weigh) -> tuple[Array, Array]:
        at_nodes, at_target = self._local_weights(block, weigh)
        if self.pointwise:  # A batch of products, since one product would transpose the kernel.
            batch = jnp.broadcast_to(block.to_nodes.T, (len(at_nodes), *block.to_nodes.T.shape))
            matrix = jax.vmap(dot)(batch, at_nodes)
        else:
            matrix = dot(at_nodes, block.to_nodes)
        own = trailing(block.to_targets, matrix.ndim - 2) * at_target[:, None]
        return matrix + own, at_nodes.sum(1) + at_target

    def local(self, block: Block) -> LocalWeights:
        matrix, start = self._local(block, self._with_kernel)
        # `start` sums the kernel over the block, so it alone reports a value that is not finite.
        return LocalWeights(jnp.where(jnp.isfinite(matrix), matrix, 0), start)

    def polynomial_local(self, block: Block, t_end: Array, basis: Chebyshev) -> LocalWeights:
        def weigh(weights: Array, lags: Array) -> Array:
            return jnp.moveaxis(weights[None] * basis.cardinal(lags / t_end), 0, -1)

        values = self._with_kernel(jnp.ones_like(basis.nodes), t_end * basis.nodes)
        return LocalWeights(*(dot(part, values) for part in self._local(block, weigh)))

    def row_count(self, block_size: int) -> int:
        return block_size + 1

    def rows(self, start: Array, changes: Array) -> Array:
        return start[None] + changes

    def weights(self, steps: StepTable, lags: Array, behind: Array) -> Array:
        lengths = behind[:, 1:] * steps.length[None, :] / (1 - self._theta)
        if self.singularity is None:
            return _on_nodes(lengths / 2, lengths / 2)
        mean, tilt = power_moments(self.singularity, lags[:, 1:], steps.size[None, :])
        return _on_nodes(lengths * (mean - tilt) / 2, lengths * (mean + tilt) / 2)

    def compression(self, block_size: int) -> Compression:
        if self.kernel is None:
            smooth = 8 if single_precision() else 14
            return Compression(Chebyshev(1 if self.singularity is None else smooth))
        sets, tolerance = 1, 1e-6 if single_precision() else 1e-10
        if self.singularity is not None:
            # The first term dropped from the series in `moments`; odd ones nearly cancel.
            sets = 2
            while 2 / (sets * (sets + 1) * (sets + 2)) > tolerance * block_size**sets:
                sets += 2
        # A user's kernel may vary as much at long lags as at short ones.
        return Compression(Chebyshev(10 if single_precision() else 16), sets, longest=1 / 6)

    def moments(self, steps: StepTable, span: Array, compression: Compression) -> Array:
        positions, sizes = ratio(steps.remaining(), span), ratio(steps.length, span)
        if self.kernel is None:
            mean, tilt = compression.basis.step_moments(positions[1:], sizes)
            half = steps.length[None, :] / 2
            return _on_nodes(half * (mean - tilt), half * (mean + tilt))[None]
        # The kernel is read at the nodes, but lag**-theta is integrated between them. Expanding
        # it about each node, in step / lag, leaves sums of smooth functions of that node's lag.
        sets = range(compression.sets)
        at_start = jnp.stack([steps.length * sizes**m / ((m + 1) * (m + 2)) for m in sets])
        masses = _on_nodes(at_start, at_start * real([(-1) ** m for m in sets])[:, None])
        return masses[:, None, :] * compression.basis.cardinal(positions)[None]

    def far_weights(self, lags: Array, lengths: Array, sets: int) -> Array:
        if sets == 1:
            return self._power(lags)
        closeness = ratio(lengths[None, :, None, None], lags)
        series = binomial_series(self._theta, sets)
        return self._power(lags) * jnp.concatenate(
            [series[m] * closeness**m for m in range(sets)], 2
        )

    def combine(self, weights: Array, lags: Array, rows: Array) -> Array:
        if not self.pointwise:
            return dot(self._with_kernel(weights, lags), rows)

        # One target at a time, so that the kernel's values are never all in memory.
        @jax.checkpoint
        def at_target(target: tuple[Array, Array]) -> Array:
            return jnp.sum(self._with_kernel(*target) * rows, axis=0)

        return lax.map(at_target, (weights, lags))

    def roughness(self, block: Block, lags: Array, lengths: Array, basis: Chebyshev) -> Array:
        if self.kernel is None:
            return super().roughness(block, lags, lengths, basis)
        values = self._with_kernel(scaled(lengths, self._power(lags).T), lags.T)
        series = abs(dot(basis.to_coefficients[np.array([0, 1, -2, -1])], values)).sum(1)
        at_nodes, at_target = self._local_weights(block, self._with_kernel)
        size = series[0] + series[1] + abs(at_nodes[-1]).sum(0) + abs(at_target[-1])
        return jnp.stack([(series[2] + series[3]).max(), size.max()])

    def is_polynomial(self, t_end: Array, steps: int, basis: Chebyshev) -> Array | None:
        if not self.pointwise or self.singularity is not None:
            return None
        at_nodes = self._with_kernel(jnp.ones_like(basis.nodes), t_end * basis.nodes)
        tolerance = (1e-6 if single_precision() else 1e-11) * abs(at_nodes).max()

        def fits(positions: Array) -> Array:
            exact = self._with_kernel(jnp.ones_like(positions), t_end * positions)
            return jnp.all(abs(dot(basis.cardinal(positions).T, at_nodes) - exact) <= tolerance)

        # Two samples a step, lag 0 among them, see whatever the quadrature can.
        samples = jnp.linspace(0, 1, 32 * (steps // 16 + 1), dtype=t_end.dtype)
        return jnp.all(lax.map(fits, samples.reshape(-1, 32)))


@eqx.filter_custom_jvp
def _measure(
    term: Volterra, arguments: tuple[PyTree, ...], *, test: Callable[..., PyTree]
) -> PyTree:
    return test(term, *arguments)


@_measure.def_jvp
def _measure_jvp(
    primals: PyTree, tangents: PyTree, *, test: Callable[..., PyTree]
) -> tuple[PyTree, PyTree]:
    """A smooth kernel can have a rough derivative, as `lag**beta` has at beta = 1, so test both."""
    term, arguments = lax.stop_gradient(primals)
    if term.kernel:
        moving = [part is not None for part in tangents[0].kernel.constants]
        term = dataclasses.replace(term, kernel=Perturbed.of(term.kernel, moving))
    result = test(term, *arguments)
    return result, jax.tree.map(lambda _: None, result)


def _on_nodes(at_start: Array, at_end: Array) -> Array:
    """Weights of nodes, from what each step gives to its two ends."""
    return jnp.pad(at_start, ((0, 0), (0, 1))) + jnp.pad(at_end, ((0, 0), (1, 0)))
