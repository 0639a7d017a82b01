"""Integrate a density with narrow peaks, in up to three dimensions, from few values of its log.

The box is cut into cells, each with five equally spaced nodes along every axis. The logarithm is
nearly a polynomial even where the density is sharp, so a cell that its polynomial describes is
divided further with no new values. Cells are halved until Gauss's rule can follow their density.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mpsfilter._types import Array
from mpsfilter.numerics.ascent import Peak
from mpsfilter.numerics.box import Box

#: The share of the mass that a cell may get wrong, and that of a cell which can be left coarse.
_ACCURACY, _NEGLIGIBLE = 1e-3, 1e-7

#: The most cells, in one, two and three dimensions.
_MOST = 4000, 20_000, 16_000

_NODES = np.linspace(0, 1, 5)
_GAUSS, _WEIGHTS = (x / 2 for x in legendre.leggauss(10))
_GAUSS = _GAUSS + 0.5
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _GAUSS - 1, 9))


def _interpolator(x: Array) -> Array:
    return np.vander(x, 5) @ np.linalg.inv(np.vander(_NODES, 5))


def _along(matrix: Array, values: Array, axis: int) -> Array:
    """Apply a matrix along one axis of each cell's values."""
    return np.moveaxis(np.moveaxis(values, axis + 1, -1) @ matrix.T, -1, axis + 1)


class _Cells(NamedTuple):
    """Positions are shares of the box, and so dyadic."""

    low: Array  # (cells, p)
    size: Array
    values: Array  # (cells, 5, …, 5)
    inherited: Array  # (cells,): the error of the polynomial that the values came from

    def take(self, which: Array) -> "_Cells":
        return _Cells(*(array[which] for array in self))

    def nodes(self) -> Array:
        grid = np.stack(np.meshgrid(*[_NODES] * self.low.shape[1], indexing="ij"), axis=-1)
        return self.low[:, None] + self.size[:, None] * grid.reshape(-1, grid.shape[-1])


class _Judged(NamedTuple):
    errors: Array  # (cells, p): of the polynomial along each axis; infinite beside a −inf
    roughness: Array  # (cells, p): above 1, Gauss's rule cannot follow the density
    tops: Array  # the highest that the logarithm may be
    rules: Array  # (cells, p): the trapezoid rule's error, as a share of the density at the top


def _judge(cells: _Cells) -> _Judged:
    count, p = cells.low.shape
    values, best = cells.values, cells.values.reshape(count, -1).max(axis=1)
    density = np.exp(values - np.nan_to_num(best).reshape(-1, *[1] * p))
    errors, roughness, rules = np.empty((3, count, p))
    reach = np.zeros(values.shape)

    def most(array: Array) -> Array:
        sizes = np.nan_to_num(np.abs(array), nan=np.inf, posinf=np.inf)
        return sizes.reshape(count, -1).max(axis=1)

    with np.errstate(invalid="ignore"):
        for axis in range(p):
            slope, bend, fourth = (np.diff(values, order, axis + 1) for order in (1, 2, 4))
            errors[:, axis] = 0.02 * most(fourth)
            roughness[:, axis] = np.maximum(most(slope) / 3.5, np.sqrt(most(bend) / 1.5))
            rules[:, axis] = most(np.diff(density, 2, axis + 1)) / 8
            falls = np.sqrt(np.maximum(-np.nan_to_num(bend, posinf=0, neginf=0), 0))
            reach += falls.take([0, 0, 1, 2, 2], axis + 1)
    # Between the nodes, a parabola rises by at most an eighth of its second difference.
    return _Judged(errors, roughness, (values + reach**2 / 8).reshape(count, -1).max(axis=1), rules)


