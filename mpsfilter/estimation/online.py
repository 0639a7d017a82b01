"""Run any strategy in a laboratory, one unit at a time."""

from typing import Any

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import Array, as_bounds, as_count, as_outcome
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import as_model
from mpsfilter.estimation.results import Estimate
from mpsfilter.estimation.tuner import Setting, Tuner
from mpsfilter.measurement.filter import MeasurementFilter
from mpsfilter.measurement.strategies import ENDLESS, Strategy, as_strategy
from mpsfilter.records.records import OUTCOME, Records
from mpsfilter.records.stage import Stage


class Experiment(Summarised):
    """A strategy in progress: ask for a basis, report the outcome, and read the estimate.

    With an absorber, each new stage needs the lab to install `absorber` and to prepare
    ``absorber.state``. `stage` says when.

    Args:
        model: The system, with any imperfections.
        strategy: How to measure. For a final measurement of the system, use `MeasurementFilter`.
        n: The number of steps. Only `TwoStage` needs it.

    Examples:
        >>> strategy = mf.MultiStage(mf.Fixed(mf.bases.homodyne()), (0, 0.5), absorber=False)
        >>> experiment = mf.Experiment(mf.models.decay_qubit(), strategy)
        >>> for outcome in np.random.default_rng(1).integers(2, size=350):
        ...     basis = experiment.basis  # in a lab: measure in this basis
        ...     experiment.update(outcome)
        >>> experiment.stage, experiment.estimate().theta.shape
        (2, (1,))
    """

    def __init__(self, model: Model, strategy: Strategy, n: int | None = None) -> None:
        self._tuner, self._strategy = Tuner(as_model(model)), as_strategy(strategy)
        if strategy.measure_system:
            raise ValueError("strategy has measure_system=True: use MeasurementFilter for that")
        self._n = ENDLESS if n is None else as_count(n, "n")
        self._bounds = getattr(strategy, "bounds", None)
        if self._bounds is not None:
            self._tuner.estimator(self._bounds)
        self._legs = strategy._legs(self._n)
        self._leg = next(self._legs)
        self._tuner.check(self._leg)
        self._outcomes: list[int] = []
        self._stages: list[Stage] = []  # the finished ones
        self._setting: Setting | None = None
        self._filter: MeasurementFilter | None = None
        self._taken, self._ready = 0, False  # steps in this stage; whether its filter is tuned

    def _current(self) -> MeasurementFilter | None:
        """Return the next unit's filter. Tuning waits until now, so it cannot lose an outcome."""
        if self.steps == self._n:
            raise ValueError(f"the experiment is over: all n = {self._n:,} steps are measured")
        if self._taken == self._leg.steps:
            self._stages.append(self._open_stage())
            self._leg, self._taken, self._ready = next(self._legs), 0, False
        if not self._ready and self._leg.basis is None:
            outcomes = np.array([self._outcomes], OUTCOME)
            self._setting = self._tuner.tune(self._leg, outcomes, self._stages, self._setting)
            design, kets = self._setting.designs[0], self._setting.kets[0]
            self._filter = MeasurementFilter._from_design(self._tuner.model, design, kets)
        self._ready = True
        return self._filter

    def _open_stage(self) -> Stage:
        if self._filter is None:
            return Stage(self._taken, basis=self._leg.basis)
        return self._filter.records().stages[0]

    @property
    def basis(self) -> Array:
        """The basis for the next unit: a ``(k, k)`` unitary whose columns are the vectors."""
        current = self._current()
        return np.array(self._leg.basis) if current is None else current.basis

    def update(self, outcome: int) -> None:
        """Take in that the unit was found in column ``outcome`` of `basis`."""
        outcome = as_outcome(outcome, self._tuner.model.dims[1])
        if (current := self._current()) is not None:
            current.update(outcome)
        self._outcomes.append(outcome)
        self._taken += 1

    @property
    def steps(self) -> int:
        """The number of units measured so far."""
        return len(self._outcomes)

    @property
    def stage(self) -> int:
        """The number of the stage that the next unit belongs to, from 0."""
        return len(self._stages) + (self._taken == self._leg.steps and self.steps < self._n)

    @property
    def theta0(self) -> float | None:
        """The value that the next unit's filter is tuned to, or ``None`` in a fixed basis."""
        current = self._filter if self.steps == self._n else self._current()
        return None if current is None else current.theta0

    @property
    def absorber(self) -> Absorber | None:
        """The absorber that the next unit must pass, or ``None``."""
        current = self._filter if self.steps == self._n else self._current()
        return None if current is None else current.absorber

    def records(self) -> Records:
        """Return all that has been measured."""
        if not self._outcomes:
            raise ValueError("the experiment has no records yet: call update first")
        stages = [*self._stages, self._open_stage()] if self._taken else self._stages
        outcomes = np.array([self._outcomes], OUTCOME)
        return Records._assemble(outcomes, stages, system_dimension=self._tuner.model.dims[0])

    def estimate(self, bounds: Any = None) -> Estimate:
        """Return the MLE from all outcomes so far, within ``bounds`` or else the strategy's."""
        if bounds is None and self._bounds is None:
            raise ValueError("bounds must be given, since the strategy has none")
        bounds = as_bounds(self._bounds if bounds is None else bounds)
        return self._tuner.estimator(bounds)(self.records())

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"strategy": repr(self._strategy), "steps": f"{self.steps:,}"}
        return "Experiment", rows | {"stage": str(self.stage)}
