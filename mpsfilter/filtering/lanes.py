"""Records of units, with a pair of a record and a θ in each lane of a register."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.imperfections import loss_channel
from mpsfilter.dynamics.transfer import with_derivative
from mpsfilter.dynamics.values import Dynamics
from mpsfilter.filtering.coordinates import qfi_of
from mpsfilter.filtering.costs import Costs
from mpsfilter.kernels.batched.propagation import Measured, Pairs, advance
from mpsfilter.kernels.batched.step import IMPOSSIBLE, unit_first
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.simd.storage import PACK
from mpsfilter.numerics.linear import dagger, outer, reduced
from mpsfilter.records.records import Records
from mpsfilter.records.stage import by_stage
from mpsfilter.runtime.limits import WIDTH, require_memory


class Conditioned(NamedTuple):
    """The result for each of Q pairs of a record and a θ."""

    log_likelihood: Array  # (Q,)
    information: Array  # (Q,): the sum of the squares of the score's increments
    score: Array  # (Q,)
    states: Array  # (Q, 1, D) kets, or (Q, D, D) transposed density matrices


def propagate(
    records: Records,
    table: Dynamics,
    which: Array,
    rows: Array,
    *,
    slopes: Array | None = None,
    states: Array | None = None,
    done: int = 0,
) -> Conditioned:
    """Condition on record ``rows[q]`` under entry ``which[q]`` of the table, for each q.

    Args:
        records: The records.
        table: The model at P values of θ, stacked.
        which: ``(Q,)`` entries of the table.
        rows: ``(Q,)`` trajectories.
        slopes: The derivative of the branches, if ``information`` and ``score`` are wanted.
        states: Where an earlier call left off, in place of the model's initial state.
        done: The number of steps that it took.
    """
    (branches,), efficiency = table.operators, table.detector.efficiency
    doubled = slopes is not None
    steps = done + np.arange(records.n * (len(table.schedule.counts) > 1))
    pure = branches.shape[-4] == 1 and efficiency.ndim == 1 and bool((efficiency == 1).all())
    if slopes is not None:
        branches = with_derivative(branches, slopes)
    branches = branches.reshape(len(branches), -1, *branches.shape[-4:])
    chain = branches, table.schedule.order(done + records.n)[steps % table.schedule.length]
    if states is None:
        varies = "start" in table.varying
        starts = table.start.swapaxes(1, 2) if varies else np.atleast_2d(table.start.T)[None]
        states = _begin(starts, pure, doubled)[which * varies]
    if efficiency.ndim == 1:
        return _through(records, chain, efficiency, (which, rows, states), pure, doubled)
    kinds, kind = np.unique(efficiency[which], axis=0, return_inverse=True)
    sets = [np.flatnonzero(kind.ravel() == j) for j in range(len(kinds))]  # that share a detector
    parts = [
        _through(records, chain, eta, (which[own], rows[own], states[own]), pure, doubled)
        for eta, own in zip(kinds, sets, strict=True)
    ]
    order = np.argsort(np.concatenate(sets))
    return Conditioned(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _through(
    records: Records,
    chain: tuple[Array, Array],
    eta: Array,
    pairs: tuple[Array, ...],
    pure: bool,
    doubled: bool,
) -> Conditioned:
    k, table, segments, states = chain[0].shape[3], given(chain[0]), chain[1], pairs[2].copy()
    detector, which, rows = map(given, (loss_channel(eta.clip(0, 1), k), *pairs[:2]))
    log_likelihood, information, score = np.zeros((3, len(rows)))
    for stage, outcomes in by_stage(records.outcomes, records.stages):
        absorbers, index = None, np.zeros(0, np.intp)
        if prepared := stage.prepared:
            kets = prepared.values.reshape(len(prepared.values), 1, -1)
            states = _begin(kets, pure, doubled)[prepared.index[rows]]
        if absorber := stage.absorber:
            absorbers, index = unit_first(absorber.values, k), absorber.index.astype(np.intp)
        measured = Measured(
            given(stage.measured(outcomes)),
            given(absorbers, 5),
            given(index),
            detector,
            given(segments[: stage.steps]),
        )
        segments = segments[stage.steps :]
        totals = log_likelihood, information, score
        advance(measured, Pairs(table, which, rows, states, *totals), doubled)

    if records.final_vectors is not None:
        p, increment = _measure_system(records.final_vectors[rows], states, doubled)
        log_likelihood += np.log(p, out=np.full(len(rows), -np.inf), where=p > IMPOSSIBLE)
        information, score = information + increment**2, score + increment
    return Conditioned(log_likelihood, information, score, states)


def of_system(states: Array, d: int) -> Array:
    """Return `Conditioned.states` as kets, or as density matrices without any absorber."""
    count, columns, size = states.shape
    if columns == 1 and size == d:
        return states[:, 0]
    if columns == 1:
        return states.reshape(count, d, -1) @ dagger(states.reshape(count, d, -1))
    return reduced(states.swapaxes(1, 2), d)


def qfi_left(states: Array) -> Array:
    """Return the QFI of each conditional state, from `Conditioned.states` with their slopes."""
    size = states.shape[2] // 2
    if states.shape[1] == 1:
        psi, slope = states[:, 0, :size], states[:, 0, size:]
        slope = slope - psi * (psi.conj() * slope).sum(axis=1, keepdims=True)
        return 4 * (np.abs(slope) ** 2).sum(axis=1)
    rho, x = states[:, :size, :size], states[:, :size, size:]  # both transposed, which does no harm
    x = x - x.trace(axis1=1, axis2=2)[:, None, None] * rho
    return qfi_of(np.stack([rho, x + dagger(x)], axis=1))[:, 0, 0]


def _begin(states: Array, pure: bool, doubled: bool) -> Array:
    """Give ``(S, 1 or D, D)`` states the form that the kernel needs for this model."""
    mixed = states.shape[1] > 1 or not pure
    if mixed and states.shape[1] == 1:
        states = outer(states[:, 0], states[:, 0]).swapaxes(1, 2)
    if doubled:
        size = states.shape[2]
        states = np.pad(states, [(0, 0), (0, size * mixed), (0, size)])
    return np.ascontiguousarray(states, complex)


def _measure_system(vectors: Array, states: Array, doubled: bool) -> tuple[Array, Array]:
    """Return the probability of each final vector, and what it adds to the score if ``doubled``."""
    size, bras, kets = vectors.shape[1], vectors.conj(), states.shape[1] == 1
    # Project on the right first. A ket then gives an amplitude, so a small p keeps its digits.
    columns = (states[:, :, :size] * bras[:, None, :]).sum(axis=2).conj()
    found = states[:, 0] * columns if kets else columns
    p = np.abs(columns[:, 0]) ** 2 if kets else (bras * found[:, :size]).sum(axis=1).real
    if not doubled:
        return p, np.zeros(len(p))
    x = outer(states[:, 0, size:], states[:, 0, :size]) if kets else states[:, :size, size:]
    change = 2 * (bras * found[:, size:]).sum(axis=1).real  # ρ' = x + x†
    return p, change / np.maximum(p, IMPOSSIBLE) - 2 * x.trace(axis1=1, axis2=2).real


def batches(costs: Costs, records: Records, count: int) -> Iterator[slice]:
    """Cut ``count`` pairs into slices that take little memory."""
    size, columns = costs.d * costs.levels, 1 if costs.pure else costs.d * costs.levels
    request = f"a likelihood in dimension {size:,}" + " with density matrices" * (not costs.pure)
    require_memory(4.0 * PACK.itemsize * size * max(columns, costs.k), request)
    columns = columns if records.final_vectors is None else size
    length = (
        max(500_000 // (costs.segments * costs.k * costs.d**2 + size * columns) // WIDTH, 1) * WIDTH
    )
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
