"""Refusing bad arguments of `fit` before any work is done."""

from collections.abc import Mapping

import numpy as np

from .data.experiments import Experiment, Experiments
from .data.observations import Observations
from .noise.series import Series
from .search.bounds import Box
from .search.parameters import ParameterTree


def check_types(model: object, observations: object, optimizer: object, penalty: object) -> None:
    if not callable(model) or (hasattr(model, "domain") and hasattr(model, "ok")):
        raise TypeError(
            "model must be a function that takes the parameters and returns a Solution, "
            f"not {type(model).__name__}."
        )
    _check_observations(observations)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None or an optax optimiser, such as optax.adam(0.01) or "
            f"optax.lbfgs(), not {optimizer!r}."
        )
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, not {penalty!r}.")


def _check_observations(observations: object) -> None:
    parts = {"observations": observations}
    if isinstance(observations, Mapping):
        if not observations or not all(isinstance(name, str) for name in observations):
            raise TypeError(
                "a dict of observations needs one or more experiments, each named by a string; "
                f"got the keys {list(observations)}."
            )
        parts = {f"observations[{name!r}]": part for name, part in observations.items()}
    for name, part in parts.items():
        if not isinstance(part, Observations):
            raise TypeError(
                f"{name} must be Observations, not {type(part).__name__}. Use "
                "Observations(t=..., x=..., u=...) or Observations.from_csv(path), and for several "
                "experiments a dict of them."
            )


def check_count(name: str, value: object) -> None:
    if not (isinstance(value, int | np.integer) and value > 0):
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_positive(experiment: Experiment) -> None:
    observations = experiment.observations
    bad = observations.u <= 0
    if bad.any():
        # Positions among the measurements as given, the missing ones included.
        rows = np.argwhere(observations._kept)[bad]
        listed = ", ".join(f"u{row}" for row in rows[:5].tolist()) + ", ..." * (len(rows) > 5)
        where = experiment.describe(bad)
        raise ValueError(
            f'scale="log" needs positive data, but u <= 0 at {where}'
            f" (rows, counted from 0: {listed}). Leave those out by setting them to NaN, or use "
            'scale="linear" with a sigma that grows with u.'
        )


def check_series(experiments: Experiments) -> None:
    links = (Series.along(part.sites.coordinates, -1).linked.sum() for part in experiments)
    if max(links) < 3:
        raise ValueError(
            'noise="correlated" needs sensors that are read at several times, but almost every '
            "observation has a place of its own. Give each sensor one position, or use "
            'noise="independent".'
        )


def check_finite(box: Box, tree: ParameterTree, starts: int) -> None:
    unbounded = ~(np.isfinite(box.low) & np.isfinite(box.high))
    if unbounded.any():
        raise ValueError(
            f"starts={starts} draws starts within the bounds, but there are no finite bounds for "
            f"{tree.listed(unbounded)}. Give every parameter a pair (low, high) in bounds."
        )
