"""What a study repeats: simulate a record, and estimate θ from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mpsfilter._types import Array, Intervals, Parameter
from mpsfilter.experiments.sampler import Sampler
from mpsfilter.filtering.source import Kept
from mpsfilter.mps.estimates import PILOT
from mpsfilter.mps.probabilities import log_probabilities, side_by_side
from mpsfilter.mps.sampling import StateSampler
from mpsfilter.mps.source import StateSource, Tuned
from mpsfilter.mps.tangent import sweep_of
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.chebyshev import lobatto, place
from mpsfilter.numerics.linear import generic
from mpsfilter.studies.fingerprint import described, model_prints


class Trials(ABC):
    """All that a study and its checkpoint need of an experiment. It must survive pickling."""

    theta: Parameter
    n: int
    bounds: Intervals
    seed: int  # a checkpoint may replace it, before any chunks are cut
    name: str  # of the strategy
    unit = "steps"

    #: How far the `prints` of one experiment may differ. If that is more than rounding, a trial
    #: need not repeat either.
    noise = 0.0

    @abstractmethod
    def strategy(self) -> dict[str, Any]:
        """Describe the measurement in full, in the types of JSON."""

    @abstractmethod
    def prints(self) -> dict[str, Array]:
        """Return numbers that tell what is measured from anything else, at least ``"model"``."""

    @abstractmethod
    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        """Get ready, and cut ranges of trajectories into pieces of work."""

    @abstractmethod
    def __call__(self, chunk: range) -> Array:
        """Return the peak of each of these trajectories, fixed by the seed and its number."""


class ModelTrials(Trials):
    """Runs of a strategy on a model."""

    def __init__(self, sampler: Sampler, bounds: Intervals) -> None:
        self._sampler, self.bounds, self.name = sampler, bounds, repr(sampler.strategy)
        self.theta, self.n, self.seed = sampler.theta, sampler.n, sampler.seed

    def strategy(self) -> dict[str, Any]:
        return described(self._sampler.strategy)

    def prints(self) -> dict[str, Array]:
        return model_prints(self._sampler, self.bounds)

    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        self._sampler.seed = self.seed
        return (chunk for rows in ranges for chunk in self._sampler.chunks(rows, workers))

    def __call__(self, chunk: range) -> Array:
        return self._sampler.estimator.peaks(self._sampler(chunk), self.bounds, chunk.start)


class StateTrials(Trials):
    """ZZJ measurements, ``count`` in all, of one state of a family."""

    theta: float
    bounds: tuple[float, float]
    unit = "sites"
    noise = 1e-3  # two runs of DMRG differ, and this is about a thousandth of a standard error

    def __init__(
        self, tuned: Tuned, theta: float, bounds: tuple[float, float], seed: int, count: int
    ) -> None:
        self._tuned, self._theta0, design = tuned, tuned.theta0, tuned.design
        self.theta, self.n, self.bounds, self.seed = theta, len(design), bounds, seed
        self._sampler, self._qfi = StateSampler(tuned.states(theta), sweep_of(design)), design.qfi()
        self._pilot, self.name = range(min(count, PILOT)), f"ZZJ(theta0={tuned.theta0:.10g})"
        self._kept: Kept = {}

    def strategy(self) -> dict[str, Any]:
        return {"kind": "ZZJ", "theta0": self._theta0}

    def prints(self) -> dict[str, Array]:
        """Return the log-probabilities of a few product states, which no gauge changes."""
        (low, high), dims = self.bounds, self._sampler.dims
        width = 1 / np.sqrt(self._qfi + (high - low) ** -2)
        near = np.clip(self.theta + width * np.array([-2.3, -0.7, 0, 1.1, 2.9]), low, high)
        thetas = np.concatenate([place(lobatto(17), low, high), near, [self._theta0]])
        sites = np.split(generic(4, int(dims.sum())), dims.cumsum()[:-1], axis=1)
        vectors = side_by_side([x / np.linalg.norm(x, axis=1, keepdims=True) for x in sites])
        values = log_probabilities(map(self._tuned.states, thetas.tolist()), vectors, np.arange(4))
        return {"model": np.append(values, np.log1p(self._qfi * (high - low) ** 2))}

    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        if ranges := list(ranges):
            self(self._pilot)
        nodes = sum(x.nodes for x in self._kept.values())
        return (chunk for rows in ranges for chunk in self._sampler.chunks(rows, workers, nodes))

    def __call__(self, chunk: range) -> Array:
        outcomes, vectors = self._sampler(self.seed, chunk)
        source = StateSource(self._tuned, self._sampler.records(outcomes, vectors), vectors)
        return source.peaks(as_box(self.bounds), self._kept, 1, chunk.start)
