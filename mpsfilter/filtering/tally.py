"""Add up the scores along some records, for a check of their model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array

#: The parameters' scores are also kept apart in so many bins, of the time in a run and of the runs.
BINS = 32


class Drift(NamedTuple):
    """The parameters' scores in each bin: first those of the time, and then those of the runs."""

    scores: Array  # (2, BINS, p)
    variances: Array
    kurtosis: Array  # (p,): the sum of the fourth powers of the jumps
    names: Sequence[str | None] = ()  # of the parameters that are to be tested


class Evidence(NamedTuple):
    """What a check of the model rests on. Directions are the parameters, and then the faults."""

    faults: Sequence[str]
    score: Array  # along each direction
    seen: Array  # the sum of the products of the score's jumps
    expected: Array  # the same, with each term replaced by its mean given the past
    residuals: Array  # in the order of the record; given the past, each has mean 0
    variances: Array  # theirs, given the past
    surprise: float  # at least the chance of an event as unlikely as the least likely one
    normal: bool = False  # whether the residuals are independent and standard normal
    noisy: bool = False  # whether the model has channels that nobody observes
    drift: Drift | None = None
    rounded: bool = False  # whether times were drawn within their ticks, which a fit does not do


def blended(seen: Array, expected: Array) -> Array:
    """Return a variance that cancels the skew of rare events, as a likelihood ratio would."""
    return (seen + 2 * expected) / 3


def bins_of(shares: Array) -> Array:
    """Return the bin of each share of the longest run, or of the number of runs."""
    return (shares * BINS).clip(0, BINS - 1).astype(np.int8)


class Tally:
    """The sums over all the events, for p parameters and some faults."""

    def __init__(self, p: int, faults: Sequence[str], noisy: bool = False) -> None:
        self._p, self._faults, self._noisy, size = p, faults, noisy, p + len(faults)
        self._score, (self._seen, self._expected) = np.zeros(size), np.zeros((2, size, size))
        self._drift = Drift(np.zeros((2, BINS, p)), np.zeros((2, BINS, p)), np.zeros(p))

    def add(self, bins: Array, increments: Array, jumps: Array, possible: Array) -> None:
        """Take in some events.

        Args:
            bins: ``(2, events)``. They must not depend on how the events came out.
            increments: ``(events, directions)``: what each adds to the score.
            jumps: The same, without any steady part.
            possible: ``(ways, events, directions)``: the jumps that there could have been, each
                times the root of its chance.
        """
        flat, p = possible.reshape(-1, len(self._score)), self._p
        self._score += increments.sum(axis=0)
        self._seen += jumps.T @ jumps
        self._expected += flat.T @ flat
        squares = jumps[:, :p] ** 2
        variances = blended(squares, (possible[..., :p] ** 2).sum(axis=0))
        self._drift.kurtosis[:] += (squares**2).sum(axis=0)
        for way, axis in np.ndindex(2, p):
            self._drift.scores[way, :, axis] += np.bincount(bins[way], increments[:, axis], BINS)
            self._drift.variances[way, :, axis] += np.bincount(bins[way], variances[:, axis], BINS)

    def evidence(
        self, residuals: Array, variances: Array, surprise: float, normal: bool = False
    ) -> Evidence:
        """Return the sums, with what else `Evidence` has."""
        sums = self._faults, self._score, self._seen, self._expected
        return Evidence(*sums, residuals, variances, surprise, normal, self._noisy, self._drift)
