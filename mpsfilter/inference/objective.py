"""Add up the log-likelihoods of many runs, on threads or on a user's executor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter, Workers
from mpsfilter.filtering.source import Source
from mpsfilter.filtering.tally import Evidence
from mpsfilter.numerics.box import Box
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import count_workers, cut, interruptibly, run

#: Work is shared among threads only if each gets about this many seconds of it.
_WORTH = 1e-3


class Share(NamedTuple):
    """Some runs of a source, and who works on them.

    Attributes:
        reads: The places in θ of the source's own parameters, or None if it takes θ whole.
    """

    source: Source
    rows: Array
    threads: int = 1
    executor: Workers | None = None
    reads: Array | None = None

    @property
    def seconds(self) -> float:
        """Roughly how long the events take, for one θ."""
        return self.source.costs[1] * float(self.source.sizes[self.rows].sum())

    def own(self, theta: Parameter) -> Parameter:
        """Return θ as the source takes it."""
        return own_theta(theta, self.reads)

    def axes(self, free: Array) -> tuple[Array, Array]:
        """Return the source's axes that are among some of θ, and their places among those."""
        if self.reads is None:
            return free, np.arange(len(free))
        axes = np.flatnonzero(np.isin(self.reads, free))
        return axes, free.searchsorted(self.reads[axes])

    def values(self, thetas: Sequence[Parameter]) -> Array:
        """Return the log-likelihood of each run, ``(len(thetas), len(rows))``."""
        request = f"the likelihood of {len(self.rows):,} records at {len(thetas):,} values of theta"
        require_memory(8.0 * len(self.rows) * len(thetas), request)
        thetas = [*map(self.own, thetas)]
        if len(thetas) < 2 * self._workers(len(thetas)) and self.source.divisible:
            return self._spread(partial(self.source.values, thetas), axis=1)
        return self._spread(partial(self.source.values, rows=self.rows), thetas)

    def totals(self, thetas: Sequence[Parameter]) -> Array:
        """Return their sum for each θ, in little memory."""
        length = max(4_000_000 // max(len(self.rows), 1), 1)
        parts = (thetas[first : first + length] for first in range(0, len(thetas), length))
        return np.concatenate([np.empty(0), *(self.values(part).sum(axis=1) for part in parts)])

    def slopes(self, theta: Parameter, free: Array, steps: Array | None = None) -> Array:
        """Return that sum and its gradient along some axes, or −inf and zeros."""
        (axes, places), sums = self.axes(free), np.zeros(1 + len(free))
        steps = None if steps is None else steps[places]
        own = self._spread(partial(self.source.slopes, self.own(theta), axes=axes, steps=steps))
        own = own.sum(axis=0)
        sums[0], sums[1 + places] = own[0], own[1:] if own[0] > -np.inf else 0
        return sums

    def evidence(self, theta: Parameter, free: Array, names: Sequence[str | None]) -> Evidence:
        """Return `Source.evidence`, with a direction for each of these axes, which have names."""
        axes, places = self.axes(free)
        found = self.source.evidence(self.own(theta), axes)
        to = np.eye(len(free) + len(found.faults))
        to = to[:, np.r_[places, len(free) : len(to)].astype(int)]
        score, seen, expected = to @ found.score, to @ found.seen @ to.T, to @ found.expected @ to.T
        drift = found.drift and found.drift._replace(names=[names[j] for j in places])
        return found._replace(score=score, seen=seen, expected=expected, drift=drift)

    def history(self, thetas: Sequence[Parameter], marks: Array) -> tuple[Array, Array]:
        """Return `Source.history`."""
        history = partial(self.source.history, marks=marks)
        return self.source.times(marks), self._spread(history, [*map(self.own, thetas)])

    def _workers(self, count: int) -> int:
        """Return how many should work on so many values of θ."""
        if self.executor is not None:
            return count_workers(self.threads, self.executor)
        return int(np.clip(count * self.seconds / _WORTH, 1, self.threads))

    def _spread(
        self, function: Callable[..., Array], thetas: list[Parameter] | None = None, axis: int = 0
    ) -> Array:
        """Apply a function to stretches of these θ, or else of the rows, and join its results."""
        sizes = 1 + self.source.sizes[self.rows] if thetas is None else np.ones(len(thetas))
        chunks = cut(sizes, self._workers(1 if thetas is None else len(thetas)))
        task = partial(_on_stretch, function, self.rows if thetas is None else thetas)
        if len(chunks) == 1 and self.executor is None:
            with serial_blas():
                whole = partial(task, chunks[0])
                return interruptibly(whole) if self.seconds > 0.05 else whole()
        parts = dict(run(task, chunks, self.threads, self.executor))
        return np.concatenate([parts[chunk] for chunk in chunks], axis=axis)


def own_theta(theta: Parameter, reads: Array | None) -> Parameter:
    """Return some components of θ. One alone is a number."""
    if reads is None:
        return theta
    own = np.atleast_1d(theta)[reads]
    return own if len(own) > 1 else own.item()


def _on_stretch(function: Callable[..., Array], items: Array | list, chunk: range) -> Array:
    return function(items[chunk.start : chunk.stop])


class Pool(NamedTuple):
    """The sum over some shares, as an `Objective` of the points in a box."""

    shares: Sequence[Share]
    box: Box

    @property
    def cost(self) -> float:
        return sum(share.source.costs[0] + share.seconds for share in self.shares)

    def values(self, points: Array) -> Array:
        thetas = [*map(self.box.theta, points)]
        return np.sum([share.totals(thetas) for share in self.shares], axis=0)

    def slopes(self, point: Array, steps: Array) -> Array:
        theta = self.box.theta(point)
        return np.sum([share.slopes(theta, self.box.free, steps) for share in self.shares], axis=0)

    def history(self, thetas: Array, marks: Array) -> tuple[Array, Array]:
        """Return `Source.history` for the shares one after another."""
        times, values = np.zeros(1), np.zeros((len(thetas), 1))
        for share in self.shares:
            own, more = share.history([*map(self.box.theta, thetas.tolist())], marks)
            times = np.append(times, times[-1] + own)
            values = np.hstack([values, values[:, -1:] + more])
        return times[1:], values[:, 1:]

    def impossible(self, what: str = "records are") -> ValueError:
        """Return the error for a likelihood that is zero wherever it was tried."""
        failures = [share.source.failure for share in self.shares if share.source.failure]
        theta = self.box.theta(self.box.low + 0.47 * self.box.width)
        causes = [share.source.obstacle(share.own(theta)) for share in self.shares]
        causes += [f"The model fails at some θ: {failure}" for failure in failures]
        cause = next(filter(None, causes), "")
        return ValueError(
            f"{what} impossible under this model: the probability is zero at every θ tried within "
            f"the bounds {self.box}. {cause}".strip()
        )
