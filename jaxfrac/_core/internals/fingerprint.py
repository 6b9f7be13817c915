"""Comparing traces by their content, since each trace makes new objects.

Whatever cannot be compared counts by identity, which at worst costs a compilation.
"""

import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PyTree

from . import jaxprs

# Derivative rules that call ever new rules are followed this far.
_DEEPEST_RULE = 4
# A rule that is told which tangents are zero is traced for each set of up to this many inputs.
_MOST_INPUTS = 3


class Fingerprint:
    """Equal only for the same operations, numbers and derivative rules.

    A trace shares memory with the NumPy arrays that it read. Once one of those has changed, the
    trace no longer does what its fingerprint says, and equals nothing.
    """

    def __init__(self, description: "_Description") -> None:
        self._arrays: list[tuple[np.ndarray, bytes]] = []
        self._key = self._unfold(description, ())
        self._hash = hash(self._key)

    @classmethod
    def of_jaxpr(cls, jaxpr: Jaxpr, constants: Sequence[ArrayLike]) -> "Fingerprint":
        return cls(_Description(lambda description: description.jaxpr(jaxpr, constants)))

    @classmethod
    def of_parameters(cls, equation: JaxprEqn) -> "Fingerprint":
        return cls(_Description(lambda description: description.parameters(equation)))

    @property
    def is_current(self) -> bool:
        return all(array.tobytes() == content for array, content in self._arrays)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or self._key != other._key:
            return False
        return self.is_current and other.is_current

    def __hash__(self) -> int:
        return self._hash

    def _unfold(self, description: "_Description", callers: tuple[Hashable, ...]) -> Hashable:
        """The key, with the arrays' contents and, recursively, the keys of the derivative rules."""
        contents = tuple(array.tobytes() for array in description.arrays)
        self._arrays += zip(description.arrays, contents, strict=True)
        key = description.key, contents
        if key in callers:  # Most rules call their own function, and so repeat from here on.
            return callers.index(key)
        rules = tuple(
            self._unfold(rule.description(), (*callers, key))
            if len(callers) <= _DEEPEST_RULE
            else rule.equation
            for rule in description.rules
        )
        return key, rules


class _Description:
    """A hashable key to the structure of a trace.

    Its NumPy arrays, which can change in place, and its derivative rules, which need tracing
    themselves, are listed beside the key.
    """

    def __init__(self, describe: Callable[["_Description"], Hashable]) -> None:
        self.arrays: list[np.ndarray] = []
        self.rules: list[_DerivativeRule] = []
        self.key = describe(self)

    def jaxpr(self, jaxpr: Jaxpr, constants: Sequence[ArrayLike]) -> Hashable:
        numbers: dict[Var, int] = {}

        def label(atom: jaxprs.Atom) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, self._number(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(label, [*jaxpr.constvars, *jaxpr.invars]))
        equations = tuple(
            (
                equation.primitive,
                self.parameters(equation),
                equation.ctx,
                *map(label, [*equation.invars, *equation.outvars]),
            )
            for equation in jaxpr.eqns
        )
        outputs = tuple(map(label, jaxpr.outvars))
        return inputs, equations, outputs, tuple(map(self._number, constants))

    def parameters(self, equation: JaxprEqn) -> Hashable:
        if jaxprs.is_our_jit(equation):
            # The solver is long, and JAX returns the same trace of it for the same problem.
            return tuple(equation.params.items())
        rule = jaxprs.RULE_PARAMETERS.get(equation.primitive.name, ())
        if rule and not jaxprs.only_warns(equation):
            self.rules.append(_DerivativeRule(equation))
        return tuple(
            (name, self._parameter(value))
            for name, value in equation.params.items()
            if name not in rule
        )

    def _parameter(self, value: object) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        if isinstance(value, jaxprs.Trace):
            return self._nested(value)
        if isinstance(value, float | complex):
            return repr(value)  # 0.0 == -0.0
        return value if isinstance(value, Hashable) else object()

    def _nested(self, traced: jaxprs.Trace) -> Hashable:
        if traced not in _DESCRIPTIONS:
            _DESCRIPTIONS[traced] = _Description(
                lambda description: description.jaxpr(*jaxprs.opened(traced))
            )
        inner = _DESCRIPTIONS[traced]
        self.arrays += inner.arrays
        self.rules += inner.rules
        return inner.key

    def _number(self, value: object) -> Hashable:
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
_DESCRIPTIONS: weakref.WeakKeyDictionary[jaxprs.Trace, _Description] = weakref.WeakKeyDictionary()


class _DerivativeRule:
    """The derivative rule of a `custom_jvp` or `custom_vjp` function, known by what it computes."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation
        self._description: _Description | None = None

    def description(self) -> _Description:
        if jaxprs.has_backward_rule(self.equation.primitive):
            # JAX runs a backward rule anew at each use, so only this very rule will do, as it is.
            return _Description(
                lambda description: (self.equation, self._describe(description, _pull_back))
            )
        if self._description is None:
            self._description = _Description(
                lambda description: self._describe(description, _push_forward)
            )
        return self._description

    def _describe(
        self, description: _Description, differentiate: Callable[..., PyTree]
    ) -> Hashable:
        equation = self.equation
        types = list(map(jaxprs.array_type, equation.invars))
        real = [i for i, (_, dtype) in enumerate(types) if jaxprs.is_inexact(dtype)]
        choices: list[Sequence[int]] = [real]
        if jaxprs.rule_sees_zeros(equation.params):
            if len(real) > _MOST_INPUTS:
                return equation
            choices += [c for n in range(1, len(real)) for c in itertools.combinations(real, n)]

        def derivatives(operands: list[Array], tangents: list[Array]) -> PyTree:
            def call(moving: dict[int, Array]) -> list[Array]:
                given = dict(enumerate(operands)) | moving
                return jaxprs.bind(equation.primitive, equation.params, *given.values())

            return [
                differentiate(call, {i: operands[i] for i in c}, {i: tangents[i] for i in c})
                for c in choices
            ]

        try:
            shapes = [jax.ShapeDtypeStruct(*each) for each in types]
            with equation.ctx.manager:
                traced = jax.make_jaxpr(derivatives)(shapes, shapes)
        except Exception:  # A rule that fails matters only to those who differentiate.
            return equation
        return description.jaxpr(*jaxprs.opened(traced))


def _push_forward(function: Callable[..., PyTree], point: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(function, (point,), (tangent,))


def _pull_back(function: Callable[..., PyTree], point: PyTree, _: PyTree) -> PyTree:
    values, transpose = jax.vjp(function, point)
    return transpose(values)
