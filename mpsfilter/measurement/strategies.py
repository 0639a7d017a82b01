"""Strategies: small immutable descriptions of how to measure a stream of units."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import (
    as_bases,
    as_count,
    as_flag,
    as_padded_bases,
    as_parameter,
    as_reals,
    frozen,
)
from mpsfilter._types import Array, Basis, Intervals, Numbers, Parameter, Theta
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.measurement.cost import as_weights
from mpsfilter.measurement.design import Plan
from mpsfilter.measurement.forecast import PROMPT, Timing
from mpsfilter.measurement.pickers import AbsorbedFilter, BareFilter, Constant
from mpsfilter.measurement.tuning import lookahead_filter

_SEVERAL = (
    "For several parameters use Lookahead with a vector theta0, or for one quantity among them "
    "the model that qfi_matrix(model, theta).model_for gives"
)


class Leg(NamedTuple):
    """The next stage of a run."""

    steps: int
    plan: Plan
    measure_system: bool = False
    timing: Timing = PROMPT


class Retuning(NamedTuple):
    """Steps whose strategy is chosen from the estimate so far, by `chosen`."""

    steps: int
    bounds: Intervals
    then: "Callable[[Any], Strategy] | None"
    absorber: bool
    parameters: Parameters | None  # of the model, once that is known

    def chosen(self, theta: Parameter, stderr: Parameter) -> "Strategy":
        """Return the strategy for these steps."""
        if np.ndim(theta):
            estimate: RoughEstimate | RoughEstimates = RoughEstimates(theta, stderr)
        else:
            estimate = RoughEstimate(float(theta), float(stderr))
        if self.then is None:
            single = isinstance(estimate, float)
            return Adaptive(float(theta), absorber=self.absorber) if single else Lookahead(theta)
        try:
            strategy = self.then(estimate)
        except Exception as error:
            raise ValueError(
                f"then failed at the estimate {show(theta) if np.ndim(theta) else f'{theta:g}'}: "
                f"{type(error).__name__}: {error}"
            ) from error
        strategy = in_order(strategy, self.parameters or Parameters(), "the result of then")
        leg = strategy._next(0, self.steps)
        require_suited(strategy, np.shape(theta), "the result of then", "bounds")
        if not self.absorber and isinstance(leg, Leg) and leg.plan.absorber_at is not None:
            raise ValueError(f"then gave {strategy!r}, which has an absorber, but absorber=False")
        return strategy


class RoughEstimate(float):
    """What ``then`` is given: the estimate so far as a number, with its standard error.

    Both are rounded a little, so that many trajectories can share a strategy.

    Attributes:
        theta: The same as a plain float. It is never on a bound.
        stderr: Its standard error, but no more than that of a uniform guess within the bounds.
    """

    def __new__(cls, theta: float, stderr: float = math.nan) -> Self:
        return super().__new__(cls, theta)

    def __init__(self, theta: float, stderr: float = math.nan) -> None:
        self.theta, self.stderr = theta, stderr


class RoughEstimates(np.ndarray):
    """The same for several parameters: a vector, whose ``stderr`` is a vector too."""

    theta: Array
    stderr: Array

    def __new__(cls, theta: Parameter, stderr: Parameter) -> Self:
        self = np.array(theta, float).view(cls)
        self.theta, self.stderr = np.array(theta, float), np.array(stderr, float)
        return self


class Strategy:
    """The common type of all strategies. Two of a kind are equal if their fields are."""

    measure_system: bool = False
    _names: tuple[str, ...] = ()  # of the parameters, if a dictionary gave them

    def _in_order(self, parameters: Parameters) -> Self:
        """Return the same strategy, with its parameters in the order of a model's."""
        if self._names:
            parameters.order(self._names, "the strategy")
        return self

    def _next(self, done: int, n: int) -> Leg | Retuning:
        """Return what follows the first ``done`` of n steps."""
        raise NotImplementedError

    @property
    def _shape(self) -> tuple[int, ...] | None:
        """The shape of the θ that it is for, or None if it suits any."""
        return None

    def _values(self) -> tuple[Any, ...]:
        fields = fields_of(self).values()
        values = ((x.shape, *x.ravel().tolist()) if isinstance(x, Array) else x for x in fields)
        return self._names, *values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def __repr__(self) -> str:
        given = {name: x for name, x in fields_of(self).items() if name != "then" or x is not None}
        texts = (f"{name}={getattr(x, '__name__', None) or repr(x)}" for name, x in given.items())
        return f"{type(self).__name__}({', '.join(texts)})"


