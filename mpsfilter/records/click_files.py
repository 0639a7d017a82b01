"""Clicks in the files of other programs: CSV, ``.npy`` and ``.ptu``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsfilter._inputs import as_positive, as_real, as_reals
from mpsfilter._types import Array, FilePath
from mpsfilter._warnings import warn
from mpsfilter.files import cells, values
from mpsfilter.files.archive import read_npy
from mpsfilter.files.columns import CLICKS
from mpsfilter.files.formats import refuse_options
from mpsfilter.files.lines import LineError
from mpsfilter.files.ptu import SYNC, read_ptu, since_sync, sync_ticks
from mpsfilter.files.table import Table, opened
from mpsfilter.files.units import Unit, tidy
from mpsfilter.files.writing import require_rows, write_table
from mpsfilter.records.ragged import offsets_of, runs_of
from mpsfilter.records.tags import (
    CHANNEL,
    EXACT,
    IN_TICKS,
    ClickError,
    Tags,
    as_tags,
    rescaled,
    warn_if_rounded,
)

_OTHER_KINDS = {
    "signal": "suggests a current: use Currents.from_csv",
    "outcome": "suggests outcomes of steps: use Records.from_csv",
    "counts": "suggests counts in bins, but each row is read as one click",
}


@dataclass(frozen=True)
class Options:
    """What `Clicks.load` was told about a file."""

    channels: Any = None
    duration: Any = None
    resolution: Any = None
    start: Any = None
    unit: str | None = None
    columns: Any = None


def from_csv(name: str, options: Options) -> Tags:
    """Return the clicks in a CSV file."""
    with opened(name, CLICKS.told(options.columns, duration=options.duration)) as table:
        _require_clicks(name, table, options)
        owners, labels = values.labels(table, "run")
        rows, runs = _rows_of_clicks(table, owners), max(len(labels), 1)
        if "clicks_in_run" in table.columns:
            counts = np.bincount(owners[rows], minlength=runs)
            values.require_counts(table, "clicks_in_run", owners, counts)
        clicks = table if len(rows) == len(owners) else table.only(rows.tolist())
        times, unit, scale = _times(name, clicks, options)
        duration, start = (
            _limit(name, table, column, owners, unit, scale, options, times.dtype.kind == "i")
            for column in ("duration", "start")
        )
        period = _limit(name, table, "sync_period", 0 * owners, unit, scale, options, False)
        if (period := period if period is None else float(period[0])) is not None and period <= 0:
            raise table.fault(0, f"the sync_period must be positive, got {period:g}")
        _warn_of_notes(name, table, options, unit, duration)
        owners, (places, names) = owners[rows], values.labels(clicks, "channel")
        channels = _numbered(name, names, options.channels, lambda x: _line_of(clicks, places, x))
        order = np.argsort(owners, kind="stable")
        order = order[channels[places[order]] >= 0]
        offsets = offsets_of(np.bincount(owners[order], minlength=runs))
        try:
            tags = _tags(times[order], channels[places[order]], offsets, duration, start, scale)
        except ClickError as error:
            cause = str(error).partition(": ")[2]
            if options.resolution is None:
                cause = cause.removesuffix(IN_TICKS)
                if scale != 1 and options.duration is not None and "past the duration" in cause:
                    cause += f", which is duration={options.duration} in the file's unit"
            raise clicks.fault(order[error.place], cause) from None
    return tags._replace(period=period)


def from_ptu(name: str, options: Options) -> Tags:
    """Return the clicks in a PicoQuant file, or in the part that start and duration cut out."""
    refuse_options(name, "gives its own resolution", resolution=options.resolution)
    refuse_options(name, "is not a CSV file", columns=options.columns)
    ticks, channels, end, resolution, period, doubt = read_ptu(name, whole=options.duration is None)
    scale = Unit(resolution, absolute=True).scale(options.unit)
    start = round(tidy(as_real(np.squeeze(options.start or 0), "start") / scale))
    duration = end - start
    if options.duration is not None:
        duration = round(tidy(as_positive(np.squeeze(options.duration), "duration") / scale))
    elif doubt:
        warn(f"{name} {doubt}, so the run is taken to end there. If it went on, give duration")
    if duration < 0 or start + duration > end + (1e-3 / resolution if not doubt else np.inf):
        raise ValueError(
            f"{name} ends at {end * scale:.9g} {options.unit or 's'}, but start and duration "
            f"reach {max(start, start + duration) * scale:.9g}"
        )
    if period and start:  # time 0 stays a sync pulse
        (pulses, delays), first = since_sync(ticks, period), round(start / period)
        ticks, start = sync_ticks(pulses - first, period) + delays, 0
        if options.duration is None:
            duration = max(end - int(sync_ticks(np.array(first), period)), ticks.max(initial=0))
    found = np.unique(channels)
    names = ["sync" if channel == SYNC else str(channel) for channel in found]
    numbers = found if options.channels is None else _numbered(name, names, options.channels)
    channels = numbers[np.searchsorted(found, channels)]
    kept = (channels >= 0) & (ticks >= start) & (ticks <= start + duration)
    return _named(name, ticks[kept], channels[kept], duration, scale, start)._replace(period=period)


def from_npy(name: str, options: Options) -> Tags:
    """Return the clicks in an array of times, or in one with the fields time and channel."""
    refuse_options(name, "does not say what its times are in", unit=options.unit)
    refuse_options(name, "is not a CSV file", columns=options.columns)
    times, channels = read_npy(name), None
    if fields := times.dtype.names:
        if set(fields) - {"channel"} != {"time"} or times.ndim != 1:
            raise ValueError(f"{name} must be flat, with the fields time and channel, got {fields}")
        times, channels = times["time"], times["channel"] if "channel" in fields else None
    elif times.ndim == 2 and times.shape[1] <= 3 < len(times):
        raise ValueError(
            f"{name} has shape {times.shape}, so its rows may be clicks or runs. Read it with "
            "numpy.load, and give Clicks its columns, or a list of its rows"
        )
    if channels is None:
        refuse_options(name, "has no channels", channels=options.channels)
    elif options.channels is not None:
        found, places = np.unique(channels, return_inverse=True)
        channels = _numbered(name, [cells.label(str(x)) for x in found], options.channels)[places]
        times, channels = times[channels >= 0], channels[channels >= 0]
    start = 0 if options.start is None else options.start
    return _named(name, times, channels, options.duration, options.resolution, start)


READERS = {"csv": from_csv, "ptu": from_ptu, "npy": from_npy}


def to_csv(tags: Tags, path: FilePath) -> None:
    """Write a row for each click, and one with no time for each run that has none."""
    counts = np.diff(tags.offsets)
    rows = np.maximum(counts, 1)
    require_rows(int(rows.sum()))
    empty, gaps = np.repeat(counts == 0, rows), tags.offsets[:-1][counts == 0]
    unit = "ticks of " if tags.times.dtype.kind == "i" else ""
    unit = "" if tags.resolution is None else f" ({unit}{tags.resolution!r})"
    columns = {"run": np.repeat(np.arange(len(rows)), rows)} if len(rows) > 1 else {}
    columns[f"time{unit}"] = np.ma.array(np.insert(tags.times, gaps, 0), mask=empty)
    if tags.channels.any():
        columns["channel"] = np.ma.array(np.insert(tags.channels, gaps, 0), mask=empty)
    columns[f"duration{unit}"] = np.repeat(tags.durations, rows)
    if tags.period is not None:
        columns[f"sync_period{unit}"] = np.full(rows.sum(), tags.period)
    write_table(columns | {"clicks_in_run": np.repeat(counts, rows)}, path)


def _named(name: str, *arguments: Any) -> Tags:
    try:
        return as_tags(*arguments)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _tags(
    times: Array, channels: Array, offsets: Array, duration: Any, start: Any, scale: float
) -> Tags:
    """Return the tags of times in a file's own unit, which is ``scale`` of the model's."""
    runs = runs_of(times, offsets), runs_of(channels, offsets)
    start = 0 if start is None else start
    if times.dtype.kind == "i":
        return as_tags(*runs, duration, scale, start)
    return rescaled(as_tags(*runs, duration, None, start), scale)


def _require_clicks(name: str, table: Table, options: Options) -> None:
    header = table.header
    for column in header.places:
        if doubt := _OTHER_KINDS.get(column.split()[0]):
            raise LineError(
                header.line,
                f"the column {cells.shown(header.title(column))} {doubt}. If the rows are "
                "clicks, remove or rename that column",
            )
    if not table.lines and not (header.line and options.duration is not None):
        raise ValueError(
            f"{name} is empty. For a run with no clicks, it needs the header 'time' and a duration"
        )


def _rows_of_clicks(table: Table, owners: Array) -> Array:
    """Return all rows but those which, with no time, stand alone for a run without clicks."""
    timed = np.fromiter(map(bool, map(str.strip, table.columns["time"])), bool, len(owners))
    if {"run", "duration"}.isdisjoint(table.columns):
        return np.arange(len(owners))
    return np.flatnonzero(timed | (np.bincount(owners)[owners] > 1))


def _times(name: str, table: Table, options: Options) -> tuple[Array, Unit, float]:
    """Return the times as they stand, their unit, and the factor that takes it to the model's."""
    unit = values.time_unit(table, "time")
    if options.resolution is not None:
        if unit.size is not None:
            refuse_options(name, "gives the unit of its times", resolution=options.resolution)
        refuse_options(name, "is read with a resolution in the model's unit", unit=options.unit)
        return values.ticks(table, "time"), unit, as_positive(options.resolution, "resolution")
    if unit.ticks and unit.size is None:
        raise ValueError(f"{name} holds ticks, so resolution, the length of one, must be given")
    scale = unit.scale(options.unit)
    if unit.ticks:
        return values.ticks(table, "time"), unit, scale
    times = values.reals(table, "time")
    if abs(times).max(initial=0) >= EXACT and (exact := values.integers(table, "time")) is not None:
        if unit.size is None:
            raise ValueError(f"{name} holds ticks too large for floating point: give resolution")
        return exact, unit, scale
    warn_if_rounded(times, "Count them from the start of the run, or in whole ticks")
    return times, unit, scale


