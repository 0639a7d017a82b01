"""Draw the currents of a large system exactly, though only a ket is carried.

A bin's signal is a quadrature of one mode of the output: the one that is flat over the bin. Let
all the other modes be counted, and forget the counts. Until one clicks, the system and the flat
mode so far are in the state ``exp(t (A + Σ j_v L_v)) ψ``, where ``j^m`` stands for ``√(m!/t^m)``
times the state of m photons. A click applies ``L_v − b_v/√t``, where b takes a photon from the flat
mode, or for an unobserved jump just L. Only the change of the field within a bin makes the other
modes click, so in a short one they seldom do.

Every L is first displaced by its mean, which changes no statistics and leaves few photons.
"""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, kernel, outlined
from mpsfilter.kernels.diffusion import quantile
from mpsfilter.kernels.flows import (
    BLOCK,
    SPARE,
    VALUE,
    Generator,
    Operators,
    Room,
    apply,
    dot,
    flow,
    higher,
    put,
    slot,
)
from mpsfilter.kernels.quads import fused, load, spread, store
from mpsfilter.kernels.random import uniform_at

#: What a dropped term may add to an amplitude, and the error in the chance of a click.
ACCURACY = 1e-12

#: A displacement is kept while what it misses adds fewer photons than this.
_ASTRAY = 1e-6

#: Draws for the signal count up from 0, and those for clicks and for added noise from these.
_CLICKS, _NOISE = 1 << 61, 1 << 62


class Emitter(NamedTuple):
    """A system. Operator 1 is the displaced A, and the rest the displaced jumps, the watched first.

    Their strips are sums of those here.
    """

    drift: Array  # (2 + 2 jumps, ·): A, L and iL for each jump, and 1
    jumps: Array  # (4, ·): L, iL, 1 and i, for one jump after another
    norms: Array  # of A, and of each L
    turns: Array  # (bins or 1, channels): what multiplies each watched L
    efficiencies: Array  # (channels,)
    time: float  # that of one part of a bin
    parts: int


@kernel
def draw_unravelled(
    maps: Operators, generator: Generator, room: Room, emitter: Emitter, keys: Array,
    kets: Array, out: Array, means: Array, polynomial: Array,
) -> None:  # fmt: skip
    """Set ``out``, ``(runs, channels, bins)``, to the signal in units of its noise.

    ``means`` is scratch for each jump, and ``polynomial`` for twice the degree.
    """
    x, channels, share = room.x, out.shape[1], emitter.parts**-0.5
    for run in range(len(keys)):
        key, draw, clicks = keys[run], 0, _CLICKS
        for i in range(kets.shape[1]):
            x[BLOCK + maps.places[i]] = kets[run, i]
        for k in range(len(means)):
            means[k] = 0
        for place in range(out.shape[2]):
            turns = emitter.turns[min(place, len(emitter.turns) - 1)]
            for part in range(emitter.parts):
                _displace(maps, room, emitter, turns, means, place + part == 0)
                count, now = 1, 0.0
                while now < emitter.time and not room.stop[0]:
                    chance = uniform_at(key, clicks)
                    count, now = until_jump(maps, generator, room, count, now, emitter.time, chance)
                    if now < emitter.time:
                        apply_jump(maps, generator, room, count, now, uniform_at(key, clicks + 1))
                    clicks += 2
                if room.stop[0]:
                    return
                for v in range(channels):
                    y = _measured(maps, generator, x, count, v, polynomial, uniform_at(key, draw))
                    y += 2 * (turns[v] * means[v]).real * math.sqrt(emitter.time)
                    out[run, v, place] += share * math.sqrt(emitter.efficiencies[v]) * y
                    draw += 1
                put(x, BLOCK, dot(x, BLOCK, BLOCK, maps.size) ** -0.5, BLOCK, maps.size, False)
            for v in range(channels):  # losing a share of the light only adds noise
                if emitter.efficiencies[v] < 1:
                    polynomial[0], polynomial[1], polynomial[2] = 1.0, 0.0, 0.0
                    noise = quantile(polynomial[:3], uniform_at(key, _NOISE + draw + v))
                    out[run, v, place] += math.sqrt(1 - emitter.efficiencies[v]) * noise


