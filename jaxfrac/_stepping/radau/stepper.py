"""Radau's scheme as a `Stepper`: put the model on its grid, march, and hand back what was saved."""

import dataclasses

import equinox as eqx
import jax

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.containment import unless_failed
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Model
from jaxfrac._space.interface import Space
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.footprint import check_footprint
from jaxfrac._stepping.interface import Run, Timeline
from jaxfrac._stepping.members.stack import Members
from jaxfrac._stepping.saved import admit_save_at

from .march import Origin, march
from .saving import ChosenTimes, EveryStep, Saving
from .selection import StepSelection, dynamics_of
from .step import Dynamics, State
from .tableau import tableau


class RadauStepper(Record):
    selection: StepSelection
    solver: LinearSolver
    progress: bool = eqx.field(static=True)

    @property
    def t_end(self) -> ArrayLeaf:
        return self.selection.t_end

    def check(self, model: Model) -> None:
        """It takes every equation."""

    @property
    def breaks(self) -> PyTree:
        return self.selection.breaks

    def timeline(self, highest_order: float) -> Timeline:
        return self.selection.timeline(highest_order)._replace(
            degree=tableau().stages - 1, rings=None
        )

    def refined(self, factor: int) -> "RadauStepper":
        return dataclasses.replace(self, selection=self.selection.refined(factor))

    def after_failure(self, status: int) -> "RadauStepper | None":
        selection = self.selection.after_failure(status)
        return None if selection is None else dataclasses.replace(self, selection=selection)

    def march(self, model: Model, space: Space, save_at: ArrayLeaf | None) -> Run:
        # Real coefficients meet complex shifts throughout.
        with jax.numpy_dtype_promotion("standard"):
            return self._march(model, space, save_at)

    def _march(self, model: Model, space: Space, save_at: ArrayLeaf | None) -> Run:
        inspector, stages = Inspector(), tableau().stages
        t_end = Inspector().admit(positive(Status.T_END), real(self.t_end))
        members = Members.build(model, space, t_end, inspector)
        assemblies = members.assemblies
        save_at = admit_save_at(save_at, t_end, inspector)
        saving: Saving = EveryStep() if save_at is None else ChosenTimes.of(save_at)
        # The fields that are kept of each step: for the kernels, and for the user.
        archived = stages * max(len(assembly.memories) for assembly in assemblies)
        stored = (stages + 1) * (save_at is None)
        field_bytes = sum(assembly.start.c.size for assembly in assemblies) * t_end.dtype.itemsize
        dynamics, controller = self.selection.prepare(
            model, assemblies, self.solver, save_at, (archived + stored) * field_bytes, inspector
        )
        saved = stored * controller.capacity if save_at is None else len(save_at)
        _check_footprint(model, dynamics, saved, archived * controller.capacity)

        origin, first = Origin((model, space), _discretise), dynamics.start()
        end = march(dynamics, controller, saving, first, origin, inspector.verdict, self.progress)
        rows = jax.tree.map(lambda leaf: unless_failed(end.verdict.ok, leaf), end.saved)
        times, snapshots, trajectories = zip(
            *(saving.finish(own, dynamics.edges, end.spans, end.steps) for own in rows), strict=True
        )
        u, walls = zip(*snapshots, strict=True)
        readers = tuple(assembly.grid.reader() for assembly in assemblies)
        run = Run(times[0], u, walls, readers, trajectories, end.steps, end.verdict)
        return members.unstacked(run)


def _discretise(like: Dynamics, inputs: tuple[Model, Space]) -> tuple[Dynamics, State]:
    """Other inputs, with the same segments and rates."""
    assemblies = Members.build(*inputs, like.edges[-1], Inspector()).assemblies
    settings = like.solver, like.newton_tolerance, like.newton_iterations
    dynamics = dynamics_of(assemblies, like.rates, like.edges, *settings)
    return dynamics, dynamics.start()


def _check_footprint(model: Model, dynamics: Dynamics, saved: int, archived: int) -> None:
    sets = 1 + any(a.initial_rate is not None for a in dynamics.assemblies)
    rates = len(dynamics.rates.logarithms) + 1
    own = {
        "the states that hold the past; coarsen the grid, or use Graded": 2 * sets * rates,
        "the past that a memory kernel needs; lower max_steps, or use Graded": archived,
    }
    check_footprint(model, dynamics.assemblies, dynamics.solver, tableau().stages, saved, own)
