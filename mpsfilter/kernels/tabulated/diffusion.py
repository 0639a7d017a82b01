"""Draw the bins of currents from their exact density, ``φ(x) Σ He_m(x) Tr A_m ρ``.

The channels are drawn in turn. A Hermite polynomial of any degree but 0 has the mean 0, so summing
over the later channels only drops their terms.
"""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.random import uniform_at
from mpsfilter.kernels.tabulated.encoding import weight_by
from mpsfilter.kernels.tabulated.products import apply, mix, weigh

#: No draw is further than this from the centre, in units of the noise.
_FARTHEST = 14.0


class Orders(NamedTuple):
    """The terms of a series."""

    orders: Array  # (channels, terms): the degree of each channel's polynomial
    lasts: Array  # (terms,): the last channel in which that is not 0
    powers: Array  # (variables, terms): those of the factors, or no rows if no angle turns
    degree: int


class Scratch(NamedTuple):
    """Room for one bin."""

    traces: Array  # (terms,): Tr A_m ρ
    weights: Array  # (terms,): receives the weight of each A_m
    polynomial: Array  # (degree + 1,)
    x: Array  # (channels,): receives the draws


@kernel
def draw_currents(
    table: Array, rows: Array, trace: Array, terms: Orders, codes: Array, factors: Array,
    parts: int, keys: Array, start: Array, out: Array,
    scratch: Scratch, state: Array, mixture: Array, stop: Array,
) -> None:  # fmt: skip
    """Add to ``out``, ``(runs, channels, bins)``, the x of each of a bin's ``parts``.

    ``table`` holds the A_m of each setting, and ``rows`` their traces. ``codes`` has the setting
    of each part of each bin, and both axes repeat. ``state`` has room for two.
    """
    size, count, channels = len(trace), len(scratch.traces), out.shape[1]
    for run in range(len(keys)):
        at, draw = 0, 0
        for i in range(size):
            state[i] = start[i]
        for place in range(out.shape[2]):
            own = place % len(codes)
            for part in range(parts):
                if stop[0]:
                    return
                first = codes[own, min(part, codes.shape[1] - 1)] * count
                for m in range(count):
                    scratch.traces[m] = weigh(state, at, at, rows[first + m], size)
                _draw_bin(terms, factors, own, keys[run], draw, scratch)
                mix(
                    table,
                    first * size * size,
                    scratch.weights[None, :],
                    0,
                    (0, 0.0),
                    size * size,
                    mixture,
                )
                apply(mixture, 0, state, at, size - at, 1, size)
                at, draw = size - at, draw + channels
                factor = 1 / weigh(state, at, at, trace, size)
                for i in range(at, at + size):
                    state[i] *= factor
                for channel in range(channels):
                    out[run, channel, place] += scratch.x[channel]


@inlined
def _draw_bin(
    terms: Orders, factors: Array, place: int, key: np.uint64, draw: int, scratch: Scratch
) -> None:
    (orders, lasts, powers, degree), (traces, weights, polynomial, x) = terms, scratch
    for m in range(len(weights)):
        weights[m] = 1.0
    for v in range(len(powers)):
        weight_by(factors[place, v], 0.0, powers[v], polynomial, weights)
    for channel in range(len(x)):
        for order in range(degree + 1):
            polynomial[order] = 0.0
        for m in range(len(weights)):
            if lasts[m] <= channel:
                polynomial[orders[channel, m]] += weights[m] * traces[m]
        x[channel] = quantile(polynomial, uniform_at(key, draw + channel))
        weight_by(x[channel], 1.0, orders[channel], polynomial, weights)


@inlined
def quantile(c: Array, uniform: float) -> float:
    """Solve ``c_0 Φ(x) − φ(x) Σ c_m He_{m−1}(x) = c_0 · uniform``, by Halley's method."""
    side, tail = math.copysign(1.0, uniform - 0.5), min(uniform, 1 - uniform)
    t = math.sqrt(-2 * math.log(tail))  # the normal quantile, to 3e-3 (Abramowitz and Stegun)
    z = side * (t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)))
    mean, low, high = c[1] / c[0], -_FARTHEST, _FARTHEST
    x = min(max(mean + z * math.sqrt(max(1 + 2 * c[2] / c[0] - mean * mean, 0.1)), low), high)
    for _ in range(100):
        before, value, order, below, density, fall = 0.0, 1.0, 0.0, 0.0, 0.0, 0.0
        for m in range(len(c)):
            after = x * value - order * before
            below += c[m] * before
            density += c[m] * value
            fall += c[m] * after
            before, value, order = value, after, order + 1
        normal = math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
        excess = side * c[0] * (tail - 0.5 * math.erfc(side * x * 0.5**0.5)) - normal * below
        low, high = (low, x) if excess > 0 else (x, high)
        newton = -excess / (normal * density)
        step = newton / (1 - newton * fall / (2 * density))
        if not (density > 0 and low <= x + step <= high and 0.5 * step**2 <= newton * step):
            x = (low + high) / 2
        elif abs(newton) < 2e-5:  # Halley's error is then its cube
            return x + step
        else:
            x += step
    return x
