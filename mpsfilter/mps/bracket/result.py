"""The result of `qfi_bracket`."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

from mpsfilter._display import Summarised
from mpsfilter._types import Array
from mpsfilter.mps.bracket.budget import Goal
from mpsfilter.mps.bracket.exact import absorbed, as_dense
from mpsfilter.mps.bracket.purification import Purification, on_hidden_support
from mpsfilter.mps.bracket.search import Shares, excess
from mpsfilter.runtime.limits import TooLargeError

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

_ADVICE = {
    "budget": "The budget of {goal.seconds:g} nominal seconds is spent. Raise budget, or rtol",
    "max_bond": "The bond has reached max_bond = {goal.max_bond}. Raise max_bond, or rtol",
    "memory": "A larger bond would take too much memory. Raise rtol",
    "rank": (
        "Larger bonds gain too little. That happens at or very near a θ where the state's rank "
        "changes, so that its QFI jumps, and when nearly all the information is lost"
    ),
    "rounding": "Rounding allows no better. Raise rtol",
}


@dataclass(frozen=True, repr=False)
class QFIBracket(Summarised):
    """A lower and an upper bound on a quantum Fisher information, from `qfi_bracket`.

    Attributes:
        lower: The lower bound.
        upper: The upper bound.
        bond: The largest bond dimension of the two operators that prove the bounds, or 0 if exact
            algebra was enough.
        converged: Whether ``upper ≤ (1 + rtol) · lower``, or else ``upper`` is less than 1e-9 of
            the QFI with nothing lost.
        advice: Why it has not converged, and what to change. Empty if it has.
        rigorous: Whether the bounds are proved. The rate of an imperfect model is not: it is a
            slope between two lengths.
        per_step: Whether this is a rate.
        theta: For a model, the value of θ.
        n: For a model, the number of steps, unless this is a rate.

    Examples:
        >>> lossy = mf.models.decay_qubit().with_efficiency(0.5)
        >>> mf.qfi_bracket(lossy, 0.2, 6).operator.to_dense().shape
        (128, 128)

    See also:
        `qfi_bracket`, `TangentMPS.qfi_bracket`.
    """

    lower: float
    upper: float
    bond: int
    converged: bool
    advice: str = ""
    rigorous: bool = True
    per_step: bool = False
    theta: float | None = None
    n: int | None = None
    _build: Callable[[], "MatrixProductOperator"] | None = field(default=None, compare=False)

    @cached_property
    def operator(self) -> "MatrixProductOperator":
        """The Hermitian L for which ``2 Tr ρ'L − Tr ρL²`` is ``lower``, as a quimb MPO.

        It approaches the symmetric logarithmic derivative, and a measurement in its eigenbasis
        gives at least ``lower``. Its sites are the kept ones, in order and numbered from 0: for a
        model, the units and then the system.
        """
        if self._build is None:
            raise ValueError("there is no operator for a rate or for no sites: give n ≥ 1")
        return self._build()

    def _summary(self) -> tuple[str, dict[str, str]]:
        gap, rows = self.upper - self.lower, {}
        if gap <= 1e-8 * self.upper:
            rows["value"] = f"{(self.lower + self.upper) / 2:.10g}"
        else:
            digits = 3 + max(1, math.ceil(math.log10(self.upper / gap)))
            rows = {"lower": f"{self.lower:.{digits}g}", "upper": f"{self.upper:.{digits}g}"}
            if self.lower > 0:
                rows["gap"] = f"{100 * gap / self.lower:.3g}%"
        method = f"variational, at bond {self.bond}" if self.bond else "exact algebra"
        rows["method"] = method + ("" if self.converged else "; not converged")
        kind = "rigorous" if self.rigorous else "estimated from the slope between two lengths"
        return f"QFI{' per step' if self.per_step else ''}, {kind}", rows


def from_shares(shares: Shares, total: float, kept: Sequence[bool], goal: Goal) -> QFIBracket:
    """Scale shares by the QFI of the whole state. ``kept`` marks the operator's sites."""
    converged = not total or excess(shares.lower, shares.upper, goal.rtol) <= 0
    build = partial(_as_mpo, shares.operator, math.sqrt(total), kept) if any(kept) else None
    lower, upper = total * shares.lower, total * shares.upper
    advice = "" if converged else _ADVICE[shares.obstacle].format(goal=goal)
    return QFIBracket(lower, upper, shares.bond, converged, advice, _build=build)


def known(value: float, build: Callable[[], "MatrixProductOperator"] | None) -> QFIBracket:
    """Return the bracket of a QFI that has a formula of its own."""
    return QFIBracket(value, value, 0, True, _build=build)


def exact_operator(
    problem: Callable[[], Purification], total: float, kept: Sequence[bool]
) -> "MatrixProductOperator":
    """Return the operator of a problem whose kept states span few dimensions, at any length."""
    dense = as_dense(on_hidden_support(problem()), 1e12)
    if dense is None:
        raise TooLargeError("the operator is too large: it would take hours to find")
    return _as_mpo(dense.operator, math.sqrt(total), kept)


def _as_mpo(
    operator: Callable[[], list[Array]], scale: float, kept: Sequence[bool]
) -> "MatrixProductOperator":
    """Return a multiple of an operator, as a quimb MPO on the kept sites."""
    from quimb.tensor import MatrixProductOperator

    arrays = absorbed(operator(), kept)
    arrays[0] = scale * arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return MatrixProductOperator(arrays, shape="ludr")


def warn_if_open(bracket: QFIBracket, goal: Goal, stacklevel: int) -> QFIBracket:
    """Return a bracket, with a warning if it has not converged."""
    if not bracket.converged:
        warnings.warn(
            f"the bracket {bracket.lower:.6g} to {bracket.upper:.6g} has not closed to rtol = "
            f"{goal.rtol:g}. {bracket.advice}",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )
    return bracket
