"""Problems whose solutions are known by other means: Laplace inversion, SciPy, or by design."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import beta, gamma
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import comb

import jaxfrac as jf

INTERVALS = 32


def invert(transform, t, terms=100):
    """The inverse Laplace transform at one time, to about 1e-10 (Abate and Whitt 1995).

    `transform` takes a vector of s, which must lead its result. The series stays on a vertical
    line, so unlike a contour it copes with fronts and oscillations.
    """
    shift, averaged = 24.0, 20
    k = np.arange(terms + averaged + 1)
    weights = np.r_[0.5, np.ones(terms - 1), np.cumsum(comb(averaged, k[: averaged + 1]))[::-1]]
    weights[terms:] /= 2**averaged
    values = transform(np.clongdouble((shift / 2 + 1j * np.pi * k) / t)).real
    return np.float64(np.exp(shift / 2) / t * np.tensordot(weights * (-1.0) ** k, values, 1))


@dataclasses.dataclass(frozen=True)
class Rod:
    """A linear problem on (0, 1), from a constant, with u = 0 on the right.

    The left wall is `wall + wave * sin(2 pi t)`, plus 1 until `pulse` if that is given. A kernel is
    `weight * lag**-theta * exp(-rate * lag)`, given as `(weight, theta, rate)`.
    """

    alpha: float | tuple
    diffusion: float = 1.0
    velocity: float = 0.0
    initial: float = 0.0
    wall: float = 0.0
    wave: float | None = None
    pulse: float | None = None
    on_u: tuple | None = None
    on_laplacian: tuple | None = None
    t_end: float = 1.0

    def problem(self):
        def wave(x, t):
            return self.wall + self.wave * jnp.sin(2 * jnp.pi * t)

        def memory(acts_on, weight, theta, rate):
            return jf.Memory(lambda x, lag: jnp.exp(-rate * lag), weight, np.array(theta), acts_on)

        left = self.wall if self.wave is None else wave
        left = left if self.pulse is None else jf.Piecewise([self.pulse], [1.0, 0.0], "t")
        kernels = {"u": self.on_u, "laplacian": self.on_laplacian}
        return jf.Problem(
            (0, 1),
            self.alpha,
            diffusion=self.diffusion,
            velocity=np.array(self.velocity),
            initial=self.initial,
            boundary={
                "left": jf.Dirichlet(left if callable(left) or self.pulse else np.array(left)),
                "right": jf.Dirichlet(),
            },
            memory=[memory(name, *kernel) for name, kernel in kernels.items() if kernel],
        )

    def _transform(self, s, x, intervals):
        """In closed form, for central differences or (with None) for the equation itself."""

        def kernel(weight=0.0, theta=0.0, rate=0.0):
            return weight * math.gamma(1 - theta) * (s + rate) ** (theta - 1)

        s = s[:, None]
        inertia = sum(s**order for order in np.atleast_1d(self.alpha))
        shift = inertia + kernel(*self.on_u or ())
        p, q = self.diffusion - kernel(*self.on_laplacian or ()), self.velocity
        level = self.initial * inertia / (s * shift)
        left = (1 if self.pulse else self.wall) / s
        left = left + (self.wave or 0) * 2 * np.pi / (s**2 + 4 * np.pi**2)
        if intervals is None:
            root = np.sqrt(q**2 + 4 * p * shift)
            low, high = (q - root) / (2 * p), (q + root) / (2 * p)
        else:
            h = 1 / intervals
            behind, ahead, centre = p + q * h / 2, p - q * h / 2, 2 * p + shift * h**2
            root = np.sqrt(centre**2 - 4 * behind * ahead)
            larger = np.where(abs(centre + root) > abs(centre - root), centre + root, centre - root)
            low, high = np.log(2 * behind / larger) / h, np.log(larger / (2 * ahead)) / h
        falling, rising = np.exp(low * x), np.exp(high * (x - 1))
        far, near = np.exp(low), np.exp(-high)
        from_left, from_right = falling - far * rising, rising - near * falling
        return level + ((left - level) * from_left - level * from_right) / (1 - far * near)

    def values(self, x, times, intervals=None):
        def at(t):
            return invert(lambda s: self._transform(s, np.asarray(x), intervals), t)

        ended = [self.pulse and t > self.pulse for t in times]
        pairs = zip(np.asarray(times), ended, strict=True)
        return np.array([at(t) - at(t - self.pulse) if over else at(t) for t, over in pairs])


class Case(NamedTuple):
    problem: jf.Problem
    t_end: float
    space: object
    # Of (grid points along an axis, times): the solution on that space, with no error in time,
    on_grid: Callable
    exact: Callable  # and that of the equation itself.


def rod(**parameters):
    case = Rod(**parameters)
    on_grid = functools.partial(case.values, intervals=INTERVALS)
    return Case(case.problem(), case.t_end, jf.FiniteDifference(INTERVALS), on_grid, case.values)


def designed(alpha, strength, dimensions):
    """With a kernel and a cubic term. u is quadratic in space, where the grids make no error."""

    def shape(point):
        return 1 + math.prod(x * (1.5 - x) for x in point)

    def exact(*at):
        return shape(at[:-1]) * (1 + at[-1] ** alpha - at[-1] ** 2 / 2)

    def source(*at):
        *point, t = at
        bend = -2 * (1 if dimensions == 1 else sum(x * (1.5 - x) for x in point))
        caputo = gamma(1 + alpha) - t ** (2 - alpha) / gamma(3 - alpha)
        terms = (0.0, 1), (alpha, 1), (2.0, -0.5)
        memory = sum(c * beta(k + 1, 0.6) * t ** (k + 0.6) for k, c in terms)
        linear = shape(point) * (caputo + memory) - bend * exact(*at) / shape(point)
        return linear + strength * exact(*at) ** 3

    problem = jf.Problem(
        [(0, 1)] * dimensions,
        alpha,
        source=source,
        initial=lambda *point: shape(point),
        boundary=jf.Dirichlet(exact),
        memory=jf.Memory(singularity=0.4),
        nonlinear=lambda u, *at: -strength * u**3,
    )

    def expected(x, times):
        t, *point = np.ix_(times, *[x] * dimensions)
        return exact(*point, t)

    return Case(problem, 1.0, jf.Haar(8), expected, expected)


def fisher(rate):
    """A front that a stiff reaction drives into the rod, against SciPy's LSODA."""
    walls = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet()}
    problem = jf.Problem(
        (0, 1), 1.0, diffusion=0.2 / rate, boundary=walls,
        nonlinear=lambda u, x, t: rate * u * (1 - u),
    )  # fmt: skip

    def by_lines(intervals, x, times):
        def change(t, u):
            return 0.2 / rate * intervals**2 * np.diff(np.r_[1, u, 0], 2) + rate * u * (1 - u)

        options = {"rtol": 1e-13, "atol": 1e-25, "lband": 1, "uband": 1}
        u = solve_ivp(change, (0, 1), np.zeros(intervals - 1), "LSODA", times, **options).y.T
        u = np.pad(u, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        return CubicSpline(np.linspace(0, 1, intervals + 1), u, axis=1)(x)

    references = (functools.partial(by_lines, count) for count in (INTERVALS, 1024))
    return Case(problem, 1.0, jf.FiniteDifference(INTERVALS), *references)


def plate(alpha, cells=12):
    """Finite volumes in 2D, from a constant, by Laplace inversion of each mode."""

    def summed(k, shares, rates, x, times):
        def transform(s):
            return s[:, None, None] ** (alpha - 1) / (s[:, None, None] ** alpha + sums)

        sums = 0.1 * rates[:, None] + 0.3 * rates[None, :]
        modes = shares[:, None] * np.sin(np.pi * np.outer(k, x))
        return np.array([modes.T @ invert(transform, t, 30) @ modes for t in times])

    def on_grid(x, times):
        k = np.arange(1, cells + 1)
        shares = np.linalg.solve(np.sin(np.pi * np.outer(x, k)), np.ones(cells))
        return summed(k, shares, (2 * cells * np.sin(np.pi * k / cells / 2)) ** 2, x, times)

    odd = np.arange(1, 200, 2)
    exact = functools.partial(summed, odd, 4 / (np.pi * odd), (np.pi * odd) ** 2)
    problem = jf.Problem([(0, 1)] * 2, alpha, diffusion=(0.1, 0.3), initial=1.0)
    return Case(problem, 1.0, jf.FiniteVolume(cells), on_grid, exact)


CASES = {
    "corner, alpha 0.1": lambda: rod(alpha=0.1, initial=1.0),
    "corner, alpha 0.5": lambda: rod(alpha=0.5, initial=1.0),
    "corner, alpha 1": lambda: rod(alpha=1.0, diffusion=0.3, initial=1.0),
    "front, alpha 0.98": lambda: rod(alpha=0.98, diffusion=0.016, velocity=1.0, wall=1.0),
    "ten periods, alpha 0.6": lambda: rod(alpha=0.6, diffusion=0.1, wave=1.0, t_end=10.0),
    "three periods, alpha 1": lambda: rod(alpha=1.0, wall=0.5, wave=1.0, t_end=3.0),
    "pulse, alpha 0.7": lambda: rod(alpha=0.7, diffusion=0.2, pulse=0.31),
    "pulse, alpha 0.3": lambda: rod(alpha=0.3, velocity=2.0, pulse=0.05),
    "smooth kernel": lambda: rod(alpha=0.4, initial=1.0, on_u=(8.0, 0.0, 2.0)),
    "singular kernel": lambda: rod(alpha=0.9, wall=1.0, on_u=(5.0, 0.8, 30.0)),
    "viscoelastic": lambda: rod(alpha=0.8, diffusion=0.1, wall=1.0, on_laplacian=(-0.5, 0.5, 1.0)),
    "stiff cubic, alpha 0.3": lambda: designed(0.3, 1e4, 1),
    "Fisher's front": lambda: fisher(40.0),
    "2D, alpha 0.5": lambda: plate(0.5),
    "2D with a kernel and a cubic": lambda: designed(0.7, 2.0, 2),
}


def error_ratio(case, rtol, saved):
    """The largest error in time over `rtol * max|u|`, with max|u| taken at each time; and steps."""
    times = (
        case.t_end
        * np.r_[np.geomspace(1.1e-6, 0.01, 9)[: 9 * (not saved)], np.linspace(0.013, 1, 23)]
    )
    time = jf.Adaptive(case.t_end, rtol)
    solution = jf.solve(case.problem, time, case.space, save_at=times if saved else None)
    t, *point = np.ix_(times, *(axis for axis in (solution.x, solution.y) if axis is not None))
    expected = np.reshape(case.on_grid(np.asarray(solution.x), times), (len(times), -1))
    errors = abs(np.reshape(solution(*point, t), expected.shape) - expected).max(1)
    return (errors / abs(expected).max(1)).max() / rtol, int(solution.steps)


def estimate_ratio(case, time, space, **options):
    """The largest estimated error over the largest true one, in time and space together."""
    times = case.t_end * np.linspace(0.13, 1, 7)
    solution = jf.solve(case.problem, time, space, save_at=times, estimate_error=True, **options)
    return solution.error.max() / abs(solution.u - case.exact(np.asarray(solution.x), times)).max()
