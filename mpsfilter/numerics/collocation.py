"""Solve ``ẋ = A(t) x``, where A is a polynomial on each of some *cells* of time.

A is held as its values at the Gauss points of each cell, in an array ``(jets, cells, NODES, …)``.
The cells are cut into *pieces* that are short for A. On each, Dyson's series is summed at the Gauss
points, all pieces at once. Its Legendre series then shows whether the piece was short enough.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss, legint, legvander

from mpsfilter._types import Array
from mpsfilter.numerics.jets import times
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.limits import TooLargeError, require_memory
from mpsfilter.runtime.stopping import raise_if_stopped

#: The points of a cell. Half as many give the end of a piece as well as these give its inside.
NODES = 16

#: The norm of A times the width of a piece is at most this.
_REACH = 2.0

#: The most pieces, and the entries of those that are solved together.
_MOST, _BATCH = 2_000_000, 40_000

#: What takes A at the points of some pieces, ``(jets, points, pieces, …)``, and their half widths,
#: to a result ``(jets, pieces, …)`` and the error of each.
Solver = Callable[[Array, Array], tuple[Array, Array]]


class Gauss(NamedTuple):
    """Points in [−1, 1], and maps of the values there."""

    points: Array
    series: Array  # to the coefficients of Legendre's polynomials
    integrals: Array  # to the integral up to each point, and then to the end


@cache
def gauss(count: int = NODES) -> Gauss:
    """Return the rule with so many points."""
    x, weights = leggauss(count)
    series = np.linalg.inv(legvander(x, count - 1))
    return Gauss(x, series, np.vstack([legvander(x, count) @ legint(series, lbnd=-1), weights]))


def points_of(edges: Array) -> Array:
    """Return the times at which cells hold their values, ``(cells, NODES)``."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (1 + gauss().points) / 2


def weights_at(x: Array) -> Array:
    """Return what takes a cell's values to those at some places in [−1, 1], ``(…, NODES)``."""
    return np.cos(np.arccos(x.clip(-1, 1))[..., None] * np.arange(NODES)) @ _TO_CHEBYSHEV


_TO_CHEBYSHEV = np.linalg.inv(chebvander(gauss().points, NODES - 1))


