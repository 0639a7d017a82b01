"""The likelihood of records of steps, and its maximum."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from mpsfilter._inputs import as_sweep
from mpsfilter._types import Array, Bounds, Reals
from mpsfilter.dynamics.model import Model, as_model
from mpsfilter.filtering.compatibility import check_fit, warn_if_foreign
from mpsfilter.inference.conditioning import batches, propagate
from mpsfilter.inference.likelihood import Likelihoods, peaks_of, sweep_over
from mpsfilter.inference.results import Estimate, estimate_of
from mpsfilter.inference.stand_in import StandIn
from mpsfilter.information.step import check_step, check_step_seldom
from mpsfilter.numerics.search import Landscape
from mpsfilter.records.records import Records, as_records, by_group
from mpsfilter.runtime.limits import as_threads
from mpsfilter.runtime.parallel import run, split


def log_likelihood(
    model: Model, records: Records, theta: Reals, *, threads: int | None = None
) -> Array:
    r"""Return the logarithm of the probability of each record.

    For an ideal model $p_θ = ‖K^{[n]} ⋯ K^{[1]} ψ‖^2$, where $K^{[j]}$ is the Kraus operator of
    the vector measured at step j. There is no underflow at any n. A record with an outcome of
    conditional probability below 1e-30, the square of rounding error, is impossible: −inf.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: The records.
        theta: A number, or an array of them.
        threads: The most threads to use. By default, all cores.

    Returns:
        ``(trajectories,)``, or for an array of θ, ``(trajectories, len(theta))``.

    See also:
        `mle` finds the maximum, and `mf.plot.likelihood` draws the curve.

    Examples:
        >>> records = mf.Records([1, 0, 1], basis=mf.bases.counting())
        >>> mf.log_likelihood(mf.models.decay_qubit(), records, [0.0, 0.2]).round(3)
        array([[ -inf, -5.09]])
    """
    count = as_threads(threads)
    values = by_group(lambda x, _: sweep_over(StepLikelihoods(model, x), theta, count), records)
    if model.dt is not None and values.size:
        best = as_sweep(theta, "theta").flat[values.sum(axis=0).argmax()]
        check_step_seldom(model, float(best), int(records.lengths.max()))
    return values


def mle(model: Model, records: Records, bounds: Bounds, *, threads: int | None = None) -> Estimate:
    """Return the maximum-likelihood estimate of θ from each record.

    The whole of the bounds is searched, at a resolution that follows the QFI, and the model is
    checked around the winner. A line with no wings that is narrower than a two-hundredth of the
    bounds can still be missed, if the rest of the model points elsewhere. Look at the result's
    flags ``on_bound``, ``flat`` and ``rival`` before you trust its ``stderr``.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: The records. Each trajectory gets its own estimate.
        bounds: ``(low, high)``, inside the model's domain.
        threads: The most threads to use. By default, all cores.

    See also:
        `Estimate` explains the flags, and `study` shows whether the errors hold at your n.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> records = mf.simulate(model, 0.21, mf.Adaptive(0.2), 10_000, seed=1)
        >>> estimate = mf.mle(model, records, (0, 0.5))
        >>> bool(abs(estimate.theta[0] - 0.21) < 4 * estimate.stderr[0] < 0.012)
        True
    """
    count, stand_in = as_threads(threads), cache(partial(StandIn, as_model(model)))

    def search(group: Records, rows: Array) -> Array:
        return peaks_of(StepLikelihoods(model, group, stand_in), bounds, count, rows)

    estimate = estimate_of(by_group(search, records))
    warn_if_foreign(model, records)
    if len(estimate):
        check_step(model, float(np.median(estimate.theta)), int(records.lengths.max()))
    return estimate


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
