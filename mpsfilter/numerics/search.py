"""Find the global maximum of many log-likelihoods at once.

A likelihood cannot have features much narrower than σ = 1/√F, where F bounds the Fisher
information. So a cell of width h hides nothing that rises more than about (h/σ)² above its ends.
The search starts from a coarse grid, cuts every cell that may hide a rival to the best point,
and ends by fitting a polynomial to each peak. Its cost grows as log n when there are few peaks.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.climbing import LogLikelihood, climb
from mpsfilter.runtime.limits import WIDTH

#: A second peak within this much log-likelihood of the best is a rival: about the 95% level.
RIVAL = 2.0
#: A log-likelihood that varies by less than this over the bounds is flat.
FLAT = 0.5
#: The most that a cell of width h can hide, in units of (h/σ)²: a curvature of 8F.
_HIDDEN = 1.0
#: Cells this close to the best are refined to σ. Those that may beat it are refined to σ/4.
_MARGIN = 8.0
#: Bounds wider than this many σ are refused.
_WIDEST = 2e6
#: A record that proves sharper than the ruler has its bounds cut into at most this many σ.
_FINEST = 2e4


def peak_type(p: int | None = None) -> np.dtype:
    """Return what is found for each record, for p parameters or a single one. See `Estimate`."""
    shape = () if p is None else (p,)
    numbers = [("theta", shape), ("observed_information", 2 * shape), ("log_likelihood", ())]
    flags = [(name, bool, ()) for name in ("on_bound", "flat", "rival")]
    return np.dtype([(name, float, size) for name, size in numbers] + flags)


PEAK = peak_type()


class _Points(NamedTuple):
    """Values of the log-likelihood, sorted by record and then by θ."""

    rows: Array
    thetas: Array
    values: Array

    def reduce(self, operation: np.ufunc, values: Array | None = None) -> Array:
        """Reduce over each record."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        return operation.reduceat(self.values if values is None else values, starts)


class Ruler(NamedTuple):
    """How many σ lie between the lower bound and each θ: ``∫ √F dθ``, linear between the knots."""

    knots: Array
    lengths: Array

    def __call__(self, thetas: Array) -> Array:
        return np.interp(thetas, self.knots, self.lengths)

    def information(self, thetas: Array) -> Array:
        """Return F at each θ."""
        cells = np.searchsorted(self.knots[1:-1], thetas)
        return (np.diff(self.lengths) / np.diff(self.knots))[cells] ** 2


class Landscape(NamedTuple):
    """Log-likelihoods to search, in a quick form that may be approximate.

    Attributes:
        function: Gives their values.
        ruler: A bound on the Fisher information. Its ends are the bounds of the search.
        doubts: Checks the approximation around the peaks found for some records. It yields the
            places among them where that fails, each set with a better landscape.
        parts: What a cell is cut into. Halves take the fewest values, and quarters fewer rounds.
        hints: Gives for some records a θ that is known to be high, which the search begins with.
    """

    function: LogLikelihood
    ruler: Ruler
    doubts: Callable[[Array], Iterable[tuple[Array, "Landscape"]]]
    parts: int = 4
    hints: Callable[[Array], Array] | None = None


def maximise(
    landscape: Landscape, records: Sequence[int] | Array, names: Array | None = None
) -> Array:
    """Return the `PEAK` of each of these records. Errors call record j ``names[j]``, or j."""
    rows, span = np.asarray(records), landscape.ruler.lengths[-1]
    if not span < _WIDEST:
        raise ValueError(
            f"bounds are too wide: they span {span:.2g} times the width that a peak may have"
        )
    batches = np.split(rows, range(size := max(int(_WIDEST / (span + WIDTH)), 1), len(rows), size))
    peaks = np.concatenate([_search(landscape, batch, names) for batch in batches])
    for places, better in landscape.doubts(peaks):
        peaks[places] = maximise(better, rows[places], names)
    return peaks


