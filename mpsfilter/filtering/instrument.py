"""How events move the conditional state, under a model at one θ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.values import Dynamics
from mpsfilter.filtering.faults import Faults
from mpsfilter.kernels.tabulated.products import Program, multiply
from mpsfilter.numerics.jets import Arrays
from mpsfilter.runtime.parallel import interruptibly

NO_PATH = np.zeros((0, 0, 0))


class Stretch(NamedTuple):
    """Events, in pieces that each carry on from one of some states."""

    owners: Array  # (pieces,): the state of each
    offsets: Array  # (pieces + 1,): where they begin and end
    codes: Array  # (events,): whole numbers, whose meaning is the instrument's
    values: Array  # (events, …): likewise

    def cut(self, places: Array) -> "Stretch":
        """Return the same events, with further pieces that begin at these places."""
        offsets = np.union1d(self.offsets, places)
        owners = self.owners[np.searchsorted(self.offsets, offsets[:-1], "right") - 1]
        return Stretch(owners, offsets, self.codes, self.values)


def singly(codes: Array, values: Array) -> Stretch:
    """Return events that each act on a state of their own."""
    return Stretch(np.arange(len(codes)), np.arange(len(codes) + 1), codes, values)


class Instrument(ABC):
    """The maps of one kind of event. States are the real vectors of `coordinates`.

    A small system is *tabulated*: its maps become matrices, which a kernel multiplies. A large one
    has a kernel of its own, which applies operators to the state and forms no such matrix.

    Attributes:
        size: The length of a state.
        pure: Whether states are kets.
        faults: Those that `describe` knows.
        pace: Roughly the seconds that an event takes, and ``overhead`` those that a θ does.
        word: How many events `encoded` makes into one.
    """

    size: int
    pure: bool
    tabulated: bool
    faults: Sequence[str]
    pace: float
    overhead, word = 3e-4, 1

    @abstractmethod
    def describe(self, dynamics: Dynamics, faults: Faults) -> Arrays:
        """Return all that depends on θ, as smoothly as possible. The first state comes first."""

    @abstractmethod
    def prepare(self, jets: Sequence[Arrays]) -> Sequence[Any]:
        """Work out what `advance` needs, from jets of descriptions at some θ."""

    @abstractmethod
    def program(self, ready: Any, codes: Array, values: Array) -> tuple[Array, Program]:
        """Return the table and the program for these events."""

    @abstractmethod
    def untabulated(self, ready: Any, stretch: Stretch, states: Array, path: Array) -> Array:
        """Do what `advance` does, with no table."""

    def encoded(self, stretch: Stretch) -> Stretch:
        """Return the same pieces in a form that `advance` takes more quickly, at any θ."""
        return stretch

    def has_table(self, ready: Any) -> bool:
        """Say whether `program` is the way to go."""
        return self.tabulated

    @cached_property
    def trace(self) -> Array:
        """The vector that takes a density matrix to its trace."""
        return np.zeros(0) if self.pure else np.eye(math.isqrt(self.size)).ravel()

    def advance(self, ready: Any, stretch: Stretch, states: Array, path: Array = NO_PATH) -> Array:
        """Do what `multiply` does, by either way."""
        owners, offsets, codes, values = stretch
        if self.has_table(ready):
            table, program = self.program(ready, codes, values)
            return multiply(table, program, (owners, offsets), states, self.trace, path)
        return interruptibly(lambda: self.untabulated(ready, stretch, states, path))
