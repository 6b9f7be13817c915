"""The functions in a model, and the ranges over which they are read."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac._model.equation import Equation, Model
from jaxfrac._model.fields import (
    Delta,
    Drift,
    Field,
    Formula,
    Interpolant,
    Layers,
    Medium,
    Product,
    Table,
    fields_in,
    nodes_of_kind,
)
from jaxfrac._solve.advice.values import finite, scattered, values_of

from .features import Datum

Range = tuple[float, float]


def data_of(model: Model, domain: Sequence[Range], t_end: float) -> list[Datum]:
    levels = typical_range(model, domain, t_end)
    return [datum for own in model.members for datum in _of_equation(own, domain, t_end, levels)]


def _of_equation(
    equation: Equation, domain: Sequence[Range], t_end: float, levels: Range
) -> Iterator[Datum]:
    axes, run = range(len(domain)), (0.0, t_end)

    def each(fields: object, role: str, *last: Range, box: Sequence[Range] = domain) -> list[Datum]:
        functions = nodes_of_kind(fields, Formula | Drift | Interpolant | Layers)
        return [Datum(function, (*box, *last), axes, bool(last), role) for function in functions]

    yield from each((equation.initial, equation.initial_rate), "source")
    yield from each((equation.orders, equation.capacities), "coefficient")
    yield from each([kernel.weight for kernel in equation.kernels], "coefficient")
    for kernel in equation.kernels:
        in_space = each(kernel.function, "coefficient", run)
        yield from (datum._replace(is_timed=False) for datum in in_space)
    for source in equation.sources:
        if isinstance(source, Delta):
            yield from each([amount for _, amount in source.split()], "source", run)
        else:
            yield from each(source, "source", run)
    coefficients = {
        "diffusion": equation.diffusion,
        "coefficient": (equation.velocity, equation.reaction),
    }
    for role, fields in coefficients.items():
        for field in fields_in(fields):
            yield from each(field, role, *[levels] * isinstance(field, Medium), run)
    for axis, sides in enumerate(equation.sides):
        for side, wall in zip(sides or (), domain[axis], strict=False):
            box = [*domain[:axis], (wall, wall), *domain[axis + 1 :]]
            yield from each(side.value, "source", run, box=box)
            yield from each((side.a, side.b), "coefficient", run, box=box)
            yield from each(side.storage, "coefficient", box=box)
    # Functions of u take it first.
    for formula in nodes_of_kind((equation.terms, [k.medium for k in equation.kernels]), Formula):
        count = formula.program.arity - len(domain) - 1
        ranges = (*[levels] * count, *domain, run)
        yield Datum(formula, ranges, [count + axis for axis in axes], True, "source")


def read(field: Field | None, arguments: Sequence[np.ndarray | float]) -> np.ndarray:
    """A field at points that broadcast. It is zero where it is not finite, and so is a `Point`."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    if field is None or isinstance(field, Delta):
        return np.zeros(shape)
    if isinstance(field, Product):
        return np.prod([read(factor, arguments) for factor in field.factors], 0)
    if isinstance(field, Table):
        return np.full(shape, float(field.values))
    function = field.function if isinstance(field, Medium) else field
    return np.broadcast_to(finite(values_of(function, np.broadcast_arrays(*arguments))), shape)


def spread_through(domain: Sequence[Range], count: int) -> list[np.ndarray]:
    """The coordinates of `count` points."""
    shares = scattered(count, len(domain)).T
    return [low + (high - low) * own for (low, high), own in zip(domain, shares, strict=True)]


def typical_range(model: Model, domain: Sequence[Range], t_end: float) -> Range:
    """Of u, as far as the initial data and the held walls tell."""
    point, values = spread_through(domain, 64), []
    times = t_end * np.linspace(0, 1, 64)
    for equation in model.members:
        values.append(sum((read(field, point) for field in equation.initial), np.zeros(64)))
        for axis, sides in enumerate(equation.sides):
            for side, wall in zip(sides or (), domain[axis], strict=False):
                at = [*point[:axis], np.array(wall), *point[axis + 1 :], times]
                held = read(side.a, at)
                values.append(read(side.value, at)[held != 0] / held[held != 0])
    found = np.concatenate(values)
    low, high = float(found.min()), float(found.max())
    return (low, high) if low < high else (min(low, 0.0), max(high, 0.0) or float(low == 0))
