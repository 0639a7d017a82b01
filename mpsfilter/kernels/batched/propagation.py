"""Run recorded vectors through a chain, with a pair of a record and a θ in each lane.

A state is ``(1, D)``, a ket, or ``(D, D)``, the columns of a density matrix.

For the score, the caller doubles the system and passes the Kraus operators ``[[K, 0], [K', K]]``.
The top half of a ket is then the conditional state and the bottom half its derivative.
"""

import math
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.batched.step import IMPOSSIBLE, inner, norm2, project, scale
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.simd.lanes import anywhere, conj, fused, join, real, where
from mpsfilter.kernels.simd.storage import LANES, flat, get, is_set, on_stack, packs, put, put_all
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: A state is multiplied by this when its weight falls below the inverse square. That is exact.
_LIFT = 2.0**160
_WEIGHT_LIFT = _LIFT**2

#: The lanes of a group of long records. They give the same bits as a full group.
NARROW = 4


def is_unrolled(steps: int, k: int, size: int) -> bool:
    """Say whether a stage on kets is so long, and so small, that it gets a kernel for its sizes."""
    return steps >= 2**15 and k * size <= 32


class Measured(NamedTuple):
    """One stage of T records."""

    vectors: Array  # (T, steps, k)
    absorbers: Array  # (S, k, r, k, r), or empty
    tuned: Array  # (T,): the absorber of each record
    detector: Array  # (B, k, k): the detector's loss channel
    segments: Array  # (steps,): that of each step, or empty if there is only one


class Pairs(NamedTuple):
    """Q pairs of a record and a value of θ. `advance` updates the last four."""

    table: Array  # (P, segments, m, k, d, d): Kraus operators at P values of θ
    which: Array  # (Q,): the row of the table
    rows: Array  # (Q,): the record
    states: Array  # (Q, 1 or D, D), normalised
    log_likelihood: Array  # (Q,)
    information: Array  # (Q,): the sum of the squares of the score's increments
    score: Array  # (Q,)


class _Scratch(NamedTuple):
    branches: Array
    absorber: Array
    projected: Array  # (k, r, r): the absorber, once the unit is measured
    vectors: Array
    states: Array
    emitted: Array
    totals: Array