def _warn_of_notes(name: str, table: Table, options: Options, unit: Unit, duration: Any) -> None:
    if duration is None:
        remedy = "Each run ends at its last click, unless duration is given or is a column"
        words = r"\b(?:duration|(?:acquisition|measurement|total) time)\b(?=.*\d)"
        values.warn_if_noted(name, table, words, remedy)
    if unit.size is None and options.resolution is None:
        values.warn_if_unit_is_noted(name, table)


def _limit(
    name: str, table: Table, column: str, owners: Array, unit: Unit, scale: float,
    options: Options, whole: bool,
) -> Any:  # fmt: skip
    """Return the duration, start or period of each run, in the unit of the file's times."""
    given = getattr(options, column, None)
    if column not in table.columns or not table.lines:
        as_it_is = given is None or options.resolution is not None
        return given if as_it_is else _in_ticks(given, column, scale, whole)
    refuse_options(name, f"has a column {column!r}", **{column: given})
    own = values.time_unit(table, column)
    if own[:2] == unit[:2] or (own.size is None and unit.ticks):
        found = values.ticks(table, column) if whole else values.reals(table, column)
        return values.one_for_each(table, column, found, owners)
    if not (own.absolute and unit.absolute):
        raise LineError(table.header.line, f"give a unit to both time and {column}, or to neither")
    found = values.one_for_each(table, column, values.reals(table, column), owners)
    return _in_ticks(found, column, tidy(scale / own.scale(options.unit)), whole)


