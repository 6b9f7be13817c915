"""Reaching the solves inside a function that is being traced, to refine them or to watch them.

The request travels in a context that is part of the key of every `jax.jit` cache. So it reaches a
solve under the user's own `jit`, and no trace is ever reused at another resolution.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .advice import warn_of_risks
from .estimate import with_errors
from .request import Request
from .solution import Solution


class SolveLog:
    """What a function asks of the solver: noted while it is traced, and each time that it runs."""

    def __init__(self) -> None:
        self.rank = 0  # of the largest solve; 0 if there is none
        self.reads_grid = False
        self._calls: list[Any] = []
        self._lock = threading.Lock()

    def watch(self, *arguments: Any) -> None:
        # Under the user's jit, vmap or scan, only a callback gets to see the values.
        arrays, rest = eqx.partition(arguments, eqx.is_array)

        def note(values: Any) -> None:
            self._calls.append(eqx.combine(jax.tree.map(np.array, values), rest))

        jax.debug.callback(note, arrays)

    def advise(self, run: Callable[[], Any]) -> None:
        """Give the warnings of each solve that `run` reaches, as if it were called by itself."""
        with self._lock:
            self._calls = []
            jax.block_until_ready(run())
            jax.effects_barrier()
            calls, self._calls = self._calls, []
        for arguments in calls:
            warn_of_risks(*arguments)


class _Order(NamedTuple):
    factor: int
    witness: SolveLog | None


_ORDER = jax.make_user_context(default_value=None)


def refining(factor: int, witness: SolveLog | None = None) -> AbstractContextManager:
    """Each solve within has `factor` times the resolution, or only shows a witness what would."""
    return _ORDER(None if factor == 1 and witness is None else _Order(factor, witness))


def is_refining() -> bool:
    return _ORDER.value is not None


def run_refined(request: Request, estimate_error: bool) -> tuple[Any, ...]:
    factor, witness = _ORDER.value
    with refining(1):  # so that the solver's own traces are shared with every other use
        finer = request.refined(factor, factor) if factor > 1 else request
        # The compiler drops this solve unless the model needs its values.
        coarse = request.run()
        if estimate_error:
            coarse = with_errors(request, coarse)
        if witness is None:
            warn_of_risks(finer)
            return tuple(map(RefinedSolution, coarse, finer.run()))
        witness.rank = max(witness.rank, request.model.rank)
        witness.watch(finer)
        return tuple(map(RefinedSolution, coarse, coarse))


class RefinedSolution(eqx.Module):
    """A finer solution on the grid that was asked for, so that an index keeps its meaning."""

    _coarse: Solution
    _fine: Solution

    def __call__(self, *point: ArrayLike) -> Array:
        return self._fine(*point)

    @property
    def u(self) -> Array:
        _note_grid_read()
        read = _on_grid
        for _ in range(self._fine.status.ndim):
            read = jax.vmap(read)
        return read(self._coarse, self._fine)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("error", "haar_coefficients"):
            _note_grid_read()
        of_grid = name in ("t", "x", "y", "z", "steps", "error", "haar_coefficients")
        return getattr(self._coarse if of_grid else self._fine, name)


def _note_grid_read() -> None:
    if is_refining() and _ORDER.value.witness is not None:
        _ORDER.value.witness.reads_grid = True


def _on_grid(coarse: Solution, fine: Solution) -> Array:
    t, *point = jnp.ix_(coarse.t, *(getattr(coarse, name) for name in coarse._axes))
    return fine(*point, t)
