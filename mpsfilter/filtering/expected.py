"""How many clicks a model expects in each part of a period, given each record's past."""

import math
from collections.abc import Callable

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.filtering.clicks import ClickSource
from mpsfilter.records.folding import folded

#: Periods are taken so many at a time, until the sum is known to this share of the counts' noise.
_BATCH, _ERROR = 2000, 0.15


def expected_counts(source: ClickSource, theta: Parameter, edges: Array) -> Array:
    """Return the integral of each detector's conditional rate, as ``(bins, detectors)``.

    The last edge is the period. The runs are laid end to end, each from the start of a period.
    """
    clicks, period, (_, _, offsets, _) = source.records, edges[-1], source.events
    firsts = np.append(0, np.ceil(clicks.durations / period).astype(np.int64).cumsum())
    clock = np.append(0, source.durations().cumsum(dtype=np.longdouble))
    shifts = np.repeat(firsts[:-1] * np.longdouble(period) - clock[offsets[:-1]], np.diff(offsets))
    starts, ends = np.maximum.accumulate(clock[:-1] + shifts), clock[1:] + shifts
    jets, ready = source.plain(theta)
    states = np.concatenate([moment.before for moment in source.moments(jets, ready)])

    def within(turns: Array) -> Array:
        """Cut these periods at the edges, the clicks and the revivals, and add up the pieces."""
        cuts = np.add.outer(np.sort(turns) * np.longdouble(period), edges).ravel()
        marks = np.unique(np.concatenate([cuts, starts, ends]))
        middles = (marks[1:] + marks[:-1]) / 2
        cells, events = cuts.searchsorted(middles) - 1, starts.searchsorted(middles) - 1
        kept = (cells % len(edges) < len(edges) - 1) & (middles < ends[events])
        cells, events = cells[kept], events[kept]
        low, high = ((x[kept] - starts[events]).astype(float) for x in (marks[:-1], marks[1:]))
        found = source.expected(ready, states[events], events, low, high)
        sums = [np.bincount(cells, column, len(cuts)) for column in found.T]
        return np.transpose(sums).reshape(len(turns), len(edges), -1)[:, :-1]

    # A click changes the rate most in its own period and in the next, so those are kept apart.
    turns = folded(clicks, period)[0] + np.repeat(firsts[:-1], clicks.counts + 1)
    near = np.unique(np.r_[0, turns, turns + 1].clip(max=firsts[-1] - 1))
    gaps = near - np.arange(len(near))
    return _sum(lambda j: within(near[j]), len(near)) + _sum(
        lambda j: within(j + gaps.searchsorted(j, "right")), int(firsts[-1]) - len(near)
    )


def _sum(terms: Callable[[Array], Array], count: int) -> Array:
    """Add up so many terms in a scattered order, and scale up once the rest can change little."""
    stride = next(x for x in range(int(0.618034 * count), count + 2) if math.gcd(x, count) == 1)
    sums, share = np.zeros((2, 1, 1)), 1.0
    for first in range(0, count, _BATCH):
        taken = min(first + _BATCH, count)
        found = terms(np.array([j * stride % count for j in range(first, taken)]))
        sums, share = sums + np.sum([found, found**2], axis=1), taken / count
        variance = (sums[1] - sums[0] ** 2 / taken) * (1 - share) / share**2
        if (variance <= _ERROR**2 * (1 + sums[0] / share)).all():
            break
    return sums[0] / share
