"""Problems with exact or independent solutions, for the whole error of `solve(problem, t_end)`.

References are closed forms, series, shooting, or the inverse of an exact Laplace transform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from references import invert
from scipy import special

import jaxfrac as jf

HELD, SEALED = jf.Dirichlet, jf.Flux


class Case(NamedTuple):
    problem: jf.Problem | jf.System
    t_end: float
    exact: Callable  # Of a flat array for each axis and one time. For a system, it gives a dict.
    places: tuple  # For each axis.
    jumps: tuple = ()
    least_rtol: float = 1e-7

    def times(self):
        """From a thousandth of the run after the start and each jump."""
        starts, ends = np.array([0, *self.jumps]), np.array([*self.jumps, self.t_end])
        shares = np.r_[np.geomspace(1.0001e-3, 0.1, 6), 0.23, 0.41, 0.67, 0.88]
        times = starts[:, None] + self.t_end * shares
        return np.sort(np.r_[times[times < ends[:, None]], ends])

    def errors(self, solution, times=None):
        """At each time, the largest error over max|u|, which is at least 1e-6 of its peak."""
        times = self.times() if times is None else np.asarray(times)
        exact = [self.exact(*self.places, t) for t in times]
        t, *point = np.ix_(times, *self.places)
        pairs = [(solution, exact)]
        if isinstance(self.problem, jf.System):
            pairs = [(solution[name], [u[name] for u in exact]) for name in solution]
        errors = []
        for member, u in pairs:
            u = np.reshape(u, (len(times), -1))
            gaps, sizes = abs(np.reshape(member(*point, t), u.shape) - u).max(1), abs(u).max(1)
            errors.append(gaps / np.maximum(sizes, 1e-6 * sizes.max()))
        return np.max(errors, 0)


def around(low, high, *marks, count=40, nearest=1e-7):
    """Places that are even, and ever closer to the ends and the marks."""
    steps = (high - low) * np.geomspace(nearest, 0.3, count)
    near = np.add.outer([low, high, *marks], np.r_[-steps, 0, steps]).ravel()
    return np.unique(
        np.r_[np.linspace(low, high, 5 * count + 2), near[(near > low) & (near < high)]]
    )


def inverted(transform, terms=60):
    """u(x, t), from its transform at a column of s and a row of x."""
    return lambda x, t: invert(lambda s: transform(x[None], s[:, None]), t, terms)


def ends(left, right):
    return {"left": left, "right": right}


def _cosh_ratio(k, x, length):
    """cosh(k (length - x)) / cosh(k length)"""
    return (np.exp(-k * x) + np.exp(-k * (2 * length - x))) / (1 + np.exp(-2 * k * length))


def _sinh_ratio(k, x, length):
    return (np.exp(-k * x) - np.exp(-k * (2 * length - x))) / -np.expm1(-2 * k * length)


def _green(k, x, at, length):
    """Of k**2 - d2/dx2 between walls held at zero."""
    near, far = np.minimum(x, at), length - np.maximum(x, at)
    walls = np.expm1(-2 * k * near) * np.expm1(-2 * k * far) / -np.expm1(-2 * k * length)
    return np.exp(-k * abs(x - at)) * walls / (2 * k)


def slab(alpha=0.7, p=0.02, length=1.0, t_end=1.0, reaction=0.0, wall=1.0, level=0.0):
    def transform(x, s):
        return wall * _cosh_ratio(np.sqrt((s**alpha + reaction) / p), x, length) / s

    walls = ends(HELD(level + wall), SEALED())
    problem = jf.Problem(
        (0, length), alpha, diffusion=p, reaction=reaction, initial=level, boundary=walls
    )
    return Case(
        problem, t_end, lambda x, t: level + inverted(transform)(x, t), (around(0, length),)
    )


def heated_steel():
    def transform(x, s):
        k = np.sqrt(3.6e6 * s / 45)
        return 1e5 / (45 * k * s) * np.exp(-k * x)

    walls = ends(SEALED(1e5), HELD())
    problem = jf.Problem((0, 1), 1.0, capacity=3.6e6, diffusion=45.0, boundary=walls)
    return Case(problem, 1.0, inverted(transform), (around(0, 1),))


def bead(alpha=0.8, p=1e-14, radius=1e-3, t_end=3600.0):
    def transform(r, s):
        return radius / r * _sinh_ratio(np.sqrt(s**alpha / p), radius - r, radius) / s

    walls = {"right": HELD(1.0)}
    problem = jf.Problem((0, radius), alpha, diffusion=p, geometry="spherical", boundary=walls)
    return Case(problem, t_end, inverted(transform), (around(0, radius, nearest=1e-6)[1:],))


def daily_wave():
    rate = 2 * np.pi / 86400

    def transform(x, s):
        return rate / (s**2 + rate**2) * np.exp(-np.sqrt(s / 5e-7) * x)

    walls = ends(HELD(lambda x, t: jnp.sin(rate * t)), HELD())
    problem = jf.Problem((0, 20), 1.0, diffusion=5e-7, boundary=walls)
    return Case(problem, 864000.0, inverted(transform, 200), (around(0, 20),))


def well(alpha=0.9, inner=0.1, outer=1e5, p=2.0, t_end=1e5):
    def transform(r, s):
        k = np.sqrt(np.complex128(s) ** alpha / p)
        bessels = special.kve(0, k * r) / special.kve(1, k * inner)
        return bessels * np.exp(-k * (r - inner)) / (p * k * s)

    walls = ends(SEALED(1.0), SEALED())
    problem = jf.Problem((inner, outer), alpha, diffusion=p, geometry="cylindrical", boundary=walls)
    return Case(problem, t_end, inverted(transform), (inner * np.geomspace(1, 1e5, 200),))


def line_source():
    """Theis's well, of no radius."""
    problem = jf.Problem((0, 100), 1.0, source=jf.Point(0.0), geometry="cylindrical")
    places = (np.geomspace(1e-3, 100, 200),)
    return Case(problem, 10.0, lambda r, t: special.exp1(r**2 / (4 * t)) / (4 * np.pi), places)


