"""The estimates from many records, out of a few states of a family that all of them share.

A state from DMRG jumps in gauge and phase, but a record's probability is smooth in θ. Each is
expanded in Chebyshev polynomials, and the nodes are doubled until the series has converged.

The first `PILOT` records set the fewest nodes, and tell the family's noise from a slow series.
Beyond that no record affects another, so the estimates do not depend on how they are grouped.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.series import evaluate
from mpsfilter.mps.probabilities import StateLikelihoods
from mpsfilter.numerics.chebyshev import lobatto, local, place
from mpsfilter.numerics.search import PEAK, Landscape, Ruler, maximise
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import run

#: Errors of interpolation, as shares of a record's largest probability: one that needs no more
#: nodes, one that is worth a warning, and one too large to be put down to noise.
_EXACT, _NOTABLE, _UNRESOLVED = 1e-9, 1e-3, 0.02
_MIN_DEGREE, _MAX_DEGREE = 16, 4096
PILOT = 32


class Resolution(NamedTuple):
    """The degree that the pilot records need, and the family's noise in them, or 0."""

    degree: int
    noise: float


class Series:
    """The probabilities of some records over their largest, from their logarithms at the nodes."""

    def __init__(
        self, exact: StateLikelihoods, bounds: tuple[float, float], rows: Array, values: Array
    ) -> None:
        from scipy.fft import dct

        self.exact, self.bounds, self.rows, self._values = exact, bounds, rows, values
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

    @classmethod
    def of(cls, exact: StateLikelihoods, bounds: tuple[float, float], degree: int) -> Self:
        """Expand every record."""
        values = exact.at(place(lobatto(degree + 1), *bounds))
        return cls(exact, bounds, np.arange(len(exact)), values)

    def doubled(self, places: Array | slice = slice(None)) -> Self:
        """Return some of the series, with a further node between every two."""
        rows, values, (low, high) = self.rows[places], self._values[places], self.bounds
        if self.degree == _MAX_DEGREE:
            raise ValueError(
                f"the likelihood is not resolved by {self.degree + 1} values of θ in the bounds "
                f"({low:g}, {high:g}). Narrow the bounds; or else the family jumps or is noisy."
            )
        require_memory(10.0 * values.nbytes, f"fitting {len(rows):,} records at once")
        between = self.exact.at(place(lobatto(2 * self.degree + 1)[1::2], low, high), rows)
        values = np.insert(values, np.arange(1, self.degree + 1), between, axis=1)
        return type(self)(self.exact, self.bounds, rows, values)

    def _shares(self, places: Array, thetas: Array) -> Array:
        shares = np.zeros((len(places), 1))
        evaluate(given(self._series[:, :, None]), places, local(thetas, *self.bounds), shares)
        return shares[:, 0]

    def agrees(self, places: Array, thetas: Array, noise: float) -> Array:
        """Say whether each of these series gives the exact value at a θ of its own."""
        values = self.exact.paired(self.rows[places], thetas)
        found = np.exp(np.minimum(values - np.nan_to_num(self._top[places]), 9))
        allowed = 10 * np.maximum(self.errors[places], max(noise, _EXACT))
        return np.abs(found - self._shares(places, thetas)) <= allowed

    def beside(self, thetas: Array) -> Array:
        """Return a point near the middle of the gap between nodes in which each θ lies."""
        nodes = place(lobatto(self.degree + 1), *self.bounds)
        gaps = np.searchsorted(nodes[1:-1], thetas)
        return place(-0.11, nodes[gaps], nodes[gaps + 1])

    def peaks(self, places: Array, noise: float, first: int) -> Array:
        """Search some of the series, each with Bernstein's bound on how fast it can vary.

        A polynomial of degree m oscillates with a frequency of at most ``m / √(1 − x²)``, and the
        Fisher information of such an oscillation is the square of its frequency.
        """
        sizes, x = np.abs(self._series[places]), lobatto(33)
        terms = ((sizes > 1e-2 * sizes[:, :1]) * np.arange(self.degree + 1)).max(axis=1, initial=0)
        step, peaks = self.degree // 16, np.zeros(len(places), PEAK)
        degrees, names = step * (terms // step + 1), first + self.rows

        def search(one: range) -> None:
            alike = degrees == one.start
            ruler = Ruler(place(x, *self.bounds), one.start * np.arccos(-x))
            landscape = Landscape(partial(self._logs, noise), ruler, lambda peaks: ())
            peaks[alike] = maximise(landscape, places[alike], names)

        for _ in run(search, (range(m, m + 1) for m in np.unique(degrees)), self.exact.threads):
            pass
        return peaks

    def _logs(self, noise: float, places: Array, thetas: Array) -> Array:
        floor = 10 * np.maximum(self.errors[places], max(noise, 1e-15))  # below it, all is error
        return self._top[places] + np.log(np.maximum(self._shares(places, thetas), floor))


def resolve(exact: StateLikelihoods, bounds: tuple[float, float]) -> tuple[Series, Resolution]:
    """Add nodes until the tails of the pilot's series are negligible, or are down to noise."""
    series, before = Series.of(exact, bounds, _MIN_DEGREE), np.inf
    while (error := series.errors[:PILOT].max()) >= _EXACT and not _stalled(before, error):
        series, before = series.doubled(), error
    _warn_of(error, bounds)
    return series, Resolution(series.degree, float(error) if error >= _EXACT else 0.0)


def state_peaks(series: Series, noise: float, theta0: float, first: int = 0) -> Array:
    """Return the `PEAK` of each record. Errors number them from ``first``.

    A series counts once it has converged, and agrees with the family at θ₀ and beside its peak.
    """
    peaks, before = np.zeros(len(series.rows), PEAK), np.full(len(series.rows), np.inf)
    enough, centre = np.clip(4 * noise, _EXACT, _UNRESOLVED), np.clip(theta0, *series.bounds)
    worst = 0.0
    while True:
        converged = (series.errors < enough) | _stalled(before, series.errors)
        done = np.flatnonzero(converged)
        done = done[series.agrees(done, np.full(len(done), centre), noise)]
        peaks[series.rows[done]] = found = series.peaks(done, noise, first)
        done = done[series.agrees(done, series.beside(found["theta"]), noise)]
        worst = series.errors[done].max(initial=worst)
        if not len(rest := np.delete(np.arange(len(series.rows)), done)):
            break
        series, before = series.doubled(rest), np.where(converged, np.inf, series.errors)[rest]
    if noise <= _NOTABLE:  # or else it has been said
        _warn_of(worst, series.bounds)
    return peaks


def _stalled(before: Array | float, error: Array | float) -> Array | bool:
    return (before / 2 < error) & (error < _UNRESOLVED)


def _warn_of(error: float, bounds: tuple[float, float]) -> None:
    if error > _NOTABLE:
        warn(
            f"the family is noisy or not smooth in the bounds {bounds}, so the "
            f"likelihood is good only to about {error:.0e} of its largest value",
            RuntimeWarning,
        )
