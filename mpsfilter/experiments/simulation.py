"""Simulated measurement records."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mpsfilter._inputs import as_count
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.access import detector_at, order_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.values import dynamics_at
from mpsfilter.experiments.counting import ClickSimulator
from mpsfilter.experiments.course import Course, Setup, Workshop
from mpsfilter.experiments.diffusion import CurrentSimulator
from mpsfilter.experiments.sampler import FINAL_DRAW, Sampler, initial_kets
from mpsfilter.information.step import check_step
from mpsfilter.kernels import random
from mpsfilter.kernels.batched.sampling import FEW, Apparatus, Trajectories
from mpsfilter.kernels.simd.storage import LANES
from mpsfilter.measurement.continuous import Counting, Heterodyne, Homodyne
from mpsfilter.measurement.design import Design, shared_basis, stage_of
from mpsfilter.measurement.strategies import (
    Adaptive,
    Retuning,
    Strategy,
    next_leg,
    require_suited,
)
from mpsfilter.records.joining import joined
from mpsfilter.records.records import Group, Records, assemble
from mpsfilter.records.stage import OUTCOME
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import TooLargeError, as_threads, require_memory
from mpsfilter.runtime.parallel import SHARED, evenly, run, split
from mpsfilter.runtime.seeds import draw

#: Each stage keeps a few kilobytes of settings for every chunk.
_MOST_STAGES = 200_000

#: A design belongs to one simulator. This is no part of either, so that it is not pickled.
_APPARATUS: WeakKeyDictionary[Design, dict[int, Apparatus]] = WeakKeyDictionary()


def simulate(
    model: Model,
    theta: Theta,
    strategy: Strategy,
    n: int,
    *,
    trajectories: int = 1,
    seed: Seed = None,
    threads: int | None = None,
) -> Any:
    """Sample measurement records from a model at its true θ.

    The result is `Clicks` for `Counting`, `Currents` for `Homodyne` and `Heterodyne`, and
    otherwise `Records`.

    Args:
        model: The system, with any imperfections.
        theta: The true value, a number or a vector. It need not be a filter's θ₀.
        strategy: How the output is measured.
        n: The number of units or bins in each trajectory, which lasts n·dt.
        trajectories: The number of independent runs.
        seed: A whole number, or a NumPy generator to draw one from. Trajectory t depends on the
            seed and on t alone. By default a fresh seed is drawn, and kept in the records.
        threads: The most threads to use. By default, all cores.

    See also:
        `mle` estimates θ from the records. `cfi` and `study` simulate without keeping them.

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
    return sampler_of(model, theta, strategy, n, seed).all(count, threads)


def sampler_of(model: Model, theta: Theta, strategy: Strategy, n: int, seed: Seed) -> Sampler:
    """Return what simulates this strategy."""
    if isinstance(strategy, Counting):
        return ClickSimulator(model, theta, strategy, n, seed)
    if isinstance(strategy, Homodyne | Heterodyne):
        return CurrentSimulator(model, theta, strategy, n, seed)
    return Simulator(model, theta, strategy, n, seed)


class _Batch(NamedTuple):
    """Trajectories under way."""

    rows: Array
    keys: Array
    states: Array
    outcomes: Array


class _Storage:
    """Space for the records of some trajectories, which chunks fill in place."""

    def __init__(self, rows: range, n: int, k: int) -> None:
        self._rows, self._k, self._outcomes = rows, k, np.empty((len(rows), n), OUTCOME)
        self._vectors: dict[range, Array] = {}

    def outcomes(self, chunk: range) -> Array:
        return self._outcomes[chunk.start - self._rows.start :][: len(chunk)]

    def vectors(self, chunk: range, steps: range) -> Array:
        with SHARED:
            if steps not in self._vectors:
                self._vectors[steps] = np.empty((len(self._rows), len(steps), self._k), complex)
        return self._vectors[steps][chunk.start - self._rows.start :][: len(chunk)]


