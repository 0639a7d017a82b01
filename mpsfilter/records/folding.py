"""The place of each click within a period."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.records.clicks import Clicks, tags_of, waits_of


def folded(clicks: Clicks, period: float | None) -> tuple[Array, Array]:
    """Return how many whole periods came before each click, and the time since the last of them.

    The end of each run follows its clicks. Whole ticks are divided before any rounding.
    """
    (waits, _, offsets, _), tags = waits_of(clicks), tags_of(clicks)
    if tags is None:  # a simulation, whose waits are exact and whose sums are not
        sums = np.append(0, waits.cumsum(dtype=np.longdouble))
        times, unit = sums[1:] - np.repeat(sums[offsets[:-1]], clicks.counts), 1.0
        times = np.insert(times, offsets[1:], clicks.durations)
    else:
        kind = np.result_type(tags.times, tags.durations)
        times = np.insert(tags.times.astype(kind), offsets[1:], tags.durations)
        unit = tags.resolution or 1.0
    if period is None:
        return np.zeros(len(times), np.int64), (times * unit).astype(float)
    ticks = period / unit
    whole = times.dtype.kind in "iu" and abs(ticks - round(ticks)) < 1e-15 * ticks
    turns, rest = (
        np.divmod(times, round(ticks)) if whole else np.divmod(times, np.longdouble(ticks))
    )
    return turns.astype(np.int64), (rest * unit).astype(float)
