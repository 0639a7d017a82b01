"""What a study repeats: simulate a record, and estimate θ from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mpsfilter._types import Array, Intervals, Parameter
from mpsfilter.experiments.sampler import Sampler
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.filtering.source import Kept
from mpsfilter.inference.mle import peaks_of_runs
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.mps.estimates import PILOT
from mpsfilter.mps.readout import Readout
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.sampling import StateSampler
from mpsfilter.mps.source import Tuned, qfis_of
from mpsfilter.mps.stepwise import source_for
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


class ChainSampler(StateSampler):
    """Takes the place of ZZJ: it runs a simulator on the chain of a `Readout`."""

    def __init__(self, simulator: Simulator, readout: Readout) -> None:
        self._simulator, self._readout, self.dims = simulator, readout, np.array(readout.dims)

    def __call__(self, seed: int, chunk: range) -> tuple[Array, Array]:
        self._simulator.seed = seed
        return self._readout.of_steps(self._simulator(chunk))


class StateTrials(Trials):
    """Measurements, ``count`` in all, of one state of a family. No ``strategy`` means ZZJ."""

    unit = "sites"
    noise = 1e-3  # two runs of DMRG differ, and this is about a thousandth of a standard error

    def __init__(
        self,
        tuned: Tuned,
        sampler: StateSampler,
        strategy: Strategy | None,
        theta: Parameter,
        bounds: Intervals,
        seed: int,
        count: int,
    ) -> None:
        self._tuned, self._sampler, self._strategy = tuned, sampler, strategy
        self.theta, self.n, self.bounds, self.seed = theta, len(sampler.dims), bounds, seed
        self.name = f"{strategy!r} on an MPS" if strategy else f"ZZJ(theta0={tuned.theta0:.10g})"
        self._pilot, self._qfi = range(min(count, PILOT)), qfis_of(tuned.design, theta)
        self._kept: Kept = {}

    def strategy(self) -> dict[str, Any]:
        return described(self._strategy) or {"kind": "ZZJ", "theta0": self._tuned.theta0}

    def prints(self) -> dict[str, Array]:
        """Return the log-probabilities of a few product states, which no gauge changes."""
        box, dims = as_box(self.bounds), self._sampler.dims
        qfi, centre = self._qfi[box.free], np.ravel(self.theta)[box.free]
        near = centre + np.outer([-2.3, -0.7, 0, 1.1, 2.9], 1 / np.sqrt(qfi + box.width**-2))
        points = *place(lobatto(17)[:, None], box.low, box.high), *near.clip(box.low, box.high)
        sites = np.split(generic(4, int(dims.sum())), dims.cumsum()[:-1], axis=1)
        vectors = tuple(x / np.linalg.norm(x, axis=1, keepdims=True) for x in sites)
        source = source_for(self._tuned, MPSRecords(np.zeros((4, len(dims)), int), vectors))
        values = source.values([*map(box.theta, points), self._tuned.theta0], np.arange(4))
        if source.failure is not None:
            raise source.failure
        return {"model": np.append(values.T, np.log1p(qfi * box.width**2))}

    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        if (ranges := list(ranges)) and len(as_box(self.bounds)) == 1:
            self(self._pilot)
        nodes = sum(x.nodes for x in self._kept.values())
        return (chunk for rows in ranges for chunk in self._sampler.chunks(rows, workers, nodes))

    def __call__(self, chunk: range) -> Array:
        outcomes, vectors = self._sampler(self.seed, chunk)
        source = source_for(self._tuned, self._sampler.records(outcomes, vectors), vectors)
        return peaks_of_runs(source, as_box(self.bounds), self._kept, 1, chunk.start)
