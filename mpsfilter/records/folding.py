"""The place of each click within a period."""

from fractions import Fraction

import numpy as np

from mpsfilter._types import Array
from mpsfilter.files.ptu import since_sync
from mpsfilter.records.clicks import Clicks, tags_of, waits_of


def ratio_to_sync(clicks: Clicks, period: float) -> tuple[Fraction, float]:
    """Return the simple fraction of the sync's period that is nearest to another period.

    Also return by how many periods the two drift apart in a run, or 0 if that is only rounding.
    """
    assert clicks.period is not None
    ratio = Fraction(period / clicks.period).limit_denominator(64) or Fraction(1)
    error = abs(ratio * clicks.period / period - 1)
    drift = error * float(clicks.durations.max(initial=0)) / period
    return ratio, drift if error > 2e-15 and drift > 1e-6 else 0.0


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
    if tags and tags.period and times.dtype.kind == "i":
        ratio, drift = ratio_to_sync(clicks, period)
        if not drift:  # the places are the file's own, though the sync falls between ticks
            pulses, delays = since_sync(times, tags.period)
            groups, pulses = np.divmod(pulses, ratio.numerator)
            turns, rest = np.divmod((pulses * tags.period + delays) * unit, period)
            return groups * ratio.denominator + turns.astype(np.int64), rest
    ticks = period / unit
    whole = times.dtype.kind in "iu" and abs(ticks - round(ticks)) < 1e-15 * ticks
    turns, rest = (
        np.divmod(times, round(ticks)) if whole else np.divmod(times, np.longdouble(ticks))
    )
    return turns.astype(np.int64), (rest * unit).astype(float)
