"""Samples of whatever depends on time, so that no step passes over a feature between its stages.

A step sees a function f(t) only as the polynomial P f through its stages. It is compared with f at
the step's start, and at those of a fixed set of times that the step holds. f is read where the
equation reads it: on the walls, on the whole grid, and with u frozen at a nearby stage. The step
passes if, at each place,

    |f - P f| <= rtol * |f|      or      gain * |f - P f| <= tolerance * inertia.

The second bounds the change of u, since `inertia` is about capacity / step**alpha. The gain is one
for a term on the grid, and for a wall's value the most forcing that a unit of it may give.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, epsilon, flat, real, scaled, trailing
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import Model
from jaxfrac._stepping.sample_times import formulas_of_time, sample_times

from .schedule import Span
from .stages import Changes, MemberStages, StageSystem
from .step import Dynamics, State
from .tableau import lagrange, tableau
from .watched import Watched, inertias, maxima, on_grids

# A miss of more than this part of f is a feature that the stages did not see, not a poor fit.
_GROSS = 1e-2
# Shares of each segment at which to look for a burst that starts with it and dies away.
_EARLY = np.array([1e-4, 1e-6, 1e-8, 1e-10])


def rounding_in_time(time: Array, size: Array) -> Array:
    """The part of a step's change that the rounding of its times blurs."""
    return 8 * epsilon() * time / size


class _Kind(enum.Enum):
    FACTOR = "a wall's value, or a source's factor in time, which has units of its own"
    SOURCE = "a source on the grid"
    TERMS = "the terms in u, on the grid"


class _Reading(eqx.Module):
    values: Array  # Times come first.
    kind: _Kind = eqx.field(static=True)
    assembly: int = eqx.field(static=True)


class DataScales(NamedTuple):
    """What the samples of a whole run show."""

    peaks: Array  # Of each reading's magnitude.
    strongest: Array  # The time of the largest of them.
    forcing: Array  # For each member, the strongest.
    # For each member, a thousandth of the least that the strongest forcing should make of u.
    negligible: Array


