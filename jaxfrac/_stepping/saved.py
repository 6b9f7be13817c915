"""A solution that was kept at a few times only."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.status import Inspector, Rule, Status
from jaxfrac._space.interface import Snapshot, Stencil


def within(time: Array, t_end: Array) -> Array:
    return (time >= 0) & (time <= t_end * (1 + 8 * epsilon()))


def admit_save_at(save_at: ArrayLeaf | None, t_end: Array, inspector: Inspector) -> Array | None:
    rule = Rule(Status.SAVE_AT, lambda time: within(time, t_end), 0.0)
    return None if save_at is None else inspector.admit(rule, real(save_at))


class SavedTimes(eqx.Module):
    times: Array

    @property
    def is_continuous(self) -> bool:
        return False

    def rows(self, saved: Snapshot) -> Snapshot:
        return saved

    def stencil(self, time: Array) -> tuple[Stencil, Array]:
        order = jnp.argsort(self.times)
        ordered = self.times[order]
        nearest = order[jnp.searchsorted((ordered[1:] + ordered[:-1]) / 2, time)]
        is_saved = abs(self.times[nearest] - time) <= 8 * epsilon() * time
        return Stencil(nearest[:, None], _undifferentiable_one(time)[:, None]), is_saved


@jax.custom_jvp
def _undifferentiable_one(time: Array) -> Array:
    """A saved time has no neighbours, so du/dt is unknown there: NaN, where zero would mislead."""
    return jnp.ones_like(time)


_undifferentiable_one.defjvps(lambda tangent, *_: tangent * jnp.nan)
