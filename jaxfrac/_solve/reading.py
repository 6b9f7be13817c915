"""The compiled part of reading a solution."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.numerics import epsilon, real, trailing
from jaxfrac._core.sharding import REPLICATED, with_compiler_layout
from jaxfrac._space.interface import Reader, Snapshot, Stencil
from jaxfrac._stepping.interface import Trajectory


class Record(NamedTuple):
    """All that a solution is read from."""

    reader: Reader
    trajectory: Trajectory
    rows: Snapshot


def on_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    return _compiled(jax.tree_util.Partial(function), *arguments)


@FrugalJit
def _compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    return with_compiler_layout(function, *arguments, results=REPLICATED)


# Each of these also returns, for each coordinate of each point, whether it is in range.


def read_value(record: Record, point: Sequence[Any]) -> tuple[Array, Array]:
    return _read(record.reader.interpolate, record, point)


def read_flux(record: Record, point: Sequence[Any]) -> tuple[tuple[Array, ...], Array]:
    return _read(record.reader.flux, record, point)


def read_integral(record: Record, point: Sequence[Any]) -> tuple[Array, Array]:
    time = real(point[0])
    (indices, weights), inside = record.trajectory.stencil(time.ravel())
    integrals = (weights * record.reader.integral(record.rows.u)[indices]).sum(1)
    return (integrals * jnp.where(inside, 1, jnp.nan)).reshape(time.shape), inside[None]


def read_haar_coefficients(reader: Reader, saved: Snapshot) -> Array | None:
    return reader.haar_coefficients(saved)


def _read(method: Callable[..., Any], record: Record, point: Sequence[Any]) -> tuple[Any, Array]:
    *position, time = map(real, point)
    shape = jnp.broadcast_shapes(*(part.shape for part in (*position, time)))
    which = jnp.broadcast_to(jnp.arange(time.size).reshape(time.shape), shape).ravel()
    in_time, is_solved = record.trajectory.stencil(time.ravel())
    rows = record.rows
    if in_time.indices.size < len(rows.u):  # Then it is cheaper to interpolate in time first.
        rows = jax.tree.map(
            lambda leaf: (trailing(in_time.weights, leaf.ndim - 1) * leaf[in_time.indices]).sum(1),
            rows,
        )
        in_time = Stencil(which[:, None], jnp.ones((len(which), 1), time.dtype))
    else:
        in_time = Stencil(in_time.indices[which], in_time.weights[which])
    places, inside = [], []
    for (low, high), place in zip(record.reader.domain, position, strict=True):
        place, slack = (
            jnp.broadcast_to(place, shape).ravel(),
            8 * epsilon() * (abs(low) + abs(high)),
        )
        inside.append((place >= low - slack) & (place <= high + slack))
        places.append(jnp.where(inside[-1], place, low))
    valid = jnp.stack([*inside, is_solved[which]])
    values = method(rows, in_time, places, time.ravel()[which])
    spoiler = jnp.where(valid.all(0), 1, jnp.nan)
    return jax.tree.map(lambda part: (part * spoiler).reshape(shape), values), valid