def subdivided(starts: Array, widths: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Cut intervals into equal parts. Return the interval, the start and the width of each."""
    counts = counts.astype(int)
    owners = np.arange(len(counts)).repeat(counts)
    ranks, each = (
        np.arange(len(owners)) - (counts.cumsum() - counts)[owners],
        (widths / counts)[owners],
    )
    return owners, starts[owners] + ranks * each, each


class Pieces(NamedTuple):
    """Stretches of time, in order. One in a constant cell stands for 2^doublings alike."""

    cells: Array
    starts: Array
    widths: Array
    doublings: Array
    spans: Array  # the number of the mark that each follows

    def sampled(self, edges: Array, values: Array, count: int = NODES) -> Array:
        """Return cells' values at so many points of each piece, ``(jets, count, pieces, …)``."""
        sizes = np.diff(edges)[self.cells, None]
        along = (self.starts - edges[self.cells])[:, None]
        along = along + self.widths[:, None] * (1 + gauss(count).points) / 2
        weights = weights_at(2 * along / np.where(sizes, sizes, 1) - 1)
        own = values[:, self.cells].reshape(len(values), len(self.cells), NODES, -1)
        found = own[:, :, :1] + weights @ (own - own[:, :, :1])  # so constant entries are exact
        found = np.ascontiguousarray(found.swapaxes(1, 2))
        return found.reshape(*found.shape[:3], *values.shape[3:])


def integrated(
    edges: Array, marks: Array, values: Array, norms: Array, solve: Solver, count: int = NODES
) -> tuple[Pieces, Array]:
    """Cut cells into pieces on which ``solve`` errs by less than 1, and return its results.

    Args:
        edges: Those of the cells, from 0. A cell of no width is one piece.
        marks: Increasing times from 0, at which pieces must end too. None lies beyond the last.
        values: A, and whatever else the solver needs.
        norms: A bound on the norm of A in each cell.
        solve: The solver.
        count: The number of points that it takes.
    """
    cells, starts, widths, spans = marked(edges, marks)
    parts, steady = np.ceil(widths * norms[cells] / _REACH).clip(1), are_steady(values)[cells]
    for _ in range(8):
        doublings = np.where(steady, np.ceil(np.log2(parts)), 0).astype(int)
        if (total := np.where(steady, 1, parts).sum()) > _MOST + len(marks):
            raise TooLargeError(
                f"the model changes in time over {total:.2g} of its shortest time scales, which "
                "is too many to follow. Are the times and the rates in the same units? Go to a "
                "rotating frame, or give a model that repeats its period="
            )
        owners, firsts, each = subdivided(starts, widths, np.where(steady, 1, parts))
        own = doublings[owners]
        pieces = Pieces(cells[owners], firsts, each / 2.0**own, own, spans[owners])
        results, errors = _in_batches(pieces, edges, values, solve, count)
        if (errors < 1).all():
            return pieces, results
        parts[np.unique(owners[~(errors < 1)])] *= 2
    raise ValueError(
        f"the model cannot be integrated near the time {pieces.starts[errors.argmax()]:g}"
    )


def marked(edges: Array, marks: Array) -> tuple[Array, Array, Array, Array]:
    """Cut cells at the marks. Return the cell, the start, the width and the mark of each part."""
    near = edges[edges.searchsorted(marks * (1 - 1e-13)).clip(max=len(edges) - 1)]
    marks = np.where(near <= marks * (1 + 1e-13), near, marks)  # an edge but for rounding
    inner = marks[marks != near]
    after = edges.searchsorted(inner)
    cells = np.insert(np.arange(len(edges) - 1), after, after - 1)
    times = np.insert(edges, after, inner)
    starts, widths = times[:-1], np.diff(times)
    kept = (starts < marks[-1]) | (marks[-1] == edges[-1])
    spans = (marks.searchsorted(starts, "right") - 1).clip(max=len(marks) - 2)
    return cells[kept], starts[kept], widths[kept], spans[kept]


def are_steady(values: Array) -> Array:
    """Say for each cell whether nothing changes in it, beyond rounding."""
    flat = values.reshape(*values.shape[:3], -1)
    changes = np.abs(flat - flat[:, :, :1]).max(axis=(2, 3))
    return (changes <= 2e-16 * np.abs(flat[:, :, 0]).max(axis=(1, 2))[:, None]).all(axis=0)


def _in_batches(
    pieces: Pieces, edges: Array, values: Array, solve: Solver, count: int
) -> tuple[Array, Array]:
    total, length = len(pieces.cells), max(_BATCH // values[:, 0].size, 1)
    results, errors = np.empty(0), np.empty(total)
    for first in range(0, total, length):
        raise_if_stopped()
        own = Pieces(*(column[first : first + length] for column in pieces))
        found, errors[first : first + length] = solve(
            own.sampled(edges, values, count), own.widths / 2
        )
        if not first:
            require_memory(
                4.0 * total * found[:, 0].nbytes,
                f"a table of {total:,} propagators, for a model that changes in time,",
                "Keep fewer levels, or a shorter run. The model's steps need no such table.",
            )
            results = np.empty((len(found), total, *found.shape[2:]), found.dtype)
        results[:, first : first + length] = found
    return results, errors


def tails(values: Array) -> Array:
    """Return the size of the last terms of each piece's series, for ``(points, pieces, …)``."""
    count, pieces = values.shape[:2]
    last = gauss(count).series[-2:] @ (values - values[:1]).reshape(count, -1)
    return np.abs(last).reshape(2, pieces, -1).max(axis=(0, 2))


def norms_of(matrices: Array) -> Array:
    """Return the largest norm among the matrices of each cell, from ``(cells, …, D, D)``."""
    return np.abs(matrices).sum(axis=-2).reshape(len(matrices), -1).max(axis=1, initial=0)


def _terms(norm: float) -> int:
    """Return how many terms Dyson's series needs. A slope needs one more than the value."""
    return next(m for m in itertools.count(2) if norm ** (m - 1) / math.factorial(m - 1) < 1e-16)


def flows(A: Array, halves: Array) -> Array:
    """Return the propagators up to each point and then to the end, for jets of matrices.

    Both arrays are ``(jets, points, pieces, …)``.
    """
    A, count = A * halves.reshape(-1, *[1] * (A.ndim - 3)), A.shape[1]
    term = total = np.zeros((len(A), count + 1, *A.shape[2:]), A.dtype)
    total[0] = np.eye(A.shape[-1])
    for _ in range(_terms(2 * largest(norms_of(A[0])))):
        rates = np.ascontiguousarray(times(A, term[:, :count])).reshape(len(A), count, -1)
        term = (gauss(count).integrals @ rates.view(float)).view(A.dtype).reshape(total.shape)
        total += term
    return total


def both_ways(A: Array, halves: Array) -> tuple[Array, Array]:
    """Return the inverses of `flows`, which obey an equation of their own, and then those."""
    both = flows(np.stack([-A.swapaxes(-1, -2), A], axis=3), halves)
    return both[:, :, :, 0].swapaxes(-1, -2), both[:, :, :, 1]


def whole_flows(A: Array, halves: Array) -> tuple[Array, Array]:
    """The `Solver` for the propagator of each piece. Its error is the square of that inside."""
    if (A[:, :1] == A).all():  # Dyson's series is then Taylor's
        total = term = A = 2 * A[:, 0] * halves.reshape(-1, *[1] * (A.ndim - 3))
        for order in range(2, 1 + _terms(largest(norms_of(A[0])))):
            total = total + (term := times(A, term) / order)
        total[0] += np.eye(A.shape[-1])
        return total, 0 * halves
    x = flows(A, halves)
    return x[:, -1], tails(x[0, :-1]) / 3e-6


def multiplied(pieces: Pieces, maps: Array) -> Array:
    """Multiply the maps of the pieces, in place, to those from each mark to the next."""
    for level in range(pieces.doublings.max()):
        own = maps[:, pieces.doublings > level]
        maps[:, pieces.doublings > level] = times(own, own)
    spans = pieces.spans
    while len(spans) > spans[-1] + 1:
        later = (np.arange(len(spans)) - spans.searchsorted(spans)) % 2 == 1
        places = np.flatnonzero(later)
        maps[:, places - 1] = times(maps[:, places], maps[:, places - 1])
        maps, spans = maps[:, ~later], spans[~later]
    return maps
