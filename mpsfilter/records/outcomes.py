"""Check the outcomes that a user has measured."""

from typing import Any

import numpy as np

from mpsfilter._foreign import is_a, plain
from mpsfilter._inputs import as_bases
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.files.columns import OUTCOMES
from mpsfilter.records.ragged import locate, offsets_of
from mpsfilter.records.stage import OUTCOME

_ELSEWHERE = "For the times of clicks use Clicks(times), and for voltages Currents(signal, dt)"


def as_outcomes(value: Any, k: int) -> Array:
    """Return a new array ``(trajectories, n)`` of whole numbers from 0 to k − 1."""
    entries = plain(_steps_in(value), "outcomes")
    try:
        outcomes = np.asarray(entries)
    except ValueError:
        raise ValueError("outcomes must be flat, or a flat list for each trajectory") from None
    if outcomes.ndim not in (1, 2) or outcomes.size == 0:
        raise ValueError(
            f"outcomes must have shape (n,) or (trajectories, n) and not be empty, "
            f"got shape {outcomes.shape}"
        )
    outcomes = np.atleast_2d(outcomes)
    return _in_range(outcomes, k, np.arange(len(outcomes) + 1) * outcomes.shape[1])


def as_unequal(value: Any, k: int) -> tuple[Array, Array]:
    """Return the outcomes of a list of trajectories end to end, and their offsets."""
    runs = [np.asarray(plain(run, "outcomes")) for run in value]
    for row, run in enumerate(runs):
        if run.ndim != 1 or run.size == 0:
            raise ValueError(
                f"outcomes must be flat and not empty in each trajectory, but trajectory {row} "
                f"has shape {run.shape}. {_ELSEWHERE}"
            )
    offsets = offsets_of([len(run) for run in runs])
    return _in_range(np.concatenate(runs), k, offsets), offsets


def bases_for_each(value: Any, lengths: list[int]) -> Array | list[Array]:
    """Return one basis for trajectories of unequal length, or each one's basis or bases."""
    lists = isinstance(value, list | tuple) and len(value) == len(lengths)
    if lists and any(np.ndim(plain(x, "basis")) == 3 for x in value):
        parts = [as_bases(x, f"the basis of trajectory {row}") for row, x in enumerate(value)]
    elif (bases := as_bases(value)).ndim == 2:
        return bases
    elif bases.shape[:-2] == (len(lengths),) and len(lengths) != max(lengths):
        parts = list(bases)
    elif bases.shape[:-2] == (max(lengths),) and len(lengths) != max(lengths):
        parts = [bases[:n] for n in lengths]
    else:
        raise ValueError(
            f"basis of shape {bases.shape} does not say which basis belongs to which step of "
            f"{len(lengths):,} trajectories with up to {max(lengths):,} steps. Give a list with "
            "an array (n, k, k) for each trajectory"
        )
    k = parts[0].shape[-1]
    for row, (n, part) in enumerate(zip(lengths, parts, strict=True)):
        if part.shape not in ((k, k), (n, k, k)):
            raise ValueError(
                f"the basis of trajectory {row} must have shape {(k, k)} or {(n, k, k)}, "
                f"got {part.shape}"
            )
    return parts


def unit_dimension_of(basis: Any) -> int:
    """Return the k of a basis, or of a list of bases whose shapes may differ."""
    entries = plain(basis, "basis")
    while isinstance(entries, list | tuple) and len(entries) and np.ndim(entries[0]) > 1:
        entries = entries[0]
    shape = np.shape(entries)
    return int(shape[-2]) if len(shape) > 1 and shape[-2] else as_bases(basis).shape[-1]


def _in_range(outcomes: Array, k: int, offsets: Array) -> Array:
    if outcomes.dtype.kind not in "biuf":
        raise ValueError(
            f"outcomes must be whole numbers, got an array of {outcomes.dtype}. {_ELSEWHERE}"
        )
    valid = (outcomes >= 0) & (outcomes < k)
    if outcomes.dtype.kind == "f":
        valid &= outcomes == np.floor(outcomes)
    if not valid.all():
        row, step = locate(place := int(valid.argmin()), offsets)
        raise ValueError(
            f"outcomes must be whole numbers in the range 0 to {k - 1}, "
            f"got {outcomes.flat[place]} at step {step} of trajectory {row}. {_ELSEWHERE}"
        )
    return outcomes.astype(OUTCOME, order="C")


def warn_if_ambiguous(outcomes: Array, bases: Array) -> None:
    """Warn about shapes that can be read in two ways."""
    count, n = outcomes.shape
    if n == 1 and bases.ndim == 2 and count > len(bases):  # fewer may just list the outcomes
        warn(
            f"outcomes is a column, which is read as {count:,} trajectories of one step each. "
            "For one trajectory, flatten it. If the reading is right, pass [basis] to say so"
        )
    if n == count and bases.ndim == 3 and (bases != bases[0]).any():
        warn(
            f"there are {n:,} trajectories and as many steps, and basis is read as one for each "
            "step. Give it the shape (trajectories, n, k, k) to say which is meant"
        )


def _steps_in(value: Any) -> Any:
    """Heed what the labels of a pandas object say about steps and trajectories."""
    if is_a(value, "pandas.DataFrame"):
        titles = [title for title in value.columns if isinstance(title, str)]
        if "outcome" in map(OUTCOMES.name_of, titles):
            if value.shape[1] > 1:
                raise ValueError(
                    f"outcomes is a table with the columns {titles}, but its rows would be read "
                    "as trajectories. Pass the one column, pivot it to (trajectories, n), or "
                    "save the table and use Records.from_csv"
                )
            value = value[titles[0]]
        elif value.index.dtype.kind in "mM" or (titles and len(value) > len(titles) > 1):
            warn(
                "each row of outcomes is read as a trajectory. If the rows are steps, pass "
                "frame.T.to_numpy(), and if not, frame.to_numpy()"
            )
    if is_a(value, "pandas.Series") and value.index.nlevels > 1:
        warn(
            "outcomes has an index of several levels, but is read as one trajectory. If the first "
            "level labels trajectories, pass series.unstack(), and if not, series.to_numpy()"
        )
    return value
