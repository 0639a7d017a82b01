"""Check the signals and angles that a user has measured."""

import math
from typing import Any

import numpy as np

from mpsfilter._foreign import is_a, plain
from mpsfilter._inputs import as_reals
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.records.ragged import is_ragged

UNEQUAL = "Make one Currents for each length, and pass a list of them to Likelihood"


def as_signal(value: Any, angles: Any) -> tuple[Array, Array, bool]:
    """Return a new signal ``(runs, channels, bins)``, its angles, and whether it is heterodyne."""
    given = _as_numbers(value)
    if given.ndim == 4:
        pairs = given
    else:
        signal = given if given.ndim == 3 else np.atleast_2d(given)[:, None]
        if given.dtype.kind != "c":
            return _finite(signal), _as_angles(angles, signal.shape, given.ndim), False
        pairs = np.stack([signal.real, signal.imag], axis=2)
    runs, jumps, _, bins = pairs.shape
    first = _as_angles(angles, (runs, jumps, bins), given.ndim)
    return _finite(pairs.reshape(runs, 2 * jumps, bins)), quadratures(first, jumps), True


def quadratures(angles: Array, jumps: int) -> Array:
    """Return the angles φ and φ + π/2 of each jump's two channels, from a 3-D array of φ."""
    runs, _, bins = angles.shape
    both = np.broadcast_to(angles, (runs, jumps, bins))[:, :, None] + [[0], [math.pi / 2]]
    return both.reshape(runs, 2 * jumps, bins)


def compact(angles: Array) -> Array:
    """Return a copy with only one entry along each axis on which nothing changes."""
    for axis in range(angles.ndim):
        if (angles == (first := angles.take([0], axis))).all():
            angles = first
    return angles.copy()


def even_step(times: Array, rounding: float = 0.0) -> tuple[float, tuple[int, int] | None]:
    """Return the mean step of ``(runs, times)``, and the worst place if they are not even.

    A time may be off by a hundredth of a step, or by its ``rounding`` if a lost row still shows.
    """
    count, elapsed = times.shape[1], times - times[:, :1]
    step = float(np.median(elapsed[:, -1])) / (count - 1)
    for simple in (float(elapsed[0, 1]), float(f"{step:.12g}")):  # free of the sum's rounding
        if abs(simple - step) <= 1e-13 * step:
            step = simple
            break
    slack = max(0.01 * step, rounding if rounding < 0.3 * step else 0)
    if step > 0 and (abs(elapsed - np.arange(count) * step) <= slack).all():
        return step, None
    run, place = divmod(int(abs(np.diff(times) - np.median(np.diff(times))).argmax()), count - 1)
    return step, (run, place + 1)


def _as_numbers(value: Any) -> Array:
    if is_a(value, "pandas.DataFrame") and value.shape[1] == 1:
        value = value.iloc[:, 0]
    elif is_a(value, "pandas.DataFrame"):
        raise ValueError(
            "signal is a table, whose rows may be runs or bins. Pass one of its columns, or an "
            "array of shape (runs, bins) or (runs, channels, bins)"
        )
    entries = plain(value, "signal")
    try:
        array = np.asarray(entries)
    except ValueError:
        if not is_ragged(entries):
            raise ValueError(f"signal must have one regular shape. {UNEQUAL}") from None
        run = next(run for run, each in enumerate(entries) if len(each) != len(entries[0]))
        raise ValueError(
            f"signal must have runs of one length, but run {run} has {len(entries[run]):,} "
            f"entries and run 0 has {len(entries[0]):,}. {UNEQUAL}"
        ) from None
    if array.dtype.kind not in "iufc":
        found = type(value).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise ValueError(f"signal must be numbers, got {found}")
    paired = array.ndim == 4 and array.shape[2] == 2 and array.dtype.kind != "c"
    if not (1 <= array.ndim <= 3 or paired) or array.size == 0:
        raise ValueError(
            "signal must have shape (bins,), (runs, bins) or (runs, channels, bins), or be real "
            f"with shape (runs, jumps, 2, bins), and not be empty; got shape {array.shape}"
        )
    if array.shape[1:] == (1,) and len(array) > 1:
        warn(
            f"signal is a column, which is read as {len(array):,} runs of one bin each. For one "
            "run, flatten it. If the reading is right, give it the shape (runs, 1, 1) to say so"
        )
    return array


def _finite(signal: Array) -> Array:
    if not np.isfinite(signal).all():
        run, channel, place = np.argwhere(~np.isfinite(signal))[0]
        cause = "NaN" if np.isnan(signal[run, channel, place]) else "infinite"
        raise ValueError(
            f"signal must be finite, but bin {place} of run {run} is {cause}"
            + (f" in channel {channel}" if signal.shape[1] > 1 else "")
        )
    return np.array(signal, float, order="C")


def _as_angles(value: Any, shape: tuple[int, ...], axes: int) -> Array:
    """Return compact 3-D angles for a signal of this shape, which was given with so many axes."""
    given = angles = as_reals(value, "angles")
    runs, channels, bins = shape
    if given.ndim == 1 and len(given) == channels > 1:
        if channels == bins and np.ptp(given):
            raise ValueError(
                f"angles may be one for each of the {bins} channels or for each of the {bins} "
                f"bins: give it the shape (1, {bins}, 1) or (1, 1, {bins}) to say which"
            )
        angles = given[:, None]
    elif given.ndim == 2 and channels == 1:
        angles = given[:, None]
    angles = angles.reshape((1,) * (3 - angles.ndim) + angles.shape)
    if angles.ndim > 3 or any(a not in (1, b) for a, b in zip(angles.shape, shape, strict=True)):
        raise ValueError(
            f"angles must be a number, one for each of the {channels} channel(s) or {bins:,} "
            f"bins, or broadcast to (runs, channels, bins) = {shape}; got shape {given.shape}"
        )
    angles = compact(angles)
    if given.ndim == 1 and axes == 2 and runs == angles.shape[2] > 1:
        _warn_of_reading("bin", runs)
    if given.ndim == 2 and runs == angles.shape[1] > 1:
        _warn_of_reading("channel", runs)
    if abs(angles).max() > 2 * math.pi and not (angles % 15).any():
        warn(f"angles are in radians, but {abs(angles).max():g} looks like degrees")
    return angles


def _warn_of_reading(what: str, runs: int) -> None:
    warn(
        f"there are {runs:,} runs and as many {what}s, and angles is read as differing between "
        f"{what}s. Give it three axes, (runs, channels, bins), to say which is meant"
    )