def fields_of(strategy: Strategy) -> dict[str, Any]:
    """Return the public attributes of a strategy."""
    return {name: value for name, value in vars(strategy).items() if name[0] != "_"}


def changed(strategy: Any, **fields: Any) -> Any:
    """Return a copy of a strategy with other fields."""
    set_fields(other := copy.copy(strategy), **fields)
    return other


def _unnamed(strategy: Strategy, theta: Any) -> Any:
    """Return the numbers of a θ that may be a dictionary. The strategy keeps their names."""
    if not isinstance(theta, Mapping):
        return theta
    set_fields(strategy, _names=tuple(theta))
    return [*theta.values()] if len(theta) != 1 else next(iter(theta.values()))


def set_fields(strategy: Strategy, **fields: Any) -> None:
    """Set the fields of a frozen strategy as it is made."""
    vars(strategy).update(fields)


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Strategy):
    """Measure every unit in one basis, or each in its own.

    Args:
        basis: A ``(k, k)`` unitary whose columns are the vectors. Or a list of them, of which
            step t takes number t, going round if the list is short. Those of smaller units are
            padded with the identity.
        absorber_at: Pass the units through an absorber tuned to this θ₀ first. System and absorber
            then start in their stationary state, whatever ``model.initial`` is.

    See also:
        `mf.bases` has the usual bases, and `best_fixed_basis` searches all of them.

    Examples:
        >>> mf.Fixed(mf.bases.counting())
        Fixed([[1, 0], [0, 1]])
        >>> mf.Fixed(mf.bases.counting(), absorber_at=0.21)
        Fixed([[1, 0], [0, 1]], absorber_at=0.21)
        >>> mf.Fixed([mf.bases.counting(), mf.bases.homodyne()])
        Fixed(2 bases in turn)
    """

    basis: Array
    absorber_at: float | None

    def __init__(self, basis: Basis | Sequence[Basis], *, absorber_at: Theta | None = None) -> None:
        basis = as_padded_bases(basis)
        if basis.ndim > 3 or not basis.size:
            raise ValueError(
                f"basis must be one (k, k) matrix or a list of them, got shape {basis.shape}"
            )
        at = None if absorber_at is None else _as_tuning(_unnamed(self, absorber_at), "absorber_at")
        set_fields(self, basis=frozen(basis), absorber_at=at)

    def _next(self, done: int, n: int) -> Leg:
        at, bases = self.absorber_at, self.basis.reshape(-1, *self.basis.shape[-2:])
        return Leg(n - done, Plan(at is not None, at, Constant, tuple(map(_as_tuples, bases))))

    @property
    def _shape(self) -> tuple[int, ...] | None:
        return None if self.absorber_at is None else ()

    def __repr__(self) -> str:
        behind = "" if self.absorber_at is None else f", absorber_at={self.absorber_at!r}"
        if self.basis.ndim == 3:
            return f"Fixed({len(self.basis)} bases in turn{behind})"
        if len(self.basis) > 3:
            return f"Fixed(a basis of {len(self.basis)} vectors{behind})"
        rounded = self.basis.round(4) + 0
        rows = (", ".join(f"{z if z.imag else z.real:.4g}" for z in row) for row in rounded)
        return f"Fixed([[{'], ['.join(rows)}]]{behind})"