def layers(alpha=0.6, p=(1.0, 1e-6), edge=0.3, length=1.0, t_end=1.0, in_formula=False):
    def transform(x, s):
        k, m = (np.sqrt(s**alpha / own) for own in p)
        load = p[1] * m * np.tanh(m * (length - edge)) / (p[0] * k)
        echo = (1 - load) / (1 + load)

        def first(x):
            waves = np.exp(-k * x) + echo * np.exp(-k * (2 * edge - x))
            return waves / (1 + echo * np.exp(-2 * k * edge))

        second = _cosh_ratio(m, np.maximum(x - edge, 0), length - edge)
        return first(np.minimum(x, edge)) * second / s

    diffusion = (lambda x: jnp.where(x < edge, *p)) if in_formula else jf.Piecewise([edge], p)
    walls = ends(HELD(1.0), SEALED())
    problem = jf.Problem((0, length), alpha, diffusion=diffusion, conservative=True, boundary=walls)
    return Case(problem, t_end, inverted(transform), (around(0, length, edge),))


def point(alpha=0.5, p=1e-3, at=0.37, length=1.0, t_end=1.0, as_source=False, amount=2.0):
    def transform(x, s):
        load = 1 / s if as_source else s ** (alpha - 1)
        return amount * load / p * _green(np.sqrt(s**alpha / p), x, at, length)

    data = {"source" if as_source else "initial": jf.Point(at, amount)}
    problem = jf.Problem((0, length), alpha, diffusion=p, **data)
    return Case(problem, t_end, inverted(transform), (around(0, length, at),))


def narrow_peak(p=1e-4, at=0.6137, width=1e-5, length=1.0, t_end=1.0):
    def exact(x, t):
        variance = width**2 + 4 * p * t
        return width / np.sqrt(variance) * np.exp(-((x - at) ** 2) / variance)

    problem = jf.Problem(
        (0, length), 1.0, diffusion=p, initial=lambda x: jnp.exp(-(((x - at) / width) ** 2))
    )
    return Case(problem, t_end, exact, (around(0, length, at),))


def brief_strip():
    """A source that a formula confines to a narrow strip, and to a tenth of the run."""
    p, centre, half = 1e-4, 0.38, 1e-5

    def transform(x, s):
        k = np.sqrt(s / p)
        sides = [
            np.sign(d) * -np.expm1(-k * abs(d)) for d in (x - centre + half, x - centre - half)
        ]
        return (sides[0] - sides[1]) / (2 * s**2)

    def exact(x, t):
        step = inverted(transform)
        return sum((sign * step(x, t - at) for sign, at in ((1, 4), (-1, 5)) if t > at), 0 * x)

    def source(x, t):
        return jnp.where((abs(x - centre) < half) & (t > 4) & (t < 5), 1.0, 0.0)

    problem = jf.Problem((0, 1), 1.0, diffusion=p, source=source)
    return Case(problem, 10.0, exact, (around(0, 1, centre),), jumps=(4.0, 5.0))


