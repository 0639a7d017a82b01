"""A prior, in any of the forms that users give, and its product with a likelihood."""

from typing import Any, NamedTuple

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array
from mpsfilter.inference.pool import Pool
from mpsfilter.numerics.box import Limits


class LogPrior:
    """The logarithm of a prior density, which need not be normalised. It is an `Objective`."""

    cost = 3e-5

    def __init__(self, prior: Any, box: Limits) -> None:
        self._box, self.is_flat = box, prior is None
        if isinstance(prior, dict):
            given = {box.index(name): each for name, each in prior.items()}
            prior = [given.get(axis) for axis in range(len(box))]
        self._joint = None if isinstance(prior, list | tuple) else prior
        self._factors = prior if isinstance(prior, list | tuple) else [None] * len(box)
        if len(self._factors) != len(box):
            raise ValueError(f"prior must have {len(box)} entries, like bounds, got {len(prior)}")
        for each in (self._joint, *self._factors):
            if each is not None and not (hasattr(each, "logpdf") or callable(each)):
                raise TypeError(
                    "prior must be a function from θ to a density, a SciPy distribution, or a list "
                    f"or a dictionary of those for single parameters, got {type(each).__name__}"
                )

    def values(self, points: Array) -> Array:
        # A density such as Jeffreys' may be infinite on the bounds themselves.
        box = self._box
        points = points.clip(box.low + 1e-13 * box.width, box.high - 1e-13 * box.width)
        logs = _logs(self._joint, points[:, 0] if box.single else points)
        return logs + sum(map(_logs, self._factors, points.T))

    def slopes(self, point: Array, steps: Array) -> Array:
        here, *beside = self.values(np.vstack([point, point + np.diag(steps)]))
        if here == -np.inf:
            return np.append(here, 0 * point)
        return np.append(here, np.nan_to_num((np.array(beside) - here) / steps, posinf=0, neginf=0))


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
