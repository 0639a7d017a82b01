"""The best parameters for all the data together."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.filtering.tally import Evidence
from mpsfilter.inference.goodness import overall, tests_of
from mpsfilter.inference.objective import Pool
from mpsfilter.inference.optimum import optimum_of
from mpsfilter.inference.results import Value
from mpsfilter.numerics.search import TOO_MANY
from mpsfilter.runtime.blas import serial_blas


class Fit(Summarised):
    """The result of `Likelihood.fit`. ``fit["name"]`` or ``fit[0]`` is one parameter's `Value`.

    For a single parameter, the attributes are plain numbers. One that the bounds hold has its
    value, and the error 0.

    Attributes:
        theta: The highest maximum within the bounds, ``(p,)``.
        stderr: The standard errors, ``(p,)``. That of a flat parameter is infinite.
        covariance: The inverse of minus the second derivatives, ``(p, p)``.
        log_likelihood: Its value at ``theta``.
        names: Those of the parameters.
        on_bound: For each parameter, whether it is on a bound or at the edge of the model's domain.
        flat: For each parameter, whether the data leave it open, alone or in a combination.
        undetermined: ``(count, p)``: the changes of θ that the data do not notice.
        rival: Whether another peak comes within 2 of this one in log-likelihood.
        rivals: Where those peaks are, the highest first.
        flags: A sentence for each reason not to trust ``stderr``, which names the parameters.
    """

    _coarseness = 0.0  # how many errors the estimate would move, if clicks were not rounded

    def __init__(self, pool: Pool) -> None:
        self._pool, box = pool, pool.box
        top, errors, rivals, complete = optimum_of(pool)
        self._top, self.names, self.log_likelihood = top, box.names, top.value
        self.theta = box.result(top.point)
        self.stderr = box.shaped(np.sqrt(errors.covariance.diagonal()))
        self.covariance, self.flat = box.shaped(errors.covariance), box.shaped(errors.flat)
        self.on_bound = box.shaped(top.on_bound)
        self.undetermined: Array = frozen(box.widened(errors.directions))
        self.rivals = [box.theta(peak.point) for peak in rivals]
        self.rival = bool(self.rivals)
        self.flags = tuple(self._flags(complete))

    def _flags(self, complete: bool) -> Iterator[str]:
        box, top = self._pool.box, self._top
        for axis in np.flatnonzero(top.on_bound):
            given = top.point[axis] in (box.low[axis], box.high[axis])
            where = "on a bound" if given else "at the model's limit"
            yield f"{self.names[box.free[axis]]} is {where}"
        for direction in self.undetermined:
            names, steps = np.array(self.names)[direction != 0], direction[direction != 0]
            if len(names) == 1:
                yield f"the data do not determine {names[0]}"
            else:
                listed = f"{', '.join(names[:-1])} and {names[-1]}"
                ratio = " : ".join(f"{step / steps[0]:.3g}" for step in steps)
                yield f"the data cannot tell if {listed} change together, in the ratio {ratio}"
        for rival in self.rivals[:3]:
            far = np.flatnonzero(np.abs(rival - self.theta) > self.stderr)
            differs = far if len(box) > 1 else box.free
            pairs = np.ravel(rival)[differs], np.ravel(self.theta)[differs]
            places = map("{} = {}".format, np.array(self.names)[differs], map(_beside, *pairs))
            yield f"a rival peak has {', '.join(places)}"
        if len(self.rivals) > 3:
            yield f"there are {len(self.rivals)} rival peaks in all"
        if not complete:
            yield TOO_MANY

    def __getitem__(self, parameter: int | str) -> Value:
        axis = self._pool.box.index(parameter)
        return Value(*(float(np.ravel(each)[axis]) for each in (self.theta, self.stderr)))

    @cached_property
    def p_value(self) -> float:
        """The chance that data from the fitted model would look at least this wrong.

        Below 0.01, doubt the model, and with it the estimates and their errors. `checks` says why.
        """
        return overall(self.checks)

    @cached_property
    def checks(self) -> dict[str, float]:
        """The p-value of each test that `p_value` combines, with the smallest first.

        Most are named after a fault that would explain the data better, such as ``"efficiency"``,
        or after a parameter that drifts.
        """
        return tests_of(self._evidence)

    @cached_property
    def _evidence(self) -> list[Evidence]:
        box, top = self._pool.box, self._top
        point = top.point
        for step in np.diag(1e-4 * top.scales)[top.on_bound]:  # a slope there may be infinite
            sides = point + np.array([step, -step])
            sides = sides[((box.low <= sides) & (sides <= box.high)).all(axis=1)]
            point = next((x for x in sides if self._pool.values(x[None])[0] > -np.inf), point)
        parts = self._evidence_at(point)
        if any(part.rounded for part in parts) and not np.any([self.on_bound, self.flat]):
            # The estimate takes each stamp for the time itself. The model must not be blamed.
            covariance = np.atleast_2d(self.covariance)[np.ix_(box.free, box.free)]
            step = covariance @ np.sum([part.score[: len(box)] for part in parts], axis=0)
            self._coarseness = float(np.abs(step / np.sqrt(covariance.diagonal())).max())
            moved = (point + step).clip(box.low, box.high)
            if self._coarseness > 1 and self._pool.values(moved[None])[0] > -np.inf:
                return self._evidence_at(moved)
        return parts

    def _evidence_at(self, point: Array) -> list[Evidence]:
        box, flat = self._pool.box, np.ravel(self.flat)
        names = [None if flat[axis] else self.names[axis] for axis in box.free]
        with serial_blas():
            return [x.evidence(box.theta(point), box.free, names) for x in self._pool.shares]

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            name: f"{self[j]!r}{', held' * (not self[j].stderr)}"
            for j, name in enumerate(self.names)
        }
        rows |= {"log-likelihood": f"{self.log_likelihood:.4f}", "p-value": self._verdict()}
        if self._coarseness > 2:
            rows["ticks"] = f"so long that they move the estimate by {self._coarseness:.0f} errors"
        return "Fit", rows | {"flags": "\n".join(self.flags) or "none"}

    def _verdict(self) -> str:
        try:
            text, worst = f"{self.p_value:.2g}", next(iter(self.checks))
        except ValueError as error:  # the estimates are still worth showing
            return f"unknown: {error}"
        misfit = f": the model does not fit. The worst check is {worst!r}"
        return text + misfit if self.p_value < 0.01 else text


def _beside(value: float, other: float) -> str:
    """Write a number with the digits that tell it from another."""
    digits = np.log10(abs(value / (value - other or value or 1)) + 1)
    return f"{value:.{max(4, int(digits) + 2)}g}"


def pool_of(fit: Fit) -> Pool:
    """Return the likelihood that was fitted."""
    return fit._pool


def evidence_of(fit: Fit) -> list[Evidence]:
    """Return the scores and residuals of each pooled part, at the fitted θ."""
    return fit._evidence