@inlined
def _displace(
    maps: Operators, room: Room, emitter: Emitter, turns: Array, means: Array, first: bool
) -> None:
    """Make the jumps ``turn (L − α)``, and A into ``A + ᾱL − |α|²/2``, where α is the mean of L."""
    x, half, image, moved = room.x, maps.size // 2, slot(maps, 0, SPARE), first
    for k in range(len(means)):
        turn = turns[k] if k < len(turns) else 1 + 0j
        if first or len(emitter.turns) > 1:
            _set_jump(maps, emitter, k, turn, means[k])
        apply(maps, room, 2 + k, 1.0, (BLOCK, image), maps.size)
        real = dot(x, BLOCK, image, maps.size)
        imaginary = dot(x, BLOCK, image + half, half) - dot(x, BLOCK + half, image, half)
        if (real * real + imaginary * imaginary) * emitter.time > _ASTRAY:
            means[k], moved = means[k] + complex(real, imaginary) * turn.conjugate(), True
            _set_jump(maps, emitter, k, turn, means[k])
    if moved:
        _set_drift(maps, emitter, means)


@inlined
def _set_jump(maps: Operators, emitter: Emitter, k: int, turn: complex, mean: complex) -> None:
    start, end = BLOCK * maps.starts[2 + k, 0], BLOCK * maps.starts[2 + k, -1]
    at, centre = start - BLOCK * maps.starts[2, 0], -turn * mean
    for j, factor in enumerate((turn.real, turn.imag, centre.real, centre.imag)):
        _blend(maps.values, start, end - start, factor, emitter.jumps[j], at, j > 0)
    maps.norms[2 + k] = emitter.norms[1 + k] + abs(mean)


@inlined
def _set_drift(maps: Operators, emitter: Emitter, means: Array) -> None:
    start, length, maps.norms[1] = BLOCK * maps.starts[1, 0], emitter.drift.shape[1], 0.0
    shift = 0.0
    for j in range(len(emitter.drift)):
        k, factor, norm = (j - 1) // 2, 1.0, emitter.norms[0]
        if j == len(emitter.drift) - 1:
            factor, norm = -shift, 1.0
        elif j:
            factor, norm = means[k].real if j % 2 else -means[k].imag, emitter.norms[1 + k]
            shift += factor * factor / 2
        _blend(maps.values, start, length, factor, emitter.drift[j], 0, j > 0)
        maps.norms[1] += abs(factor) * norm


@inlined
def _blend(
    values: Array, start: int, length: int, factor: float, part: Array, at: int, adding: bool
) -> None:
    for i in range(0, length if factor != 0 or not adding else 0, 4):
        before = load(values, start + i) if adding else spread(0)
        store(values, start + i, fused(spread(factor), load(part, at + i), before))


@outlined
def until_jump(
    maps: Operators, generator: Generator, room: Room, count: int, now: float, end: float,
    chance: float,
) -> tuple[int, float]:  # fmt: skip
    """Go on until the weight has fallen to ``chance``, or to the end. Return the terms, and when.

    The root is found by false position (the Illinois rule), always flowing forward from below.
    """
    x, size, level = room.x, maps.size, math.log(chance)
    low, high, above, below, last = now, end, -level, 0.0, 0
    time, kept, saving = end, count, True
    for _ in range(200):
        for m in range(kept):
            value, spare = slot(maps, m, VALUE), slot(maps, m, SPARE)
            if saving:
                put(x, spare, 1.0, value, size, False)
            if not saving or m:  # the flat mode grows longer
                degree = 0
                for v in range(len(generator.ratios)):
                    degree += generator.powers[m, v]
                put(x, value, (low / time) ** (degree / 2), spare, size, False)
        if len(generator.ratios) and generator.ratios[0, 0] != math.sqrt(1 / time):
            for v in range(len(generator.ratios)):
                for p in range(generator.ratios.shape[1]):
                    generator.ratios[v, p] = math.sqrt((p + 1) / time)
        count, weight = flow(maps, generator, room, kept, time - low, ACCURACY)[0], 0.0
        for m in range(count):
            weight += dot(x, slot(maps, m, VALUE), slot(maps, m, VALUE), size)
        if (weight > chance and time == end) or room.stop[0]:
            break
        excess = math.log(weight) - level
        if abs(excess) < ACCURACY or high - low < 1e-15 * high:
            break
        saving = excess > 0
        if saving:
            low, above, kept, below, last = time, excess, count, below / (1 + (last > 0)), 1
        else:
            high, below, above, last = time, excess, above / (1 + (last < 0)), -1
        time = low + (high - low) * above / (above - below)
    return count, time


