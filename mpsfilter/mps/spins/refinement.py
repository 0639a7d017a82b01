"""Estimate each part of the error, and refine the largest until the tolerance or the budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsfilter._display import Summarised, with_error
from mpsfilter._types import Array
from mpsfilter.mps.bracket.budget import Budget, Goal
from mpsfilter.mps.spins.evolution import Evolution, bonds, step_seconds
from mpsfilter.mps.spins.gates import Gate, Pairs

#: The first bond. The first step, times the fastest rate. A rate's first time, in lifetimes.
_BOND, _STEP, _LIFETIMES = 16, 0.75, 12

_CAUSES = {
    "bond": "The bond is too small, as it may always be if interactions far outweigh the decay",
    "step": "The step is too long for the fastest frequency. A rotating frame may help",
    "settling": "The rate has not settled. The chain relaxes slowly, or has many stationary states",
    "rounding": "Rounding allows no better",
}


@dataclass(frozen=True, repr=False)
class ChainQFI(Summarised):
    """A quantum Fisher information or its rate, from a `SpinChain`.

    Attributes:
        value: The QFI, or the QFI per unit time.
        error: An estimate of its absolute error, which is not a proven bound. It is infinite if
            none could be made.
        bond: The largest bond dimension that was used.
        converged: Whether ``error ≤ rtol · value``, or else the value is 0 but for rounding.
        advice: Why it has not converged, and what to change. Empty if it has.
        errors: The parts that add up to ``error``: ``"bond"``, ``"step"``, ``"rounding"``, and for
            a rate ``"settling"``.
        step: The shortest time step that was used.
        time: For how long the chain was followed.
    """

    value: float
    error: float
    bond: int
    converged: bool
    advice: str
    errors: dict[str, float]
    step: float
    time: float

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "value": with_error(self.value, self.error),
            "error": ", ".join(f"{error:.2g} from {part}" for part, error in self.errors.items()),
            "method": f"bond {self.bond}, steps of {self.step:.3g} up to time {self.time:.4g}",
        }
        if not self.converged:
            rows["not converged"] = self.advice.replace(". ", ".\n")
        return f"QFI of spins and light{' per unit time' * ('settling' in self.errors)}", rows


class _Effort(NamedTuple):
    """A place in the list of bonds, and a time of ``spans`` that are each halved so often."""

    rung: int
    halvings: int
    spans: int


class Refinement:
    """The runs behind one result. With no ``time``, that is the rate."""

    def __init__(
        self, pairs: Pairs, start: Sequence[Array], time: float | None, goal: Goal, budget: Budget
    ) -> None:
        self._pairs, self._start, self._goal, self._budget = pairs, start, goal, budget
        self._is_rate = time is None
        self._runs: dict[tuple[int, int], Evolution] = {}
        self._gates: dict[int, list[Gate]] = {}
        self._exact = int(bonds(pairs.sites, pairs.d).max())
        top = min(goal.max_bond, self._exact)
        self._bonds = sorted({round(top / 2 ** (j / 2)) for j in range(2 * top.bit_length() - 1)})
        rung = sum(bond < min(_BOND, top) for bond in self._bonds)
        # If the budget is short, a rate gets less time, and a fixed time gets longer steps.
        wanted = (_LIFETIMES / pairs.decay if time is None else time) * pairs.fastest / (4 * _STEP)
        spans = min(wanted, budget.left / self._seconds(_Effort(rung, 2, 1), gates=False))
        self._first = _Effort(rung, 2, max(1, math.ceil(spans)))
        self._span = 4 * _STEP / pairs.fastest if time is None else time / self._first.spans
        if time is None:
            self._first = self._first._replace(spans=4 * max(1, int(spans / 4)))

    def result(self) -> ChainQFI:
        """Refine for as long as that is needed, allowed and of use."""
        effort, advice = self._first, ""
        while True:
            value, errors = self._estimate(effort)
            error = sum(errors.values())
            self._budget.report(value, value + error)
            if error <= self._goal.rtol * value or value + error < 100 * errors["rounding"]:
                break
            parts = sorted(errors, key=errors.__getitem__, reverse=True)
            large = [part for part in parts if errors[part] >= errors[parts[0]] / 4]
            options = [self._refined(effort, part) for part in large]
            if not (possible := [each for each in options if isinstance(each, _Effort)]):
                advice = f"{_CAUSES[parts[0]]}. {options[0]}"
                break
            effort = possible[0]
        step, time = self._span / 2**effort.halvings, self._span * effort.spans
        bond = self._bonds[effort.rung]
        return ChainQFI(value, error, bond, not advice, advice, errors, step, time)

    def _refined(self, effort: _Effort, part: str) -> _Effort | str:
        """Return the effort that lessens one part of the error, or else what the user can do."""
        rung, halvings, spans = effort
        if part == "rounding":
            return "Raise rtol"
        if part == "bond" and rung == len(self._bonds) - 1:
            return f"Raise max_bond, which is {self._goal.max_bond}, or rtol"
        more = 4 * math.ceil(spans / 16) * (part == "settling")
        effort = _Effort(rung + (part == "bond"), halvings + (part == "step"), spans + more)
        if (lack := self._seconds(effort) - self._budget.left) > 0:
            return f"Raise rtol, or budget to at least {math.ceil(self._goal.seconds + lack)}"
        return effort

    def _rungs(self, rung: int) -> range:
        """Return a rung, and the three below it unless it is exact."""
        return range(rung, rung - 1 if self._bonds[rung] == self._exact else max(-1, rung - 4), -1)

    def _missing(self, effort: _Effort) -> dict[tuple[int, int], tuple[int, float]]:
        """Return the steps that an estimate lacks, and their cost, for each rung and halving."""
        rung, finest, spans = effort
        keys = [(each, halvings) for each in self._rungs(rung) for halvings in (finest - 1, finest)]
        missing = {}
        for key in [(rung, finest - 2), *keys]:
            done = len(self._runs[key].history) - 1 if key in self._runs else 0
            steps = spans * 2 ** key[1] - done
            cost = step_seconds(self._pairs.sites, self._pairs.d, self._bonds[key[0]])
            missing[key] = steps, steps * cost
        return missing

    def _seconds(self, effort: _Effort, gates: bool = True) -> float:
        new = gates and effort.halvings not in self._gates
        return sum(cost for _, cost in self._missing(effort).values()) + new * self._pairs.seconds

    def _run(self, effort: _Effort) -> None:
        for (rung, halvings), (steps, seconds) in self._missing(effort).items():
            if halvings not in self._gates:
                self._gates[halvings] = self._pairs.gates(self._span / 2 ** (halvings + 1))
                self._budget.left -= self._pairs.seconds
            if (rung, halvings) not in self._runs:
                run = Evolution(self._start, self._gates[halvings], self._bonds[rung])
                self._runs[rung, halvings] = run
            advancing = self._runs[rung, halvings].advance(effort.spans * 2**halvings)
            self._budget.spend(seconds, advancing, steps)

    def _estimate(self, effort: _Effort) -> tuple[float, dict[str, float]]:
        """Return the value, and the parts of its error."""
        self._run(effort)
        rung, finest, spans = effort
        value, time = self._extrapolated(rung, finest), self._span * spans
        errors = {"bond": self._bond_error(rung, finest), "step": self._step_error(rung, finest)}
        if self._is_rate:
            errors["settling"] = self._unsettled(self._runs[rung, finest].history, time)
        scale = self._pairs.slopes @ [time, 1] * (1 if self._is_rate else time)
        errors["rounding"] = 1e-9 * abs(np.nan_to_num(value)) + 1e-14 * scale
        errors = {part: math.inf if math.isnan(x) else float(x) for part, x in errors.items()}
        return max(value, 0.0), errors

    def _plain(self, rung: int, halvings: int) -> float:
        """Return the QFI of one run, or for a rate its slope over the last quarter."""
        F = self._runs[rung, halvings].history
        quarter, step = len(F) // 4, self._span / 2**halvings
        return (F[-1] - F[-1 - quarter]) / (quarter * step) if self._is_rate else F[-1]

    def _extrapolated(self, rung: int, halvings: int) -> float:
        return (4 * self._plain(rung, halvings) - self._plain(rung, halvings - 1)) / 3

    def _bond_error(self, rung: int, halvings: int) -> float:
        """Extrapolate from each of three smaller bonds to where nothing is discarded.

        An error goes roughly as the root of the discarded weight, but it changes sign and has
        plateaus. The margins were chosen on chains that are small enough to solve exactly. Lest
        all four agree by chance, the relative error is at least that root, for one cut and span.
        """
        if len(rungs := self._rungs(rung)) < 4:
            return 0.0 if self._bonds[rung] == self._exact else math.inf
        values = np.array([self._extrapolated(each, halvings) for each in rungs])
        lost = np.sqrt([self._runs[each, halvings].discarded for each in rungs]) + 1e-150
        remaining = lost[0] / np.maximum(lost[1:] - lost[0], lost[0] / 10)
        margins = 5 * remaining + np.minimum(0.25, 100 * remaining)
        spans = (len(self._runs[rung, halvings].history) - 1) / 2**halvings
        least = max(values[0] * lost[0] / math.sqrt((self._pairs.sites - 1) * spans), -values[0])
        return max((np.abs(values[1:] - values[0]) * margins).max(), least)

    def _step_error(self, rung: int, halvings: int) -> float:
        """Compare with twice the step. Lest they agree by chance, guess the fourth order too."""
        if (angle := self._pairs.fastest * self._span / 2**halvings) > 2 * _STEP:
            return math.inf
        value = self._extrapolated(rung, halvings)
        guess = abs(value - self._plain(rung, halvings)) * angle**2 / 4
        return max(abs(value - self._extrapolated(rung, halvings - 1)), guess)

    def _unsettled(self, history: Sequence[float], time: float) -> float:
        """Return how far the rate swings in the last quarter, and how far it may yet drift.

        The drift is taken to go on for ten more quarters, or for as long as the slowest pair
        takes to relax. It is read twice, since a fast transient can cancel a slow one by chance.
        """
        rates = (np.diff(history) * (len(history) - 1) / time).reshape(8, -1)
        drift = max(
            abs(rates[6:].mean() - rates[4:6].mean()), 2 * abs((rates[7] - rates[6]).mean())
        )
        return float(np.ptp(rates[6:]) + drift * max(10, 4 / (self._pairs.slowest * time)))
