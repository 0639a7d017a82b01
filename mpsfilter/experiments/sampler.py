"""What the simulations of steps, clicks and currents share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from mpsfilter._inputs import as_count
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.access import as_model, as_theta, is_lindblad, parameters_of, time_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.values import dynamics_at
from mpsfilter.inference.mle import Estimator
from mpsfilter.kernels.random import uniforms
from mpsfilter.measurement.strategies import Strategy, in_order
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.parallel import evenly
from mpsfilter.runtime.seeds import as_seed, draw

#: A chunk has about so many clicks or bins, unless one run has more.
_EVENTS = 500_000

#: The draws of the steps count up from 0. These are for the start, and for a final measurement.
_INITIAL_DRAW, FINAL_DRAW = -1, -2


class Sampler(ABC):
    """All that `simulate`, `cfi` and `study` need of a simulation. It must survive pickling."""

    estimator: Estimator

    def __init__(self, model: Model, theta: Theta, strategy: Strategy, n: int, seed: Seed) -> None:
        self.model, self.strategy = as_model(model), in_order(strategy, parameters_of(model))
        self.theta, self.n, self.seed = as_theta(model, theta), as_count(n, "n"), as_seed(seed)

    @property
    def span(self) -> float:
        """The steps or the time that the model is needed for."""
        return self.n

    def check_information(self) -> None:  # noqa: B027 - clicks and currents take no steps
        """Warn if the time step is too coarse for what this strategy learns."""

    @abstractmethod
    def chunks(self, rows: range, workers: int) -> Iterator[range]:
        """Cut trajectories into pieces of work."""

    @abstractmethod
    def __call__(self, chunk: range) -> Records | Clicks | Currents:
        """Return the records of these trajectories, each fixed by the seed and its number."""

    @abstractmethod
    def all(self, count: int, threads: int) -> Records | Clicks | Currents:
        """Return those of the first so many, made on threads."""


class Watcher(Sampler):
    """The `Sampler` for a strategy that watches the output all the time.

    Attributes:
        duration: The time that a run lasts.
        events: Roughly the clicks or bins in a run.
        dynamics: The model at the true θ.
    """

    events: float

    def __init__(self, model: Model, theta: Theta, strategy: Strategy, n: int, seed: Seed) -> None:
        super().__init__(model, theta, strategy, n, seed)
        parts_of(model).require_continuous(name := type(strategy).__name__)
        if model.dt is None and is_lindblad(model):
            raise ValueError(
                f"{name} needs the model's dt, since a run lasts n·dt. Use model.with_dt(dt): "
                "any value is exact"
            )
        parts_of(model).dims_at(self.theta)
        self.duration = float(time_of(model, self.n))
        if not self.duration:
            raise ValueError(f"n = {self.n} steps of the sequence are gates, which take no time")
        self.estimator = Estimator(model, continuous=True, span=self.duration)
        with serial_blas():
            self.dynamics = dynamics_at(model, self.theta, True, self.duration)

    @property
    def span(self) -> float:
        return self.duration

    def chunks(self, rows: range, workers: int) -> Iterator[range]:
        return evenly(rows, workers, int(np.clip(_EVENTS // (self.events + 1), 1, 4096)))


def initial_kets(initial: Array, keys: Array) -> Array:
    """Return a ket for each trajectory. A mixed state is one of its eigenvectors, unseen."""
    if initial.ndim == 1:
        return np.tile(initial, (len(keys), 1))
    weights, kets = np.linalg.eigh(initial)
    return np.ascontiguousarray(kets.T[draw(np.maximum(weights, 0), uniforms(keys, _INITIAL_DRAW))])


def in_quads(vectors: Array) -> Array:
    """Return vectors with zeros up to whole quads."""
    size = vectors.shape[-1]
    result = np.zeros((*vectors.shape[:-1], size + -size % 4))
    result[..., :size] = vectors
    return result
