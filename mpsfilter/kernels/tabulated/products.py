"""Multiply a real vector, and its derivatives, by a long sequence of matrices.

Each event applies some matrices from a table, and then a weighted sum of consecutive ones. Steps,
clicks and bins of a current all take this form. A *jet* is a value followed by its derivatives.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import given, inlined, kernel
from mpsfilter.kernels.simd.lanes import fused
from mpsfilter.kernels.simd.quads import BLOCK, block, entry, load, repeated, spread, store, total
from mpsfilter.kernels.simd.storage import aligned
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

_NONE, NO_LOOKUPS = np.zeros(0), np.zeros((0, 0), np.int32)

_LIFT = 2.0**600


class Program(NamedTuple):
    """What E events do."""

    lookups: Array = NO_LOOKUPS  # (E, L): places in the table, or −1 for nothing
    bases: Array = _NONE  # (E,): where the weighted matrices begin
    weights: Array = np.zeros((0, 0))  # (E, U)
    logs: Array = _NONE  # (E,): the logarithm of a factor that was left out, if there is one
    floors: Array = np.zeros(1)  # (E,) or (1,): an event that is less likely is impossible
    series: tuple[int, float] = (0, 0.0)  # as `mix` takes it


def tabulated(matrices: Array) -> Array:
    """Lay out ``(..., S, jets, D, D)`` for `multiply`: by columns, and padded to whole quads."""
    size = matrices.shape[-1]
    table = aligned((*matrices.shape[:-2], *[size + -size % 4] * 2))
    table[..., :size, :size] = matrices.swapaxes(-1, -2)
    return table


def multiply(
    table: Array,
    program: Program,
    pieces: tuple[Array, Array],
    states: Array,
    trace: Array,
    path: Array,
) -> Array:
    """Run each piece of the events on the state that owns it, and normalise that.

    Args:
        table: From `tabulated`.
        program: The events.
        pieces: The owner of each, and where they begin and end among the events.
        states: ``(owners, jets, D)``, updated in place.
        trace: The weight of a state is its product with this, or if this is empty with itself.
        path: Receives the state before each piece, unless it is empty.

    Returns:
        For each piece, the jet of the logarithm of the weight.
    """
    jets, size = table.shape[1:3]
    sums = np.zeros((len(pieces[0]), jets))
    lookups, bases = (given(np.asarray(places, np.int32)) for places in program[:2])
    weights, logs, floors = map(given, program[2:5])
    program = Program(lookups, bases, weights, logs, floors, program.series)
    scratch = (
        aligned((2 * jets * size,)),
        aligned((table[0].size,)),
        np.zeros(size * bool(len(trace))),
    )
    scratch[2][: len(trace)] = trace
    owners, offsets = map(given, pieces)
    _multiply(given(table), program, owners, offsets, states, path, sums, scratch, stop_flag())
    raise_if_stopped()
    return sums


@kernel
def _multiply(
    table: Array,
    program: Program,
    owners: Array,
    offsets: Array,
    states: Array,
    path: Array,
    sums: Array,
    scratch: tuple[Array, Array, Array],
    stop: Array,
) -> None:
    x, _, trace = scratch
    jets, size = table.shape[1:3]
    for piece in range(len(owners)):
        state, events = states[owners[piece]], (offsets[piece], offsets[piece + 1])
        for j in range(jets):
            for i in range(state.shape[1]):
                x[j * size + i] = state[j, i]
                if len(path):
                    path[piece, j, i] = state[j, i]
        if size == 4 and jets == 1 and _is_plain(program):
            at, log = _run_in_registers(table, program, events, x, trace)
        elif size == 4 and jets == 1:  # with constant sizes the loops vanish
            at, log = _run(table, program, events, scratch, 1, 4)
        elif size == 8 and jets == 1:
            at, log = _run(table, program, events, scratch, 1, 8)
        elif size == 4:
            at, log = _run(table, program, events, scratch, jets, 4)
        else:
            at, log = _run(table, program, events, scratch, jets, size)
        if stop[0]:
            return
        if log == -math.inf:
            sums[piece, 0] = log
            for i in range(len(x)):
                x[i] = 0.0
            continue
        weight = weigh(x, at, at, trace, size)
        factor = 1.0 / (weight if len(trace) else math.sqrt(weight))
        for j in range(jets):
            share = weigh(x, at, at + j * size, trace, size) / weight if j else 0.0
            sums[piece, j] = share * (1 if len(trace) else 2) if j else log + math.log(weight)
            for i in range(state.shape[1]):
                state[j, i] = factor * (x[at + j * size + i] - share * x[at + i])


@inlined
def _run(
    table: Array,
    program: Program,
    events: tuple[int, int],
    scratch: tuple[Array, Array, Array],
    jets: int,
    size: int,
) -> tuple[int, float]:
    """Return where in ``x`` the state ends up, and the logarithm of what it was divided by."""
    (x, mixture, trace), (lookups, bases, weights, logs, floors, series) = scratch, program
    at, other, length, log, weight = 0, jets * size, jets * size * size, 0.0, 1.0
    for event in range(events[0], events[1]):
        for i in range(event * lookups.shape[1], (event + 1) * lookups.shape[1]):
            if entry(lookups, i) >= 0:
                apply(table, entry(lookups, i) * length, x, at, other, jets, size)
                at, other = other, at
        if weights.shape[1]:
            mix(table, entry(bases, event) * length, weights, event, series, length, mixture)
            apply(mixture, 0, x, at, other, jets, size)
            at, other = other, at
        if len(logs):
            log += entry(logs, event)
        before, weight = weight, weigh(x, at, at, trace, size)
        if not weight > before * entry(floors, event if len(floors) > 1 else 0):
            return at, -math.inf
        if not 1e-40 < weight < 1e40:
            factor = 1.0 / (weight if len(trace) else math.sqrt(weight))
            for i in range(at, at + jets * size, 4):
                store(x, i, factor * load(x, i))
            log, weight = log + math.log(weight), 1.0
    return at, log


@inlined
def _is_plain(program: Program) -> bool:
    """Say whether each event is just one matrix of the table, or just a sum of four."""
    lookups, weights = program.lookups.shape[1], program.weights.shape[1]
    plain = not (len(program.logs) or program.series[0]) and len(program.floors) == 1
    return plain and ((lookups == 1 and weights == 0) or (lookups == 0 and weights == 4))


@inlined
def _columns(table: Array, place: int) -> Any:
    at = 16 * place
    return load(table, at), load(table, at + 4), load(table, at + 8), load(table, at + 12)


@inlined
def _run_in_registers(
    table: Array, program: Program, events: tuple[int, int], x: Array, trace: Array
) -> tuple[int, float]:
    """Do the same for a qubit, with nothing to wait for but arithmetic."""
    state, log, weight, floor = load(x, 0), 0.0, 1.0, program.floors[0]
    for event in range(events[0], events[1]):
        if program.weights.size:
            a = b = c = d = spread(0)
            for term in range(4):
                w = entry(program.weights, 4 * event + term)
                p, q, r, s = _columns(table, entry(program.bases, event) + term)
                a, b, c, d = fused(w, p, a), fused(w, q, b), fused(w, r, c), fused(w, s, d)
        elif entry(program.lookups, event) >= 0:
            a, b, c, d = _columns(table, entry(program.lookups, event))
        else:
            continue
        first = fused(repeated(state, 1), b, repeated(state, 0) * a)
        state = first + fused(repeated(state, 3), d, repeated(state, 2) * c)
        before, weight = weight, total((load(trace, 0) if len(trace) else state) * state)
        if not weight > before * floor:
            return 0, -math.inf
        if not weight > 1e-40:  # a high lift is seldom needed again
            state *= _LIFT if len(trace) else math.sqrt(_LIFT)
            log, weight = log - math.log(_LIFT), weight * _LIFT
    store(x, 0, state)
    return 0, log


@inlined
def weigh(x: Array, first: int, second: int, trace: Array, size: int) -> Any:
    """Return the product of the vector at ``second`` with the trace, or with that at ``first``."""
    sums = spread(0)
    for i in range(0, size, 4):
        sums = fused(
            load(trace, i) if len(trace) else load(x, first + i), load(x, second + i), sums
        )
    return total(sums)


@inlined
def mix(
    table: Array, start: int, weights: Array, event: int, series: tuple[int, float], length: int,
    out: Array,
) -> None:  # fmt: skip
    """Set ``out`` to the event's weighted sum of the matrices from ``start`` on.

    If ``series`` has a number of terms, the event has just one x. Its weights are then the powers
    of x or, if the second entry is 1, its Hermite polynomials.
    """
    (terms, hermite), first = series, event * weights.shape[1]
    for i in range(0, length, BLOCK):
        x, before, value, order, sums = entry(weights, first), 0.0, 1.0, 0.0, 0.0
        for term in range(terms if terms else weights.shape[1]):
            weight = value if terms else entry(weights, first + term)
            sums = fused(weight, block(table, start + term * length + i), sums)
            before, value, order = value, x * value - order * before, order + hermite
        store(out, i, sums)


@inlined
def apply(matrix: Array, start: int, x: Array, at: int, out: int, jets: int, size: int) -> None:
    """``y = M x`` and ``y' = M x' + M' x``, from one half of the array ``x`` to the other."""
    for row in range(0, size, 4):
        store(x, out + row, _product(matrix, start + row, x, at, size, spread(0)))
        for j in range(1, jets):
            driven = _product(matrix, start + j * size * size + row, x, at, size, spread(0))
            carried = _product(matrix, start + row, x, at + j * size, size, driven)
            store(x, out + j * size + row, carried)


@inlined
def _product(matrix: Array, start: int, x: Array, at: int, size: int, even: Any) -> Any:
    """Add four rows of ``M x`` to ``even``. Two sums at once hide each other's latency."""
    odd = spread(0)
    for i in range(0, size, 2):
        even = fused(entry(x, at + i), load(matrix, start + i * size), even)
        odd = fused(entry(x, at + i + 1), load(matrix, start + (i + 1) * size), odd)
    return odd + even