def advance(measured: Measured, pairs: Pairs, doubled: bool) -> None:
    """Take every pair through the stage."""
    (m, k, d, _), (columns, size) = pairs.table.shape[2:], pairs.states.shape[1:]
    steps, mixed = measured.vectors.shape[1], columns > 1 or m > 1 or len(measured.detector) > 1
    unrolled = not (mixed or doubled or len(measured.segments)) and is_unrolled(steps, k, size)
    few = len(pairs.rows) <= NARROW and steps * columns * size > 4000
    zeros = partial(packs, width=NARROW if few or unrolled else LANES)
    scratch = _Scratch(
        branches=zeros(m, k, d, d),
        absorber=zeros(*measured.absorbers.shape[1:]),
        projected=zeros(k, size // d, size // d),
        vectors=zeros(2, k),
        states=zeros(4, columns, size),
        emitted=zeros(k, size),
        totals=zeros(2),
    )
    shapes = str([each.shape for each in scratch]) if unrolled else ""
    _advancer(mixed, shapes)(measured, pairs, doubled, stop_flag(), scratch)
    raise_if_stopped()


@cache
def _advancer(mixed: bool, shapes: str) -> Callable[..., None]:
    """Return the kernel for density matrices or for kets, so that only one need be compiled.

    With the ``shapes`` of its scratch it is unrolled for those, and does not take doubled systems.
    """
    general = not shapes

    def through(
        measured: Measured, pairs: Pairs, doubled: bool, stop: Array, scratch: _Scratch
    ) -> None:
        scratch = on_stack(scratch, shapes)
        state, width = scratch.states[0], len(scratch.totals[0].re)
        half = state.shape[1] // 2 if general and doubled else 0
        size, lift = half if half else state.shape[1], _WEIGHT_LIFT if mixed else _LIFT
        for first in range(0, len(pairs.rows), width):
            rows = pairs.rows[first : first + width]
            one_record = _load(measured, pairs, first, width, scratch)
            weight = _overlap(state, mixed, size, 0)
            score = 2.0 * _overlap(state, mixed, size, half) / weight
            possible, lifts, information, first_score, segment = 1.0, 0.0, 0.0, score, 0

            for place in range(measured.vectors.shape[1]):
                if is_set(stop):
                    return
                if general and len(measured.segments) and measured.segments[place] != segment:
                    segment = measured.segments[place]
                    _load_segment(pairs, first, width, segment, scratch.branches)
                _gather(measured.vectors, rows, one_record, place, scratch.vectors[0])
                if mixed:
                    _step_mixed(measured.detector, scratch)
                else:
                    _step_pure(scratch)
                before, weight = weight, _overlap(state, mixed, size, 0)
                possible = where(weight > IMPOSSIBLE * before, possible, 0.0)
                if half:
                    before, score = score, 2.0 * _overlap(state, mixed, size, half) / weight
                    information += (score - before) * (score - before)
                small = where(possible > 0.5, weight, 1.0) < 1 / _WEIGHT_LIFT
                if anywhere(small):
                    scale(flat(state), where(small, lift, 1.0))
                    weight *= where(small, _WEIGHT_LIFT, 1.0)
                    lifts += where(small, 1.0, 0.0)

            scratch.totals[0] = where(possible > 0.5, join(weight, lifts), 0j)
            scratch.totals[1] = join(information, score - first_score)
            _unload(scratch, mixed, pairs, first, len(rows))

    through.__qualname__ = f"through_{'mixed' if mixed else 'pure'}_{zlib.crc32(shapes.encode()):x}"
    return kernel(through)


@inlined
def _gather(vectors: Array, rows: Array, one_record: bool, place: int, out: Array) -> None:
    for i in range(len(out)):
        if one_record:
            out[i] = vectors[rows[0], place, i]
        else:
            for lane in range(len(rows)):
                put(out[i], lane, vectors[rows[lane], place, i])


@inlined
def _overlap(state: Array, mixed: bool, size: int, shift: int) -> Any:
    """The state's weight if ``shift`` is 0, and half the weight's derivative if it is ``size``."""
    if not mixed:
        top = state[0, :size]
        return real(inner(top, state[0, shift:])) if shift else norm2(top)
    total = real(state[0, shift])
    for p in range(1, size):
        total += real(state[p, p + shift])
    return total


@inlined
def _step_pure(scratch: _Scratch) -> None:
    """``ψ ← Σ (K_i ⊗ R_i) ψ``. No joint operator is formed, so this costs O(d³) when r = d."""
    psi = scratch.states[0, 0]
    K = scratch.branches[0]
    R = scratch.projected
    emitted = scratch.emitted
    (k, d, _), r = K.shape, R.shape[1]
    for i in range(k):
        for a in range(d):
            for c in range(r):
                total = K[i, a, 0] * psi[c]
                for b in range(1, d):
                    total = fused(K[i, a, b], psi[b * r + c], total)
                emitted[i, a * r + c] = total
    if not len(scratch.absorber):
        project(scratch.vectors[0], emitted, psi)
        return
    _project_absorber(scratch.vectors[0], scratch)
    for a in range(d):
        for c in range(r):
            total = 0j
            for i in range(k):
                for b in range(r):
                    total = fused(R[i, c, b], emitted[i, a * r + b], total)
            psi[a * r + c] = total


@inlined
def _project_absorber(vector: Array, scratch: _Scratch) -> None:
    """``R_i = ⟨vector|V|i⟩``, where V acts on absorber ⊗ unit."""
    R, V = scratch.projected, scratch.absorber
    for i in range(len(R)):
        for c in range(R.shape[1]):
            for b in range(R.shape[1]):
                total = 0j if len(V) else conj(vector[i]) * (1.0 if b == c else 0.0)
                for j in range(len(V)):
                    total = fused(conj(vector[j]), V[j, c, i, b], total)
                R[i, c, b] = total


@inlined
def _step_mixed(detector: Array, scratch: _Scratch) -> None:
    """``ρ ← Σ A ρ A†``, over every hidden branch and every way in which the detector loses."""
    states, vector, size = scratch.states, scratch.vectors[1], scratch.states.shape[1]
    rho, A, half, after = states[0], states[1], states[2], states[3]
    for loss in range(len(detector)):
        for i in range(len(vector)):
            vector[i] = inner(detector[loss, :, i], scratch.vectors[0])
        _project_absorber(vector, scratch)
        for branch in range(len(scratch.branches)):
            _join_operators(scratch.branches[branch], scratch.projected, A)
            for p in range(size):
                for q in range(size):
                    total = A[q, 0] * rho[p, 0]
                    for c in range(1, size):
                        total = fused(A[q, c], rho[p, c], total)
                    half[q, p] = total
            for p in range(size):
                for q in range(p + 1):
                    total = inner(A[p], half[q])
                    after[p, q] = total + after[p, q] if loss or branch else total
    for p in range(size):
        for q in range(p):
            rho[p, q], rho[q, p] = +after[p, q], conj(after[p, q])
        rho[p, p] = real(after[p, p])


@inlined
def _join_operators(K: Array, R: Array, A: Array) -> None:
    """``A = Σ K_i ⊗ R_i``."""
    (k, d, _), r = K.shape, R.shape[1]
    for c in range(r):
        for e in range(r):
            for a in range(d):
                for b in range(d):
                    total = K[0, a, b] * R[0, c, e]
                    for i in range(1, k):
                        total = fused(K[i, a, b], R[i, c, e], total)
                    A[a * r + c, b * r + e] = total


@inlined
def _load(measured: Measured, pairs: Pairs, first: int, width: int, scratch: _Scratch) -> bool:
    """Fill the lanes, and say whether they all have the same record."""
    one_record = True
    _load_segment(pairs, first, width, 0, scratch.branches)
    for lane in range(width):
        pair = min(first + lane, len(pairs.rows) - 1)  # spare lanes repeat the last pair
        put_all(scratch.states[0], lane, pairs.states[pair])
        if len(measured.absorbers):
            put_all(scratch.absorber, lane, measured.absorbers[measured.tuned[pairs.rows[pair]]])
        one_record &= pairs.rows[pair] == pairs.rows[first]
    return one_record


@inlined
def _load_segment(pairs: Pairs, first: int, width: int, segment: int, branches: Array) -> None:
    for lane in range(width):
        put_all(
            branches,
            lane,
            pairs.table[pairs.which[min(first + lane, len(pairs.rows) - 1)], segment],
        )


@inlined
def _unload(scratch: _Scratch, mixed: bool, pairs: Pairs, first: int, count: int) -> None:
    state = scratch.states[0]
    for lane in range(count):
        pair, totals = first + lane, get(scratch.totals[0], lane)
        weight, lifts = totals.real, totals.imag
        if weight == 0:
            pairs.log_likelihood[pair] = -math.inf
            continue
        pairs.log_likelihood[pair] += math.log(weight) - lifts * math.log(_WEIGHT_LIFT)
        pairs.information[pair] += get(scratch.totals[1], lane).real
        pairs.score[pair] += get(scratch.totals[1], lane).imag
        factor = 1 / weight if mixed else 1 / math.sqrt(weight)
        for column in range(len(state)):
            for p in range(state.shape[1]):
                z = get(state[column, p], lane)  # factor * z would compile a complex product
                pairs.states[pair, column, p] = complex(factor * z.real, factor * z.imag)
