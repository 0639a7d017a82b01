"""Run any strategy in a laboratory, one unit at a time."""

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_count
from mpsfilter._types import Array, BoxLike, Parameter
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.access import as_model, parameters_of, timetable_of
from mpsfilter.dynamics.model import Model
from mpsfilter.experiments.course import Course, Workshop
from mpsfilter.inference.mle import mle
from mpsfilter.inference.results import Estimate
from mpsfilter.measurement.filter import Stepper, stage_so_far
from mpsfilter.measurement.gauge import ENDLESS
from mpsfilter.measurement.staged import retuning_of
from mpsfilter.measurement.strategies import Strategy, in_order
from mpsfilter.records.records import Records, assemble
from mpsfilter.records.stage import OUTCOME

_NO_FINAL = "strategy has measure_system=True: use MeasurementFilter for that"


class Experiment(Summarised):
    """A strategy in progress: ask for a basis, report the outcome, and read the estimate.

    With an absorber, each new stage needs the lab to install `absorber` and to prepare
    ``absorber.state``. `stage` says when.

    Args:
        model: The system, with any imperfections.
        strategy: How to measure. For a final measurement of the system, use `MeasurementFilter`.
        n: The number of steps. Only `TwoStage` needs it, and a filter for a model that changes in
            time and does not repeat.

    See also:
        `simulate` runs the same strategy on a simulated system.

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
        self._strategy = strategy = in_order(strategy, parameters_of(as_model(model)))
        if strategy.measure_system:
            raise ValueError(_NO_FINAL)
        self._n, timetable = ENDLESS if n is None else as_count(n, "n"), timetable_of(model)
        if timetable is not None and timetable.length is not None:
            timetable.schedule(self._n if n else 0)
            self._n = min(self._n, timetable.length)
        self._workshop, self._bounds = Workshop(model, self._n), getattr(strategy, "bounds", None)
        if (retuning := retuning_of(strategy)) is not None:
            self._workshop.prepare(retuning)
        self._course = Course(self._workshop, strategy, self._n, 1)
        self._outcomes: list[int] = []
        self._end = 0  # of the stage
        self._current()

    def _current(self) -> Stepper:
        """Return the next unit's picker. Tuning waits until now, so it cannot lose an outcome."""
        if len(self._outcomes) == self._end:
            if self._end == self._n:
                raise ValueError(f"the experiment is over: all n = {self._n:,} steps are measured")
            if self._bounds is not None:
                self._workshop.forget()  # a constant in the user's function may have changed
            self._course.forks(outcomes := np.array([self._outcomes], OUTCOME))
            if (setup := self._course.setup(outcomes)).measure_system:
                raise ValueError(_NO_FINAL)
            self._design, k = setup.designs[0], self._workshop.model.dims[1]
            self._stepper = Stepper(self._design, k, setup.memories[0], self._end)
            self._end += setup.steps
        return self._stepper

    @property
    def basis(self) -> Array:
        """The basis for the next unit: a ``(k, k)`` unitary whose columns are the vectors."""
        return self._current().basis

    def update(self, outcome: int) -> None:
        """Take in that the unit was found in column ``outcome`` of `basis`."""
        self._current().update(outcome)
        self._outcomes.append(int(outcome))
        if len(self._outcomes) == self._end < self._n:
            self._course.stages.append(stage_so_far(self._stepper))

    @property
    def steps(self) -> int:
        """The number of units measured so far."""
        return len(self._outcomes)

    @property
    def stage(self) -> int:
        """The number of the stage that the next unit belongs to, from 0."""
        return len(self._course.stages)

    @property
    def theta0(self) -> Parameter | None:
        """The value that the next unit's filter or absorber is tuned to, or ``None``."""
        if self.steps < self._n:
            self._current()
        return self._design.theta0

    @property
    def absorber(self) -> Absorber | None:
        """The absorber that the next unit must pass, or ``None``."""
        return (self._stepper if self.steps == self._n else self._current()).absorber

    def records(self) -> Records:
        """Return all that has been measured."""
        if not self._outcomes:
            raise ValueError("the experiment has no records yet: call update first")
        stages = self._course.stages
        if sum(stage.steps for stage in stages) < self.steps:
            stages = [*stages, stage_so_far(self._stepper)]
        outcomes = np.array([self._outcomes], OUTCOME)
        return assemble(outcomes, stages, system_dimension=self._workshop.model.dims[0])

    def estimate(self, bounds: BoxLike | None = None) -> Estimate:
        """Return the MLE from all outcomes so far, within ``bounds`` or else the strategy's."""
        if (bounds := self._bounds if bounds is None else bounds) is None:
            raise ValueError("bounds must be given, since the strategy has none")
        return mle(self._workshop.model, self.records(), bounds, threads=1)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"strategy": repr(self._strategy), "steps": f"{self.steps:,}"}
        return "Experiment", rows | {"stage": str(self.stage)}
