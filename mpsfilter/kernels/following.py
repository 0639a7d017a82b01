"""Follow the waits or the bins of a record, by `flows`. The state is ``room.x[0]``.

A wait t takes it to ``exp(t G) ρ``. A bin applies the map K of `filtering.expansions`, by either
of the two formulas there, with the signal and each C centred on the state's own mean signal.
"""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, kernel
from mpsfilter.kernels.flows import STRIDE, Generator, Room, flow, hermite
from mpsfilter.kernels.vectors import Operators, add, apply, clear, dot, normalise, put, weigh

#: For each channel, the terms of a series may be this many times the density of pure noise.
_STRONG = 1e3

#: In units of the noise: the tails of the signal end here, and so do those of its transform.
_TAIL = 8.7

#: The widest range of signals that is integrated over, for one channel.
_WIDEST = 2000

#: A weight below this is about to underflow.
_LEAST = 1e-290


class Events(NamedTuple):
    """Waits, if the generator has no variables, or else bins with one variable for each channel.

    The generator of a bin is G, and then the parts of the C.
    """

    codes: Array
    operators: Array  # for each code, those of the generator, and then that of a click or −1
    values: Array  # (events, 1 or channels): the wait, or the signal
    factors: Array  # (events, parts of the C), or no rows if all are 1
    drifts: Array  # (events, jets, channels): the slopes of the signal, or no rows if all are 0
    fine: Array  # (bins,): whether a glitch follows, which will rest on tiny parts of the state
    tolerance: float  # of a bin
    floor: float  # a bin's density must be this many times the size of its terms
    circle: Generator  # the same generator for j = −iq, on a real and an imaginary part
    y: Array  # scratch for the centred signal
    hermites: Array  # and for its polynomials, in the shape of the generator's ratios


