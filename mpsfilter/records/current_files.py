"""Currents in the files of other programs: CSV and ``.npy``."""

import re
from decimal import Decimal
from typing import Any

import numpy as np

from mpsfilter._inputs import as_positive
from mpsfilter._types import Array, FilePath
from mpsfilter._warnings import warn
from mpsfilter.files import cells, values
from mpsfilter.files.archive import read_npy
from mpsfilter.files.columns import CURRENTS
from mpsfilter.files.formats import refuse_options
from mpsfilter.files.header import Header
from mpsfilter.files.lines import LineError
from mpsfilter.files.table import Table, opened
from mpsfilter.files.units import IN_VOLTS, STATED_STEP, tidy, unit_in
from mpsfilter.files.writing import require_rows, write_table
from mpsfilter.records.signals import UNEQUAL, as_signal, compact, even_step, quadratures

#: The signal, dt, the angles, and whether the channels are pairs of quadratures.
Sampled = tuple[Array, float, Array, bool]


def from_csv(name: str, dt: Any, angles: Any, columns: Any, unit: str | None) -> Sampled:
    """Return the currents in a CSV file."""
    with opened(name, CURRENTS.told(columns, angle=angles)) as table:
        if not table.lines:
            raise ValueError(f"{name} is empty: it has no rows of signals")
        names, heterodyne = _signal_names(table.header)
        _warn_if_units_differ(name, [table.header.title(column) for column in names])
        signals = [values.reals(table, column) for column in names]
        rows = _by_run(name, table)
        width = _bin_width(name, table, rows, dt, unit)
        phases = _angles(table, names[:: 1 + heterodyne])
    signal = np.stack([column[rows] for column in signals], axis=1)
    _refuse_times(name, signal[0])
    if not phases:
        return _sampled(signal, width, angles, heterodyne)
    refuse_options(name, "has a column of angles", angles=angles)
    found = compact(np.stack([column[rows] for column in phases], axis=1))
    return signal, width, quadratures(found, len(names) // 2) if heterodyne else found, heterodyne


def from_npy(name: str, dt: Any, angles: Any) -> Sampled:
    """Return the currents in an array, which is read as `Currents` reads one."""
    if dt is None:
        raise ValueError(f"{name} holds no times, so dt, the width of a bin, must be given")
    signal = read_npy(name)
    if signal.ndim in (1, 2) and signal.dtype.kind in "iuf" and signal.size:
        _refuse_times(name, np.atleast_2d(signal)[:1])
        _refuse_times(name, np.atleast_2d(signal).T[:1])
    try:
        return _sampled(signal, as_positive(dt, "dt"), angles, False)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def to_csv(signal: Array, dt: float, angles: Array, heterodyne: bool, path: FilePath) -> None:
    """Write a row for each bin of each run, with the time at which the bin begins."""
    runs, channels, bins = signal.shape
    require_rows(runs * bins)
    columns = {"run": np.repeat(np.arange(runs), bins)} if runs > 1 else {}
    columns["time"] = np.tile(np.arange(bins) * dt, runs)
    kinds = ["I", "Q"] if heterodyne else ["signal"]
    for channel in range(channels):
        jump, kind = divmod(channel, len(kinds))
        number = f" {jump}" if channels > len(kinds) else ""
        columns[kinds[kind] + number] = signal[:, channel].ravel()
        if kind == len(kinds) - 1 and angles[:, :: len(kinds)].any():
            own = np.broadcast_to(angles, signal.shape)[:, channel - kind]
            columns[f"angle{number} (rad)"] = own.ravel()
    write_table(columns, path)


def _sampled(signal: Array, dt: float, angles: Any, paired: bool) -> Sampled:
    if paired:
        signal = signal.reshape(len(signal), -1, 2, signal.shape[-1])
    signal, phases, heterodyne = as_signal(signal, 0 if angles is None else angles)
    return signal, dt, phases, heterodyne


def _refuse_times(name: str, series: Array) -> None:
    """Refuse what never falls, as no noisy signal of some length does."""
    for each in series:
        if len(each) >= 20 and (each[1:] > each[:-1]).all():
            raise ValueError(
                f"{name} has a signal that always rises, so it may be times. For clicks use "
                "Clicks.load; for a current, leave the times of its bins out of the signal"
            )


def _signal_names(header: Header) -> tuple[list[str], bool]:
    """Return the signals' columns in the order of their numbers, and whether they are I and Q."""
    if "channel" in header.places:
        raise LineError(
            header.line,
            f"the column {cells.shown(header.title('channel'))} may interleave several signals: "
            "give each its own column, 'signal 0', 'signal 1', …",
        )
    plain, real, imaginary = (_of_kind(header, kind) for kind in ("signal", "I", "Q"))
    if not imaginary and not (plain and real):
        return plain or real, False
    if plain or [name[1:] for name in real] != [name[1:] for name in imaginary]:
        found = ", ".join(cells.shown(header.title(x)) for x in [*plain, *real, *imaginary])
        raise LineError(
            header.line,
            f"the columns {found} are neither plain signals nor pairs of I and Q: rename them, "
            "or choose the signals with columns=",
        )
    return [name for pair in zip(real, imaginary, strict=True) for name in pair], True


def _warn_if_units_differ(name: str, titles: list[str]) -> None:
    found = (re.search(rf"[(\[]{IN_VOLTS}", cells.plain_title(title)) for title in titles)
    if len({re.sub(r"olts?|\W", "", unit[0]) for unit in found if unit}) > 1:
        warn(f"{name}: the signals {', '.join(titles)} differ in unit, and are not converted")


def _of_kind(header: Header, kind: str) -> list[str]:
    names = [name for name in header.places if name.split()[0] == kind]
    return sorted(names, key=lambda name: int(name.partition(" ")[2] or -1))


def _angles(table: Table, signals: list[str]) -> list[Array]:
    """Return no angles, one column for all the signals, or for each the one with its number."""
    header, names = table.header, _of_kind(table.header, "angle")
    if names not in ([], ["angle"]):
        own = (CURRENTS.name_of(header.title(signal)) or "" for signal in signals)
        wanted = [f"angle {name.partition(' ')[2]}" for name in own]
        if not set(wanted) <= set(names):
            raise LineError(
                header.line,
                "the angles are not numbered as the signals are: give one column 'angle' for "
                "all, or one for each, as 'angle 1' for 'signal 1'",
            )
        names = wanted
    return [values.angles(table, name) for name in names]


def _by_run(name: str, table: Table) -> Array:
    """Return ``(runs, bins)`` row numbers, each run's in the order of the file."""
    owners, labels = values.labels(table, "run")
    counts = np.bincount(owners)
    usual = int(np.argmax(counts == np.bincount(counts).argmax()))
    for odd in np.flatnonzero(counts != counts[usual])[:1]:
        raise table.fault(
            np.flatnonzero(owners == odd)[-1],
            f"runs must have the same length, but {cells.shown(labels[odd])} ends here with "
            f"{counts[odd]:,} rows and {cells.shown(labels[usual])} has {counts[usual]:,}. "
            f"Is the file cut short? If not, split it. {UNEQUAL}",
        )
    rows = np.argsort(owners, kind="stable")
    if "time" not in table.columns:
        values.warn_if_unordered(name, table, rows, owners, "run")
    return rows.reshape(len(labels), -1)


def _bin_width(name: str, table: Table, rows: Array, dt: Any, unit: str | None) -> float:
    """Return dt, from the caller or from even times. If there are both, they must agree."""
    given = None if dt is None else as_positive(dt, "dt")
    if "time" not in table.columns or rows.shape[1] == 1:
        if stated := values.stated(table, STATED_STEP):
            found = unit_in(f"({stated[2]} {stated[1] or stated[3] or 's'})").scale(unit)
            if given and abs(given / found - 1) > 1e-4:
                warn(f"dt is {given:.9g}, but {name} states a step of {found:.9g} {unit or 's'}")
            return given or found
        if given is None:
            raise ValueError(f"{name} has no column 'time' that gives dt, so dt must be given")
        refuse_options(name, "has no times to convert", unit=unit)
        return given
    own, times = values.time_unit(table, "time"), values.reals(table, "time")[rows]
    rounding = _rounding(table.columns["time"], abs(times).max())
    step, fault = even_step(times, rounding)
    if fault is not None:
        row, before = rows[fault], rows[fault[0], fault[1] - 1]
        raise table.fault(
            row,
            f"the times must rise in even steps, but {cells.shown(table.columns['time'][row])} "
            f"follows {cells.shown(table.columns['time'][before])}, and the mean step is "
            f"{step:.6g}. Mend a lost row, or tell runs apart by a column 'run'",
        )
    if own.ticks and own.size is None:
        if given is None:
            raise ValueError(f"{name} has its times in ticks, so dt must be given")
        return given
    if own.size is None and given is None:
        values.warn_if_unit_is_noted(name, table)
    found = tidy(step * own.scale(unit)) if own.size or unit else step
    slack = max(0.02, min(rounding / step, 0.5)) * found
    if given is not None and abs(given - found) * (rows.shape[1] - 1) > slack:
        raise ValueError(f"dt is {given:.9g}, but the times in {name} have steps of {found:.9g}")
    return given or found


def _rounding(column: list[str], largest: float) -> float:
    """Return the worth of the last digit of the largest time, if times have five or more."""
    ends = [Decimal(x.replace(",", ".").replace("−", "-")) for x in column[:10] + column[-10:]]
    digits = max(len(end.as_tuple().digits) for end in ends)
    return 10.0 ** (Decimal(largest).adjusted() + 1 - digits) * (digits >= 5)
