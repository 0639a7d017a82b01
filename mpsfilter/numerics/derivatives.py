"""Differentiate a function of θ whose scale and domain are unknown.

A Chebyshev series is fitted in a window around θ, or on one side of θ if the function is undefined
on the other. The tail of the series shows truncation, noise, kinks and jumps alike, and so bounds
the error of the slope. The window then narrows or widens until that bound is small. The nodes are
incommensurate, so no oscillation can pass for a slower one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

from mpsfilter._display import show
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.numerics.chebyshev import fitter, lobatto
from mpsfilter.numerics.linear import largest

# Relative errors at which the search stops, the user is warned, and the result is refused.
_TARGET, _DOUBTFUL, _HOPELESS = 5e-11, 1e-9, 1e-3

_FOR_SCORES: ContextVar[bool] = ContextVar("for_scores", default=False)

_EPSILON = float(np.finfo(float).eps)
_FIRST_WIDTH, _NARROWEST, _WIDEST, _RATIO = math.e / 150, 1e-40, 1e30, 6.0
_LEAP = 4  # ratios that are taken at once, while the function stays constant

_DEGREE = 12
_NODES = -lobatto(_DEGREE + 1)
# Offsets from θ, in widths, outermost first. θ itself is the remaining node.
_CENTRED = np.stack([_NODES[: _DEGREE // 2], -_NODES[: _DEGREE // 2]], axis=1).ravel()
_ONE_SIDED = (1 + _NODES[:-1]) / 2
# Further points that the fit must predict. They reveal features much narrower than the window.
_CHECKS = np.array([1e-3, 1e-7, 1e-11])


def differentiate(function: Callable[[Any], Any], theta: Any, name: str = "the function") -> Array:
    """Return the derivative of an array-valued function, to about 1e-10 of its largest entry.

    Where the derivative vanishes, errors are relative to the slopes nearby. A function that does
    not depend on θ gives exactly 0.

    Args:
        function: Takes θ to an array of any fixed shape. Outside its domain it may raise or
            return NaN.
        theta: A number, or a vector of p numbers.
        name: What messages call the function.

    Returns:
        A complex array of the function's shape, with a leading axis of length p for a vector θ.

    Raises:
        ValueError: At a kink, a jump or an infinite slope, or if noise drowns the derivative.

    Warns:
        UserWarning: If the estimated relative error is above 1e-9.
    """
    return derivative_with_error(function, theta, name)[0]


@contextmanager
def for_scores() -> Iterator[None]:
    """Try five points before any search, and give no warning of noise that a score can bear."""
    token = _FOR_SCORES.set(True)
    try:
        yield
    finally:
        _FOR_SCORES.reset(token)


def derivative_with_error(
    function: Callable[[Any], Any], theta: Any, name: str
) -> tuple[Array, Array]:
    """Return what `differentiate` does, and its absolute error, for each parameter."""
    theta, quick = as_parameter(theta), _FOR_SCORES.get()
    if isinstance(theta, float):
        found = [estimate_derivative(function, theta, name, quick)]
    else:
        found = [
            estimate_derivative(section(function, theta, axis), float(value), name, quick)
            for axis, value in enumerate(theta)
        ]
    slopes, absolute, relative = zip(*found, strict=True)
    error = max(relative)
    if error > _HOPELESS:
        raise ValueError(
            f"{name} cannot be differentiated at θ = {show(theta)}: finite differences do not "
            "converge. It has a kink, a jump or an infinite slope there, or it is too noisy"
        )
    if error > _DOUBTFUL and not quick:
        warn(
            f"the numerical derivative of {name} at θ = {show(theta)} has an estimated relative "
            f"error of {error:.0e}: it is noisy, barely depends on θ, or is not smooth nearby"
        )
    shape = np.shape(theta)
    return np.reshape(slopes, shape + slopes[0].shape), np.reshape(absolute, shape)


def estimate_derivative(
    function: Callable[[float], Any], theta: float, name: str, quick: bool = False
) -> tuple[Array, float, float]:
    """Return the derivative with its absolute and relative errors, however large they are."""
    with np.errstate(all="ignore"):
        search = _Search(function, theta, name)
        return (quick and search.five_points()) or search.run()


def stencil(x: Array) -> tuple[Array, Array]:
    """Return the maps from the changes ``f(x[1:]) − f(x[0])`` to f's series, and to ``f'(x[0])``.

    The points lie in [−1, 1]. The last rows of the first map show the error of the second.
    """
    to_series = fitter(x)[:, 1:]
    return to_series, chebvander(x[0], len(x) - 2)[0] @ _slopes(len(x)) @ to_series


@cache
def _slopes(count: int) -> Array:
    """Return the matrix whose column j is the series of T_j'."""
    return chebder(np.eye(count))


