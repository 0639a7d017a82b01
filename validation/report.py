"""A check, and the table of all checks. The table is Markdown, aligned for a terminal."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Check:
    """A claim about a result and a reference. A result that is not finite always fails.

    ``tolerance`` is relative to the reference, or absolute if the reference is 0. A claim that
    they differ is how the table shows that its checks can fail.
    """

    claim: str
    reference: float
    result: float
    tolerance: float = 0.0
    relation: Literal["equal", "differ", "at most", "at least"] = "equal"

    @property
    def passed(self) -> bool:
        excess = self.result - self.reference
        allowed = self.tolerance * (abs(self.reference) or 1.0)
        holds = {
            "equal": abs(excess) <= allowed,
            "differ": abs(excess) > allowed,
            "at most": excess <= allowed,
            "at least": excess >= -allowed,
        }
        return math.isfinite(excess) and bool(holds[self.relation])

    def cells(self) -> list[str]:
        digits = 11 if self.reference and 0 < self.tolerance < 1e-3 else 4
        tolerance = {
            "equal": f"{self.tolerance:.2g}",
            "differ": f"off by > {self.tolerance:.2g}",
        }.get(self.relation, self.relation)
        numbers = [
            f"{self.reference:.{digits}g}",
            f"{self.result:.{digits if self.reference else 2}g}",
        ]
        return [self.claim, *numbers, tolerance, "ok" if self.passed else "FAILED"]


#: Takes ``quick``, and yields its checks.
Group = Callable[[bool], Iterator[Check]]


def run(groups: Mapping[str, Group], *, quick: bool) -> int:
    """Print each group's table as it is done, and return the exit status."""
    everything: list[Check] = []
    for title, group in groups.items():
        checks: list[Check] = []
        try:
            checks.extend(group(quick))
        except Exception:  # the other groups still have something to say
            traceback.print_exc()
            checks.append(Check("these checks run to their end", 0, math.nan))
        print(f"### {title}\n\n{table(checks)}\n", flush=True)
        everything += checks
    passed = sum(check.passed for check in everything)
    print(f"{passed} of {len(everything)} checks passed.")
    return int(passed < len(everything))


def table(checks: list[Check]) -> str:
    rows = [["claim", "reference", "result", "tolerance", ""], *(c.cells() for c in checks)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
