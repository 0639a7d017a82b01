"""Monte Carlo studies of how well θ is estimated."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised, show, with_error
from mpsfilter._inputs import as_count, as_flag, as_parameter
from mpsfilter._types import (
    Array,
    BoxLike,
    FilePath,
    Intervals,
    Numbers,
    Parameter,
    Seed,
    Theta,
    Workers,
)
from mpsfilter.dynamics.access import parameters_of
from mpsfilter.dynamics.model import Model
from mpsfilter.experiments.simulation import sampler_of
from mpsfilter.files import archive
from mpsfilter.files.checks import require
from mpsfilter.inference.mle import peak_type_for
from mpsfilter.inference.results import Estimate, Value, describe_flags, estimate_of, mean_of
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.mps.bracket.result import QFIBracket
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.linear import outer
from mpsfilter.runtime.limits import as_threads, require_memory
from mpsfilter.runtime.parallel import count_workers, run
from mpsfilter.runtime.progress import Progress
from mpsfilter.studies.checkpoint import Checkpoint, saved_peaks
from mpsfilter.studies.quantum_limit import QuantumLimit, limit_of_one, limit_of_several
from mpsfilter.studies.trials import ModelTrials, Trials


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarised):
    """The estimates from many simulated records, and how good they are.

    For a vector of p parameters `bias` is ``(p,)``, and `mse`, ``qfi`` and ``qfi_bound`` are
    ``(p, p)``. The `efficiency` is still one number.

    Attributes:
        theta: The true value.
        n: The length of each record.
        bounds: Where the estimates were sought.
        strategy: A description of the strategy.
        seed: The seed that repeats the study.
        qfi: ``qfi(model, theta, n)``, or ``None`` for an imperfect model, where it is not known.
        qfi_bound: An upper bound on what any measurement could get. It is ``qfi`` if that is
            known, unless the states that the strategy prepares hold more. It is infinite if θ
            moves a signal's gain or offset. For clicks and currents both have ``continuous=True``.
        fit: The `Estimate` from every record, with its errors and flags.
        bracket: The lower and upper bound on the QFI, if the study was set against them. Then
            ``qfi_bound`` is the upper one.
        weights: For a vector, the G of the cost ``Tr(G · mse)``. Otherwise ``None``.
        least_cost: For a vector, Holevo's bound on that cost. For an imperfect model it is
            ``Tr(G · qfi_bound⁻¹)``, which may be far below what is attainable.
        unit: What n counts: ``"steps"``, or ``"sites"`` for `MPSExperiment.study`.
    """

    theta: Parameter
    n: int
    bounds: Intervals
    strategy: str
    seed: int
    qfi: Parameter | None
    qfi_bound: Parameter
    fit: Estimate
    bracket: tuple[float, float] | None = None
    weights: Array | None = None
    least_cost: float | None = None
    unit: str = "steps"

    @property
    def estimates(self) -> Array:
        """The estimate from each trajectory."""
        return self.fit.theta

    @property
    def trajectories(self) -> int:
        """The number of records."""
        return len(self.fit)

    def _moment(self, power: int) -> Value[Any]:
        errors = self.estimates - self.theta
        return mean_of(outer(errors, errors) if power == errors.ndim == 2 else errors**power)

    @property
    def bias(self) -> Any:
        """The mean error of the estimates."""
        return self._moment(1).value

    @property
    def bias_stderr(self) -> Any:
        """The standard error of `bias`."""
        return self._moment(1).stderr

    @property
    def mse(self) -> Any:
        """The mean squared error of the estimates. For a vector, the mean product of two errors."""
        return self._moment(2).value

    @property
    def mse_stderr(self) -> Any:
        """The standard error of `mse`."""
        return self._moment(2).stderr

    @property
    def cost(self) -> Value:
        """``Tr(weights · mse)`` with its standard error. For a single parameter, the `mse`."""
        if self.weights is None:
            return self._moment(2)
        errors = self.estimates - self.theta
        return mean_of((errors @ self.weights * errors).sum(axis=1))

    @property
    def efficiency(self) -> float:
        """1 / (MSE · QFI), or for a vector ``least_cost / cost``: 1 at the quantum limit.

        It is taken against `qfi_bound`, so it understates how well an imperfect experiment does.
        Narrow ``bounds`` are prior knowledge, and can lift it above 1.
        """
        if self.least_cost is None:
            least, cost = 1.0, float(self.mse * self.qfi_bound)
        else:
            least, cost = self.least_cost, float(self.cost)
        return least / cost if cost else math.inf

    @property
    def efficiency_stderr(self) -> float:
        """The standard error of `efficiency`."""
        finite, cost = math.isfinite(self.efficiency), self.cost
        return float(self.efficiency * cost.stderr / cost.value) if finite else math.inf

    def save(self, path: FilePath) -> None:
        """Write the study to an ``.npz`` file, atomically."""
        meta = {name: x.tolist() if isinstance(x, Array) else x for name, x in vars(self).items()}
        del meta["unit"]  # the format tells it by the strategy
        if self.weights is None:
            del meta["weights"], meta["least_cost"]
        archive.write(path, "study", meta, vars(meta.pop("fit")), 1 if self.weights is None else 2)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a study that `save` wrote."""
        with archive.opened(path, "study") as (meta, arrays):
            theta, bounds = as_parameter(meta["theta"]), as_box(meta["bounds"]).intervals
            shape, ends = np.shape(theta), meta.get("bracket")
            require(np.shape(bounds)[:-1] == shape, "its bounds do not fit its theta")

            def matrix(name: str) -> Any:
                entries = meta[name]
                return np.array(entries, float).reshape(2 * shape) if shape else float(entries)

            return cls(
                theta=theta,
                n=as_count(meta["n"], "n"),
                bounds=bounds,
                strategy=str(meta["strategy"]),
                seed=as_count(meta["seed"], "seed", minimum=0),
                qfi=None if meta["qfi"] is None else matrix("qfi"),
                qfi_bound=matrix("qfi_bound"),
                fit=estimate_of(saved_peaks(arrays, peak_type_for(bounds))),
                bracket=ends and (float(ends[0]), float(ends[1])),
                weights=matrix("weights") if shape else None,
                least_cost=float(meta["least_cost"]) if shape else None,
                unit="sites" if re.search("^ZZJ|on an MPS$", str(meta["strategy"])) else "steps",
            )

    def _summary(self) -> tuple[str, dict[str, str]]:
        efficiency = with_error(self.efficiency, self.efficiency_stderr)
        if self.bracket is not None:
            limit = {"QFI of the output": "{:.6g} to {:.6g}".format(*self.bracket)}
            efficiency += ", against the upper end"
        elif np.isinf(self.qfi_bound).any():
            limit, efficiency = {}, "none: no quantum limit bounds a gain or an offset"
        else:
            exact = self.qfi is not None and np.array_equal(self.qfi, self.qfi_bound)
            efficiency = efficiency if exact else f"at least {efficiency}"
            if self.least_cost is None:
                limit = {"QFI" if exact else "upper bound on QFI": f"{self.qfi_bound:.6g}"}
            else:
                name = "Holevo's bound" if exact else "lower bound on cost"
                limit = {"cost": repr(self.cost), name: f"{self.least_cost:.6g}"}
        places = zip(np.ravel(self.theta), np.reshape(self.bounds, (-1, 2)), strict=True)
        squares = (np.atleast_2d(x).diagonal() for x in (self.mse, self.mse_stderr))
        return "Study", {
            "strategy": self.strategy,
            "theta": "\n".join(
                f"{x:.10g}, " + (f"sought in ({a:g}, {b:g})" if a < b else "held")
                for x, (a, b) in places
            ),
            "size": f"{self.trajectories:,} trajectories of {self.n:,} {self.unit}",
            "bias": "\n".join(map(with_error, np.ravel(self.bias), np.ravel(self.bias_stderr))),
            "mse": "\n".join(map(with_error, *squares)),
            **limit,
            "efficiency": efficiency,
            "flags": describe_flags(self.fit),
        }


