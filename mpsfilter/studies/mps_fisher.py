"""The classical Fisher information of a measurement of an MPS."""

import math
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.values import tangent_at
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.filtering.steps import StepSource
from mpsfilter.inference.results import Value, mean_of
from mpsfilter.measurement.strategies import Fixed
from mpsfilter.mps.readout import Readout
from mpsfilter.mps.tangent import TangentMPS, sweep_of
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.linear import expectations
from mpsfilter.records.records import Records
from mpsfilter.runtime.limits import as_threads, require_memory
from mpsfilter.runtime.seeds import draw
from mpsfilter.studies.fisher import sampled_cfi

#: Trajectories of ZZJ run side by side in batches of at most this many.
_BATCH = 2048


def chain_cfi(simulator: Simulator, readout: Readout, count: int) -> Value[Any]:
    """Sample the chain of a readout, or sum over its records if they are few and known."""
    model, strategy, zero = simulator.model, simulator.strategy, simulator.theta
    if not isinstance(strategy, Fixed) or (records := math.prod(readout.dims)) > count:
        return sampled_cfi(simulator, count, as_threads(None))
    require_memory(100.0 * records * readout.steps, f"a sum over all {records:,} records")
    outcomes = np.zeros((records, readout.steps), int)
    outcomes[:, readout.sites] = np.transpose(np.unravel_index(range(records), readout.dims))
    source = StepSource(model, Records(outcomes, strategy.basis))
    weights = np.exp(source.values([zero], np.arange(records))[0])
    each = source.scores(tangent_at(model, zero, span=readout.steps)).information
    total = np.tensordot(weights[weights > 0], each[weights > 0], 1)
    return Value(total, 0 * total) if np.ndim(zero) else Value(total.item(), 0.0)


def zzj_cfi(tuned: TangentMPS, truth: TangentMPS, count: int, seed: int) -> Value[Any]:
    """Return the mean of ``Σ_sites Σ_e p'(e)²/p(e)``, with each p given the earlier outcomes."""
    if (records := math.prod(truth.dims)) <= count:
        bonds = sum(sweep_of(x).bonds for x in (tuned, truth))
        require_memory(100.0 * records * bonds, f"a sum over all {records:,} records")
        weights, sums = _of_zzj(tuned, truth, 1, None)
        return Value(float(weights @ sums), 0.0)
    if truth is tuned:
        return Value(tuned.qfi(), 0.0)
    require_memory(24.0 * count, f"sampling {count:,} trajectories")
    rng = np.random.default_rng(seed)
    batches = (min(_BATCH, count - start) for start in range(0, count, _BATCH))
    return mean_of(np.concatenate([_of_zzj(tuned, truth, size, rng)[1] for size in batches]))


def _of_zzj(
    tuned: TangentMPS, state: TangentMPS, count: int, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Return the weights and informations of random records or, with no ``rng``, of all."""
    design, truth = Conditional.first(tuned, count), Conditional.first(state, count)
    weights, sums = np.ones(count), np.zeros(count)
    for remaining in reversed(range(len(state))):
        e = design.bases
        p, dp = truth.probabilities(e), 2 * expectations(truth.x, e)
        sums += np.divide(dp**2, p, out=np.zeros_like(p), where=p > 0).sum(axis=1)
        if not remaining:
            break
        if rng is None:
            rows, found = np.nonzero(p)
            weights, sums = weights[rows] * p[rows, found], sums[rows]
        else:
            rows, found = np.arange(count), draw(p, rng.random(count))
        measured = e[rows, :, found]
        design, truth = design.given(measured, rows), truth.given(measured, rows)
    return weights, sums
