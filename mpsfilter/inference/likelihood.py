"""One likelihood for all the data."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import cloudpickle
import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, BoxLike, Data, Experimental, Parameter, Prior, Theta, Workers
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import is_lindblad, parameters_of
from mpsfilter.dynamics.domain import DomainError
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.filtering.source import Source
from mpsfilter.inference.fit import Fit
from mpsfilter.inference.objective import Pool, Share, own_theta
from mpsfilter.inference.posterior import Posterior
from mpsfilter.inference.sources import source_of
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.records.records import Records
from mpsfilter.runtime.limits import as_threads
from mpsfilter.runtime.parallel import SHARED, as_executor

#: For each part of a sum, the places in θ of its own parameters, or None if it takes θ whole.
Reads = list[Array | None]


class Likelihood(Summarised):
    """The log-likelihood of all the runs together, as a function of θ, a number or a vector.

    ``like + other`` pools data, whatever their kinds, lengths and models. Models share the
    `parameters` of the same name and keep the rest, and one without names gets θ whole. Outside a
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
        self._names = parameters_of(model)

    def __add__(self, other: "Likelihood") -> Self:
        if not isinstance(other, Likelihood):
            return NotImplemented
        pooled = copy.copy(self)
        pooled._parts = self._parts + other._parts
        named = [each for each in (self._names, other._names) if each.names]
        names = tuple(dict.fromkeys(name for each in named for name in each.names))
        pooled._names = Parameters(names, loose=all(each.loose for each in named))
        return pooled

    def __radd__(self, other: int) -> Self:
        """Let `sum` pool a list."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __getstate__(self) -> bytes:
        """Let plain pickle take a model's lambdas. An executor stays behind."""
        return cloudpickle.dumps((self._parts, self._names))

    def __setstate__(self, state: bytes) -> None:
        self._parts, self._names = cloudpickle.loads(state)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of all the models' parameters, in the order of θ."""
        return self._names.names

    def __call__(self, theta: Theta) -> float:
        """Return log p(all the records | θ). For clicks and currents p is a density."""
        return self._value(*self._as_theta(theta))

    def _value(self, theta: Parameter, reads: Reads) -> float:
        total = 0.0
        for part, own in zip(self._parts, reads, strict=True):
            try:
                share = part.share([theta], own)
            except DomainError:
                return -np.inf
            values = share.source.careful(share.own(theta), share.rows, share.values([theta])[0])
            total += float(values.sum())
            if total > -np.inf or (not part.checked and share.source.inside(share.own(theta))):
                part.check_once(share.own(theta))
        return total

    def gradient(self, theta: Theta) -> float | Array | dict[str, float]:
        """Return the derivative, in the form of θ. Where the value is −inf, it is 0.

        The derivative of the conditional state is carried along the records beside the state.
        """
        point, reads = self._as_theta(theta)
        axes, sums = np.arange(np.size(point)), np.array([-np.inf])
        with suppress(ValueError):  # operators may have an infinite slope where p does not
            sums = np.sum([x.slopes(point, axes) for x in self._shares([point], reads)], axis=0)
        slopes = sums[1:] if sums[0] > -np.inf else np.zeros(len(axes))
        if sums[0] == -np.inf < self._value(point, reads):
            value = partial(self._value, reads=reads)
            slopes = differentiate(value, point, "the log-likelihood").real.ravel()
        if isinstance(theta, Mapping):
            return {name: float(slopes[self.parameters.index(name)]) for name in theta}
        return float(slopes[0]) if isinstance(point, float) else slopes

    def fit(self, bounds: BoxLike) -> Fit:
        """Return the maximum-likelihood estimate, with its errors, flags and a check of the model.

        The whole of the bounds is searched, more finely the more peaks there prove to be. A lone
        spike on level ground can still be missed, so give bounds as narrow as you know them.

        Args:
            bounds: ``(low, high)``, or a list or a dictionary with such a pair for each parameter.
                A number in place of a pair holds it. For a model without names, the keys label
                the parameters in their order.
        """
        fit = Fit(pool := self._pool(bounds))
        self._check(fit.theta, pool)
        return fit

    def posterior(self, bounds: BoxLike, prior: Prior = None) -> Posterior:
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
        posterior = Posterior(pool := self._pool(bounds), prior)
        self._check(posterior.mode, pool)
        return posterior

    def _as_theta(self, theta: Theta) -> tuple[Parameter, Reads]:
        if isinstance(theta, Mapping):
            return self._names.theta(theta), self._reads(self._names)
        point = as_parameter(theta)
        names, reads = self._read(np.size(point), True)
        return names.theta(point), reads

    def _reads(self, names: Parameters) -> Reads:
        own, whole = (part.names for part in self._parts), names.names
        return [None if x in ((), whole) else np.array([*map(whole.index, x)]) for x in own]

    def _read(self, count: int, by_position: bool) -> tuple[Parameters, Reads]:
        """Say what so many parameters mean, with a warning if they once meant something else."""
        orders = list(dict.fromkeys(part.names for part in self._parts if part.names))
        if len(orders) > 1 and all(len(order) == count for order in orders):
            listed = " and ".join(f"({', '.join(order)})" for order in orders)
            if count < len(self.parameters) and self._names.loose:
                if len(set(orders) - {("theta",)}) > 1:  # which is no name of its own
                    warn(
                        f"the models have the parameters {listed}, but only {count} were given, "
                        f"which they share by position. Give each of {self._names}, or use rename"
                    )
                names = max(orders, key=lambda order: order != ("theta",))
                return Parameters(names, loose=True), [None for _ in self._parts]
            if count == len(self.parameters) and by_position:
                warn(
                    f"the models have their parameters in the orders {listed}. They are shared by "
                    "name, and θ is read in the first order: a dictionary leaves no doubt"
                )
        return self._names, self._reads(self._names)

    def _shares(self, thetas: Sequence[Parameter], reads: Reads) -> list[Share]:
        return [part.share(thetas, own) for part, own in zip(self._parts, reads, strict=True)]

    def _pool(self, bounds: BoxLike) -> Pool:
        names, reads = self._read(len(as_box(bounds).names), not isinstance(bounds, Mapping))
        box = names.box(bounds)
        pool = Pool(self._shares([*box.scattered()], reads), box)
        for share in pool.shares:
            share.source.failure = None  # of an earlier call
        return pool

    def _check(self, theta: Parameter, pool: Pool) -> None:
        """Give the warnings of a result: of its model, and of a value that is in doubt."""
        for part in self._parts:
            part.checked = False
        self._value(theta, [share.reads for share in pool.shares])

    def _summary(self) -> tuple[str, dict[str, str]]:
        kinds = [f"{type(x.records).__name__}, {len(x.records):,} runs" for x in self._parts]
        return "Likelihood", {"data": "\n".join(kinds if len(kinds) < 9 else [*kinds[:7], "…"])}


