"""The probabilities of records as Chebyshev series in θ, and their peaks.

A state from DMRG jumps in gauge and phase, but a record's probability is smooth in θ. The nodes of
its series are doubled until that has converged.
"""

from functools import partial
from typing import Self

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.inference.objective import Share
from mpsfilter.kernels.chebyshev import evaluate
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.numerics.chebyshev import lobatto, local, place
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.numerics.search import PEAK, Landscape, maximise
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import run

#: Errors of interpolation, as shares of a record's largest probability: one that needs no more
#: nodes, one that is worth a warning, and one too large to be put down to noise.
EXACT, _NOTABLE, _UNRESOLVED = 1e-9, 1e-3, 0.02
MIN_DEGREE, _MAX_DEGREE = 16, 4096

#: A larger error that stays level may be a narrow feature, until the degree is as high as that.
_FAINT, PATIENT = 1e-5, 256


def exactly(exact: Share, thetas: Array, rows: Array) -> Array:
    """Return the log-likelihoods ``(rows, thetas)``. A series cannot span a gap in the domain."""
    values = exact._replace(rows=rows).values(thetas.tolist()).T
    if exact.source.failure is not None:
        raise exact.source.failure
    return np.ascontiguousarray(values)


def paired(exact: Share, rows: Array, thetas: Array) -> Array:
    """Return that of record ``rows[i]`` at ``thetas[i]``."""
    return exact.source.threaded(exact.threads, rows, thetas)


