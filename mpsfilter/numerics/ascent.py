"""Climb one peak of a log-likelihood with SciPy's optimisers, and measure it."""

from typing import NamedTuple, Protocol

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.box import Box

#: Climbs stay this share of the width inside the bounds, where roots have an infinite slope.
_INSET = 1e-11


class Objective(Protocol):
    """A log-likelihood of p parameters, which may be −inf."""

    @property
    def cost(self) -> float:
        """Roughly the seconds that one value takes."""

    def values(self, points: Array) -> Array:
        """Return the value at each row."""

    def slopes(self, point: Array, steps: Array) -> Array:
        """Return the value and the gradient, with the model differenced over ``steps``."""


class Peak(NamedTuple):
    point: Array
    value: float


class Summit(NamedTuple):
    """A peak, measured."""

    point: Array
    value: float
    gradient: Array
    information: Array  # minus the second derivatives
    on_bound: Array  # or at the edge of the region where the likelihood is not zero
    scales: Array  # the peak's width along each axis


def climb(
    objective: Objective,
    box: Box,
    start: Peak,
    scales: Array,
    gain: float,
    level: float = -np.inf,
) -> Peak:
    """Go uphill, at first by about ``scales``, until steps gain less than ``gain``.

    The climb also ends once its gains are too small to ever bring it up to ``level``.
    """
    from scipy.optimize import minimize

    low, high = box.low + _INSET * box.width, box.high - _INSET * box.width
    best, origin, unit = start, start.point.clip(low, high), 0.0

    def loss(x: Array) -> tuple[float, Array]:
        nonlocal best, unit
        point = (origin + scales * x).clip(low, high)
        found = objective.slopes(point, _steps(box, point, scales))
        if not np.isfinite(found).all():
            return 1.0, np.zeros(len(x))  # worse than the start, so that the line search returns
        best = Peak(point, float(found[0])) if found[0] > best.value else best
        unit = unit or max(np.abs(found[1:] * scales).max(), 1.0)
        return (start.value - found[0]) / unit, -found[1:] * scales / unit

    limits = np.column_stack([(low - origin) / scales, (high - origin) / scales])
    for _ in range(8):  # the units suit the slope at the start, so a long climb begins anew
        options = {"ftol": 0.0, "gtol": 1e-12, "maxiter": 40 + 30 * len(box), "maxcor": 20}
        heights = [start.value]

        def watch(_: Array, heights: list[float] = heights) -> None:
            heights.append(best.value)
            enough = max(gain + 4e-16 * abs(best.value), (level - best.value) / 50)
            if len(heights) > 2 and heights[-1] - heights[-3] < enough:
                raise StopIteration

        x = (best.point.clip(low, high) - origin) / scales
        before, start, unit = start, best, 0.0
        result = minimize(
            loss, x, jac=True, method="L-BFGS-B", bounds=limits, options=options, callback=watch
        )
        if result.nit < options["maxiter"] or best.value - before.value < 1e3 * gain:
            break
    return best


def _steps(box: Box, point: Array, scales: Array) -> Array:
    """Return steps that lead away from the nearer bound, and are short beside its distance."""
    below, above = point - box.low, box.high - point
    sizes = np.minimum(3e-6 * scales, np.maximum(np.minimum(below, above), _INSET * box.width) / 2)
    return np.where(below < above, 1, -1) * np.maximum(sizes, 1e4 * np.spacing(np.abs(point)))


def rays(objective: Objective, box: Box, peak: Peak) -> list[tuple[Array, Array]]:
    """Return points and values on each side of a peak along each axis, from the peak outwards.

    They begin within the peak's own width, and their distance doubles up to the bounds.
    """
    found = []
    for (axis, _), end in np.ndenumerate(box.ends[box.free]):
        points, values = np.empty((0, len(box))), np.empty(0)
        while len(values) < 48 and end != peak.point[axis]:
            new = np.tile(peak.point, (3, 1))
            new[:, axis] += (end - peak.point[axis]) * 0.47 ** (len(values) + np.arange(3))[::-1]
            new = new.clip(box.low, box.high)
            points, values = np.vstack([new, points]), np.append(objective.values(new), values)
            if (np.abs(peak.value - values[:2]) < 1).all():
                break
        found.append((points, values))
    return found


