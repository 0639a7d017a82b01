"""The likelihoods of many records of steps, side by side in lanes, for a single parameter."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.model import Model, as_model
from mpsfilter.filtering.compatibility import check_fit
from mpsfilter.inference.conditioning import batches, propagate
from mpsfilter.inference.likelihood import Likelihoods
from mpsfilter.inference.stand_in import StandIn
from mpsfilter.numerics.search import Landscape
from mpsfilter.records.records import Records, as_records
from mpsfilter.runtime.parallel import run, split


class StepLikelihoods(Likelihoods):
    """Records of units under a model. ``stand_in`` may supply a `StandIn` for given bounds."""

    def __init__(
        self, model: Model, records: Records, stand_in: Callable[[Any], StandIn] | None = None
    ) -> None:
        self._model, self._records = as_model(model), as_records(records)
        self._stand_in = stand_in or partial(StandIn, model)

    def __len__(self) -> int:
        return len(self._records)

    def chunks(self, threads: int) -> Iterable[range]:
        return split(range(len(self)), self._records.n, self._records.unit_dimension, threads)

    def at(self, thetas: Array, threads: int) -> Array:
        size = self._model.branches(thetas[0]).nbytes if len(thetas) else 1
        check_fit(self._model, self._records)
        values, length = np.empty((len(self), len(thetas))), min(max(2**20 // size * 32, 1), 1024)
        for start in range(0, len(thetas), length):
            table = np.array([*map(self._model.branches, thetas[start : start + length].tolist())])

            def task(chunk: range, table: Array = table) -> Array:
                rows, which = np.divmod(np.arange(len(chunk) * len(table)), len(table))
                return self._values(chunk.start + rows, lambda pairs: (table, which[pairs]))

            for chunk, part in run(task, self.chunks(threads), threads):
                values[chunk, start : start + length] = part.reshape(len(chunk), -1)
        return values

    def within(self, bounds: tuple[float, float]) -> Landscape:
        stand_in = self._stand_in(bounds)
        check_fit(self._model, self._records)
        return self._landscape(stand_in)

    def _landscape(self, stand_in: StandIn) -> Landscape:
        def function(rows: Array, thetas: Array) -> Array:
            return self._values(rows, lambda pairs: stand_in.table(thetas[pairs]))

        def doubts(peaks: Array) -> Iterator[tuple[Array, Landscape]]:
            return ((places, self._landscape(better)) for places, better in stand_in.doubts(peaks))

        runs = [0]  # the steps from each preparation to the next
        for stage in self._records.stages:
            runs += [0] if stage.prepared and runs[-1] else []
            runs[-1] += stage.steps
        return Landscape(function, stand_in.ruler(runs), doubts)

    def _values(self, rows: Array, operators: Callable[[slice], tuple[Array, Array]]) -> Array:
        """Return the values for increasing ``rows``, given a table and its index for each batch."""
        model, records = self._model, self._records[rows[0] : rows[-1] + 1]
        parts = (
            propagate(model, records, *operators(pairs), rows[pairs] - rows[0]).log_likelihood
            for pairs in batches(model, records, len(rows))
        )
        return np.concatenate(list(parts))
