"""Data that change in time, as inputs to one steady system (Duhamel's principle).

If `S_c` is the response to a unit step of the input c, whose value is `f_c(t)`, then

    u(t) = sum_c integral_0^t S_c(t - tau) df_c(tau) = Re sum_c sum_k weight_k s_k S_c(s_k) Y_ck(t)
    Y_ck(t) = integral_0^t exp(s_k (t - tau)) df_c(tau)

Input 0 is a step at t = 0, which carries the initial data and all that is steady. Each value of a
`Piecewise` or `Gridded` in time is one more. Y obeys `dY = s Y dt + df`, which is solved exactly
from knot to knot. So a series costs its rows plus the times that are read, and not their product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Interpolant, Layers


class InputSeries(NamedTuple):
    """Inputs that are linear between knots, and may jump on them. Arrays are (knots, inputs)."""

    times: Array  # They start at 0, and do not decrease.
    jumps: Array
    slopes: Array  # From each knot to the next.

    @staticmethod
    def step() -> "InputSeries":
        return InputSeries(real([[0]]), real([[1]]), real([[0]]))

    def filtered(self, s: Array) -> "FilteredSeries":
        rises = _expm1(jnp.diff(self.times, axis=0)[..., None] * s[None, None])
        inputs = self.jumps[1:, :, None] + rises * (self.slopes[:-1, :, None] * (1 / s)[None, None])

        def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            state += row[0] * state + row[1]
            return state, state

        first = self.jumps[0, :, None] + 0 * s[None]
        later = lax.scan(advance, first, (rises, inputs))[1] if len(rises) else inputs
        return FilteredSeries(self.times, self.slopes, jnp.concatenate([first[None], later]))


class FilteredSeries(NamedTuple):
    times: Array
    slopes: Array
    states: Array  # Y just after each knot: (knots, inputs, nodes).

    def at(self, s: Array, time: Array) -> Array:
        """Y, as (times, inputs, nodes). On a jump, it has the value from before."""
        knot = jax.vmap(last_before, (1, None), 1)(self.times, time)
        start, slope, state = (part[knot, np.arange(knot.shape[1])[None]] for part in self)
        rise = _expm1((time[:, None] - start)[..., None] * s[None, None])
        return state + rise * (state + slope[..., None] * (1 / s)[None, None])


def last_before(knots: Array, time: Array) -> Array:
    """The index of the last knot that each time follows by more than rounding, or else 0."""
    if len(knots) == 1:
        return jnp.zeros(time.shape, jnp.int32)
    method = "compare_all" if len(knots) <= 32 else "scan"
    return jnp.searchsorted(knots[1:] * (1 + 8 * epsilon()), time, method=method)


def separate_inputs(model: Model, t_end: Array) -> tuple[Model, list[InputSeries]]:
    """The inputs, and a model whose data at the "time" c are those at t = 0 plus a step of input c.

    So a space samples the inputs as it does any data, and need know nothing of them.
    """
    leaves, structure = jax.tree.flatten(model, is_leaf=_is_series)
    parts = {k: _split(leaf, t_end) for k, leaf in enumerate(leaves) if _is_series(leaf)}
    count, offset = 1 + sum(first.size for first, _, _ in parts.values()), 1
    for k, (first, unit, _) in parts.items():
        field = leaves[k]
        steps = np.eye(count)[:, offset : offset + first.size].reshape(count, *first.shape)
        values, times = first[None] + unit * real(steps), real(np.arange(count))
        if _has_axis_of_points(field):
            values, times = values.T, jnp.broadcast_to(times, (len(first), count))
        places, along = ((), (-1,)) if isinstance(field, Layers) else (field.nodes[1:], field.along)
        leaves[k], offset = Interpolant((times, *places), values, along), offset + first.size
    return jax.tree.unflatten(structure, leaves), [
        InputSeries.step(),
        *(part[2] for part in parts.values()),
    ]


def _is_series(node: object) -> bool:
    return isinstance(node, Layers | Interpolant) and node.reads(-1)


def _knots(field: Layers | Interpolant) -> Array:
    return real(field.edges if isinstance(field, Layers) else field.nodes[0])


def _has_axis_of_points(field: Layers | Interpolant) -> bool:
    """The amounts of several `Point`s lead their arrays with one."""
    return _knots(field).ndim == 2


def _split(field: Layers | Interpolant, t_end: Array) -> tuple[Array, Array, InputSeries]:
    """Its values just after t = 0; a typical size; and its change from there, in that unit."""
    knots, values = _knots(field), real(field.values)
    knots, values = (knots.T, values.T) if _has_axis_of_points(field) else (knots[:, None], values)
    shape, values = values.shape[1:], values.reshape(len(values), -1)
    # A value that is not finite spoils the unit, and the solve then fails on sampling it.
    unit = lax.stop_gradient(abs(values).max())
    unit, values = jnp.where(unit == 0, 1, unit), jnp.where(jnp.isfinite(values), values, 0)
    changes, zero = jnp.diff(values, axis=0), jnp.zeros_like(values[:1])
    if isinstance(field, Layers):
        first = values[0] + jnp.where(knots <= 0, changes, 0).sum(0)
        jumps = jnp.concatenate([zero, jnp.where(knots <= 0, 0, changes)])
        slopes = jnp.zeros_like(jumps)
    else:
        gaps = jnp.diff(knots, axis=0)
        slopes = changes / jnp.where(gaps > 0, gaps, 1)
        first = values[0] + (slopes * jnp.diff(jnp.where(knots < 0, knots, 0), axis=0)).sum(0)
        slopes = jnp.concatenate([zero, slopes, zero])
        jumps = jnp.zeros_like(slopes)
    inside = jnp.where(knots < 0, 0, jnp.where(knots > t_end, t_end, knots))
    times = jnp.broadcast_to(jnp.concatenate([0 * knots[:1], inside]), jumps.shape)
    scale = jnp.where(jnp.isfinite(unit), 1 / unit, 1)
    return first.reshape(shape), unit, InputSeries(times, scale * jumps, scale * slopes)


@jax.custom_jvp
def _expm1(z: Array) -> Array:
    """From one tangent, since sines and cosines are most of the cost of a long series."""
    rise, tangent = jnp.expm1(z.real), jnp.tan(jnp.where(z.real < -50, 0, z.imag / 2))
    sine = 2 * tangent / (1 + tangent**2)
    return lax.complex(rise - (1 + rise) * sine * tangent, (1 + rise) * sine)


_expm1.defjvps(lambda tangent, result, _: tangent * (1 + result))
