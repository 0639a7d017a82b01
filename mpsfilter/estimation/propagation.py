"""Carry the system's conditional state through records, stage by stage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import Array, require_memory
from mpsfilter.dynamics.model import Model
from mpsfilter.estimation.parallel import raise_if_stopped, stop_flag
from mpsfilter.kernels import likelihood
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.lanes import PACK, WIDTH
from mpsfilter.kernels.step import unit_first
from mpsfilter.measurement.design import outer
from mpsfilter.records.records import Records


class Conditioned(NamedTuple):
    """The result for each of Q pairs of a record and a θ."""

    log_likelihood: Array  # (Q,)
    information: Array  # (Q,): the sum of the squares of the score's increments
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
        slopes: The derivative of ``table``, if ``information`` is wanted.
        states: Where an earlier call left off, in place of the model's initial state.
    """
    k, detector, doubled = table.shape[2], given(model.detector), slopes is not None
    if slopes is not None:
        table = np.block([[table, np.zeros_like(table)], [slopes, table]])
    table, which, rows = given(table), given(which), given(rows)
    log_likelihood, information = np.zeros((2, len(rows)))
    if states is None:
        initial = np.atleast_2d(model.initial.T)[None]
        states = _begin(initial, model, doubled)[np.zeros(len(rows), int)]
    else:
        states = states.copy()

    for stage, outcomes in records._by_stage():
        absorbers, index = None, np.zeros(0, np.intp)
        if (tuning := stage.tuning) and tuning.absorbers is not None:
            assert tuning.prepared is not None
            absorbers, index = unit_first(tuning.absorbers, k), tuning.index.astype(np.intp)
            prepared = tuning.prepared.reshape(len(absorbers), 1, -1)
            states = _begin(prepared, model, doubled)[index[rows]]
        measured = likelihood.Measured(
            given(stage.measured(outcomes)), given(absorbers, 5), given(index), detector
        )
        pairs = likelihood.Pairs(table, which, rows, states, log_likelihood, information)
        likelihood.propagate(measured, pairs, doubled, stop_flag())
        raise_if_stopped()

    if records.final_vectors is not None:
        vectors = records.final_vectors[rows]
        probability = _final_probability(vectors, states)
        possible = probability > likelihood.IMPOSSIBLE
        log_likelihood += np.log(probability, out=np.full(len(rows), -np.inf), where=possible)
        if doubled:
            information += _final_increment(vectors, states, probability) ** 2
    return Conditioned(log_likelihood, information, states)


def _begin(states: Array, model: Model, doubled: bool) -> Array:
    """Give ``(S, 1 or D, D)`` states the form that the kernel needs for this model."""
    mixed = states.shape[1] > 1 or not model.is_ideal
    if mixed and states.shape[1] == 1:
        states = outer(states[:, 0], states[:, 0]).swapaxes(1, 2)
    if doubled:
        size = states.shape[2]
        states = np.pad(states, [(0, 0), (0, size * mixed), (0, size)])
    return np.ascontiguousarray(states, complex)


def _final_probability(vectors: Array, states: Array) -> Array:
    """Return the probability of each vector, in a measurement of system and absorber."""
    size = vectors.shape[1]
    if states.shape[1] == 1:  # by the amplitude, so that a small probability keeps its digits
        return np.abs((vectors.conj() * states[:, 0, :size]).sum(axis=1)) ** 2
    return _expectation(vectors, states.swapaxes(1, 2)[:, :size, :size])


def _final_increment(vectors: Array, states: Array, probability: Array) -> Array:
    """Return what that measurement adds to the score. The states are doubled."""
    size = vectors.shape[1]
    rho = outer(states[:, 0], states[:, 0]) if states.shape[1] == 1 else states.swapaxes(1, 2)
    x = rho[:, size:, :size]  # ρ' = x + x†
    score = 2 * x.diagonal(axis1=1, axis2=2).real.sum(axis=1)
    return 2 * _expectation(vectors, x) / np.maximum(probability, likelihood.IMPOSSIBLE) - score


def _expectation(vectors: Array, matrices: Array) -> Array:
    """Return each ``Re ⟨vector|matrix|vector⟩``."""
    return (outer(vectors.conj(), vectors.conj()) * matrices).real.sum(axis=2).sum(axis=1)


def batches(model: Model, records: Records, count: int) -> Iterator[slice]:
    """Cut ``count`` pairs into slices whose states and operators take little memory."""
    d, k = model.dims
    tables = [stage.tuning.prepared for stage in records.stages if stage.tuning]
    size = max((table[0].size for table in tables if table is not None), default=d)
    mixed = not model.is_ideal or model.initial.ndim == 2
    request = f"a likelihood in dimension {size:,}" + (" with density matrices" if mixed else "")
    require_memory(4.0 * PACK.itemsize * size * (size if mixed else k), request)
    entries = k * d * d + size * (size if mixed or records.final_vectors is not None else 1)
    length = max(500_000 // entries // WIDTH, 1) * WIDTH
    return (slice(start, start + length) for start in range(0, count, length))
