"""A prior, in any of the forms that users give, and its product with a likelihood."""

from typing import Any, NamedTuple

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array
from mpsfilter.inference.objective import Pool
from mpsfilter.numerics.box import Box


class LogPrior:
    """The logarithm of a prior density, which need not be normalised. It is an `Objective`."""

    cost = 3e-5

    def __init__(self, prior: Any, box: Box) -> None:
        self._box, self.is_flat = box, prior is None
        if isinstance(prior, dict):
            given = {box.index(name): each for name, each in prior.items()}
            prior = [given.get(axis) for axis in range(len(box.names))]
        self._joint = None if isinstance(prior, list | tuple) else prior
        self._factors = prior if isinstance(prior, list | tuple) else [None] * len(box.names)
        if len(self._factors) != (count := len(box.names)):
            raise ValueError(f"prior must have {count} entries, like bounds, got {len(prior)}")
        self._factors = [self._factors[axis] for axis in box.free]
        for each in (self._joint, *self._factors):
            if each is not None and not (hasattr(each, "logpdf") or callable(each)):
                raise TypeError(
                    "prior must be a function from θ to a density, a SciPy distribution, or a list "
                    f"or a dictionary of those for single parameters, got {type(each).__name__}"
                )

    def support(self) -> Box:
        """Return the box, cut back to where a prior of single parameters is not zero.

        A narrow one could otherwise lie between all the points of a search.
        """
        box, ends = self._box, np.transpose([self._box.low, self._box.high])
        for axis, factor in enumerate(
            [self._joint] if box.single and self._joint else self._factors
        ):
            if factor is not None and hasattr(factor, "support"):
                ends[axis] = factor.support()
            elif factor is not None:
                ends[axis] = _support(factor, box.low[axis], box.high[axis])
        if (np.maximum(ends[:, 0], box.low) >= np.minimum(ends[:, 1], box.high)).any():
            raise ValueError(f"records and prior are impossible: the prior is zero within {box}")
        return box.within(*ends.T)

    def values(self, points: Array) -> Array:
        # A density such as Jeffreys' may be infinite on the bounds themselves.
        box = self._box
        points = points.clip(box.low + 1e-13 * box.width, box.high - 1e-13 * box.width)
        thetas = box.widened(points) + np.where(np.diff(box.ends)[:, 0], 0, box.ends[:, 0])
        logs = _logs(self._joint, thetas[:, 0] if box.single else thetas)
        return logs + sum(map(_logs, self._factors, points.T))

    def slopes(self, point: Array, steps: Array) -> Array:
        here, *beside = self.values(np.vstack([point, point + np.diag(steps)]))
        if here == -np.inf:
            return np.append(here, 0 * point)
        return np.append(here, np.nan_to_num((np.array(beside) - here) / steps, posinf=0, neginf=0))


def _support(density: Any, low: float, high: float) -> tuple[float, float]:
    """Look ever more closely for where a function is not zero, if that is a small part."""
    for count in (2**6, 2**12, 2**17):
        grid = np.linspace(low, high, count + 1)
        inside = np.flatnonzero(_logs(density, (grid[1:] + grid[:-1]) / 2) > -np.inf)
        if len(inside) > 4:
            break
    if count == 2**6 or not len(inside):
        return low, high
    return grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 2, count)]


def _logs(prior: Any, points: Array) -> Array:
    if prior is None or not len(points):
        return np.zeros(len(points))
    with np.errstate(divide="ignore", invalid="ignore"):
        if hasattr(prior, "logpdf"):
            given = logs = np.ravel(prior.logpdf(points))
        else:
            arguments = points.tolist() if points.ndim == 1 else points.copy()
            logs = np.log(given := np.array([prior(x) for x in arguments], float).ravel())
    if len(logs) != len(points):
        raise ValueError(
            "prior must give one density for each θ. For several parameters, list them"
        )
    for j in np.flatnonzero(~(logs < np.inf))[:1]:
        raise ValueError(
            f"prior must give a finite density that is not negative, but at θ = {show(points[j])} "
            f"it gave {given[j]:g}. It is the density itself, and not its logarithm"
        )
    return logs


class Product(NamedTuple):
    """The unnormalised posterior, as an `Objective`. The model is spared where the prior is 0."""

    pool: Pool
    prior: LogPrior

    @property
    def cost(self) -> float:
        return self.pool.cost

    def values(self, points: Array) -> Array:
        logs = self.prior.values(points)
        logs[logs > -np.inf] += self.pool.values(points[logs > -np.inf])
        return logs

    def slopes(self, point: Array, steps: Array) -> Array:
        jet = self.prior.slopes(point, steps)
        return jet if jet[0] == -np.inf else jet + self.pool.slopes(point, steps)
