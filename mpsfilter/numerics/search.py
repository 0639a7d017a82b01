"""Find the global maximum of many log-likelihoods at once.

A likelihood cannot have features much narrower than σ = 1/√F, where F bounds the Fisher
information. So a cell of width h hides nothing that rises more than about (h/σ)² above its ends.
The search starts from a coarse grid, cuts every cell that may hide a rival to the best point,
and ends by fitting a polynomial to each peak. Its cost grows as log n when there are few peaks.

F may be far too high. With a budget, the search therefore takes a small share of it at first, and
raises that as far as it can afford, and in any case to the curvature of the best peak.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.numerics.climbing import LogLikelihood, tops
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.runtime.limits import WIDTH

#: A second peak within this much log-likelihood of the best is a rival: about the 95% level.
RIVAL = 2.0
#: A log-likelihood that varies by less than this over the bounds is flat.
FLAT = 0.5
#: The most that a cell of width h can hide, in units of (h/σ)²: a curvature of 8F.
_HIDDEN = 1.0
#: Cells this close to the best are refined to σ. Those that may beat it are refined to σ/4.
_MARGIN = 8.0
#: With no budget, bounds wider than this many σ are refused. With one, a search begins as if they
#: were no wider than that many.
_WIDEST, _OPENING = 2e6, 128.0
#: A record that proves sharper than the ruler has its bounds cut into at most this many σ.
_FINEST = 2e4
#: So many peaks, within so much of the highest, are clutter that may hide a higher one.
_CLUTTER, NEAR = 4, 12.0
TOO_MANY = "the peaks are too many to be sure of the highest: narrow the bounds"


def peak_type(p: int | None = None) -> np.dtype:
    """Return what is found for each record, for p parameters or a single one. See `Estimate`."""
    shape = () if p is None else (p,)
    numbers = [("theta", shape), ("observed_information", 2 * shape), ("log_likelihood", ())]
    flags = [(name, bool, ()) for name in ("on_bound", "flat", "rival")]
    return np.dtype([(name, float, size) for name, size in numbers] + flags)


PEAK = peak_type()


class ImpossibleError(ValueError):
    """A likelihood is zero wherever it was tried."""


class Points(NamedTuple):
    """Values of the log-likelihood, sorted by record and then by θ."""

    rows: Array
    thetas: Array
    values: Array

    def reduce(self, operation: np.ufunc, values: Array | None = None) -> Array:
        """Reduce over each record."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        return operation.reduceat(self.values if values is None else values, starts)


class Landscape(NamedTuple):
    """Log-likelihoods to search, in a quick form that may be approximate.

    Attributes:
        function: Gives their values.
        ruler: A bound on the Fisher information. Its ends are the bounds of the search.
        doubts: Checks the approximation around the peaks found for some records. It yields the
            places among them where that fails, each set with a better landscape.
        parts: What a cell is cut into. Halves take the fewest values, and quarters fewer rounds.
        hints: Gives for some records a θ that is known to be high, which the search begins with.
        budgets: Roughly the most values for each record, if there is a limit.
    """

    function: LogLikelihood
    ruler: Ruler
    doubts: Callable[[Array], Iterable[tuple[Array, "Landscape"]]]
    parts: int = 4
    hints: Callable[[Array], Array] | None = None
    budgets: Array | None = None


class Explored(NamedTuple):
    """All that a search has found."""

    peaks: Array  # the `PEAK` of each record
    summits: Points  # every local maximum
    sure: Array  # whether all of F was allowed for, or else the best peak stands out


def maximise(
    landscape: Landscape, records: Sequence[int] | Array, names: Array | None = None
) -> Array:
    """Return the `PEAK` of each of these records. Errors call record j ``names[j]``, or j."""
    rows, span = np.asarray(records), landscape.ruler.lengths[-1]
    if landscape.budgets is not None:
        span = min(span, _FINEST)
    if not span < _WIDEST:
        raise ValueError(
            f"bounds are too wide: they span {span:.2g} times the width that a peak may have"
        )
    batches = np.split(rows, range(size := max(int(_WIDEST / (span + WIDTH)), 1), len(rows), size))
    found = [explore(landscape, batch, names) for batch in batches]
    peaks = np.concatenate([each.peaks for each in found])
    if not all(each.sure.all() for each in found):
        warn(f"within {landscape.ruler.bounds}, {TOO_MANY}")
    for places, better in landscape.doubts(peaks):
        peaks[places] = maximise(better, rows[places], names)
    return peaks


