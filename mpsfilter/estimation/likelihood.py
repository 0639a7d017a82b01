"""The likelihood of records, and its maximum."""

from typing import Any

import numpy as np

from mpsfilter._inputs import Array, as_bounds, as_sweep, require_memory
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import as_model
from mpsfilter.estimation.chebyshev import Interpolant, place
from mpsfilter.estimation.fit import check_fit, warn_if_foreign
from mpsfilter.estimation.parallel import SHARED, as_threads, run, serial_blas, split
from mpsfilter.estimation.propagation import batches, propagate
from mpsfilter.estimation.results import Estimate
from mpsfilter.estimation.search import maximise
from mpsfilter.information.finite import total_qfi
from mpsfilter.records.records import Records


def log_likelihood(
    model: Model, records: Records, theta: Any, *, threads: int | None = None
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

    Examples:
        >>> records = mf.Records([1, 0, 1], basis=mf.bases.counting())
        >>> mf.log_likelihood(mf.models.decay_qubit(), records, [0.0, 0.2]).round(3)
        array([[ -inf, -5.09]])
    """
    thetas = as_sweep(theta, "theta")
    flat, threads = thetas.ravel(), as_threads(threads)
    size = as_model(model).branches(flat[0]).nbytes if len(flat) else 1
    check_fit(model, records)
    request = f"the likelihood of {len(records):,} records at {len(flat):,} values of theta"
    require_memory(8.0 * len(records) * len(flat), request)
    values = np.empty((len(records), len(flat)))

    length = min(max(2**25 // size // 32 * 32, 1), 1024)
    for start in range(0, len(flat), length):
        table = np.array([model.branches(value) for value in flat[start : start + length].tolist()])

        def task(chunk: range, table: Array = table) -> Array:
            part = records[chunk.start : chunk.stop]
            rows, which = np.divmod(np.arange(len(part) * len(table)), len(table))
            return np.concatenate(
                [
                    propagate(model, part, table, which[pairs], rows[pairs]).log_likelihood
                    for pairs in batches(model, part, len(rows))
                ]
            ).reshape(len(part), -1)

        for chunk, result in run(task, _chunks(records, threads), threads):
            values[chunk.start : chunk.stop, start : start + length] = result
    return values.reshape(len(records), *thetas.shape)


def mle(model: Model, records: Records, bounds: Any, *, threads: int | None = None) -> Estimate:
    """Return the maximum-likelihood estimate of θ from each record.

    The maximum is the global one within the bounds, however many peaks there are. Look at the
    result's flags ``on_bound``, ``flat`` and ``rival`` before you trust its ``stderr``.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: The records. Each trajectory gets its own estimate.
        bounds: ``(low, high)``, inside the model's domain.
        threads: The most threads to use. By default, all cores.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> records = mf.simulate(model, 0.21, mf.Adaptive(0.2), 10_000, seed=1)
        >>> estimate = mf.mle(model, records, (0, 0.5))
        >>> bool(abs(estimate.theta[0] - 0.21) < 4 * estimate.stderr[0] < 0.012)
        True
    """
    bounds, threads = as_bounds(bounds), as_threads(threads)
    estimator = Estimator(as_model(model), bounds)
    check_fit(model, records)
    warn_if_foreign(model, records)
    estimate = Estimate._blank(len(records))

    def task(chunk: range) -> Estimate:
        return estimator(records[chunk.start : chunk.stop], chunk.start)

    for chunk, part in run(task, _chunks(records, threads), threads):
        estimate._fill(chunk, part)
    return estimate


def _chunks(records: Records, threads: int) -> list[range]:
    return list(split(range(len(records)), records.n, records.unit_dimension, threads))


class Estimator:
    """Maximises likelihoods of one model within one pair of bounds."""

    def __init__(self, model: Model, bounds: tuple[float, float]) -> None:
        self._model, self._bounds = model, bounds
        for end in bounds:
            try:
                model.branches(end)
            except ValueError as error:
                raise ValueError(
                    f"the model fails at an end of bounds {bounds}: {error}"
                ) from error
        with serial_blas():
            self._branches = Interpolant(model.branches, bounds)
        self._resolutions: dict[int, Array] = {}

    def __call__(self, records: Records, first: int = 0) -> Estimate:
        """Return the estimates. Errors call the first record number ``first``."""

        def function(rows: Array, thetas: Array) -> Array:
            values = np.empty(len(rows))
            for pairs in batches(self._model, records, len(rows)):
                distinct, which = np.unique(thetas[pairs], return_inverse=True)
                table = self._branches(distinct)
                values[pairs] = propagate(self._model, records, table, which, rows[pairs])[0]
            return values

        # Rounding n up lets a growing record reuse the bound.
        shift = max(records.n.bit_length() - 3, 0)
        n = -(-records.n >> shift) << shift
        with SHARED:
            if n not in self._resolutions:
                self._resolutions[n] = self._information(n)
        return maximise(function, len(records), self._bounds, self._resolutions[n], first)

    def _information(self, n: int) -> Array:
        """Bound the information in n steps, over equal parts of the bounds.

        This is the QFI with nothing hidden, of a system that starts maximally entangled, so it
        sees every state. For a large system it is extrapolated from a short run, as a power of n.
        """
        d = self._model.dims[0]
        parts, steps = (16, n) if d <= 4 else (8, min(n, 64))
        centres = place((2 * np.arange(parts) + 1) / parts - 1, *self._bounds)
        gap = max(1e-7 * (self._bounds[1] - self._bounds[0]), 4 * np.spacing(np.abs(centres).max()))
        values = []
        for centre in centres:
            ends = np.clip([centre - gap, centre + gap], *self._bounds)
            below, above = self._branches(ends).reshape(2, -1, d, d)
            slope = (above - below) / (ends[1] - ends[0])
            half, whole = total_qfi(above, slope, np.eye(d) / d, np.array([steps // 2, steps]))
            power = np.clip(np.log2(whole / half), 1, 2) if half > 0 and whole > 0 else 2
            values.append(whole * (n / steps) ** power)
        padded = np.pad(values, 1, "edge")
        return np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])
