"""Carry the system's conditional state through records, stage by stage."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.transfer import with_derivative
from mpsfilter.filtering.coordinates import qfi_of
from mpsfilter.filtering.costs import keeps_kets
from mpsfilter.kernels.batched.propagation import NARROW, Measured, Pairs, advance
from mpsfilter.kernels.batched.step import IMPOSSIBLE, unit_first
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.simd.storage import PACK
from mpsfilter.numerics.linear import dagger, outer, reduced
from mpsfilter.records.records import Records
from mpsfilter.records.stage import absorber_levels, by_stage
from mpsfilter.runtime.limits import WIDTH, require_memory


class Conditioned(NamedTuple):
    """The result for each of Q pairs of a record and a θ."""

    log_likelihood: Array  # (Q,)
    information: Array  # (Q,): the sum of the squares of the score's increments
    score: Array  # (Q,)
    states: Array  # (Q, 1, D) kets, or (Q, D, D) transposed density matrices


def propagate(
    model: Model,
    records: Records,
    table: Array,
    which: Array,
    rows: Array,
    *,
    slopes: Array | None = None,
    states: Array | None = None,
) -> Conditioned:
    """Condition on record ``rows[q]`` under the Kraus operators ``table[which[q]]``, for each q.

    Args:
        model: Gives the initial state and the detector.
        records: The records.
        table: ``(P, m, k, d, d)``, the model's branches at P values of θ.
        which: ``(Q,)`` rows of the table.
        rows: ``(Q,)`` trajectories.
        slopes: The derivative of ``table``, if ``information`` and ``score`` are wanted.
        states: Where an earlier call left off, in place of the model's initial state.
    """
    k, detector, doubled = table.shape[2], given(model.detector), slopes is not None
    if slopes is not None:
        table = with_derivative(table, slopes)
    table, which, rows = given(table), given(which), given(rows)
    log_likelihood, information, score = np.zeros((3, len(rows)))
    if states is None:
        initial = np.atleast_2d(model.initial.T)[None]
        states = _begin(initial, model, doubled)[np.zeros(len(rows), int)]
    else:
        states = states.copy()

    for stage, outcomes in by_stage(records.outcomes, records.stages):
        absorbers, index = None, np.zeros(0, np.intp)
        if prepared := stage.prepared:
            kets = prepared.values.reshape(len(prepared.values), 1, -1)
            states = _begin(kets, model, doubled)[prepared.index[rows]]
        if absorber := stage.absorber:
            absorbers, index = unit_first(absorber.values, k), absorber.index.astype(np.intp)
        measured = Measured(
            given(stage.measured(outcomes)), given(absorbers, 5), given(index), detector
        )
        pairs = Pairs(table, which, rows, states, log_likelihood, information, score)
        advance(measured, pairs, doubled)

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


def _begin(states: Array, model: Model, doubled: bool) -> Array:
    """Give ``(S, 1 or D, D)`` states the form that the kernel needs for this model."""
    mixed = states.shape[1] > 1 or not model.is_ideal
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


def batches(model: Model, records: Records, count: int, threads: int = 1) -> Iterator[range]:
    """Cut ``count`` pairs into ranges that take little memory, and that threads can share."""
    d, k = model.dims
    size = d * absorber_levels(records.stages)
    mixed = not keeps_kets(model)
    request = f"a likelihood in dimension {size:,}" + (" with density matrices" if mixed else "")
    require_memory(4.0 * PACK.itemsize * size * (size if mixed else k), request)
    entries = k * d * d + size * (size if mixed or records.final_vectors is not None else 1)
    share = NARROW * math.ceil(count / (NARROW * threads))
    length = min(max(500_000 // entries // WIDTH, 1) * WIDTH, max(share, 1))
    return (range(count)[start : start + length] for start in range(0, count, length))
