"""Check the time tags that a user has measured, and turn them into waits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._foreign import is_a, plain
from mpsfilter._inputs import as_positive
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.records.ragged import is_list_of_runs, last_of, locate, offsets_of

#: The type in which channels are kept.
CHANNEL = np.int16

#: The largest tick. The difference of any two then fits in 64 bits.
MAX_TICK = 2**62 - 1

#: Floating point holds every whole number up to this one.
EXACT = 2**53

IN_TICKS = " (with a resolution, the duration is in ticks too)"


class Waits(NamedTuple):
    """Runs of clicks end to end, as the likelihood reads them.

    Attributes:
        waits: For each click, the time since the one before it, or since its run began.
        channels: For each click, its detector.
        offsets: ``(runs + 1,)``. Run r has the clicks from ``offsets[r]`` to ``offsets[r + 1]``.
        tails: For each run, the time from its last click, or its start, to its end.
    """

    waits: Array
    channels: Array
    offsets: Array
    tails: Array


class Tags(NamedTuple):
    """The same runs as they were measured: in units of ``resolution``, if there is one.

    Attributes:
        times: For each click, the time since its run began.
        period: That of a sync pulse, if each run began with one.
    """

    times: Array
    channels: Array
    offsets: Array
    durations: Array
    resolution: float | None = None
    period: float | None = None


class ClickError(ValueError):
    """A fault in one click, which a reader of files can trace to its line by ``place``."""

    def __init__(self, message: str, place: int = 0) -> None:
        super().__init__(message)
        self.place = place


def as_tags(times: Any, channels: Any, duration: Any, resolution: Any, start: Any) -> Tags:
    """Return the arguments of `Clicks`, checked and copied."""
    ticks = resolution is not None
    runs = _as_runs(times, "times")
    offsets = offsets_of([len(run) for run in runs])
    if not ticks and (longest := max(runs, key=len)).dtype in (np.float16, np.float32):
        warn_if_rounded(longest, "Keep them in double precision, or as whole ticks")
    flat = _as_times(runs, ticks, lambda place, cause: _fault("times", place, offsets, cause))
    return checked(flat, _as_channels(channels, offsets), offsets, duration, resolution, start)


def checked(
    times: Array, channels: Array, offsets: Array, duration: Any, resolution: Any, start: Any = 0
) -> Tags:
    """Return the tags of finite times or ticks that lie end to end, if they are in order."""
    ticks, count = resolution is not None, len(offsets) - 1
    resolution = as_positive(resolution, "resolution") if ticks else None
    starts = _for_each_run(start, "start", count, ticks)
    _require_order(times, offsets, starts)
    elapsed = times - np.repeat(starts, np.diff(offsets)) if starts.any() else times
    last = last_of(elapsed, offsets)
    if duration is None:
        return Tags(elapsed, channels, offsets, last, resolution)
    durations = _for_each_run(duration, "duration", count, ticks)
    for run in np.flatnonzero(durations < 0)[:1]:
        raise ValueError(f"duration must not be negative, got {durations[run]} for run {run}")
    rounding = 0 if ticks else 2 * np.spacing(abs(starts) + durations) * (starts != 0)
    for run in np.flatnonzero(last > durations + rounding)[:1]:
        place = offsets[run] + np.argmax(elapsed[offsets[run] : offsets[run + 1]] > durations[run])
        cause = f"is at {times[place]}, past the duration of {durations[run]}"
        cause += f" from the start at {starts[run]}" if starts[run] else ""
        raise _fault("times", place, offsets, cause + IN_TICKS * ticks)
    return Tags(elapsed, channels, offsets, np.maximum(durations, last), resolution)


def rescaled(tags: Tags, scale: float) -> Tags:
    """Return the same numbers, as times in a unit that is ``scale`` of the model's."""
    return tags if scale == 1 else Tags(*tags[:4], resolution=scale)


def warn_if_rounded(times: Array, remedy: str) -> None:
    """Warn if floating point cannot tell these times apart as finely as their waits need."""
    waits = np.diff(times[-100_000:])
    wait = waits[waits > 0].mean() if (waits > 0).any() else np.inf
    if times.dtype.kind == "f" and (error := np.spacing(abs(times).max(initial=0))) > 1e-3 * wait:
        warn(
            f"the times are rounded to {error:.2g} by floating point, which is not small beside "
            f"the mean wait of {wait:.2g}. {remedy}"
        )


def waits_between(tags: Tags) -> Waits:
    """Return the waits. Ticks are subtracted before they become floating point."""
    times, channels, offsets, durations, resolution, _ = tags
    waits, firsts = np.empty(len(times)), offsets[:-1][np.diff(offsets) > 0]
    np.subtract(times[1:], times[:-1], out=waits[1:])
    waits[firsts] = times[firsts]
    waits *= resolution or 1.0
    tails = (durations - last_of(times, offsets)) * (resolution or 1.0)
    return Waits(waits, channels, offsets, tails)


def as_channel_numbers(values: Array, offsets: Array) -> Array:
    """Return a new array of channels, from numbers that lie end to end."""
    top = np.iinfo(CHANNEL).max
    valid = (values >= 0) & (values <= top)
    if values.dtype.kind == "f":
        valid &= values == np.floor(values)
    for place in np.flatnonzero(~valid)[:1]:
        cause = f"has the channel {values[place]}, which is not a whole number from 0 to {top}"
        raise _fault("channels", place, offsets, cause)
    return values.astype(CHANNEL)


