"""What the simulations of clicks and of currents share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from mpsfilter._inputs import as_count
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.model import Model, as_model, as_theta, parts_of
from mpsfilter.dynamics.values import dynamics_at
from mpsfilter.inference.mle import Estimator
from mpsfilter.measurement.continuous import Continuous
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.seeds import as_seed

#: A chunk has about so many clicks or bins, unless one run has more.
_EVENTS = 500_000


class Watcher(ABC):
    """The `Sampler` for a strategy that watches the output all the time.

    Attributes:
        events: Roughly the clicks or bins in a run.
        dynamics: The model at the true θ.
    """

    events: float

    def __init__(
        self, model: Model, theta: Theta, strategy: Continuous, n: int, seed: Seed
    ) -> None:
        self.strategy: Strategy = strategy
        self.model, self.theta = as_model(model), as_theta(model, theta)
        self.n, self.seed = as_count(n, "n"), as_seed(seed)
        parts_of(model).continuous(name := type(strategy).__name__)
        if model.dt is None:
            raise ValueError(
                f"{name} needs the model's dt, since a run lasts n·dt. Use model.with_dt(dt): "
                "any value is exact"
            )
        self.dt, self.estimator = model.dt, Estimator(model, continuous=True)
        with serial_blas():
            self.dynamics = dynamics_at(model, self.theta, continuous=True)

    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        """Cut ranges of trajectories into pieces of work, with equal shares for all."""
        most = np.clip(_EVENTS // (self.events + 1), 1, 4096)
        for rows in ranges:
            turns = math.ceil(len(rows) / (workers * most))
            size = math.ceil(len(rows) / (workers * turns)) if rows else 1
            yield from (rows[start : start + size] for start in range(0, len(rows), size))

    def check_information(self) -> None:  # noqa: B027
        """Do nothing, since there is no step to warn of."""

    @abstractmethod
    def __call__(self, chunk: range) -> Clicks | Currents:
        """Return the records of these trajectories."""

    @abstractmethod
    def all(self, count: int, threads: int) -> Clicks | Currents:
        """Return those of the first so many, made on threads."""


def padded(vectors: Array) -> Array:
    """Return vectors with zeros up to whole quads."""
    size = vectors.shape[-1]
    result = np.zeros((*vectors.shape[:-1], size + -size % 4))
    result[..., :size] = vectors
    return result
