"""A progress bar for a compiled run."""

import functools

import jax
from jax import Array
from tqdm.auto import tqdm

_bars: dict[int, tqdm] = {}


def report(done: Array, total: int) -> None:
    """From traced code: `done` of `total` steps are finished."""
    jax.debug.callback(functools.partial(_show, total), done)


def _show(total: int, done: Array) -> None:
    if total not in _bars:
        _bars[total] = tqdm(total=total, desc="jaxfrac", unit="step")
    _bars[total].update(int(done) - _bars[total].n)
    if int(done) == total:
        _bars.pop(total).close()