def _in_ticks(value: Any, name: str, scale: float, whole: bool) -> Array:
    if whole and scale == 1 and np.asarray(value).dtype.kind in "iu":
        return np.asarray(value)
    ticks = np.vectorize(tidy, otypes=[float])(as_reals(value, name) / scale)
    return np.rint(ticks) if whole else ticks


def _line_of(table: Table, places: Array, label: int) -> str:
    return f", line {table.lines[int(np.argmax(places == label))]}"


def _numbered(
    name: str, labels: list[str], chosen: Any, where: Callable[[int], str] = lambda label: ""
) -> Array:
    """Return the channel for each of a file's labels, or −1 for one that is left out."""
    if chosen is None:
        for place, label in enumerate(labels):
            if not (label.isdecimal() and int(label) <= np.iinfo(CHANNEL).max):
                raise ValueError(
                    f"{name}{where(place)}: the channel {cells.shown(label)} is not a number "
                    "0, 1, …. List the labels in the order of the model's jumps, with channels="
                )
        return np.array([*map(int, labels)], CHANNEL)
    wanted = [cells.label(str(label)) for label in np.atleast_1d(np.array(chosen, object))]
    if len(set(wanted)) != len(wanted) or not wanted:
        raise ValueError(f"channels must list one or more different channels, got {chosen!r}")
    if labels and (absent := [label for label in wanted if label not in labels]):
        fault = f"{name} has no clicks in channel {', '.join(absent)}, only in "
        fault += ", ".join(sorted(labels)[:20])
        if absent == wanted:
            raise ValueError(fault)
        warn(fault)
    return np.array([wanted.index(x) if x in wanted else -1 for x in labels], CHANNEL)
