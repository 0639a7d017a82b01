"""Follow the waits or the bins of a record, by `flows`. The state is ``room.x[0]``.

A wait t takes it to ``exp(t G) ρ``. A bin applies the map K of `filtering.expansions`, by either
of the two formulas there, with the signal and each C centred on the state's own mean signal.
If the model changes in time, each flow gives way to a list of `filtering.slices`.
"""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import given, inlined, kernel, outlined
from mpsfilter.kernels.large.flows import STRIDE, Combination, Workspace, degree, flow, hermite
from mpsfilter.kernels.large.vectors import StripMaps, add, apply, clear, dot, normalise, put, weigh

#: For each channel, the terms of a series may be this many times the density of pure noise.
_STRONG = 1e3

#: In units of the noise, a signal's tails end so far beyond its mean.
TAIL = 9

#: A weight below this is about to underflow.
_LEAST = 1e-290


def _none(axes: int, kind: type = float) -> Array:
    return given(np.zeros((0,) * axes, kind))


class Readings(NamedTuple):
    """Waits, if the generator has no variables, or else bins with one variable for each channel.

    The generator of a bin is G, and then the parts of the C.
    """

    circle: Combination  # the same generator for j = −iq, on a real and an imaginary part
    y: Array  # scratch for the centred signal
    hermites: Array  # and for its polynomials, in the shape of the generator's ratios
    codes: Array
    operators: Array  # for each code, those of the generator, and then that of a click or −1
    values: Array  # (events, 1 or channels): the wait, or the signal
    factors: Array = _none(2)  # (bins, parts of the C)
    drifts: Array = _none(3)  # (bins, jets, channels): the slopes of the signal, if it has any
    fine: Array = _none(1, bool)  # (bins,): whether a glitch follows, which rests on tiny parts
    nodes: Array = _none(2)  # (·, channels): the q of the Fourier integral, unless too many
    shares: Array = _none(1)  # their weights
    spreads: Array = _none(1)  # (channels,): bounds on the C
    tolerance: float = 0.0
    floor: float = 0.0  # a bin's density must be this many times the size of its terms
    slices: Array = _none(2)  # a time, the first of some maps to apply instead or −1, and factors
    ranges: Array = _none(3, int)  # (events, 3, 2): the slices of each event, in three parts
    shared: int = 1  # the second part goes round so many first slices


@kernel
def follow(
    maps: StripMaps, generator: Combination, room: Workspace, events: Readings, owners: Array,
    offsets: Array, states: Array, path: Array, sums: Array,
) -> bool:  # fmt: skip
    """Do as `products.multiply` does. Return whether every series had room for its terms."""
    state, complete = room.x[0], True
    for piece in range(len(owners)):
        logs = sums[piece]
        put(state, 1.0, states[owners[piece]])
        if len(path):
            put(path[piece], 1.0, state)
        for event in range(offsets[piece], offsets[piece + 1]):
            own = events.operators[events.codes[event]]
            for s in range(len(generator.operators)):
                generator.operators[s] = own[s]
            if len(events.y):
                complete &= _bin(maps, generator, room, events, event, logs)
            else:
                if len(events.ranges):
                    _in_slices(maps, generator, room, events, event, (1, 1, 0.0), logs)
                _wait(maps, generator, room, events.values[event, 0], own[-1], logs)
            if logs[0] == -math.inf or room.stop[0]:
                break
        if logs[0] > -math.inf:
            put(states[owners[piece]], 1.0, state)
    return complete


