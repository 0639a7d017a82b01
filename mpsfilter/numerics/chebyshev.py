"""Chebyshev series, and interpolation with its error checked."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from mpsfilter._types import Array
from mpsfilter.kernels.chebyshev import evaluate
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.parallel import SHARED

#: Nodes in each piece of an `Interpolant`, and the error that it allows in each entry.
NODES, _ACCURACY = 18, 1e-14

#: The most that a function's own noise may be. Single precision stays below the first. The second
#: is for a function that is seen to scatter between points that nearly coincide.
_LOUDEST, _DEAFENING = 4e-6, 1e-2

#: Every `Interpolant` is checked at this many points, spread evenly, besides those of its pieces.
_PROBES = 200


def lobatto(count: int) -> Array:
    """Return increasing nodes in [−1, 1], ends included."""
    return -np.cos(np.linspace(0, np.pi, count))


def fitter(x: Array) -> Array:
    """Return the matrix from values at points of [−1, 1] to the Chebyshev series through them."""
    return np.linalg.inv(chebvander(x, len(x) - 1))


def place(x: Array | float, low: Array | float, high: Array | float) -> Array:
    """Map [−1, 1] to [low, high], ends exactly to ends."""
    return np.clip(0.5 * (1 - x) * low + 0.5 * (1 + x) * high, low, high)


_NODES = lobatto(NODES)
_TO_SERIES = fitter(_NODES)


class _Piece(NamedTuple):
    low: float
    series: Array
    allowed: float  # the error; infinite if no series fits
    noise: float  # the function's own


class Interpolant:
    """A stand-in for a function from θ to complex arrays with entries of order one at most.

    The interval is halved until a polynomial fits each piece, also at any further ``probes``. A
    noisy function is smoothed. Where nothing fits, as beside a kink or a square root's edge, the
    function itself is called. One that is ``integrated`` in time is dear, and good to 1e-11.

    Attributes:
        edges: The ends of the pieces.
        fitted: Whether each piece has a series.
        noise: The largest noise that was smoothed away, and its largest share of a piece's range.
    """

    def __init__(
        self,
        function: Callable[[float], Array],
        bounds: tuple[float, float],
        probes: Sequence[float] = (),
        integrated: bool = False,
    ) -> None:
        self._function, self._accuracy = function, 1e-11 if integrated else _ACCURACY
        first = function(bounds[0])
        self._shape = first.shape
        budget = int(np.clip(1e8 / (NODES * first.nbytes), 4, 32 if integrated else 400))
        spread = (2 * np.arange(_PROBES) + 1 + 0.4 * np.sin(np.arange(_PROBES) ** 2)) / _PROBES - 1
        checks = np.concatenate([place(spread, *bounds), probes])
        twins = (place(x + 1e-11 * np.arange(6), *bounds) for x in (-0.43, 0.27))
        scatter = min(largest(np.diff(self._values(run), 2, axis=0)) for run in twins)
        self._loudest = float(np.clip(50 * scatter, _LOUDEST, _DEAFENING))
        if scatter > _DEAFENING:  # no piece would fit, however narrow
            budget = min(budget, 8)
        pieces: list[_Piece] = []
        queue = deque([bounds])
        while queue:
            low, high = queue.popleft()
            piece = self._fit(low, high, checks[(low <= checks) & (checks <= high)])
            middle = 0.5 * (low + high)
            narrow = high - low < 1e-9 * (bounds[1] - bounds[0]) or not low < middle < high
            if piece.allowed < np.inf or narrow or len(pieces) + len(queue) >= budget:
                pieces.append(piece)
            else:
                queue += [(low, middle), (middle, high)]
        columns = map(np.array, zip(*sorted(pieces, key=lambda piece: piece.low), strict=True))
        lows, self._series, self._allowed, noises = columns
        self.edges, self.fitted = np.append(lows, bounds[1]), self._allowed < np.inf
        ranges = np.abs(self._series[:, 1:]).max(axis=(1, 2))
        self.noise = noises.max(), (noises / np.maximum(ranges, 1e-300)).max()

    def _values(self, thetas: Array) -> Array:
        with SHARED:
            values = [self._function(theta).ravel() for theta in thetas.tolist()]
        return np.array(values).view(float)

    def _fit(self, low: float, high: float, checks: Array) -> _Piece:
        """Fit one piece, and judge it by the tail of its series and its misses between nodes."""
        values = self._values(place(_NODES, low, high))
        series = _TO_SERIES @ (values - values[0])
        series[0] += values[0]  # so that constant entries are exact
        slope = np.abs(series[1:]).max() / (high - low)
        rounding = 16 * slope * np.spacing(max(abs(low), abs(high)))  # of the nodes themselves
        allowed, tail, noise = self._accuracy + rounding, np.abs(series[-2:]).max(), 0.0
        checks = np.concatenate([place(np.array([-0.37, 0.61]), low, high), checks])
        for part in np.split(checks, range(2, len(checks), 32)):
            error = max(tail, largest(self._misses(series, part, low, high)))
            if allowed < error < self._loudest and not noise:
                noise = self._roughness(series, low, high)
                allowed += 30 * noise
            if error > min(allowed, self._loudest + rounding):
                return _Piece(low, series, np.inf, 0.0)
        if noise > 1e-12:  # the terms that hold only noise would roughen the slope
            series[1:][np.maximum.accumulate(np.abs(series[:0:-1]))[::-1] < 2 * noise] = 0
        return _Piece(low, series, 4 * allowed, noise if noise > 1e-12 else 0.0)

    def _misses(self, series: Array, thetas: Array, low: float, high: float) -> Array:
        return chebval(local(thetas, low, high), series).T - self._values(thetas)

    def _roughness(self, series: Array, low: float, high: float) -> float:
        """Return the size of the noise, by high differences of the miss over two short stretches.

        A feature that the series misses is smooth on this scale, or absent from one of them.
        """
        runs = (place(x + 0.02 * np.arange(10), low, high) for x in (-0.57, 0.29))
        differences = (np.diff(self._misses(series, run, low, high), 7, axis=0) for run in runs)
        return min(map(largest, differences)) / math.sqrt(math.comb(14, 7))

    def _piece(self, thetas: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], thetas, "right")

    def __call__(self, thetas: Array) -> Array:
        """Return the function's values at an array of θ within the bounds."""
        piece = self._piece(thetas)
        values = np.zeros((len(thetas), self._series.shape[2]))
        x = local(thetas, self.edges[piece], self.edges[piece + 1])
        evaluate(given(self._series), piece, x, values)
        if (direct := ~self.fitted[piece]).any():
            values[direct] = self._values(thetas[direct])
        return values.view(complex).reshape(len(thetas), *self._shape)

    def holds(self, thetas: Array) -> Array:
        """Compare with the function itself, at each θ."""
        misses = np.abs(self(thetas).reshape(len(thetas), -1).view(float) - self._values(thetas))
        return misses.max(axis=1) <= self._allowed[self._piece(thetas)]

    def slope(self, theta: float) -> Array:
        """Return the derivative, roughly: the lesser of two secants, as one may cross a jump."""
        low, high = self.edges[self._piece(np.array([theta]))[0] :][:2]
        gap = max(1e-6 * (high - low), 4 * np.spacing(abs(theta)))
        points = np.clip(theta, low + gap, high - gap) + gap * np.array([-1, 0, 1])
        points = points.clip(self.edges[0], self.edges[-1])
        changes, widths = np.diff(self(points), axis=0), np.diff(points)
        secants = [change / width for change, width in zip(changes, widths, strict=True) if width]
        return min(secants, key=largest)


def local(thetas: Array, low: Array | float, high: Array | float) -> Array:
    """Map [low, high] to [−1, 1]."""
    return ((thetas - low) - (high - thetas)) / (high - low)
