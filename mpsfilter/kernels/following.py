"""Follow the waits or the bins of a record, by `flows`."""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, kernel
from mpsfilter.kernels.flows import (
    BLOCK,
    SPARE,
    STRIDE,
    VALUE,
    Generator,
    Operators,
    Room,
    apply,
    dot,
    flow,
    put,
    slot,
)
from mpsfilter.kernels.quads import entry

#: A series whose terms are this many times the density of pure noise has lost too many digits.
_STRONG = 1e3

#: The widest range of signals that is integrated over, in units of the noise.
_WIDEST = 2000


class Events(NamedTuple):
    """Waits, if the generator has no variables, or else bins with one variable for each channel.

    The generator of a bin is G, then the parts of the C, and then the identity for each channel.
    """

    codes: Array
    operators: Array  # for each code, those of the generator, and then that of a click or −1
    values: Array  # (events, 1 or channels): the wait, or x
    factors: Array  # (events, parts of the C), or no rows if all are 1
    drifts: Array  # (events, jets, channels): the slopes of x, or no rows if all are 0
    tolerance: float  # of a bin
    floor: float  # a bin's density must be this many times the size of its terms
    circle: Generator  # the same generator, for a variable whose square is negative


@kernel
def follow(
    maps: Operators, generator: Generator, room: Room, events: Events, owners: Array,
    offsets: Array, states: Array, path: Array, sums: Array, logs: Array,
) -> bool:  # fmt: skip
    """Do as `products.multiply` does. Return whether every series had room for its terms.

    ``logs`` is scratch for two jets.
    """
    x, places, complete = room.x, maps.places, True
    for piece in range(len(owners)):
        state = states[owners[piece]]
        for j in range(maps.jets):
            for i in range(len(places)):
                x[BLOCK + j * maps.size + places[i]] = state[j, i]
                if len(path):
                    path[piece, j, i] = state[j, i]
        for event in range(offsets[piece], offsets[piece + 1]):
            complete &= _resolve(maps, generator, room, events, event, logs)
            if room.stop[0]:
                return True
            for j in range(maps.jets):
                sums[piece, j] += logs[0, j]
            if logs[0, 0] == -math.inf:
                break
        for j in range(maps.jets if sums[piece, 0] > -math.inf else 0):
            for i in range(len(places)):
                state[j, i] = x[BLOCK + j * maps.size + places[i]]
    return complete


@inlined
def _resolve(
    maps: Operators, generator: Generator, room: Room, events: Events, event: int, logs: Array
) -> bool:
    """Take one event, and say if its series had room."""
    own = events.operators[events.codes[event]]
    for s in range(len(generator.operators)):
        generator.operators[s] = own[s]
    if len(generator.ratios):
        return _resolve_bin(maps, generator, room, events, event, logs)
    _wait(maps, generator, room, events.values[event, 0], own[-1], logs)
    return True


@inlined
def _resolve_bin(
    maps: Operators, generator: Generator, room: Room, events: Events, event: int, logs: Array
) -> bool:
    """An unlikely bin rests on small parts of the state, so it is done again more finely."""
    length, tolerance, last = maps.jets * maps.size, events.tolerance, False
    put(room.x, slot(maps, 0, SPARE), 1.0, BLOCK, length, False)
    while True:
        put(room.x, BLOCK, 1.0, slot(maps, 0, SPARE), length, False)
        for j in range(maps.jets):
            logs[0, j] = 0.0
        scale, complete = _bin(maps, generator, room, events, event, tolerance, logs)
        weak = scale * math.exp(logs[0, 0]) < _STRONG
        if len(generator.ratios) == 1 and not (complete and weak):
            scale, complete, last, logs[0, 0] = 1.0, True, True, 0.0
            _integrate(maps, events.circle, room, events, event)
        size = _normalise(maps, room.x, logs) / scale
        if last or not (complete and size < 1e-3):
            break
        tolerance, last = tolerance * max(size, events.floor), True
    if not (complete and size > events.floor):
        logs[0, 0] = -math.inf
    return complete


@inlined
def _wait(
    maps: Operators, generator: Generator, room: Room, wait: float, click: int, logs: Array
) -> None:
    """Wait, and click. Once the state has settled, the rest of the wait only adds to the logs."""
    x, length, before = room.x, maps.jets * maps.size, slot(maps, 1, VALUE)
    steps = math.ceil(wait * maps.norms[generator.operators[0] * maps.jets] / STRIDE * (1 + 1e-12))
    steps = max(steps, wait > 0)
    for j in range(maps.jets):
        logs[0, j] = 0.0
    for done in range(1, steps + 1):
        put(x, before, 1.0, BLOCK, length, False)
        flow(maps, generator, room, 1, wait / steps, 0.0)
        if not _normalise(maps, x, logs) > 0 or room.stop[0] or done == steps:
            break
        if _has_settled(maps, x, before):
            for j in range(maps.jets):
                logs[0, j] += (steps - done) * logs[1, j]
            break
    if click >= 0:
        put(x, before, 1.0, BLOCK, length, False)
        apply(maps, room, click, 1.0, (before, BLOCK), maps.size)
    _normalise(maps, x, logs)


@inlined
def _has_settled(maps: Operators, x: Array, before: int) -> bool:
    """Say whether a step has changed nothing. A later click may rest on the least entry."""
    for i in range(maps.size):
        now = entry(x, BLOCK + i)
        if abs(now - entry(x, before + i)) > 1e-13 * abs(now) + 1e-290:
            return False
    put(x, before, -1.0, BLOCK, maps.jets * maps.size, True)
    for at in range(0, maps.jets * maps.size, maps.size):
        change = dot(x, before + at, before + at, maps.size)
        if change > 4e-16**2 * dot(x, BLOCK + at, BLOCK + at, maps.size):
            return False
    return True


