"""Runs of unequal length, held end to end: run r is ``flat[offsets[r] : offsets[r + 1]]``."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mpsfilter._types import Array


def offsets_of(counts: Sequence[int] | Array) -> Array:
    """Return where each run begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def runs_of(flat: Array, offsets: Array) -> tuple[Array, ...]:
    """Return a view of each run."""
    return tuple(flat[begin:end] for begin, end in pairwise(offsets.tolist()))


def locate(place: int, offsets: Array) -> tuple[int, int]:
    """Return the run of an entry, and its position in that run."""
    run = int(np.searchsorted(offsets, place, side="right")) - 1
    return run, int(place - offsets[run])


def places_of(runs: Array, offsets: Array) -> tuple[slice | Array, Array]:
    """Return the entries of some runs, as a slice if they are adjacent, and their new offsets."""
    counts = offsets[runs + 1] - offsets[runs]
    new = offsets_of(counts)
    if len(runs) and (np.diff(runs) == 1).all():
        return slice(offsets[runs[0]], offsets[runs[-1] + 1]), new
    return np.arange(new[-1]) + np.repeat(offsets[runs] - new[:-1], counts), new


def last_of(flat: Array, offsets: Array) -> Array:
    """Return the last entry of each run, or 0 if it has none."""
    last, filled = np.zeros(len(offsets) - 1, flat.dtype), np.diff(offsets) > 0
    last[filled] = flat[offsets[1:][filled] - 1]
    return last


def is_list_of_runs(entries: Any) -> bool:
    """Tell a list of sequences from a list of numbers or an array."""
    return isinstance(entries, list | tuple) and len(entries) > 0 and _is_sequence(entries[0])


def _is_sequence(entry: Any) -> bool:
    return isinstance(entry, list | tuple | range) or getattr(entry, "ndim", 0) > 0


def is_ragged(entries: Any) -> bool:
    """Tell whether this is a list of sequences that differ in length."""
    runs = is_list_of_runs(entries) and all(map(_is_sequence, entries))
    return runs and len(set(map(len, entries))) > 1


def by_length(offsets: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the increasing numbers of the runs of each length, and a row of entries for each."""
    lengths = np.diff(offsets)
    order = np.argsort(lengths, kind="stable")
    for runs in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        yield runs, offsets[runs, None] + np.arange(lengths[runs[0]])