def explore(landscape: Landscape, rows: Array, names: Array | None = None) -> Explored:
    """Search, and go on more finely where a peak proves sharper than was allowed for."""

    def function(places: Array, thetas: Array) -> Array:
        return landscape.function(rows[places], thetas)

    ruler, span = landscape.ruler, landscape.ruler.lengths[-1] + 1e-100
    hints = landscape.hints(rows) if landscape.hints else None
    points = _grid(function, len(rows), ruler, hints)
    for row in rows[np.isneginf(points.reduce(np.maximum))][:1]:
        raise ImpossibleError(
            f"records are impossible under this model: within {ruler.bounds}, "
            f"trajectory {row if names is None else names[row]} has probability zero"
        )
    budgets = np.inf if landscape.budgets is None else landscape.budgets[rows]
    sharpness = np.full(len(rows), 1 if landscape.budgets is None else min(_OPENING / span, 1) ** 2)
    sharpness, scaled = sharpness.astype(float), np.zeros(len(rows), bool)
    while True:
        points, hidden = refine(function, points, ruler, sharpness, landscape.parts)
        if (finer := (sharpness < 1) & (3 * np.bincount(points.rows) < budgets)).any():
            sharpness[finer] = np.minimum(8 * sharpness[finer], 1)
            continue
        peaks, summits = _conclude(function, points, hidden, ruler.bounds)
        found = peaks["observed_information"] / ruler.information(peaks["theta"]).clip(1e-300)
        found = np.minimum(found, (_FINEST / span) ** 2)
        sharper = (found > 4 * _HIDDEN * sharpness) & ~peaks["on_bound"]
        sure = sharpness >= 1
        sure[~sure] = [stands_out(summits.values[summits.rows == j]) for j in np.flatnonzero(~sure)]
        if len(lost := np.flatnonzero(~sure & ~scaled)):
            points, scaled[lost] = _with_every_scale(function, points, lost, ruler.bounds), True
        elif sharper.any():
            sharpness[sharper] = found[sharper]
        else:
            return Explored(peaks, summits, sure)


def _with_every_scale(
    function: LogLikelihood, points: Points, rows: Array, bounds: tuple[float, float]
) -> Points:
    """Add points by decades around 0, or the bound nearest to it: wide bounds hide a peak there."""
    low, high = bounds
    steps = (high - low) * np.geomspace(1e-7, 0.1, 48)
    new = np.clip(0, low, high) + np.append(-steps, steps)
    new = new[(low < new) & (new < high)]
    rows, new = rows.repeat(len(new)), np.tile(new, len(rows))
    every = Points(*map(np.append, points, (rows, new, function(rows, new))))
    order = np.lexsort((every.thetas, every.rows))
    return Points(*(column[order] for column in every))


def stands_out(heights: Array) -> bool:
    """Say whether the highest of these peaks is more than the luckiest of a crowd.

    The heights of a crowd have an exponential tail at most, so each fourfold rarity adds as much as
    the last. Six such steps above the twentieth are reached by chance once in some hundreds.
    """
    heights = -np.sort(-heights)
    if len(heights) >= 80 and heights[0] - heights[19] < 6 * (heights[19] - heights[79]):
        return False
    return bool(np.count_nonzero(heights > heights[:1] - NEAR) < _CLUTTER)


def error_scale(information: Array) -> Array:
    """Return the error of a peak. One with no curvature has none that could cover another."""
    return np.where(information > 0, information, 1e200) ** -0.5


def are_rivals(heights: Any, best: Any, distances: Any) -> Any:
    """Say which peaks are nearly as high as the best, and more than its error away from it."""
    return (heights > best - RIVAL) & (distances > 1)


def _grid(function: LogLikelihood, count: int, ruler: Ruler, hints: Array | None) -> Points:
    """Return the first points. They are spread half by θ and half by the ruler."""
    x = np.linspace(0, 1, WIDTH)
    x[1:-1] += 0.05 / WIDTH * np.sin(np.arange(1, WIDTH - 1) ** 2)  # so no period fits the grid
    shares = sum((y - y[0]) / (y[-1] - y[0]) for y in ruler if y[-1] > y[0])
    grid = np.interp(x, shares / shares[-1], ruler.knots)  # type: ignore[index]
    rows, thetas = np.repeat(np.arange(count), WIDTH), np.tile(grid, count)
    if hints is not None:  # each takes the place of the nearest inner point
        inside = np.flatnonzero((grid[0] < hints) & (hints < grid[-1]))
        nearest = 1 + np.abs(hints[inside, None] - grid[1:-1]).argmin(axis=1)
        thetas[inside * WIDTH + nearest] = hints[inside]
    return Points(rows, thetas, function(rows, thetas))


