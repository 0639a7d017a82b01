"""The estimates from many records, out of a few states of a family that all of them share.

Each record's probability is expanded in a `Series`. Over the whole bounds its degree would grow
with the number of σ that they span, so wide bounds are first narrowed to `Windows`.

The first `PILOT` records decide whether to do that, lay out the windows, set the fewest nodes, and
tell the family's noise from a slow series. Beyond that no record affects another, so the estimates
do not depend on how they are grouped.
"""

from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.probabilities import StateLikelihoods
from mpsfilter.mps.ruler import state_ruler
from mpsfilter.mps.series import EXACT, MIN_DEGREE, Series, series_peaks, stalled, warn_of
from mpsfilter.mps.windows import Stretches, Windows, contenders
from mpsfilter.numerics.search import PEAK, RIVAL, Ruler

Interval = tuple[float, float]

PILOT = 32

#: Bounds are wide if log-likelihoods are this far below their best at half of the nodes. A parabola
#: is, for bounds of ±13 σ.
_STEEP = 40.0


class _Resolution(NamedTuple):
    """The degree that the pilot records need in an interval, and the family's noise there, or 0."""

    degree: int
    noise: float


class StateEstimator:
    """Finds the peaks of records. Its first call must begin with the pilot, and tunes it.

    Args:
        bounds: Where to search.
        theta0: A value at which every record is looked at.
    """

    def __init__(self, bounds: Interval, theta0: float) -> None:
        self._bounds, self._theta0 = bounds, float(np.clip(theta0, *bounds))
        self._resolutions: dict[Interval, _Resolution] = {}
        self._ruler: Ruler | None = None  # for wide bounds, as are the windows
        self._windows: Windows | None = None
        self._tuned = False

    @property
    def nodes(self) -> int:
        """About how many values a record needs."""
        return max((degree for degree, _ in self._resolutions.values()), default=0)

    @property
    def _noise(self) -> float:
        return max((noise for _, noise in self._resolutions.values()), default=0.0)

    def __call__(self, exact: StateLikelihoods, first: int = 0) -> Array:
        """Return the `PEAK` of each record. Errors number them from ``first``."""
        whole, noise = self._series(exact, self._bounds, np.arange(len(exact)))
        if self._ruler is None:
            peaks = series_peaks(whole, noise, self._theta0, first)
        else:
            peaks = self._in_windows(whole, self._ruler, first)
        self._tuned = True
        return peaks

    def _series(
        self, exact: StateLikelihoods, bounds: Interval, rows: Array
    ) -> tuple[Series, float]:
        """Expand some records as far as the pilot needs. Also return the noise."""
        degree, noise = self._resolutions.get(bounds, (MIN_DEGREE, self._noise))
        series = Series.of(exact, bounds, rows, degree)
        if not self._tuned and bounds not in self._resolutions and rows[0] < PILOT:
            series, noise = self._resolved(series)
            warn_of(noise, self._noise, bounds)
            self._resolutions[bounds] = _Resolution(series.degree, noise)
        return series, noise

    def _resolved(self, series: Series) -> tuple[Series, float]:
        """Add nodes until the pilot is down to rounding or noise, or the bounds prove wide."""
        pilot, before = series.rows < PILOT, np.inf
        while (error := series.errors[pilot].max()) >= EXACT and not stalled(before, error):
            if self._ruler is None and _is_steep(series.values[pilot]):
                self._ruler = state_ruler(series.exact.states, self._bounds, self._theta0)
                return series, 0.0
            series, before = series.doubled(), error
        return series, float(error) if error >= EXACT else 0.0

    def _in_windows(self, whole: Series, ruler: Ruler, first: int) -> Array:
        """Search the windows of each record, or all of the bounds if it is sharper than the QFI."""
        rows, ends = self._windows_of(whole, ruler)
        found = np.zeros(len(rows), PEAK)
        for window in dict.fromkeys(map(tuple, ends.tolist())):  # so the pilot's come first
            own = (ends == window).all(axis=1)
            series, noise = self._series(whole.exact, window, rows[own])
            found[own] = series_peaks(series, noise, self._theta0, first)
        peaks = _highest(found, rows)
        sharper = peaks["observed_information"] > 4 * ruler.information(peaks["theta"])
        if sharper.any():
            series = whole.doubled(np.flatnonzero(sharper))
            peaks[sharper] = series_peaks(series, self._noise, self._theta0, first)
        return peaks

    def _windows_of(self, whole: Series, ruler: Ruler) -> Stretches:
        thetas, order = np.unique(np.append(whole.nodes, self._theta0), return_index=True)
        values = np.hstack([whole.values, whole.exact.at(np.array([self._theta0]))])[:, order]
        stretches = contenders(whole.exact, ruler, thetas, values)
        if self._windows is None:
            self._windows = Windows.to_suit(stretches.ends[stretches.rows < PILOT], self._bounds)
        return self._windows.around(stretches)


def _is_steep(values: Array) -> bool:
    """Say whether most of these log-likelihoods are negligible in most of the bounds."""
    negligible = values < values.max(axis=1, keepdims=True) - _STEEP
    return bool(np.median(negligible.mean(axis=1)) > 0.5)


def _highest(found: Array, rows: Array) -> Array:
    """Return the best peak of each record's windows. One in another window may be its rival."""
    heights = found["log_likelihood"]
    peaks = found[np.lexsort((-heights, rows))[np.flatnonzero(np.diff(rows, prepend=-1))]]
    peaks["rival"] |= np.bincount(rows, heights > peaks["log_likelihood"][rows] - RIVAL) > 1
    return peaks