class Series:
    """The probabilities of some records over their largest, from their logarithms at the nodes."""

    def __init__(
        self, exact: Share, bounds: tuple[float, float], rows: Array, values: Array
    ) -> None:
        from scipy.fft import dct

        self.exact, self.bounds, self.rows, self.values = exact, bounds, rows, values
        self.degree = degree = values.shape[1] - 1
        self._top = values.max(axis=1)  # −inf for a record that is impossible everywhere
        # The transform takes rows in bundles. Any that were left over might be rounded otherwise.
        shares = np.zeros((len(rows) + -len(rows) % 16, degree + 1))
        shares[: len(rows)] = np.exp(values[:, ::-1] - np.nan_to_num(self._top)[:, None])
        self._series = dct(shares, 1, overwrite_x=True, workers=1)[: len(rows)] / degree
        self._series[:, [0, -1]] /= 2
        # The terms left out are taken to fall as the last two eighths of the series do.
        tails = np.abs(self._series[:, -degree // 4 :]).reshape(len(rows), 2, degree // 8)
        earlier, last = tails.sum(axis=2).T
        self.errors = 2 * last * last / np.maximum(earlier, last + 1e-300)
        # A level tail is noise. The terms that hold nothing else would roughen the curvature.
        floor = 1.5 * tails.max(axis=(1, 2)) * (3 * last > earlier) * (last > EXACT)
        rest = np.maximum.accumulate(np.abs(self._series[:, ::-1]), axis=1)[:, ::-1]
        self._series[(rest < floor[:, None]) & (np.arange(degree + 1) > 4)] = 0

    @classmethod
    def of(cls, exact: Share, bounds: tuple[float, float], rows: Array, degree: int) -> Self:
        """Expand these records."""
        return cls(exact, bounds, rows, exactly(exact, place(lobatto(degree + 1), *bounds), rows))

    @property
    def nodes(self) -> Array:
        """The θ of each column of values."""
        return place(lobatto(self.degree + 1), *self.bounds)

    def doubled(self, places: Array | slice = slice(None)) -> Self:
        """Return some of the series, with a further node between every two."""
        rows, values, (low, high) = self.rows[places], self.values[places], self.bounds
        if self.degree == _MAX_DEGREE:
            raise ValueError(
                f"the likelihood is not resolved by {self.degree + 1} values of θ in "
                f"({low:g}, {high:g}). Narrow the bounds; or else the family jumps or is noisy."
            )
        require_memory(10.0 * values.nbytes, f"fitting {len(rows):,} records at once")
        between = exactly(self.exact, place(lobatto(2 * self.degree + 1)[1::2], low, high), rows)
        values = np.insert(values, np.arange(1, self.degree + 1), between, axis=1)
        return type(self)(self.exact, self.bounds, rows, values)

    def _shares(self, places: Array, thetas: Array) -> Array:
        shares = np.zeros((len(places), 1))
        evaluate(given(self._series[:, :, None]), places, local(thetas, *self.bounds), shares)
        return shares[:, 0]

    def agrees(self, places: Array, thetas: Array, noise: float) -> Array:
        """Say whether each of these series gives the exact value at a θ of its own."""
        values = paired(self.exact, self.rows[places], thetas)
        found = np.exp(np.minimum(values - np.nan_to_num(self._top[places]), 9))
        allowed = 10 * np.maximum(self.errors[places], max(noise, EXACT))
        return np.abs(found - self._shares(places, thetas)) <= allowed

    def beside(self, thetas: Array) -> Array:
        """Return a point near the middle of the gap between nodes in which each θ lies."""
        nodes = self.nodes
        gaps = np.searchsorted(nodes[1:-1], thetas)
        return place(-0.11, nodes[gaps], nodes[gaps + 1])

    def degrees(self, places: Array) -> Array:
        """Return a round degree beyond which each of these series is negligible."""
        sizes, step = np.abs(self._series[places]), self.degree // 16
        terms = ((sizes > 1e-2 * sizes[:, :1]) * np.arange(self.degree + 1)).max(axis=1, initial=0)
        return step * (terms // step + 1)

    def ruler(self, degree: float) -> Ruler:
        """Return Bernstein's bound on how fast a polynomial can vary.

        One of degree m oscillates with a frequency of at most ``m / √(1 − x²)``, and the Fisher
        information of such an oscillation is the square of its frequency.
        """
        return Ruler(place(x := lobatto(33), *self.bounds), degree * np.arccos(-x))

    def peaks(self, places: Array, noise: float, first: int) -> Array:
        """Search some of the series."""
        degrees, names, peaks = self.degrees(places), first + self.rows, np.zeros(len(places), PEAK)

        def search(one: range) -> None:
            alike, ruler, logs = (
                degrees == one.start,
                self.ruler(one.start),
                partial(self.logs, noise),
            )
            landscape = Landscape(logs, ruler, lambda peaks: (), hints=self._best_nodes)
            peaks[alike] = maximise(landscape, places[alike], names)

        for _ in run(search, (range(m, m + 1) for m in np.unique(degrees)), self.exact.threads):
            pass
        return peaks

    def _best_nodes(self, places: Array) -> Array:
        return self.nodes[self.values[places].argmax(axis=1)]

    def jitter(self, places: Array) -> float:
        """Return how much any of these probabilities changes beside its best node: sheer noise."""
        near = self._best_nodes(places)
        near += 1e-9 * (np.mean(self.bounds) + 0.1 * np.ptp(self.bounds) - near)
        changes = paired(self.exact, self.rows[places], near) - np.nan_to_num(self._top[places])
        return float(np.abs(np.expm1(changes[np.isfinite(changes)].clip(max=9))).max(initial=0))

    def logs(self, noise: float, places: Array, thetas: Array) -> Array:
        """Return the log-likelihood of each of these series at a θ of its own."""
        floor = 10 * np.maximum(self.errors[places], max(noise, 1e-15))  # below it, all is error
        return self._top[places] + np.log(np.maximum(self._shares(places, thetas), floor))


def series_peaks(series: Series, noise: float, theta0: float, first: int) -> Array:
    """Return the `PEAK` of each record. Errors number them from ``first``.

    A series counts once it has converged, and agrees with the family at θ₀ and beside its peak.
    """
    peaks, before = np.zeros(len(series.rows), PEAK), np.full(len(series.rows), np.inf)
    enough, centre = np.clip(4 * noise, EXACT, _UNRESOLVED), np.clip(theta0, *series.bounds)
    rows, worst = series.rows, 0.0
    while True:
        level = stalled(before, series.errors, loud=series.degree >= PATIENT)
        converged = (series.errors < enough) | level
        done = np.flatnonzero(converged)
        done = done[series.agrees(done, np.full(len(done), centre), noise)]
        peaks[np.searchsorted(rows, series.rows[done])] = found = series.peaks(done, noise, first)
        done = done[series.agrees(done, series.beside(found["theta"]), noise)]
        worst = series.errors[done].max(initial=worst)
        if not len(rest := np.delete(np.arange(len(series.rows)), done)):
            break
        series, before = series.doubled(rest), np.where(converged, np.inf, series.errors)[rest]
    warn_of(worst, noise, series.bounds)
    return peaks


def stalled(before: Array | float, error: Array | float, loud: bool) -> Array | bool:
    """Say whether a faint error, or a ``loud`` one, stayed level as the nodes were doubled.

    Noise does. An error that leaps has met a feature that lay between the nodes.
    """
    return (before / 2 < error) & (error < 4 * before) & (error < (_UNRESOLVED if loud else _FAINT))


def warn_of(error: float, known: float, bounds: tuple[float, float]) -> None:
    """Warn of an error that matters, unless the ``known`` one did already."""
    if known <= _NOTABLE < error:
        warn(
            f"the family is noisy or not smooth in ({bounds[0]:g}, {bounds[1]:g}), so the "
            f"likelihood is good only to about {error:.0e} of its largest value",
            RuntimeWarning,
        )
