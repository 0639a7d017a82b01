"""Turn a table's columns of text into numbers, ticks, angles and runs, or name the faulty line."""

import math
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.files import cells
from mpsfilter.files.lines import LineError
from mpsfilter.files.table import Table
from mpsfilter.files.units import NOTED_UNIT, STATED_UNIT, Unit, angle_unit, unit_in

_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")


def reals(table: Table, name: str) -> Array:
    """Return a column of finite numbers."""
    column = table.columns[name]
    try:
        read = cells.number if "_" in "".join(column) else float  # the second is much faster
        values = np.fromiter(map(read, column), float, len(column))
    except ValueError:
        values = np.fromiter(map(cells.number, column), float, len(column))
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        if not column[row].strip():
            raise table.fault(row, f"the {name} is missing")
        if table.header.vocabulary.name_of(column[row]) == name:
            raise table.fault(row, "a second header: remove it, and give each run a label")
        raise table.fault(row, f"{name} must be a finite number, got {cells.shown(column[row])}")
    _require_plain_marks(table, name)
    return values


def _require_plain_marks(table: Table, name: str) -> None:
    """Refuse a mark that may separate thousands, as it would if it is not the file's decimal one.

    Files with semicolons are taken to have decimal commas, and others decimal points.
    """
    column, other = table.columns[name], "." if table.header.separator == ";" else ","
    if other not in (text := "".join(column)):
        return
    marked = (cell for cell in column if other in cell)
    large = not name.startswith("angle") and all(map(_GROUPED.fullmatch, marked))
    if large or ("." in text and "," in text):
        for row, cell in enumerate(column):
            if _GROUPED.fullmatch(cell):
                raise table.fault(
                    row,
                    f"the mark in the {name} {cells.shown(cell)} may separate thousands: remove "
                    "such marks, or if it is a decimal one, write a fourth decimal throughout",
                )


def integers(table: Table, name: str) -> Array | None:
    """Return a column exactly, if it is spelled as whole numbers of 64 bits."""
    column = table.columns[name]
    with suppress(ValueError, OverflowError):
        if "_" not in "".join(column):
            return np.fromiter(map(int, column), np.int64, len(column))
    return None


def ticks(table: Table, name: str) -> Array:
    """Return a column of whole numbers exactly, however they are spelled."""
    if (exact := integers(table, name)) is not None:
        return exact
    reals(table, name)
    values = np.empty(len(table.lines), np.int64)
    for row, cell in enumerate(table.columns[name]):
        value = Decimal(cell.replace(",", ".").replace("−", "-").strip())
        if abs(value) >= 2**63:
            raise table.fault(row, f"the {name} {cells.shown(cell)} does not fit in 64 bits")
        if value != int(value):
            raise table.fault(row, f"{name} must be whole ticks, got {cells.shown(cell)}")
        _, digits, exponent = value.as_tuple()
        if int(exponent) > 0 and len(digits) > 3:
            raise table.fault(
                row,
                f"the {name} {cells.shown(cell)} has lost its last digits, as happens in a "
                "spreadsheet: save the ticks as whole numbers",
            )
        values[row] = int(value)
    return values


def time_unit(table: Table, name: str) -> Unit:
    """Return the unit of a column of times, from its title or else from a setting."""
    try:
        unit = unit_in(table.header.title(name))
    except ValueError as error:
        raise LineError(table.header.line, str(error)) from None
    found = stated(table, STATED_UNIT) if unit == Unit() else None
    return unit_in(found[1]) if found else unit


def stated(table: Table, pattern: str) -> re.Match[str] | None:
    """Return the first setting of this form among the notes and titles."""
    texts = (cells.folded(text).lower() for text in [*table.notes, *table.header.titles])
    return next(filter(None, (re.search(pattern, text) for text in texts)), None)


