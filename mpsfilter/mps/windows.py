"""Narrow wide bounds down to windows around the peaks of each record.

The search halves the cells that may hold a rival. All records halve the same cells, and what is
left is widened to windows from one list, so they share the family's states.
"""

from typing import NamedTuple, Self

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.expansion import Series, exactly, paired
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.numerics.search import RIVAL, Points, refine

#: Cells that may come this close to the best are kept.
_KEPT = 2 * RIVAL
#: A record with this many cells has peaks everywhere, and nothing is gained by going on.
_MOST = 1024
#: A series that passes this many σ in a radian needs over a thousand nodes.
_CLIFF = 128


class Stretches(NamedTuple):
    """Intervals of θ that do not overlap, sorted by record and then by θ."""

    rows: Array
    ends: Array  # (intervals, 2)

    def joined(self, reach: Array) -> Self:
        """Join the neighbours whose ``reach``, which is shaped like `ends`, has a common point."""
        apart = (np.diff(self.rows) > 0) | (reach[:-1, 1] < reach[1:, 0])
        first, last = np.append(True, apart), np.append(apart, True)
        return type(self)(self.rows[first], np.stack([self.ends[first, 0], self.ends[last, 1]], 1))


def contenders(whole: Series, theta0: float, ruler: Ruler, sharpness: Array) -> Stretches:
    """Return where the maximum of each record may be, and its rivals.

    Args:
        whole: Gives the first cells, and the values at their ends. It need not have converged.
        theta0: One more end of cells.
        ruler: Bounds the Fisher information.
        sharpness: A factor on that, for each record. Those for which it is 0 are left out.
    """
    exact, some = whole.exact, np.flatnonzero(sharpness)
    thetas, order = np.unique(np.append(whole.nodes, theta0), return_index=True)
    values = np.hstack([whole.values[some], exactly(exact, np.array([theta0]), some)])[:, order]
    first = Points(
        np.repeat(range(len(some)), len(thetas)), np.tile(thetas, len(some)), values.ravel()
    )

    def kept(points: Points, rises: Array, end: np.ufunc) -> Array:
        best = points.reduce(np.maximum)[points.rows[1:]]
        return (end.reduce(_pairs(points.values), 1) + rises >= best - _KEPT) & (
            np.diff(points.rows) == 0
        )

    def enough(points: Points, hidden: Array) -> Array:
        counts = np.bincount(points.rows[1:], kept(points, hidden, np.maximum))[points.rows[1:]]
        return (hidden <= np.where(kept(points, 0 * hidden, np.minimum), 16, 1)) | (counts >= _MOST)

    points, hidden = refine(
        lambda rows, at: paired(exact, some[rows], at), first, ruler, sharpness[some], 2, enough
    )
    cells = kept(points, hidden[:-1], np.maximum)
    ends = _pairs(points.thetas)[cells]
    return Stretches(some[points.rows[1:][cells]], ends).joined(ends)


def _pairs(values: Array) -> Array:
    return np.stack([values[..., :-1], values[..., 1:]], axis=-1)


class Windows(NamedTuple):
    """The intervals ``centre + (j ± 1) · 2^m · radius`` along a ruler, for whole j and m ≥ 0."""

    ruler: Ruler
    centre: float
    radius: float

    @classmethod
    def to_suit(cls, ruler: Ruler, ends: Array) -> Self:
        """Lay them out so that one holds most stretches that are like these."""
        centre = np.quantile(ruler(ends).mean(axis=1), 0.5, method="lower")
        return cls(ruler, float(centre), max(float(np.quantile(np.diff(ruler(ends)), 0.75)), 1.0))

    def around(self, stretches: Stretches) -> Stretches:
        """Cover the stretches of each record by windows that do not meet.

        If they would fill half of the bounds, it gets all of them, as many other records may. But
        a stretch keeps to itself if its window has a cliff, which would call for nodes everywhere.
        """
        span = self.ruler.lengths[-1]
        while True:
            windows = self._smallest(self.ruler(stretches.ends)).clip(0, span)
            covered = np.bincount(stretches.rows, np.diff(windows)[:, 0])
            windows[covered[stretches.rows] > span / 2] = 0, span
            thetas = np.interp(windows, self.ruler.lengths, self.ruler.knots)
            cliff = swiftest(self.ruler, thetas) > np.maximum(2 * np.diff(windows), _CLIFF)
            thetas = np.where(cliff, stretches.ends, thetas)
            if len((fewer := stretches.joined(thetas)).rows) == len(thetas):
                return Stretches(stretches.rows, thetas)
            stretches = fewer

    def _smallest(self, ends: Array) -> Array:
        radii = np.full((len(ends), 1), self.radius)
        while True:
            steps = np.round((ends.mean(axis=1, keepdims=True) - self.centre) / radii)
            windows = self.centre + (steps + np.array([-1, 1])) * radii
            if not (small := (ends[:, 0] < windows[:, 0]) | (windows[:, 1] < ends[:, 1])).any():
                return windows
            radii[small] *= 2


def swiftest(ruler: Ruler, intervals: Array) -> Array:
    """Return the most σ that pass in a radian of Chebyshev's angle: half of all, if it is even."""
    middles = _pairs(ruler.knots).mean(axis=1)
    room = ((middles - intervals[:, :1]) * (intervals[:, 1:] - middles)).clip(0)
    return np.sqrt(room * ruler.information(middles)).max(axis=1, keepdims=True)
