"""The Radau stepper."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxfrac._core.containment import unless_failed
from jaxfrac._core.internals.derivatives import with_derivatives
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Model
from jaxfrac._space.interface import Space
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.footprint import check_footprint
from jaxfrac._stepping.interface import Run, Timeline
from jaxfrac._stepping.members.stack import Members
from jaxfrac._stepping.saved import admit_save_at

from . import loop, replay
from .caputo import Derivatives
from .output import ChosenTimes, EveryStep, Output
from .plan import Plan
from .rates import Rates
from .step import Dynamics
from .tableau import tableau


class RadauStepper(Record):
    plan: Plan
    solver: LinearSolver
    progress: bool = eqx.field(static=True)

    @property
    def t_end(self) -> Any:
        return self.plan.t_end

    def check(self, model: Model) -> None:
        """It takes every equation."""

    @property
    def breaks(self) -> Any:
        return self.plan.breaks

    def timeline(self, highest_order: float) -> Timeline:
        return self.plan.timeline(highest_order)._replace(degree=tableau().stages - 1, rings=None)

    def refined(self, factor: int) -> "RadauStepper":
        return dataclasses.replace(self, plan=self.plan.refined(factor))

    def after_failure(self, status: int) -> "RadauStepper | None":
        plan = self.plan.after_failure(status)
        return None if plan is None else dataclasses.replace(self, plan=plan)

    def march(self, model: Model, space: Space, save_at: Any) -> Run:
        # Real coefficients meet complex shifts throughout.
        with jax.numpy_dtype_promotion("standard"):
            return self._march(model, space, save_at)

    def _march(self, model: Model, space: Space, save_at: Any) -> Run:
        inspector = Inspector()
        t_end = Inspector().admit(positive(Status.T_END), real(self.t_end))
        members = Members.build(model, space, t_end, inspector)
        assemblies = members.assemblies
        readers = tuple(assembly.grid.reader() for assembly in assemblies)
        save_at = admit_save_at(save_at, t_end, inspector)
        highest = jnp.stack([order.max() for a in assemblies for order in a.orders]).max()
        frame = self.plan.frame(highest, save_at, inspector)
        rates = Rates.build(frame.rates, t_end)
        dynamics = Dynamics(
            assemblies,
            tuple(Derivatives.build(assembly, rates) for assembly in assemblies),
            rates,
            frame.edges,
            self.solver,
            lax.stop_gradient(frame.accuracy),
            frame.patience,
        )
        output: Output = EveryStep() if save_at is None else ChosenTimes(save_at)
        stages = tableau().stages
        kernels = stages * max(len(assembly.memories) for assembly in assemblies)
        rows = kernels + (stages + 1) * (save_at is None)
        field_bytes = sum(assembly.start.c.size for assembly in assemblies) * t_end.dtype.itemsize
        control = self.plan.control(model, frame, dynamics, rows * field_bytes, inspector)
        saved = (stages + 1) * control.capacity if save_at is None else len(save_at)
        self._check_footprint(
            model, assemblies, frame.rates.size, saved, kernels * control.capacity
        )

        fixed = lax.stop_gradient((dynamics, control, output))
        end = loop.run(*fixed, inspector.verdict, self.progress)
        spans, count = control.differentiable(end.spans), jnp.where(end.verdict.ok, end.taken, 0)
        is_taken = jnp.arange(control.capacity + 1) < count
        output = output.settled(jnp.where(is_taken, end.spans.follows(fixed[0].edges), jnp.inf))
        course = replay.Course(dynamics, dynamics.start(), spans, output, count, end.solved)
        buffers = with_derivatives(end.buffers, course, replay.forward, replay.backward)
        buffers = jax.tree.map(lambda leaf: unless_failed(end.verdict.ok, leaf), buffers)
        times, snapshots, trajectories = zip(
            *(output.finish(buffer, frame.edges, spans, end.taken) for buffer in buffers),
            strict=True,
        )
        u, walls = zip(*snapshots, strict=True)
        run = Run(times[0], u, walls, readers, trajectories, end.taken, end.verdict)
        return members.unstacked(run)

    def _check_footprint(
        self, model: Model, assemblies: Sequence[Assembly], rates: int, saved: int, archived: int
    ) -> None:
        sets = 1 + any(a.initial_rate is not None for a in assemblies)
        own = {
            "the states that hold the past; coarsen the grid, or use Graded": 2 * sets * rates,
            "the past that a memory kernel needs; lower max_steps, or use Graded": archived,
        }
        check_footprint(model, assemblies, self.solver, tableau().stages, saved, own)
