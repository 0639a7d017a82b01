"""The likelihood of each run by itself, and its maximum."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mpsfilter._foreign import unlabelled
from mpsfilter._inputs import as_parameter, as_reals
from mpsfilter._types import Array, BoxLike, Data, Experimental, Intervals, Reals
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import is_lindblad, parameters_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import dynamics_at, try_at
from mpsfilter.filtering.source import Kept, Source
from mpsfilter.filtering.stand_in import stand_in_for
from mpsfilter.inference.objective import Pool, Share
from mpsfilter.inference.optimum import optimum_of
from mpsfilter.inference.results import Estimate, estimate_of
from mpsfilter.inference.sources import source_of
from mpsfilter.numerics.box import Box, as_box
from mpsfilter.numerics.search import TOO_MANY, peak_type
from mpsfilter.runtime.limits import as_threads, require_memory
from mpsfilter.runtime.parallel import SHARED


def log_likelihood(
    model: Experimental,
    records: Data,
    theta: Reals | Mapping[str, Reals],
    *,
    threads: int | None = None,
) -> Array:
    r"""Return the logarithm of the probability of each record.

    For an ideal model $p_θ = ‖K^{[n]} ⋯ K^{[1]} ψ‖^2$, where $K^{[j]}$ is the Kraus operator of
    the vector measured at step j. The weight does not underflow at any n. A record with an outcome
    of conditional probability below 1e-30, the square of rounding error, is impossible: −inf.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: `Records`, `Clicks` or `Currents`. For the last two, p is a density.
        theta: A number, or an array of them. For several parameters, a vector or a list of them.
            A dictionary may have a number or an array for each name.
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
    count, (thetas, shape) = as_threads(threads), _as_points(model, theta)
    points = [*map(as_parameter, thetas.reshape(-1, *thetas.shape[len(shape) :]))]
    source = source_of(model, records, points[:1])
    request = f"the likelihood of {len(source):,} records at {len(points):,} values of theta"
    require_memory(8.0 * len(source) * len(points), request)
    values = np.empty((len(points), len(source)))
    for rows, alike in source.alike():
        own = np.arange(len(rows))
        found = Share(alike, own, count).values(points)
        if alike.failure is not None:
            raise alike.failure
        for j, point in enumerate(points):
            values[j, rows] = alike.careful(point, own, found[j])
    if values.size:
        source.check(points[values.sum(axis=1).argmax()])
    return values.T.reshape(len(source), *shape)


def _as_points(model: Any, theta: Any) -> tuple[Array, tuple[int, ...]]:
    """Return one θ or many as an array, and the shape of the sweep."""
    names = parameters_of(model).names
    if isinstance(theta, Mapping):
        columns = (as_reals(x, "theta") for x in parameters_of(model).in_order(theta, "theta"))
        thetas = np.stack(np.broadcast_arrays(*columns), axis=-1)
        return thetas if names[1:] else thetas[..., 0], thetas.shape[:-1]
    thetas = as_reals(unlabelled(theta), "theta")
    if thetas.ndim > 2:
        raise ValueError(
            f"theta must be a number, a vector, or a list of either, got shape {thetas.shape}"
        )
    vector = thetas.ndim == 2 or len(names) > 1 or np.ndim(getattr(model, "theta0", 0)) > 0
    if thetas.ndim == 1 and len(thetas) and not names and isinstance(model, Model):
        vector = _takes_only_vectors(model, thetas)
    return thetas, thetas.shape[: thetas.ndim - vector]


def _takes_only_vectors(model: Model, thetas: Array) -> bool:
    """Say whether a flat array is one θ, for a model that does not name its parameters."""
    with suppress(ValueError):
        dynamics_at(model, float(thetas[0]), is_lindblad(model))
        return False
    with suppress(ValueError):
        dynamics_at(model, thetas, is_lindblad(model))
        return True
    return False


def mle(
    model: Experimental, records: Data, bounds: BoxLike, *, threads: int | None = None
) -> Estimate:
    """Return the maximum-likelihood estimate of θ from each record.

    The whole of the bounds is searched, at a resolution that follows the QFI, and the model is
    checked around the winner. A line with no wings that is narrower than a two-hundredth of the
    bounds can still be missed, if the rest of the model points elsewhere. Look at the result's
    flags ``on_bound``, ``flat`` and ``rival`` before you trust its ``stderr``.

    Args:
        model: The system alone. The records know their absorbers and stages.
        records: `Records`, `Clicks` or `Currents`. Each run gets its own estimate.
        bounds: ``(low, high)``, or a list or a dictionary with such a pair for each parameter. A
            number in place of a pair holds it. Whatever lies outside the domain is left out.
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
    count, box = as_threads(threads), parameters_of(model).box(bounds)
    source = source_of(model, records, box.scattered())
    estimate = estimate_of(peaks_of_runs(source, box, {}, count))
    if len(estimate):
        order = np.argsort(estimate.theta.reshape(len(estimate), -1)[:, box.free[0]])
        source.check(as_parameter(estimate.theta[order[len(order) // 2]]))
    return estimate


def peaks_of_runs(source: Source, box: Box, kept: Kept, threads: int = 1, first: int = 0) -> Array:
    """Return the peak of each run, for `estimate_of`. Errors number the runs from ``first``."""
    if len(box) == 1:
        found = source.peaks(box, kept, threads, first)
    else:
        found = np.zeros(len(source), peak_type(len(box)))
        for row in range(len(source)):
            pool = Pool([Share(source, np.array([row]), threads)], box)
            top, errors, rivals, sure = optimum_of(pool, f"trajectory {first + row} is")
            if not sure:
                warn(f"within {box}, {TOO_MANY}")
            flags = top.on_bound.any(), errors.flat.any(), len(rivals) > 0
            found[row] = top.point, top.information, top.value, *flags
    if box.single:
        return found
    peaks, p = np.zeros(len(source), peak_type_for(box.intervals)), len(box)
    for name in ("log_likelihood", "on_bound", "flat", "rival"):
        peaks[name] = found[name]
    peaks["theta"] = box.ends[:, 0]
    peaks["theta"][:, box.free] = found["theta"].reshape(-1, p)
    held = np.diag(np.where(np.diff(box.ends)[:, 0] > 0, 0, np.inf))
    information = found["observed_information"].reshape(-1, p, p)
    peaks["observed_information"] = box.widened(information, 2) + held
    return peaks


def peak_type_for(bounds: Intervals) -> np.dtype:
    """Return the type of an entry of `peaks_of_runs`."""
    return peak_type(*np.shape(bounds)[:-1])


class Estimator:
    """Finds what `mle` finds, and keeps what it can reuse from one chunk of records to the next.

    With ``continuous``, the records are clicks or currents, and the model's steps are never made.
    The longest run has a ``span`` of so many steps, or of so much time.
    """

    def __init__(self, model: Model, continuous: bool = False, span: float = 0) -> None:
        self._model, self._continuous, self._span = model, continuous, span
        self.kept: Kept = {}

    def prepare(self, bounds: Intervals) -> Intervals:
        """Do now what a search needs, so that any fault shows early. Return where it will look."""
        if len(box := as_box(bounds)) == 1:
            ends = stand_in_for(self._model, box, self._continuous, self._span, self.kept).bounds
            return box.within(*ends).intervals
        with SHARED:
            try_at(self._model, *box.scattered())
        return bounds

    def peaks(self, records: Data, bounds: Intervals, first: int = 0) -> Array:
        """Return `peaks_of_runs`."""
        return peaks_of_runs(source_of(self._model, records), as_box(bounds), self.kept, 1, first)
