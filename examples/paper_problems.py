"""The six examples of Santra and Behera's paper, as jaxfrac problems on 0 < t <= 1.

Variants 1a and 4a have an unbounded time derivative at t = 0; 1b and 4b are smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import beta, gamma

import jaxfrac as jf

UNIT_SQUARE = [(0.0, 1.0), (0.0, 1.0)]


class Example(NamedTuple):
    problem: jf.Problem
    exact: Callable | None = None


def caputo_of_power(alpha, power, t):
    return gamma(power + 1) / gamma(power + 1 - alpha) * t ** (power - alpha)


def ramp_memory_of_power(power, t):
    """The integral of (t - s) s^power over 0 < s < t."""
    return t ** (power + 2) / ((power + 1) * (power + 2))


def example_1(alpha, wavenumber, sign, power):
    """Variable diffusion and the kernel lag sin x; u = (1 + sign t^power) sin(wavenumber x)."""

    def exact(x, t):
        return (1 + sign * t**power) * jnp.sin(wavenumber * x)

    def source(x, t):
        memory = jnp.sin(x) * (t**2 / 2 + sign * ramp_memory_of_power(power, t))
        in_time = (sign * caputo_of_power(alpha, power, t) + memory) * jnp.sin(wavenumber * x)
        return in_time + (wavenumber**2 * (1 + x) + 1) * exact(x, t)

    problem = jf.Problem(
        domain=(0.0, 1.0),
        alpha=alpha,
        diffusion=lambda x: 1 + x,
        reaction=1.0,
        memory=jf.Memory(lambda x, lag: lag * jnp.sin(x)),
        source=source,
        initial=lambda x: jnp.sin(wavenumber * x),
    )
    return Example(problem, exact)


def example_1a(alpha):
    return example_1(alpha, wavenumber=2 * jnp.pi, sign=-1.0, power=alpha)


def example_1b(alpha):
    return example_1(alpha, wavenumber=jnp.pi, sign=1.0, power=alpha + 4)


def example_2(alpha):
    """Boundary data that grow with time."""
    power = alpha + 3

    def exact(x, t):
        return (1 - x**2) * (t + t**power)

    def source(x, t):
        caputo = caputo_of_power(alpha, 1.0, t) + caputo_of_power(alpha, power, t)
        memory = x * (ramp_memory_of_power(1.0, t) + ramp_memory_of_power(power, t))
        return (1 - x**2) * (caputo + memory) + 2 * (t + t**power)

    problem = jf.Problem(
        domain=(0.0, 1.0),
        alpha=alpha,
        memory=jf.Memory(lambda x, lag: x * lag),
        source=source,
        boundary=jf.Dirichlet(exact),
    )
    return Example(problem, exact)


def example_3(alpha):
    """A kernel that does not separate in x and lag. No exact solution is known."""
    problem = jf.Problem(
        domain=(0.0, 1.0),
        alpha=alpha,
        reaction=lambda x: x,
        memory=jf.Memory(lambda x, lag: jnp.exp(x * lag)),
        source=lambda x, t: x * t**alpha,
    )
    return Example(problem)


def example_4(alpha, power):
    """Advection and memory in 2D. u is quadratic in x and y, so all the error is from time."""

    def bubble(x, y):
        return x * (x - 1) * y * (y - 1)

    def source(x, y, t):
        memory = x * y * (t**2 / 2 + ramp_memory_of_power(power, t))
        transport = (2 * x - 1) * (y**2 - y) - 2 * (x**2 - x + y**2 - y)
        in_time = (caputo_of_power(alpha, power, t) + memory) * bubble(x, y)
        return in_time + (1 + t**power) * transport

    problem = jf.Problem(
        domain=UNIT_SQUARE,
        alpha=alpha,
        velocity=(1.0, 0.0),
        memory=jf.Memory(lambda x, y, lag: x * y * lag),
        source=source,
        initial=bubble,
    )
    return Example(problem, lambda x, y, t: (1 + t**power) * bubble(x, y))


def example_4a(alpha):
    return example_4(alpha, power=alpha)


def example_4b(alpha):
    return example_4(alpha, power=alpha + 3)


def example_5(alpha):
    """Fokker-Planck in a tilted periodic potential. No exact solution is known."""
    problem = jf.models.fokker_planck(
        alpha,
        lambda x: jnp.cos(x) - 6 * x,
        domain=(1.0, 11.0),
        diffusion=2.0,
        friction=6.0,
        initial=0.1,
        boundary=jf.Dirichlet(0.1),
    )
    return Example(problem)


def example_6_mode(x, y):
    return jnp.sin(2 * jnp.pi * x) * jnp.sin(2 * jnp.pi * y)


def example_6_forcing(alpha, theta, t):
    memory = beta(alpha + 1, 1 - theta) * t ** (1 + alpha - theta)
    return gamma(alpha + 1) + 8 * jnp.pi**2 * (t**alpha - memory)


def example_6(alpha, theta):
    """Viscoelasticity: the weakly singular kernel lag^-theta acts on the Laplacian."""
    problem = jf.models.viscoelastic(
        alpha,
        theta,
        domain=UNIT_SQUARE,
        source=lambda x, y, t: example_6_forcing(alpha, theta, t) * example_6_mode(x, y),
    )
    return Example(problem, lambda x, y, t: t**alpha * example_6_mode(x, y))


EXAMPLES = {
    "1a": example_1a,
    "1b": example_1b,
    "2": example_2,
    "3": example_3,
    "4a": example_4a,
    "4b": example_4b,
    "5": example_5,
    "6": example_6,
}
