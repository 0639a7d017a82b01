"""The clicks in a PicoQuant ``.ptu`` file, which the package ptufile decodes."""

import os
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.runtime.limits import require_memory

#: The channel of events at the sync input, which only T2 mode records.
SYNC = -1

_PICOHARP_T2 = 0x00010203
_BYTES_PER_RECORD = 60  # while they are decoded and sorted


class Events(NamedTuple):
    """Events in order of time, and the end of the measurement, in ticks of so many seconds."""

    ticks: Array
    channels: Array
    end: int
    resolution: float


def read_ptu(name: str) -> Events:
    """Return the events of a T2 or T3 file, without its markers."""
    try:
        import ptufile
    except ImportError:
        raise ImportError(
            f"reading {name} needs the package ptufile: pip install 'mpsfilter[ptu]'"
        ) from None
    require_memory(_BYTES_PER_RECORD * os.path.getsize(name) / 4, name)
    try:
        with ptufile.PtuFile(name) as file:
            events = _events(file, os.path.getsize(name))
    except (KeyError, ValueError, ptufile.PqFileError, NameError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} cannot be read as a .ptu file: {cause}") from None
    _warn_if_silent(name, events)
    return events


def _events(file: Any, size: int) -> Events:
    held = (size - file.record_offset) // 4
    if held < file.number_records:
        raise ValueError(f"it is cut short, at {held:,} of its {file.number_records:,} records")
    raw = file.read_records()
    records = file.decode_records(raw)
    channels, resolution = records["channel"], file.global_resolution
    if not 0 < resolution < 1 or (file.is_t3 and not 0 < file.tcspc_resolution < 1):
        raise ValueError("its header gives no sound resolution")
    wanted = channels >= 0
    if file.is_t3:
        ticks, resolution = _after_pulses(records[wanted], resolution, file.tcspc_resolution)
    else:
        ticks = records["time"][wanted].astype(np.int64)
        if file.tags["TTResultFormat_TTTRRecType"] != _PICOHARP_T2:
            channels[raw >> 25 == 64] = SYNC  # which ptufile does not tell from channel 0
    order = np.argsort(ticks, kind="stable")  # the channels are not quite in step
    end = max(round(_seconds(file.tags) / resolution), int(ticks.max(initial=0)))
    return Events(ticks[order], channels[wanted][order], end, resolution)


def _after_pulses(records: Array, period: float, step: float) -> tuple[Array, float]:
    """Return the ticks of T3 records, which count sync periods and then steps, and their size.

    A period is no whole number of steps, so the ticks are as much finer as 64 bits allow.
    """
    pulses = records["time"].astype(np.int64)
    span = (int(pulses.max(initial=0)) + 1) * period / step + 2**15
    finer = 2 ** int(np.clip(60 - np.log2(span), 0, 10))
    whole, part = divmod(period / step * finer, 1)
    ticks = pulses * int(whole) + np.rint(pulses * part).astype(np.int64)
    return ticks + records["dtime"].astype(np.int64) * finer, step / finer


def _seconds(tags: dict[str, Any]) -> float:
    """Return how long the measurement lasted, or 0 if it was stopped at an unknown time."""
    planned = tags.get("MeasDesc_AcquisitionTime", 0) * (not tags.get("TTResult_StopReason"))
    return float(max(tags.get("TTResult_StopAfter", 0), 0) or planned) / 1000


def _warn_if_silent(name: str, events: Events) -> None:
    """Warn if the clicks stop long before the end that the header gives, to the millisecond."""
    ticks, _, end, resolution = events
    silence = end - int(ticks[-1]) if len(ticks) > 100 else 0
    if silence * resolution > 2e-3 and silence > 10 * int(np.diff(ticks).max()):
        warn(
            f"{name} has no clicks after {ticks[-1] * resolution:.6g} s, but its header says "
            f"that it lasted {end * resolution:.6g} s. If it was stopped early, give duration"
        )
