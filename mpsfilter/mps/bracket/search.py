"""Close the bracket: exactly if that is cheap, or else by sweeping the side that gains most.

A long uniform chain is not swept. A short one is, and its operators are then lengthened.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.bracket.budget import Budget, Goal
from mpsfilter.mps.bracket.certificate import least_explained, most_unexplained
from mpsfilter.mps.bracket.cost import cost
from mpsfilter.mps.bracket.environments import RIDGE
from mpsfilter.mps.bracket.exact import as_dense
from mpsfilter.mps.bracket.growth import Growth
from mpsfilter.mps.bracket.purification import Purification, on_hidden_support
from mpsfilter.mps.bracket.solver import Solver

#: Multiplications that dense algebra may take at rtol = 0.02: half a second, or nine lossy qubits.
DENSE_WORK = 3e8
#: How many of them make a nominal second.
_DENSE_SPEED = 5e8
#: A share of the whole state's QFI that counts as none, since no ratio can converge at zero.
NOTHING = 1e-9
#: Operators are lengthened if they promise to serve this many sites. So the bond does not depend
#: on the length, and the cost is a constant plus a multiple of it.
_FAR = 20_000


class Shares(NamedTuple):
    """Bounds on the QFI of the kept sites, as shares of that of the whole state.

    Attributes:
        bond: The largest bond of the two MPO, or 0 if there were none.
        operator: Returns the tensors of the L that proves ``lower``.
        obstacle: What would have kept the bounds from coming nearer.
    """

    lower: float
    upper: float
    bond: int
    operator: Callable[[], list[Array]]
    obstacle: str = "rounding"


def excess(lower: float, upper: float, rtol: float) -> float:
    """Return by how much a bracket of shares is too wide."""
    return min(upper - (1 + rtol) * lower, upper - NOTHING)


def shares(
    problem: Purification, goal: Goal, budget: Budget, short: Purification | None = None
) -> Shares:
    """Return rigorous bounds, as near each other as the goal asks and the budget allows.

    ``short``, once it is `stretched` by at least twice its length, is the same problem but for the
    norm of T. It only guides the search.
    """
    if problem.noise >= 1:  # Ψ' is parallel to Ψ, to within rounding
        return Shares(0.0, 0.0, 0, Solver(problem).operator)
    allowed = min(DENSE_WORK * max(1, 0.02 / goal.rtol), _DENSE_SPEED * budget.left / 2)
    dense = as_dense(occupied := on_hidden_support(problem), allowed)
    if dense is None:
        grown = _grown(problem, short, goal, budget) if short else None
        if grown and (grown.obstacle != "rank" or excess(*grown[:2], goal.rtol) <= 0):
            return grown
        sides = _Sides(occupied, goal, budget)
        sides.close(goal.rtol)
        return _better(grown, sides.shares()) if grown else sides.shares()
    root, noise = math.sqrt(dense.share()), problem.noise
    lower, upper = np.clip([root - noise, root + noise], 0, 1) ** 2
    if lower == 0 and upper < 1e-15:  # zero, to within rounding
        upper = 0
    return Shares(float(lower), float(upper), 0, dense.operator)


def _better(first: Shares, second: Shares) -> Shares:
    """Return the better of each bound, with the later obstacle."""
    lower, upper = max(second, first, key=lambda x: x.lower), min(first.upper, second.upper)
    return Shares(lower.lower, upper, max(first.bond, second.bond), lower.operator, second.obstacle)


class _Side:
    """The solver of one bound, and the choice of its next sweep.

    It leaves enough of the budget to lengthen its chain by ``copies`` of itself.
    """

    def __init__(
        self,
        problem: Purification,
        prove: Callable[[Purification, list[Array]], float],
        max_bond: int,
        budget: Budget,
        copies: float,
    ) -> None:
        self.solver, self._problem, self._prove = Solver(problem), problem, prove
        self._copies = copies
        self._max_bond, self._budget, self._cost = max_bond, budget, cache(partial(cost, problem))
        self._proved: float | None = None
        self._gains: list[float] = []
        self._grew = self._failed = False
        self._bond = min(self._first_bond(), max_bond)

    def promise(self, too_wide: float) -> float:
        """Return the gain in a second that the next sweep suggests, or 0 if there is to be none."""
        bond, seconds = self._plan(too_wide)
        if self._failed or not self._affords(bond, seconds):
            return 0.0
        if len(self._gains) < 2:  # nothing is known yet, and a side that has not started goes first
            return 1e100 / (1 + len(self._gains))
        recent = sum(self._gains[1:][-2:])
        stalled = recent < 0.01 * min(too_wide, abs(self.solver.explained)) + 1e-13
        return 0.0 if stalled and len(self._gains) > 2 else max(recent, 1e-13) / seconds

    def improve(self, too_wide: float) -> None:
        """Sweep once."""
        (bond, seconds), before = self._plan(too_wide), self.solver.explained
        self._grew, self._bond, self._proved = bond > self._bond, bond, None
        passes = [self.solver.sweep] if self._gains else [self.solver.start, self.solver.sweep]
        try:
            for steps in passes:
                self._budget.spend(seconds / len(passes), steps(bond), len(self._problem.state))
        except np.linalg.LinAlgError:
            self._failed = True  # the operator of the last whole sweep still proves a bound
        self._gains.append(self.solver.explained - before)

    def obstacle(self) -> str:
        """Say why the bond cannot grow, if it cannot."""
        seconds = self._cost(self._larger).sweep
        if self._gains and self.solver.bond < self._bond:
            return "rank"
        if self._bond == self._max_bond:
            return "max_bond"
        if seconds == math.inf:
            return "memory"
        return "" if self._affords(self._larger, 2.5 * seconds) else "budget"

    def proved(self) -> float:
        """Return the bound that the operator proves."""
        if self._proved is None:
            self._budget.left -= self._cost(self._bond).proof if self._gains else 0
            self._proved = self._prove(self._problem, self.solver.operator())
        return self._proved

    def trial(self) -> Growth:
        """Return the operator, lengthened to three times its sites."""
        growth = Growth(self._problem, self.solver.tensors())
        self._lengthen(growth, 2 * len(self._problem.state))
        return growth

    def completed(self, growth: Growth, problem: Purification, scale: float) -> float:
        """Lengthen a growth to fit a problem, and return the bound that it proves there."""
        self._lengthen(growth, len(problem.state) - 3 * len(self._problem.state))
        self._budget.left -= self._copies * self._cost(self._bond).proof
        return self._prove(problem, growth.operator(scale))

    def _lengthen(self, growth: Growth, count: int) -> None:
        seconds = self._cost(self._bond).sweep * count / len(self._problem.state)
        self._budget.spend(seconds, growth.insert(count), count)

    def _first_bond(self) -> int:
        """Return a bond that leaves time for many sweeps, or costs little more than the least."""
        allowed = max(self._budget.left / (10 + 3 * self._copies), 1.5 * sum(self._cost(2)))
        return next((bond for bond in (12, 8, 6, 4, 3) if sum(self._cost(bond)) < allowed), 2)

    @property
    def _larger(self) -> int:
        return min(math.ceil(1.4 * self._bond), self._max_bond)

    def _plan(self, too_wide: float) -> tuple[int, float]:
        """Return the bond and the time of the next sweep. One that starts or grows takes longer."""
        if not self._gains:
            return self._bond, 1.5 * self._cost(self._bond).sweep
        # Gains at one bond about halve with each sweep, so as much is left as the last one gave.
        if self._gains[-1] < too_wide and not self._grew and not self.obstacle():
            return self._larger, 1.5 * self._cost(self._larger).sweep
        return self._bond, self._cost(self._bond).sweep

    def _affords(self, bond: int, seconds: float) -> bool:
        later = self._copies * sum(self._cost(bond)) if self._copies else 0
        return seconds + 2 * (self._cost(bond).proof + later) <= self._budget.left


class _Sides:
    """The solvers of both bounds."""

    def __init__(
        self, problem: Purification, goal: Goal, budget: Budget, copies: float = 0
    ) -> None:
        self.below = _Side(problem, least_explained, goal.max_bond, budget, copies)
        self.above = _Side(problem.exchanged(), most_unexplained, goal.max_bond, budget, copies)
        self._whole, self._budget = problem.weight(), budget
        self._bias = 10 * RIDGE * len(problem.state)  # the solvers' figures are too modest by this

    def close(self, rtol: float) -> bool:
        """Sweep until the bounds agree or nothing more is to gain, and say whether they agree."""
        below, above = self.below, self.above
        while True:
            lower, upper = below.solver.explained, self._whole - above.solver.explained
            if excess(lower, upper, rtol) < self._bias:
                lower, upper = below.proved(), above.proved()
            too_wide = excess(lower, upper, rtol)
            promises = [side.promise(too_wide) for side in (below, above)]
            if too_wide <= 0 or not any(promises):
                return too_wide <= 0
            self._budget.report(lower, upper)
            (below if promises[0] >= promises[1] else above).improve(too_wide)

    @property
    def bond(self) -> int:
        return max(self.below.solver.bond, self.above.solver.bond)

    @property
    def obstacle(self) -> str:
        met = {self.below.obstacle(), self.above.obstacle()}
        return next((name for name in ("budget", "max_bond", "memory") if name in met), "rank")

    def shares(self) -> Shares:
        """Return the bounds that the operators prove."""
        obstacle = self.obstacle  # before the proofs are paid for
        operator = self.below.solver.operator().copy  # so that the result does not hold the solver
        return Shares(self.below.proved(), self.above.proved(), self.bond, operator, obstacle)


@np.errstate(over="raise", invalid="raise")
def _grown(problem: Purification, short: Purification, goal: Goal, budget: Budget) -> Shares | None:
    """Lengthen the operators of a short chain, once they promise enough. Give up on a breakdown."""
    length, n = len(short.state), len(problem.state)
    sides = _Sides(short, goal, budget, n / length)
    try:
        for attempt in range(5):
            closed = sides.close(goal.rtol * 0.75**attempt)
            if not (sides.below.solver.explained and sides.above.solver.explained):
                return None
            below, above = sides.below.trial(), sides.above.trial()
            if not closed or excess(*_forecast(short, below, above), goal.rtol) <= 0:
                break
        obstacle, scale = sides.obstacle, short.stretched(n - length).weight() ** -0.5
        upper = sides.above.completed(above, problem.exchanged(), scale)
        del above  # its tensors are half of the memory
        lower = sides.below.completed(below, problem, scale)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    return Shares(lower, upper, sides.bond, below.operator(scale).copy, obstacle)


def _forecast(short: Purification, below: Growth, above: Growth) -> tuple[float, float]:
    """Return the shares that `_FAR` more sites would give, if they gained as the last ones did."""
    count = len(below.explained)
    earlier, now = (
        np.array([below.explained[j - 1], above.explained[j - 1], short.stretched(j).weight()])
        for j in (count - count // 4, count)
    )
    lower, removed, whole = now + (now - earlier) * _FAR / (count // 4)
    return lower / whole, 1 - removed / whole
