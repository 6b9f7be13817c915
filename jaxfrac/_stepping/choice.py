"""The one place that knows every stepper."""

from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import as_scalar, check_choice
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver

from .graded.blocks import Scheme
from .graded.stepper import BlockStepper
from .interface import Stepper
from .laplace.laplace import Laplace
from .laplace.stepper import LaplaceStepper
from .meshes.mesh import FixedTime
from .radau.adaptive import Adaptive, ToTolerance
from .radau.fixed import OnMesh
from .radau.stepper import RadauStepper


def choose_stepper(
    model: Model,
    time: Adaptive | Laplace | FixedTime,
    save_at: ArrayLeaf | None,
    scheme: str | None,
    sigma: ArrayLike | None,
    history: str,
    linear_solver: str,
    progress: bool,
) -> Stepper:
    """A `scheme` of None is the default for this kind of `time`."""
    check_choice("history", history, ("auto", "direct", "fast"))
    check_choice("linear_solver", linear_solver, ("auto", "dense"))
    solver = LinearSolver(dense=linear_solver == "dense")
    if isinstance(time, Laplace):
        if scheme is not None or sigma is not None:
            raise ValueError("Laplace takes no steps, so it has no scheme or sigma; leave them out")
        return LaplaceStepper.of(time, model, save_at, solver)
    if scheme is None:
        scheme = "radau" if isinstance(time, Adaptive) else "l2-1sigma"
    check_choice("scheme", scheme, ("l2-1sigma", "l1", "radau"))
    if scheme != "l2-1sigma" and sigma is not None:
        raise ValueError(
            f'sigma belongs to scheme="l2-1sigma"; leave it out with scheme="{scheme}"'
        )
    if isinstance(time, Adaptive):
        if scheme != "radau":
            raise ValueError(
                f'scheme="{scheme}" needs a mesh, such as Graded(t_end, steps). With Adaptive, '
                "leave scheme out."
            )
        return RadauStepper(ToTolerance.of(time, model), solver, progress)
    if scheme == "radau":
        return RadauStepper(OnMesh(time, time._new_breaks(model.jump_times)), solver, progress)
    if scheme == "l1" or sigma is not None:
        sigma = as_scalar("sigma", 1.0 if sigma is None else sigma, rules.SIGMA)
    rule = Scheme(sigma, quadratic=scheme == "l2-1sigma")
    return BlockStepper(time, time._new_breaks(model.jump_times), rule, solver, history, progress)
