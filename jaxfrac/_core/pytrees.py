"""The base of the pytrees that every call of `solve` handles in Python."""

import equinox as eqx


class Record(eqx.Module):
    """An Equinox module whose methods are plain Python methods.

    Equinox wraps a method in a pytree each time it is looked up, which would slow every solve.
    """

    __getattribute__ = object.__getattribute__
