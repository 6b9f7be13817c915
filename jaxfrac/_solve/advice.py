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
from jaxfrac._model.fields import Field, Table, evaluate, nodes_of_kind
from jaxfrac._space.interface import Space

from .request import Request


def warn_of_risks(request: Request, time: Any, sigma: Any) -> None:
    for equation in request.model.members:
        if not all(equation.diffusion) or equation.has_nonlinear_diffusion:
            continue
        for message in (
            *_advection(equation, request.space),
            *_stability(equation, sigma),
            *_drift(equation, request.stepper.t_end, request.space),
            *_precision(getattr(time, "steps", 1), request.space, equation.rank),
        ):
            warnings.warn(message, UserWarning, stacklevel=3)


def _advection(equation: Equation, space: Space) -> Iterator[str]:
    inputs = (equation.domain, equation.diffusion, equation.velocity)
    if not any(equation.velocity) or is_traced(inputs):
        return
    counts = space._cells(equation.rank)
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(_cell_peclet(*inputs, counts))
    for name, number, count in zip("xyz", numbers, counts, strict=False):
        if 1 <= number < np.inf:
            yield (
                f"The cell Peclet number |velocity| h / (2 diffusion) is {number:.3g} along "
                f"{name}. From 1 on, the solution may oscillate; use more than "
                f"{int(number * count)} cells there, in place of {count}."
            )


@functools.partial(jax.jit, static_argnames="counts")
def _cell_peclet(
    domain: Any, diffusion: Any, velocity: tuple[Field | None, ...], counts: tuple[int, ...]
) -> Array:
    widths = [real(high - low) / count for (low, high), count in zip(domain, counts, strict=True)]
    # A table may hold the nodes of finite differences, one more than the cells.
    shapes = [f.values.shape for f in (*diffusion, *velocity) if isinstance(f, Table)]
    shape = max([counts, *shapes])
    points = jnp.ix_(
        *(
            low + (high - low) * real((np.arange(size) + 0.5) / size)
            for (low, high), size in zip(domain, shape, strict=True)
        )
    )

    def values(field: Field | None) -> Array:
        return real(0) if field is None else evaluate(field, *points, real(0))

    speeds = (
        jnp.max(abs(values(part)) / values(diffusion[axis % len(diffusion)]))
        for axis, part in enumerate(velocity)
    )
    return jnp.stack([speed * width / 2 for speed, width in zip(speeds, widths, strict=True)])


def _stability(equation: Equation, sigma: Any) -> Iterator[str]:
    if sigma is None or is_traced((sigma, equation.orders)):
        return
    least = 1 - min(float(order.values) for order in nodes_of_kind(equation.orders, Table)) / 2
    if float(sigma) < least - 1e-6:
        yield (
            f"sigma = {float(sigma):g} is below 1 - alpha/2 = {least:g}, so the scheme may be "
            "unstable and is not of second order. Leave sigma out."
        )


def _drift(equation: Equation, t_end: Any, space: Space) -> Iterator[str]:
    """With nothing to pin the level of u, rounding in the Laplacian adds up over a long time."""
    inputs = equation.domain, equation.orders, equation.capacities, equation.diffusion[0], t_end
    pinned = any(side.a is not None for pair in equation.sides for side in pair or ())
    if (
        pinned
        or equation.reaction
        or equation.nonlinear
        or equation.order_varies
        or is_traced(inputs)
    ):
        return
    with jax.ensure_compile_time_eval():
        stiffness = float(_stiffness(*inputs, space._cells(equation.rank)))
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
        return (
            real(field.values).mean()
            if isinstance(field, Table)
            else evaluate(field, *(low + high) / 2, real(t_end))
        )

    pairs = zip(capacities, orders, strict=True)
    inertia = sum(typical(capacity) * real(t_end) ** -typical(order) for capacity, order in pairs)
    return typical(diffusion) / inertia / jnp.min((high - low) / real(counts)) ** 2


def _precision(steps: int, space: Space, dimensions: int) -> Iterator[str]:
    if not single_precision():
        return
    order = space._accuracy_order
    for request, accuracy in (
        (f"steps={steps}", steps**-2.0),
        (repr(space), max(space._cells(dimensions)) ** -float(order)),
    ):
        if accuracy < 10 * epsilon():
            yield (
                f"{request} aims at errors near {accuracy:.0e}, which rounding in float32 hides. "
                f"Coarsen it, or {ENABLE_FLOAT64}."
            )
