"""Cut an interval into cells, on each of which a function of time is a polynomial.

Cells are split until the function agrees with its series at their Gauss points, at their ends and
at many probes. A jump or a kink shows as a trail of ever smaller cells, and becomes one edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.chebyshev import evaluate
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.numerics.chebyshev import fitter, local
from mpsfilter.numerics.collocation import NODES, gauss
from mpsfilter.numerics.linear import largest

#: A function takes an array of times to complex numbers.
Function = Callable[[Array], Array]

#: Relative to the function's size: the error of a series, the loudest noise, and the least jump.
_ACCURACY, _NOISE, _JUMP = 1e-13, 3e-6, 1e-6

#: Relative to the interval: the narrowest cell.
_NARROWEST = 2e-14

#: The most cells that are tried at once.
_MOST = 400_000


class Division(NamedTuple):
    """Where cells meet, and which of those places the function jumps at."""

    edges: Array
    jumps: Array
    size: float  # its largest value
    noise: float  # relative to that, if it kept a series from converging


class RoughError(ValueError):
    """No affordable number of cells will do."""


def divided(function: Function, edges: Array, probes: int) -> Division:
    """Add edges to those that are known, which run from 0 to the end of the interval."""
    span = edges[-1]
    times = (np.arange(probes) + 0.381966) * (span / probes)
    probed = times, function(times)
    found, size, noise = _split(function, edges, probed, strict=True)
    widths = np.diff(found)
    firsts = np.flatnonzero(np.abs(np.diff(np.log(widths), prepend=np.inf)) > 0.4)  # of equal cells
    own, lasts = np.pad(widths[firsts], 1), np.append(firsts[1:], len(widths))
    deepest = (own[1:-1] < np.minimum(own[:-2], own[2:]).clip(max=1e-4 * span)) & (
        lasts < firsts + 9
    )
    lows, highs = found[firsts[deepest]], found[lasts[deepest]]
    unknown = edges.searchsorted(lows) == edges.searchsorted(highs, "right")
    if deepest.any():
        edges = np.union1d(edges, (lows + highs)[unknown] / 2)
        found, size, noise = _split(function, edges, probed, strict=False)
    inner, margin = found[1:-1], 20 * _NARROWEST * span
    beside = np.concatenate([inner - margin, inner + margin]).clip(
        inner[:1].sum() / 2, span - margin
    )
    before, after = np.split(function(beside), 2)
    return Division(found, inner[np.abs(after - before) > _JUMP * size], size, noise)


def _split(
    function: Function, edges: Array, probed: tuple[Array, Array], strict: bool
) -> tuple[Array, float, float]:
    """Return the edges, the function's size, and its noise.

    Unless ``strict``, the ends of cells are tried leniently, since a kink is placed no better.
    """
    share, margin = (0.2, 1e-15) if strict else (1e-5, 20 * _NARROWEST)
    span, size, noise, done = edges[-1], largest(probed[1]), 0.0, [edges[-1:]]
    lows, highs, parts = edges[:-1], edges[1:], 1
    before, stalls = np.full(len(lows), np.inf), np.zeros(len(lows), int)
    while len(lows):
        if len(lows) > _MOST:
            raise RoughError(f"it is noisy, or changes too often, near the time {lows[0]:g}")
        widths = highs - lows
        series, missed, heights = _fitted(function, lows, highs, margin * span)
        errors = np.maximum(np.abs(series[:, -3:]).max(axis=(1, 2)), share * missed)
        size = max(size, heights.max())
        steepness = np.abs(series[:, 1:]).max(axis=(1, 2)) / widths
        allowed = _ACCURACY * size + np.minimum(8 * np.spacing(highs) * steepness, 1e-9 * size)
        # Noise stays the same in all the parts of a cell, however often that is split.
        spread = (errors.reshape(-1, parts).min(axis=1) > before[::parts] / 20).repeat(parts)
        stalls = np.where(spread & (errors < _NOISE * heights), stalls + 1, 0)
        allowed = np.where(noisy := (stalls > 2) & (errors > allowed), 3 * errors, allowed)
        fine = errors <= allowed
        fine[fine] = _misses(series[fine], lows[fine], highs[fine], probed) <= 30 * allowed[fine]
        noise = max(noise, errors[fine & noisy].max(initial=0))
        fine |= widths <= _NARROWEST * span
        done.append(lows[fine])
        parts = 2 if len(done) < 10 else 4
        cuts = _cuts(lows[~fine], highs[~fine], parts)
        lows, highs = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        before, stalls = errors[~fine].repeat(parts), stalls[~fine].repeat(parts)
    return np.unique(np.concatenate(done)), size, noise / (size or 1)


def _cuts(lows: Array, highs: Array, parts: int) -> Array:
    """The parts are a little uneven, so that no kink at a round time falls on a cut unnoticed."""
    shares = np.arange(parts + 1) / parts
    cuts = lows[:, None] + (highs - lows)[:, None] * (shares + shares * (1 - shares) / (9 * np.pi))
    cuts[:, -1] = highs
    return cuts


def _fitted(
    function: Function, lows: Array, highs: Array, margin: float
) -> tuple[Array, Array, Array]:
    """Return each cell's Chebyshev series as real pairs, its miss near the ends, and its height."""
    widths, inset = highs - lows, np.minimum(margin, (highs - lows) / 400)
    points = lows[:, None] + widths[:, None] * (1 + gauss().points) / 2
    values = function(np.column_stack([points, lows + inset, highs - inset]).ravel())
    values = values.reshape(len(lows), NODES + 2)
    series = (values[:, :NODES] - values[:, :1]) @ _TO_SERIES.T
    series[:, 0] += values[:, 0]
    at_end = series * np.cos(np.arange(NODES) * 2 * np.arcsin(np.sqrt(inset / widths))[:, None])
    ends = np.column_stack([at_end @ (-1.0) ** np.arange(NODES), at_end.sum(axis=1)])
    missed = np.abs(ends - values[:, NODES:]).max(axis=1)
    return series[:, :, None].view(float), missed, np.abs(values).max(axis=1)


