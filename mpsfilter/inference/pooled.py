"""One likelihood for all the data."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Box, Data, Experimental, Parameter, Prior, Reals, Workers
from mpsfilter.dynamics.model import Model, is_lindblad, parts_of
from mpsfilter.filtering.source import blames_domain
from mpsfilter.inference.fit import Fit
from mpsfilter.inference.pool import Pool, Share
from mpsfilter.inference.posterior import Posterior
from mpsfilter.inference.source import source_of, try_at
from mpsfilter.numerics.box import as_limits
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.records.records import Records
from mpsfilter.runtime.executors import as_executor
from mpsfilter.runtime.limits import as_threads


class Likelihood(Summarised):
    """The log-likelihood of all the runs together, as a function of θ, a number or a vector.

    ``like + other`` pools data that share θ, whatever their kinds, lengths and models. Outside a
    model's domain the value is −inf, so SciPy and emcee can use this object as it is.

    Args:
        model: The system, with its detectors. For `MPSRecords`, the `MPSExperiment`.
        records: `Records`, `Clicks`, `Currents` or `MPSRecords`, or a list of them.
        executor: Where to do the work, such as a process pool or a Dask ``Client``.
        threads: The most threads to use. By default, all cores.

    See also:
        `mle` gives an estimate for each run instead.

    Examples:
        >>> atom = mf.models.driven_atom(("omega", "delta"))
        >>> homodyne = mf.Fixed(mf.bases.homodyne(np.pi / 3))
        >>> records = mf.simulate(atom, [2, 1], homodyne, 5000, trajectories=20, seed=1)
        >>> fit = mf.Likelihood(atom, records).fit({"omega": (0, 5), "delta": (-3, 3)})
        >>> bool((abs(fit.theta - [2, 1]) < 4 * fit.stderr).all()), fit.p_value > 0.001, fit.flags
        (True, True, ())
    """

    def __init__(
        self,
        model: Experimental,
        records: Data | Sequence[Data],
        *,
        executor: Workers | None = None,
        threads: int | None = None,
    ) -> None:
        workers = as_threads(threads), executor
        if executor is not None:
            as_executor(executor)
        listed = records if isinstance(records, list | tuple) else [records]
        if not listed:
            raise ValueError("records must not be an empty list")
        self._parts = [_Part(model, each, *workers) for each in listed]

    def __add__(self, other: "Likelihood") -> Self:
        if not isinstance(other, Likelihood):
            return NotImplemented
        pooled = copy.copy(self)
        pooled._parts = self._parts + other._parts
        return pooled

    def __radd__(self, other: int) -> Self:
        """Let `sum` pool a list."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __call__(self, theta: Reals) -> float:
        """Return log p(all the records | θ). For clicks and currents p is a density."""
        theta, total = as_parameter(theta), 0.0
        for part in self._parts:
            if (share := part.share([theta])) is None:
                return -np.inf
            values = share.source.careful(theta, share.rows, share.values([theta])[0])
            total += float(values.sum())
            part.check_once(theta)
        return total

    def gradient(self, theta: Reals) -> float | Array:
        """Return the derivative, in the form of θ. Where the value is −inf, it is 0.

        The derivative of the conditional state is carried along the records beside the state.
        """
        theta = as_parameter(theta)
        shares, sums = [part.share([theta]) for part in self._parts], np.array([-np.inf])
        with suppress(ValueError):  # operators may have an infinite slope where p does not
            if None not in shares:
                sums = np.sum([share.slopes(theta) for share in shares if share], axis=0)
        slopes = sums[1:] if sums[0] > -np.inf else np.zeros(np.size(theta))
        if sums[0] == -np.inf < self(theta):
            slopes = differentiate(self, theta, "the log-likelihood").real.ravel()
        return float(slopes[0]) if isinstance(theta, float) else slopes

    def fit(self, bounds: Box) -> Fit:
        """Return the maximum-likelihood estimate, with its errors, flags and a check of the model.

        The whole of the bounds is searched, more finely the more peaks there prove to be. A lone
        spike on level ground can still be missed, so give bounds as narrow as you know them.

        Args:
            bounds: ``(low, high)``, a list with one such pair for each parameter, or a dictionary
                of pairs, which names the parameters in their order.
        """
        fit = Fit(self._pool(bounds))
        self._check(fit.theta)
        return fit

    def posterior(self, bounds: Box, prior: Prior = None) -> Posterior:
        """Return the posterior of up to three parameters, on a grid that it refines itself.

        Args:
            bounds: As for `fit`. The prior is zero outside them.
            prior: A function from θ to a density, which need not be normalised, or a SciPy
                distribution. For independent parameters, a list or a dictionary of those. By
                default it is flat.

        Examples:
            >>> clicks = mf.Clicks([1.3, 2.9, 7.0], duration=10)
            >>> atom = mf.models.driven_atom().with_efficiency(0.5)
            >>> mf.Likelihood(atom, clicks).posterior({"omega": (0, 5)})
            Posterior
              omega  2.41 ± 0.86, 95% in (0.9359, 4.524)
        """
        posterior = Posterior(self._pool(bounds), prior)
        self._check(posterior.mode)
        return posterior

    def _pool(self, bounds: Box) -> Pool:
        box = as_limits(bounds)
        for known in (part.names() for part in self._parts):
            if known != box.names and sorted(known) == sorted(box.names):
                raise ValueError(
                    f"bounds names the parameters in the order {box.names}, but a model takes them "
                    f"in the order {known}"
                )
        guesses = [*map(box.theta, box.spread(np.random.default_rng(0).random((200, len(box)))))]
        shares = [part.share(guesses, required=True) for part in self._parts]
        pool = Pool([share for share in shares if share], box)
        for share in pool.shares:
            share.source.failure = None  # of an earlier call
        return pool

    def _check(self, theta: Parameter) -> None:
        self(theta)  # which warns of a value that is in doubt
        for part in self._parts:
            part.check_once(theta, again=True)

    def _summary(self) -> tuple[str, dict[str, str]]:
        kinds = [f"{type(x.records).__name__}, {len(x.records):,} runs" for x in self._parts]
        return "Likelihood", {"data": "\n".join(kinds if len(kinds) < 9 else [*kinds[:7], "…"])}


