"""The bracket for the output of a model, after n steps or as a rate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpsfilter._inputs import as_count, as_flag
from mpsfilter._types import Array, Theta
from mpsfilter.dynamics.access import as_model, as_single_theta
from mpsfilter.dynamics.cycle import require_cycle
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.schedule import Schedule
from mpsfilter.dynamics.transfer import transfer_matrix
from mpsfilter.information.changing import total_in_steps
from mpsfilter.information.purified import arriving, purified_start
from mpsfilter.information.qfi import qfi, qfi_bound, qfi_rate
from mpsfilter.information.step import check_step
from mpsfilter.information.tangent import first_moments, first_pair
from mpsfilter.mps.bracket import growth
from mpsfilter.mps.bracket.budget import MAX_BOND, SECONDS, Budget, Goal, as_goal, spending
from mpsfilter.mps.bracket.purification import Purification, divided, hidden, kept, purify, support
from mpsfilter.mps.bracket.result import (
    QFIBracket,
    exact_operator,
    from_shares,
    known,
    warn_if_open,
)
from mpsfilter.mps.bracket.search import excess, shares
from mpsfilter.mps.chain import Chain, product_rule, times
from mpsfilter.mps.markov import without_mean_drift
from mpsfilter.numerics.linear import dagger, largest
from mpsfilter.runtime.limits import require_memory

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator


def qfi_bracket(
    model: Model,
    theta: Theta,
    n: int | None = None,
    *,
    output_only: bool = False,
    rtol: float = 0.02,
    max_bond: int = MAX_BOND,
    budget: float = SECONDS,
    progress: bool = True,
) -> QFIBracket:
    """Return a lower and an upper bound on the QFI of any model, imperfect ones included.

    This is the quantum limit for what survives detector loss and unobserved channels. Each bound
    is proved by a matrix product operator, whose bond grows until the two agree. The cost is
    linear in n. Ideal models and small problems are solved exactly.

    Args:
        model: The chain, which starts in ``model.initial_at(theta)``.
        theta: The parameter. For a direction of several, pass ``model.along(theta, direction)``
            and 0.
        n: The number of steps. By default, give the QFI per step of a long chain. For an
            imperfect model that is an estimate: the slope between two lengths, of about 4 and 16
            relaxation times, from the stationary state. If the model repeats, they are whole
            periods.
        output_only: Leave out the system, as when it cannot be measured. A rate is the same
            either way.
        rtol: Stop when ``upper ≤ (1 + rtol) · lower``.
        max_bond: The largest bond dimension to try.
        budget: The most work to do, in nominal seconds of one core. It is counted from the sizes
            of the tensors and not by a clock, so the result does not depend on the load.
        progress: Whether to show a bar if the work takes more than two seconds.

    Returns:
        The bounds, and the operator to measure. If they have not come within ``rtol`` they still
        hold, but ``converged`` is false and there is a warning.

    Raises:
        ValueError: If the problem is far beyond the budget, or a rate is asked of a chain with
            many stationary states.

    Examples:
        >>> lossy = mf.models.decay_qubit().with_efficiency(0.5)
        >>> mf.qfi_bracket(lossy, 0.2, 8, output_only=True)
        QFI, rigorous
          value   42.52295381
          method  exact algebra
        >>> bracket = mf.qfi_bracket(lossy, 0.2, 100, output_only=True)
        >>> 585 < bracket.lower < bracket.upper < 615, round(mf.qfi_bound(lossy, 0.2, 100))
        (True, 1329)

    See also:
        `qfi` for ideal models, `qfi_bound` for a quick and loose upper bound, and
        `TangentMPS.qfi_bracket` for any MPS.
    """
    model, theta = as_model(model), as_single_theta(model, theta)
    output_only = as_flag(output_only, "output_only")
    goal = as_goal(rtol, max_bond, budget, progress)
    n = None if n is None else as_count(n, "n", minimum=0)
    if not model.is_ideal:  # the formulas for an ideal one do this themselves
        check_step(model, theta, n)
    found = _rate(model, theta, goal) if n is None else _finite(model, theta, n, output_only, goal)
    return warn_if_open(replace(found, theta=theta, n=n), goal, stacklevel=2)


def _finite(model: Model, theta: float, n: int, output_only: bool, goal: Goal) -> QFIBracket:
    run = _Run.of(model, theta, n, output_only)
    if model.is_ideal:
        value = qfi(model, theta, n, output_only=output_only)
        return known(value, run.exact_operator if n or not output_only else None)
    run.require_affordable(goal)
    with spending(goal) as allowance:
        return run.bracket(goal, allowance)


@dataclass(frozen=True)
class _Run:
    """n steps of a model's true dynamics. ``K`` and ``dK`` hold the segments of the schedule.

    Their second index joins branch and unit.
    """

    schedule: Schedule
    K: Array
    dK: Array
    split: Array  #: hides the branch, and what the detector loses
    start: Array  #: a `first_pair`
    n: int
    output_only: bool

    @classmethod
    def of(cls, model: Model, theta: float, n: int, output_only: bool) -> "_Run":
        schedule, jet, detector = arriving(model, theta, n)
        split = np.concatenate([np.kron(row, detector) for row in np.eye(jet.shape[2])])
        K, dK = jet.reshape(*jet.shape[:2], -1, *jet.shape[-2:])
        return cls(schedule, K, dK, split, purified_start(model, theta), n, output_only)

    @property
    def kept(self) -> list[bool]:
        """Which sites are kept, of the start's purification, the units and the system."""
        return [False, *[True] * self.n, not self.output_only]

    def require_affordable(self, goal: Goal, remark: str = "") -> None:
        d, levels = self.K.shape[-1], len(self.split) * self.split.shape[1]
        request = f"the bracket of n = {self.n:,} steps{remark} in dimension {d}"
        goal.require_affordable(self.n, float(self.n * d**3 * levels), request)

    def total(self) -> float:
        """Return the QFI with nothing lost, which is `qfi_bound`."""
        return total_in_steps(self.schedule, self.K, self.dK, self.start, self.n)

    @cached_property
    def _centred(self) -> Array:
        order = self.schedule.each(self.n)
        return without_mean_drift(self.K, self.dK, order, first_moments(self.start)[0])

    def _sites(self, n: int) -> tuple[Chain, Chain, list[Array]]:
        """Return Ψ and Ψ' after so many steps, and the split of each site."""
        d, (root, slope), order = self.K.shape[-1], self.start, self.schedule.each(n)
        # K[i, after, before] becomes A[before, i, after].
        A, dA = ([*K.transpose(0, 3, 1, 2)] for K in (self.K, self._centred))
        first, last = root.T[None], np.eye(d)[:, :, None]
        psi = [first, *(A[j] for j in order), last]
        dpsi = product_rule(psi, [slope.T[None], *(dA[j] for j in order), 0 * last])
        occupied = {j: support(divided([A[j]], [self.split])[0], 2) for j in set(order)}
        units = {j: times(dagger(levels), self.split) for j, levels in occupied.items()}
        system = hidden(d) if self.output_only else kept(d)
        return Chain(psi), dpsi, [hidden(root.shape[1]), *(units[j] for j in order), system]

    def purification(self) -> Purification:
        shrinkage = largest(self.dK) / max(largest(self._centred), largest(self.start[1]), 1e-300)
        return purify(*self._sites(self.n), max(1.0, float(shrinkage)))

    def _short(self) -> Purification | None:
        """Return a shorter run with one tensor for all its steps, from which this can be grown.

        A chain that changes has none, and nor has one whose information stops growing.
        """
        if len(self.K) > 1 or not (steps := growth.seed_steps(self.K[0], self.n)):
            return None
        psi, dpsi, splits = self._sites(steps)
        short = Purification(divided(psi.tensors, splits), divided(dpsi.tensors, splits), 0.0)
        if not 0 < (weight := short.weight()) < short.stretched(len(splits)).weight() / 1.5:
            return None
        first, *rest = short.target
        return Purification(short.state, [first / math.sqrt(weight), *rest], 0.0)

    def bracket(self, goal: Goal, budget: Budget) -> QFIBracket:
        found = shares(self.purification(), goal, budget, self._short())
        return from_shares(found, self.total(), self.kept, goal)

    def exact_operator(self) -> "MatrixProductOperator":
        """Return the operator of an ideal model."""
        require_memory(self.n * (2000.0 + 500 * self.K[0].size), f"the operator for n = {self.n:,}")
        return exact_operator(self.purification, self.total(), self.kept)


