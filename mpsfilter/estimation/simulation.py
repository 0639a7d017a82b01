"""Simulated measurement records."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from mpsfilter._inputs import Array, TooLargeError, as_count, frozen, require_memory
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import as_model
from mpsfilter.dynamics.transfer import as_single_parameter
from mpsfilter.estimation.parallel import (
    as_threads,
    raise_if_stopped,
    run,
    serial_blas,
    split,
    stop_flag,
)
from mpsfilter.estimation.tuner import Setting, Tuner
from mpsfilter.kernels import random, sampling
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.filter import Operators
from mpsfilter.measurement.design import tuning_of
from mpsfilter.measurement.strategies import Leg, Strategy, as_strategy
from mpsfilter.records.records import OUTCOME, Records
from mpsfilter.records.stage import Stage, Tuning

_NO_FILTER = Operators(given(None, 3), given(None, 4), given(None, 2), given(None, 3))

#: Each stage keeps a few kilobytes of settings for every chunk.
_MOST_STAGES = 200_000

# The draws of the steps count up from 0.
_INITIAL_DRAW, _FINAL_DRAW = -1, -2


def simulate(
    model: Model,
    theta: float,
    strategy: Strategy,
    n: int,
    *,
    trajectories: int = 1,
    seed: Any = None,
    threads: int | None = None,
) -> Records:
    """Sample measurement records from a model at its true θ.

    Args:
        model: The system, with any imperfections.
        theta: The true value. It need not be the θ₀ to which a filter is tuned.
        strategy: How the units are measured.
        n: The number of units in each trajectory.
        trajectories: The number of independent runs.
        seed: A whole number, or a NumPy generator to draw one from. Trajectory t depends on the
            seed and on t alone. By default a fresh seed is drawn, and kept in the records.
        threads: The most threads to use. By default, all cores.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> mf.simulate(model, 0.21, mf.Adaptive(0.2), 50, trajectories=3, seed=1)
        Records
          trajectories  3
          steps         50, with 2 outcomes each
          stages        50 steps, filter with absorber, θ₀ = 0.2
          seed          1
    """
    count, threads = as_count(trajectories, "trajectories"), as_threads(threads)
    simulator = Simulator(model, theta, strategy, n, seed)
    outcomes, vectors = simulator.allocate(count)

    def task(chunk: range) -> Records:
        rows = slice(chunk.start, chunk.stop)
        return simulator.fill(chunk, outcomes[rows], [array[rows] for array in vectors])

    done = dict(run(task, simulator.chunks([range(count)], threads), threads))
    parts = [done[chunk] for chunk in sorted(done, key=lambda chunk: chunk.start)]
    stages = []
    for number, stage in enumerate(parts[0].stages):
        if stage.tuning is not None:
            tuning = _merged([part.stages[number].tuning for part in parts])
            stage = replace(stage, vectors=frozen(vectors[number]), tuning=tuning)
        stages.append(stage)
    final = {
        name: frozen(np.concatenate([getattr(part, name) for part in parts]))
        for name in ("final_outcomes", "final_vectors")
        if strategy.measure_system
    }
    return Records._assemble(
        outcomes, stages, **final, system_dimension=model.dims[0], seed=simulator.seed
    )


def _merged(tunings: list[Any]) -> Tuning:
    """Join the tunings of consecutive chunks, with one row for each θ₀."""
    thetas = np.concatenate([tuning.theta0 for tuning in tunings])
    theta0, kept = np.unique(thetas, return_index=True)
    index = np.searchsorted(theta0, np.concatenate([t.theta0[t.index] for t in tunings]))
    if tunings[0].absorbers is None:
        return Tuning(index, theta0)
    absorbers = np.concatenate([tuning.absorbers for tuning in tunings])[kept]
    prepared = np.concatenate([tuning.prepared for tuning in tunings])[kept]
    return Tuning(index, theta0, absorbers, prepared)


def as_seed(seed: Any) -> int:
    """Return the whole number that all randomness of a call comes from."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**53))
    return as_count(seed, "seed", minimum=0)


