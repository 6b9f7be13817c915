"""Input that is valid, but is read in a way that the user can hardly have meant."""

from collections.abc import Iterator

import numpy as np

from jaxfrac._core.internals.misuse import mixed_arguments

from .survey import Survey, sentence


def reduced_arguments(survey: Survey) -> Iterator[str]:
    grid = tuple(map(len, survey.outline.points))
    for datum, formula, arguments in survey.formulas:
        names = sorted({arguments[k] for k in mixed_arguments(formula.program, grid)})
        if not names:
            continue
        cure = "Compute it beforehand, and pass the result as a number, an array or a Gridded."
        if "u" in names:
            cure = (
                "A term cannot read u at other places: state derivatives of u through diffusion "
                "and velocity, and integrals over its past through Memory."
            )
        yield (
            f"{sentence(datum.name)} reduces or shifts {' and '.join(names)}, as jnp.mean, jnp.sum "
            "and jnp.roll do. But it is pointwise: each argument is a scalar, not the whole array, "
            f"so its mean is itself, and a shift does nothing. {cure} If a scalar is what you "
            "meant, drop the reduction."
        )


def robin_signs(survey: Survey) -> Iterator[str]:
    """Under `a u + b du/dn = 0`, what flows in is `(-p a / b - q . n) u`, which should be <= 0."""
    for wall in survey.walls:
        if not (wall.side.a and wall.side.b):
            continue
        point = [part[None] for part in survey.places(1 if survey.rank == 1 else 32, wall)]
        equation = survey.equation
        fields = wall.side.a, wall.side.b, equation.diffusion_along(wall.axis)
        a, b, p, q = (
            survey.read(field, point, survey.moments[:, None])
            for field in (*fields, equation.velocity[wall.axis])
        )
        outflow = q * (2 * wall.end - 1)
        # Robin(q . n, -p) is sound: it seals a wall against a flow towards it.
        if np.any((a * b < 0) & ((outflow <= 0) | (-p * a / b > 1.05 * outflow))):
            yield (
                f"The {wall.name} Robin wall has a and b of opposite signs, so it feeds its own "
                "growth: the larger u is there, the more flows in. In a u + b du/dn = value, n "
                "points outwards on every side. Newton's cooling, -k du/dn = h (u - air), is "
                "Robin(h, k, h * air)."
            )


def misread_orders(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    count = len(equation.orders)
    if survey.rank > 1 or count < 5 or count != len(survey.outline.points[0]):
        return
    # The weights of a distributed order differ, or else they add up to about one.
    if not equation.order_varies and all(capacity == 1 for _, capacity in survey.terms):
        yield (
            f"alpha has {count} entries, one for each grid point, but it is read as {count} "
            "orders whose derivatives are added. For an order that varies in space, pass a "
            "function of x or Gridded(values, x=...), and solve with Adaptive."
        )
