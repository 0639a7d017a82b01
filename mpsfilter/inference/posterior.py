"""What is known of the parameters, given all the data and a prior."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mpsfilter._display import Summarised, with_error
from mpsfilter._inputs import as_count, as_real
from mpsfilter._types import Array, Prior
from mpsfilter._warnings import warn
from mpsfilter.inference.objective import Pool
from mpsfilter.inference.optimum import Found, peaks_of
from mpsfilter.inference.prior import LogPrior, Product
from mpsfilter.numerics.cubature import Density
from mpsfilter.numerics.survey import survey

#: Refining stops after roughly this many seconds of likelihoods, but not before so many values.
_BUDGET, _LEAST = 100.0, 20_000


class Marginal(NamedTuple):
    """The density of one parameter, on a grid that resolves it."""

    theta: Array
    density: Array


class History(NamedTuple):
    """The posterior of one parameter, as the record goes on.

    Attributes:
        times: The steps, or the time, so far. Runs follow one another.
        theta: A grid that resolves every one of the densities.
        density: ``(len(times), len(theta))``.
        mean: At each time.
        std: At each time.
        unit: ``"steps"`` or ``"time"``.
    """

    times: Array
    theta: Array
    density: Array
    mean: Array
    std: Array
    unit: str


class Posterior(Summarised):
    """The result of `Likelihood.posterior`. For a single parameter, the attributes are numbers.

    One that the bounds hold has its value, and no spread.

    Attributes:
        mean: ``(p,)``.
        std: The standard deviations, ``(p,)``.
        covariance: ``(p, p)``.
        mode: The highest point, ``(p,)``.
        names: Those of the parameters.
    """

    def __init__(self, pool: Pool, prior: Prior) -> None:
        self._pool, self._box, self._prior = pool, pool.box, LogPrior(prior, pool.box)
        if len(self._box) > 3:
            raise ValueError(
                f"bounds has {len(self._box)} parameters, but a posterior on a grid can have at "
                "most three. Use fit, or give the Likelihood to a sampler such as emcee"
            )
        box = self._box
        self._support = self._prior.support()
        found = peaks_of(pool._replace(box=self._support), lambda x: Product(x, self._prior))
        if not found.survey.peaks:
            raise pool.impossible("records and prior are" if prior is not None else "records are")
        self._density, self._scales = _integrated(found, "posterior"), found.survey.scales
        self._mode, (mean, covariance) = found.survey.peaks[0].point, self._density.moments()
        self.mean, self.mode = box.result(mean), box.result(self._mode)
        self.std, self.covariance = box.shaped(covariance.diagonal() ** 0.5), box.shaped(covariance)
        self.names = box.names

    @cached_property
    def log_evidence(self) -> float:
        """log ∫ p(records | θ) p(θ) dθ, with the prior normalised within the bounds.

        The difference between two models of the same records is the log of their Bayes factor.
        """
        if self._prior.is_flat:
            return self._density.log_mass - float(np.log(self._box.width).sum())
        found = Found(self._prior, self._support, survey(self._prior, self._support), None)
        return self._density.log_mass - _integrated(found, "prior").log_mass

    def interval(self, level: float = 0.95) -> tuple[float, float] | Array:
        """Return ``(low, high)``, or ``(p, 2)``, with this probability inside and equal tails."""
        if not 0 < as_real(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
        shares = (1 - level) / 2, (1 + level) / 2
        ends = self._box.ends.copy()
        ends[self._box.free] = [self._density.quantiles(j, shares) for j in range(len(self._box))]
        return (float(ends[0, 0]), float(ends[0, 1])) if self._box.single else ends

    def marginal(self, parameter: int | str = 0) -> Marginal:
        """Return ``(theta, density)`` for one parameter, given by its number or its name."""
        grid = self._density.grid(axis := free_axis(self, parameter))
        grid = grid.clip(self._box.low[axis], self._box.high[axis])
        return Marginal(grid, self._density.marginal([axis], [grid]))

    def history(self, points: int = 100) -> History:
        """Return the posterior at so many points along the record, and before it.

        Each θ of the grid takes one pass over the record, however many points there are.
        """
        if len(self._box) > 1:
            raise ValueError(f"history needs a single parameter, but there are {len(self._box)}")
        marks = np.linspace(0, 1, as_count(points, "points") + 1)
        theta, new = np.empty(0), np.linspace(*self._support.interval, 129)
        logs = np.empty((0, len(marks) * len(self._pool.shares)))
        while len(new) and len(theta) < 50_000:
            times, more = self._pool.history(new, marks)
            order = np.argsort(theta := np.append(theta, new))
            more += self._prior.values(new[:, None])[:, None]
            theta, logs = theta[order], np.vstack([logs, more])[order]
            cells = _unresolved(theta, logs, self._mode[0], self._scales[0])
            new = (theta[cells] + theta[cells + 1]) / 2
        if len(new):
            warn("the history is not resolved by 50,000 values of θ: narrow the bounds")
        kept = np.diff(times, append=np.inf) > 0
        density, mean = np.exp(logs - logs.max(axis=0)).T[kept], partial(np.trapezoid, x=theta)
        density /= mean(density)[:, None]
        centres = self._mode[0] + mean(density * (theta - self._mode[0]))
        std = np.sqrt(mean(density * (theta - centres[:, None]) ** 2))
        return History(times[kept], theta, density, centres, std, self._pool.shares[0].source.unit)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows, box, stds = {}, self._box, np.ravel(self.std)
        means, intervals = np.ravel(self.mean), np.reshape(self.interval(), (-1, 2))
        for name, mean, std, (low, high) in zip(self.names, means, stds, intervals, strict=True):
            digits = 1 + int(np.clip(2 + np.log10(max(-low, high) / std), 3, 15)) if std else 0
            spread = f"95% in ({low:.{digits}g}, {high:.{digits}g})" if std else "held"
            rows[name] = f"{with_error(mean, std)}, {spread}"
        walls = np.minimum(self._mode - box.low, box.high - self._mode) < 1e-6 * stds[box.free]
        if walls.any():
            rows["highest on a bound"] = ", ".join(np.array(self.names)[box.free[walls]])
        return "Posterior", rows


def free_axis(posterior: Posterior, parameter: int | str) -> int:
    """Return the place of a parameter among those that are not held."""
    box = posterior._box
    if (axis := box.index(parameter)) not in box.free:
        raise ValueError(f"the parameter {box.names[axis]} is held, so it has no density")
    return int(box.free.searchsorted(axis))


def joint_density(posterior: Posterior, axes: tuple[int, int], grids: tuple[Array, Array]) -> Array:
    """Return the density of two parameters, in increasing order, on the product of two grids."""
    return posterior._density.marginal([free_axis(posterior, axis) for axis in axes], grids)


def _integrated(found: Found, what: str) -> Density:
    objective, box, (peaks, scales, complete), _ = found
    most = max(_LEAST, int(_BUDGET / objective.cost))
    density = Density(objective.values, box, peaks, scales, most)
    if density.doubt > 0.01 or not complete:
        share = f"{density.doubt:.0%} of its mass is" if complete else "some peaks may be"
        warn(f"the {what} is too intricate for its grid: {share} unresolved. Narrow the bounds")
    return density


def _unresolved(theta: Array, logs: Array, mode: float, scale: float) -> Array:
    """Return the cells of a grid in which some column of log-densities needs another point."""
    widths, logs = np.diff(theta)[:, None], logs - logs.max(axis=0)
    with np.errstate(invalid="ignore"):
        changes = np.diff(logs, axis=0)
        bends = -2 * np.diff(changes / widths, axis=0) / (widths[1:] + widths[:-1])
    bends = np.pad(np.nan_to_num(bends, posinf=0, neginf=0), [(1, 1), (0, 0)], mode="edge")
    bends = np.maximum(bends[1:], bends[:-1]).clip(0) * widths**2
    tops = np.exp(np.minimum(np.maximum(logs[1:], logs[:-1]) + bends / 8, 50))
    shares = tops * widths / np.trapezoid(np.exp(logs), theta, axis=0)
    errors = np.minimum((bends + np.nan_to_num(changes).clip(-9, 9) ** 2) / 12, 1)
    final = (theta[:-1] <= mode) & (mode <= theta[1:]) & (widths[:, 0] > scale)
    wanted = (shares * errors > 2e-4).any(axis=1) | final
    return np.flatnonzero(wanted & (widths[:, 0] > 1e-12 * np.ptp(theta)))