class _Refiner:
    def __init__(self, function: Callable[[Array], Array], box: Box) -> None:
        self._function, self._box = function, box
        self._known: dict[bytes, float] = {}

    def evaluated(self, cells: _Cells) -> Array:
        nodes = cells.nodes().reshape(-1, len(self._box))
        keys = nodes.view(f"V{nodes[0].nbytes}").ravel().tolist()
        if new := {key: j for j, key in enumerate(keys) if key not in self._known}:
            points = self._box.low + self._box.width * nodes[list(new.values())]
            values = self._function(points.clip(max=self._box.high))
            self._known.update(zip(new, values, strict=True))
        return np.reshape([self._known[key] for key in keys], cells.values.shape)

    def halves(self, cells: _Cells, axis: int, errors: Array | None) -> _Cells:
        """Halve cells. With the ``errors`` of their polynomials, those give the new values."""
        step = cells.size * (np.arange(len(self._box)) == axis) / 2
        low, size = np.vstack([cells.low, cells.low + step]), np.tile(cells.size - step, (2, 1))
        if errors is None:
            new = _Cells(low, size, np.concatenate([cells.values] * 2), np.zeros(len(low)))
            return _Cells(low, size, self.evaluated(new), new.inherited)
        parts = [_along(_interpolator((_NODES + side) / 2), cells.values, axis) for side in (0, 1)]
        return _Cells(low, size, np.concatenate(parts), np.tile(errors, 2))

    def refined(self, peaks: Sequence[Peak], scales: Array, most: int) -> tuple[_Cells, float]:
        """Return the final cells, and the share of the mass that is still in doubt."""
        p, widths = len(self._box), scales / self._box.width
        cells = _Cells(np.zeros((1, p)), np.ones((1, p)), np.zeros((1, *[5] * p)), np.zeros(1))
        for axis in [0] * 4 if p == 1 else range(p):
            cells = self.halves(cells, axis, None)
        while True:
            judged, volumes = _judge(cells), np.log(cells.size).sum(axis=1)
            errors = np.maximum(judged.errors.sum(axis=1), cells.inherited)
            known = (errors < 0.1) & (judged.roughness.max(axis=1) < 2)
            inner = cells.values[known].reshape(-1, 5**p) + volumes[known, None] - p * np.log(5)
            mass = np.logaddexp.reduce(inner.ravel(), initial=-np.inf)
            mass = max(mass, peaks[0].value + np.log(widths / 2).sum())
            shares = np.exp(np.minimum(judged.tops + volumes - mass, 0))
            smooth, unseen = errors < 0.1, self._unseen(cells, judged, peaks, mass - volumes)
            hiding = judged.tops > cells.values.reshape(len(errors), -1).max(axis=1) + 0.5
            unresolved = np.where(hiding, 1, judged.rules.sum(axis=1))
            doubts = shares * np.where(smooth, errors, unresolved)
            wrong = unseen | (doubts > np.where(smooth, _ACCURACY, _ACCURACY / 10))
            coarse = smooth & ~wrong & (shares > _NEGLIGIBLE) & (judged.roughness.max(axis=1) > 1)
            needs = np.where(smooth[:, None], judged.errors, judged.rules)
            needs = np.where((~smooth & hiding | unseen)[:, None], cells.size / widths, needs)
            axes = np.where(coarse[:, None], judged.roughness, needs).argmax(axis=1)
            halved = (wrong | coarse) & (cells.size[range(len(axes)), axes] > 2.0**-44)
            if not halved.any() or len(axes) > _MOST[p - 1] or len(self._known) > most:
                left = np.where(coarse, shares * (judged.roughness.max(axis=1) > 2), doubts * wrong)
                return _Cells(*cells[:3], errors), float(min(left.sum() + unseen.any(), 1))
            parts = [cells.take(~halved)]
            for axis in range(p):
                for chosen, free in ((wrong, False), (coarse, True)):
                    if (which := chosen & halved & (axes == axis)).any():
                        inherited = errors[which] if free else None
                        parts.append(self.halves(cells.take(which), axis, inherited))
            cells = _Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def _unseen(
        self, cells: _Cells, judged: _Judged, peaks: Sequence[Peak], levels: Array
    ) -> Array:
        """Say which cells hold a known peak that their nodes give no sign of."""
        unseen = np.zeros(len(levels), bool)
        for point, value in peaks:
            share = ((point - self._box.low) / self._box.width - cells.low) / cells.size
            higher = value > np.maximum(judged.tops + 0.5, levels + np.log(_NEGLIGIBLE))
            unseen |= (np.abs(share - 0.5) <= 0.5).all(axis=1) & higher
        return unseen