class Simulator(Sampler):
    """The `Sampler` for strategies that measure the units one by one.

    The strategy is worked out for the model, or else for one that is ``assumed``.
    """

    def __init__(
        self,
        model: Model,
        theta: Theta,
        strategy: Strategy,
        n: int,
        seed: Seed,
        assumed: Model | None = None,
    ) -> None:
        super().__init__(model, theta, strategy, n, seed)
        require_suited(self.strategy, np.shape(self.theta), "strategy", "theta")
        self.workshop = Workshop(assumed or model, self.n)
        self.estimator = self.workshop.estimator
        with serial_blas():
            if parts_of(model).timetable_at(self.theta) is None:
                self._turns, self._branches = parts_of(model).factored(self.theta)
            else:
                self._turns = ()
                (self._branches,) = dynamics_at(model, self.theta, span=self.n).operators
            self._order = order_of(model, self.n)
            self.initial = model.initial_at(self.theta)
            self.detector = detector_at(model, self.theta)
            require_memory(self.n * (4.0 + 16 * model.dims[1]), f"a record of n = {self.n:,} steps")
            self._adaptive_steps, self._retunes = self._survey()

    def _survey(self) -> tuple[int, bool]:
        """Raise now what is bound to go wrong.

        Returns:
            The number of steps whose vectors are kept, and whether any stage needs an estimate.
        """
        done, adaptive, retunes = 0, 0, False
        for _ in range(_MOST_STAGES):
            leg = next_leg(self.strategy, done, self.n)
            if isinstance(leg, Retuning):
                self.workshop.prepare(leg)
                retunes = True
            if isinstance(leg, Retuning) or self.workshop.design(leg.plan).picker.basis is None:
                adaptive += leg.steps
            if (done := done + leg.steps) == self.n:
                return adaptive, retunes
        raise TooLargeError(
            f"n = {self.n:,} is too large for this strategy: it makes over "
            f"{_MOST_STAGES:,} stages. Restart less often"
        )

    def chunks(self, rows: range, workers: int) -> Iterator[range]:
        return split(rows, self.n, self.model.dims[1], workers)

    def check_information(self) -> None:
        optimal = isinstance(self.strategy, Adaptive) and self.model.is_ideal
        check_step(self.model, self.theta, self.n, classical=not optimal)

    def _storage(self, rows: range) -> _Storage:
        """Return space for the records of these trajectories."""
        k = self.model.dims[1]
        require_memory(
            len(rows) * (4.0 * self.n + 16.0 * k * self._adaptive_steps),
            f"a simulation of {len(rows):,} trajectories of n = {self.n:,} steps",
            "study and cfi work in chunks, and keep no records.",
        )
        return _Storage(rows, self.n, k)

    def __call__(self, chunk: range) -> Records:
        return joined(self._fill(self._storage(chunk), chunk))

    def all(self, count: int, threads: int) -> Records:
        task = partial(self._fill, self._storage(range(count)))
        check_step(self.model, self.theta, self.n)
        if self._retunes:  # the storage is there already, so only estimates need small chunks
            chunks = self.chunks(range(count), threads)
        else:
            chunks = evenly(range(count), threads, 8192, LANES if count > FEW * threads else 1)
        groups = [group for _, groups in run(task, chunks, threads) for group in groups]
        return joined(groups, system_dimension=self.model.dims[0], seed=self.seed)

    def _fill(self, storage: _Storage, chunk: range) -> list[Group]:
        """Sample these trajectories into their part of the storage."""
        keys, rows = random.keys_of(self.seed, chunk), np.arange(chunk.start, chunk.stop)
        course = Course(self.workshop, self.strategy, self.n, len(chunk))
        batch = _Batch(rows, keys, initial_kets(self.initial, keys), storage.outcomes(chunk))
        return self._follow(course, batch, partial(storage.vectors, chunk))

    def _follow(
        self, course: Course, batch: _Batch, space: Callable[[range], Array]
    ) -> list[Group]:
        """Run the rest of a course. ``space`` gives an array for the vectors of some steps."""
        rows, keys, states, outcomes = batch
        steps = range(sum(stage.steps for stage in course.stages))
        while steps.stop < self.n:
            if len(forks := course.forks(outcomes[:, : steps.stop])) > 1:
                return self._fork(course, _Batch(rows, keys, states, outcomes), forks)
            setup = course.setup(outcomes[:, : steps.stop])
            steps = range(steps.stop, steps.stop + setup.steps)
            kept = shared_basis(setup.designs) is None
            vectors = space(steps) if kept else np.empty((0, 0, 0), complex)
            course.stages.append(stage := stage_of(setup.designs, setup.which, len(steps), vectors))
            if stage.prepared:
                states = stage.prepared.values[setup.which].reshape(len(keys), -1)
            flat = vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
            self._sample(setup, Trajectories(keys, states, setup.memories, outcomes, flat), steps)
        final = _measure_system(setup, states, keys, self.n) if setup.measure_system else {}
        return [Group(rows, assemble(outcomes, course.stages, **final))]

    def _fork(self, course: Course, batch: _Batch, forks: list[Array]) -> list[Group]:
        """Let trajectories whose next stages differ in kind go on apart."""
        groups = []
        for fork in forks:
            part, own = _Batch(*(array[fork] for array in batch)), range(len(fork))
            space = partial(self._storage(own).vectors, own)
            groups += self._follow(course.select(fork), part, space)
        return groups

    def _sample(self, setup: Setup, trajectories: Trajectories, steps: range) -> None:
        """Run one stage, in groups of the trajectories that share a design."""
        (d, k), shape = self.model.dims, setup.memories.shape[1:]
        for number, design in enumerate(setup.designs):
            allocate = partial(design.picker.allocate, k=k, shape=shape)
            rows = np.flatnonzero(setup.which == number)
            apparatus = self._apparatus(design, trajectories.states.shape[1] // d)
            apparatus.sample(allocate, trajectories, rows, steps)
            if design.picker.basis is not None and len(trajectories.vectors):
                outcomes = trajectories.outcomes[rows, steps.start : steps.stop]
                trajectories.vectors[rows] = design.picker.basis.T[outcomes].reshape(len(rows), -1)

    def _apparatus(self, design: Design, levels: int) -> Apparatus:
        """Return the apparatus of a design, for states whose absorber has this many levels."""
        with SHARED:
            if levels not in (made := _APPARATUS.setdefault(design, {})):
                dynamics = design.passage.dynamics(self._branches, levels)
                rule, orders = design.picker.rule, (self._order, design.picker.order)
                made[levels] = Apparatus(dynamics, self.detector, rule, self._turns, orders)
            return made[levels]


def _measure_system(setup: Setup, states: Array, keys: Array, n: int) -> dict[str, Array]:
    """Return the outcome and the vector of each trajectory's final measurement."""
    count, size = states.shape
    require_memory(100.0 * size**2, f"measure_system, in dimension {size:,},")
    outcomes, vectors = np.empty(count, OUTCOME), np.empty_like(states)
    length = max(200_000 // size**2, 1)
    for number, design in enumerate(setup.designs):
        own = np.flatnonzero(setup.which == number)
        for rows in np.split(own, range(length, len(own), length)):
            bases = design.picker.final_basis(setup.memories[rows], n).swapaxes(1, 2)
            weights = np.abs((bases.conj() * states[rows, None, :]).sum(axis=2)) ** 2
            outcomes[rows] = draw(weights, random.uniforms(keys[rows], FINAL_DRAW))
            vectors[rows] = bases[np.arange(len(bases)), outcomes[rows]]
    return {"final_outcomes": outcomes, "final_vectors": vectors}