class DataSamples(eqx.Module):
    times: Array
    # Those and the early ones, which say nothing of the data's usual size. In order.
    compared: Array
    # If not, there is one time in each segment, and steps are not compared with them.
    has_formulas: bool = eqx.field(static=True)

    @staticmethod
    def build(model: Model, edges: Array) -> "DataSamples | None":
        """None if nothing depends on time."""
        formulas = formulas_of_time(model)
        if not formulas and not any(member.functions_of_time for member in model.members):
            return None
        times, early = sample_times(formulas, edges), jnp.outer(jnp.diff(edges), real(_EARLY))
        compared = jnp.sort(jnp.append(times, edges[:-1, None] + early))
        return DataSamples(times, compared, bool(formulas))

    @property
    def _chunk(self) -> int:
        """How many samples are read at once. Most steps hold only a few."""
        return min(7 + len(self.times) // 256, 64)

    def scales(self, dynamics: Dynamics, watched: Watched) -> DataScales:
        """From all samples, with u as `watched` has it at its first stage."""
        assemblies, count = dynamics.assemblies, 2 * self._chunk
        times = jnp.pad(self.times, (0, -len(self.times) % count), mode="edge")

        def survey(chunk: Array) -> tuple[Array, Array]:
            at = jnp.append(chunk, times[0])
            sizes, forcings = [real(0 * np.ones(count))], [0 * a.medium for a in assemblies]
            for reading in watched.read(functools.partial(_read, jnp.int32(0), at)):
                values = reading.values[:-1]
                if reading.kind is _Kind.TERMS:  # Only their change in time is a forcing.
                    values -= reading.values[-1:]
                    forcings[reading.assembly] += abs(values).max(0)
                sizes.append(abs(flat(values)).max(1))
            return jnp.stack(sizes, 1), maxima(assemblies, forcings)

        sizes, of_terms = lax.map(survey, times.reshape(-1, count))
        sizes = sizes.reshape(len(times), -1)
        peaks, peak_times = sizes.max(0), times[sizes.argmax(0)]
        of_data = watched.read(lambda system, _: [_at_rest(m, peak_times) for m in system.members])
        forcing = jnp.maximum(maxima(assemblies, of_data), of_terms.max(0))
        inertia = inertias(dynamics, jnp.diff(dynamics.edges).min() / 100)
        resistance = [a.operator.norm + own for a, own in zip(assemblies, inertia, strict=True)]
        negligible = 1e-3 * forcing / maxima(assemblies, resistance)
        return DataScales(peaks[1:], peak_times[peaks.argmax()], forcing, negligible)

    def error(
        self,
        dynamics: Dynamics,
        span: Span,
        watched: Watched,
        scales: DataScales,
        rtol: Array,
        tolerances: Array,
        sizes: Array,
        discount: Array,
    ) -> Array:
        """As a multiple of what is allowed. `tolerances` and `sizes` are of each member's u.

        `discount` weighs a poor fit in a step whose errors die away, but not a gross miss.
        """
        assemblies, errors = dynamics.assemblies, [real(0)]
        inertia = inertias(dynamics, span.size(dynamics.edges))
        allowed, sizes_on_grids = on_grids(assemblies, tolerances), on_grids(assemblies, sizes)
        forcing = on_grids(assemblies, scales.forcing)
        misses = self._misses(dynamics.edges, span, watched)
        for reading, peak in zip(misses, scales.peaks, strict=True):
            (missed, magnitude), k = reading.values, reading.assembly
            if reading.kind is _Kind.TERMS:
                missed -= 30 * epsilon() * assemblies[k].operator.norm * sizes_on_grids[k]
                peak = magnitude
            else:
                magnitude = magnitude.max()
                peak = jnp.maximum(magnitude, peak)
            share, of_peak = (missed / jnp.where(size > 0, size, 1) for size in (magnitude, peak))
            if reading.kind is _Kind.FACTOR:
                moved = of_peak * jnp.max(forcing[k] / inertia[k] / allowed[k])
                moved = jnp.maximum(moved, of_peak / rtol)
            else:
                moved = missed / inertia[k] / allowed[k]
            error = jnp.minimum(share / rtol, moved)
            errors.append(jnp.max(error * jnp.where(of_peak > _GROSS, 1, discount)))
        return jnp.stack(errors).max()

    def _misses(self, edges: Array, span: Span, watched: Watched) -> list[_Reading]:
        """For each reading and at each place, the largest |f - P f| and the largest |f|."""
        method, size, start = tableau(), span.size(edges), span.time(edges, 0.0)
        own = span.data_times(edges, real(method.all_nodes))
        first = jnp.sum(self.compared <= jnp.maximum(start, span.earliest), dtype=jnp.int32)
        stop = jnp.sum(self.compared < jnp.minimum(start + size, span.latest), dtype=jnp.int32)
        blur = 4 * rounding_in_time(own[-1], size)

        @jax.jit
        def compare(chunk: Array) -> list[_Reading]:
            index = first + chunk * self._chunk + jnp.arange(self._chunk, dtype=jnp.int32)
            # Spare places repeat the last stage. At a segment's start the data may be singular.
            others = jnp.where(index < stop, self.compared[index], own[-1])
            others = jnp.append(jnp.where(span.start > 0, own[0], own[-1]), others)
            along = jnp.where(jnp.append(span.start > 0, index < stop), (others - start) / size, 1)
            weights = lagrange(method.nodes, jnp.clip(along, 0, 1))
            middle = (along[1] + along[-1]) / 2
            stage = jnp.argmin(abs(real(method.nodes) - middle)).astype(jnp.int32)
            times = jnp.concatenate([own[1:], others])

            def miss(values: Array) -> Array:
                stages, rest = values[: method.stages], values[method.stages :]
                missed = abs(dot(weights, stages - stages[-1:]) - (rest - stages[-1:])).max(0)
                change = abs(values[: method.stages + 1] - stages[-1:]).max(0)
                return jnp.stack([missed - blur * change, abs(values).max(0)])

            return jax.tree.map(miss, watched.read(functools.partial(_read, stage, times)))

        def worst(chunk: Array, found: list[_Reading]) -> list[_Reading]:
            return jax.tree.map(jnp.maximum, found, compare(chunk))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compare, jnp.int32(0)))
        chunks = jnp.maximum(-((first - stop) // self._chunk), 1)
        return lax.fori_loop(jnp.int32(0), chunks, worst, zeros)


def _read(stage: Array, times: Array, system: StageSystem, changes: Changes) -> list[_Reading]:
    """All that may depend on time, with u frozen at one stage. What is not finite reads as zero."""
    members = tuple(
        _frozen(m, c, stage, times) for m, c in zip(system.members, changes, strict=True)
    )
    frozen, readings = dataclasses.replace(system, members=members), []
    for k, member in enumerate(members):
        grid, rank = member.assembly.grid, len(member.basis.shape)
        found: list[tuple[_Kind, Array]] = []
        for axis, walls in enumerate(grid.boundary_data(times, Inspector())):
            if walls is not None:
                found += [(_Kind.FACTOR, wall) for wall in jnp.split(walls, 2, axis - rank)]
        for profile, in_time in member.assembly.sources:
            if in_time is None:
                continue
            factor = grid.sample(in_time, times)
            if any(map(in_time.reads, range(rank))):
                found.append((_Kind.SOURCE, scaled(profile, factor)))
            else:  # An irregular sum of the profile, which vanishes only if all of it does.
                weights = 1 + real(np.arange(profile.size) * 0.618034 % 1)
                found.append((_Kind.FACTOR, dot(weights, profile.ravel()) * factor))
        if (terms := _terms_in_u(frozen, k)) is not None:
            found.append((_Kind.TERMS, terms))
        readings += [_Reading(jnp.where(jnp.isfinite(v), v, 0), kind, k) for kind, v in found]
    return readings


def _frozen(member: MemberStages, change: Array, stage: Array, times: Array) -> MemberStages:
    def hold(stages: Array) -> Array:
        return jnp.broadcast_to(stages[stage % len(stages)], (len(times), *stages.shape[1:]))

    c, data, lifted = jax.tree.map(hold, (member.c + change, member.data, member.lifted))
    return dataclasses.replace(member, times=times, c=c, data=data, lifted=lifted, operator=None)


def _terms_in_u(system: StageSystem, index: int) -> Array | None:
    """The part of one member's right-hand side in which t meets u. None if there is none."""
    member = system.members[index]
    assembly, parts = member.assembly, []
    timed = [term for term in assembly.terms if not term.structure.is_autonomous]
    if timed:
        views = system.views(tuple(real(0) for _ in system.members))
        parts.append(real(system.terms(index).rate(system.seen_by(index, views), timed)))
    if not assembly.transport.is_steady:
        view = member.view(real(0))
        parts.append(-view.operator.act(view.extended))
    for term, local in zip(assembly.memories, member.memories, strict=True):
        if term.medium and term.medium.reads(-1):
            weight = abs(local.matrix[-1]).sum(0)  # Of the kernel's integral over the step.
            values = member.pointwise(term.medium, member.view(real(0)).u)
            parts.append(-scaled(local.factor, scaled(weight, values)))
    return sum(parts, trailing(0 * member.times, len(member.basis.shape))) if parts else None


def _at_rest(member: MemberStages, times: Array) -> Array:
    """The forcing by the sources and the walls, where u is zero."""
    assembly, basis = member.assembly, member.basis
    lifted = basis.lift(assembly.grid.boundary_data(times, Inspector()))
    at_rest = basis.extend(jnp.zeros(times.shape + basis.shape, times.dtype), lifted)
    return assembly.source(times, Inspector()) - assembly.operator.act(at_rest)


def at_one_time(dynamics: Dynamics, first: State, time: Array) -> StageSystem:
    """The equations of one step as long as the run, whose stages all read the data at this time."""
    edges, zero = dynamics.edges, jnp.int32(0)
    span = Span(zero, real(0), (edges[-1] - edges[0]) / (edges[1] - edges[0]), time, time)
    return dynamics.system(first, span, dynamics.blank_archive(), Inspector())