def section(function: Callable[[Any], Any], theta: Array, axis: int) -> Callable[[float], Any]:
    """Return a function of one component of θ, with the others held fixed."""
    return lambda value: function(np.where(np.arange(len(theta)) == axis, value, theta))


@dataclass(frozen=True)
class _Window:
    """What one window says. All sizes are largest absolute entries."""

    width: float
    slope: Array
    size: float  # of the slope
    variation: float  # of the function over the window
    misfit: float  # between function and series
    rounding: float  # of the values, if they were computed perfectly
    error: float  # of the slope
    varies_both_ways: bool

    @property
    def relative_error(self) -> float:
        scale = max(self.size, self.variation / self.width)
        return self.error / scale if scale else math.inf

    @property
    def limited_by_rounding(self) -> bool:
        return self.misfit <= 8 * self.rounding

    def distance(self, other: "_Window") -> float:
        """Return by how much two slopes differ, beyond what their errors explain."""
        return max(0.0, largest(self.slope - other.slope) - 4 * (self.error + other.error))


class _Search:
    """The search for a good window around one θ."""

    def __init__(self, function: Callable[[float], Any], theta: float, name: str) -> None:
        self.function, self.theta, self.name = function, theta, name
        centre = np.array(function(theta), dtype=complex, order="C")
        if not np.isfinite(centre).all():
            raise ValueError(f"{name} holds NaN or infinity at θ = {show(theta)}")
        self.shape = centre.shape
        self.centre = centre.reshape(-1).view(float)
        self.magnitude = largest(self.centre)
        self.failure: Exception | None = None
        self.locally_constant = False

    def five_points(self) -> tuple[Array, float, float] | None:
        """Return what `run` does, if a rule on the scale of θ itself is plainly good enough."""
        step = (self.theta + 3e-4 * abs(self.theta)) - self.theta
        if (values := self._values([self.theta + j * step for j in (-2, -1, 1, 2)])) is None:
            return None
        changes = values - self.centre
        third, fourth, slope = np.array([[-1, 2, -2, 1], [1, -4, -4, 1], [1, -8, 8, -1]]) @ changes
        rounding, slope = _EPSILON * largest(self.centre[changes.any(axis=0)]), slope / 12
        error = max(1e-5 * largest(third), largest(fourth), rounding)
        if not error < 2e-10 * largest(slope):
            return None
        return (slope / step).view(complex).reshape(self.shape), error / step, 2e-10

    def run(self) -> tuple[Array, float, float]:
        """Return the derivative with its absolute and relative errors."""
        fits = []
        for fit in self._windows():
            if self._is_final(fit):
                return self._result(fit)
            fits.append(fit)
        resolved = [fit for fit in fits if fit.relative_error <= _HOPELESS]
        if resolved:
            # Noise can look smooth in a very narrow window, so the others must bear out the best.
            best = min(resolved, key=lambda fit: fit.error)
            return self._result(replace(best, error=best.error + max(map(best.distance, resolved))))
        if self._is_constant(fits):
            return np.zeros(self.shape, dtype=complex), 0.0, 0.0
        if not fits:
            raise ValueError(
                f"{self.name} cannot be differentiated: it is undefined on both sides of "
                f"{show(self.theta)} ({self.failure})"
            ) from self.failure
        return self._result(min(fits, key=lambda fit: fit.relative_error))

    def _is_final(self, fit: _Window) -> bool:
        """Say whether a fit is good. Nearby slopes count only if the window is a modest one."""
        modest = fit.variation <= self.magnitude and fit.limited_by_rounding
        return fit.error <= _TARGET * fit.size or (modest and fit.relative_error <= _TARGET)

    def _is_constant(self, fits: list[_Window]) -> bool:
        """Say whether a function with no resolved slope is flat, and not just coarsely rounded."""
        if fits and fits[0].variation <= 64 * _EPSILON * self.magnitude:
            return True
        stairs = any(fit.varies_both_ways and fit.misfit < self.magnitude / 20 for fit in fits)
        # A root falls as a power of the width, until rounding inside the function makes it flat.
        sizes = np.array([fit.variation for fit in sorted(fits, key=lambda fit: fit.width)])
        ratios = sizes[1:] / sizes[:-1]
        root = np.count_nonzero((ratios > 1.1) & (ratios < 0.9 * _RATIO)) >= 8
        return self.locally_constant and not (stairs or root)

    def _result(self, fit: _Window) -> tuple[Array, float, float]:
        return fit.slope.view(complex).reshape(self.shape), fit.error, fit.relative_error

    def _windows(self) -> Iterator[_Window]:
        """Yield fits in which the function varies, the most promising first."""
        width = max(_FIRST_WIDTH, 1e-7 * abs(self.theta))
        first = self._fit(width)
        if first is not None and first.variation == 0:
            self.locally_constant = True
            first = self._first_variation(width)
            if first is not None:
                yield first
                yield from self._wider(first)
            return
        if first is None:
            first = next(self._narrower(width), None)
            if first is None:
                return
        yield first
        if first.limited_by_rounding and first.variation <= self.magnitude:
            yield from self._wider(first)
        else:
            yield from self._narrower(first.width)
            yield from self._wider(first)

    def _first_variation(self, width: float) -> _Window | None:
        """Return the fit in the narrowest window beyond ``width`` that shows any change."""
        before: tuple[bool | None, ...] = False, False
        while width < _WIDEST:
            # A slope that can be resolved at all changes the values over more than one leap.
            leap = [width * _RATIO**j for j in range(1, _LEAP + 1)]
            leap = [each for each in leap[:-1] if each < _WIDEST] + [min(leap[-1], _WIDEST)]
            if (found := self._changes(leap[-1])) != before:
                for each in leap:
                    if (changes := self._changes(each)) == (None, None):
                        return None
                    if any(changes):
                        fit = self._fit(each)
                        return fit if fit is not None and fit.variation else None
            width, before = leap[-1], found
        return None

    def _changes(self, width: float) -> tuple[bool | None, ...]:
        """Say whether the value differs that far to each side, or None outside the domain."""
        ends = (self._values([self.theta + side * width]) for side in (1, -1))
        return tuple(None if end is None else bool((end != self.centre).any()) for end in ends)

    def _narrower(self, width: float) -> Iterator[_Window]:
        """Yield ever narrower fits, until only rounding is left."""
        previous = math.inf
        while (width := width / _RATIO) > max(_NARROWEST, 500 * math.ulp(self.theta)):
            fit = self._fit(width)
            if fit is None:
                continue
            if fit.variation == 0:
                self.locally_constant = True
                return
            yield fit
            if fit.limited_by_rounding and fit.variation <= self.magnitude:
                return
            # A misfit that has stopped falling, at this level, is the rounding of θ itself.
            if previous / 20 < fit.misfit < 4 * math.ulp(self.theta) * fit.size:
                return
            previous = fit.misfit

    def _wider(self, fit: _Window) -> Iterator[_Window]:
        """Yield ever wider fits, while they only average noise away."""
        while fit.width < _WIDEST and fit.misfit <= _HOPELESS * self.magnitude:
            wider = self._fit(fit.width * _RATIO)
            if wider is None or wider.distance(fit) or not wider.variation:
                return
            if wider.error > fit.error and not wider.limited_by_rounding:
                return
            yield (fit := wider)

    def _values(self, points: list[float]) -> Array | None:
        """Return a row of real numbers for each point, or None if one is outside the domain."""
        values = np.empty((len(points), *self.shape), dtype=complex)
        try:
            for row, point in enumerate(points):
                value = self.function(point)
                if np.shape(value) != self.shape:
                    raise ValueError(f"its shape changes from {self.shape} to {np.shape(value)}")
                values[row] = value
            if not np.isfinite(values).all():
                raise ValueError("it holds NaN or infinity")
        except MemoryError:
            raise
        except Exception as error:
            self.failure = error
            return None
        return values.reshape(len(points), -1).view(float)

    def _fit(self, width: float) -> _Window | None:
        """Fit in a window around θ, or else on one side. Return None if neither can be done."""
        for nodes, side in ((_CENTRED, 1), (_ONE_SIDED, 1), (_ONE_SIDED, -1)):
            points = self.theta + side * width * np.concatenate([nodes, _CHECKS])
            values = self._values(points.tolist())
            if values is not None:
                break
        else:
            return None
        # The points as they were rounded, θ first, mapped to [−1, 1].
        stretch, shift = (1 / width, 0) if nodes is _CENTRED else (2 * side / width, -1)
        x = np.concatenate([[0.0], points - self.theta]) * stretch + shift
        to_series, weights = stencil(x[: _DEGREE + 1])
        chebyshev, weights = chebvander(x, _DEGREE), stretch * weights

        values -= self.centre
        changes, checks = values[:_DEGREE], values[_DEGREE:]
        predicted = (chebyshev[_DEGREE + 1 :] - chebyshev[0]) @ to_series @ changes
        misfit = max(largest(to_series[-2:] @ changes), largest(predicted - checks))
        variation = largest(values)
        rounding = _EPSILON * (largest(self.centre[values.any(axis=0)]) + variation)
        slope = weights @ changes
        error = max(misfit, rounding / 2) * float(np.abs(weights).sum())
        both_ways = nodes is _CENTRED and bool(changes[:2].any(axis=1).all())
        return _Window(width, slope, largest(slope), variation, misfit, rounding, error, both_ways)
