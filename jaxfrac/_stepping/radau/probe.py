"""One derivative of the solution, advanced beside it so that the steps suit both.

Steps that resolve u need not resolve du/dp: where the amplitude p of a wave is zero, u is constant
and du/dp oscillates. Reverse mode cannot know its tangents in advance, but it knows which inputs
p_k move. So the control watches the probe

    v = sum_k w_k du/dp_k,      w_k = |u| / |du/dp_k|,

in which each input counts alike, whatever its units. The sizes in w_k are rough estimates, from
one linearised step as long as the run. v obeys the linearised equations of each step.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.internals.forward_mode import has_forward_mode
from jaxfrac._core.numerics import real, trailing, zero_unless
from jaxfrac._core.status import Inspector
from jaxfrac._model.fields import Formula, nodes_of_kind

from .newton import as_solution
from .preconditioner import preconditioner
from .samples import DataSamples, DataScales, at_one_time
from .selection import Discretise, Trial
from .stages import Changes, StageSystem
from .step import Dynamics, Remembered, State, with_row
from .tableau import tableau
from .watched import Watched, choose, dense, maxima, on_grids

# Each entry of an input this short gets its own weight, since it may be a parameter of its own.
_SHORT = 12
_MOST_WEIGHTS = 32


class ProbeState(NamedTuple):
    state: State
    archive: Remembered


class Probe(eqx.Module):
    """The tangents, along the probe's direction, of the equations and of the first state."""

    dynamics: Dynamics  # None in place of each array that does not move.
    first: State
    data: DataScales | None

    @staticmethod
    def build(
        discretise: Discretise,
        inputs: PyTree,
        moving: PyTree,
        dynamics: Dynamics,
        first: State,
        samples: DataSamples | None,
        data: DataScales | None,
    ) -> "Probe | None":
        """None if a function of the user's has a derivative in reverse mode only."""
        if not all(has_forward_mode(formula.program) for formula in nodes_of_kind(inputs, Formula)):
            return None
        leaves, structure = jax.tree.flatten(inputs)
        moves = jax.tree.leaves(moving)
        labels, count = _labels([leaf.shape for leaf, m in zip(leaves, moves, strict=True) if m])

        @jax.jit
        def tangents(weights: Array) -> tuple[Dynamics, State]:
            own = iter(labels)
            direction = [
                (weights[next(own)] * _pattern(leaf)).astype(leaf.dtype) if m else None
                for leaf, m in zip(leaves, moves, strict=True)
            ]
            return eqx.filter_jvp(
                discretise, (inputs,), (jax.tree.unflatten(structure, direction),)
            )[1]

        def survey(tangent: tuple[Dynamics, State]) -> DataScales | None:
            if samples is None:
                return None
            system, moved = eqx.filter_jvp(
                functools.partial(at_one_time, time=samples.times[0]), (dynamics, first), tangent
            )
            zeros = system.zeros()
            return samples.scales(dynamics, Watched(system, zeros, (moved, (None,) * len(zeros))))

        def weigh(sizes: Array, k: Array) -> tuple[Array, tuple[Array, DataScales | None]]:
            """The pass with k = -1 estimates the sizes of u, and each later one a weight."""
            tangent = tangents(real(jnp.arange(count) == k))
            own, time = survey(tangent), dynamics.edges[-1] / 2
            if own is not None:
                time = jnp.where(k < 0, (data or own).strongest, own.strongest)
            response = _response(dynamics, first, tangent, time, sizes, k < 0)
            units = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
            effect = jnp.max(response / units)
            return jnp.where(k < 0, response, sizes), (jnp.where(effect > 0, 1 / effect, 1), own)

        zeros = real([0] * sum(assembly.count for assembly in dynamics.assemblies))
        weights, scales = lax.scan(weigh, zeros, jnp.arange(-1, count))[1]
        if scales is not None:
            peaks, forcing, negligible = (
                (weights[1:, None] * part[1:]).sum(0)
                for part in (scales.peaks, scales.forcing, scales.negligible)
            )
            scales = DataScales(peaks, scales.strongest[0], forcing, negligible)
        of_dynamics, of_first = tangents(weights[1:])
        return Probe(of_dynamics, dense(first, of_first), scales)

    def start(self, dynamics: Dynamics, capacity: int) -> ProbeState:
        return ProbeState(self.first, dynamics.blank_archive(capacity + 1))

    def step(
        self, dynamics: Dynamics, own: ProbeState, trial: Trial
    ) -> tuple[Watched, State, Remembered]:
        """The probe through one step, its next state, and what the kernels keep of it."""

        def step(
            dynamics: Dynamics, state: State, archive: Remembered
        ) -> tuple[tuple[StageSystem, Changes], tuple[State, Remembered]]:
            memory = dynamics.memory(trial.span, trial.spans, archive, trial.number)
            system = dynamics.system(state, trial.span, memory, Inspector())
            changes = as_solution(system, trial.changes)
            return (system, changes), dynamics.complete(state, trial.span, system, changes)[:2]

        values, tangents = eqx.filter_jvp(
            step, (dynamics, trial.state, trial.archive), (self.dynamics, *own)
        )
        state, remembered = dense(values[1], tangents[1])
        return Watched(trial.system, trial.changes, tangents[0]), state, remembered


