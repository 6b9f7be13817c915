"""Why a solve fails, and the running verdict that carries the reason through a transformation."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .numerics import real, single_precision

_NO_TIME = -1.0  # Not NaN, which would trip jax_debug_nans on every solve.
ENABLE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True) at start-up'


class Status(enum.IntEnum):
    """Codes from 30 to 49 blame the run, and others the input. They are public: never reuse one."""

    OK = 0
    ALPHA = 1
    DOMAIN = 2
    T_END = 3
    GRADING = 4
    BREAKS = 5
    UNDERFLOW = 6
    SIGMA = 7
    SAVE_AT = 8
    DIFFUSION = 9
    CAPACITY = 10
    SINGULARITY = 11
    ROBIN = 12
    VELOCITY = 13
    REACTION = 14
    WEIGHT = 15
    KERNEL = 16
    INITIAL = 17
    SOURCE = 18
    BOUNDARY = 19
    NONLINEAR = 20
    EDGES = 21
    RADIUS = 22
    POINT = 23
    COORDINATES = 24
    STORAGE = 25
    ROUGH_COEFFICIENT = 26
    TIMES = 27
    TOLERANCE = 28
    PRECISION = 29
    BLOW_UP = 30
    UNSTABLE = 31
    LINEAR_SOLVER = 32
    NEWTON = 33
    COMPRESSION = 34
    MAX_STEPS = 35
    NEGATIVE_DIFFUSION = 36
    ROUGH_KERNEL = 37
    TIME_SCALES = 38
    CONTOUR = 39
    ROUNDING = 40
    WAVE_ORDER = 50
    INITIAL_RATE = 51
    SHARED_DOMAIN = 52
    LAYERS = 53
    T_FIRST = 54
    GEOMETRY = 55
    FAR_WALL = 56


_NOT_FINITE = "is not finite (NaN or infinite){when}; give finite values on the whole domain"
_OVERFLOW = f". Or u, from about 1e20 on, overflows float32: rescale it, or {ENABLE_FLOAT64}"
_MESSAGES = {
    Status.OK: "the solve succeeded",
    Status.ALPHA: "alpha must lie in (0, 1]",
    Status.DOMAIN: (
        "domain must hold (low, high) pairs with low < high; an infinite end cannot be traced"
    ),
    Status.T_END: "t_end must be positive and finite",
    Status.GRADING: "grading must be finite and at least 1, which is the uniform mesh",
    Status.BREAKS: "breaks must be distinct times before t_end, and not negative",
    Status.UNDERFLOW: (
        "the first time step, t_end / steps**grading, is too small for this precision "
        f"(grading defaults to 2 / alpha); lower grading or steps, or in float32 {ENABLE_FLOAT64}"
    ),
    Status.SIGMA: "sigma must lie in (0, 1]; None gives 1 - alpha/2",
    Status.SAVE_AT: "save_at must hold times in [0, t_end]",
    Status.DIFFUSION: (
        "diffusion must be positive and finite on the whole domain; only FiniteVolume lets it "
        "vanish"
    ),
    Status.CAPACITY: "capacity must be finite, not negative, and positive for at least one order",
    Status.SINGULARITY: "singularity must lie in [0, 1)",
    Status.ROBIN: "Robin's a and b must be finite, and not both zero",
    Status.VELOCITY: (
        f"velocity {_NOT_FINITE}. In place of a velocity like 1 / r, pass "
        'geometry="cylindrical" or "spherical"'
    ),
    Status.REACTION: f"reaction {_NOT_FINITE}",
    Status.WEIGHT: f"the memory weight {_NOT_FINITE}",
    Status.KERNEL: (
        "the memory kernel is not finite (NaN or infinite){when}; it must be finite for lags in "
        "[0, t_end], so state a factor lag**-theta as singularity=theta"
    ),
    Status.INITIAL: f"initial {_NOT_FINITE}",
    Status.SOURCE: f"source {_NOT_FINITE}",
    Status.BOUNDARY: f"the boundary value {_NOT_FINITE}",
    Status.NONLINEAR: (
        "nonlinear, or its derivative in u, is not finite (NaN or infinite){when}; define it, "
        "and any coupling or Nonlinear, for every value that u takes"
    ),
    Status.EDGES: "edges must increase from the low end of the domain to its high end",
    Status.RADIUS: (
        "the radius, which is the first axis, cannot be negative; to reach the axis, start the "
        "domain at a plain 0"
    ),
    Status.POINT: "a Point must lie in the domain; move it, or widen the domain",
    Status.COORDINATES: "the coordinates of a Piecewise or a Gridded must be finite and increase",
    Status.STORAGE: "a wall's storage must be finite, and not negative",
    Status.ROUGH_COEFFICIENT: (
        "with conservative=True, differences and Haar need a diffusion and a velocity that are "
        "smooth on the grid; use FiniteVolume, with Piecewise for layers"
    ),
    Status.TIMES: "the times of Steps must be finite, start at 0 and increase",
    Status.TOLERANCE: "rtol and atol must be finite and not negative, and rtol below 1",
    Status.PRECISION: (
        "the tolerance is below what the precision allows: rtol must be at least 1e-11 in float64 "
        f"and 1e-5 in float32. Raise rtol or atol, or {ENABLE_FLOAT64}"
    ),
    Status.BLOW_UP: (
        "the solution blows up{when}; check the signs of reaction, memory and nonlinear, "
        "or stop at an earlier t_end{overflow}"
    ),
    Status.UNSTABLE: (
        "the solution grows faster than the time step can follow{when}: it blows up, or it needs "
        "more steps; check the signs of reaction, memory, nonlinear and Robin's a and b"
    ),
    Status.LINEAR_SOLVER: (
        "the linear solver did not converge{when}; take more steps, or a smaller grid, "
        'on which a direct method or linear_solver="dense" can take over'
    ),
    Status.NEWTON: (
        "Newton's method for nonlinear did not converge{when}: the solution blows up, "
        "or it needs more steps{overflow}"
    ),
    Status.COMPRESSION: (
        "the memory kernel is too rough for the fast history (a kink, a narrow peak or fast "
        'oscillation); pass history="direct"'
    ),
    Status.MAX_STEPS: (
        "Adaptive ran out of steps{when}; raise max_steps or rtol, and name in breaks any times at "
        "which the data jump"
    ),
    Status.NEGATIVE_DIFFUSION: (
        "the diffusion turns negative or is not finite{when}, which makes the problem ill posed; "
        "define it for every time and every value that u takes. Only FiniteVolume lets it vanish"
    ),
    Status.ROUGH_KERNEL: (
        "the memory kernel varies too fast for these steps (a jump, a narrow peak or fast "
        "oscillation); take steps shorter than its narrowest feature. A fixed delay cannot be "
        "stated as a narrow kernel"
    ),
    Status.TIME_SCALES: (
        "the run spans too many decades of time for this tolerance; raise rtol, or pass save_at "
        "without the earliest times"
    ),
    Status.CONTOUR: (
        "Laplace's contour cannot meet the tolerance: a sharp front, growth or an oscillation lies "
        "beyond it, or the times span too many decades. Use Adaptive(t_end), or raise Laplace's "
        "nodes or t_first"
    ),
    Status.ROUNDING: (
        "rounding in Laplace's sums exceeds the tolerance, as it can for a very stiff coupling, or "
        "for data whose effects nearly cancel, such as a very brief pulse. Use Adaptive(t_end), or "
        "raise rtol{in_float64}"
    ),
    Status.WAVE_ORDER: "with initial_rate, alpha must lie in (0, 2]",
    Status.INITIAL_RATE: f"initial_rate {_NOT_FINITE}",
    Status.SHARED_DOMAIN: "members of a System must share one domain and geometry",
    Status.LAYERS: (
        "each edge of a Piecewise needs an inner edge of Elements of its own, the one nearest to "
        "it; list the layers' edges in Elements(edges=...), or use more elements"
    ),
    Status.GEOMETRY: "a number as geometry is a dimension, which must be positive and finite",
    Status.FAR_WALL: (
        "a Point, or a jump in initial or source, lies on or beyond the outermost edge of "
        "Elements, which stands for infinity; move that edge further out, or use "
        "solve(problem, t_end)"
    ),
    Status.T_FIRST: (
        "t_first must be positive and at most t_end, and no time in save_at may be within t_first "
        "after the start or a jump; lower t_first, or leave it out"
    ),
}


def describe(code: int, time: float = _NO_TIME) -> str:
    when = "" if time < 0 else f" at t = {time:.6g}"
    overflow = _OVERFLOW if single_precision() else ""
    in_float64 = f", or {ENABLE_FLOAT64}" if single_precision() else ""
    return _MESSAGES[Status(code)].format(when=when, overflow=overflow, in_float64=in_float64)


def failure(code: int, time: float) -> Exception:
    kind = RuntimeError if Status.BLOW_UP <= code < Status.WAVE_ORDER else ValueError
    return kind(describe(code, time))


class Rule(NamedTuple):
    """A condition on an input, written once for NumPy values and for traced ones."""

    status: Status
    holds: Callable[[Any], Any]
    stand_in: float
    hint: str = ""  # Follows the offending value.


def finite(status: Status) -> Rule:
    return Rule(status, lambda value: abs(value) < math.inf, 0.0)


def positive(status: Status) -> Rule:
    return Rule(status, lambda value: (value > 0) & (value < math.inf), 1.0)


def not_negative(status: Status) -> Rule:
    return Rule(status, lambda value: (value >= 0) & (value < math.inf), 1.0)


ALPHA = Rule(
    Status.ALPHA,
    lambda alpha: (alpha > 0) & (alpha <= 1),
    1.0,
    ". For an order up to 2, give initial_rate.",
)
WAVE_ORDER = Rule(Status.WAVE_ORDER, lambda alpha: (alpha > 0) & (alpha <= 2), 1.0)
SIGMA = Rule(Status.SIGMA, ALPHA.holds, 1.0)
GRADING = Rule(Status.GRADING, lambda grading: (grading >= 1) & (grading < math.inf), 1.0)
CAPACITY = not_negative(Status.CAPACITY)
SINGULARITY = Rule(Status.SINGULARITY, lambda theta: (theta >= 0) & (theta < 1), 0.0)


class Verdict(eqx.Module):
    """The first failure so far, and the time at which it happened (negative if at none)."""

    status: Array
    time: Array

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)


class Inspector:
    """Collects a verdict within one traced function."""

    def __init__(self, verdict: Verdict | None = None) -> None:
        self.verdict = verdict or Verdict(jnp.int32(Status.OK), real(_NO_TIME))

    def require(self, holds: ArrayLike, status: ArrayLike, times: Array | None = None) -> None:
        """Fail unless all of `holds` does. `times` labels its first axis, as `status` may."""
        codes, time = jnp.asarray(status, jnp.int32), self.verdict.time
        fails = self.verdict.ok & ~jnp.all(holds)
        if times is not None:
            first = jnp.argmin(jnp.all(holds, axis=tuple(range(1, jnp.ndim(holds)))))
            codes = codes[first] if codes.ndim else codes
            time = lax.select(fails, real(lax.stop_gradient(times)[first]), time)
        self.verdict = Verdict(lax.select(fails, codes, self.verdict.status), time)

    def admit(self, rule: Rule, value: Array, times: Array | None = None) -> Array:
        """Check `value`, and replace what is bad so that no NaN reaches a shared gradient."""
        holds = rule.holds(value)
        self.require(holds, rule.status, times)
        return jnp.where(holds, value, rule.stand_in)
