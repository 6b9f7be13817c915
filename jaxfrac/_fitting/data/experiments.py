"""The observations of one experiment or of several, laid end to end as the rows of one fit."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .observations import Observations

# What `fit` takes: the observations of one experiment, or of several by name.
Data: TypeAlias = Observations | Mapping[str, Observations]


class Sites(NamedTuple):
    """Where the model is read. These are arguments of the programs, so new data reuse them."""

    coordinates: tuple[np.ndarray, ...]  # x[, y[, z]], t
    kept: np.ndarray  # the flat positions of the complete measurements among those given

    @property
    def names(self) -> list[str]:
        return [*"xyz"[: len(self.coordinates) - 1], "t"]


class Experiment(NamedTuple):
    name: str | None  # None for observations that were not given in a dict
    observations: Observations
    rows: slice  # among those of all experiments

    @property
    def sites(self) -> Sites:
        data = self.observations
        columns = (column for column in (data.x, data.y, data.z, data.t) if column is not None)
        return Sites(tuple(columns), np.flatnonzero(data._kept))

    @property
    def has_sigma(self) -> bool:
        return self.observations.sigma is not None

    def about(self, text: str) -> str:
        """A sentence, headed by the experiment's name if it has one."""
        return text if self.name is None else f"{self.name!r}: {text}"

    def describe(self, chosen: np.ndarray) -> str:
        """How many of this experiment's observations a mask holds, and where the first is."""
        sites, first = self.sites, np.argmax(chosen)
        pairs = zip(sites.names, sites.coordinates, strict=True)
        place = ", ".join(f"{name} = {values[first]:.9g}" for name, values in pairs)
        source = "" if self.name is None else f" of {self.name!r}"
        return f"{chosen.sum()} of the {chosen.size} observations{source}, first at {place}"


Experiments: TypeAlias = tuple[Experiment, ...]


def experiments_of(data: Data) -> Experiments:
    def each() -> Iterator[Experiment]:
        first = 0
        for name, part in [(None, data)] if isinstance(data, Observations) else data.items():
            yield Experiment(name, part, slice(first, first + len(part)))
            first += len(part)

    return tuple(each())


def by_experiment(data: Data, values: np.ndarray) -> np.ndarray | dict[str, np.ndarray]:
    """One value for each row, arranged like `data`."""
    if isinstance(data, Observations):
        return values
    return {name: values[part.rows] for name, part in zip(data, experiments_of(data), strict=True)}
