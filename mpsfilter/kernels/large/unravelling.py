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
from mpsfilter.kernels.compiler.compile import inlined, kernel, outlined
from mpsfilter.kernels.large.flows import Combination, Workspace, degree, flow, hermite
from mpsfilter.kernels.large.vectors import StripMaps, add, apply, dot, imaginary_dot, put
from mpsfilter.kernels.random import uniform_at
from mpsfilter.kernels.simd.lanes import abs2
from mpsfilter.kernels.tabulated.diffusion import quantile

#: What a dropped term may add to an amplitude, and the error in the chance of a click.
ACCURACY = 1e-12

#: A displacement is kept while what it misses adds fewer photons than this.
_ASTRAY = 1e-6

#: Draws for the signal count up from 0, and those for clicks and for added noise from these.
_CLICKS, _NOISE = 1 << 61, 1 << 62


class Emitter(NamedTuple):
    """A system. Operator 0 is the displaced A, and the rest the displaced jumps, the watched first.

    Their strips are sums of those here. An axis of 2 has an operator, and then i times it.
    """

    bare: Array  # (2, strips, BLOCK): A and each L, in their places
    i: Array  # (strips, BLOCK): the number i, in the place of each L
    pulls: Array  # (jumps, 2, ·): each L, in the place of A
    norms: Array  # of A, and of each L
    turns: Array  # (bins or 1, channels): what multiplies each watched L
    efficiencies: Array  # (channels,)
    roots: Array  # √1, √2, …
    time: float  # that of one part of a bin
    parts: int


