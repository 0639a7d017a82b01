"""What inference needs to know of records and their model, whatever they are records of."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.runtime.parallel import SHARED

T = TypeVar("T")

#: How Python and NumPy word a ValueError that comes from a θ of the wrong length.
_SHAPES = re.compile("unpack|broadcast|shape|dimension|with a sequence|is ambiguous")


class Evidence(NamedTuple):
    """What a check of the model rests on. Directions are the parameters, and then the faults."""

    faults: Sequence[str]
    score: Array  # along each direction
    seen: Array  # the sum of the products of the score's jumps
    expected: Array  # the same, with each term replaced by its mean given the past
    residuals: Array  # in the order of the record; given the past, each has mean 0
    variances: Array  # theirs, given the past
    surprise: float  # at least the chance of an event as unlikely as the least likely one
    normal: bool = False  # whether the residuals are independent and standard normal
    noisy: bool = False  # whether the model has channels that nobody observes


class Scores(NamedTuple):
    """For each run, at one θ."""

    information: Array  # (runs, p, p): the sum of the products of the score's increments
    score: Array  # (runs, p)
    left: Array  # (runs, p, p): the QFI of the conditional state at the end, or zeros


class Source(ABC):
    """The log-likelihood of each of some runs. ``rows`` are increasing numbers of runs.

    Attributes:
        sizes: The number of steps, clicks or bins in each run.
        unit: What those are called.
        overhead: Roughly the seconds that one θ takes, and ``pace`` those of each event. They
            set budgets, which a clock would make irreproducible.
        failure: The first error that was taken to mean a θ outside the domain.
    """

    sizes: Array
    unit = "steps"
    overhead, pace = 3e-4, 1e-8
    failure: Exception | None = None
    _sound: tuple[int, ...] | None = None  # the shape of a θ at which the model has worked

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        """Return ``(len(thetas), len(rows))``, with −inf outside the model's domain."""

    @abstractmethod
    def slopes(self, theta: Parameter, rows: Array, steps: Array | None = None) -> Array:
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
    def evidence(self, theta: Parameter) -> Evidence:
        """Return what `goodness` needs."""

    def careful(self, theta: Parameter, rows: Array, values: Array) -> Array:
        """Look again at any of these values that is −inf or in doubt, before a user sees it."""
        return values

    def obstacle(self, theta: Parameter) -> str:
        """Say which event is impossible at θ, if that can be told."""
        return ""

    def check(self, theta: Parameter) -> None:  # noqa: B027 - not every kind has a check
        """Warn if the records and the model do not seem meant for each other."""

    def inside(self, function: Callable[[Parameter], T], theta: Parameter) -> T | None:
        """Return a function of the model at θ, or None if θ is outside the model's domain.

        A model that is wrong everywhere, or a θ of the wrong shape, is still an error.
        """
        with SHARED:
            try:
                result = function(theta)
            except ValueError as error:
                if _is_slip(error) or not self._is_local(error, function, np.shape(theta)):
                    raise
                self.failure = self.failure or error
                return None
        self._sound = np.shape(theta)
        return result

    def _is_local(
        self, error: Exception, function: Callable[[Parameter], object], shape: tuple[int, ...]
    ) -> bool:
        if self._sound == shape or blames_domain(error):
            return True
        for guess in (0.5, 0.1, 1.0, 0.0, 1e-3, 10.0):
            try:
                function(np.full(shape, guess) if shape else guess)
            except ValueError:
                continue
            return True
        return False


def blames_domain(error: Exception) -> bool:
    """Say whether a model's error is put down to the value of θ."""
    return "outside the model's domain" in str(error) and not _is_slip(error)


def _is_slip(error: BaseException) -> bool:
    """Say whether the user's function failed for a reason that has nothing to do with θ's value."""
    if isinstance(error, MemoryError) or (cause := error.__cause__) is None:
        return isinstance(error, MemoryError)
    if isinstance(cause, TypeError | LookupError | NameError | AttributeError):
        return True
    return bool(_SHAPES.search(str(cause))) or _is_slip(cause)
