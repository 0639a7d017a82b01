"""A run of steps over which the apparatus stays as it is."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array

#: The type in which outcomes are kept.
OUTCOME = np.int32


@dataclass(frozen=True, eq=False)
class Settings:
    """A few settings that many trajectories share: trajectory t had ``values[index[t]]``."""

    values: Array
    index: Array


class Tuning(NamedTuple):
    """The three settings of a stage as one table, which is how files hold them."""

    index: Array  # type: ignore[assignment]
    theta0: Array
    absorbers: Array | None = None
    prepared: Array | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """How the state was prepared, what the units passed through, and what they were found in.

    Attributes:
        steps: The number of units measured.
        basis: ``(k, k)``, when every unit was measured in this one basis.
        vectors: Otherwise ``(trajectories, steps, k)``, the basis vector of each outcome.
        tuned: The θ₀ that a filter or an absorber was tuned to, if there was one.
        absorber: Unitaries ``(r k, r k)`` on absorber ⊗ unit, or ``None``.
        prepared: States ``(d, r)`` of system ⊗ absorber, or ``None`` if the state carried on.
    """

    steps: int
    basis: Array | None = None
    vectors: Array | None = None
    tuned: Settings | None = None
    absorber: Settings | None = None
    prepared: Settings | None = None

    @property
    def settings(self) -> dict[str, Settings]:
        """Those of ``tuned``, ``absorber`` and ``prepared`` that are present, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Settings)}

    @property
    def tuning(self) -> Tuning | None:
        """The same as one table."""
        return None if self.tuned is None else _as_table(self.tuned, self.absorber, self.prepared)

    @property
    def unit_dimension(self) -> int:
        """The dimension k of a unit."""
        return self.measured(np.zeros((1, 0), int)).shape[-1]

    @property
    def theta0(self) -> Array | None:
        """The value that each trajectory was tuned to, or ``None``."""
        return None if self.tuned is None else self.tuned.values[self.tuned.index]

    def measured(self, outcomes: Array) -> Array:
        """Return ``(trajectories, steps, k)`` measured vectors, given the stage's outcomes."""
        if self.vectors is not None:
            return self.vectors
        assert self.basis is not None
        return np.take(self.basis.T, outcomes, axis=0)

    def select(self, rows: slice | Array) -> "Stage":
        """Return the stage of some of the trajectories."""
        parts: dict[str, Any] = {
            name: Settings(each.values, each.index[rows]) for name, each in self.settings.items()
        }
        return replace(self, vectors=None if self.vectors is None else self.vectors[rows], **parts)


def by_stage(outcomes: Array, stages: Sequence[Stage]) -> Iterator[tuple[Stage, Array]]:
    """Yield each stage with its own columns of the outcomes."""
    start = 0
    for stage in stages:
        yield stage, outcomes[:, start : start + stage.steps]
        start += stage.steps


def until(stages: Sequence[Stage], steps: int) -> list[Stage]:
    """Return the stages of the first so many steps."""
    kept = []
    for stage in stages:
        if (own := min(stage.steps, steps)) > 0:
            vectors = None if stage.vectors is None else stage.vectors[:, :own]
            kept.append(stage if own == stage.steps else replace(stage, steps=own, vectors=vectors))
        steps -= own
    return kept


def absorber_levels(stages: Iterable[Stage]) -> int:
    """Return the most levels that an absorber has in any of the stages, or 1 if there is none."""
    return max((stage.prepared.values.shape[2] for stage in stages if stage.prepared), default=1)


def settings_of(index: Array, *tables: Array | None) -> list[Settings | None]:
    """Return a `Tuning`'s columns as the last three arguments of `Stage`."""
    return [None if table is None else Settings(table, index) for table in tables]


@lru_cache(maxsize=1)  # so that successive stages with the same settings are saved once
def _as_table(tuned: Settings, *others: Settings | None) -> Tuning:
    return Tuning(tuned.index, tuned.values, *(None if x is None else x.values for x in others))
