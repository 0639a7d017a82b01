"""The way through a strategy's stages, which simulations and laboratories share."""

import copy
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.access import as_model, timetable_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.schedule import changing_error, padded
from mpsfilter.dynamics.values import dynamics_at, stacked
from mpsfilter.filtering.lanes import of_system, propagate
from mpsfilter.inference.mle import Estimator
from mpsfilter.inference.results import Estimate, estimate_of
from mpsfilter.information.tangent import density_matrix
from mpsfilter.measurement.design import Design, Plan
from mpsfilter.measurement.gauge import ENDLESS
from mpsfilter.measurement.strategies import Leg, Retuning, Strategy, next_leg
from mpsfilter.records.records import assemble
from mpsfilter.records.stage import Stage, until
from mpsfilter.runtime.parallel import SHARED


class Workshop:
    """Makes designs and estimates for runs of n steps of a model, and keeps what it can reuse."""

    def __init__(self, model: Model, n: int) -> None:
        self.model, self._n = as_model(model), n
        self.estimator = Estimator(model, span=0 if n == ENDLESS else n)
        self._designs: dict[tuple[Plan, bool], Design] = {}

    def forget(self) -> None:
        """Drop all that was made."""
        self._designs.clear()
        self.estimator.kept.clear()

    def prepare(self, leg: Retuning) -> None:
        """Do now what a retuning needs, so that any fault shows early."""
        needs_absorber = leg.then is None and leg.absorber and np.ndim(leg.bounds) == 1
        if needs_absorber and timetable_of(self.model) is not None:
            raise changing_error(
                "The later stages have an absorber by default: give the strategy absorber=False, "
                "or then=mf.Lookahead"
            )
        self.estimator.prepare(leg.bounds)

    def design(self, plan: Plan, padded: bool = False) -> Design:
        with SHARED:
            if (plan, padded) not in self._designs:
                last = next(reversed(self._designs.values()), None)
                if last is not None and len(self._designs) * last.nbytes > 1e8:
                    self._designs.clear()
                self._designs[plan, padded] = Design(self.model, plan, padded, self._n)
            return self._designs[plan, padded]


class Setup(NamedTuple):
    """The apparatus of T trajectories as a stage begins."""

    steps: int
    designs: list[Design]
    which: Array  # (T,): the design of each trajectory
    memories: Array  # (T, …): the first state of each one's rule
    measure_system: bool


class _Span(NamedTuple):
    """Steps in which trajectory t follows ``strategies[which[t]]``."""

    steps: range
    strategies: list[Strategy]
    which: Array


