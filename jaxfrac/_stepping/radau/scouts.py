"""Samples of the data that depend on time, so that no step passes over what its stages miss."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import dot, epsilon, real
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Delta, Formula, nodes_of_kind

from .schedule import Span
from .tableau import lagrange, tableau

_TIMES = 512
# Two corners of the domain, and points spread through it by irrational strides.
_PLACES = np.concatenate(
    [[[0] * 3, [1] * 3], np.outer(np.arange(1, 7), [0.8192, 0.671, 0.5497]) % 1]
)


def rounding_in_time(time: Array, size: Array) -> Array:
    """The part of a step's change that the rounding of its times blurs."""
    return 8 * epsilon() * time / size


class Scouts(eqx.Module):
    formulas: tuple[Formula | Delta, ...]
    point: tuple[Array, ...]
    times: Array
    samples: tuple[Array, ...]  # (times, places)

    @staticmethod
    def build(model: Model, domain: Array, edges: Array) -> "Scouts | None":
        """None if nothing but pieces and measured values depend on time."""
        timed = [member.functions_of_time for member in model.members]
        in_u = [model.coupling, [member.nonlinear for member in model.members]]
        found = nodes_of_kind((timed, in_u), Formula | Delta)
        formulas = tuple(f for f in found if f.reads(-1) and nodes_of_kind(f, Formula))
        if not formulas:
            return None
        point = tuple(
            low + (high - low) * real(shares[None])
            for (low, high), shares in zip(domain, _PLACES.T, strict=False)
        )
        even = edges[-1] * real((np.arange(_TIMES) + 0.382) / _TIMES)
        times = jnp.concatenate([even, (edges[:-1] + edges[1:]) / 2])
        return Scouts(formulas, point, times, _read(formulas, point, times))

    @property
    def peak_times(self) -> Array:
        return jnp.stack([self.times[abs(values).max(1).argmax()] for values in self.samples])

    def error(self, edges: Array, span: Span) -> Array:
        """Of the polynomial through the stages, against each function's largest value."""
        method, size = tableau(), span.size(edges)
        own = span.data_times(edges, real(method.all_nodes))
        along = jnp.append(0, (self.times - span.time(edges, 0.0)) / size)
        # At a segment's start the data may be singular.
        inside = jnp.append(span.start > 0, (along[1:] > 0) & (along[1:] < 1))
        inside &= jnp.append(True, (self.times > span.earliest) & (self.times < span.latest))
        weights, errors = lagrange(method.nodes, jnp.clip(along, 0, 1)), []
        for values, samples in zip(
            _read(self.formulas, self.point, own), self.samples, strict=True
        ):
            missed = abs(dot(weights, values[1:]) - jnp.concatenate([values[:1], samples]))
            change = abs(
                values[-1:] - jnp.where(inside[0], values, values.at[0].set(values[1]))
            ).max()
            missed = (
                jnp.where(inside[:, None], missed, 0).max()
                - 4 * rounding_in_time(own[-1], size) * change
            )
            peak = jnp.maximum(abs(samples).max(), abs(values[1:]).max())
            errors.append(missed / jnp.where(peak > 0, peak, 1))
        return jnp.stack(errors).max()


def _read(
    formulas: Sequence[Formula | Delta], point: Sequence[Array], times: Array
) -> tuple[Array, ...]:
    """A function of u too is read at u = 1. One of a wall may be undefined off that wall."""
    values = (
        f.amounts(times)
        if isinstance(f, Delta)
        else f(*[real(1)] * (f.program.arity - len(point) - 1), *point, times[:, None])
        for f in formulas
    )
    return tuple(jnp.where(jnp.isfinite(part), part, 0) for part in values)
