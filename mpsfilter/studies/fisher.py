"""The classical Fisher information of a strategy."""

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np

from mpsfilter._inputs import as_count, as_flag
from mpsfilter._types import Array, Seed, Theta, Workers
from mpsfilter._warnings import warn
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.access import as_model, as_theta, parameters_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import Tangent, tangent_at
from mpsfilter.experiments.sampler import Sampler, Watcher
from mpsfilter.experiments.simulation import sampler_of
from mpsfilter.filtering.source import Scores
from mpsfilter.filtering.walk import Walk
from mpsfilter.inference.results import Value, mean_of
from mpsfilter.inference.sources import source_of
from mpsfilter.information.filtered import filter_information
from mpsfilter.information.step import check_step
from mpsfilter.measurement.strategies import Adaptive, Strategy, in_order
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import TooLargeError, as_threads, require_memory
from mpsfilter.runtime.parallel import count_workers, run
from mpsfilter.runtime.progress import Progress
from mpsfilter.runtime.seeds import as_seed


def cfi(
    model: Model,
    theta: Theta,
    strategy: Strategy,
    n: int,
    with_system: bool = False,
    *,
    trajectories: int = 10_000,
    seed: Seed = None,
    executor: Workers | None = None,
    threads: int | None = None,
    progress: bool = True,
    exact: bool = True,
) -> Value[Any]:
    r"""Return the Fisher information about θ in the outcomes of n steps.

    For `Adaptive` with an absorber, at θ = θ₀ on an ideal model, this is exact and ``stderr`` is
    0. Otherwise it is sampled. The score $s_j = ∂_θ \log p(i_1 … i_j)$ has uncorrelated
    increments, so $I = E[s_n^2] = E\,Σ_j (s_j − s_{j-1})^2$, and the sum varies far less.
    For `Counting`, `Homodyne` and `Heterodyne` it is the information in the time n·dt, with no
    error from the step.

    What the start and the efficiency reveal is counted. For a vector of p parameters, ``value`` and
    ``stderr`` are ``(p, p)``, and the inverse of ``value`` is the covariance of a long run.

    Args:
        model: The system, with any imperfections.
        theta: The true value, a number or a vector.
        strategy: How the output is measured.
        n: The number of units or bins.
        with_system: Add the mean QFI of the final conditional state, of the system and any
            absorber. That is what the best measurement of them would add, given the record.
            For a vector it is their QFI matrix, which no one measurement need attain.
        trajectories: The number of records to sample.
        seed: As for `simulate`.
        executor: Where to run the chunks, such as a process pool or a Dask ``Client``.
        threads: The most threads to use. By default, all cores.
        progress: Whether a terminal or a notebook shows a bar, if the work takes a while.
        exact: Whether to use a closed form if there is one. If not, the strategy is always run.

    See also:
        `qfi` is the most that any strategy can get. `study` gives the error of the estimates.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> mf.cfi(model, 0.0, mf.Adaptive(0.0), 100)
        1417.415222
        >>> fixed = mf.cfi(model, 0.0, mf.Fixed(mf.bases.homodyne()), 100, seed=1)
        >>> abs(fixed.value - 708.7076) < 4 * fixed.stderr
        True
    """
    model, theta, n = as_model(model), as_theta(model, theta), as_count(n, "n")
    count, threads = as_count(trajectories, "trajectories"), as_threads(threads)
    seed, strategy = as_seed(seed), in_order(strategy, parameters_of(model))
    if as_flag(with_system, "with_system") and strategy.measure_system:
        raise ValueError("with_system=True would count the system twice: drop measure_system")
    tuned = isinstance(strategy, Adaptive) and np.array_equal(strategy.theta0, theta)
    if as_flag(exact, "exact") and tuned and cast(Adaptive, strategy).absorber and model.is_ideal:
        with suppress(TooLargeError):
            final = with_system or strategy.measure_system
            value = _at_tuning(model, cast(Adaptive, strategy), n, final)
            check_step(model, theta, n)
            return Value(value, 0.0)
    sampler = sampler_of(model, theta, strategy, n, seed)
    sampler.check_information()
    progress = as_flag(progress, "progress")
    return sampled_cfi(sampler, count, threads, executor, progress, with_system)


def sampled_cfi(sampler: Sampler, *options: Any) -> Value[Any]:
    """Return what `sampled` does, with a warning if the sample is not fair."""
    information, complete = sampled(sampler, *options)
    if not complete:
        warn(
            "the sample misses rare outcomes that hold information, so this CFI and its error are "
            "too low: the mean score is far from 0. Use more trajectories or a larger n",
        )
    return information


def sampled(
    sampler: Sampler,
    count: int,
    threads: int,
    executor: Workers | None = None,
    progress: bool = False,
    with_system: bool = False,
) -> tuple[Value[Any], bool]:
    """Sample a strategy's CFI, and say if the scores add up to 0 as those of a fair sample do."""
    shape, p = np.shape(sampler.theta), np.size(sampler.theta)
    require_memory(48.0 * count * p * p, f"a sample of {count:,} trajectories")
    with serial_blas():
        tangent = tangent_at(
            sampler.model, sampler.theta, isinstance(sampler, Watcher), sampler.span
        )
    task = partial(_scores, sampler, tangent, with_system)
    (information, left), score = np.empty((2, count, p, p)), np.empty((count, p))
    chunks = sampler.chunks(range(count), count_workers(threads, executor))
    with Progress(count, "trajectories", show=progress) as bar:
        for chunk, part in run(task, chunks, threads, executor):
            information[chunk], score[chunk], left[chunk] = part
            bar.done += len(chunk)
    spread = np.sqrt(information.sum(axis=0).diagonal())
    rounding = 1e-9 * count * sampler.n * _sizes(sampler, tangent).reshape(p, -1).max(axis=1)
    complete = bool((np.abs(score.sum(axis=0)) <= 7 * spread + rounding).all())
    return mean_of((information + left).reshape(count, *shape, *shape)), complete


def _sizes(sampler: Sampler, tangent: Tangent) -> Array:
    """Return how fast the operators of a step or a bin change with each parameter."""
    if not isinstance(sampler, Watcher):
        return np.abs(tangent.slopes.operators[0])
    (dH, dL, *_), L = tangent.slopes.operators, tangent.value.operators[1]
    return sampler.duration / sampler.n * (np.abs(dH) + np.abs(dagger(L) @ dL).sum(axis=-3))


def _at_tuning(model: Model, strategy: Adaptive, n: int, with_system: bool) -> float:
    """Add up the exact information of the runs between restarts."""
    interval = strategy.restart or n
    if with_system and interval >= n:
        Absorber(model, strategy.theta0)  # the formula does not need it, but it may not exist
    full, last = divmod(n - 1, interval)
    runs = Counter({(interval, False): full})
    runs[last + 1, with_system] += 1
    return sum(
        times * filter_information(model, strategy.theta0, steps, measure_system=final)
        for (steps, final), times in (+runs).items()
    )


def _scores(sampler: Sampler, tangent: Tangent, with_system: bool, chunk: range) -> Scores:
    return cast(Walk, source_of(sampler.model, sampler(chunk))).scores(tangent, with_system)