@outlined
def _in_slices(
    maps: StripMaps, generator: Combination, room: Workspace, events: Readings, event: int,
    how: tuple[int, int, float], logs: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Do what `flow` does, for a count, a number of pieces in unit time and a tolerance."""
    (count, pieces, tolerance) = how
    complete = True
    total = room.terms[0, 0]
    image = room.terms[1, 0]
    for part in range(3):
        for place in range(events.ranges[event, part, 0], events.ranges[event, part, 1]):
            row = events.slices[place % events.shared if part == 1 else place]
            for s in range(len(generator.factors)):
                generator.factors[s] = row[2 + s]
            for m in range(count if row[1] >= 0 else 0):
                clear(total)
                for s in range(len(row) - 2):
                    if row[2 + s]:
                        apply(maps, int(row[1]) + s, room.x[m], image)
                        add(total, row[2 + s], image)
                put(room.x[m], 1.0, total)
            if not len(events.y):
                _wait(maps, generator, room, row[0], -1, logs)
            for _ in range(steps := math.ceil(pieces * row[0]) if len(events.y) else 0):
                count, fits = flow(maps, generator, room, count, row[0] / steps, tolerance)
                complete &= fits
            if room.stop[0] or logs[0] == -math.inf:
                return count, complete
    return count, complete


@inlined
def _over_bin(
    maps: StripMaps, generator: Combination, room: Workspace, events: Readings, event: int,
    how: tuple[int, int, float], logs: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Do the same for any bin."""
    if len(events.ranges):
        return _in_slices(maps, generator, room, events, event, how, logs)
    (count, pieces, tolerance), complete = how, True
    for _ in range(pieces):
        count, complete = flow(maps, generator, room, count, 1 / pieces, tolerance)
    return count, complete


@outlined
def _wait(
    maps: StripMaps, generator: Combination, room: Workspace, wait: float, click: int, logs: Array
) -> None:
    """Wait, and click. Once the state has settled, each further step only adds to the logs."""
    state, other, gain, rate = room.x[0], room.spare[0], room.gain, 0.0
    for s in range(len(generator.factors)):
        rate += abs(generator.factors[s]) * maps.norms[generator.operators[s], 0]
    steps = math.ceil(wait * rate / STRIDE * (1 + 1e-12))
    steps = left = max(steps, int(wait > 0))
    while left and logs[0] > -math.inf and not room.stop[0]:
        put(other, 1.0, state)
        flow(maps, generator, room, 1, wait / steps, 0.0)
        for j in range(len(gain)):
            gain[j] = 0.0
        normalise(state, state, maps.diagonal, _LEAST, gain)
        taken = left if left > 1 and _has_settled(state, other) else 1
        for j in range(len(gain)):
            logs[j] += taken * gain[j]
        left -= taken
    if click >= 0:
        apply(maps, click, state, other)
    normalise(state, other if click >= 0 else state, maps.diagonal, _LEAST, logs)


@inlined
def _has_settled(now: Array, before: Array) -> bool:
    """Say whether a step has changed nothing. A later click may rest on the least entry."""
    for i in range(now.shape[1]):
        if abs(now[0, i] - before[0, i]) > 1e-13 * abs(now[0, i]) + _LEAST:
            return False
    add(before, -1.0, now)
    for j in range(len(now)):
        if dot(before[j], before[j]) > 4e-16**2 * dot(now[j], now[j]):
            return False
    return True


@inlined
def _bin(
    maps: StripMaps,
    generator: Combination,
    room: Workspace,
    events: Readings,
    event: int,
    logs: Array,
) -> bool:
    """Take a bin, and say if its series had room.

    An unlikely one rests on small parts of the state, so it is done again more finely.
    """
    before, after = room.spare[0], room.spare[1]
    put(before, 1.0, room.x[0])
    log = _centre(maps, generator, room, events, event)
    tolerance = events.tolerance * (1e-8 if events.fine[event] and log > -20 else 1)
    for _ in range(2):
        put(room.x[0], 1.0, before)
        count, complete = _over_bin(maps, generator, room, events, event, (1, 1, tolerance), logs)
        scale = _hermite_sum(generator, room.x, count, events, after)
        weak = complete and scale * math.exp(log) < _STRONG ** min(len(events.y), 2)
        if not weak and len(events.nodes):
            _fourier_sum(maps, room, events, event, logs)
            scale, complete, log = 1.0, True, 0.0
            break
        size = weigh(after[0], after[0], maps.diagonal) / scale
        if not (complete and size < 1e-3):
            break
        tolerance *= max(size, events.floor)
    logs[0] += log
    normalise(room.x[0], after, maps.diagonal, events.floor * scale if complete else math.inf, logs)
    return complete


@inlined
def _centre(
    maps: StripMaps, generator: Combination, room: Workspace, events: Readings, event: int
) -> float:
    """Take the mean ``Tr C_v ρ`` from each C_v, and from the signal to leave y. Return log φ(y).

    A slope of the signal is taken from C_v too, and is shared out among its parts.
    """
    (operators, variables, factors, ratios, _, _), image, log = generator, room.spare[1, :1], 0.0
    for v in range(len(events.y)):
        y, squares = events.values[event, v], 0.0
        for s in range(1, len(operators)):
            squares += (
                (variables[s] == v) * events.factors[event, s - 1] * events.factors[event, s - 1]
            )
        for s in range(len(operators)):
            if variables[s] == v:
                shift = maps.shifts[operators[s]]
                shift[0], factors[s] = 0.0, events.factors[event, s - 1]
                apply(maps, operators[s], room.x[0], image)
                shift[0] = -weigh(image, image, maps.diagonal)
                y += factors[s] * shift[0]
                for j in range(1, len(shift) if len(events.drifts) else 0):
                    shift[j] = -factors[s] / squares * events.drifts[event, j, v]
        events.y[v], log = y, log - (y * y + math.log(2 * math.pi)) / 2
        for p in range(ratios.shape[1]):  # their product bounds |He(y)|, which turns at p = y²/4
            ratios[v, p] = math.sqrt(min(y * y, 1e50) * (4 * p <= y * y) + p + 1)
    return log


@inlined
def _hermite_sum(
    generator: Combination, x: Array, count: int, events: Readings, out: Array
) -> float:
    """Set ``out = Σ_m He_m(y) x_m``, and return the size of its terms."""
    top, scale = degree(generator, count - 1, len(events.y)), 0.0
    for v in range(len(events.y)):
        hermite(events.y[v], generator.ratios[v], events.hermites[v, : top + 1])
    clear(out)
    for m in range(count):
        weight = 1.0
        for v in range(len(events.y)):
            weight *= events.hermites[v, generator.powers[m, v]]
        add(out, weight, x[m])
        scale += abs(weight) * math.sqrt(dot(x[m, 0], x[m, 0]))
    return scale


@inlined
def _fourier_sum(
    maps: StripMaps, room: Workspace, events: Readings, event: int, logs: Array
) -> None:
    """Take the first spare ρ to ``Re Σ_q share exp(iq·signal) exp(G − iq·C) ρ`` in the second.

    Here nothing is centred.
    """
    signal, state, out = events.values[event], room.spare[0], room.spare[1]
    circle, real, imaginary = events.circle, room.x[0], room.x[1]
    clear(out)
    for operator in circle.operators:
        maps.shifts[operator, 0] = 0.0
    for node in range(len(events.nodes)):
        share, phase, turn = events.shares[node], 0.0, 0.0
        for v, q in enumerate(events.nodes[node]):
            if abs(signal[v]) > events.spreads[v] + TAIL or room.stop[0]:
                return
            circle.ratios[v, 0], circle.ratios[v, 1] = -q, q
            phase, turn = phase + q * signal[v], turn + abs(q) * events.spreads[v]
        put(real, 1.0, state)
        clear(imaginary)
        pieces = math.ceil(turn / 3) + 1
        tolerance = min(1e-3 * events.tolerance * events.shares[0] / share, 1e-4)
        _over_bin(maps, circle, room, events, event, (2, pieces, tolerance), logs)
        add(out, share * math.cos(phase), real)
        add(out, -share * math.sin(phase), imaginary)
