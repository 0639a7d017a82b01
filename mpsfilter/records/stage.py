"""A run of steps over which the apparatus stays as it is."""

from dataclasses import dataclass, replace

import numpy as np

from mpsfilter._inputs import Array

#: The type in which outcomes are kept.
OUTCOME = np.int32


@dataclass(frozen=True, eq=False)
class Tuning:
    """The settings of a filter in one stage: a table of S of them, and which one each record had.

    Attributes:
        index: ``(trajectories,)``, the row of the table for each trajectory.
        theta0: ``(S,)``, the values that the filter was tuned to.
        absorbers: ``(S, r k, r k)``, unitaries on absorber ⊗ unit, or ``None``.
        prepared: ``(S, d, r)``, the states that system ⊗ absorber were put in as the stage
            began. Present exactly when ``absorbers`` is.
    """

    index: Array
    theta0: Array
    absorbers: Array | None = None
    prepared: Array | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """What was measured in a run of steps. Exactly one of ``basis`` and ``vectors`` is set.

    Attributes:
        steps: The number of units measured.
        basis: ``(k, k)``, when every unit was measured in this one basis.
        vectors: ``(trajectories, steps, k)``, the basis vector of each outcome.
        tuning: How the filter was set, or ``None`` if no filter chose the bases.
    """

    steps: int
    basis: Array | None = None
    vectors: Array | None = None
    tuning: Tuning | None = None

    @property
    def unit_dimension(self) -> int:
        """The dimension k of a unit."""
        held = self.vectors if self.basis is None else self.basis
        assert held is not None
        return int(held.shape[-1])

    @property
    def theta0(self) -> Array | None:
        """The value that each trajectory's filter was tuned to, or ``None`` without a filter."""
        return None if self.tuning is None else self.tuning.theta0[self.tuning.index]

    def measured(self, outcomes: Array) -> Array:
        """Return ``(trajectories, steps, k)`` measured vectors, given the stage's outcomes."""
        if self.vectors is not None:
            return self.vectors
        assert self.basis is not None
        return np.take(self.basis.T, outcomes, axis=0)

    def select(self, rows: slice | Array) -> "Stage":
        """Return the stage of some of the trajectories."""
        return replace(
            self,
            vectors=None if self.vectors is None else self.vectors[rows],
            tuning=self.tuning and replace(self.tuning, index=self.tuning.index[rows]),
        )