@dataclass(frozen=True)
class Adaptive(Strategy):
    """Measure with the filter, tuned to θ₀.

    Args:
        theta0: The value to tune to. The true θ may differ.
        absorber: With an absorber, it and the system are first prepared in their pure stationary
            state, whatever ``model.initial`` is. Without, the system is left alone.
        measure_system: Whether to measure system and absorber after the last unit.
        restart: Start the filter afresh after every so many steps. With an absorber, system and
            absorber are prepared again. Without, the filter takes up the pure state nearest to
            the true conditional state at θ₀, which loss or a mixed start may have moved.

    See also:
        `TwoStage` and `MultiStage` find θ₀ from the data. `Lookahead` is for imperfect experiments.
        `MeasurementFilter` is this filter, one unit at a time.

    Examples:
        >>> mf.Adaptive(0.2, absorber=False)
        Adaptive(theta0=0.2, absorber=False, measure_system=False, restart=None)
    """

    theta0: float
    _: KW_ONLY
    absorber: bool = True
    measure_system: bool = False
    restart: int | None = None

    def __post_init__(self) -> None:
        set_fields(
            self,
            theta0=_as_tuning(_unnamed(self, self.theta0), "theta0"),
            absorber=as_flag(self.absorber, "absorber"),
            measure_system=as_flag(self.measure_system, "measure_system"),
            restart=None if self.restart is None else as_count(self.restart, "restart"),
        )

    def _next(self, done: int, n: int) -> Leg:
        at, picker = (self.theta0, AbsorbedFilter) if self.absorber else (None, BareFilter)
        steps = min(self.restart or n, n - done)
        plan = Plan(self.absorber, at, picker, (self.theta0,))
        return Leg(steps, plan, self.measure_system and done + steps == n)

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()


@dataclass(frozen=True, eq=False, repr=False)
class Lookahead(Strategy):
    """Measure with a filter that knows about loss, tuned to θ₀. It needs no absorber.

    The filter follows the system's density matrix, under all the model's imperfections. It takes
    the basis with the most information now, plus a share of what the system keeps for later. Two
    constants set that share, and are tuned by a short simulation that is the same every time.

    For an emitter, the bases that it chooses are mostly those of `bases.local_oscillator`.

    Args:
        theta0: The value to tune to, a number, a vector or a dictionary. The true θ may differ.
        among: The bases that the apparatus can set. By default, any.
        weights: For a vector θ₀, the G of the cost Tr(G · covariance) that the filter keeps low:
            a matrix or its diagonal, in the form of θ₀. A parameter of weight 0 is unknown, but of
            no interest. By default G is the QFI rate with nothing lost, so units do not matter.
        delay: The basis of step t knows only the outcomes before step t − delay.
        hold: A basis is set only at the multiples of this many steps, and is then held. With a
            delay or a hold the filter forecasts the state, and takes a fixed basis if that does
            better.

    See also:
        `qfi_bracket` gives the most that any measurement can get, and `mf.plot.settings` draws
        the bases. Pass this class as ``then`` of `MultiStage` to find θ₀ from the data.

    Examples:
        >>> atom = mf.models.driven_atom().with_efficiency(0.9)
        >>> def information(strategy):
        ...     return mf.cfi(atom, 2.0, strategy, 10_000, trajectories=64, seed=1).value
        >>> information(mf.Lookahead(2.0)) > 1.6 * information(mf.Adaptive(2.0, absorber=False))
        True
        >>> mf.Lookahead([2.0, 1.0], weights=[1, 0])  # for Ω, while Δ is unknown
        Lookahead(theta0=[2.0, 1.0], weights=[[1.0, 0.0], [0.0, 0.0]])
    """

    theta0: Parameter
    among: Array | None
    weights: Array | None
    delay: int = 0
    hold: int = 1

    def __init__(
        self,
        theta0: Theta,
        *,
        among: Sequence[Basis] | Array | None = None,
        weights: Numbers | Mapping[str, float] | None = None,
        delay: int = 0,
        hold: int = 1,
    ) -> None:
        theta0 = as_parameter(_unnamed(self, theta0), "theta0")
        weights = Parameters(self._names).weights(weights)
        set_fields(
            self,
            theta0=theta0 if isinstance(theta0, float) else frozen(theta0),
            among=None if among is None else _as_among(among),
            weights=None if weights is None else frozen(as_weights(weights, np.size(theta0))),
        )
        timing = Timing(as_count(delay, "delay", 0), as_count(hold, "hold"))
        if timing != PROMPT:  # a checkpoint lists the fields that are set
            set_fields(self, delay=timing.delay, hold=timing.hold)

    def _in_order(self, parameters: Parameters) -> Self:
        if len(self._names) < 2:
            return super()._in_order(parameters)
        order = parameters.order(self._names, "theta0")
        theta0 = frozen(np.asarray(self.theta0)[order])
        weights = None if self.weights is None else frozen(self.weights[np.ix_(order, order)])
        return changed(self, theta0=theta0, weights=weights, _names=parameters.names)

    def _next(self, done: int, n: int) -> Leg:
        theta0 = self.theta0 if isinstance(self.theta0, float) else tuple(self.theta0.tolist())
        bases = None if self.among is None else tuple(map(_as_tuples, self.among))
        weights = None if self.weights is None else _as_tuples(self.weights)
        timing = Timing(self.delay, self.hold)
        plan = Plan(False, None, lookahead_filter, (theta0, bases, weights, timing))
        return Leg(n - done, plan, timing=timing)

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.theta0)

    def __repr__(self) -> str:
        among = "" if self.among is None else f", among {len(self.among)} bases"
        weights = "" if self.weights is None else f", weights={self.weights.tolist()}"
        timing = f", delay={self.delay}" * (self.delay > 0) + f", hold={self.hold}" * (
            self.hold > 1
        )
        return f"Lookahead(theta0={np.asarray(self.theta0).tolist()}{among}{weights}{timing})"


