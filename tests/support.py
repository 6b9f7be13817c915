"""Manufactured solutions and comparisons that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import beta, gamma

import jaxfrac as jf
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import state_model
from jaxfrac._stepping.assembly import Assembly

SQUARE = [(0.0, 1.0), (0.0, 1.0)]
NORMALS = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}


def sine(*point):
    return jnp.prod(jnp.sin(jnp.pi * jnp.stack(point)))


def assemble(problem, space):
    """What a stepper sees of a problem."""
    build = jax.jit(lambda *given: Assembly.build(*given, jnp.ones(()), Inspector()))
    return build(state_model(problem).members[0], space)


def assert_close(computed, expected, tolerance):
    """In the maximum norm, relative to the largest expected value."""
    scale = np.abs(expected).max()
    assert scale > 0
    np.testing.assert_allclose(computed, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def assert_order(errors, order):
    rates = np.log2(np.array(errors[:-1]) / np.array(errors[1:]))
    np.testing.assert_allclose(rates, order, atol=0.2, err_msg=f"errors: {errors}")


def on_grid(solution, function):
    """A pointwise function of (x[, y], t), shaped like solution.u."""
    axes = [axis for axis in (solution.t, solution.x, solution.y) if axis is not None]
    t, *point = np.meshgrid(*axes, indexing="ij")
    return jax.jit(jnp.vectorize(function))(*point, t)


def max_error(solution, exact):
    return float(np.abs(solution.u - on_grid(solution, exact)).max())


def _at(field, *point):
    return field(*point) if callable(field) else field


def manufacture(domain, alpha, shape, powers, sides="dirichlet", memory=(), **fields):
    """The problem whose solution is shape(x[, y]) * sum(t**power), and that solution.

    `sides` gives a kind, or a dict of them: "dirichlet", "neumann", "periodic" or Robin's (a, b).
    `memory` lists (factor(x[, y]), degree, theta, acts_on): the kernel factor * lag**degree.
    """
    dimensions = len(domain)
    orders = alpha if isinstance(alpha, tuple) else (alpha,)
    capacities = fields.get("capacity", (1.0,) * len(orders))
    capacities = capacities if isinstance(capacities, tuple) else (capacities,)
    velocity = fields.get("velocity", (0.0,) * dimensions)
    velocity = velocity if isinstance(velocity, tuple) else (velocity,)

    def in_time(t):
        return sum(t**power if power else 1.0 for power in powers)

    def exact(*arguments):
        return shape(*arguments[:-1]) * in_time(arguments[-1])

    def laplacian(*point):
        return sum(jax.grad(jax.grad(shape, k), k)(*point) for k in range(dimensions))

    def source(*arguments):
        *point, t = arguments
        total = _at(fields.get("reaction", 0.0), *point) * shape(*point)
        total -= _at(fields.get("diffusion", 1.0), *point) * laplacian(*point)
        total += sum(_at(q, *point) * jax.grad(shape, k)(*point) for k, q in enumerate(velocity))
        total *= in_time(t)
        for order, capacity in zip(orders, capacities, strict=True):
            caputo = sum(
                gamma(p + 1) / gamma(p + 1 - order) * t ** (p - order) for p in powers if p
            )
            total += _at(capacity, *point) * shape(*point) * caputo
        for factor, degree, theta, acts_on in memory:
            exponent = degree - theta + 1.0
            integral = sum(beta(p + 1.0, exponent) * t ** (p + exponent) for p in powers)
            total += (
                _at(factor, *point) * (shape if acts_on == "u" else laplacian)(*point) * integral
            )
        if "nonlinear" in fields:
            total -= fields["nonlinear"](exact(*arguments), *arguments)
        return total

    def condition(side, kind):
        axis, sign = NORMALS[side]

        def outward(*arguments):
            return sign * jax.grad(exact, axis)(*arguments)

        if isinstance(kind, tuple):
            return jf.Robin(*kind, lambda *at: kind[0] * exact(*at) + kind[1] * outward(*at))
        return {"dirichlet": jf.Dirichlet(exact), "neumann": jf.Neumann(outward)}.get(
            kind, jf.Periodic()
        )

    def term(factor, degree, theta, acts_on):
        def kernel(*arguments):
            return _at(factor, *arguments[:-1]) * (arguments[-1] ** degree if degree else 1.0)

        return jf.Memory(kernel, singularity=theta, acts_on=acts_on)

    if not isinstance(sides, dict):
        sides = dict.fromkeys(list(NORMALS)[: 2 * dimensions], sides)
    problem = jf.Problem(
        domain,
        alpha,
        source=source,
        initial=lambda *point: exact(*point, 0.0),
        boundary={side: condition(side, kind) for side, kind in sides.items()},
        memory=tuple(term(*parts) for parts in memory),
        **fields,
    )
    return problem, exact