def advanced(
    own: ProbeState, number: Array, accepted: Array, state: State, remembered: Remembered
) -> ProbeState:
    archive = with_row(own.archive, number, zero_unless(accepted, remembered))
    return ProbeState(choose(accepted, state, own.state), archive)


def _response(
    dynamics: Dynamics,
    first: State,
    tangent: tuple[Dynamics, State],
    time: Array,
    sizes: Array,
    of_value: Array,
) -> Array:
    """For each member, roughly the size of u or of its derivative, with the data of this time.

    A coefficient acts only on a u that varies, so a ramp of these sizes is added to u.
    """
    assemblies, nodes = dynamics.assemblies, real(tableau().nodes)
    changes = []
    for assembly, size in zip(assemblies, on_grids(assemblies, sizes), strict=True):
        shape = assembly.grid.basis.shape
        ramp = sum(jnp.meshgrid(*(real(np.linspace(0.5, 1, n)) for n in shape), indexing="ij"))
        changes.append(trailing(nodes, len(shape)) * (size * ramp / len(shape))[None])

    def equations(dynamics: Dynamics, first: State) -> tuple[StageSystem, tuple[Changes, Changes]]:
        system = at_one_time(dynamics, first, time)
        return system, (system.residual(tuple(changes)), tuple(member.c for member in first))

    (system, values), (_, tangents) = eqx.filter_jvp(equations, (dynamics, first), tangent)
    residual, initial = choose(of_value, values, dense(values, tangents))
    change = preconditioner(system, system.views(tuple(changes)), False).apply(residual)
    both = jnp.stack([maxima(assemblies, change), maxima(assemblies, initial)])
    return jnp.where(jnp.isfinite(both), both, 0).max(0)


def _labels(shapes: list[tuple[int, ...]]) -> tuple[list[np.ndarray], int]:
    """For each entry of each moving input, which weight it gets; and the number of weights."""
    labels, count = [], 0
    for shape in shapes:
        size = int(np.prod(shape))
        own = np.arange(size).reshape(shape) if 0 < size <= _SHORT else np.zeros((), int)
        labels.append((count + own) % _MOST_WEIGHTS)
        count += own.size
    return labels, min(count, _MOST_WEIGHTS)


def _pattern(leaf: Array) -> Array:
    """An irregular change, so that it excites every mode.

    The entries of a long array share a weight, so the small ones must move as much as the largest.
    """
    largest = abs(leaf).max(initial=0)
    size = jnp.where(
        (leaf != 0) & (leaf.size <= _SHORT), abs(leaf), jnp.where(largest > 0, largest, 1)
    )
    return size * (0.5 + real(np.arange(1, leaf.size + 1) ** 2 * 0.618034 % 1)).reshape(leaf.shape)