def warn_if_noted(name: str, table: Table, words: str, remedy: str) -> None:
    """Warn if a title or a comment seems to give a setting, since those are not read."""
    for line, text in enumerate(table.notes, 1):
        if line != table.header.line and re.search(words, cells.plain_title(text)):
            return warn(f"{name}, line {line}: {cells.shown(text)} is not heeded. {remedy}")


def warn_if_unit_is_noted(name: str, table: Table) -> None:
    """Do so for the unit of times whose title gives none."""
    remedy = "The times are taken as they stand, unless their title is like 'time (ns)'"
    warn_if_noted(name, table, NOTED_UNIT, remedy)


def angles(table: Table, name: str = "angle") -> Array:
    """Return a column of angles in radians."""
    values, unit = reals(table, name), angle_unit(table.header.title(name))
    if unit not in ("", "rad", "deg"):
        raise LineError(table.header.line, f"the unit of angle must be rad or deg, got {unit!r}")
    if not unit and _look_like_degrees(values):
        row = int(np.argmax(np.abs(values) > 2 * math.pi))
        raise table.fault(
            row,
            f"angles are in radians, but {cells.shown(table.columns[name][row])} looks like "
            f"degrees: name the column '{name} (deg)' or '{name} (rad)' to say which",
        )
    return np.radians(values) if unit == "deg" else values


def _look_like_degrees(values: Array) -> bool:
    """Radians seldom pass two turns, and those that pass one are not all whole numbers."""
    largest = np.abs(values).max()
    whole = (values == np.round(values)).all()
    return bool(4 * math.pi < largest <= 360 or (whole and largest > 2 * math.pi))


def labels(table: Table, name: str) -> tuple[Array, list[str]]:
    """Return each row's place among a column's labels, and those in order of first appearance."""
    column = table.columns.get(name)
    if column is None:
        return np.zeros(len(table.lines), np.intp), ["0"]
    found: dict[str, int] = {}
    places = {c: found.setdefault(cells.label(c), len(found)) for c in dict.fromkeys(column)}
    owners = np.fromiter(map(places.__getitem__, column), np.intp, len(column))
    if "" in found:
        raise table.fault(int(np.argmax(owners == found[""])), f"the {name} is missing")
    return owners, list(found)


def one_for_each(table: Table, name: str, values: Array, owners: Array) -> Array:
    """Return the value that a column has throughout each run."""
    firsts = np.unique(owners, return_index=True)[1]
    for row in np.flatnonzero(values != values[firsts][owners])[:1]:
        first, column = firsts[owners[row]], table.columns[name]
        raise table.fault(
            row,
            f"the {name} must be the same throughout a run, but it is {cells.shown(column[row])} "
            f"here and {cells.shown(column[first])} on line {table.lines[first]}",
        )
    return values[firsts]


def require_counts(table: Table, name: str, owners: Array, counts: Array) -> None:
    """Refuse runs that do not have the number of rows which a column declares for them."""
    declared = one_for_each(table, name, reals(table, name), owners)
    for run in np.flatnonzero(declared != counts)[:1]:
        raise table.fault(
            np.flatnonzero(owners == run)[-1],
            f"this run ends here with {counts[run]:,} rows, but its {name} is "
            f"{declared[run]:,.15g}, so the file is cut short or was edited. If that is "
            "intended, remove the column",
        )


def warn_if_unordered(name: str, table: Table, rows: Array, owners: Array, label: str) -> None:
    """Warn if an index that was saved with the rows falls within a run, as ``rows`` lists them."""
    if (column := table.columns.get("index")) is not None:
        index = np.fromiter(map(cells.number, column), float, len(column))
        for row in rows[1:][(np.diff(index[rows]) < 0) & (np.diff(owners[rows]) == 0)][:1]:
            warn(
                f"{name}, line {table.lines[row]}: the index in the first column is not in order, "
                "and the rows are taken as they stand. Sort them if they were shuffled, or add a "
                f"column {label!r} if they are several runs"
            )
