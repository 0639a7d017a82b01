"""Strategies that choose their later stages from the estimate so far."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from mpsfilter._inputs import as_bounds, as_count, as_flag, as_real
from mpsfilter._types import Bounds
from mpsfilter.measurement.strategies import (
    ENDLESS,
    Leg,
    Retuning,
    RoughEstimate,
    Strategy,
    as_strategy,
)


@dataclass(frozen=True, repr=False)
class TwoStage(Strategy):
    """The paper's protocol: make a rough estimate, then tune the filter to it.

    The rough estimate is the MLE of the first stage, rounded to a small part of its standard
    error. `mle` on the records uses both stages.

    Args:
        first: The strategy of the first stage.
        fraction: The share of the n steps that it takes, rounded to whole steps.
        bounds: The interval in which to seek the rough estimate.
        then: Any function from the rough estimate to the strategy of the second stage. Its
            argument is a float that also has a ``stderr``. By default it is `Adaptive`.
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
    bounds: Bounds
    then: Callable[[RoughEstimate], Strategy] | None = None
    _: KW_ONLY
    absorber: bool = True

    def __post_init__(self) -> None:
        _check_retuning(self)
        self._set(fraction=as_real(self.fraction, "fraction"))
        if not 0 < self.fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1, got {self.fraction:g}")

    def _next(self, done: int, n: int) -> Leg | Retuning:
        if n == ENDLESS:
            raise ValueError("n must be given for TwoStage; MultiStage needs none")
        if n < 2:
            raise ValueError(f"n must be at least 2 for TwoStage, one step for each stage, got {n}")
        rough = min(max(round(self.fraction * n), 1), n - 1)
        return (
            self.first._next(done, rough)
            if done < rough
            else Retuning(n - done, as_bounds(self.bounds), self.then, self.absorber)
        )


@dataclass(frozen=True, repr=False)
class MultiStage(Strategy):
    """Re-tune the filter to the running MLE, in stages that double in length.

    The stages do not depend on n, so this also runs online: see `Experiment`.

    Args:
        first: The strategy of the first stage.
        bounds: The interval in which to seek the estimates.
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
    bounds: Bounds
    then: Callable[[RoughEstimate], Strategy] | None = None
    _: KW_ONLY
    absorber: bool = True
    first_steps: int = 100

    def __post_init__(self) -> None:
        _check_retuning(self)
        self._set(first_steps=as_count(self.first_steps, "first_steps"))

    def _next(self, done: int, n: int) -> Leg | Retuning:
        if done < self.first_steps:
            return self.first._next(done, min(self.first_steps, n))
        return Retuning(
            min(done + self.first_steps, n - done), as_bounds(self.bounds), self.then, self.absorber
        )


def _check_retuning(strategy: TwoStage | MultiStage) -> None:
    if as_strategy(strategy.first, "first").measure_system:
        raise ValueError("first cannot have measure_system=True: the system must carry on")
    if strategy.then is not None and not callable(strategy.then):
        raise TypeError(
            "then must be a function from the estimate to a strategy, such as "
            f"lambda theta: mf.Adaptive(theta), got {strategy.then!r}"
        )
    absorber = as_flag(strategy.absorber, "absorber")
    strategy._set(bounds=as_bounds(strategy.bounds), absorber=absorber)