def front(peclet=1000.0):
    """Ogata and Banks's step through a column."""

    def exact(x, t):
        spread = 2 * np.sqrt(t / peclet)
        mirrored = special.erfcx((x + t) / spread) * np.exp(-(((x - t) / spread) ** 2))
        return (special.erfc((x - t) / spread) + mirrored) / 2

    walls = ends(HELD(1.0), jf.Neumann())
    problem = jf.Problem((0, 1), 1.0, diffusion=1 / peclet, velocity=1.0, boundary=walls)
    return Case(problem, 0.6, exact, (around(0, 1, count=100),))


def pulse():
    step = slab(0.8, 0.01).exact
    walls = ends(HELD(jf.Piecewise([0.2], [1.0, 0.0], along="t")), SEALED())
    problem = jf.Problem((0, 1), 0.8, diffusion=0.01, boundary=walls)

    def exact(x, t):
        return step(x, t) - (step(x, t - 0.2) if t > 0.2 else 0)

    return Case(problem, 1.0, exact, (around(0, 1),), jumps=(0.2,))


def logged_wall():
    knots, values = np.linspace(0, 1, 21), np.random.default_rng(1).uniform(1, 2, 21)
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0)
    step, ramp = (
        inverted(lambda x, s, n=n: _cosh_ratio(np.sqrt(s**0.8 / 0.01), x, 1) / s**n) for n in (1, 2)
    )

    def exact(x, t):
        ramps = (b * ramp(x, t - at) for b, at in zip(bends, knots, strict=False) if t > at + 1e-12)
        return values[0] * step(x, t) + sum(ramps)

    walls = ends(HELD(jf.Gridded(values, t=knots)), SEALED())
    return Case(
        jf.Problem((0, 1), 0.8, diffusion=0.01, boundary=walls), 1.0, exact, (around(0, 1),)
    )


def measured_start(count=41):
    knots = np.linspace(0, 1, count)
    values = np.random.default_rng(2).uniform(0, 1, count) * np.sin(np.pi * knots)
    k = np.pi * np.arange(1, 2000)
    bends = np.diff(np.diff(values) / np.diff(knots))
    modes = -2 * (np.sin(np.outer(k, knots[1:-1])) @ bends) / k**2

    def exact(x, t):
        return np.sin(np.outer(x, k)) @ (modes * np.exp(-0.01 * k**2 * t))

    problem = jf.Problem((0, 1), 1.0, diffusion=0.01, initial=jf.Gridded(values, x=knots))
    return Case(problem, 1.0, exact, (around(0, 1),))


def cooling(t_end=1.2):
    """It decays to a hundred-thousandth."""
    k = np.pi * np.arange(1, 400, 2)

    def exact(x, t):
        return np.sin(np.outer(x, k)) @ (4 / k * np.exp(-(k**2) * t))

    return Case(jf.Problem((0, 1), 1.0, initial=1.0), t_end, exact, (around(0, 1),))


def damped_wave():
    def transform(x, s):
        return _cosh_ratio(s**0.75, x, 1) / s

    problem = jf.Problem((0, 1), 1.5, initial_rate=0.0, boundary=ends(HELD(1.0), SEALED()))
    return Case(problem, 2.0, inverted(transform, 200), (around(0, 1),))


def string():
    def shape(x, xp=np):
        return xp.exp(-(((x % 1 - 0.5) / 0.05) ** 2))

    problem = jf.Problem(
        (0, 1), 2.0, initial=lambda x: shape(x, jnp), initial_rate=0.0, boundary=jf.Periodic()
    )
    return Case(problem, 1.3, lambda x, t: (shape(x - t) + shape(x + t)) / 2, (around(0, 1),))


def fisher(length=400.0, t_end=100.0):
    """Ablowitz and Zeppetella's wave. The left wall follows it."""

    def exact(x, t, xp=np):
        return (1 + xp.exp((x - 20) / 6**0.5 - 5 * t / 6)) ** -2

    problem = jf.Problem(
        (0, length),
        1.0,
        initial=lambda x: exact(x, 0, jnp),
        nonlinear=lambda u, x, t: u * (1 - u),
        boundary=ends(HELD(lambda x, t: exact(x, t, jnp)), SEALED()),
    )
    return Case(problem, t_end, exact, (around(0, length, count=200),))


