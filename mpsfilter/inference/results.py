"""Results that carry their own errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Generic, cast

import numpy as np
from typing_extensions import TypeVar

from mpsfilter._display import Summarised, with_error
from mpsfilter._types import Array

_Size = TypeVar("_Size", default=float)


@dataclass(frozen=True, repr=False)
class Value(Generic[_Size]):
    """A number and its standard error, which is 0 if the number is exact. Or arrays of both."""

    value: _Size
    stderr: _Size

    def __float__(self) -> float:
        return float(cast(float, self.value))

    def __repr__(self) -> str:
        texts = np.vectorize(with_error, [object])(self.value, self.stderr)
        return np.array2string(texts, separator=", ", formatter={"object": str})


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """Maximum-likelihood estimates. Every attribute has one entry for each trajectory.

    For p parameters, an entry of ``theta`` has the shape ``(p,)``, and one of the information
    ``(p, p)``. A flag is set if it holds for any of them. One that the bounds hold has infinite
    information, and so the error 0.

    Attributes:
        theta: The highest maximum within the bounds. For a constant likelihood, their midpoint.
        observed_information: Minus the second derivative of the log-likelihood there.
        log_likelihood: The log-likelihood there.
        on_bound: Whether the maximum is on a bound or at the edge of the model's domain, where
            `stderr` means little.
        flat: Whether the record says almost nothing: the log-likelihood varies by less than 0.5
            over the bounds, or its curvature gives an error of over half their width.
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
        """The roots of the inverse information's diagonal. Infinite where that is not positive."""
        if self.theta.ndim > 1:
            return np.array([*map(_errors, self.observed_information)]).reshape(self.theta.shape)
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(np.maximum(self.observed_information, 0))

    def __len__(self) -> int:
        return len(self.theta)

    def _summary(self) -> tuple[str, dict[str, str]]:
        if self.theta.ndim > 1:
            rows = {} if len(self) == 1 else {"trajectories": f"{len(self):,}"}
            for axis, (x, error) in enumerate(zip(self.theta.T, self.stderr.T, strict=True)):
                if len(self) == 1:
                    rows[f"theta[{axis}]"] = with_error(x[0], error[0])
                elif len(self):
                    rows[f"theta[{axis}]"] = f"mean {x.mean():.6g}, spread {x.std():.3g}"
        elif len(self) == 1:
            rows = {
                "theta": with_error(self.theta[0], self.stderr[0]),
                "observed information": f"{self.observed_information[0]:.6g}",
            }
        else:
            rows = {"trajectories": f"{len(self):,}"}
            if len(self):
                rows["theta"] = f"mean {self.theta.mean():.6g}, spread {self.theta.std():.3g}"
                rows["stderr"] = f"median {np.median(self.stderr):.3g}"
        return "Estimate", rows | {"flags": describe_flags(self)}


def _errors(information: Array) -> Array:
    if not (free := information.diagonal() < np.inf).all():
        errors = np.zeros(len(free))
        errors[free] = _errors(information[np.ix_(free, free)])
        return errors
    sizes = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    weights, axes = np.linalg.eigh((information / sizes / sizes[:, None]).clip(-1, 1))
    known = (weights > 1e-7) & (information.diagonal() @ axes**2 > 0)
    errors = np.sqrt(axes[:, known] ** 2 @ (1 / weights[known])) / sizes
    unknown = ((axes[:, ~known] ** 2).sum(axis=1) > 1e-6) | (information.diagonal() <= 0)
    return np.where(unknown, np.inf, errors)


def mean_of(samples: Array) -> Value[Any]:
    """Return the mean of independent samples, in rows. With only one, the error is infinite."""
    mean = samples.mean(axis=0)
    spread = samples.std(axis=0, ddof=1) if len(samples) > 1 else np.full_like(mean, math.inf)
    error = spread / math.sqrt(len(samples))
    return Value(mean, error) if mean.ndim else Value(float(mean), float(error))


def estimate_of(peaks: Array | Mapping[str, Array]) -> Estimate:
    """Return the estimates in the result of a search, or in a file's arrays."""
    return Estimate(*(np.array(peaks[field.name]) for field in fields(Estimate)))


def describe_flags(estimate: Any) -> str:
    """Name the flags of an `Estimate` or a fit, with their counts if there are several records."""
    flags = {"on a bound": estimate.on_bound, "flat": estimate.flat, "rival peak": estimate.rival}
    form = "{}" if np.size(estimate.rival) == 1 else "{}: {:,}"
    return ", ".join(form.format(key, np.sum(x)) for key, x in flags.items() if np.any(x)) or "none"