class _Part:
    """One model with its records. Some models show their dimensions only once given a θ."""

    def __init__(self, model: Any, records: Any, threads: int, executor: Workers | None) -> None:
        self.records, self._model, self._workers = records, model, (threads, executor)
        self._share: Share | None = None
        self._checked = False
        if isinstance(model, Model) and not is_lindblad(model) and not isinstance(records, Records):
            source_of(model, records)  # which refuses them, whatever the dimensions
        self.share([])

    def names(self) -> tuple[str, ...]:
        """Return those of the parameters, if the model knows them."""
        return parts_of(self._model).parameters if isinstance(self._model, Model) else ()

    def share(self, thetas: Sequence[Parameter], required: bool = False) -> Share | None:
        """Return the work to be done, or None if the model fails at all these θ and no others."""
        if self._share is None and self._knows_dimensions(thetas, required):
            source = source_of(self._model, self.records)
            self._share = Share(source, np.arange(len(source)), *self._workers)
        return self._share

    def _knows_dimensions(self, thetas: Sequence[Parameter], required: bool) -> bool:
        model, failure = self._model, None
        if not isinstance(model, Model):
            return True
        for theta in thetas:
            try:
                try_at(model, theta)
                return True
            except ValueError as error:
                failure = failure or error
        if failure is not None and (required or not blames_domain(failure)):
            raise failure
        if not is_lindblad(model):  # a guess of the wrong length could fix a wrong shape for good
            return parts_of(model).true.shape is not None
        with suppress(ValueError):
            return bool(model.dims)
        return False

    def check_once(self, theta: Parameter, again: bool = False) -> None:
        """Give the source's warnings, but not at every call from an optimiser."""
        if self._share is not None and (again or not self._checked):
            source = self._share.source
            self._checked = bool(source.inside(lambda at: [source.check(at)], theta))  # type: ignore[func-returns-value]