def bistable_front(width=0.01):
    """Huxley's wave of Nagumo's equation."""
    speed = 2**0.5 * 0.25 * width

    def exact(x, t, xp=np):
        return (1 - xp.tanh((x - 0.35 - speed * t) / (8**0.5 * width))) / 2

    problem = jf.Problem(
        (0, 1),
        1.0,
        diffusion=width**2,
        initial=lambda x: exact(x, 0, jnp),
        nonlinear=lambda u, x, t: u * (1 - u) * (u - 0.25),
        boundary=SEALED(),
    )
    return Case(problem, 60.0, exact, (around(0, 1, count=200),))


def wetting():
    """With p = 0.01 exp(2 u), u is a function of x / sqrt(t), which SciPy finds by shooting."""
    from scipy.integrate import solve_ivp
    from scipy.optimize import brentq

    def shot(flux):
        def slopes(z, y):
            slope = -y[1] / np.exp(2 * y[0])
            return [slope, z / 2 * slope]

        options = {"rtol": 1e-13, "atol": 1e-14, "method": "DOP853", "dense_output": True}
        return solve_ivp(slopes, (0, 20), [1, flux], **options).sol

    profile = shot(brentq(lambda flux: shot(flux)(20)[0], 0.5, 1.4, xtol=1e-14))
    problem = jf.Problem(
        (0, 2),
        1.0,
        diffusion=jf.Nonlinear(lambda u, x, t: 0.01 * jnp.exp(2 * u)),
        conservative=True,
        boundary=ends(HELD(1.0), SEALED()),
    )
    return Case(
        problem, 1.0, lambda x, t: profile(np.minimum(10 * x / t**0.5, 20))[0], (around(0, 2),)
    )


def exchange():
    """A mobile zone, and an immobile one with a memory."""

    def stuck(s):
        return 5 / (s**0.6 + 5)

    def mobile(x, s):
        return _cosh_ratio(np.sqrt((s + 5 * (1 - stuck(s))) / 0.01), x, 1) / s

    def coupling(u, x, t):
        rate = 5 * (u["mobile"] - u["stuck"])
        return {"mobile": -rate, "stuck": rate}

    def exact(x, t):
        both = {"mobile": mobile, "stuck": lambda x, s: stuck(s) * mobile(x, s)}
        return {name: inverted(transform)(x, t) for name, transform in both.items()}

    members = {
        "mobile": jf.Problem((0, 1), 1.0, diffusion=0.01, boundary=ends(HELD(1.0), SEALED())),
        "stuck": jf.Problem((0, 1), 0.6, diffusion=0),
    }
    return Case(jf.System(members, coupling), 3.0, exact, (around(0, 1),))


def half_line(alpha=0.6, p=1e-9, t_end=1e5):
    problem = jf.Problem((0, np.inf), alpha, diffusion=p, boundary={"left": HELD(1.0)})
    exact = inverted(lambda x, s: np.exp(-np.sqrt(s**alpha / p) * x) / s)
    return Case(problem, t_end, exact, (around(0, 100 * (p * t_end**alpha) ** 0.5),))


def fractured_rock(dimension=1.6):
    """Barker's radial flow."""
    order = 1 - dimension / 2

    def transform(r, s):
        k = np.sqrt(np.complex128(s) / 50)
        bessels = special.kve(order, k * r) / special.kve(order - 1, k * 0.1)
        return (r / 0.1) ** order * bessels * np.exp(-k * (r - 0.1)) / (50 * k * s)

    walls = {"left": SEALED(1.0)}
    problem = jf.Problem((0.1, np.inf), 1.0, diffusion=50.0, geometry=dimension, boundary=walls)
    return Case(problem, 125.0, inverted(transform), (np.geomspace(0.1, 1e4, 200),))


def drifting_cloud():
    def exact(x, t):
        variance = 4 + 4 * t
        return 2 / np.sqrt(variance) * np.exp(-((x - 500 + 3 * t) ** 2) / variance)

    problem = jf.Problem(
        (-np.inf, np.inf), 1.0, velocity=-3.0, initial=lambda x: jnp.exp(-((x - 500) ** 2) / 4)
    )
    return Case(problem, 10.0, exact, (np.r_[0, np.linspace(400, 550, 600), 1e4],))


