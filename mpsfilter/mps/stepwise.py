"""The records of an MPS under noise, or with several parameters: a source that takes steps."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.values import dynamics_at, stacked
from mpsfilter.filtering.costs import Costs
from mpsfilter.filtering.faults import EFFICIENCY
from mpsfilter.filtering.lanes import batches, propagate
from mpsfilter.filtering.steps import StepSource
from mpsfilter.filtering.tally import Evidence
from mpsfilter.kernels.batched.sites import Packed
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.source import StateSource, Tuned
from mpsfilter.mps.tangent import frame_of
from mpsfilter.records.records import Records

#: An optimiser's steps are made this much longer, for a family may be noisy.
_LONGER = 300


class StepwiseSource(StateSource):
    """A gauge that jumps allows no one model for all θ. So the state at each is a model anew."""

    @cached_property
    def _steps(self) -> Records:
        return self.readout.as_steps(self.records)

    @property
    def costs(self) -> tuple[float, float]:
        if self.series is not None or self.readout.is_whole:
            return super().costs
        return super().costs[0], 2e-7 + 2e-10 * max(map(len, frame_of(self.design).tensors)) ** 3

    def _log_probabilities(self, states: Iterable[Packed], rows: Array) -> Array:
        if self.readout.is_whole:
            return super()._log_probabilities(states, rows)
        steps, found = self._steps, [np.empty((len(rows), 0))]
        for model in map(self.readout.model_at, states):
            table = stacked([dynamics_at(model, 0.0, span=steps.n)])
            found.append(np.empty((len(rows), 1)))
            for some in batches(Costs.of(model, steps), steps, len(rows)):
                own = rows[some]
                found[-1][some, 0] = propagate(steps, table, 0 * own, own).log_likelihood
        return np.hstack(found)

    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        values = np.full((len(thetas), len(marks)), -np.inf)
        for j, theta in enumerate(thetas):
            if (state := self.inside(theta)) is not None:
                source = StepSource(self.readout.model_at(state), self._steps)
                values[j] = source.history([0.0], marks)[0]
        return values

    def _near(self, theta: Parameter) -> StepSource:
        return StepSource(self.readout.model_of(self.tangent_at(theta)), self._steps)

    def slopes(
        self, theta: Parameter, rows: Array, axes: Array, steps: Array | None = None
    ) -> Array:
        """For an optimiser, differences of values take far fewer calls than the state's slopes."""
        sums = np.zeros((len(rows), 1 + len(axes)))
        sums[:, 0] = self.values([theta], rows)[0]
        if not np.isfinite(sums).all():
            return sums
        if steps is None:
            sums[:, 1:] = self._near(theta).slopes(0 * theta, rows, axes)[:, 1:]
            return sums
        for j, (axis, step) in enumerate(zip(axes, _LONGER * steps, strict=True)):
            move = step * np.eye(np.size(theta))[axis] if np.ndim(theta) else float(step)
            rises = (self.values([theta + move, theta - move], rows) - sums[:, 0]).T * [1, -1]
            known = np.isfinite(rises)  # one side may be outside the domain
            sums[:, 1 + j] = rises.sum(axis=1, where=known) / known.sum(axis=1).clip(1) / step
        return sums

    def evidence(self, theta: Parameter, axes: Array) -> Evidence:
        """Faults of the bond would depend on its gauge. What stays is a decay of the sites."""
        return self._near(theta).evidence(0 * theta, axes, only=EFFICIENCY)


def source_for(tuned: Tuned, records: MPSRecords, vectors: Array | None = None) -> StateSource:
    """Return the source that suits an experiment."""
    plain = tuned.readout.is_whole and np.ndim(tuned.theta0) == 0
    return (StateSource if plain else StepwiseSource)(tuned, records, vectors)
