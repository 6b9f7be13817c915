"""The control that follows a given mesh."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real, single_precision
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status
from jaxfrac._model.equation import Model
from jaxfrac._stepping.interface import Timeline
from jaxfrac._stepping.meshes.mesh import FixedTime

from .kernels import longest_step
from .loop import Decision, Trial
from .plan import Frame
from .rates import Needs
from .schedule import Span
from .step import Dynamics
from .tableau import tableau

# A mesh is refused if the quadrature of a kernel on it errs by more than this part.
_KERNEL_TOLERANCE = 1e-3


class OnMesh(Record):
    time: FixedTime
    new_breaks: Any

    @property
    def t_end(self) -> Any:
        return self.time._end

    @property
    def breaks(self) -> Any:
        return self.time._breaks, self.new_breaks

    def timeline(self, highest_order: float) -> Timeline:
        return self.time._timeline(self.new_breaks, highest_order)

    def refined(self, factor: int) -> "OnMesh":
        return OnMesh(self.time._refined(factor), self.new_breaks)

    def after_failure(self, status: int) -> None:
        return None

    def frame(self, highest_order: Array, save_at: Array | None, inspector: Inspector) -> Frame:
        mesh = self.time._mesh(self.new_breaks, highest_order, inspector)
        spans = Span.of_mesh(mesh)
        shortest = spans.size(mesh.edges).min() / mesh.edges[-1]
        accuracy = real(3e-6 if single_precision() else 1e-12)
        rates = Needs(
            160, real(1e-6 if single_precision() else 1e-10), real(18), 20 - jnp.log(shortest)
        )
        return Frame(mesh.edges, rates, accuracy, 60, spans)

    def control(
        self, model: Model, frame: Frame, dynamics: Dynamics, row_bytes: int, inspector: Inspector
    ) -> "MeshControl":
        spans = frame.details
        for assembly in dynamics.assemblies:
            for term in assembly.memories:
                points, t_end = assembly.grid.basis.points(), frame.edges[-1]
                longest = longest_step(
                    *jax.lax.stop_gradient((term, points, t_end)), real(_KERNEL_TOLERANCE)
                )
                inspector.require(~jnp.isnan(longest), Status.KERNEL)
                inspector.require(spans.size(frame.edges).max() <= 2 * longest, Status.ROUGH_KERNEL)
        return MeshControl(spans)


class MeshControl(eqx.Module):
    spans: Span

    @property
    def capacity(self) -> int:
        return len(self.spans.start)

    def start(self) -> None:
        return None

    def propose(self, memo: None, index: Array) -> Span:
        return self.spans.at(jnp.minimum(index, self.capacity - 1))

    def judge(self, memo: None, trial: Trial) -> Decision:
        inspector, (member, *others) = Inspector(trial.verdict), trial.system.members
        if member.assembly.can_grow and not others:
            inspector.require(_is_stable(trial)[None], Status.UNSTABLE, member.times[-1:])
        return Decision(jnp.bool_(True), trial.number + 1 >= self.capacity, inspector.verdict, None)

    def differentiable(self, taken: Span) -> Span:
        return self.spans.at(np.minimum(np.arange(self.capacity + 1), self.capacity - 1))


def _is_stable(trial: Trial) -> Array:
    """Whether u grows more slowly than the slowest of the step's shifts."""
    system, slowest = trial.system, np.argmin(abs(tableau().gamma))
    (member,), views = system.members, system.views(trial.changes)
    shift: Any = sum(term.factor * abs(term.eigenvalues[slowest]) for term in member.derivatives)
    for term, kernel in zip(member.memories, member.assembly.memories, strict=True):
        if not (kernel.on_laplacian or kernel.medium):
            shift += jnp.maximum(term.factor * term.eigenvalues[slowest].real, 0)
    (slope,) = system.slopes(0, views)
    return system.solver.is_stable(
        views[0].frozen.shifted(shift if slope is None else shift - slope)
    )
