"""All that leans on the internals of JAX (0.10 to 0.12) and of Equinox.

A new release of either can break only this folder. Its parts:

    program, operations   a user's function as data, so that a new closure needs no compilation
    interpreter           such a program, run by NumPy
    jumps, misuse         what can be read off a program
    landmarks             the times at which a program may change abruptly
    forward_mode          whether a program has one
    padding               sums over rows that only pad a solution
    plain                 an operation as plain data, for pickles
    dependence            whether a result depends on a named value
    fingerprint           traces compared by their content
    recording             a whole model, traced anew for each fit
    derivatives           the one primitive, which differentiates loops of unknown length
    jaxprs                what the others assume about JAX's traces, version by version
"""

import jax
from equinox.internal import unvmap_all as unvmap_all
from equinox.internal import unvmap_any as unvmap_any
from equinox.internal import unvmap_max as unvmap_max
from jax import Array
from jax.typing import ArrayLike

# A context in which operations run at once, even under a transformation.
eagerly = jax.core.eval_context


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete_value(value: ArrayLike) -> ArrayLike | None:
    """The value behind a tracer of `grad` or `jvp`. None under `jit` or `vmap`, which hide it."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def varies_between_devices(value: Array) -> bool:
    """Whether `shard_map` has marked it as different on each device."""
    return bool(jax.typeof(value).mat.varying)
