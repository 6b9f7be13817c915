"""The Laplace stepper: size a contour, solve on it, and sum at the saved times."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.containment import unless_failed
from jaxfrac._core.numerics import dot, epsilon, real, single_precision, trailing, zero_unless
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Model
from jaxfrac._model.terms.interface import Structure
from jaxfrac._space.interface import Space
from jaxfrac._space.linear.krylov import finest_tolerance
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import check_coordinates
from jaxfrac._stepping.footprint import check_footprint
from jaxfrac._stepping.interface import Run, Timeline
from jaxfrac._stepping.members.stack import Members
from jaxfrac._stepping.meshes.breaks import known_times
from jaxfrac._stepping.saved import admit_save_at

from . import sizing
from .contour import Contour, least_reach
from .inversion import Inversion, null_error, solve_checked, solve_unchecked
from .laplace import LEAST_RTOL, RTOL, Laplace
from .poles import pole_radii
from .series import separate_inputs
from .trajectory import ContourSum, ContourWeights, time_since_jump
from .transform import Transform, as_solution

# Without save_at, u is saved at 0 and at these shares of the run, in log and in linear spacing.
_SAVED = np.unique(np.r_[np.geomspace(1e-4, 0.1, 16), np.linspace(0, 1, 26)])
# After a failure the nodes are tripled, until they are this many times the first number.
_MOST_BOOST = 9


class LaplaceStepper(Record):
    time: Laplace
    breaks: ArrayLeaf  # The times at which the data jump, in order.
    solver: LinearSolver
    nodes: int = eqx.field(static=True)
    boost: int = eqx.field(static=True, default=1)

    @staticmethod
    def of(
        time: Laplace, model: Model, save_at: ArrayLeaf | None, solver: LinearSolver
    ) -> "LaplaceStepper":
        xp = jnp if is_traced(model.jump_times) else np
        breaks = xp.sort(xp.concatenate([np.zeros(0), *model.jump_times]))
        return LaplaceStepper(time, breaks, solver, sizing.nodes(time, model, save_at))

    @property
    def t_end(self) -> ArrayLeaf:
        return self.time.t_end

    def check(self, model: Model) -> None:
        for equation in model.members:
            for name, structure in equation.structures.items():
                if not (structure.has_symbol and structure.is_local):
                    raise ValueError(
                        f"Laplace cannot take this problem, since {name} {_obstacle(structure)}. "
                        "Use Adaptive(t_end)."
                    )

    def timeline(self, highest_order: float) -> Timeline:
        return Timeline(known_times(self.breaks, self.t_end))

    def refined(self, factor: int) -> "LaplaceStepper":
        time = self.time._refined(factor)
        ratio = np.log(known(time.rtol) / 1e3) / np.log(known(self.time.rtol) / 1e3)
        nodes = math.ceil(self.nodes * (ratio if np.isfinite(ratio) else 1.3))
        return dataclasses.replace(self, time=time, nodes=nodes)

    def after_failure(self, status: int) -> "LaplaceStepper | None":
        may_grow = self.time.nodes is None and self.boost < _MOST_BOOST
        if status == Status.CONTOUR and may_grow:
            return dataclasses.replace(self, boost=3 * self.boost)
        return None

    def march(self, model: Model, space: Space, save_at: Array | None) -> Run:
        # Real coefficients meet complex nodes throughout.
        with jax.numpy_dtype_promotion("standard"):
            return self._march(model, space, save_at)

    def _march(self, model: Model, space: Space, save_at: Array | None) -> Run:
        inspector, count = Inspector(), self.nodes * self.boost
        t_end = inspector.admit(positive(Status.T_END), real(self.t_end))
        rtol = self._tolerance(inspector)
        check_coordinates(model, inspector)
        jumps = lax.stop_gradient(jnp.clip(jnp.append(real(0), real(self.breaks)), 0, t_end))
        times, t_first = self._times(jumps, t_end, save_at, inspector)
        selectors, series = separate_inputs(model, t_end)
        members = Members.build(selectors, space, t_end, inspector)
        inputs = sum(part.times.shape[1] for part in series)
        is_probed = sizing.may_have_other_poles(model)
        use = "the transform at each node, for each value that is logged in time; use Adaptive"
        own = {use: 6 * count * (inputs + is_probed)}
        check_footprint(model, members.assemblies, self.solver, 2, len(times), own)
        tolerance = jnp.maximum(1e-4 * rtol, finest_tolerance())
        transform = Transform.build(
            members.assemblies, inputs, is_probed, self.solver, tolerance, inspector
        )

        model, fixed, t_last = lax.stop_gradient((model, transform, t_end))
        inversion = _invert(model, fixed, count, rtol, t_first, t_last, inspector)
        (contour, attempt, in_modes), ok = inversion, inspector.verdict.ok
        s, weights = contour.nodes + attempt.shift, contour.weights(attempt.shift)
        # Zeros keep the NaNs of a failed member of a batch out of a gradient that the batch shares.
        unknowns = zero_unless(ok, tuple(c[:inputs] for c in attempt.solved.unknowns))
        filtered = zero_unless(ok, tuple(part.filtered(s) for part in series))
        in_time = ContourWeights(s, weights, filtered, jumps, t_first, t_last)
        every_row = [
            transform.rows(k, c) for k, c in enumerate(as_solution(transform, s, unknowns))
        ]
        for c, _ in every_row if inputs > 1 else ():
            rounding = ContourWeights.relative_rounding(*lax.stop_gradient((in_time, c)))
            inspector.require(rounding <= 3 * rtol, Status.ROUNDING)
        matrix, saved, trajectories = in_time.at(times)[0], [], []
        for k, (assembly, rows) in enumerate(zip(members.assemblies, every_row, strict=True)):
            c, data = jax.tree.map(lambda leaf: dot(matrix, leaf), rows)
            c = in_modes.summed(lax.stop_gradient(matrix), c) if in_modes else c
            start, later = assembly.start.snapshot, transform.snapshot(k, c, data)
            at_times = jax.tree.map(
                lambda a, b: jnp.where(trailing(times > 0, b.ndim - 1), b, a), start, later
            )
            parts = jax.tree.map(
                lambda *pair: jnp.concatenate(pair), start, transform.snapshot(k, *rows)
            )
            at_times, parts = jax.tree.map(
                lambda leaf: unless_failed(inspector.verdict.ok, leaf), (at_times, parts)
            )
            saved.append(at_times)
            trajectories.append(ContourSum(in_time, parts))
        u, walls = zip(*saved, strict=True)
        readers = tuple(assembly.grid.reader() for assembly in members.assemblies)
        steps = jnp.int32(len(times) - 1)
        run = Run(times, u, walls, readers, tuple(trajectories), steps, inspector.verdict)
        return members.unstacked(run)

    def _tolerance(self, inspector: Inspector) -> Array:
        rtol = lax.stop_gradient(inspector.admit(RTOL, real(self.time.rtol)))
        asked, met = (1e-6, 1e-5) if single_precision() else (LEAST_RTOL, LEAST_RTOL)
        inspector.require(rtol >= 0.999 * asked, Status.PRECISION)
        return jnp.maximum(rtol, met)

    def _times(
        self, jumps: Array, t_end: Array, save_at: Array | None, inspector: Inspector
    ) -> tuple[Array, Array]:
        """The times to save, and `t_first`."""
        times = admit_save_at(save_at, t_end, inspector)
        if self.time.t_first is not None:
            t_first = inspector.admit(positive(Status.T_FIRST), real(self.time.t_first))
            inspector.require(t_first <= t_end, Status.T_FIRST)
        elif times is None:
            # u at the end of each segment can always be read.
            lengths = jnp.diff(jnp.append(jumps, t_end))
            is_segment = lengths > 8 * epsilon() * jumps
            t_first = jnp.minimum(t_end / 1e4, jnp.where(is_segment, lengths, t_end).min())
        else:
            t_first = jnp.where(times > 0, time_since_jump(jumps, times), t_end).min()
        t_first = lax.stop_gradient(jnp.minimum(t_first, t_end))
        if times is None:
            times = t_end * real(_SAVED)
            wait = t_first - time_since_jump(jumps, times)
            times = jnp.sort(
                jnp.where((wait > 0) & (times > 0), jnp.minimum(times + wait, t_end), times)
            )
        ages = time_since_jump(jumps, times) + 8 * epsilon() * times
        inspector.require((times == 0) | (ages >= t_first), Status.T_FIRST)
        return times, t_first


def _obstacle(structure: Structure) -> str:
    reasons = {
        "is not linear in u": not structure.is_linear,
        "reads u at other places": not structure.is_local,
        "has a kernel that depends on the lag": structure.has_memory,
        "depends on time": not structure.is_steady,
        "is a function of time, and not a Piecewise or a Gridded": not structure.is_autonomous,
    }
    return next((reason for reason, holds in reasons.items() if holds), "has no transform")


def _invert(
    model: Model,
    transform: Transform,
    count: int,
    rtol: Array,
    t_first: Array,
    t_end: Array,
    inspector: Inspector,
) -> Inversion:
    """Solve on a contour of `count` nodes that runs as far as the data and the poles need."""
    exponent, reach = sizing.exponent(rtol, t_end / t_first), _reach_for_kinks(model, rtol, t_end)
    if sizing.may_have_other_poles(model):
        radii = pole_radii(model, transform, exponent, t_first, t_end)
        needed = jnp.maximum(10 * jnp.maximum(*radii), least_reach(t_end, null_error(rtol)))
        inspector.require(jnp.isfinite(needed), Status.CONTOUR)
        reach = jnp.maximum(reach, jnp.where(jnp.isfinite(needed), needed, 0))
        contour = Contour.build(count, exponent, t_first, t_end, reach)
        inversion = solve_checked(transform, contour, rtol, t_end, radii.growth)
    else:
        inversion = solve_unchecked(
            transform, Contour.build(count, exponent, t_first, t_end, reach)
        )
    inversion.inspect(rtol, exponent, inspector)
    return inversion


def _reach_for_kinks(model: Model, rtol: Array, t_end: Array) -> Array:
    """Cutting the contour off at |s| errs by about the slope of a `Gridded` series over |s|."""
    gaps = [
        jnp.where(gap > 0, gap, t_end).min(initial=jnp.inf)
        for gap in map(jnp.diff, model.kink_times)
    ]
    return sizing.KINK_MARGIN / (rtol * jnp.stack([t_end, *gaps]).min()) if gaps else real(0)
