"""What the pictures need to know of records, whatever their kind."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.records.clicks import Clicks, clicks_from, waits_of
from mpsfilter.records.currents import Currents, currents_from
from mpsfilter.records.records import Records, assemble
from mpsfilter.records.stage import Stage
from mpsfilter.records.tags import Waits

Run = Records | Clicks | Currents


def events_in(records: Any) -> Array:
    """Return the number of steps, clicks or bins in each run."""
    if isinstance(records, Clicks):
        return records.counts
    if isinstance(records, Currents):
        return np.full(len(records), records.signal.shape[2])
    if isinstance(records, Records):
        return records.lengths
    raise TypeError(f"records must be Records, Clicks or Currents, got {type(records).__name__}")


def require_one(records: Any) -> None:
    """Refuse anything but a single run."""
    if len(events_in(records)) != 1:
        raise ValueError(
            f"records must hold one trajectory, got {len(records):,}: choose one with records[i]"
        )


def clicks_until(clicks: Clicks, time: float) -> Clicks:
    """Return the beginning of one run, with the very same waits."""
    (waits, channels, _, _), times = waits_of(clicks), clicks.times[0]
    count = int(times.searchsorted(time, "right"))
    tail = time - (times[count - 1] if count else 0.0)
    kept = Waits(waits[:count], channels[:count], np.array([0, count]), np.array([tail]))
    return clicks_from(kept, None, time)


def first_steps(run: Records | Currents, count: int) -> Records | Currents:
    """Return the first steps or bins of one run."""
    if isinstance(run, Currents):
        signal, angles = run.signal[:, :, :count], run.angles[:, :, :count]
        return currents_from(signal, run.dt, angles, run.heterodyne)
    stages: list[Stage] = []
    left = count
    for stage in run.stages:
        if (steps := min(stage.steps, left)) or not stages:
            vectors = None if stage.vectors is None else stage.vectors[:, :steps]
            stages.append(replace(stage, steps=steps, vectors=vectors))
        left -= steps
    return assemble(run.outcomes[:, :count], stages, system_dimension=run.system_dimension)
