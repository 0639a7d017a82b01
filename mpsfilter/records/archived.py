"""Clicks and currents as the arrays of an archive, and back again with every part checked."""

from typing import Any

import numpy as np

from mpsfilter._inputs import as_flag, as_positive, as_real
from mpsfilter._types import Array
from mpsfilter.files.checks import require, require_range, take, whole_or_none
from mpsfilter.records.ragged import offsets_of
from mpsfilter.records.tags import MAX_TICK, Tags, Waits, as_channel_numbers, checked, rescaled


def pack_clicks(
    held: Tags | Waits, durations: Array, seed: int | None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the ``meta`` and arrays for times as they were measured, or for simulated waits."""
    arrays = {"counts": np.diff(held.offsets), "channels": held.channels}
    if isinstance(held, Tags):
        arrays |= {"times": held.times, "durations": held.durations}
        return {"seed": seed, "resolution": held.resolution, "period": held.period}, arrays
    arrays |= {"waits": held.waits, "tails": held.tails, "durations": durations}
    return {"seed": seed}, arrays


def unpack_clicks(
    meta: dict[str, Any], arrays: dict[str, Array]
) -> tuple[Tags | Waits, Array, int | None]:
    """Return what `pack_clicks` was given, or raise a `ValueError` naming the fault."""
    numbers = take(arrays, "channels", np.integer, (None,))
    counts, seed = take(arrays, "counts", np.int64, (None,)), whole_or_none(meta, "seed", 0)
    require_range(counts, "counts", 0, len(numbers))
    require(counts.sum() == len(numbers), f"counts must add up to {len(numbers):,} clicks")
    channels = as_channel_numbers(numbers, offsets := offsets_of(counts))
    ticks = "times" in arrays and arrays["times"].dtype.kind != "f"
    durations = take(arrays, "durations", np.int64 if ticks else float, counts.shape)
    if "times" not in arrays:
        waits = take(arrays, "waits", float, channels.shape)
        tails = take(arrays, "tails", float, counts.shape)
        require((waits >= 0).all() and (tails >= 0).all(), "waits and tails must not be negative")
        sums = np.bincount(np.repeat(np.arange(len(counts)), counts), waits, len(counts)) + tails
        require(np.allclose(sums, durations, 1e-6, 0), "waits and tails must add up to durations")
        return Waits(waits, channels, offsets, tails), durations, seed
    times = take(arrays, "times", durations.dtype.type if ticks else float, channels.shape)
    resolution = meta["resolution"]
    if ticks:
        require_range(times, "times", 0, 2 * MAX_TICK)
        tags = checked(times, channels, offsets, durations, as_positive(resolution, "resolution"))
    else:
        scale = 1 if resolution is None else as_positive(resolution, "resolution")
        tags = rescaled(checked(times, channels, offsets, durations, None), scale)
    if (period := meta.get("period")) is not None:
        tags = tags._replace(period=as_positive(period, "period"))
    return tags, durations, seed


def solver_start_in(meta: dict[str, Any]) -> float:
    """Return the `solver_start` of clicks or currents."""
    return as_real(meta.get("solver_start", 0), "solver_start")


def unpack_currents(meta: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the attributes of the currents, or raise a `ValueError` naming the fault."""
    signal, angles = (take(arrays, name, float, (None,) * 3) for name in ("signal", "angles"))
    require(all(signal.shape[1:]), f"signal must have channels and bins, got shape {signal.shape}")
    fits = all(own in (1, size) for own, size in zip(angles.shape, signal.shape, strict=True))
    require(fits, f"angles must broadcast to {signal.shape}, got shape {angles.shape}")
    heterodyne = as_flag(meta["heterodyne"], "heterodyne")
    require(not (heterodyne and signal.shape[1] % 2), "heterodyne channels must come in pairs")
    return {
        "signal": signal,
        "dt": as_positive(meta["dt"], "dt"),
        "angles": angles,
        "heterodyne": heterodyne,
        "seed": whole_or_none(meta, "seed", 0),
    }
