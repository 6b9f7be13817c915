"""A progress bar for a compiled run."""

import functools
from typing import TYPE_CHECKING

import jax
from jax import Array

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_bars: dict[int, "tqdm"] = {}


def report(done: Array, total: int, unit: str = "step") -> None:
    """From traced code: `done` of `total` units are finished."""
    jax.debug.callback(functools.partial(_show, total, unit), done)


def _show(total: int, unit: str, done: Array) -> None:
    from tqdm.auto import tqdm

    if total not in _bars:
        _bars[total] = tqdm(total=total, desc="jaxfrac", unit=unit)
    _bars[total].update(int(done) - _bars[total].n)
    if int(done) == total:
        _bars.pop(total).close()
