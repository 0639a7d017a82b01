"""Results that carry their own errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mpsfilter._display import Summarised, with_error
from mpsfilter._inputs import Array


@dataclass(frozen=True, repr=False)
class Value:
    """A number and its standard error, which is 0 if the number is exact."""

    value: float
    stderr: float

    @classmethod
    def _mean(cls, samples: Array) -> Self:
        """Return the mean of independent samples. With only one, the error is infinite."""
        spread = float(samples.std(ddof=1)) if len(samples) > 1 else math.inf
        return cls(float(samples.mean()), spread / math.sqrt(len(samples)))

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return with_error(self.value, self.stderr)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """Maximum-likelihood estimates. Every attribute has one entry for each trajectory.

    Attributes:
        theta: The global maximum within the bounds. For a constant likelihood, their midpoint.
        observed_information: Minus the second derivative of the log-likelihood there.
        log_likelihood: The log-likelihood there.
        on_bound: Whether the maximum is on a bound, where `stderr` means little.
        flat: Whether the record says almost nothing: the log-likelihood varies by less than 0.5
            over the bounds, or has no curvature at its peak.
        rival: Whether another peak comes within 2 of the highest in log-likelihood.
    """

    theta: Array
    observed_information: Array
    log_likelihood: Array
    on_bound: Array
    flat: Array
    rival: Array

    @property
    def stderr(self) -> Array:
        """1/√(observed information), or infinity where that is not positive."""
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(np.maximum(self.observed_information, 0))

    def __len__(self) -> int:
        return len(self.theta)

    def _arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _blank(cls, count: int) -> Self:
        return cls(*np.zeros((3, count)), *np.zeros((3, count), bool))

    def _fill(self, rows: range, part: "Estimate") -> None:
        for name, array in self._arrays().items():
            array[rows.start : rows.stop] = getattr(part, name)

    @classmethod
    def _join(cls, parts: Sequence["Estimate"]) -> Self:
        columns = zip(*(part._arrays().values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def _flags(self) -> str:
        flags = {"on a bound": self.on_bound, "flat": self.flat, "rival peak": self.rival}
        if len(self) == 1:
            return ", ".join(name for name, flag in flags.items() if flag[0]) or "none"
        counts = [f"{name}: {flag.sum():,}" for name, flag in flags.items() if flag.any()]
        return ", ".join(counts) or "none"

    def _summary(self) -> tuple[str, dict[str, str]]:
        if len(self) == 1:
            rows = {
                "theta": with_error(self.theta[0], self.stderr[0]),
                "observed information": f"{self.observed_information[0]:.6g}",
            }
        else:
            rows = {"trajectories": f"{len(self):,}"}
            if len(self):
                rows["theta"] = f"mean {self.theta.mean():.6g}, spread {self.theta.std():.3g}"
                rows["stderr"] = f"median {np.median(self.stderr):.3g}"
        return "Estimate", rows | {"flags": self._flags()}