@kernel
def draw_unravelled(
    maps: StripMaps, generator: Combination, room: Workspace, emitter: Emitter, keys: Array,
    kets: Array, out: Array, means: Array, polynomial: Array,
) -> None:  # fmt: skip
    """Set ``out``, ``(runs, channels, bins)``, to the signal in units of its noise.

    ``means`` is scratch for each jump, and ``polynomial`` for twice the degree.
    """
    ket, channels, share = room.x[0], out.shape[1], emitter.parts**-0.5
    for run in range(len(keys)):
        key, draw, clicks = keys[run], 0, _CLICKS
        put(ket, 1.0, kets[run])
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
                    top = _density(generator, room.x, count, v, emitter.roots, polynomial)
                    y = quantile(polynomial[: top + 1], uniform_at(key, draw + v))
                    hermite(y, emitter.roots, polynomial[: top // 2 + 1])
                    _project(generator, room.x, count, v, polynomial)
                    y += 2 * (turns[v] * means[v]).real * math.sqrt(emitter.time)
                    out[run, v, place] += share * math.sqrt(emitter.efficiencies[v]) * y
                put(ket, 1 / math.sqrt(dot(ket, ket)), ket)
                draw += channels
            for v in range(channels):  # losing a share of the light only adds noise
                if emitter.efficiencies[v] < 1:
                    polynomial[0], polynomial[1], polynomial[2] = 1.0, 0.0, 0.0
                    noise = quantile(polynomial[:3], uniform_at(key, _NOISE + draw + v))
                    out[run, v, place] += math.sqrt(1 - emitter.efficiencies[v]) * noise


@inlined
def _displace(
    maps: StripMaps, room: Workspace, emitter: Emitter, turns: Array, means: Array, first: bool
) -> None:
    """Make the jumps ``turn (L − α)``, and A into ``A + ᾱL − |α|²/2``, where α is the mean of L."""
    ket, image, moved, shift = room.x[0], room.spare[0], first, 0.0
    for k in range(len(means)):
        turn = turns[k] if k < len(turns) else 1 + 0j
        if first or len(emitter.turns) > 1:
            _set_operator(maps, emitter, 1 + k, turn, -turn * means[k])
        apply(maps, 1 + k, ket, image)
        real, imaginary = dot(ket, image), imaginary_dot(ket, image)
        if (real * real + imaginary * imaginary) * emitter.time > _ASTRAY:
            means[k], moved = means[k] + complex(real, imaginary) * turn.conjugate(), True
            _set_operator(maps, emitter, 1 + k, turn, -turn * means[k])
        shift += abs2(means[k]) / 2
    if moved:
        _set_operator(maps, emitter, 0, 1 + 0j, complex(-shift))
        strips = maps.values[: maps.starts[0, 0, -1]]
        for k in range(len(means)):
            add(strips, means[k].real, emitter.pulls[k, 0])
            add(strips, -means[k].imag, emitter.pulls[k, 1])
            maps.norms[0, 0] += math.sqrt(abs2(means[k])) * emitter.norms[1 + k]


@inlined
def _set_operator(maps: StripMaps, emitter: Emitter, k: int, turn: complex, shift: complex) -> None:
    """Make operator k the bare one times a phase, plus a number."""
    start, end = maps.starts[k, 0, 0], maps.starts[k, 0, -1]
    strips, maps.shifts[k, 0] = maps.values[start:end], shift.real
    put(strips, turn.real, emitter.bare[0, start:])
    if turn.imag:
        add(strips, turn.imag, emitter.bare[1, start:])
    if shift.imag:
        add(strips, shift.imag, emitter.i[start:])
    maps.norms[k, 0] = emitter.norms[k] + math.sqrt(abs2(shift)) - abs(shift.real)


@outlined
def until_jump(
    maps: StripMaps, generator: Combination, room: Workspace, count: int, now: float, end: float,
    chance: float,
) -> tuple[int, float]:  # fmt: skip
    """Go on until the weight has fallen to ``chance``, or to the end. Return the count, and when.

    The root is found by false position (the Illinois rule), always flowing forward from below.
    """
    x, level = room.x, math.log(chance)
    low, high, above, below, last = now, end, -level, 0.0, 0
    time, kept = end, count
    for _ in range(200):
        if last >= 0:
            put(room.spare[:kept], 1.0, x)
        _lengthen(generator, room, kept, low, time)
        count = flow(maps, generator, room, kept, time - low, ACCURACY)[0]
        weight = dot(x[:count], x)
        if (weight > chance and time == end) or room.stop[0]:
            break
        excess = math.log(weight) - level
        if abs(excess) < ACCURACY or high - low < 1e-15 * high:
            break
        if excess > 0:
            low, above, kept, below, last = time, excess, count, below / (1 + (last > 0)), 1
        else:
            high, below, above, last = time, excess, above / (1 + (last < 0)), -1
        time = low + (high - low) * above / (above - below)
    return count, time


@inlined
def _lengthen(
    generator: Combination, room: Workspace, count: int, then: float, time: float
) -> None:
    """Take the state from the spare, and weight it for flat modes that last until ``time``."""
    ratios = generator.ratios
    for m in range(count):
        photons = degree(generator, m, len(ratios))
        put(room.x[m], (then / time) ** (photons / 2) if photons else 1.0, room.spare[m])
    for v in range(len(ratios) if len(ratios) and ratios[0, 0] != math.sqrt(1 / time) else 0):
        for p in range(ratios.shape[1]):
            ratios[v, p] = math.sqrt((p + 1) / time)


@outlined
def apply_jump(
    maps: StripMaps, generator: Combination, room: Workspace, count: int, now: float, uniform: float
) -> int:
    """Draw a jump, apply it and normalise. Return its number, or −1 if none is possible."""
    x, image, kept, chosen, total = room.x, room.terms[0, :count], room.spare[:count], -1, 0.0
    for k in range(len(maps.norms) - 1):
        for m in range(count):
            apply(maps, 1 + k, x[m], image[m])
            if k < len(generator.ratios) and generator.raised[k, m] < count:
                lowering = math.sqrt((generator.powers[m, k] + 1) / now)
                add(image[m], -lowering, x[generator.raised[k, m]])
        weight = dot(image, image)
        total += weight
        if uniform * total < weight:  # it replaces the choice so far, and the number is stretched
            chosen, uniform = k, uniform * total / weight
            put(kept, 1 / math.sqrt(weight), image)
        elif total > weight:
            uniform = (uniform * total - weight) / (total - weight)
    if chosen >= 0:
        put(x[:count], 1.0, kept)
    return chosen


@inlined
def _density(generator: Combination, x: Array, count: int, v: int, roots: Array, c: Array) -> int:
    """Write the density of the quadrature of mode v as ``φ Σ c_n He_n``, and return the degree.

    The wave function of a photons is ``√φ He_a / √a!``, and
    ``He_a He_b = Σ_r r! C(a, r) C(b, r) He_{a+b−2r}``.
    """
    top = max(2 * degree(generator, count - 1, len(generator.ratios)), 2)
    for n in range(top + 1):
        c[n] = 0.0
    for first in range(count):
        if degree(generator, first, v):  # the earlier modes have been measured, and are empty
            continue
        a = b = generator.powers[first, v]
        second, norm = first, 1.0
        for p in range(a):
            norm *= p + 1
        while second < count:
            share = (1 + (a < b)) * dot(x[first], x[second]) / norm
            for r in range(a + 1):
                c[a + b - 2 * r] += share
                share *= (a - r) * (b - r) / (r + 1)
            second, b, norm = generator.raised[v, second], b + 1, norm * roots[b]
    return top


@inlined
def _project(generator: Combination, x: Array, count: int, v: int, wave: Array) -> None:
    """Sum over the photons of mode v, with these values of their wave functions, and empty it."""
    for base in range(count):
        m = count if degree(generator, base, v + 1) else generator.raised[v, base]
        while m < count:
            add(x[base], wave[generator.powers[m, v]], x[m])
            m = generator.raised[v, m]
