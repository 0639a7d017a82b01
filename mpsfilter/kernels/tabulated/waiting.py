"""Draw clicks, by finding the time at which the chance of no click falls to a uniform number.

Time is counted in ticks. The whole ticks are found bit by bit, and the fraction that is left is the
root of a Taylor polynomial. A dead detector clicks like a live one, but nobody is told.
"""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.large.flows import STRIDE, Combination, Workspace
from mpsfilter.kernels.large.unravelling import apply_jump, until_jump
from mpsfilter.kernels.large.vectors import StripMaps, dot
from mpsfilter.kernels.random import uniform_at
from mpsfilter.kernels.simd.lanes import fused
from mpsfilter.kernels.simd.quads import load, spread, store
from mpsfilter.kernels.tabulated.products import apply, weigh

#: The search starts at 2 to this power of ticks, which is about the model's shortest time scale.
_FIRST_BIT = 6

#: A chance per tick below this is rounding.
_DARK = 1e-16


class Counters(NamedTuple):
    """A system and its detectors. The matrices are laid out by `tabulated`."""

    powers: Array  # the flow over 1, 2, 4, … ticks
    series: Array  # the terms of its Taylor series, for one tick
    jumps: Array
    labels: Array  # the detector of each jump, or −1
    dead_times: Array  # for each detector
    trace: Array  # as for `multiply`, but padded
    rate: float  # ticks in a unit of time
    duration: float


class Runs(NamedTuple):
    """Runs under way, which `draw_clicks` moves on."""

    keys: Array
    states: Array  # padded
    draws: Array  # how many each has used
    elapsed: Array  # up to the last click that was recorded
    tails: Array  # the time since then
    blind: Array  # (runs, detectors): how much longer each is dead
    counts: Array


@kernel
def draw_clicks(
    counters: Counters, runs: Runs, run: int, waits: Array, channels: Array,
    x: Array, sums: Array, stop: Array,
) -> tuple[int, int]:  # fmt: skip
    """Go on from this run until the output is full. Return the next run, and the clicks made.

    ``x`` has room for two states and for one with each term; ``sums`` for the terms or the jumps.
    """
    made, size, labels = 0, runs.states.shape[1], counters.labels
    while run < len(runs.keys) and made < len(waits) and not stop[0]:
        if size == 4:  # with a constant size the loops vanish
            jump, ended = _advance(counters, runs, run, x, sums, 4)
        else:
            jump, ended = _advance(counters, runs, run, x, sums, size)
        made = recorded(labels, counters.dead_times, runs, run, jump, waits, channels, made)
        run += ended
    return run, made


@kernel
def draw_flowing(
    maps: StripMaps, generator: Combination, room: Workspace, labels: Array, dead_times: Array,
    duration: float, patience: int, runs: Runs, run: int, waits: Array, channels: Array,
) -> tuple[int, int, bool]:  # fmt: skip
    """The same for kets with no table, in steps. Operator 0 is A, and the rest are the jumps.

    Also give up, and say so, once a wait has taken ``patience`` steps.
    """
    ket, places, made, quiet = room.x[0, 0], maps.places, 0, 0
    while run < len(runs.keys) and made < len(waits) and quiet < patience and not room.stop[0]:
        key, draw = runs.keys[run], runs.draws[run]
        left = max(duration - runs.elapsed[run] - runs.tails[run], 0.0)
        most, chosen = min(left, 0.999 * STRIDE / maps.norms[0, 0]), -1
        for i in range(len(places)):
            ket[places[i]] = runs.states[run, i]
        wait = until_jump(maps, generator, room, 1, 0.0, most, uniform_at(key, draw))[1]
        if wait < most:
            chosen = apply_jump(maps, generator, room, 1, wait, uniform_at(key, draw + 1))
        factor = 1 / math.sqrt(dot(ket, ket))
        for i in range(len(places)):
            runs.states[run, i] = factor * ket[places[i]]
        let_pass(runs, run, wait)
        made = recorded(labels, dead_times, runs, run, chosen, waits, channels, made)
        quiet = 0 if chosen >= 0 or wait == left else quiet + 1
        run += wait == left
    return run, made, quiet == patience


@inlined
def let_pass(runs: Runs, run: int, wait: float) -> None:
    """Let some time go by, which took two draws."""
    for detector in range(runs.blind.shape[1]):
        runs.blind[run, detector] -= wait
    runs.draws[run], runs.tails[run] = runs.draws[run] + 2, runs.tails[run] + wait