class _Part:
    """One model with its records. Some models show their dimensions only once given a θ."""

    def __init__(self, model: Any, records: Any, threads: int, executor: Workers | None) -> None:
        self.records, self.names, self.checked = records, parameters_of(model).names, False
        self._model, self._threads, self._executor = model, threads, executor
        if isinstance(model, Model) and (is_lindblad(model) or self.names):
            with suppress(ValueError):  # for another, a guess could fix a wrong shape for good
                _ = model.dims
        waits = isinstance(model, Model) and not parts_of(model).knows_dims
        waits = waits and (is_lindblad(model) or isinstance(records, Records))
        self._source: Source | None = None if waits else source_of(model, records)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    def share(self, thetas: Sequence[Parameter], reads: Array | None) -> Share:
        """Return the work to be done, or raise a `DomainError` if no θ has worked yet."""
        if self._source is None:
            own = [own_theta(theta, reads) for theta in thetas]
            self._source = source_of(self._model, self.records, own)
        rows = np.arange(len(self._source))
        return Share(self._source, rows, self._threads, self._executor, reads)

    def check_once(self, theta: Parameter) -> None:
        """Give the source's warnings, but not at every call from an optimiser."""
        if self._source is not None and not self.checked:
            with SHARED:
                self._source.check(theta)
            self.checked = True
