"""Turn waits and signals into the events that `products` runs."""

import math

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.simd.quads import entry


@kernel
def split_waits(
    waits: Array, codes: Array, rate: float, bits: int, firsts: Array, factors: Array,
    scales: Array, lookups: Array, fractions: Array, logs: Array,
) -> None:  # fmt: skip
    """Write ``waits · rate`` as digits of so many bits, and a fraction.

    Digit n of level l has the place ``firsts[code] + (l << bits) + n``. The ``scales`` of those
    places, and ``factors[code]``, add up to ``logs``.
    """
    for e in range(len(waits)):
        whole, code = int(waits[e] * rate), entry(codes, e)
        fractions[e], log = waits[e] * rate - whole, entry(factors, code)
        for level in range(lookups.shape[1]):
            digit = (whole >> (bits * level)) & ((1 << bits) - 1)
            place = entry(firsts, code) + (level << bits) + digit
            lookups[e, level] = place if digit else -1
            log += entry(scales, place)
        logs[e] = log


@kernel
def polynomials(x: Array, hermite: int, orders: Array, values: Array, out: Array) -> None:
    """``out[e, t] = Π_f P(x[e, f])``, where P has the degree ``orders[f, t]``.

    It is Hermite's for the first ``hermite`` factors, and a plain power for the rest.
    """
    for e in range(len(x)):
        for t in range(out.shape[1]):
            out[e, t] = 1.0
        for f in range(len(orders)):
            weight_by(x[e, f], 1.0 * (f < hermite), orders[f], values, out[e])


@inlined
def weight_by(x: float, hermite: float, orders: Array, values: Array, weights: Array) -> None:
    """Multiply each weight by a power of x or, if ``hermite`` is 1, by a Hermite polynomial."""
    before, value, order = 0.0, 1.0, 0.0
    for m in range(len(values)):
        values[m] = value
        before, value, order = value, x * value - order * before, order + hermite
    for m in range(len(weights)):
        weights[m] *= entry(values, entry(orders, m))


@kernel
def cut_at_revivals(
    waits: Array, codes: Array, dead: Array, remaining: Array,
    lengths: Array, masks: Array, sources: Array,
) -> int:  # fmt: skip
    """Cut waits wherever a detector comes back to life, and return the number of pieces.

    A wait ends in a click of detector ``code − 1``, or for the code 0 with its run. Each piece gets
    its length, a bit for each dead detector, and the number of the wait that it ends, or −1.
    A click in its own dead time, at the end of wait e, gives ``−1 − e``.
    """
    count, elapsed = 0, 0.0
    for e in range(len(waits)):
        left, elapsed = waits[e], elapsed + waits[e]
        while True:
            mask, step = 0, math.inf
            for c in range(len(dead)):
                if remaining[c] > 0:
                    mask, step = mask | 1 << c, min(step, remaining[c])
            last, step = step > left, min(step, left)
            lengths[count], masks[count], sources[count] = step, mask, e if last else -1
            count, left = count + 1, left - step
            for c in range(len(dead)):
                remaining[c] -= step
            if last:
                break
        detector = codes[e] - 1
        if detector < 0:
            elapsed = 0.0
            for c in range(len(dead)):
                remaining[c] = 0.0
        elif remaining[detector] > 1e-9 * dead[detector] + 1e-15 * elapsed:  # beyond rounding
            return -1 - e
        else:
            remaining[detector] = dead[detector]
    return count


@kernel
def projectors(vectors: Array, out: Array) -> None:
    """Fill each row with ``Re X + Im X``, where X is the projector on a vector."""
    k = vectors.shape[1]
    for e in range(len(vectors)):
        for i in range(k):
            for j in range(k):
                x = vectors[e, i] * vectors[e, j].conjugate()
                out[e, i * k + j] = x.real + x.imag


@kernel
def spell(codes: Array, offsets: Array, letters: int, length: int, words: Array) -> None:
    """Number the words of so many codes that each piece is made of. Its last may be shorter.

    All the words of one letter come first, then those of two, and so on. The last letter is the
    leading digit.
    """
    count = 0
    for piece in range(len(offsets) - 1):
        for start in range(offsets[piece], offsets[piece + 1], length):
            word = 0
            for e in range(min(start + length, offsets[piece + 1]) - 1, start - 1, -1):
                word = word * letters + entry(codes, e) + 1
            words[count], count = word - 1, count + 1