def _search(landscape: Landscape, rows: Array, names: Array | None) -> Array:
    """Search, and go on more finely where a peak proves sharper than the ruler allows."""

    def function(places: Array, thetas: Array) -> Array:
        return landscape.function(rows[places], thetas)

    ruler = landscape.ruler
    bounds = ruler.knots[0].item(), ruler.knots[-1].item()
    hints = landscape.hints(rows) if landscape.hints else None
    points, sharpness = _grid(function, len(rows), ruler, hints), np.ones(len(rows))
    for row in rows[np.isneginf(points.reduce(np.maximum))][:1]:
        raise ValueError(
            f"records are impossible under this model: within {bounds}, "
            f"trajectory {row if names is None else names[row]} has probability zero"
        )
    while True:
        points, hidden = _refine(function, points, ruler, sharpness, landscape.parts)
        peaks = _conclude(function, points, hidden, bounds)
        found = peaks["observed_information"] / np.maximum(
            ruler.information(peaks["theta"]), 1e-300
        )
        found = np.minimum(found, (_FINEST / (ruler.lengths[-1] + 1e-100)) ** 2)
        if not (sharper := (found > 4 * _HIDDEN * sharpness) & ~peaks["on_bound"]).any():
            return peaks
        sharpness[sharper] = found[sharper]


def _grid(function: LogLikelihood, count: int, ruler: Ruler, hints: Array | None) -> _Points:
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
    return _Points(rows, thetas, function(rows, thetas))


def _is_constant(points: _Points) -> Array:
    best = points.reduce(np.maximum)
    return best - points.reduce(np.minimum) <= 1e-11 + 1e-13 * np.abs(best)


def _refine(
    function: LogLikelihood, points: _Points, ruler: Ruler, sharpness: Array, parts: int
) -> tuple[_Points, Array]:
    """Return finer points, and how far the cell to the right of each may rise above its ends."""
    varies = ~_is_constant(points)
    while True:
        rows, thetas, values = points
        record = rows[:-1]
        width = np.maximum(np.diff(thetas), 0)  # 0 from one record to the next
        reach2 = np.maximum(np.diff(ruler(thetas)), 0) ** 2 * sharpness[record]
        hidden = _HIDDEN * reach2
        lead = np.maximum(values[:-1], values[1:]) + hidden - points.reduce(np.maximum)[record]
        wanted = ((reach2 > 1) & (lead > -_MARGIN)) | ((reach2 > 1 / 16) & (lead > 0))
        cells = np.flatnonzero(wanted & varies[record] & (width > 1e-14 * np.abs(thetas[1:])))
        if len(cells) == 0:
            return points, np.append(hidden, 0)
        new = (thetas[cells, None] + width[cells, None] * np.arange(1, parts) / parts).ravel()
        cells = np.repeat(cells, parts - 1)
        additions = rows[cells], new, function(rows[cells], new)
        points = _Points(*map(np.insert, points, [cells + 1] * 3, additions))


def _conclude(
    function: LogLikelihood, points: _Points, hidden: Array, bounds: tuple[float, float]
) -> Array:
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
    if len(climbed):
        brackets = thetas[left[climbed]], thetas[right[climbed]]
        top = climb(function, rows[climbed], *brackets, thetas[climbed], values[climbed], bounds)
        thetas[climbed], heights[climbed], curvatures[climbed] = top
    heights = np.where(peak, heights, -np.inf)
    height = points.reduce(np.maximum, heights)
    winner = points.reduce(np.minimum, np.where(heights == height[rows], here, len(rows)))

    theta = np.where(constant, 0.5 * (bounds[0] + bounds[1]), thetas[winner])
    on_bound = (theta == bounds[0]) | (theta == bounds[1])
    information = -curvatures[winner] + 0.0
    contenders = points.reduce(np.add, (heights > height[rows] - RIVAL).astype(int))
    flat = (height - points.reduce(np.minimum) < FLAT) | ((information <= 0) & ~on_bound)
    rival = (contenders > 1) & ~constant
    return np.rec.fromarrays([theta, information, height, on_bound, flat, rival], PEAK)
