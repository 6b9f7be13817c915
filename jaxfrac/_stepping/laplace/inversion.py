"""Solving on a contour, and making sure that it encloses every pole.

Each input's response is put to two tests. The sum with `Contour.null_weights` must vanish, or a
pole lies outside the contour or too near it. And if the contour was moved to the right by `shift`
to enclose one, the errors grow like `exp(shift t)`, so the response must grow nearly as fast.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.status import Inspector, Status

from .contour import Contour
from .modes import InModes
from .transform import Solved, Transform, solve

# The contour moves in steps of this over t_end, this many times at most.
_SHIFT_STEP, _MOST_SHIFTS = 3.0, 16


class Attempt(NamedTuple):
    shift: Array
    solved: Solved
    encloses_poles: Array
    outgrows_errors: Array


class Inversion(NamedTuple):
    contour: Contour
    attempt: Attempt
    in_modes: InModes | None = None

    def inspect(self, rtol: Array, exponent: Array, inspector: Inspector) -> None:
        """`exponent` is the one that the contour was to meet."""
        _, (unknowns, converged, rounding), encloses_poles, outgrows_errors = self.attempt
        inspector.require(rounding <= rtol, Status.ROUNDING)
        inspector.require(converged, Status.LINEAR_SOLVER)
        # In modes, the sizes at the contour's two ends bound those between.
        values = (
            [self.in_modes.amplitudes[:, :, :: len(self.contour.nodes) - 1]]
            if self.in_modes
            else unknowns
        )
        is_finite = jnp.stack([jnp.isfinite(part).all() for part in values]).all()
        is_fine = self.contour.exponent >= jnp.minimum(exponent - 0.1, jnp.log(1e3 / rtol))
        inspector.require(is_finite & is_fine & encloses_poles & outgrows_errors, Status.CONTOUR)


def solve_unchecked(transform: Transform, contour: Contour) -> Inversion:
    """For a self-adjoint, dissipative problem, whose poles are all on the negative axis."""
    s, yes = contour.nodes, jnp.bool_(True)
    in_modes = InModes.of(transform, s)
    solved = in_modes.solved if in_modes else solve(*transform.system(s), transform.tolerance)
    return Inversion(contour, Attempt(real(0), solved, yes, yes), in_modes)


def solve_checked(
    transform: Transform, contour: Contour, rtol: Array, t_end: Array, growth: Array
) -> Inversion:
    """Move the contour right until it encloses the poles, or has passed the bound on `growth`."""
    error = jnp.maximum(jnp.exp(-contour.exponent), epsilon())

    def attempt(previous: Attempt) -> Attempt:
        shift = previous.shift + _SHIFT_STEP / t_end
        shift = jnp.where(previous.shift < 0, 0, shift)
        s = contour.nodes + shift
        solved = solve(*transform.system(s), transform.tolerance)
        null, final = contour.null_weights(shift, null_error(rtol)), jnp.exp(s * t_end)
        weights, sizes = jnp.stack([null, final * contour.weights(shift)]), []
        for assembly, given, values in zip(
            transform.assemblies, transform.inputs, transform.values(solved.unknowns), strict=True
        ):
            sums = jnp.einsum("wk,ck...->wc...", weights, values, precision="highest").real
            # Beside a pole, s U is its residue times s over the distance, which is about 1 / t_end.
            scale = jnp.maximum(abs(given.initial), abs(values[:, 0]) / (1 + shift * t_end))
            sizes.append(assembly.maxima(jnp.concatenate([sums, scale[None]]), kept=2))
        residue, end, scale = jnp.concatenate(sizes, 2)
        # A member that the data hardly reach may still pass on far more than it keeps.
        largest = scale.max(1, keepdims=True)
        encloses = jnp.all(residue <= rtol / 4 * jnp.maximum(scale, largest / 1e3))
        outgrows = jnp.all(error * jnp.exp(shift * t_end) * scale <= rtol * jnp.maximum(end, scale))
        return Attempt(shift, solved, encloses, outgrows)

    def should_move(last: Attempt) -> Array:
        limit = jnp.minimum(growth, _MOST_SHIFTS * _SHIFT_STEP / t_end)
        return ~last.encloses_poles & last.solved.converged & (last.shift < limit)

    shapes = [(len(g.initial), len(contour.nodes), *g.initial.shape[1:]) for g in transform.inputs]
    blank = tuple(jnp.zeros(shape, contour.nodes.dtype) for shape in shapes)
    no, yes = jnp.bool_(False), jnp.bool_(True)
    first = Attempt(real(-1), Solved(blank, yes, real(0)), no, no)
    return Inversion(contour, lax.while_loop(should_move, attempt, first))


def null_error(rtol: Array) -> Array:
    """What the test of the poles may err by itself, before a front magnifies that."""
    return rtol / 1e3
