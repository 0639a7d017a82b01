"""The clicks in a PicoQuant ``.ptu`` file, which the package ptufile decodes."""

import os
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.runtime.limits import require_memory

#: The channel of events at the sync input, which only T2 mode records.
SYNC = -1

_PICOHARP_T2, _HYDRAHARP_1_T2 = 0x00010203, 0x00010204
_BYTES_PER_RECORD = 60  # while they are decoded and sorted


def read_ptu(name: str, *, whole: bool) -> tuple[Array, Array, int, float, float | None, str]:
    """Return the events of a T2 or T3 file in order of time, without its markers.

    Returns:
        Their ticks and channels; the tick at which the measurement ended; a tick's length in
        seconds; a T3 file's sync period, in ticks; and why that end is in doubt, if it is.
    """
    try:
        import ptufile
    except ImportError:
        raise ImportError(
            f"reading {name} needs the package ptufile: pip install 'mpsfilter[ptu]'"
        ) from None
    require_memory(_BYTES_PER_RECORD * os.path.getsize(name) / 4, name)
    try:
        with ptufile.PtuFile(name) as file:
            raw = np.fromfile(name, "<u4", offset=file.record_offset)
            ticks, channels, last, resolution = _decoded(file, raw)
            period = file.global_resolution / resolution if file.is_t3 else None
            declared, end = file.tags.get("TTResult_NumberOfRecords", 0), _seconds(file.tags)
    except (KeyError, ValueError, NameError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} cannot be read as a .ptu file: {cause}") from None
    seconds, doubt = last * resolution, ""
    if len(raw) < declared and whole:
        raise ValueError(
            f"{name} is cut short, at {len(raw):,} of its {declared:,} records. To read the "
            f"{seconds:.9g} s that it holds, give a duration within them"
        )
    if 0 < declared < len(raw):
        warn(f"{name} holds {len(raw):,} records, which are all read, but declares {declared:,}")
    # The header gives whole milliseconds. Overflows and markers show that time went on.
    silence = (end - seconds - 2e-3) / resolution
    if len(raw) >= declared and len(ticks) > 100 and silence > 10 * np.diff(ticks).max():
        doubt = f"was stopped early: its header says {end:.6g} s, and its records {seconds:.6g} s"
    trusted = len(raw) >= declared and not doubt
    return ticks, channels, max(round(end / resolution) * trusted, last), resolution, period, doubt


def sync_ticks(pulses: Array, period: float) -> Array:
    """Return the tick nearest to each of these sync pulses."""
    whole, part = divmod(period, 1)
    return pulses * int(whole) + np.rint(pulses * part).astype(np.int64)


def since_sync(ticks: Array, period: float) -> tuple[Array, Array]:
    """Return the last sync pulse at each tick, and the ticks since: what a T3 file recorded."""
    pulses = np.rint(ticks / period).astype(np.int64)
    pulses -= sync_ticks(pulses, period) > ticks
    return pulses, ticks - sync_ticks(pulses, period)


def _decoded(file: Any, raw: Array) -> tuple[Array, Array, int, float]:
    """Return the events' ticks and channels, the last tick of any record, and a tick's length."""
    records, kind = file.decode_records(raw), file.tags["TTResultFormat_TTTRRecType"]
    channels, resolution = records["channel"], file.global_resolution
    if not 0 < resolution < 1 or (file.is_t3 and not 0 < file.tcspc_resolution < 1):
        raise ValueError("its header gives no sound resolution")
    if file.is_t3:
        ticks, resolution = _after_pulses(records, resolution, file.tcspc_resolution)
    elif kind in (_PICOHARP_T2, _HYDRAHARP_1_T2):
        ticks = records["time"].astype(np.int64)
    else:  # ptufile multiplies a count of overflows in 32 bits, which loses long gaps
        low, overflow = (raw & 2**25 - 1).astype(np.int64), raw >> 25 == 127
        ticks = (np.cumsum(np.maximum(low, 1) * overflow) << 25) + low * ~overflow
    wanted = np.flatnonzero(channels >= 0)
    if not file.is_t3 and kind != _PICOHARP_T2:
        channels[raw >> 25 == 64] = SYNC  # which ptufile does not tell from channel 0
    order = wanted[np.argsort(ticks[wanted], kind="stable")]  # the channels are not quite in step
    return ticks[order], channels[order], int(ticks.max(initial=0)), resolution


def _after_pulses(records: Array, period: float, step: float) -> tuple[Array, float]:
    """Return the ticks of T3 records, which count sync periods and then steps, and their size.

    A period is no whole number of steps, so the ticks are as much finer as 64 bits allow.
    """
    pulses, clicks = records["time"].astype(np.int64), records["channel"] >= 0
    pulses[~clicks] &= -1024  # ptufile adds the count of an overflow to its time
    span = (int(pulses.max(initial=0)) + 1) * period / step + 2**15
    finer = 2 ** int(np.clip(60 - np.log2(span), 0, 10))
    delays = records["dtime"].astype(np.int64) * clicks
    return sync_ticks(pulses, period / step * finer) + delays * finer, step / finer


def _seconds(tags: dict[str, Any]) -> float:
    """Return how long the measurement lasted, or 0 if it was stopped at an unknown time."""
    planned = tags.get("MeasDesc_AcquisitionTime", 0) * (not tags.get("TTResult_StopReason"))
    return float(max(tags.get("TTResult_StopAfter", 0), 0) or planned) / 1000
