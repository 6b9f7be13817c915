"""Radau's scheme on a given mesh: a controller that accepts every step, unless it is unstable."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.numerics import real, single_precision
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.interface import Timeline
from jaxfrac._stepping.meshes.mesh import FixedTime

from .kernels import longest_step
from .rates import RateRequirements, Rates
from .schedule import Span
from .selection import Decision, Discretise, Trial, dynamics_of, highest_order
from .step import Dynamics
from .tableau import tableau

# A mesh is refused if the quadrature of a kernel on it errs by more than this part.
_KERNEL_TOLERANCE = 1e-3


class OnMesh(Record):
    """The `StepSelection` of a `Graded` or a `Steps`."""

    time: FixedTime
    new_breaks: PyTree

    @property
    def t_end(self) -> ArrayLeaf:
        return self.time._end

    @property
    def breaks(self) -> PyTree:
        return self.time._breaks, self.new_breaks

    def timeline(self, highest_order: float) -> Timeline:
        return self.time._timeline(self.new_breaks, highest_order)

    def refined(self, factor: int) -> "OnMesh":
        return OnMesh(self.time._refined(factor), self.new_breaks)

    def after_failure(self, status: int) -> None:
        return None

    def prepare(
        self,
        model: Model,
        assemblies: tuple[Assembly, ...],
        solver: LinearSolver,
        save_at: Array | None,
        step_bytes: int,
        inspector: Inspector,
    ) -> tuple[Dynamics, "MeshController"]:
        mesh = self.time._mesh(self.new_breaks, highest_order(assemblies), inspector)
        spans, edges = Span.of_mesh(mesh), mesh.edges
        requirements = RateRequirements(
            size=160,
            tolerance=real(1e-6 if single_precision() else 1e-10),
            exact_to=real(18),
            fastest=20 - jnp.log(spans.size(edges).min() / edges[-1]),
        )
        for assembly in assemblies:
            for term in assembly.memories:
                fixed = lax.stop_gradient((term, assembly.grid.basis.points(), edges[-1]))
                longest = longest_step(*fixed, real(_KERNEL_TOLERANCE))
                inspector.require(~jnp.isnan(longest), Status.KERNEL)
                inspector.require(spans.size(edges).max() <= 2 * longest, Status.ROUGH_KERNEL)
        rates, accuracy = (
            Rates.build(requirements, edges[-1]),
            3e-6 if single_precision() else 1e-12,
        )
        dynamics = dynamics_of(
            assemblies, rates, edges, solver, newton_tolerance=real(accuracy), newton_iterations=60
        )
        return dynamics, MeshController(spans)


class MeshController(eqx.Module):
    spans: Span

    @property
    def capacity(self) -> int:
        return len(self.spans.start)

    def start(self) -> None:
        return None

    def propose(self, state: None, number: Array) -> Span:
        return self.spans.at(jnp.minimum(number, self.capacity - 1))

    def judge(self, state: None, trial: Trial) -> Decision:
        inspector, (member, *others) = Inspector(trial.verdict), trial.system.members
        if member.assembly.can_grow and not (others or member.assembly.is_stack):
            inspector.require(_is_stable(trial)[None], Status.UNSTABLE, member.times[-1:])
        return Decision(jnp.bool_(True), trial.number + 1 >= self.capacity, inspector.verdict, None)

    def differentiable(self, taken: Span) -> Span:
        return self.spans.at(np.minimum(np.arange(self.capacity + 1), self.capacity - 1))

    def for_derivatives(
        self, discretise: Discretise, inputs: PyTree, moving: PyTree
    ) -> "MeshController":
        return self


def _is_stable(trial: Trial) -> Array:
    """Whether u grows more slowly than the slowest of the step's shifts."""
    system, slowest = trial.system, np.argmin(abs(tableau().gamma))
    (member,), views = system.members, system.views(trial.changes)
    shifts = (term.factor * abs(term.eigenvalues[slowest]) for term in member.derivatives)
    shift = sum(shifts, real(0))
    for term, kernel in zip(member.memories, member.assembly.memories, strict=True):
        if not (kernel.on_laplacian or kernel.medium):
            shift += jnp.maximum(term.factor * term.eigenvalues[slowest].real, 0)
    (slope,) = system.slopes(0, views)
    return system.solver.is_stable(
        views[0].frozen.shifted(shift if slope is None else shift - slope)
    )