@outlined
def apply_jump(
    maps: Operators, generator: Generator, room: Room, count: int, now: float, uniform: float
) -> int:
    """Draw a jump, apply it and normalise. Return its number, or −1 if none is possible."""
    x, size, chosen, total, best = room.x, maps.size, -1, 0.0, 0.0
    for k in range(len(maps.norms) - 2):
        weight = 0.0
        for m in range(count):
            image = slot(maps, m, 1)
            apply(maps, room, 2 + k, 1.0, (slot(maps, m, VALUE), image), size)
            above = higher(generator, m, k) if k < len(generator.ratios) else count
            if above < count:
                lowering = math.sqrt((generator.powers[m, k] + 1) / now)
                put(x, image, -lowering, slot(maps, above, VALUE), size, True)
            weight += dot(x, image, image, size)
        total += weight
        if uniform * total < weight:  # it replaces the choice so far, and the number is stretched
            chosen, best, uniform = k, weight, uniform * total / weight
            for m in range(count):
                put(x, slot(maps, m, 2), 1.0, slot(maps, m, 1), size, False)
        elif total > weight:
            uniform = (uniform * total - weight) / (total - weight)
    for m in range(count if chosen >= 0 else 0):
        put(x, slot(maps, m, VALUE), best**-0.5, slot(maps, m, 2), size, False)
    return chosen


@inlined
def _measured(
    maps: Operators, generator: Generator, x: Array, count: int, v: int, polynomial: Array,
    uniform: float,
) -> float:  # fmt: skip
    """Draw the quadrature of flat mode v, and leave what remains in the terms that lack it.

    The wave function of m photons is ``√φ He_m / √m!``, and the density is in Hermite polynomials
    too, since ``He_a He_b = Σ_r r! C(a, r) C(b, r) He_{a+b−2r}``.
    """
    degree = 2
    for order in range(3):
        polynomial[order] = 0.0
    for base in range(count):
        first, a, root_a = base if _is_base(generator, base, v) else count, 0, 1.0
        while first < count:
            second, b, root_b = first, a, root_a
            while second < count:
                while degree < a + b:
                    degree += 1
                    polynomial[degree] = 0.0
                share = dot(x, slot(maps, first, VALUE), slot(maps, second, VALUE), maps.size)
                share *= (1 + (a < b)) / (root_a * root_b)
                for r in range(a + 1):
                    polynomial[a + b - 2 * r] += share
                    share *= (a - r) * (b - r) / (r + 1)
                second, b, root_b = higher(generator, second, v), b + 1, root_b * math.sqrt(b + 1)
            first, a, root_a = higher(generator, first, v), a + 1, root_a * math.sqrt(a + 1)
    y = quantile(polynomial[: degree + 1], uniform)
    for base in range(count):
        term = higher(generator, base, v) if _is_base(generator, base, v) else count
        before, value, a = 1.0, y, 1
        while term < count:
            put(x, slot(maps, base, VALUE), value, slot(maps, term, VALUE), maps.size, True)
            before, value = value, (y * value - math.sqrt(a) * before) / math.sqrt(a + 1)
            term, a = higher(generator, term, v), a + 1
    return y


@inlined
def _is_base(generator: Generator, term: int, v: int) -> bool:
    """Say whether a term has no photon in this mode, nor in those that were measured before."""
    photons = 0
    for w in range(v + 1):
        photons += generator.powers[term, w]
    return photons == 0
