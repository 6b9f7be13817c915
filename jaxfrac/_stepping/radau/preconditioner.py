"""An inverse of the stage equations: a complex shifted solve for each pair of stages.

In the eigenvectors V of Radau's matrix, the derivatives in time are diagonal over the stages, so
each pair of stages obeys `(A + shift) c = rhs`. That is exact for linear equations with steady,
separable coefficients and no kernel. Otherwise the coefficients are frozen in the middle of the
step, and a kernel keeps only its diagonal in V's basis.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import scaled
from jaxfrac._stepping.members.elimination import Inverse, ShiftedSystem, invert

from .stages import MemberStages, StageSystem, StageValues
from .tableau import tableau


def preconditioner(system: StageSystem, views: Sequence[StageValues], transposed: bool) -> Inverse:
    shifts, laplacians = zip(*map(_shifts, system.members, views), strict=True)
    links = [
        [None if slope is None else -slope[None] for slope in system.slopes(k, views)]
        for k in range(len(views))
    ]
    operators, method = [view.frozen for view in views], tableau()
    shifted = ShiftedSystem(system.assemblies, operators, shifts, laplacians, links, system.solver)
    is_exact = system.structure.is_shift
    return invert(shifted, is_exact, transposed, method.diagonalised, method.recombined)


def _shifts(member: MemberStages, view: StageValues) -> tuple[Array, Array | None]:
    """What the derivatives and the kernels add to the operator: multiples of u and of lap u."""
    first, *rest = (scaled(term.factor, term.eigenvalues) for term in member.derivatives)
    shift, laplacian = sum(rest, first), None
    for term, kernel in zip(member.memories, member.assembly.memories, strict=True):
        weight = scaled(term.factor, term.eigenvalues)
        if kernel.medium:
            function = functools.partial(member.pointwise, kernel.medium)
            weight *= jax.jvp(function, (view.u,), (jnp.ones_like(view.u),))[1].mean(0)[None]
        if kernel.on_laplacian:
            laplacian = weight if laplacian is None else laplacian + weight
        else:
            shift += weight
    return shift, laplacian
