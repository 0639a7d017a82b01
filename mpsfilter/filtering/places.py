"""Where the waits of a record lie in time, as `place_waits` takes them."""

import math

import numpy as np

from mpsfilter._types import Array
from mpsfilter.records.clicks import Clicks, tick_of
from mpsfilter.records.folding import folded


def placed(
    clicks: Clicks, period: float | None, shifts: Array, waits: Array, ending: Array
) -> Array:
    """Return the values of the waits of some runs.

    Args:
        clicks: The runs.
        period: The model's.
        shifts: By how much each click is taken to be later than its stamp.
        waits: Their lengths.
        ending: Which of them end at a click or with a run. The others end at a revival.
    """
    turns, times = folded(clicks, period)
    lasts = (clicks.counts + 1).cumsum() - 1
    early = 1e-13 * np.minimum(clicks.durations, period or math.inf)  # before any gate at the end
    # A click that only rounding puts before a gate comes after it.
    rounding = 1e-15 * times
    if period and not tick_of(clicks):
        short = period - times
        rounding += np.where(short < 4e-16 * period * (turns + 1), short, 0)
    rounding[lasts] = 0
    times += rounding + np.insert(shifts, lasts - np.arange(len(lasts)), -early)
    # A revival is counted from the click before it.
    last, passed = ending.cumsum() - 1, np.where(ending, 0, waits).cumsum()
    since = passed - np.append(0, passed[ending])[last + 1]
    more, ends = np.divmod(times[last] + since, period or math.inf)
    turns, firsts = turns[last] + more.astype(np.int64), np.flatnonzero(ending)[lasts[:-1]] + 1
    values = np.column_stack([waits, np.roll(ends, 1), ends, np.diff(turns, prepend=0)])
    firsts = np.append(0, firsts)[: len(lasts)]
    values[firsts, 1], values[firsts, 3] = -1, turns[firsts]
    return values


def of_bins(numbers: Array, period: float) -> Array:
    """Return those of some bins of the width 1. A gate at the edge of two belongs to the later."""
    early = 1e-13 * (numbers + 1)
    (before, starts), (after, ends) = (
        np.divmod(numbers + x - early, period) for x in (0 + early * (numbers == 0), 1)
    )
    return np.column_stack(
        [np.ones(len(numbers)), np.where(numbers, starts, -1), ends, after - before]
    )


def shortened(values: Array, waits: Array, period: float | None) -> Array:
    """Return the values of waits that start as these do, and have other lengths."""
    if values.ndim == 1:
        return waits
    turns, ends = np.divmod(values[:, 1].clip(0) + waits, period or math.inf)
    return np.column_stack([waits, values[:, 1], ends, turns])


def stretches_of(times: Array, end: float) -> Array:
    """Return the edges of stretches up to an end, most of which hold equally many of the times."""
    inner = (
        np.quantile(times, np.linspace(0, 1, min(len(times) // 10, 16) + 2)) if len(times) else []
    )
    return np.unique(np.round(np.r_[0, inner, end] / (end or 1), 8)) * (end or 1)


def scattered(
    values: Array, shares: Array, marks: Array, period: float | None
) -> tuple[Array, Array]:
    """Return the waits up to a share of each, and the time that an instant there stands for.

    The stretches between the marks count equally, so that a short pulse gets its due.
    """
    if values.ndim == 1:
        return values * shares, values
    count, starts = len(marks) - 1, values[:, 1].clip(0)
    low, high = (np.interp(x, marks, np.arange(count + 1)) for x in (starts, values[:, 2]))
    whole = (high - low + count * values[:, 3]).clip(0)
    turns, places = np.divmod(low + shares * whole, count if period else np.inf)
    waits = turns * (period or 0) + np.interp(places, np.arange(count + 1), marks) - starts
    lengths = whole * np.diff(marks)[places.astype(int).clip(max=count - 1)]
    return shortened(values, waits.clip(0), period), lengths


def instants(values: Array) -> Array:
    """Return those of no wait at all, where these end."""
    return 0 * values if values.ndim == 1 else values[:, [0, 2, 2, 0]] * [0, 1, 1, 0]


def lengths_of(values: Array) -> Array:
    """Return how long each wait is. For a model that does not change, that is all its value."""
    return values if values.ndim == 1 else values[:, 0]