def study(
    model: Model,
    theta: Theta,
    strategy: Strategy,
    n: int,
    *,
    bounds: BoxLike,
    trajectories: int,
    seed: Seed = None,
    executor: Workers | None = None,
    threads: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
    bracket: bool | QFIBracket = False,
    weights: Numbers | Mapping[str, float] | None = None,
) -> Study:
    """Simulate many records, estimate θ from each, and compare the errors with the QFI.

    The estimates are those of `mle` on `simulate`, bit for bit, whatever the threads or workers.
    Records are made in chunks and dropped, so memory stays small.

    Args:
        model: The system, with any imperfections.
        theta: The true value, a number or a vector.
        strategy: How the output is measured.
        n: The number of units or bins in each record.
        bounds: Where to seek the estimates, as for `mle`. They must contain θ.
        trajectories: The number of records.
        seed: As for `simulate`. When resuming, ``None`` means the checkpoint's seed.
        executor: Where to run the chunks, such as a process pool or a Dask ``Client``.
        threads: The most threads to use. By default, all cores.
        checkpoint: A file in which to keep the work done. The same call resumes from it.
        progress: Whether a terminal or a notebook shows a bar, if the work takes a while.
        bracket: Score an imperfect experiment against the true QFI of its output, from
            `qfi_bracket`. For a long run pass that function's rate, which is multiplied by n.
        weights: For a vector θ, the G of the cost Tr(G · mse) on which the efficiency rests: a
            matrix, or its diagonal. By default the QFI matrix, so that units do not matter.

    See also:
        `cfi` is the cheaper measure for long runs. `mf.plot.efficiency` draws studies against n.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> result = mf.study(
        ...     model, 0.2, mf.Adaptive(0.2), 1000, bounds=(0, 0.5), trajectories=1000, seed=1
        ... )
        >>> abs(result.efficiency - 1) < 4 * result.efficiency_stderr
        True
    """
    box = parameters_of(model).box(bounds).intervals

    def prepared(count: int) -> tuple[Trials, QuantumLimit]:
        sampler = sampler_of(model, theta, strategy, n, seed)
        require_within(sampler.theta, box, parameters_of(model).names)
        several = np.ndim(sampler.theta) > 0
        if several and (isinstance(bracket, QFIBracket) or as_flag(bracket, "bracket")):
            raise ValueError("bracket is for a single parameter, but theta is a vector")
        if weights is not None and not several:
            raise ValueError("weights are for a vector theta, but it is a single number")
        sampler.estimator.prepare(box)
        sampler.check_information()
        if several:
            limit = limit_of_several(sampler, box, parameters_of(model).weights(weights))
        else:
            limit = limit_of_one(sampler, bracket, progress)
        return ModelTrials(sampler, box), limit

    return run_study(prepared, box, trajectories, seed, executor, threads, checkpoint, progress)


