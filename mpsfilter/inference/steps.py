"""The likelihoods of records of steps, for a single parameter.

For a small system, pairs of a record and a θ go side by side in lanes. Where that is slower, each
record is walked by itself.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from mpsfilter._inputs import as_sweep
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.model import Model, as_model
from mpsfilter.filtering.compatibility import check_fit
from mpsfilter.filtering.costs import Costs
from mpsfilter.filtering.steps import StepSource
from mpsfilter.inference.conditioning import batches, propagate
from mpsfilter.inference.likelihood import Likelihoods
from mpsfilter.inference.pool import Share
from mpsfilter.inference.stand_in import StandIn
from mpsfilter.numerics.search import Landscape
from mpsfilter.records.records import Records, as_records
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import run, split


class StepLikelihoods(Likelihoods):
    """Records of units under a model. ``stand_in`` may supply a `StandIn` for given bounds.

    The ``threads`` share out the records or, if those are few and long, the values of θ.
    """

    def __init__(
        self,
        model: Model,
        records: Records,
        threads: int = 1,
        stand_in: Callable[[Any], StandIn] | None = None,
    ) -> None:
        self._model, self._records = as_model(model), as_records(records)
        self._stand_in = stand_in or partial(StandIn, model)
        self._threads = threads

    def __len__(self) -> int:
        return len(self._records)

    def chunks(self, threads: int) -> Iterable[range]:
        rows = range(len(self))
        if self._sharing > 1:
            return [rows]
        if self._in_lanes:
            return split(rows, self._records.n, self._records.unit_dimension, threads)
        return (rows[j : j + 1] for j in rows)

    @cached_property
    def _in_lanes(self) -> bool:
        return Costs.of(self._model, self._records).suits_lanes()

    @cached_property
    def _in_narrow_lanes(self) -> bool:
        return Costs.of(self._model, self._records).suits_narrow_lanes()

    @cached_property
    def _sharing(self) -> int:
        """The threads that work on one record."""
        long = self._in_narrow_lanes or not self._in_lanes
        return self._threads if long and len(self) < 4 * self._threads else 1

    def at(self, theta: Reals) -> Array:
        """Return the exact value for each record, at one θ or at each of an array."""
        thetas, count = as_sweep(theta, "theta"), len(self)
        request = f"the likelihood of {count:,} records at {thetas.size:,} values of theta"
        require_memory(8.0 * count * thetas.size, request)
        values, flat = np.empty((count, thetas.size)), thetas.ravel()
        with serial_blas():
            for columns, table in _tables(self._model, flat):
                check_fit(self._model, self._records)
                if self._in_lanes:
                    parts = self._side_by_side(table)
                else:
                    parts = self._one_by_one(flat[columns].tolist(), table)
                for rows, part in parts:
                    values[rows, columns] = part
        return values.reshape(count, *thetas.shape)

    def _side_by_side(self, table: Array) -> Iterator[tuple[Any, Array]]:
        def task(chunk: range) -> Array:
            rows, which = np.divmod(np.arange(len(chunk) * len(table)), len(table))
            values = self._values(chunk.start + rows, lambda pairs: (table, which[pairs]))
            return values.reshape(len(chunk), -1)

        return run(task, self.chunks(self._threads), self._threads)

    def _one_by_one(self, thetas: list[float], table: Array) -> Iterator[tuple[Any, Array]]:
        """Records that met the same absorbers share what is worked out for each θ."""
        met = [stage.absorber.index for stage in self._records.stages if stage.absorber]
        kinds = np.unique(met, axis=1, return_inverse=True)[1] if met else np.zeros(len(self), int)
        branches = dict(zip(thetas, table, strict=True))
        for kind in range(kinds.max(initial=-1) + 1):
            rows = np.flatnonzero(kinds == kind)
            records = self._records[rows] if len(rows) < len(self) else self._records
            source = StepSource(self._model, records, branches=branches.__getitem__)
            yield rows, _walked(source, thetas, self._threads)

    def within(self, bounds: tuple[float, float]) -> Landscape:
        stand_in = self._stand_in(bounds)
        check_fit(self._model, self._records)
        return self._landscape(stand_in)

    def _landscape(self, stand_in: StandIn) -> Landscape:
        @lru_cache(4)
        def source(row: int) -> StepSource:
            return StepSource(self._model, self._records[row : row + 1], branches=stand_in.branches)

        def function(rows: Array, thetas: Array) -> Array:
            if self._in_lanes or self._in_narrow_lanes:
                return self._values(rows, lambda pairs: stand_in.table(thetas[pairs]))
            distinct, firsts = np.unique(rows, return_index=True)
            asked = zip(distinct.tolist(), np.split(thetas, firsts[1:]), strict=True)
            return np.hstack([_walked(source(j), x.tolist(), self._sharing)[0] for j, x in asked])

        def doubts(peaks: Array) -> Iterator[tuple[Array, Landscape]]:
            return ((places, self._landscape(better)) for places, better in stand_in.doubts(peaks))

        runs = [0]  # the steps from each preparation to the next
        for stage in self._records.stages:
            runs += [0] if stage.prepared and runs[-1] else []
            runs[-1] += stage.steps
        parts = 3 if self._in_narrow_lanes else 4 if self._in_lanes else 2  # a round fills lanes
        return Landscape(function, stand_in.ruler(runs), doubts, parts)

    def _values(self, rows: Array, operators: Callable[[slice], tuple[Array, Array]]) -> Array:
        """Return the values for increasing ``rows``, given a table and its index for each batch."""
        model, records = self._model, self._records[rows[0] : rows[-1] + 1]
        values, threads = np.empty(len(rows)), self._sharing

        def task(some: range) -> None:
            pairs = slice(some.start, some.stop)
            found = propagate(model, records, *operators(pairs), rows[pairs] - rows[0])
            values[pairs] = found.log_likelihood

        parts = list(batches(model, records, len(rows), threads))
        for _ in run(task, parts, threads) if threads > 1 < len(parts) else map(task, parts):
            pass
        return values


def _walked(source: StepSource, thetas: list[float], threads: int) -> Array:
    """Return ``(records, len(thetas))``. Here a model that fails at some θ is an error."""
    values = Share(source, np.arange(len(source)), threads).values(thetas)
    if source.failure is not None:
        raise source.failure
    return values.T


def _tables(model: Model, thetas: Array) -> Iterator[tuple[slice, Array]]:
    """Yield the branches at as many θ at a time as take little memory, and their places."""
    start, table = 0, []
    for stop, theta in enumerate(thetas.tolist(), 1):
        table.append(model.branches(theta))
        if stop == len(thetas) or len(table) == min(max(2**20 // table[0].nbytes * 32, 1), 1024):
            yield slice(start, stop), np.array(table)
            start, table = stop, []