def box(rank=2, p=0.1, least_rtol=1e-7):
    """It starts at 1 between walls at 0, so u is a product of slabs."""
    line = cooling().exact

    def exact(*point):
        return math.prod(np.ix_(*(line(x, p * point[-1]) for x in point[:-1])))

    problem = jf.Problem([(0, 1)] * rank, 1.0, diffusion=p, initial=1.0)
    places = (around(0, 1, count=16 // rank, nearest=1e-3),) * rank
    return Case(problem, 1.0, exact, places, least_rtol=least_rtol)


def torn_corner():
    """One wall of a square is held at 1. The places keep clear of its ends, where u jumps."""
    k = np.pi * np.arange(1, 3000, 2)

    def exact(x, y, t):
        def transform(s):
            across = np.sqrt(np.complex128(s)[:, None, None] ** 0.7 / 0.1 + k**2)
            modes = _sinh_ratio(across, x[:, None], 1) * 4 / k
            return modes @ np.sin(np.outer(k, y)) / s[:, None, None]

        return invert(transform, t, 30)

    walls = {"left": HELD(1.0), "right": HELD(), "bottom": HELD(), "top": HELD()}
    problem = jf.Problem([(0, 1)] * 2, 0.7, diffusion=0.1, boundary=walls)
    places = np.geomspace(0.0051, 1, 14), np.r_[np.geomspace(0.015, 0.5, 9), 0.7, 0.98]
    return Case(problem, 1.0, exact, places, least_rtol=1e-6)


def well_in_a_plane():
    def exact(x, y, t):
        return special.exp1(((x[:, None] - 30) ** 2 + (y - 45) ** 2) / (4 * t)) / (4 * np.pi)

    problem = jf.Problem([(0, 100)] * 2, 1.0, source=jf.Point((30.0, 45.0)))
    steps = np.geomspace(0.051, 25, 14)
    places = 30 + np.r_[-steps, steps], 45 + np.r_[0, 0.01, steps]
    return Case(problem, 10.0, exact, places, least_rtol=1e-6)


def graded_plate(alpha=0.7, p=0.05):
    """With the diffusion p a(x)**2 b(y)**2, sqrt(that) times u obeys a constant equation."""

    def weight(x, y):
        return (1 + x) * (1 + y / 2)

    def exact(x, y, t):
        across = inverted(lambda x, s: _sinh_ratio(np.sqrt(s**alpha / p + np.pi**2), x, 1) / s)
        return across(x, t)[:, None] * np.sin(np.pi * y) / weight(x[:, None], y)

    left = HELD(lambda x, y, t: jnp.sin(jnp.pi * y) / weight(x, y))
    problem = jf.Problem(
        [(0, 1)] * 2,
        alpha,
        capacity=lambda x, y: weight(x, y) ** 2,
        diffusion=lambda x, y: p * weight(x, y) ** 2,
        conservative=True,
        boundary={"left": left, "right": HELD(), "bottom": HELD(), "top": HELD()},
    )
    return Case(problem, 1.0, exact, (around(0, 1, count=8, nearest=1e-3),) * 2)


CASES = {
    "slab": slab,
    "heated steel": heated_steel,
    "chloride in concrete": lambda: slab(0.7, 1e-10, t_end=3.15e7),
    "bead": bead,
    "fast reaction": lambda: slab(1.0, 1.0, reaction=9e4),
    "daily wave": daily_wave,
    "well": well,
    "line source": line_source,
    "layers, 1 to 1e-6": layers,
    "layers in a formula, 1e-6 to 1": lambda: layers(0.9, (1e-6, 1.0), 0.002, in_formula=True),
    "point mass": point,
    "point source": lambda: point(0.9, as_source=True),
    "narrow peak": narrow_peak,
    "brief strip": brief_strip,
    "front": front,
    "pulse": pulse,
    "logged wall": logged_wall,
    "measured start": measured_start,
    "cooling": cooling,
    "damped wave": damped_wave,
    "string": string,
    "Fisher's wave": fisher,
    "bistable front": bistable_front,
    "wetting": wetting,
    "exchange": exchange,
    "half line": half_line,
    "fractured rock": fractured_rock,
    "drifting cloud": drifting_cloud,
    "square": box,
    "torn corner": torn_corner,
    "well in a plane": well_in_a_plane,
    "graded plate": graded_plate,
    "cube": lambda: box(3, least_rtol=1e-3),
}