@inlined
def _bin(
    maps: Operators, generator: Generator, room: Room, events: Events, event: int,
    tolerance: float, logs: Array,
) -> tuple[float, bool]:  # fmt: skip
    """Sum the Hermite series about the state's own mean signal. Return the size of its terms."""
    (operators, variables, factors, ratios, _, _), x, size = generator, room.x, maps.size
    channels, scratch, length = len(ratios), slot(maps, 0, 1), maps.jets * size
    centres = factors[len(factors) - channels :]  # with their signs changed
    for c in range(channels):
        centres[c] = 0.0
    for s in range(1, len(factors) - channels):
        factors[s] = events.factors[event, s - 1] if len(events.factors) else 1.0
        apply(maps, room, operators[s], factors[s], (BLOCK, scratch), maps.traced)
        centres[variables[s]] -= _weigh(maps, x, scratch)
    for c in range(channels):
        y = events.values[event, c] + centres[c]
        logs[0, 0] -= (y * y + math.log(2 * math.pi)) / 2
        for p in range(ratios.shape[1]):  # their product bounds |He(y)|, which turns at p = y²/4
            ratios[c, p] = math.sqrt(min(y * y, 1e50) * (4 * p <= y * y) + p + 1)
    count, complete = flow(maps, generator, room, 1, 1.0, tolerance)
    sizes = 0.0
    for m in range(count):
        at, weight = slot(maps, m, VALUE), _hermite(generator, events, event, m, -1)
        sizes += abs(weight) * math.sqrt(dot(x, at, at, size))
        put(x, scratch, weight, at, length, m > 0)
        for c in range(channels if len(events.drifts) else 0):
            weight = _hermite(generator, events, event, m, c)
            for j in range(1, maps.jets):
                put(x, scratch + j * size, -weight * events.drifts[event, j, c], at, size, True)
    put(x, BLOCK, 1.0 if complete else 0.0, scratch, length, False)
    return sizes, complete


@inlined
def _integrate(maps: Operators, circle: Generator, room: Room, events: Events, event: int) -> None:
    """Do as `Fourier` does, for one channel whose series has failed. The state is in the spare.

    At each node j = −iq, so there are two coefficients: the real part and the imaginary part.
    """
    x, size, length, total = room.x, maps.size, maps.jets * maps.size, slot(maps, 1, SPARE)
    spread, y = room.bounds[1], events.values[event, 0] + circle.factors[-1]
    step, second = math.pi / (spread + 9), slot(maps, 1, VALUE)
    put(x, total, 0.0, slot(maps, 0, SPARE), length, False)
    for node in range(math.ceil(8.7 / step) if abs(y) < spread + 9 < _WIDEST else 0):
        q, count = node * step, 1
        circle.ratios[0, 0], circle.ratios[0, 1], normal = -q, q, math.exp(-q * q / 2)
        put(x, BLOCK, 1.0, slot(maps, 0, SPARE), length, False)
        put(x, second, 0.0, BLOCK, length, False)
        pieces = math.ceil(q * spread / 3) + 1
        tolerance = min(1e-3 * events.tolerance / normal, 1e-4)
        for _ in range(pieces):
            count = flow(maps, circle, room, count, 1 / pieces, tolerance)[0]
            if room.stop[0]:
                return
        share = normal * step / math.pi / (1 if node else 2)
        cosine, sine = share * math.cos(q * y), share * math.sin(q * y)
        for at, weight, slope in ((BLOCK, cosine, -q * sine), (second, -sine, -q * cosine)):
            put(x, total, weight, at, length, True)
            for j in range(1, maps.jets if len(events.drifts) else 0):
                put(x, total + j * size, slope * events.drifts[event, j, 0], at, size, True)
    put(x, BLOCK, 1.0, total, length, False)


@inlined
def _hermite(generator: Generator, events: Events, event: int, term: int, lowered: int) -> float:
    """Return what `hermite_weights` does, over the weight that the term is held with."""
    channels, product = len(generator.ratios), 1.0
    for c in range(channels):
        y = events.values[event, c] + generator.factors[len(generator.factors) - channels + c]
        before, value, power = 0.0, 1.0, generator.powers[term, c]
        for p in range(power + (c == lowered)):
            shrink = 1 / generator.ratios[c, p] if p < power else 1.0
            before, value = shrink * value, shrink * (y * value - p * before)
        product *= value
    return product


@inlined
def _weigh(maps: Operators, x: Array, at: int) -> float:
    """Return the trace of a vector or, for kets, its product with the state."""
    trace = 0.0
    for i in range(at, at + maps.traced):
        trace += entry(x, i)
    return trace if maps.traced else dot(x, BLOCK, at, maps.size)


@inlined
def _normalise(maps: Operators, x: Array, logs: Array) -> float:
    """Return the state's weight. Set ``logs[1]`` to the jet of its log, and add to ``logs[0]``."""
    weight = _weigh(maps, x, BLOCK)
    if not weight > 1e-290:
        logs[0, 0] = logs[1, 0] = -math.inf
        return 0.0
    logs[1, 0] = math.log(weight)
    for j in range(1, maps.jets):
        share = _weigh(maps, x, BLOCK + j * maps.size) / weight
        logs[1, j] = share * (1 if maps.traced else 2)
        put(x, BLOCK + j * maps.size, -share, BLOCK, maps.size, True)
    for j in range(maps.jets):
        logs[0, j] += logs[1, j]
    factor = 1 / (weight if maps.traced else math.sqrt(weight))
    put(x, BLOCK, factor, BLOCK, maps.jets * maps.size, False)
    return weight
