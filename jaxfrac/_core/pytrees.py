"""The base of the pytrees that every call of `solve` handles in Python."""

import equinox as eqx


class Record(eqx.Module):
    """A module with plain methods. Equinox makes each one a pytree when it is looked up, slowly."""

    __getattribute__ = object.__getattribute__
