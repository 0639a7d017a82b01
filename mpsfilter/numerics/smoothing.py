"""Measure a noisy peak of several parameters, on a scale over which it falls by far more."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.ascent import Objective, Summit
from mpsfilter.numerics.box import Box
from mpsfilter.numerics.climbing import warn_of_noise


def is_borne_out(objective: Objective, box: Box, top: Summit) -> bool:
    """Say whether a peak falls along each axis as its curvature says. Noise spoils that first."""
    reach = 0.05 * np.minimum(top.scales, 0.1 * box.width)
    free = (box.low < top.point - reach) & (top.point + reach < box.high) & ~top.on_bound
    steps, expected = np.diag(reach)[free], (top.information.diagonal() * reach**2)[free]
    falls = 2 * top.value - sum(objective.values(top.point + x) for x in (steps, -steps))
    misses = np.abs(falls - expected) - 0.01 * np.abs(expected) - 1e-13 * abs(top.value)
    return not (misses[np.isfinite(misses)] > 1e-6).any()


def smoothed(objective: Objective, box: Box, top: Summit) -> Summit:
    """Fit a parabola to points all around, move to its top, and go on until it has that shape."""
    p, point, axes = len(box), top.point, np.diag(top.scales)
    half = np.random.default_rng(0).normal(size=(3 * (p + 1) * (p + 2), p)) / np.sqrt(p)

    def around(centre: Array, axes: Array, radius: float) -> tuple[float, Array, Array, float]:
        points = (centre + radius * np.vstack([half, -half]) @ axes).clip(box.low, box.high)
        inside = (values := objective.values(points) - top.value) > -np.inf
        return _parabola((points - centre)[inside] @ np.linalg.inv(axes), values[inside])

    # Noise may vanish with the slope, so it is taken beside the peak.
    beside = point + np.where(point - box.low < box.high - point, 0.5, -0.5) * top.scales / p
    warn_of_noise(noise := around(beside, axes, 0.02)[3])
    for _ in range(20):
        axes = axes / np.maximum(2 * np.abs(axes / box.width).max(axis=1, keepdims=True), 1)
        value, slope, bend = around(point, axes, np.clip(20 * noise**0.5, 0.2, 3))[:3]
        inverse = np.linalg.inv(axes)
        weights, turn = np.linalg.eigh(bend)
        step = turn @ (slope @ turn / weights.clip(0.1))
        moved = (point + step / max(np.linalg.norm(step) / 3, 1) @ axes).clip(box.low, box.high)
        step, point = (moved - point) @ inverse, moved
        fills = np.abs(turn.T @ axes / box.width).max(axis=1) > 0.3  # and so cannot be any wider
        round_ = (weights < 1.5).all() and ((weights > 0.7) | fills).all()
        if round_ and np.linalg.norm(step) < 0.1:
            break
        axes = (turn / np.sqrt(weights.clip(1 / 9))).T @ axes
    on_bound = (point == box.low) | (point == box.high)
    value += top.value + step @ (slope - bend @ step / 2)
    gradient = inverse @ (slope - bend @ step) * on_bound
    return Summit(point, value, gradient, inverse @ bend @ inverse.T, on_bound, top.scales)


def _parabola(x: Array, values: Array) -> tuple[float, Array, Array, float]:
    """Return the value, the gradient and minus the second derivatives at 0, and the scatter."""
    p = x.shape[1]
    terms = np.column_stack(
        [np.ones(len(x)), x, (x[:, :, None] * x[:, None]).reshape(-1, p * p), x**3]
    )
    found = np.linalg.lstsq(terms, values, rcond=1e-10)[0]
    bend = -2 * found[1 + p : -p].reshape(p, p)
    return found[0], found[1 : 1 + p], bend, float(np.std(values - terms @ found))
