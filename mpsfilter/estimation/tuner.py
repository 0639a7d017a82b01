"""Set the filter for the next stage, from the records so far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import Array
from mpsfilter.dynamics.model import Model
from mpsfilter.estimation.likelihood import Estimator
from mpsfilter.estimation.parallel import SHARED
from mpsfilter.estimation.propagation import propagate
from mpsfilter.estimation.results import Estimate
from mpsfilter.measurement.design import Design, dominant, initial_ket
from mpsfilter.measurement.strategies import Leg
from mpsfilter.records.records import Records
from mpsfilter.records.stage import Stage


class Setting(NamedTuple):
    """The filters of T trajectories as a stage begins."""

    designs: list[Design]
    which: Array  # (T,): the design of each trajectory
    kets: Array  # (T, 2, D): ψ and v
    conditional: Array | None = None  # the system's state at θ₀, if the filter took that up


class Tuner:
    """Designs filters and estimators for one model, and keeps them for reuse."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._designs: dict[tuple[float, bool, bool], Design] = {}
        self._estimators: dict[tuple[float, float], Estimator] = {}

    def estimator(self, bounds: tuple[float, float]) -> Estimator:
        with SHARED:
            if bounds not in self._estimators:
                self._estimators[bounds] = Estimator(self.model, bounds)
            return self._estimators[bounds]

    def design(self, theta0: float, leg: Leg) -> Design:
        # Absorbers that share a stage need one size, though their ranks may differ.
        key = theta0, leg.absorber, leg.bounds is not None
        with SHARED:
            if key not in self._designs:
                if len(self._designs) * (self.model.dims[0] * self.model.dims[1]) ** 2 > 2e6:
                    self._designs.clear()
                self._designs[key] = Design(self.model, *key)
            return self._designs[key]

    def check(self, leg: Leg) -> None:
        """Raise now what can be known to go wrong with this leg."""
        k = self.model.dims[1]
        if leg.basis is not None and len(leg.basis) != k:
            raise ValueError(
                f"basis has {len(leg.basis)} vectors, but the model's units have dimension {k}; "
                f"the named bases take it as k, as in bases.counting(k={k})"
            )
        if leg.theta0 is not None:
            self.design(leg.theta0, leg)
        if leg.bounds is not None:
            self.estimator(leg.bounds)

    def tune(
        self, leg: Leg, outcomes: Array, stages: Sequence[Stage], last: Setting | None
    ) -> Setting:
        """Return the setting for a leg that follows ``stages``, the last of which had ``last``."""
        count = len(outcomes)
        if leg.bounds is None:
            thetas = np.full(count, leg.theta0)
        else:
            estimate = self.estimator(leg.bounds)(Records._assemble(outcomes, stages))
            thetas = _rounded(estimate, *leg.bounds)
        distinct, index = np.unique(thetas, return_inverse=True)
        designs = [self.design(theta0, leg) for theta0 in distinct.tolist()]
        if leg.absorber:
            kets = np.concatenate([design.start() for design in designs])
            return Setting(designs, index, kets[index])

        conditional = None
        if stages:
            if leg.bounds is None and last is not None and last.conditional is not None:
                # A restart: θ₀ has not changed, so only the last stage is new.
                outcomes, stages = outcomes[:, -stages[-1].steps :], stages[-1:]
                conditional = last.conditional
            with SHARED:
                table = np.array([self.model.branches(theta0) for theta0 in distinct.tolist()])
            records, rows = Records._assemble(outcomes, stages), np.arange(count)
            conditional = propagate(self.model, records, table, index, rows, states=conditional)[2]
            states = _nearest_kets(conditional, self.model.dims[0])
        else:
            states = np.tile(initial_ket(self.model), (count, 1))
        kets = np.empty((count, 2, states.shape[1]), complex)
        for number, design in enumerate(designs):
            kets[index == number] = design.start(states[index == number])
        return Setting(designs, index, kets, conditional)


def _rounded(estimate: Estimate, low: float, high: float) -> Array:
    """Move each estimate to the middle of a cell, at most a quarter of its standard error wide.

    That adds at most 0.5% to its variance. In return, trajectories share a few designs, and no
    filter is tuned to a bound, where models are often singular.
    """
    cells = 2.0 ** np.ceil(np.log2(np.clip(4 * (high - low) / estimate.stderr, 16, 2.0**40)))
    cell = np.minimum(np.floor((estimate.theta - low) / (high - low) * cells), cells - 1)
    return low + (high - low) * (cell + 0.5) / cells


def _nearest_kets(states: Array, d: int) -> Array:
    """Return kets of the system alone, for states that may be mixed or hold an idle absorber."""
    count, columns, size = states.shape
    if columns == 1 and size == d:
        return states[:, 0]
    if columns == 1:
        return np.linalg.svd(states.reshape(count, d, -1))[0][:, :, 0]
    joint = states.swapaxes(1, 2).reshape(count, d, size // d, d, size // d)
    return dominant(joint.trace(axis1=2, axis2=4))
