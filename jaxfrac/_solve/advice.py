"""Warnings for input that is legal but risky. Traced values cannot be inspected, so they pass."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import is_traced
from jaxfrac._core.numerics import epsilon, real, single_precision
from jaxfrac._core.status import ENABLE_FLOAT64
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import Field, Table
from jaxfrac._space.haar.space import Haar, Space, cells
from jaxfrac._stepping.meshes.graded import Graded


def warn_of_risks(equation: Equation, time: Graded, space: Space, sigma: Any) -> None:
    for message in (
        *_advection(equation, space),
        *_stability(equation, sigma),
        *_drift(equation, time, space),
        *_precision(time, space, len(equation.domain)),
    ):
        warnings.warn(message, UserWarning, stacklevel=3)


def _advection(equation: Equation, space: Space) -> Iterator[str]:
    inputs = (equation.domain, equation.diffusion, equation.velocity)
    if not any(equation.velocity) or is_traced(inputs):
        return
    counts = cells(space, len(equation.domain))
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(_cell_peclet(*inputs, counts))
    for name, number, count in zip("xy", numbers, counts, strict=False):
        if 1 <= number < np.inf:
            yield (
                f"The cell Peclet number |velocity| h / (2 diffusion) is {number:.3g} along "
                f"{name}. From 1 on, the solution may oscillate; use more than "
                f"{int(number * count)} cells there, in place of {count}."
            )


@functools.partial(jax.jit, static_argnames="counts")
def _cell_peclet(
    domain: Any, diffusion: Field, velocity: tuple[Field | None, ...], counts: tuple[int, ...]
) -> Array:
    widths = [real(high - low) / count for (low, high), count in zip(domain, counts, strict=True)]
    # A table may hold the nodes of finite differences, one more than the cells.
    shapes = [f.values.shape for f in (diffusion, *velocity) if isinstance(f, Table)]
    shape = max([counts, *shapes])
    points = jnp.ix_(
        *(
            low + (high - low) * real((np.arange(size) + 0.5) / size)
            for (low, high), size in zip(domain, shape, strict=True)
        )
    )

    def values(field: Field | None) -> Array:
        if field is None:
            return real(0)
        return real(field.values) if isinstance(field, Table) else field(*points)

    speeds = (jnp.max(abs(values(part)) / values(diffusion)) for part in velocity)
    return jnp.stack([speed * width / 2 for speed, width in zip(speeds, widths, strict=True)])


def _stability(equation: Equation, sigma: Any) -> Iterator[str]:
    if sigma is None or is_traced((sigma, equation.orders)):
        return
    least = 1 - min(map(float, equation.orders)) / 2
    if float(sigma) < least - 1e-6:
        yield (
            f"sigma = {float(sigma):g} is below 1 - alpha/2 = {least:g}, so the scheme may be "
            "unstable and is not of second order. Leave sigma out."
        )


def _drift(equation: Equation, time: Graded, space: Space) -> Iterator[str]:
    """With nothing to pin the level of u, rounding in the Laplacian adds up over a long time."""
    inputs = equation.domain, equation.orders, equation.capacities, equation.diffusion, time.t_end
    pinned = any(side.a is not None for pair in equation.sides for side in pair or ())
    if pinned or equation.reaction or equation.nonlinear or is_traced(inputs):
        return
    with jax.ensure_compile_time_eval():
        stiffness = float(_stiffness(*inputs, cells(space, len(equation.domain))))
    if 0.05 < epsilon() * stiffness < np.inf:
        yield (
            f"t_end is {stiffness:.0e} diffusion times of a cell, so between these walls rounding "
            "may shift the level of u. Stop earlier or coarsen the grid"
            + (f", or {ENABLE_FLOAT64}." if single_precision() else ".")
        )


@jax.jit
def _stiffness(
    domain: Any, orders: Any, capacities: Any, diffusion: Field, t_end: Any, counts: Any
) -> Array:
    low, high = real(domain).T

    def typical(field: Field) -> Array:
        return real(field.values).mean() if isinstance(field, Table) else field(*(low + high) / 2)

    pairs = zip(capacities, orders, strict=True)
    inertia = sum(typical(capacity) * real(t_end) ** -real(order) for capacity, order in pairs)
    return typical(diffusion) / inertia / jnp.min((high - low) / real(counts)) ** 2


def _precision(time: Graded, space: Space, dimensions: int) -> Iterator[str]:
    if not single_precision():
        return
    order = space.order if isinstance(space, Haar) else 2
    for request, accuracy in (
        (f"steps={time.steps}", time.steps**-2.0),
        (repr(space), max(cells(space, dimensions)) ** -float(order)),
    ):
        if accuracy < 10 * epsilon():
            yield (
                f"{request} aims at errors near {accuracy:.0e}, which rounding in float32 hides. "
                f"Coarsen it, or {ENABLE_FLOAT64}."
            )
