"""Add up the log-likelihoods of many runs, on threads or on a user's executor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter, Workers
from mpsfilter.filtering.source import Source
from mpsfilter.numerics.box import Limits
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.executors import count_workers
from mpsfilter.runtime.parallel import run

#: Work is shared among threads only if each gets about this many seconds of it.
_WORTH = 1e-3


class Share(NamedTuple):
    """Some runs of a source, and who works on them."""

    source: Source
    rows: Array
    threads: int = 1
    executor: Workers | None = None

    @property
    def seconds(self) -> float:
        """Roughly how long the events take, for one θ."""
        return self.source.pace * float(self.source.sizes[self.rows].sum())

    def values(self, thetas: Sequence[Parameter]) -> Array:
        """Return the log-likelihood of each run, ``(len(thetas), len(rows))``."""
        workers = self._workers(self.seconds * len(thetas))
        if len(thetas) < 2 * workers:
            return self._spread(partial(_by_rows, self.source.values, thetas, self.rows), None, 1)
        task = partial(_by_thetas, self.source.values, thetas, self.rows)
        return self._spread(task, cut(np.ones(len(thetas)), workers), 0)

    def totals(self, thetas: Sequence[Parameter]) -> Array:
        """Return their sum for each θ, in little memory."""
        length = max(4_000_000 // max(len(self.rows), 1), 1)
        parts = (thetas[first : first + length] for first in range(0, len(thetas), length))
        return np.concatenate([np.empty(0), *(self.values(part).sum(axis=1) for part in parts)])

    def slopes(self, theta: Parameter, steps: Array | None = None) -> Array:
        """Return that sum and its gradient, or −inf and zeros outside the model's domain."""
        task = partial(_by_rows, partial(self.source.slopes, steps=steps), theta, self.rows)
        sums = self._spread(task, None, 0).sum(axis=0)
        return sums if sums[0] > -np.inf else np.append(-np.inf, np.zeros(np.size(theta)))

    def history(self, thetas: list[float], marks: Array) -> tuple[Array, Array]:
        """Return `Source.history`."""
        chunks = cut(np.ones(len(thetas)), self._workers(self.seconds * len(thetas)))
        task = partial(_by_thetas, self.source.history, thetas, marks)
        return self.source.times(marks), self._spread(task, chunks, 0)

    def _workers(self, seconds: float) -> int:
        if self.executor is not None:
            return count_workers(self.threads, self.executor)
        return int(np.clip(seconds / _WORTH, 1, self.threads))

    def _spread(
        self, task: Callable[[range], Array], chunks: list[range] | None, axis: int
    ) -> Array:
        chunks = chunks or cut(1 + self.source.sizes[self.rows], self._workers(self.seconds))
        if len(chunks) == 1 and self.executor is None:
            with serial_blas():
                return task(chunks[0])
        parts = dict(run(task, chunks, self.threads, self.executor))
        return np.concatenate([parts[chunk] for chunk in chunks], axis=axis)


def cut(sizes: Array, count: int) -> list[range]:
    """Cut items of these sizes into at most ``count`` ranges of about equal work."""
    if count == 1 or len(sizes) < 2:
        return [range(len(sizes))]
    middles = sizes.cumsum() - sizes / 2
    ends = np.unique(middles.searchsorted(np.linspace(0, sizes.sum(), count + 1))).tolist()
    return [*map(range, ends, ends[1:])]


def _by_rows(function: Callable[..., Array], theta: object, rows: Array, chunk: range) -> Array:
    return function(theta, rows[chunk.start : chunk.stop])


def _by_thetas(
    function: Callable[..., Array], thetas: Sequence[object], rest: Array, chunk: range
) -> Array:
    return function(thetas[chunk.start : chunk.stop], rest)


class Pool(NamedTuple):
    """The sum over some shares, as an `Objective` of the points in a box."""

    shares: Sequence[Share]
    box: Limits

    @property
    def cost(self) -> float:
        return sum(share.source.overhead + share.seconds for share in self.shares)

    def values(self, points: Array) -> Array:
        thetas = [*map(self.box.theta, points)]
        return np.sum([share.totals(thetas) for share in self.shares], axis=0)

    def slopes(self, point: Array, steps: Array) -> Array:
        return np.sum([share.slopes(self.box.theta(point), steps) for share in self.shares], axis=0)

    def history(self, thetas: Array, marks: Array) -> tuple[Array, Array]:
        """Return `Source.history` for the shares one after another."""
        times, values = np.zeros(1), np.zeros((len(thetas), 1))
        for share in self.shares:
            own, more = share.history(thetas.tolist(), marks)
            times = np.append(times, times[-1] + own)
            values = np.hstack([values, values[:, -1:] + more])
        return times[1:], values[:, 1:]

    def impossible(self, what: str = "records are") -> ValueError:
        """Return the error for a likelihood that is zero wherever it was tried."""
        failures = [share.source.failure for share in self.shares if share.source.failure]
        theta = self.box.theta(self.box.low + 0.47 * self.box.width)
        causes = [share.source.obstacle(theta) for share in self.shares]
        causes += [f"The model fails at some θ: {failure}" for failure in failures]
        cause = next(filter(None, causes), "")
        return ValueError(
            f"{what} impossible under this model: the probability is zero at every θ tried within "
            f"the bounds {self.box}. {cause}".strip()
        )