def run_study(
    prepared: Callable[[int], tuple[Trials, QuantumLimit]],
    bounds: Intervals,
    trajectories: int,
    seed: Seed,
    executor: Workers | None,
    threads: int | None,
    checkpoint: FilePath | None,
    progress: bool,
) -> Study:
    """Prepare so many trials under a bar, and run those that a checkpoint does not hold yet."""
    threads, count = as_threads(threads), as_count(trajectories, "trajectories")
    size = (37.0 + peak_type_for(bounds).itemsize) * count
    require_memory(size, f"a study of {count:,} trajectories")
    with Progress(count, "trajectories", show=as_flag(progress, "progress")) as bar:
        trials, limit = prepared(count)
        workers = count_workers(threads, executor)
        with Checkpoint(checkpoint, trials, count, seeded=seed is not None) as work:
            bar.resume(int(work.done.sum()))
            chunks = trials.chunks(work.remaining(), workers)
            for chunk, part in run(trials, chunks, threads, executor):
                work.add(chunk, part)
                bar.done += len(chunk)
    found = {"fit": estimate_of(work.peaks), "unit": trials.unit, **vars(limit)}
    return Study(trials.theta, trials.n, bounds, trials.name, trials.seed, **found)


def require_within(theta: Parameter, bounds: Intervals, names: tuple[str, ...] = ()) -> None:
    """Refuse bounds that do not hold the true value."""
    if np.shape(bounds)[:-1] != np.shape(theta):
        wanted = f"{np.size(theta)} pairs" if np.ndim(theta) else "a pair"
        raise ValueError(f"bounds must be {wanted} (low, high), to fit theta = {show(theta)}")
    for a, (x, (low, high)) in enumerate(
        zip(np.ravel(theta), np.reshape(bounds, (-1, 2)), strict=True)
    ):
        if not low <= x <= high:
            name = (names[a] if names else f"theta[{a}]") if np.ndim(theta) else "theta"
            raise ValueError(f"bounds ({low:g}, {high:g}) do not contain {name} = {x:g}")
