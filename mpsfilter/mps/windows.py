"""Narrow wide bounds down to windows around the peaks of each record.

As in `numerics.search`, a cell that is h σ wide hides nothing that rises more than about h² above
its ends. Cells are halved, or dropped if they cannot hold a rival. All records halve the same
cells, and what is left is widened to windows from one list, so they share the family's states.
"""

from typing import NamedTuple, Self

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.probabilities import StateLikelihoods
from mpsfilter.numerics.search import RIVAL, Ruler

#: Cells that may come this close to the best are halved down to σ. Those within that are kept.
_MARGIN, _KEPT = 8.0, 2 * RIVAL
#: A record with this many cells has peaks everywhere, and nothing is gained by going on.
_MOST = 1024


class Stretches(NamedTuple):
    """Intervals of θ that do not overlap, sorted by record and then by θ."""

    rows: Array
    ends: Array  # (intervals, 2)

    def joined(self, reach: Array) -> Self:
        """Join the neighbours whose ``reach``, which is shaped like `ends`, has a common point."""
        apart = (np.diff(self.rows) > 0) | (reach[:-1, 1] < reach[1:, 0])
        first, last = np.append(True, apart), np.append(apart, True)
        return type(self)(self.rows[first], np.stack([self.ends[first, 0], self.ends[last, 1]], 1))


def contenders(exact: StateLikelihoods, ruler: Ruler, thetas: Array, values: Array) -> Stretches:
    """Return where each record's maximum and its rivals may be, given values at increasing θ."""
    best, rows = values.max(axis=1), np.repeat(np.arange(len(values)), len(thetas) - 1)
    ends = np.tile(_pairs(thetas), (len(values), 1))
    heights = _pairs(values).reshape(-1, 2)
    while True:
        hidden = np.diff(ruler(ends))[:, 0] ** 2
        near = heights.max(axis=1) + hidden >= best[rows] - _MARGIN
        rows, ends, heights, hidden = rows[near], ends[near], heights[near], hidden[near]
        middles, settled = ends.mean(axis=1), heights.min(axis=1) >= best[rows] - _KEPT
        wide = (hidden > np.where(settled, 16, 1)) & (ends[:, 0] < middles) & (middles < ends[:, 1])
        if not len(cut := np.flatnonzero(wide & (np.bincount(rows)[rows] < _MOST))):
            kept = heights.max(axis=1) + hidden >= best[rows] - _KEPT
            return Stretches(rows[kept], ends[kept]).joined(ends[kept])
        found = exact.paired(rows[cut], middles[cut])
        np.maximum.at(best, rows[cut], found)
        rows = np.insert(rows, cut, rows[cut])
        ends, heights = _halved(ends, cut, middles[cut]), _halved(heights, cut, found)


def _pairs(values: Array) -> Array:
    return np.stack([values[..., :-1], values[..., 1:]], axis=-1)


def _halved(pairs: Array, cut: Array, middles: Array) -> Array:
    return np.insert(pairs.ravel(), np.repeat(2 * cut + 1, 2), np.repeat(middles, 2)).reshape(-1, 2)


class Windows(NamedTuple):
    """The intervals ``centre + (j ± 1) · 2^m · radius``, for whole j and m ≥ 0, within bounds."""

    centre: float
    radius: float
    bounds: tuple[float, float]

    @classmethod
    def to_suit(cls, ends: Array, bounds: tuple[float, float]) -> Self:
        """Lay them out so that one holds most stretches that are like these."""
        centre = np.quantile(ends.mean(axis=1), 0.5, method="lower")
        return cls(float(centre), float(np.quantile(np.diff(ends), 0.75)), bounds)

    def around(self, stretches: Stretches) -> Stretches:
        """Cover the stretches of each record by windows that do not meet."""
        while True:
            windows = self._smallest(stretches.ends)
            if len((fewer := stretches.joined(windows)).rows) == len(windows):
                return Stretches(stretches.rows, windows)
            stretches = fewer

    def _smallest(self, ends: Array) -> Array:
        radii = np.full((len(ends), 1), self.radius)
        while True:
            steps = np.round((ends.mean(axis=1, keepdims=True) - self.centre) / radii)
            windows = self.centre + (steps + np.array([-1, 1])) * radii
            if not (small := (ends[:, 0] < windows[:, 0]) | (windows[:, 1] < ends[:, 1])).any():
                return windows.clip(*self.bounds)
            radii[small] *= 2