class Course:
    """Says what T trajectories do next. The caller does it, and appends the result to `stages`."""

    def __init__(self, workshop: Workshop, strategy: Strategy, n: int, count: int) -> None:
        self._workshop = workshop
        self._spans = [_Span(range(n), [strategy], np.zeros(count, int))]  # each within the last
        self.stages: list[Stage] = []
        self._followed: tuple[Array, int, Array] | None = None  # θ₀, stages and the state then
        self._delay = 0  # of the last stage

    def forks(self, outcomes: Array) -> list[Array]:
        """Choose the next stage from all the outcomes so far. A failure loses nothing.

        Returns:
            The rows that share each kind of stage. If there are several, go on with `select`.
        """
        done = outcomes.shape[1]
        self._spans = [span for span in self._spans if done in span.steps]
        while True:
            legs, which = self._legs(done), self._spans[-1].which
            kinds = [leg if isinstance(leg, Retuning) else _kind(leg) for leg in legs]
            labels = np.array([kinds.index(kind) for kind in kinds])
            if labels.any() or not isinstance(legs[0], Retuning):
                return [np.flatnonzero(labels[which] == label) for label in np.unique(labels)]
            self._spans.append(self._retuned(legs[0], outcomes))

    def select(self, rows: Array) -> "Course":
        """Return the course of some of the trajectories."""
        course = copy.copy(self)
        course.stages, course._followed = [stage.select(rows) for stage in self.stages], None
        course._spans = []
        for steps, strategies, which in self._spans:
            used, which = np.unique(which[rows], return_inverse=True)
            course._spans.append(_Span(steps, [strategies[j] for j in used], which))
        return course

    def setup(self, outcomes: Array) -> Setup:
        """Return the stage that `forks` chose, which is of one kind."""
        done, n = outcomes.shape[1], self._spans[0].steps.stop
        legs, which = self._legs(done), self._spans[-1].which
        delay, hold = legs[0].timing
        if legs[0].measure_system and done + legs[0].steps < n:
            raise ValueError("then gave measure_system=True, but the system must carry on")
        # Absorbers that share a stage need one size, though their ranks may differ.
        designs = [self._workshop.design(leg.plan, len(self._spans) > 1) for leg in legs]
        if self.stages and designs[0].picker.follows_system:
            states = self._states(designs, which, outcomes[:, : max(done - delay, 0)])
            starts = [each.picker.start(states[which == j], done) for j, each in enumerate(designs)]
            memories = _joined(starts)[np.argsort(np.argsort(which, kind="stable"))]
        else:
            memories = _joined([x.picker.first(self._workshop.model)[None] for x in designs])[which]
        self._delay = delay
        steps = min(legs[0].steps + -(done + legs[0].steps) % hold, n - done)  # a hold is not cut
        return Setup(steps, designs, which, memories, legs[0].measure_system)

    def _legs(self, done: int) -> list[Any]:
        steps, strategies, _ = self._spans[-1]
        return [next_leg(strategy, done - steps.start, len(steps)) for strategy in strategies]

    def _retuned(self, leg: Retuning, outcomes: Array) -> _Span:
        """Choose from the outcomes that are known, to the last stage and to the one chosen."""
        done, delay = outcomes.shape[1], self._delay
        while True:
            if delay >= done:
                raise ValueError(
                    f"delay = {delay:,} leaves no outcome to tune to at step {done:,}. Make the "
                    "first stage longer than the delay"
                )
            strategies, which = self._chosen(leg, outcomes[:, : done - delay])
            if (longest := max(_delay_of(each, leg.steps) for each in strategies)) <= delay:
                return _Span(range(done, done + leg.steps), strategies, which)
            delay = longest

    def _chosen(self, leg: Retuning, outcomes: Array) -> tuple[list[Strategy], Array]:
        records = assemble(outcomes, until(self.stages, outcomes.shape[1]))
        peaks = self._workshop.estimator.peaks(records, leg.bounds)
        searched = self._workshop.estimator.prepare(leg.bounds)
        rough = _rounded(estimate_of(peaks), *np.transpose(searched))
        rough, which = np.unique(rough, axis=0, return_inverse=True)
        with SHARED:
            chosen = [leg.chosen(*row) for row in rough]
        numbers: dict[Strategy, int] = {}
        which = np.array([numbers.setdefault(each, len(numbers)) for each in chosen])[which.ravel()]
        return [*numbers], which

    def _states(self, designs: list[Design], which: Array, outcomes: Array) -> Array:
        """Return the system's conditional state at each trajectory's θ₀."""
        model, n = self._workshop.model, outcomes.shape[1]
        thetas, stages, states = np.array([x.theta0 for x in designs]), until(self.stages, n), None
        if not n:
            return np.array([density_matrix(model.initial_at(theta)) for theta in thetas])[which]
        followed, whole = self._followed, n == sum(stage.steps for stage in self.stages)
        if whole and followed is not None and np.array_equal(followed[0], thetas[which]):
            stages, states = stages[followed[1] :], followed[2]  # only these are new
        done = n - sum(stage.steps for stage in stages)
        with SHARED:
            table = stacked([dynamics_at(model, theta, span=n) for theta in thetas])
        records, rows = assemble(outcomes[:, done:], stages), np.arange(len(which))
        states = propagate(records, table, which, rows, states=states, done=done).states
        self._followed = (thetas[which], len(self.stages), states) if whole else None
        return of_system(states, model.dims[0])


def _kind(leg: Leg) -> Hashable:
    """Return what trajectories must agree on to go through a stage side by side."""
    plan = leg.plan
    passage = plan.prepared, plan.absorber_at is None
    return leg.steps, leg.measure_system, leg.timing, passage, plan.picker


def _delay_of(strategy: Strategy, steps: int) -> int:
    leg = next_leg(strategy, 0, steps)
    return leg.timing.delay if isinstance(leg, Leg) else 0


def _joined(memories: list[Array]) -> Array:
    """Stack the states of rules. One that has fallen back to a fixed basis has no forecasts."""
    rows = max(each.shape[1] for each in memories)
    return np.concatenate([padded(each, 1, rows) for each in memories])


def _rounded(estimate: Estimate, low: Parameter, high: Parameter) -> Array:
    """Return rows of an estimate and its error, coarse enough for trajectories to share a design.

    The estimate moves to the middle of a cell at most a quarter of its error wide. That adds at
    most 0.5% to its variance, and keeps it off the bounds, where models are often singular. Cells
    in several dimensions are far more numerous, so there they may be as wide as the error.
    """
    width = high - low
    held = width == 0  # which keeps its value, and the error 0
    depth = np.log2(np.clip(width / (estimate.stderr + held), math.sqrt(12), 2.0**38))
    cells = 2.0 ** np.ceil(depth + (2 if np.count_nonzero(width) == 1 else 0))
    cell = np.minimum(np.floor((estimate.theta - low) / (width + held) * cells), cells - 1)
    stderr = width * 2.0 ** (-np.ceil(8 * depth) / 8)
    return np.stack([low + width * (cell + 0.5) / cells, stderr], axis=1)