def _is_constant(points: Points) -> Array:
    best = points.reduce(np.maximum)
    return best - points.reduce(np.minimum) <= 1e-11 + 1e-13 * np.abs(best)


@np.errstate(invalid="ignore")  # a record may be impossible at every point
def refine(
    function: LogLikelihood,
    points: Points,
    ruler: Ruler,
    sharpness: Array,
    parts: int,
    enough: Callable[[Points, Array], Array] | None = None,
) -> tuple[Points, Array]:
    """Return finer points, and how far the cell to the right of each may rise above its ends.

    Given that rise, ``enough`` may say which cells need not be cut after all.
    """
    varies = ~_is_constant(points)
    while True:
        rows, thetas, values = points
        record = rows[:-1]
        width = np.maximum(np.diff(thetas), 0)  # 0 from one record to the next
        reach2 = np.maximum(np.diff(ruler(thetas)), 0) ** 2 * sharpness[record]
        hidden = _HIDDEN * reach2
        lead = np.maximum(values[:-1], values[1:]) + hidden - points.reduce(np.maximum)[record]
        wanted = ((reach2 > 1) & (lead > -_MARGIN)) | ((reach2 > 1 / 16) & (lead > 0))
        wanted &= varies[record] if enough is None else ~enough(points, hidden)
        if not len(cells := np.flatnonzero(wanted & (width > 1e-14 * np.abs(thetas[1:])))):
            return points, np.append(hidden, 0)
        new = (thetas[cells, None] + width[cells, None] * np.arange(1, parts) / parts).ravel()
        cells = np.repeat(cells, parts - 1)
        additions = rows[cells], new, function(rows[cells], new)
        points = Points(*map(np.insert, points, [cells + 1] * 3, additions))


def _conclude(
    function: LogLikelihood, points: Points, hidden: Array, bounds: tuple[float, float]
) -> tuple[Array, Points]:
    """Climb every peak that may be the highest, and judge the winner."""
    rows, thetas, values = points
    here = np.arange(len(rows))
    left = here - (np.diff(rows, prepend=-1) == 0)
    right = here + (np.diff(rows, append=-1) == 0)
    best, constant = points.reduce(np.maximum), _is_constant(points)
    peak = (values >= values[left]) & ((values > values[right]) | (right == here))
    may_win = values + np.maximum(hidden, hidden[left]) + 0.05 >= best[rows]
    climbed = np.flatnonzero(peak & may_win & ~constant[rows])

    thetas, heights, curvatures = thetas.copy(), values.copy(), np.zeros(len(rows))
    cut_off = (thetas == bounds[0]) | (thetas == bounds[1])
    if len(climbed):
        brackets = thetas[left[climbed]], thetas[right[climbed]]
        top = tops(function, rows[climbed], *brackets, thetas[climbed], values[climbed], bounds)
        thetas[climbed], heights[climbed], curvatures[climbed], cut_off[climbed] = top
    heights = np.where(peak, heights, -np.inf)
    height = points.reduce(np.maximum, heights)
    winner = points.reduce(np.minimum, np.where(heights == height[rows], here, len(rows)))

    theta = np.where(constant, 0.5 * (bounds[0] + bounds[1]), thetas[winner])
    on_bound = cut_off[winner] & ~constant
    information = -curvatures[winner] + 0.0
    level = (information * (bounds[1] - bounds[0]) ** 2 <= 4) & ~on_bound
    flat = (height - points.reduce(np.minimum) < FLAT) | level
    distances = np.abs(thetas - theta[rows]) / error_scale(information)[rows]
    rivals = are_rivals(heights, height[rows], distances) & ~constant[rows]
    rival = points.reduce(np.logical_or, rivals)
    peaks = np.rec.fromarrays([theta, information, height, on_bound, flat, rival], PEAK)
    return peaks, Points(rows[peak], thetas[peak], heights[peak])