def _fault(name: str, place: Any, offsets: Array, cause: str) -> ClickError:
    run, position = locate(place, offsets)
    return ClickError(f"{name}: click {position} of run {run} {cause}", int(place))


def _as_runs(value: Any, name: str) -> list[Array]:
    """Return a flat array of real numbers for each run."""
    if is_a(value, "pandas.DataFrame"):
        raise ValueError(
            f"{name} is a table: pass one of its columns, or a list with one for each run"
        )
    entries = plain(value, name)
    if not is_list_of_runs(entries):
        entries = _as_numbers(entries, name)
        if entries.ndim not in (1, 2) or entries.shape[:-1] == (0,):
            raise ValueError(
                f"{name} must be a flat array, or a list with one for each run, "
                f"got shape {entries.shape}"
            )
        if name == "times" and entries.shape[1:] == (1,) and len(entries) > 1:
            warn(
                f"times is a column, which is read as {len(entries):,} runs of one click each. "
                "For one run, flatten it. If the reading is right, pass list(times) to say so"
            )
        return list(np.atleast_2d(entries))
    runs = [_as_numbers(run, f"run {number} of {name}") for number, run in enumerate(entries)]
    for number, run in enumerate(runs):
        if run.ndim != 1:
            raise ValueError(f"run {number} of {name} must be a flat array, got shape {run.shape}")
    return runs


def _as_numbers(entries: Any, name: str) -> Array:
    try:
        array = np.asarray(entries)
    except ValueError:
        raise ValueError(f"{name} must not mix numbers and lists") from None
    if array.dtype.kind not in "iuf" and not (array.dtype == bool and "channels" in name):
        found = type(entries).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise ValueError(f"{name} must be real numbers of at most 64 bits, got {found}")
    return array


def _as_times(parts: list[Array], ticks: bool, fault: Callable[[int, str], Exception]) -> Array:
    """Return one new array of ticks or of floats, unless a value would be changed by that."""
    filled = [part for part in parts if len(part)] or [np.empty(0, np.int64)]
    whole = all(part.dtype.kind in "iu" for part in filled)
    if whole:  # NumPy would join signed and unsigned integers as floats
        filled = [np.minimum(x, MAX_TICK + 1) if x.dtype == np.uint64 else x for x in filled]
    flat = np.concatenate(filled, dtype=np.int64 if whole else float, casting="unsafe")
    for place in np.flatnonzero(~np.isfinite(flat))[:1]:
        raise fault(place, f"is {'NaN' if np.isnan(flat[place]) else 'infinite'}")
    if ticks or whole:
        limit, cause = {
            (True, True): (MAX_TICK, f"is beyond {MAX_TICK:.2g} ticks"),
            (True, False): (EXACT, "is too large to be exact in floating point: pass integers"),
            (False, True): (EXACT, "is too large for floating point: for ticks, give resolution="),
        }[ticks, whole]
        for place in np.flatnonzero((flat > limit) | (flat < -limit))[:1]:
            raise fault(place, cause)
    if ticks and not whole:
        for place in np.flatnonzero(flat != np.floor(flat))[:1]:
            raise fault(place, f"is {flat[place]}, but with a resolution it must be whole ticks")
    return flat.astype(np.int64 if ticks else float, copy=False)


def _for_each_run(value: Any, name: str, count: int, ticks: bool) -> Array:
    array = _as_numbers(plain(value, name), name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count:,} runs, "
            f"got shape {array.shape}"
        )
    if ticks and array.dtype.kind == "f" and (abs(array) <= MAX_TICK).all():
        array = array if (array % 1).any() else array.astype(np.int64)  # such as 1e18

    def fault(run: int, cause: str) -> Exception:
        return ValueError(f"{name} of run {run} {cause}" if array.ndim else f"{name} {cause}")

    return np.broadcast_to(_as_times([array.ravel()], ticks, fault), count)


def _as_channels(value: Any, offsets: Array) -> Array:
    if value is None:
        return np.zeros(offsets[-1], CHANNEL)
    if isinstance(value, int | np.integer):
        return as_channel_numbers(np.full(offsets[-1], value), offsets)
    runs, counts = _as_runs(value, "channels"), np.diff(offsets)
    if len(runs) != len(counts):
        raise ValueError(
            f"channels must have an array for each of the {len(counts):,} runs, got {len(runs):,}"
        )
    for run in np.flatnonzero(counts != [len(run) for run in runs])[:1]:
        raise ValueError(
            f"channels must have an entry for each click, but run {run} has {counts[run]:,} "
            f"times and {len(runs[run]):,} channels"
        )
    return as_channel_numbers(runs[0] if len(runs) == 1 else np.concatenate(runs), offsets)


def _require_order(times: Array, offsets: Array, starts: Array) -> None:
    filled = np.diff(offsets) > 0
    firsts, starts = offsets[:-1][filled], starts[filled]
    for run in np.flatnonzero(times[firsts] < starts)[:1]:
        how = f"before the start at {starts[run]}" if starts[run] else "which is negative"
        raise _fault("times", firsts[run], offsets, f"is at {times[firsts[run]]}, {how}")
    falls = np.zeros(len(times), bool)
    np.less(times[1:], times[:-1], out=falls[1:])
    falls[firsts] = False
    for place in np.flatnonzero(falls)[:1]:
        cause = f"is out of order: {times[place]} comes after {times[place - 1]}"
        raise _fault("times", place, offsets, cause + (", and is negative" * int(times[place] < 0)))
