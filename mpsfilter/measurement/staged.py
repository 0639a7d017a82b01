"""Strategies that choose their later stages from the estimate so far."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Self, cast

import numpy as np

from mpsfilter._inputs import as_count, as_flag, as_real
from mpsfilter._types import BoxLike, Intervals
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.measurement.forecast import PROMPT
from mpsfilter.measurement.gauge import ENDLESS
from mpsfilter.measurement.strategies import (
    Leg,
    Lookahead,
    Retuning,
    RoughEstimate,
    RoughEstimates,
    Strategy,
    as_strategy,
    changed,
    in_order,
    next_leg,
    require_suited,
    set_fields,
)
from mpsfilter.numerics.box import as_box

Then = Callable[[RoughEstimate], Strategy] | Callable[[RoughEstimates], Strategy]


class _Staged(Strategy):
    first: Strategy
    bounds: BoxLike
    then: Then | None
    absorber: bool
    _names: tuple[str, ...]
    _parameters: Parameters | None = None  # of the model, once that is known

    def _check(self) -> None:
        if as_strategy(self.first, "first").measure_system:
            raise ValueError("first cannot have measure_system=True: the system must carry on")
        next_leg(self.first, 0, 2)  # not every strategy can be a stage
        if self.then is not None and not callable(self.then):
            raise TypeError(
                "then must be a function from the estimate to a strategy, such as "
                f"lambda theta: mf.Adaptive(theta), got {self.then!r}"
            )
        absorber = as_flag(self.absorber, "absorber")
        names = tuple(self.bounds) if isinstance(self.bounds, Mapping) else ()
        set_fields(self, bounds=as_box(self.bounds).intervals, absorber=absorber, _names=names)
        require_suited(self.first, self._shape, "first", "bounds")

    def _in_order(self, parameters: Parameters) -> Self:
        bounds, first = self.bounds, in_order(self.first, parameters)
        if self._names:
            named = zip(self._names, as_box(bounds).ends, strict=True)
            bounds = parameters.box(dict(named)).intervals
        return changed(self, first=first, bounds=bounds, _names=(), _parameters=parameters)

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(cast(Intervals, self.bounds))[:-1]

    def _retuning(self, steps: int) -> Retuning:
        bounds = cast(Intervals, self.bounds)
        then, first = self.then, self.first
        if then is None and isinstance(first, Lookahead) and (first.delay, first.hold) != PROMPT:
            then = partial(Lookahead, delay=first.delay, hold=first.hold)
        return Retuning(steps, bounds, then, self.absorber, self._parameters)


@dataclass(frozen=True, repr=False)
class TwoStage(_Staged):
    """The paper's protocol: make a rough estimate, then tune the filter to it.

    The rough estimate is the MLE of the first stage, rounded to a small part of its standard
    error. `mle` on the records uses both stages.

    Args:
        first: The strategy of the first stage.
        fraction: The share of the n steps that it takes, rounded to whole steps.
        bounds: The interval in which to seek the rough estimate, or one for each parameter.
        then: Any function from the rough estimate to the strategy of the second stage. Its
            argument is a float, or a vector, that also has a ``stderr``. By default it is
            `Adaptive`, and for a vector `Lookahead`, even if the bounds hold all but one: to use
            `Adaptive` then, hold them with `Model.fix`. After a ``first`` with a delay or a hold,
            the default is `Lookahead` with the same.
        absorber: Whether an absorber is at hand. The default ``then`` uses it if so.

    See also:
        `MultiStage`, which wastes less of a long run and needs no n.

    Examples:
        >>> strategy = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.25, (0.1, 0.3))
        >>> records = mf.simulate(mf.models.decay_qubit(), 0.2, strategy, 400, seed=1)
        >>> [stage.steps for stage in records.stages]
        [100, 300]
    """

    first: Strategy
    fraction: float
    bounds: BoxLike
    then: Then | None = None
    _: KW_ONLY
    absorber: bool = True

    def __post_init__(self) -> None:
        self._check()
        set_fields(self, fraction=as_real(self.fraction, "fraction"))
        if not 0 < self.fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1, got {self.fraction:g}")

    def _next(self, done: int, n: int) -> Leg | Retuning:
        if n == ENDLESS:
            raise ValueError("n must be given for TwoStage; MultiStage needs none")
        if n < 2:
            raise ValueError(f"n must be at least 2 for TwoStage, one step for each stage, got {n}")
        rough = min(max(round(self.fraction * n), 1), n - 1)
        return self.first._next(done, rough) if done < rough else self._retuning(n - done)


@dataclass(frozen=True, repr=False)
class MultiStage(_Staged):
    """Re-tune the filter to the running MLE, in stages that double in length.

    The stages do not depend on n, so this also runs online: see `Experiment`.

    Args:
        first: The strategy of the first stage.
        bounds: The interval in which to seek the estimates, or one for each parameter.
        then: As for `TwoStage`. It chooses the strategy of every stage but the first.
        absorber: For the default ``then``. With an absorber, it and the system are prepared anew
            for each stage. Without, the filter takes up the system's conditional state.
        first_steps: The length of the first stage.

    See also:
        `TwoStage`, and `study` to compare the two at your n.

    Examples:
        >>> strategy = mf.MultiStage(mf.Fixed(mf.bases.homodyne()), (0, 0.5), absorber=False)
        >>> records = mf.simulate(mf.models.decay_qubit(), 0.2, strategy, 1000, seed=1)
        >>> [stage.steps for stage in records.stages]
        [100, 200, 400, 300]
    """

    first: Strategy
    bounds: BoxLike
    then: Then | None = None
    _: KW_ONLY
    absorber: bool = True
    first_steps: int = 100

    def __post_init__(self) -> None:
        self._check()
        set_fields(self, first_steps=as_count(self.first_steps, "first_steps"))

    def _next(self, done: int, n: int) -> Leg | Retuning:
        if done < self.first_steps:
            return self.first._next(done, min(self.first_steps, n))
        return self._retuning(min(done + self.first_steps, n - done))


def retuning_of(strategy: Strategy) -> Retuning | None:
    """Return how a strategy chooses its later stages, if it does."""
    return strategy._retuning(1) if isinstance(strategy, _Staged) else None
