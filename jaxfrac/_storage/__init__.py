"""Pickles that do not depend on where a class lives, or on what it is called.

Each object is written as the call `load(version, label, fields)`. The label stands for its class
(`kinds.py`), and `fields` is a dict of its parts, which pickle writes in the same way. So `load` is
the only name of this package in a pickle, and it must never move.

Fields of an earlier version are converted on loading (`upgrades.py`). Versions 0 and 1 were written
by Python's default method, which names each class (`former_names.py`).
"""

import copyreg
import functools
import pickle
from collections.abc import Callable

from . import former_names
from .kinds import KINDS
from .state import Fields, build, fields_of
from .upgrades import UPGRADES, VERSION


def load(version: int, label: str, fields: Fields) -> object:
    """Today's object for a stored state. The objects among `fields` are loaded already."""
    for later in range(version + 1, VERSION + 1):
        if upgrade := UPGRADES[later].get(label):
            label, fields = upgrade(dict(fields))
    if version > VERSION or label not in KINDS:
        raise pickle.UnpicklingError(f"a later release wrote this {label}; upgrade jaxfrac")
    return build(KINDS[label], fields)


def _reduce(label: str, value: object) -> tuple[Callable[..., object], tuple[int, str, Fields]]:
    return load, (VERSION, label, fields_of(value))


def install() -> None:
    for label, kind in KINDS.items():
        copyreg.pickle(kind, functools.partial(_reduce, label))
    former_names.install(load)
