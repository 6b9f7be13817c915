"""Reuse of compiled programs between fits, for as long as they are not stale.

`jax.jit` knows a function by its identity, so it misses a change to a global or to a variable in
a closure. Tracing again would notice, but can take longer than a whole compiled fit. So programs
are filed under a digest of the function's code and of every value that the code can reach.
"""

import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

# The globals of these packages are taken not to change. Any other code is followed.
_LIBRARIES = sys.stdlib_module_names | {
    *("jax", "jaxlib", "jaxfrac", "equinox", "optax", "numpy", "scipy", "pandas", "xarray")
}
_READS_OUTSIDE = re.compile(
    r"open(_\w+)?|load(txt|mat)?|read(_\w+|lines?)?|genfromtxt|from_?(csv|file)|environ|getenv"
    r"|globals|eval|exec|import_module"
)


class Shelf(Generic[Value]):
    """The few values stored last, each under the digest of what it was made from."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: dict[bytes, Value] = {}

    def get(self, key: bytes | None) -> Value | None:
        return self._values.get(key) if key else None

    def put(self, key: bytes | None, value: Value) -> None:
        if key:
            self._values.pop(key, None)
            self._values[key] = value
        if len(self._values) > self._capacity:
            del self._values[next(iter(self._values))]


def digest(thing: Any) -> bytes | None:
    """A hash of `thing` and of all that it can reach, or None where that cannot be known."""
    state = hashlib.blake2b()
    try:
        _Describer(SimpleNamespace(write=state.update), protocol=4).dump(thing)
    except Exception:  # any object may refuse pickling in its own way; it costs a compilation
        return None
    return state.digest()


class _Describer(pickle.Pickler):
    """Pickles code by its content, not by its name. The output is never loaded."""

    def reducer_override(self, thing: Any) -> Any:
        content = _content(thing)
        # As an object's state, the content may refer back to the object.
        return NotImplemented if content is None else (list, (), (content,))


def _content(thing: Any) -> Any:
    """What determines the behaviour of `thing`, or None if pickle records that by itself."""
    if isinstance(thing, FunctionType):
        own = thing.__code__, thing.__defaults__, thing.__kwdefaults__, thing.__closure__
        module = thing.__globals__.get("__name__", "")
        return (own, module) if _is_library(module) else (own, vars(thing), _globals_read(thing))
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
    if isinstance(thing, CellType):
        return [thing.cell_contents]
    if isinstance(thing, ModuleType):
        return thing.__name__ if _is_library(thing.__name__) else _attributes(thing)
    if isinstance(thing, type):
        if _is_library(thing.__module__):
            return None
        return thing.__qualname__, thing.__bases__, _attributes(thing)
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if type(thing).__name__ in ("PjitFunction", "_lru_cache_wrapper"):
        return [thing.__wrapped__]
    return None


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _attributes(owner: type | ModuleType) -> dict[str, Any]:
    """The namespace of a class or module, without Python's own bookkeeping."""
    return {
        name: value
        for name, value in vars(owner).items()
        if not name.startswith(("__", "_abc_")) or isinstance(value, FunctionType)
    }


def _globals_read(function: FunctionType) -> list[Any]:
    names = sorted(set(_names(function.__code__)))
    if any(map(_READS_OUTSIDE.fullmatch, names)):
        raise pickle.PicklingError("The function may read a file or the environment.")
    found = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    imported = [sys.modules[n] for n in names if n in sys.modules and not _is_library(n)]
    return [found, imported]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