class Simulator:
    """Samples any range of the trajectories of one experiment."""

    def __init__(self, model: Model, theta: float, strategy: Strategy, n: int, seed: Any) -> None:
        self.model, self.strategy = as_model(model), as_strategy(strategy)
        self.theta, self.n, self.seed = as_single_parameter(theta), as_count(n, "n"), as_seed(seed)
        self.tuner = Tuner(model)
        with serial_blas():
            self.branches = model.branches(self.theta)
            require_memory(self.n * (4.0 + 16 * model.dims[1]), f"a record of n = {self.n:,} steps")
            self.legs = list(islice(strategy._legs(self.n), _MOST_STAGES + 1))
            if len(self.legs) > _MOST_STAGES:
                raise TooLargeError(
                    f"n = {self.n:,} is too large for this strategy: it makes over "
                    f"{_MOST_STAGES:,} stages. Restart less often"
                )
            for leg in self.legs:
                self.tuner.check(leg)

    def chunks(self, ranges: Iterable[range], workers: int) -> Iterator[range]:
        """Cut ranges of trajectories into pieces of work."""
        for rows in ranges:
            yield from split(rows, self.n, self.model.dims[1], workers)

    def allocate(self, count: int) -> tuple[Array, list[Array]]:
        """Return room for the outcomes, and for each leg's vectors."""
        k = self.model.dims[1]
        shapes = [(count * (leg.basis is None), leg.steps, k) for leg in self.legs]
        require_memory(
            4.0 * count * self.n + sum(16.0 * rows * steps * k for rows, steps, _ in shapes),
            f"a simulation of {count:,} trajectories of n = {self.n:,} steps",
            "study and cfi work in chunks, and keep no records.",
        )
        return np.empty((count, self.n), OUTCOME), [np.empty(shape, complex) for shape in shapes]

    def __call__(self, chunk: range) -> Records:
        """Return the records of these trajectories."""
        return self.fill(chunk, *self.allocate(len(chunk)))

    def fill(self, chunk: range, outcomes: Array, vectors: list[Array]) -> Records:
        """Sample these trajectories into arrays from `allocate`, and return their records."""
        keys = np.empty(len(chunk), np.uint64)
        root = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0]
        random.fill_keys(root, chunk.start, keys)
        states = self._initial_states(keys)
        stages: list[Stage] = []
        start, setting = 0, None
        for leg, measured in zip(self.legs, vectors, strict=True):
            if leg.basis is None:
                setting = self.tuner.tune(leg, outcomes[:, :start], stages, setting)
                if leg.absorber:
                    states = setting.kets[:, 0].copy()
                tuning = tuning_of(setting.designs, setting.which)
                stages.append(Stage(leg.steps, vectors=measured, tuning=tuning))
            else:
                setting = None
                stages.append(Stage(leg.steps, basis=leg.basis))
            kets = np.zeros((len(keys), 2, 0), complex) if setting is None else setting.kets
            flat = measured.reshape(len(measured), leg.steps * measured.shape[2])
            self._sample(
                leg, setting, sampling.Trajectories(keys, states, kets, outcomes, flat), start
            )
            start += leg.steps

        final_outcomes = final_vectors = None
        if self.strategy.measure_system:
            assert setting is not None
            final_outcomes, final_vectors = _measure_system(setting, states, keys)
        return Records._assemble(
            outcomes, stages, final_outcomes=final_outcomes, final_vectors=final_vectors
        )

    def _initial_states(self, keys: Array) -> Array:
        """Return a ket for each trajectory. A mixed state is one of its eigenvectors, unseen."""
        if self.model.initial.ndim == 1:
            return np.tile(self.model.initial, (len(keys), 1))
        weights, kets = np.linalg.eigh(self.model.initial)
        drawn = draw(np.maximum(weights, 0), _uniform(keys, _INITIAL_DRAW))
        return np.ascontiguousarray(kets.T[drawn])

    def _sample(
        self, leg: Leg, setting: Setting | None, trajectories: sampling.Trajectories, start: int
    ) -> None:
        """Run one leg, in groups of the trajectories that share a design."""
        detector = given(self.model.detector.conj())
        basis = given(None if leg.basis is None else leg.basis.T, 2)
        for number, design in enumerate([None] if setting is None else setting.designs):
            if setting is None or design is None:
                operators, rows = _NO_FILTER, np.arange(len(trajectories.keys))
                dynamics = given(self.branches), given(None, 4)
            else:
                operators = Operators(*map(given, design.operators))  # pickling drops the flags
                rows = np.flatnonzero(setting.which == number)
                dynamics = design.with_absorber(self.branches)
            apparatus = sampling.Apparatus(*dynamics, detector, basis)
            sampling.sample(apparatus, operators, trajectories, rows, start, leg.steps, stop_flag())
            raise_if_stopped()


def _measure_system(setting: Setting, states: Array, keys: Array) -> tuple[Array, Array]:
    """Return the outcome and the vector of each trajectory's final measurement."""
    count, size = states.shape
    require_memory(100.0 * size**2, f"measure_system, in dimension {size:,},")
    outcomes, vectors = np.empty(count, OUTCOME), np.empty_like(states)
    length = max(200_000 // size**2, 1)
    for start in range(0, count, length):
        rows = slice(start, start + length)
        bases = setting.designs[0].final_basis(setting.kets[rows]).swapaxes(1, 2)
        weights = np.abs((bases.conj() * states[rows, None, :]).sum(axis=2)) ** 2
        outcomes[rows] = draw(weights, _uniform(keys[rows], _FINAL_DRAW))
        vectors[rows] = bases[np.arange(len(bases)), outcomes[rows]]
    return outcomes, vectors


def _uniform(keys: Array, number: int) -> Array:
    values = np.empty(len(keys))
    random.uniform(keys, number, values)
    return values


def draw(weights: Array, uniform: Array) -> Array:
    """Turn uniform numbers in [0, 1) into indices, in proportion to each row of ``weights``."""
    totals = np.atleast_2d(weights.cumsum(axis=-1))
    return (totals[:, :-1] <= uniform[:, None] * totals[:, -1:]).sum(axis=1)