def _misses(series: Array, lows: Array, highs: Array, probed: tuple[Array, Array]) -> Array:
    """Return how far each series is from the probes in its cell."""
    times, values = probed
    firsts = times.searchsorted(lows, "right")
    counts = times.searchsorted(highs) - firsts
    cells, offsets = np.arange(len(lows)).repeat(counts), counts.cumsum() - counts
    places = np.arange(len(cells)) + (firsts - offsets).repeat(counts)
    found, misses = np.zeros((len(cells), 2)), np.zeros(len(lows))
    x = local(times[places], lows.repeat(counts), highs.repeat(counts))
    evaluate(given(series), cells, x, found)
    errors = np.abs(found.view(complex)[:, 0] - values[places])
    misses[counts > 0] = np.maximum.reduceat(errors, offsets[counts > 0])
    return misses


def jumps_within(function: Function, lows: Array, highs: Array, size: float) -> Array:
    """Return the times at which a function of about this size jumps, in some short windows."""
    for depth in range(16):
        if not len(lows) or (depth and (highs - lows <= 4 * np.spacing(highs)).all()):
            break
        times = lows[:, None] + (highs - lows)[:, None] * (np.arange(9) / 8)
        changes = np.diff(function(times.ravel()).reshape(times.shape))
        middle = np.abs(changes[:, None] - changes[:, :, None]).sum(axis=2).argmin(axis=1)
        odd = np.abs(changes - changes[np.arange(len(middle)), middle, None])
        kept = (odd > 8 * np.sort(odd)[:, 4:5]) & (odd > _JUMP * size)
        kept[np.arange(len(odd)), odd.argmax(axis=1)] |= depth < 2  # a bend may still hide one
        lows, highs = times[:, :-1][kept], times[:, 1:][kept]
    return highs


_TO_SERIES = fitter(gauss().points)