@inlined
def recorded(
    labels: Array, dead_times: Array, runs: Runs, run: int, jump: int, waits: Array,
    channels: Array, made: int,
) -> int:  # fmt: skip
    """Add a jump to the clicks made, if a live detector sees it. Return their new number."""
    detector = labels[jump] if jump >= 0 else -1
    if detector < 0 or runs.blind[run, detector] > 0:
        return made
    waits[made], channels[made] = runs.tails[run], detector
    runs.elapsed[run] += runs.tails[run]
    runs.tails[run], runs.blind[run, detector] = 0.0, dead_times[detector]
    runs.counts[run] += 1
    return made + 1


@inlined
def _advance(
    counters: Counters, runs: Runs, run: int, x: Array, sums: Array, size: int
) -> tuple[int, bool]:
    """Take a run through its next jump. Return that or −1, and whether the run has ended."""
    key, draw, trace = runs.keys[run], runs.draws[run], counters.trace
    left = max(counters.duration - runs.elapsed[run] - runs.tails[run], 0.0) * counters.rate
    for i in range(size):
        x[i] = runs.states[run, i]
    chance = uniform_at(key, draw)
    at, ticks = _whole_ticks(counters, x, chance, int(left), size)
    most, terms = min(left - ticks, 1.0), len(counters.series)
    expand(counters.series, 0, terms, trace, x, at, sums[:terms], size)
    fraction, jump = crossing(sums[:terms], chance, 0.0, most), -1
    summed(x, terms, fraction, 0, size)
    if fraction < most:
        jump = _chosen(counters, x, sums, uniform_at(key, draw + 1), size)
    at = size if jump >= 0 else 0
    weight = weigh(x, at, at, trace, size)
    factor, wait = 1 / (weight if len(trace) else weight**0.5), (ticks + fraction) / counters.rate
    for i in range(size):
        runs.states[run, i] = factor * x[at + i]
    let_pass(runs, run, wait)
    return jump, fraction == most and ticks == int(left)


@inlined
def _whole_ticks(
    counters: Counters, x: Array, chance: float, most: int, size: int
) -> tuple[int, int]:
    """Wait while the weight stays above ``chance``. Return the state's place, and the ticks."""
    at, ticks, bit, rising = 0, 0, _FIRST_BIT, True
    while bit >= 0:
        survives = ticks + (1 << bit) <= most
        if survives:
            apply(counters.powers, bit * size * size, x, at, size - at, 1, size)
            survives = weigh(x, size - at, size - at, counters.trace, size) > chance
        at, ticks = (size - at, ticks + (1 << bit)) if survives else (at, ticks)
        rising = rising and survives
        bit += 1 if rising else -1
    return at, ticks


@inlined
def expand(
    table: Array, first: int, terms: int, trace: Array, x: Array, at: int, sums: Array, size: int
) -> None:
    """Put the terms of a series on the state into ``x``, and those of its weight into ``sums``."""
    for m in range(len(sums)):
        if m < terms:
            apply(table, (first + m) * size * size, x, at, (2 + m) * size, 1, size)
        total = 0.0
        for a in range(max(m - terms + 1, 0), 1 if len(trace) else min(m + 1, terms)):
            total += weigh(x, (2 + a) * size, (2 + m - a) * size, trace, size)
        sums[m] = total


@inlined
def summed(x: Array, terms: int, t: float, out: int, size: int) -> None:
    """Put the sum of those terms, with the powers of t, at ``out``."""
    for i in range(0, size, 4):
        value = spread(0)
        for m in range(terms - 1, -1, -1):
            value = fused(spread(t), value, load(x, (2 + m) * size + i))
        store(x, out + i, value)


@inlined
def crossing(polynomial: Array, level: float, low: float, most: float) -> float:
    """Return where a falling polynomial comes down to a level, or ``most`` if it has not yet."""
    high, t, terms = most, most, len(polynomial)
    for _ in range(60):
        value = slope = 0.0
        for m in range(terms - 1, -1, -1):
            value, slope = value * t + polynomial[m], slope * t + value
        low, high = (t, high) if value > level else (low, t)
        step = (level - value) / slope
        if low == high:
            break
        if not low <= t + step <= high:
            t = (low + high) / 2
        elif abs(step) < 1e-8:  # Newton's error is then its square
            return t + step
        else:
            t += step
    return t


@inlined
def _chosen(counters: Counters, x: Array, sums: Array, uniform: float, size: int) -> int:
    """Draw a jump, and put what it makes of the first state in ``x`` into the second."""
    total, last = 0.0, len(counters.jumps) - 1
    for jump in range(last + 1):
        apply(counters.jumps, jump * size * size, x, 0, size, 1, size)
        total += max(weigh(x, size, size, counters.trace, size), 0.0)
        sums[jump] = total
    if not total > _DARK * weigh(x, 0, 0, counters.trace, size):
        return -1
    for jump in range(last):
        if uniform * total < sums[jump]:
            apply(counters.jumps, jump * size * size, x, 0, size, 1, size)
            return jump
    return last
