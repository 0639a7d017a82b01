"""Where a model is defined, and the errors that tell a θ outside from a mistake."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import plain
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Parameter

T = TypeVar("T")


class DomainError(ValueError):
    """θ is outside the model's domain, so a likelihood is 0 there."""


class MistakeError(ValueError):
    """The model fails for a reason that has nothing to do with the value of θ."""


class RefusalError(ValueError):
    """A user's function has raised an error that may be of either kind."""


class Domain:
    """A closed interval for θ, or one for each of its components. Ends may be infinite."""

    def __init__(self, limits: Any) -> None:
        pairs = (-np.inf, np.inf) if limits is None else plain(limits, "domain")
        try:
            ends = np.array(pairs, dtype=float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.ndim not in (1, 2) or ends.shape[-1] != 2 or not (ends.T[0] < ends.T[1]).all():
            raise ValueError(
                "domain must be a pair (low, high) with low < high, or one pair for each "
                f"parameter, got {limits!r}"
            )
        self.low, self.high = ends.T
        self.restricts = bool(np.isfinite(ends).any())

    def __str__(self) -> str:
        ends = zip(np.ravel(self.low), np.ravel(self.high), strict=True)
        return " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in ends)

    def check(self, theta: Parameter) -> None:
        """Refuse a θ that lies outside."""
        if self.low.ndim and np.shape(theta) != self.low.shape:
            raise MistakeError(
                f"theta must be a vector of {len(self.low)} parameters, got {show(theta)}"
            )
        if isinstance(theta, float) and float(self.low) <= theta <= float(self.high):
            return
        if self.restricts:
            inside = (self.low <= theta) & (theta <= self.high)
            if not (inside.all() if inside.ndim else inside):
                raise DomainError(f"θ = {show(theta)} is outside the model's domain, {self}")

    def guesses(self, shape: tuple[int, ...] | None = None) -> list[Parameter]:
        """Return values of θ at which a model is likely to be defined, of one shape or of any."""
        numbers = (0.5, 0.0, 0.1, 1.0, 1e-3, 1e-7, -0.5, 2.5, 10.0, 1e3, 1e6)
        points = [np.clip(number, self.low, self.high) for number in numbers]
        if np.isfinite([self.low, self.high]).all():
            points.insert(0, (self.low + self.high) / 2)
        if not self.low.ndim and shape is None:
            points += [np.full(size, point) for size in range(1, 9) for point in points[:4]]
        elif not self.low.ndim and shape:
            points = [np.full(shape, point) for point in points]
        return [as_parameter(point) for point in points]

    def anywhere(self, function: Callable[[Parameter], T]) -> T:
        """Return a function's value at the first guess that it accepts, to learn dimensions."""
        errors = []
        for theta in self.guesses():
            try:
                return function(theta)
            except ValueError as error:
                errors.append(error)
        raise ValueError(
            f"the model's dimensions are unknown, as it failed at every θ tried: {errors[0]}. "
            "If it is defined elsewhere, give its domain, or evaluate it once first"
        ) from errors[0]