class Density:
    """A normalised density in a box.

    Args:
        function: Takes points ``(count, p)`` to the logarithms, which may be −inf.
        box: Where it is defined.
        peaks: Its peaks, the highest first.
        scales: The widths of the highest.
        most: The number of values at which to stop refining.

    Attributes:
        log_mass: The logarithm of the integral, before it was normalised.
        doubt: The share of the mass that the grid has not resolved.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        box: Box,
        peaks: Sequence[Peak],
        scales: Array,
        most: int,
    ) -> None:
        cells, self.doubt = _Refiner(function, box).refined(peaks, scales, most)
        tops = cells.values.reshape(len(cells.low), -1).max(axis=1)
        heavy = tops + np.log(cells.size).sum(axis=1)
        cells, top = cells.take(heavy > heavy.max() - 30), tops.max()
        smooth = (cells.inherited < 0.1) & (_judge(cells).roughness.max(axis=1) < 3)
        logs, densities = cells.values[smooth] - top, np.exp(cells.values[~smooth] - top)
        straight = np.array([np.interp(_GAUSS, _NODES, row) for row in np.eye(5)]).T
        for axis in range(len(box)):
            logs = _along(_interpolator(_GAUSS), logs, axis)
            densities = _along(straight, densities, axis)
        self._values = np.empty((len(smooth), *[10] * len(box)))  # at Gauss's nodes
        self._values[smooth], self._values[~smooth] = np.exp(logs), densities
        self._low, self._size = box.low + box.width * cells.low, box.width * cells.size
        mass = self._summed(()).sum()
        self._values /= mass
        self.log_mass = float(top + np.log(mass))

    def _summed(self, kept: Sequence[int]) -> Array:
        """Return each cell's density, integrated over all but some increasing axes."""
        values = self._values
        for axis in reversed(range(self._low.shape[1])):
            if axis not in kept:
                sizes = self._size[:, axis].reshape(-1, *[1] * (values.ndim - 2))
                values = sizes * (np.moveaxis(values, axis + 1, -1) @ _WEIGHTS)
        return values

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        p, weights = self._low.shape[1], self._size[:, :, None] * _WEIGHTS
        x = self._low[:, :, None] + self._size[:, :, None] * _GAUSS
        masses = np.stack([self._summed([a]) for a in range(p)], axis=1) * weights
        mean = x[0, :, 0] + (masses * (x - x[:1, :, :1])).sum(axis=(0, 2))
        x = x - mean[:, None]
        covariance = np.diag((masses * x**2).sum(axis=(0, 2)))
        for a, b in combinations(range(p), 2):
            sides = (x * weights)[:, a], (x * weights)[:, b]
            moment = np.einsum("nij,ni,nj->", self._summed([a, b]), *sides)
            covariance[a, b] = covariance[b, a] = moment
        return mean, covariance

    def grid(self, axis: int) -> Array:
        """Return increasing points along an axis that resolve its marginal density."""
        masses = self._summed(())
        ends = np.array([self._low[:, axis], self._low[:, axis] + self._size[:, axis]])
        edges = np.unique(ends[:, masses >= min(1e-9, masses.max())])
        edges = edges[np.diff(edges, prepend=-np.inf) > self._size[:, axis].min() / 2]
        count = max(16, 400 // len(edges))
        return np.append(np.linspace(edges[:-1], edges[1:], count, endpoint=False).T, edges[-1])

    def marginal(self, axes: Sequence[int], grids: Sequence[Array]) -> Array:
        """Return the density of one or two increasing axes, on the product of increasing grids."""
        result, values = np.zeros([len(grid) for grid in grids]), self._summed(axes)
        for low, size, own in zip(self._low[:, axes], self._size[:, axes], values, strict=True):
            places = []
            for j, grid in enumerate(grids):
                # A point on an edge belongs to the cell on its right, unless it is the last.
                x = (grid - low[j]) / size[j] + np.append(np.full(len(grid) - 1, 1e-7), -1e-7)
                places.append(slice(*x.searchsorted([0, 1])))
                to_grid = legendre.legvander(2 * x[places[j]] - 1, 9) @ _TO_SERIES
                own = _along(to_grid, own[None], j)[0]
            result[tuple(places)] += own
        return np.maximum(result, 0)

    def quantiles(self, axis: int, shares: Sequence[float]) -> Array:
        """Return the points along an axis below which these shares of the mass lie."""
        from scipy.optimize import brentq

        low, size = self._low[:, axis], self._size[:, axis]
        series = legendre.legint(_TO_SERIES @ self._summed([axis]).T, lbnd=-1) * size / 2

        def excess(x: float, share: float) -> float:
            inside = (2 * (x - low) / size - 1).clip(-1, 1)
            return float(legendre.legval(inside, series, tensor=False).sum() - share)

        ends, step = (low.min(), (low + size).max()), 1e-9 * size.min()
        return np.array(
            [brentq(excess, *ends, (min(max(x, 1e-12), 1 - 1e-12),), step) for x in shares]
        )
