"""Why a solve fails, and the running verdict that carries the reason through a transformation."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .numerics import real

_NO_TIME = -1.0  # Not NaN, which would trip jax_debug_nans on every solve.
ENABLE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True) at start-up'


class Status(enum.IntEnum):
    """Codes below `BLOW_UP` blame the input. The numbers are public: never reuse one."""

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
    BLOW_UP = 30
    UNSTABLE = 31
    LINEAR_SOLVER = 32
    NEWTON = 33
    COMPRESSION = 34


_NOT_FINITE = "is not finite (NaN or infinite){when}; give finite values on the whole domain"
_MESSAGES = {
    Status.OK: "the solve succeeded",
    Status.ALPHA: "alpha must lie in (0, 1]",
    Status.DOMAIN: "domain must hold finite (low, high) pairs with low < high",
    Status.T_END: "t_end must be positive and finite",
    Status.GRADING: "grading must be finite and at least 1, which is the uniform mesh",
    Status.BREAKS: "breaks must be distinct times before t_end, and not negative",
    Status.UNDERFLOW: (
        "the first time step, t_end / steps**grading, is too small for this precision "
        f"(grading defaults to 2 / alpha); lower grading or steps, or in float32 {ENABLE_FLOAT64}"
    ),
    Status.SIGMA: "sigma must lie in (0, 1]; None gives 1 - alpha/2",
    Status.SAVE_AT: "save_at must hold times in [0, t_end]",
    Status.DIFFUSION: "diffusion must be positive and finite on the whole domain",
    Status.CAPACITY: "capacity must be finite, not negative, and positive for at least one order",
    Status.SINGULARITY: "singularity must lie in [0, 1)",
    Status.ROBIN: "Robin's a and b must be finite, and not both zero",
    Status.VELOCITY: f"velocity {_NOT_FINITE}",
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
        "nonlinear, or its derivative in u, is not finite (NaN or infinite){when}; "
        "define it for every value that u takes"
    ),
    Status.BLOW_UP: (
        "the solution blows up{when}; check the signs of reaction, memory and nonlinear, "
        "or stop at an earlier t_end"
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
        "or it needs more steps"
    ),
    Status.COMPRESSION: (
        "the memory kernel is too rough for the fast history (a kink, a narrow peak or fast "
        'oscillation); pass history="direct"'
    ),
}


def describe(code: int, time: float = _NO_TIME) -> str:
    when = "" if time < 0 else f" at t = {time:.6g}"
    return _MESSAGES[Status(code)].format(when=when)


def failure(code: int, time: float) -> Exception:
    kind = ValueError if code < Status.BLOW_UP else RuntimeError
    return kind(describe(code, time))


class Rule(NamedTuple):
    """A condition on an input, written once for NumPy values and for traced ones."""

    status: Status
    holds: Callable[[Any], Any]
    stand_in: float


def finite(status: Status) -> Rule:
    return Rule(status, lambda value: abs(value) < math.inf, 0.0)


def positive(status: Status) -> Rule:
    return Rule(status, lambda value: (value > 0) & (value < math.inf), 1.0)


ALPHA = Rule(Status.ALPHA, lambda alpha: (alpha > 0) & (alpha <= 1), 1.0)
SIGMA = Rule(Status.SIGMA, ALPHA.holds, 1.0)
GRADING = Rule(Status.GRADING, lambda grading: (grading >= 1) & (grading < math.inf), 1.0)
CAPACITY = Rule(Status.CAPACITY, lambda capacity: (capacity >= 0) & (capacity < math.inf), 1.0)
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
        codes, time = jnp.asarray(status, jnp.int32), real(_NO_TIME)
        if times is not None:
            holds = jnp.all(holds, axis=tuple(range(1, jnp.ndim(holds))))
            first = jnp.argmin(holds)
            codes = codes[first] if codes.ndim else codes
            time = lax.stop_gradient(times)[first]
        fails = self.verdict.ok & ~jnp.all(holds)
        self.verdict = Verdict(
            jnp.where(fails, codes, self.verdict.status), jnp.where(fails, time, self.verdict.time)
        )

    def admit(self, rule: Rule, value: Array, times: Array | None = None) -> Array:
        """Check `value`, and replace what is bad so that no NaN reaches a shared gradient."""
        holds = rule.holds(value)
        self.require(holds, rule.status, times)
        return jnp.where(holds, value, rule.stand_in)