@kernel
def follow(
    maps: Operators, generator: Generator, room: Room, events: Events, owners: Array,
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
                _wait(maps, generator, room, events.values[event, 0], own[-1], logs)
            if logs[0] == -math.inf or room.stop[0]:
                break
        if logs[0] > -math.inf:
            put(states[owners[piece]], 1.0, state)
    return complete


@inlined
def _wait(
    maps: Operators, generator: Generator, room: Room, wait: float, click: int, logs: Array
) -> None:
    """Wait, and click. Once the state has settled, each further step only adds to the logs."""
    state, other, gain = room.x[0], room.spare[0], room.gain
    steps = math.ceil(wait * maps.norms[generator.operators[0], 0] / STRIDE * (1 + 1e-12))
    steps = left = max(steps, wait > 0)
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
    maps: Operators, generator: Generator, room: Room, events: Events, event: int, logs: Array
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
        count, complete = flow(maps, generator, room, 1, 1.0, tolerance)
        scale = _hermite_sum(generator, room.x, count, events, event, after)
        weak = complete and scale * math.exp(log) < _STRONG ** min(len(events.y), 2)
        if not weak and _fourier_sum(maps, room, events, event, before, after):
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
def _centre(maps: Operators, generator: Generator, room: Room, events: Events, event: int) -> float:
    """Take the mean ``Tr C_v ρ`` from each C_v, and from the signal to leave y. Return log φ(y)."""
    (operators, variables, factors, shifts, ratios, _, _), image = generator, room.spare[1, :1]
    log = 0.0
    for v in range(len(events.y)):
        y = events.values[event, v]
        for s in range(len(operators)):
            if variables[s] == v:
                apply(maps, operators[s], room.x[0], image)
                factors[s] = events.factors[event, s - 1] if len(events.factors) else 1.0
                shifts[s] = -weigh(image, image, maps.diagonal)
                y += factors[s] * shifts[s]
        events.y[v], log = y, log - (y * y + math.log(2 * math.pi)) / 2
        for p in range(ratios.shape[1]):  # their product bounds |He(y)|, which turns at p = y²/4
            ratios[v, p] = math.sqrt(min(y * y, 1e50) * (4 * p <= y * y) + p + 1)
    return log


@inlined
def _hermite_sum(
    generator: Generator, x: Array, count: int, events: Events, event: int, out: Array
) -> float:
    """Set ``out = Σ_m He_m(y) x_m``, and return the size of its terms.

    Where the signal has a slope, ``−∂(φ He_m) = φ He_{m+1}`` gives a further part of the jet.
    """
    ratios, powers, channels, scale, top = generator.ratios, generator.powers, len(events.y), 0.0, 2
    for v in range(channels):
        top += powers[count - 1, v]
    for v in range(channels):
        hermite(events.y[v], ratios[v], events.hermites[v, :top])
    clear(out)
    for m in range(count):
        for moved in range(-1, channels if len(events.drifts) else 0):
            weight = 1.0
            for v in range(channels):
                p, he = powers[m, v], events.hermites[v]
                weight *= ratios[v, p] * he[p + 1] if v == moved else he[p]
            if moved < 0:
                add(out, weight, x[m])
                scale += abs(weight) * math.sqrt(dot(x[m, 0], x[m, 0]))
            for j in range(1, len(out) if moved >= 0 else 0):
                add(out[j], -weight * events.drifts[event, j, moved], x[m, 0])
    return scale


@inlined
def _fourier_sum(
    maps: Operators, room: Room, events: Events, event: int, state: Array, out: Array
) -> bool:
    """Set ``out = ∫ dq/2π exp(iq·y − q²/2) exp(G − iq·C) ρ``, unless the nodes are too many.

    The trapezoid rule adds copies of the density, a period apart. Each must end before it reaches
    y. Half of the nodes are the conjugates of the others.
    """
    y, q, real, imaginary = events.y, events.circle.ratios, room.x[0], room.x[1]
    nodes, volume, cell, inside = 1, 1.0, 1.0, True
    for v in range(len(y)):
        volume, inside = (
            volume * (room.bounds[1 + v] + _TAIL),
            inside and abs(y[v]) < room.bounds[1 + v] + _TAIL,
        )
    if not volume < _WIDEST * len(y) * len(y):
        return False
    for v in range(len(y) if inside else 0):
        step, count = _axis(y[v], room.bounds[1 + v])
        nodes, cell = nodes * count, cell * step / (2 * math.pi)
    clear(out)
    for node in range(nodes // 2, nodes if inside else 0):
        rest, square, phase, turn = node, 0.0, 0.0, 0.0
        for v in range(len(y)):
            step, count = _axis(y[v], room.bounds[1 + v])
            rest, q_v = rest // count, step * (rest % count - count // 2)
            square, phase = square + q_v * q_v, phase + q_v * y[v]
            q[v, 0], q[v, 1], turn = -q_v, q_v, turn + abs(q_v) * room.bounds[1 + v]
        if square > _TAIL * _TAIL or room.stop[0]:
            continue
        put(real, 1.0, state)
        clear(imaginary)
        normal, pieces = math.exp(-square / 2), math.ceil(turn / 3) + 1
        for _ in range(pieces):
            flow(
                maps,
                events.circle,
                room,
                2,
                1 / pieces,
                min(1e-3 * events.tolerance / normal, 1e-4),
            )
        share = normal * cell * (2 if square else 1)
        cosine, sine = share * math.cos(phase), share * math.sin(phase)
        add(out, cosine, real)
        add(out, -sine, imaginary)
        for j in range(1, len(out) if len(events.drifts) else 0):
            for v in range(len(y)):
                add(out[j], -sine * q[v, 1] * events.drifts[event, j, v], real[0])
                add(out[j], -cosine * q[v, 1] * events.drifts[event, j, v], imaginary[0])
    return True


@inlined
def _axis(y: float, spread: float) -> tuple[float, int]:
    """Return the step in q and the number of nodes, for a mean signal within ±``spread``."""
    step = 2 * math.pi / (abs(y) + spread + _TAIL)
    return step, 2 * int(_TAIL / step) + 1
