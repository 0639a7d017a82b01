"""Climb to the top of many bracketed peaks at once, and measure their curvature."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.numerics.chebyshev import fitter, lobatto, place

#: Maps equally long arrays of increasing record numbers and of θ to log-likelihoods.
LogLikelihood = Callable[[Array, Array], Array]

_NODES = lobatto(10)
_TO_SERIES = fitter(_NODES)

#: A noisy peak is smoothed by the quartic that is nearest to its values at these points.
_SAMPLES = np.linspace(-1, 1, 41)
_TO_QUARTIC = np.linalg.pinv(chebvander(_SAMPLES, 4))

#: Noise in a log-likelihood above this is worth a warning.
LOUD = 0.1


def tops(
    function: LogLikelihood,
    rows: Array,
    low: Array,
    high: Array,
    theta: Array,
    height: Array,
    bounds: tuple[float, float],
) -> tuple[Array, Array, Array, Array]:
    """Return the place, height and second derivative of each maximum, and whether it is cut off.

    A bracket shrinks about its best point until a polynomial fits the log-likelihood there. If
    the misfit stays the same as it shrinks, that is noise. If −inf stays in it, that is a gap in
    the domain, which cuts the peak off as a bound does.
    """
    first, active = np.transpose([low, high]), np.arange(len(rows))
    widths, spreads = high - low, np.full(len(rows), np.inf)
    curvature, noise = np.zeros((2, len(rows)))
    cliffs, stalls = np.zeros((2, len(rows)), int)  # the side of any gap; the rounds without gain
    for _ in range(30):
        thetas = place(_NODES, low[active, None], high[active, None])
        values = _along(function, rows[active], thetas)
        each, top = np.arange(len(active)), values.argmax(axis=1)
        better = values[each, top] >= height[active]
        theta[active] = np.where(better, thetas[each, top], theta[active])
        height[active] = np.where(better, values[each, top], height[active])

        drop = np.maximum(values - height[active, None], -1e30)
        gap = np.isneginf(values)
        level = (gap | (drop > -1e-9)).all(axis=1) | (high - low < 1e-9 * widths)[active]
        level &= np.count_nonzero(~gap, axis=1) > 1
        cliffs[active] = level * (gap[:, [0, -1]] @ [-1, 1])
        series = (_TO_SERIES[:, None, :] * drop).sum(axis=2)
        error = np.abs(series[-2:]).max(axis=0)
        fits = (error < 1e-7 + 1e-14 * np.abs(height[active])) & np.isfinite(values).all(axis=1)
        done, series = active[fits], series[:, fits]
        x, rise, second = _summit(series, top[fits])
        # A gain lost in rounding must not move a maximum off a bound.
        moved = rise > np.where(np.abs(_NODES[top[fits]]) == 1, 1e-11, -1e-7)
        theta[done] = np.where(moved, place(x, low[done], high[done]), theta[done])
        height[done] += np.where(moved, rise, 0)
        resolved = np.abs(second) > 30 * error[fits]  # not so at a kink, or in rounding noise
        curvature[done] = np.where(resolved, second, 0) / (0.5 * (high[done] - low[done])) ** 2

        spread = drop.std(axis=1)
        turns = np.count_nonzero(np.diff(np.diff(drop) > 0), axis=1)
        stalled = (spread > spreads[active] / 2) & (turns > 2) & (spread < 1e3) & ~fits
        stalls[active], spreads[active] = stalls[active] + stalled, spread
        noise[active] = np.where(stalls[active] > 2, spread, 0)
        divisible = high - low > 1e-13 * np.abs(theta)
        active = active[~fits & (divisible & (noise == 0) & (cliffs == 0))[active]]
        if len(active) == 0:
            break
        reach = 0.18 * (high[active] - low[active])  # the widest gap between nodes
        low[active] = np.maximum(low[active], theta[active] - reach)
        high[active] = np.minimum(high[active], theta[active] + reach)
    inside = (bounds[0] < theta) & (theta < bounds[1]) & (cliffs == 0)
    for j in np.flatnonzero(cliffs):
        ends = (theta[j], first[j, 1]) if cliffs[j] < 0 else (first[j, 0], theta[j])
        curvature[j] = _one_sided(partial(_along, function, rows[j]), ends, -cliffs[j])
    misses, shrunk = np.zeros(len(rows)), high - low < widths
    if len(own := np.flatnonzero(shrunk & inside & (curvature < 0) & (noise == 0))):
        misses[own] = _misses(function, rows[own], theta[own], height[own], curvature[own], bounds)
    for j in np.flatnonzero((noise > 0) | (misses > 0) | (inside & (curvature == 0))):
        line, scatter = partial(_along, function, rows[j]), noise[j] + misses[j]
        *smooth, curvature[j] = _smoothed(line, theta[j], widths[j], scatter, bounds)
        if noise[j]:
            theta[j], height[j] = smooth
    warn_of_noise(noise.max())
    return theta, height, curvature, ~inside


def _one_sided(function: Callable[[Array], Array], ends: tuple[float, float], side: int) -> float:
    """Return the second derivative at one of two ends: at the lower, if ``side`` is positive."""
    values = function(place(_NODES, *ends))
    if not np.isfinite(values).all() or ends[0] == ends[1]:
        return 0.0
    series = chebder(_TO_SERIES @ (values - values.max()), 2)
    return float(chebval(-side, series)) / (0.5 * (ends[1] - ends[0])) ** 2


def warn_of_noise(noise: float) -> None:
    """Warn if a log-likelihood scatters by so much that smoothing leaves its peak in doubt."""
    if noise > LOUD:
        warn(
            f"the model is noisy: the log-likelihood scatters by about {noise:.1g} between "
            "neighbouring θ, so estimates and errors are rough. Compute it with more digits"
        )


def _along(function: LogLikelihood, rows: Array, thetas: Array) -> Array:
    """Return the values of one record at some θ, or of several at a row of θ for each."""
    return function(np.repeat(rows, thetas.shape[-1]), thetas.ravel()).reshape(thetas.shape)


def _smoothed(
    function: Callable[[Array], Array],
    theta: float,
    reach: float,
    noise: float,
    bounds: tuple[float, float],
) -> tuple[float, float, float]:
    """Return the same for a noisy peak, from a stretch over which it falls by far more."""
    x = np.linspace(-1, 1, 2001)
    for _ in range(60):
        low, high = max(theta - reach, bounds[0]), min(theta + reach, bounds[1])
        values = function(place(_SAMPLES, low, high))
        series = _TO_QUARTIC @ np.maximum(values, values.max() - 1e3)
        curve = chebval(x, series)
        theta, fall = float(place(x[top := curve.argmax()], low, high)), np.ptp(curve)
        whole = (low, high) == bounds
        deep = whole or fall > np.clip(300 * noise, 0.1, 8)
        if deep and (abs(x[top]) < 0.5 or bounds[0] == low or bounds[1] == high):
            break
        reach *= 1 if deep else 2
    second = chebval(x[top], chebder(series, 2)) / (0.5 * (high - low)) ** 2
    return theta, curve[top], second if fall > 3 * noise + 1e-6 else 0.0


def _misses(
    function: LogLikelihood,
    rows: Array,
    theta: Array,
    height: Array,
    curvature: Array,
    bounds: tuple[float, float],
) -> Array:
    """Return by how much each peak fails to fall as its curvature says, or 0 if that is little.

    A bracket that had to shrink may have closed in on a ripple of noise.
    """
    reach = np.minimum(0.05 / np.sqrt(-curvature), np.minimum(theta - bounds[0], bounds[1] - theta))
    sides = np.clip(theta[:, None] + reach[:, None] * [-1, 1], *bounds)
    fall = 2 * height - _along(function, rows, sides).sum(axis=1)
    misses = np.abs(fall + curvature * reach**2)
    wrong = misses > 0.02 * -curvature * reach**2 + 1e-6 + 1e-13 * np.abs(height)
    return np.where(wrong & np.isfinite(misses), np.minimum(misses, 0.003), 0)


def _summit(series: Array, top: Array) -> tuple[Array, Array, Array]:
    """Return x, the value and the second derivative at each series' maximum beside node ``top``."""
    first = chebder(series)
    second = chebder(first)
    x = _NODES[top]
    low, high = _NODES[np.maximum(top - 1, 0)], _NODES[np.minimum(top + 1, len(_NODES) - 1)]
    for _ in range(8):  # Newton's method, or bisection where that would leave the bracket
        slope, bend = chebval(x, first, tensor=False), chebval(x, second, tensor=False)
        low, high = np.where(slope > 0, x, low), np.where(slope > 0, high, x)
        newton = x - slope / np.minimum(bend, -1e-200)
        x = np.where((low <= newton) & (newton <= high), newton, 0.5 * (low + high))
    return x, chebval(x, series, tensor=False), chebval(x, second, tensor=False)