def _rate(model: Model, theta: float, goal: Goal) -> QFIBracket:
    """Return the least and the greatest slope that the brackets at two lengths allow."""
    if model.is_ideal:
        rate = qfi_rate(model, theta)
        return QFIBracket(rate, rate, 0, True, per_step=True)
    if (timetable := parts_of(model).timetable_at(theta)) is not None:
        require_cycle(timetable, continuous=False)
    run = _Run.of(model.with_initial(None), theta, 0, output_only=True)
    d = run.K.shape[-1]
    goal.require_affordable(0, d**6 / 20, f"the relaxation time in dimension {d}")
    ceiling, cycle, whole = qfi_bound(model, theta), run.schedule.length, np.eye(d * d)
    for segment, count in zip(*run.schedule[:2], strict=True):
        whole = np.linalg.matrix_power(transfer_matrix(run.K[segment]), count) @ whole
    length = cycle * growth.settling(whole, -(-8 // cycle))[1]
    settled = model.with_initial("stationary").initial_at(theta)
    short = replace(run, start=first_pair(settled), n=length)
    long = replace(short, n=4 * length)
    long.require_affordable(goal, ", which is 16 relaxation times,")
    with spending(goal) as budget:  # the gaps add up to (4 · 0.6 + 0.5) / 3 of rtol
        with budget.reserving(0.75 * goal.seconds):
            first = short.bracket(replace(goal, rtol=0.5 * goal.rtol), budget)
        second = long.bracket(replace(goal, rtol=0.6 * goal.rtol), budget)
    slopes = np.array([second.lower - first.upper, second.upper - first.lower]) / (3 * length)
    lower, upper = slopes.clip(0, ceiling).tolist()
    scale = max(ceiling, second.upper / long.n)
    converged = not upper or excess(lower / scale, upper / scale, goal.rtol) <= 0
    advice = second.advice or first.advice or "The slope is small beside the QFI at either length"
    bond, advice = max(first.bond, second.bond), "" if converged else advice
    return QFIBracket(lower, upper, bond, converged, advice, rigorous=False, per_step=True)
