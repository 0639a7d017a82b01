"""Read outcomes, angles and trajectories from the columns of a CSV file."""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.bases import homodyne
from mpsfilter.files import cells, values
from mpsfilter.files.columns import OUTCOMES
from mpsfilter.files.header import Header
from mpsfilter.files.lines import LineError
from mpsfilter.files.table import Table, opened
from mpsfilter.records.ragged import offsets_of
from mpsfilter.records.stage import OUTCOME, Stage


class Steps(NamedTuple):
    """The trajectories of a file, end to end."""

    outcomes: Array
    angles: Array | None
    offsets: Array


def read_csv(name: str, k: int | None) -> Steps:
    """Return the steps in a file.

    Args:
        name: The file.
        k: The dimension of the caller's basis, or ``None`` if the file must give angles.
    """
    with opened(name, OUTCOMES) as table:
        if not table.lines:
            raise ValueError(f"{name} is empty: it has no rows of outcomes")
        _require_one_basis(table.header, k)
        outcomes = _outcomes(table, k or 2)
        angles = None if k else values.angles(table)
        owners, labels = values.labels(table, "trajectory")
        if "trajectory_length" in table.columns:
            values.require_counts(table, "trajectory_length", owners, np.bincount(owners))
        else:
            _warn_if_cut(name, table, owners, labels)
    rows = np.argsort(owners, kind="stable")
    values.warn_if_unordered(name, table, rows, owners, "trajectory")
    offsets = offsets_of(np.bincount(owners))
    return Steps(outcomes[rows], None if angles is None else angles[rows], offsets)


def _require_one_basis(header: Header, k: int | None) -> None:
    line = max(header.line, 1)
    if k and "angle" in header.places:
        raise LineError(line, "the column 'angle' gives the bases, so basis must not be given too")
    if not k and "angle" not in header.places:
        raise LineError(
            line,
            f"no column is named 'angle' (got {cells.shown(', '.join(header.titles))}), "
            f"so the basis that was measured must be given (basis=, or --basis)"
            + ("" if header.line else f". {OUTCOMES.advice}"),
        )


def _outcomes(table: Table, k: int) -> Array:
    column = table.columns["outcome"]
    found = {cell: cells.outcome(cell) for cell in dict.fromkeys(column)}
    for cell, value in found.items():
        if value.is_integer() and 0 <= value < k:
            continue
        if not cell.strip():
            cause = "the outcome is missing"
        elif OUTCOMES.name_of(cell) == "outcome":
            cause = "a second header: remove it, and tell runs apart by a column 'trajectory'"
        else:
            cause = f"outcome must be a whole number from 0 to {k - 1}, got {cells.shown(cell)}"
            cause += "" if math.isnan(value) else f". {OUTCOMES.advice}"
        raise table.fault(column.index(cell), cause)
    return np.fromiter(map(found.__getitem__, column), float, len(column)).astype(OUTCOME)


def _warn_if_cut(name: str, table: Table, owners: Array, labels: list[str]) -> None:
    """Warn about lengths that look less like a choice than like rows lost from equal ones."""
    counts = np.bincount(owners)
    usual = np.bincount(counts).argmax()
    odd, last = np.flatnonzero(counts != usual), owners[-1]
    interleaved = (np.diff(owners) < 0).any()
    if np.ptp(counts) == 0:
        return
    if len(odd) == 1 and (len(counts) > 3 or (len(counts) == 3 and counts[last] < usual)):
        suspect = odd[0]
    elif interleaved and np.ptp(counts) == 1 and (np.diff(counts) <= 0).all():
        suspect, usual = counts.argmin(), counts.max()
    elif not table.ended and counts[last] < np.delete(counts, last).min():
        suspect, usual = last, counts.max()
    else:
        return
    warn(
        f"{name}, line {table.lines[np.flatnonzero(owners == suspect)[-1]]}: trajectory "
        f"{cells.shown(labels[suspect])} ends here with {counts[suspect]:,} rows, where another "
        f"has {usual:,}, so the file may be cut short or have lost rows. If the lengths are "
        "right, a column 'trajectory_length' says so"
    )


def stage_of(outcomes: Array, angles: Array) -> Stage:
    """Return the stage that measured (|0⟩ + (−1)^outcome exp(i·angle)|1⟩)/√2."""
    steps = outcomes.shape[1]
    if (angles == angles[0, 0]).all():
        return Stage(steps, basis=frozen(homodyne(angles[0, 0])))
    vectors = np.stack([np.ones(angles.shape), (1 - 2 * outcomes) * np.exp(1j * angles)], axis=-1)
    return Stage(steps, vectors=frozen(vectors / math.sqrt(2)))
