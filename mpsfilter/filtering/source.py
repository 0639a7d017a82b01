"""What inference needs to know of records and their model, whatever they are records of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import DomainError
from mpsfilter.filtering.tally import Evidence
from mpsfilter.numerics.box import Box
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.runtime.parallel import SHARED, cut, run

#: What sources of one model work out for given bounds, and keep for further records.
Kept = dict[Hashable, Any]


class Scores(NamedTuple):
    """For each run, at one θ."""

    information: Array  # (runs, p, p): the sum of the products of the score's increments
    score: Array  # (runs, p)
    left: Array  # (runs, p, p): the QFI of the conditional state at the end, or zeros


class Section(NamedTuple):
    """A source along one free parameter, in the quick form that a search needs.

    Attributes:
        source: Takes that parameter as its θ. It may be approximate.
        ruler: Bounds the information in some of its runs together. It ends where the domain does.
        doubts: Checks the approximation around some peaks. It yields the places among them where
            that fails, each set with a better section.
    """

    source: "Source"
    ruler: Callable[[Array], Ruler]
    doubts: Callable[[Array], Iterable[tuple[Array, "Section"]]]


class Source(ABC):
    """The log-likelihood of each of some runs. ``rows`` are increasing numbers of runs.

    Slopes are along some ``axes`` of θ.

    Attributes:
        sizes: The number of steps, clicks or bins in each run.
        unit: What those are called.
        width: How many values take no longer than one.
        divisible: Whether threads may share out the runs at one θ, each calling the model.
        patience: The seconds that a search may spend on what the ruler allows and no peak shows.
        failure: The first error that was taken to mean a θ outside the domain.
    """

    sizes: Array
    unit, width, divisible, patience = "steps", 1, True, 2.0
    failure: Exception | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    @abstractmethod
    def costs(self) -> tuple[float, float]:
        """Roughly the seconds for one θ, and for each event. A clock would be irreproducible."""

    @abstractmethod
    def at(self, theta: Parameter) -> Any:
        """Return the model at θ, as plain arrays, or raise a `DomainError`."""

    def inside(self, theta: Parameter) -> Any:
        """Return the same, or None if θ is outside the domain."""
        with SHARED:
            try:
                return self.at(theta)
            except DomainError as error:
                self.failure = self.failure or error
                return None

    @abstractmethod
    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        """Return ``(len(thetas), len(rows))``, with −inf outside the model's domain."""

    @abstractmethod
    def pairs(self, rows: Array, thetas: Array) -> Array:
        """Return the value of run ``rows[i]`` at the number ``thetas[i]``. Rows may repeat."""

    def threaded(self, threads: int, rows: Array, thetas: Array) -> Array:
        """Return `pairs`, with the values of θ shared among threads."""
        if threads == 1 or len(rows) <= self.width:
            return self.pairs(rows, thetas)
        values, which = np.empty(len(rows)), np.unique(thetas, return_inverse=True)[1] // self.width

        def task(share: range) -> None:
            own = (share.start <= which) & (which < share.stop)
            values[own] = self.pairs(rows[own], thetas[own])

        for _ in run(task, cut(np.ones(which.max() + 1), threads), threads):
            pass
        return values

    @abstractmethod
    def section(self, line: Box, kept: Kept) -> Section:
        """Return the runs within a box that has one free parameter."""

    @abstractmethod
    def peaks(self, line: Box, kept: Kept, threads: int, first: int) -> Array:
        """Return the `PEAK` of each run in such a box. Errors number them from ``first``."""

    def alike(self) -> Iterable[tuple[Array, "Source"]]:
        """Yield sets of runs with a source for each, whose values no other run affects at all."""
        return [(np.arange(len(self)), self)]

    @abstractmethod
    def slopes(
        self, theta: Parameter, rows: Array, axes: Array, steps: Array | None = None
    ) -> Array:
        """Return the value and then the gradient, for each row. ``steps`` is as for `jets_of`."""

    @abstractmethod
    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        """Return the sum so far at increasing shares of the events, ``(len(thetas), len(marks))``.

        The runs follow one another.
        """

    def times(self, marks: Array) -> Array:
        """Return the number of steps, or the time, at those marks."""
        return np.round(marks * self.sizes.sum())

    @abstractmethod
    def evidence(self, theta: Parameter, axes: Array) -> Evidence:
        """Return what `goodness` needs."""

    def careful(self, theta: Parameter, rows: Array, values: Array) -> Array:
        """Look again at any of these values that is −inf or in doubt, before a user sees it."""
        return values

    def obstacle(self, theta: Parameter) -> str:
        """Say which event is impossible at θ, if that can be told."""
        return ""

    def check(self, theta: Parameter) -> None:  # noqa: B027 - not every kind has a check
        """Warn if the records and the model do not seem meant for each other."""


def by_theta(thetas: Array) -> tuple[list[float], list[Array]]:
    """Return each distinct θ, and the places where it stands."""
    order = np.argsort(thetas, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(thetas[order])) + 1) if len(order) else []
    return [float(thetas[own[0]]) for own in places], places


def outside(line: Box, failure: Exception | None) -> DomainError:
    """Return the error for bounds in which a model works nowhere."""
    return DomainError(f"the model fails at every θ tried within the bounds {line}: {failure}")
