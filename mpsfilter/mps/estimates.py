"""The estimates from many records, out of a few states of a family that all of them share.

Each record's probability is expanded in a `Series`. Over the whole bounds its degree would grow
with the number of σ that they span, so wide bounds are first narrowed to `Windows`.

The first `PILOT` records decide whether to do that, lay out the windows, set the fewest nodes, and
tell the family's noise from a slow series. Beyond that no record affects another, so the estimates
do not depend on how they are grouped.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.inference.objective import Share
from mpsfilter.mps.expansion import (
    EXACT,
    MIN_DEGREE,
    PATIENT,
    Series,
    series_peaks,
    stalled,
    warn_of,
)
from mpsfilter.mps.ruler import state_ruler
from mpsfilter.mps.windows import Windows, contenders, swiftest
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.numerics.search import PEAK, RIVAL

Interval = tuple[float, float]

PILOT = 32

#: Bounds are wide if log-likelihoods are this far below their best at half of the nodes. A parabola
#: is, for bounds of ±13 σ.
STEEP = 40.0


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
        self._tuned = False
        self._first_look = _Resolution(MIN_DEGREE, 0.0)  # at all of the bounds
        # Only wide bounds need these.
        self._ruler: Ruler | None = None
        self._windows: Windows | None = None
        self._resolutions: dict[Interval, _Resolution] = {}  # of the pilot's windows

    @property
    def nodes(self) -> int:
        """About how many values a record needs."""
        return max([self._first_look, *self._resolutions.values()]).degree

    def __call__(self, exact: Share, first: int = 0) -> Array:
        """Return the `PEAK` of each record. Errors number them from ``first``."""
        whole = Series.of(exact, self._bounds, np.arange(len(exact.rows)), self._first_look.degree)
        if not self._tuned:
            whole = self._survey(whole)
        if (ruler := self._ruler) is None:
            self._tuned = True
            return series_peaks(whole, self._first_look.noise, self._theta0, first)
        peaks = self._in_windows(whole, ruler, np.ones(len(exact.rows)), first)
        self._tuned = True
        # The QFI is a mean over records, so a rare one may be sharper.
        sharpness = peaks["observed_information"] / ruler.information(peaks["theta"])
        if (again := sharpness > 4).any():
            peaks[again] = self._in_windows(whole, ruler, sharpness * again, first)
        return peaks

    def _survey(self, whole: Series) -> Series:
        """Add nodes in all of the bounds, until the pilot is resolved or proves to need windows."""
        whole, look = first_look(whole, self._theta0)
        if look is None:
            ruler = state_ruler(whole.exact.source.at, self._bounds, self._theta0)
            if _is_steep(whole) or swiftest(ruler, np.array([self._bounds])) > ruler.lengths[-1]:
                self._ruler = ruler
            else:
                whole, look = _resolved(whole, 0.0)
        self._first_look = look or _Resolution(whole.degree, 0.0)
        return whole

    def _in_windows(self, whole: Series, ruler: Ruler, sharpness: Array, first: int) -> Array:
        """Return the peaks of the records whose sharpness is not 0."""
        stretches = contenders(whole, self._theta0, ruler, sharpness)
        if self._windows is None:
            self._windows = Windows.to_suit(ruler, stretches.ends[stretches.rows < PILOT])
        rows, ends = self._windows.around(stretches)
        found = np.zeros(len(rows), PEAK)
        for window in dict.fromkeys(map(tuple, ends.tolist())):  # so the pilot's come first
            own = (ends == window).all(axis=1)
            series, noise = self._expanded(whole.exact, window, rows[own])
            found[own] = series_peaks(series, noise, self._theta0, first)
        return _highest(found, np.unique(rows, return_inverse=True)[1])

    def _expanded(self, exact: Share, window: Interval, rows: Array) -> tuple[Series, float]:
        """Expand some records as far as the pilot needs. Also return the noise."""
        degrees, noises = zip(*self._resolutions.values() or [(0, 0.0)], strict=True)
        if self._tuned or rows[0] >= PILOT:
            degree, noise = self._resolutions.get(window, (min(degrees), max(noises)))
            return Series.of(exact, window, rows, degree), noise
        series = Series.of(exact, window, rows, MIN_DEGREE)
        series, resolution = _resolved(series, max(noises))
        assert resolution is not None
        self._resolutions[window] = resolution
        return series, resolution.noise


def first_look(whole: Series, theta0: float) -> tuple[Series, _Resolution | None]:
    """Add nodes until the pilot is resolved, unless the bounds prove wide or the nodes many.

    A series that is wrong at θ₀ has missed a narrow line there.
    """
    whole, look = _resolved(whole, 0.0, until=lambda x: x.degree >= PATIENT or _is_steep(x))
    pilot = np.flatnonzero(whole.rows < PILOT)
    sound = look and whole.agrees(pilot, np.full(len(pilot), theta0), look.noise).all()
    return whole, look if sound else None


def _resolved(
    series: Series, known: float, until: Callable[[Series], bool] = lambda _: False
) -> tuple[Series, _Resolution | None]:
    """Add nodes until the pilot's errors are negligible or are down to noise, or else give up.

    Noise is worth a warning if it is loud, and the noise that is ``known`` was not.
    """
    pilot, before = np.flatnonzero(series.rows < PILOT), np.inf
    while (error := float(series.errors[pilot].max())) >= EXACT:
        if until(series):
            return series, None
        if _is_noise(series, pilot, before, error):
            warn_of(error, known, series.bounds)
            return series, _Resolution(series.degree, error)
        series, before = series.doubled(), error
    return series, _Resolution(series.degree, 0.0)


def _is_noise(series: Series, pilot: Array, before: float, error: float) -> bool:
    """Say whether an error has stalled. To believe a loud one early, the family must jitter."""
    if stalled(before, error, loud=series.degree >= PATIENT):
        return True
    return bool(stalled(before, error, loud=True)) and series.jitter(pilot) > error / 100


def _is_steep(whole: Series) -> bool:
    """Say whether most of the pilot's probabilities are negligible in most of the bounds."""
    values = whole.values[:PILOT]
    negligible = values < values.max(axis=1, keepdims=True) - STEEP
    return bool(np.median(negligible.mean(axis=1)) > 0.5)


def _highest(found: Array, rows: Array) -> Array:
    """Return the best peak of each record's windows. One in another window may be its rival."""
    heights = found["log_likelihood"]
    peaks = found[np.lexsort((-heights, rows))[np.flatnonzero(np.diff(rows, prepend=-1))]]
    peaks["rival"] |= np.bincount(rows, heights > peaks["log_likelihood"][rows] - RIVAL) > 1
    return peaks
