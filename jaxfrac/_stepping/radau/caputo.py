"""The derivatives in time of one equation, through one step.

With `s**alpha` written as a sum over rates (see `rates`), Caputo's derivative is

    d^alpha u = sum_j w_j y_j + w_last du/dt,      dy_j/dt = -rate_j y_j + du/dt,      y_j(0) = 0

Radau's method solves for each y_j at the stages. That splits the derivative into a matrix acting on
this step's change of u (`local`), and what the y_j at the step's start leave behind (`recall`).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import dot, leading, ratio, real, scaled, trailing
from jaxfrac._stepping.assembly import Assembly

from .rates import Rates, Resolvents
from .tableau import complex_dot, mix, tableau


class LocalTerm(NamedTuple):
    """`factor * (matrix @ stages)`. Further axes are those of the grid."""

    factor: Array
    matrix: Array
    eigenvalues: Array  # Its diagonal in V's basis.

    def __call__(self, stages: Array) -> Array:
        return scaled(self.factor, mix(self.matrix, stages))


class Past(NamedTuple):
    """All that the derivatives remember. An order above 1 is one less, acting on du/dt."""

    states: Array
    rate: Array | None
    rate_states: Array | None


class _Sum(NamedTuple):
    capacity: Array
    weights: Array


class Derivatives(eqx.Module):
    of_u: tuple[_Sum, ...]
    of_rate: tuple[_Sum, ...]
    storage: Array | None

    @staticmethod
    def build(assembly: Assembly, rates: Rates) -> "Derivatives":
        of_u, of_rate = [], []
        for order, capacity in zip(assembly.orders, assembly.capacities, strict=True):
            if assembly.initial_rate is None:
                of_u.append(_Sum(capacity, rates.weights(order)))
                continue
            is_wave = order > 1
            weights = rates.weights(jnp.where(is_wave, order - 1, order))
            of_u.append(_Sum(capacity, jnp.where(is_wave[None], 0, weights)))
            of_rate.append(_Sum(capacity, jnp.where(is_wave[None], weights, 0)))
        return Derivatives(_merged(of_u), _merged(of_rate), assembly.storage)

    def start(self, assembly: Assembly) -> Past:
        shape = assembly.grid.basis.shape
        states = jnp.zeros((len(self.of_u[0].weights) - 1, *shape), real(0).dtype)
        if assembly.initial_rate is None:
            return Past(states, None, None)
        return Past(states, jnp.broadcast_to(assembly.initial_rate, shape), states)

    def local(self, resolvents: Resolvents, size: Array) -> tuple[LocalTerm, ...]:
        """The terms that act on the change of u since the step's start."""
        method, frequency = tableau(), ratio(real(1), size)
        basis = np.moveaxis(np.concatenate([method.adjugate, method.derivative[None]]), 0, 2)

        def term(factor: Array, basis: np.ndarray, moments: Array) -> LocalTerm:
            eigenvalues = complex_dot(method.eigenvalues(basis), moments)
            return LocalTerm(factor, dot(real(basis), moments), eigenvalues)

        terms = [term(c, basis, resolvents.moments(w)) for c, w in self.of_u]
        second = np.einsum("ijk,jl->ilk", basis, method.derivative)
        terms += [term(c, second, frequency * resolvents.moments(w)) for c, w in self.of_rate]
        if self.storage is not None:
            moments = leading(frequency, self.storage.ndim + 1)
            terms.append(term(self.storage, basis[..., -1:], moments))
        return tuple(terms)

    def recall(self, resolvents: Resolvents, past: Past) -> Array:
        """The derivatives at each stage, if u were to stay as it is."""
        method = tableau()
        terms = [scaled(c, resolvents.recall(w, past.states)) for c, w in self.of_u]
        sums = real(np.concatenate([method.adjugate, method.derivative[None]]).sum(2).T)
        for capacity, weights in self.of_rate:
            assert past.rate is not None and past.rate_states is not None
            stopping = dot(sums, resolvents.moments(weights)) * past.rate[None]
            terms.append(scaled(capacity, resolvents.recall(weights, past.rate_states) - stopping))
        return sum(terms[1:], terms[0])

    def advance(self, resolvents: Resolvents, size: Array, past: Past, rise: Array) -> Past:
        states = resolvents.advance(past.states, rise)
        if past.rate is None or past.rate_states is None:
            return Past(states, None, None)
        rates = ratio(real(1), size) * dot(real(tableau().derivative), rise)
        return Past(
            states, rates[-1], resolvents.advance(past.rate_states, rates - past.rate[None])
        )

    def symbol(self, rates: Rates, time: Array) -> Array:
        """Their size against u, for a change over this time."""
        s = rates.t_end / time
        shares = jnp.append(s / (s + jnp.append(0, jnp.exp(rates.logarithms))), s)
        terms = [c * dot(shares, w) for c, w in self.of_u]
        terms += [c * dot(shares, w) / time for c, w in self.of_rate]
        return sum(terms, 0 if self.storage is None else self.storage / time)  # type: ignore[return-value]


def _merged(sums: list[_Sum]) -> tuple[_Sum, ...]:
    """Orders and capacities that are the same everywhere share one sum."""
    uniform = [part for part in sums if part.capacity.size == part.weights[0].size == 1]
    if len(uniform) < 2:
        return tuple(sums)
    weights = jnp.stack([trailing(c.reshape(()), w.ndim) * w for c, w in uniform]).sum(0)
    others = [part for part in sums if all(part is not other for other in uniform)]
    return (_Sum(jnp.ones_like(uniform[0].capacity), weights), *others)
