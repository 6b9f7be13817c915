"""Comparing traces by their content, since each trace makes new objects.

Whatever cannot be compared counts by identity, which at worst costs a compilation.
"""

import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxfrac._core import internals

# Derivative rules that call ever new rules are followed this far.
_DEEPEST_RULE = 4
# A rule that is told which tangents are zero is traced for each set of up to this many inputs.
_MOST_INPUTS = 3


class Fingerprint:
    """Equal only for the same operations, numbers and derivative rules.

    A trace shares memory with the NumPy arrays that it read. Once one of those has changed, the
    trace no longer does what its fingerprint says, and equals nothing.
    """

    def __init__(self, outline: "_Outline") -> None:
        self._arrays: list[tuple[np.ndarray, bytes]] = []
        self._key = self._unfold(outline, ())
        self._hash = hash(self._key)

    @classmethod
    def of_jaxpr(cls, jaxpr: Jaxpr, constants: Sequence[Any]) -> "Fingerprint":
        return cls(_Outline(lambda outline: outline.jaxpr(jaxpr, constants)))

    @classmethod
    def of_parameters(cls, equation: JaxprEqn) -> "Fingerprint":
        return cls(_Outline(lambda outline: outline.parameters(equation)))

    @property
    def is_current(self) -> bool:
        return all(array.tobytes() == content for array, content in self._arrays)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or self._key != other._key:
            return False
        return self.is_current and other.is_current

    def __hash__(self) -> int:
        return self._hash

    def _unfold(self, outline: "_Outline", callers: tuple[Hashable, ...]) -> Hashable:
        """Follow the rules, and the rules of what they call, which give higher derivatives."""
        contents = tuple(array.tobytes() for array in outline.arrays)
        self._arrays += zip(outline.arrays, contents, strict=True)
        key = outline.key, contents
        if key in callers:  # Most rules call their own function, and so repeat from here on.
            return callers.index(key)
        rules = tuple(
            self._unfold(rule.outline(), (*callers, key))
            if len(callers) <= _DEEPEST_RULE
            else rule.equation
            for rule in outline.rules
        )
        return key, rules


class _Outline:
    """A key to what is fixed in a trace. Its NumPy arrays and derivative rules are set apart."""

    def __init__(self, describe: Callable[["_Outline"], Hashable]) -> None:
        self.arrays: list[np.ndarray] = []
        self.rules: list[_Rule] = []
        self.key = describe(self)

    def jaxpr(self, jaxpr: Jaxpr, constants: Sequence[Any]) -> Hashable:
        numbers: dict[Any, int] = {}

        def label(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, self._number(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(label, [*jaxpr.constvars, *jaxpr.invars]))
        equations = tuple(
            (
                equation.primitive,
                self.parameters(equation),
                internals.context(equation),
                *map(label, [*equation.invars, *equation.outvars]),
            )
            for equation in jaxpr.eqns
        )
        outputs = tuple(map(label, jaxpr.outvars))
        return inputs, equations, outputs, tuple(map(self._number, constants))

    def parameters(self, equation: JaxprEqn) -> Hashable:
        if internals.is_our_jit(equation):
            # The solver is long, and JAX returns the same trace of it for the same problem.
            return tuple(equation.params.items())
        rule = internals.RULE_PARAMETERS.get(equation.primitive.name, ())
        if rule and not internals.only_watches(equation):
            self.rules.append(_Rule(equation))
        return tuple(
            (name, self._parameter(value))
            for name, value in equation.params.items()
            if name not in rule
        )

    def _parameter(self, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        if internals.is_jaxpr(value):
            return self._nested(value)
        if isinstance(value, float | complex):
            return repr(value)  # 0.0 == -0.0
        return value if isinstance(value, Hashable) else object()

    def _nested(self, traced: Any) -> Hashable:
        if traced not in _OUTLINES:
            _OUTLINES[traced] = _Outline(lambda outline: outline.jaxpr(*internals.opened(traced)))
        inner = _OUTLINES[traced]
        self.arrays += inner.arrays
        self.rules += inner.rules
        return inner.key

    def _number(self, value: Any) -> Hashable:
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return None
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, jax.Array | np.generic | int | float | complex):
            return np.asarray(value).tobytes()
        return object()


# JAX keeps the traces of jitted functions, so the same ones come again.
_OUTLINES: weakref.WeakKeyDictionary[Any, _Outline] = weakref.WeakKeyDictionary()


class _Rule:
    """The derivative rule of a `custom_jvp` or `custom_vjp` function, known by what it computes."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation
        self._outline: _Outline | None = None

    def outline(self) -> _Outline:
        if internals.has_backward_rule(self.equation.primitive):
            # JAX runs a backward rule anew at each use, so only this very rule will do, as it is.
            return _Outline(lambda outline: (self.equation, self._describe(outline, _pull_back)))
        if self._outline is None:
            self._outline = _Outline(lambda outline: self._describe(outline, _push_forward))
        return self._outline

    def _describe(self, outline: _Outline, differentiate: Callable[..., Any]) -> Hashable:
        equation = self.equation
        types = list(map(internals.array_type, equation.invars))
        real = [i for i, (_, dtype) in enumerate(types) if internals.is_inexact(dtype)]
        choices: list[Sequence[int]] = [real]
        if internals.rule_sees_zeros(equation.params):
            if len(real) > _MOST_INPUTS:
                return equation
            choices += [c for n in range(1, len(real)) for c in itertools.combinations(real, n)]

        def derivatives(operands: list[Any], tangents: list[Any]) -> Any:
            def call(moving: dict[int, Any]) -> Any:
                given = dict(enumerate(operands)) | moving
                return internals.bind(equation.primitive, equation.params, *given.values())

            return [
                differentiate(call, {i: operands[i] for i in c}, {i: tangents[i] for i in c})
                for c in choices
            ]

        try:
            shapes = [jax.ShapeDtypeStruct(*each) for each in types]
            with internals.context(equation).manager:
                traced = jax.make_jaxpr(derivatives)(shapes, shapes)
        except Exception:  # A rule that fails matters only to those who differentiate.
            return equation
        return outline.jaxpr(*internals.opened(traced))


def _push_forward(function: Callable[..., Any], point: Any, tangent: Any) -> Any:
    return jax.jvp(function, (point,), (tangent,))


def _pull_back(function: Callable[..., Any], point: Any, _: Any) -> Any:
    values, transpose = jax.vjp(function, point)
    return transpose(values)