def next_leg(strategy: Strategy, done: int, n: int) -> Leg | Retuning:
    """Return what follows the first ``done`` steps in a run of n."""
    return strategy._next(done, n)


def as_strategy(value: Any, name: str = "strategy") -> Strategy:
    """Return a strategy, or say what one is."""
    if not isinstance(value, Strategy):
        raise TypeError(
            f"{name} must be Fixed(basis), Adaptive(theta0), Lookahead(theta0), TwoStage(…), "
            "MultiStage(…), Counting(), Homodyne(angle) or Heterodyne(), "
            f"got {type(value).__name__}"
        )
    return value


def in_order(value: Any, parameters: Parameters, name: str = "strategy") -> Strategy:
    """Return a strategy whose θ₀ and bounds are in the order of a model's parameters."""
    return as_strategy(value, name)._in_order(parameters)


def require_suited(strategy: Strategy, shape: tuple[int, ...], name: str, other: str) -> None:
    """Refuse a strategy for other parameters than those of this shape, which ``other`` has."""
    if strategy._shape not in (None, shape):
        own, theirs = (
            f"a vector of {x[0]}" if x else "a single one" for x in (strategy._shape, shape)
        )
        raise ValueError(
            f"{name} and {other} disagree on the parameters: {strategy!r} is for {own}, and "
            f"{other} for {theirs}" + (f". {_SEVERAL}" if shape and not strategy._shape else "")
        )


def _as_tuning(value: Any, name: str) -> float:
    """Return the θ₀ of an absorber or of its filter."""
    if (theta := as_reals(value, name)).ndim:
        raise ValueError(
            f"{name} must be a single number, got an array of shape {theta.shape}. {_SEVERAL}"
        )
    return float(theta)


def _as_tuples(basis: Array) -> tuple[tuple[complex, ...], ...]:
    return tuple(map(tuple, basis.tolist()))


def _as_among(value: Any) -> Array:
    """Return a stack of bases, each read as `Fixed` reads one."""
    items = list(value) if isinstance(value, Iterable) else []
    if not items or any(np.isscalar(item) or getattr(item, "ndim", 2) < 2 for item in items):
        raise ValueError("among must be a list of one or more bases, such as [bases.counting()]")
    bases = [as_bases(item, f"among[{j}]") for j, item in enumerate(items)]
    if any(basis.shape != bases[0].shape[-2:] for basis in bases):
        raise ValueError(f"among must hold bases of one size, got {[b.shape for b in bases]}")
    return frozen(np.array(bases))
