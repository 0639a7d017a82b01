"""Estimate θ from each of many records of one model."""

import numpy as np

from mpsfilter._inputs import as_bounds
from mpsfilter._types import Array, Data, Intervals
from mpsfilter.dynamics.model import Model, only_operators_vary
from mpsfilter.inference.estimates import estimates_of
from mpsfilter.inference.likelihood import peaks_of
from mpsfilter.inference.source import source_of
from mpsfilter.inference.stand_in import StandIn
from mpsfilter.inference.steps import StepLikelihoods
from mpsfilter.numerics.search import peak_type
from mpsfilter.records.records import Records, by_group
from mpsfilter.runtime.parallel import SHARED


class Estimator:
    """Finds what `mle` finds, and keeps what it can reuse from one chunk of records to the next.

    With ``continuous``, the records are clicks or currents, and the model's steps are never made.
    """

    def __init__(self, model: Model, continuous: bool = False) -> None:
        self._model, self._continuous = model, continuous
        self._stand_ins: dict[Intervals, StandIn] = {}

    def forget(self) -> None:
        """Drop all that was kept."""
        self._stand_ins.clear()

    def prepare(self, bounds: Intervals) -> None:
        """Do now what a search within these bounds needs, so that any fault shows early."""
        if self._has_stand_in(bounds):
            self._stand_in(bounds)
        else:
            operators = self._model.lindblad if self._continuous else self._model.branches
            with SHARED:
                operators(np.mean(bounds, axis=-1))

    def peaks(self, records: Data, bounds: Intervals, first: int = 0, threads: int = 1) -> Array:
        """Return the maximum of each record's likelihood. Errors number them from ``first``."""

        def search(group: Records, rows: Array) -> Array:
            likelihoods = StepLikelihoods(self._model, group, threads, self._stand_in)
            return peaks_of(likelihoods, as_bounds(bounds), threads, first + rows)

        if isinstance(records, Records) and self._has_stand_in(bounds):
            return by_group(search, records)
        source = source_of(self._model, records)
        return estimates_of(source, bounds, threads, first + np.arange(len(source)))

    def _has_stand_in(self, bounds: Intervals) -> bool:
        return not self._continuous and np.ndim(bounds) == 1 and only_operators_vary(self._model)

    def _stand_in(self, bounds: Intervals) -> StandIn:
        with SHARED:
            if bounds not in self._stand_ins:
                self._stand_ins[bounds] = StandIn(self._model, as_bounds(bounds))
            return self._stand_ins[bounds]


def peak_type_for(bounds: Intervals) -> np.dtype:
    """Return the type of an entry of `Estimator.peaks`."""
    return peak_type(*np.shape(bounds)[:-1])