def widths(box: Box, peak: Peak, sides: list[tuple[Array, Array]]) -> Array:
    """Return roughly how far along each axis the log-likelihood falls by a half."""
    scales, extents = box.width.copy(), np.zeros(len(box))
    for number, (points, values) in enumerate(sides):
        axis, falls = number // 2, peak.value - values
        for j in np.flatnonzero((falls > 0.2) & (falls < np.inf))[:1]:
            distance = abs(points[j, axis] - peak.point[axis])
            scales[axis] = min(scales[axis], distance / min(np.sqrt(2 * falls[j]), 3))
        # A plateau between two cliffs never falls, but is no wider than its longer side.
        reached = points[: 1 + np.append(np.isneginf(values), True).argmax(), axis]
        extents[axis] = np.abs(reached - peak.point[axis]).max(initial=extents[axis])
    return np.maximum(np.minimum(scales, extents), 1e3 * np.spacing(np.abs(peak.point)))


def measure(objective: Objective, box: Box, peak: Peak, scales: Array) -> Summit:
    """Find the very top of a peak of about these widths, and its curvature."""
    peak = climb(objective, box, peak, scales, 1e-9)
    for _ in range(len(box)):
        if (inner := _walled(objective, box, peak, scales)) is box:
            break
        peak = _along_wall(objective, box, climb(objective, inner, peak, scales, 1e-9), scales)
        box = _walled(objective, box, peak, scales)
    peak = _settled(objective, box, peak, scales)
    point, information = peak.point, np.zeros((len(box), len(box)))

    def gradient(at: Array) -> Array:
        at = at.clip(box.low + _INSET * box.width, box.high - _INSET * box.width)
        return objective.slopes(at, _steps(box, at, scales))[1:]

    for axis, step in enumerate(np.diag(np.minimum(0.01 * scales, 1e-3 * box.width))):
        ends = (point + np.array([-step, step])).clip(box.low, box.high)
        information[axis] = (gradient(ends[0]) - gradient(ends[1])) / np.ptp(ends[:, axis])
    on_bound = (point == box.low) | (point == box.high)
    slope = gradient(point) * on_bound if on_bound.any() else np.zeros(len(box))
    information = np.nan_to_num((information + information.T) / 2)
    return Summit(point, peak.value, np.nan_to_num(slope), information, on_bound, scales)


def _settled(objective: Objective, box: Box, peak: Peak, scales: Array) -> Peak:
    """Move a peak onto each bound that is very near and no lower."""
    for axis in range(len(box)):
        for end in (box.low[axis], box.high[axis]):
            distance = abs(end - peak.point[axis])
            if distance < 0.03 * scales[axis] + 2 * _INSET * box.width[axis]:
                point = np.where(np.arange(len(box)) == axis, end, peak.point)
                value = float(objective.values(point[None])[0])
                touching = value > -np.inf and distance < 1e-9 * scales[axis]
                if touching or value > peak.value - 1e-7:
                    peak = Peak(point, value)
    return peak


def _walled(objective: Objective, box: Box, peak: Peak, scales: Array) -> Box:
    """Return the box, cut back to any edge of the model's domain that is beside the peak."""
    steps = np.concatenate([-np.diag(scales), np.diag(scales)]) * 0.02
    outside = (peak.point + steps).clip(box.low, box.high)
    if not len(walls := np.flatnonzero(np.isneginf(objective.values(outside)))):
        return box
    ends, inside, outside = np.append(box.low, box.high), peak.point, outside[walls]
    for _ in range(30):
        middles = (inside + outside) / 2
        lost = np.isneginf(objective.values(middles))[:, None]
        inside, outside = np.where(lost, inside, middles), np.where(lost, middles, outside)
    ends[walls] = inside[np.arange(len(walls)), walls % len(box)]
    low, high = ends.reshape(2, -1)
    return box.within(low, high) if (low < high).all() else box


def _along_wall(objective: Objective, box: Box, peak: Peak, scales: Array) -> Peak:
    """Follow an edge of the domain that need not lie along an axis, which gradients cannot."""
    from scipy.optimize import minimize

    best = peak

    def loss(x: Array) -> float:
        nonlocal best
        point = (peak.point + scales * x).clip(box.low, box.high)
        value = float(objective.values(point[None])[0])
        best = Peak(point, value) if value > best.value else best
        return min(peak.value - value, 1e100)

    for _ in range(3):
        start = (best.point - peak.point) / scales
        simplex = start + np.vstack([np.zeros(len(box)), 0.5 * np.eye(len(box))])
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-6}
        minimize(loss, start, method="Nelder-Mead", options=options)
    return best
