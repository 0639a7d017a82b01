"""The likelihood of each run by itself, and its maximum."""

from contextlib import suppress
from typing import Any, TypeGuard

import numpy as np

from mpsfilter._foreign import unlabelled
from mpsfilter._inputs import as_parameter, as_reals, as_sweep
from mpsfilter._types import Array, Box, Data, Reals
from mpsfilter.dynamics.model import Model, as_model, only_operators_vary
from mpsfilter.filtering.compatibility import warn_if_foreign
from mpsfilter.inference.estimates import estimates_of
from mpsfilter.inference.estimator import Estimator
from mpsfilter.inference.pool import Share
from mpsfilter.inference.results import Estimate, estimate_of
from mpsfilter.inference.source import source_of, try_at
from mpsfilter.inference.steps import StepLikelihoods
from mpsfilter.information.step import check_step, check_step_seldom
from mpsfilter.numerics.box import as_limits
from mpsfilter.records.records import Records, by_group
from mpsfilter.runtime.limits import as_threads, require_memory


def log_likelihood(
    model: Model, records: Data, theta: Reals, *, threads: int | None = None
) -> Array:
    r"""Return the logarithm of the probability of each record.

    For an ideal model $p_θ = ‖K^{[n]} ⋯ K^{[1]} ψ‖^2$, where $K^{[j]}$ is the Kraus operator of
    the vector measured at step j. The weight does not underflow at any n. A record with an outcome
    of conditional probability below 1e-30, the square of rounding error, is impossible: −inf.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: `Records`, `Clicks` or `Currents`. For the last two, p is a density.
        theta: A number, or an array of them. For several parameters, a vector or a list of them.
        threads: The most threads to use. By default, all cores.

    Returns:
        ``(trajectories,)``, or for an array of θ, ``(trajectories, len(theta))``.

    See also:
        `Likelihood` pools the runs, `mle` finds each maximum, and `mf.plot.likelihood` draws it.

    Examples:
        >>> records = mf.Records([1, 0, 1], basis=mf.bases.counting())
        >>> mf.log_likelihood(mf.models.decay_qubit(), records, [0.0, 0.2]).round(3)
        array([[ -inf, -5.09]])
    """
    count, thetas = as_threads(threads), as_reals(unlabelled(theta), "theta")
    if not _by_operators(records, model, not (vector := _is_vector(as_model(model), thetas))):
        return _through_source(model, records, thetas, vector, count)
    values = by_group(lambda x, _: StepLikelihoods(model, x, count).at(theta), records)
    if model.dt is not None and values.size:
        best = as_sweep(theta, "theta").flat[values.sum(axis=0).argmax()]
        check_step_seldom(model, float(best), int(records.lengths.max()))
    return values


def mle(model: Model, records: Data, bounds: Box, *, threads: int | None = None) -> Estimate:
    """Return the maximum-likelihood estimate of θ from each record.

    The whole of the bounds is searched, at a resolution that follows the QFI, and the model is
    checked around the winner. A line with no wings that is narrower than a two-hundredth of the
    bounds can still be missed, if the rest of the model points elsewhere. Look at the result's
    flags ``on_bound``, ``flat`` and ``rival`` before you trust its ``stderr``.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: `Records`, `Clicks` or `Currents`. Each run gets its own estimate.
        bounds: ``(low, high)``, inside the model's domain, or one such pair for each parameter.
        threads: The most threads to use. By default, all cores.

    See also:
        `Likelihood.fit` gives one estimate from all the runs. `Estimate` explains the flags, and
        `study` shows whether the errors hold at your n.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> records = mf.simulate(model, 0.21, mf.Adaptive(0.2), 10_000, seed=1)
        >>> estimate = mf.mle(model, records, (0, 0.5))
        >>> bool(abs(estimate.theta[0] - 0.21) < 4 * estimate.stderr[0] < 0.012)
        True
    """
    count, box = as_threads(threads), as_limits(bounds)
    if not _by_operators(records, model, box.single):
        source = source_of(model, records)
        estimate = estimate_of(estimates_of(source, bounds, count))
        if len(estimate):
            source.check(as_parameter(estimate.theta[estimate.log_likelihood.argmax()]))
        return estimate
    ends = box.low.item(), box.high.item()
    estimate = estimate_of(Estimator(model).peaks(records, ends, threads=count))
    warn_if_foreign(model, records)
    if len(estimate):
        check_step(model, float(np.median(estimate.theta)), int(records.lengths.max()))
    return estimate


def _by_operators(records: Any, model: Model, single: bool) -> TypeGuard[Records]:
    """Say whether these are steps, with a single θ that enters through the operators alone."""
    return only_operators_vary(as_model(model)) and isinstance(records, Records) and single


def _is_vector(model: Model, thetas: Array) -> bool:
    """Say whether a flat array is one θ, for a model that cannot take its entries one by one."""
    if thetas.ndim != 1 or not len(thetas):
        return thetas.ndim > 1
    try:
        try_at(model, float(thetas[0]))
    except ValueError:
        with suppress(ValueError):
            try_at(model, thetas)
            return True
    return False


def _through_source(model: Model, records: Any, thetas: Array, vector: bool, threads: int) -> Array:
    if thetas.ndim > 2:
        raise ValueError(
            f"theta must be a number, a vector, or a list of either, got shape {thetas.shape}"
        )
    shape = thetas.shape[:-1] if vector else thetas.shape
    points = [*map(as_parameter, thetas.reshape(-1, *thetas.shape[len(shape) :]))]
    for point in points[:1]:
        try_at(model, point)
    source = source_of(model, records)
    require_memory(
        8.0 * len(source) * len(points), f"the likelihood at {len(points):,} values of theta"
    )
    rows = np.arange(len(source))
    values = Share(source, rows, threads).values(points)
    if source.failure is not None:
        raise source.failure
    for j in range(len(points)):
        values[j] = source.careful(points[j], rows, values[j])
    if values.size:
        source.check(points[values.sum(axis=1).argmax()])
    return values.T.reshape(len(source), *shape)
