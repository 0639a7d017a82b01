"""Search the Bloch sphere of two vectors for the basis that `lookahead` values most.

What follows an outcome is linear in its projector (1 ± xX ± yY ± wZ)/2. So J needs only the traces
and the products of the four Pauli images, which a ``pair`` holds for each direction in θ:

    pair[0, i, j] = ⟨R_i, R_j⟩ + i⟨U_i, U_j⟩,   pair[1, i, j] = ⟨R_i, U_j⟩ + ⟨U_i, R_j⟩,
    pair[2, 0, i] = Tr R_i + i Tr U_i.

Only j ≤ i is kept, so the entries with j < i are doubled.
"""

from typing import Any

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined
from mpsfilter.kernels.simd.lanes import abs2, fused, imag, real, sqrt, where

#: The rounds of local search that follow the best trial.
_ROUNDS = 2


@inlined
def merit(trace: Any, squares: Any, cross: Any, weights: Array) -> Any:
    """Return one outcome's term of J, from its image's trace and products with itself."""
    inverse = 1.0 / (real(trace) + weights[2])
    s = imag(trace) * inverse
    kept = fused(s, fused(s, real(squares), -cross), imag(squares))
    return fused(s, imag(trace), fused(weights[0], kept, weights[1] * real(squares)) * inverse)


@inlined
def _value(pairs: Array, weights: Array, z: Any) -> Any:
    """Return the two vectors' part of J after the rotation z, in a time free of d and k."""
    scale = 2.0 / (1.0 + abs2(z))
    x, y, w = scale * real(z), scale * imag(z), scale - 1.0  # the Bloch vector
    total = _both(pairs[0], weights, x, y, w)
    for way in range(1, len(pairs)):
        total += _both(pairs[way], weights, x, y, w)
    return total


@inlined
def _both(pair: Array, weights: Array, x: Any, y: Any, w: Any) -> Any:
    trace = _linear(pair[2, 0, 1], pair[2, 0, 2], pair[2, 0, 3], x, y, w)
    squares, odd_squares = _form(pair[0], x, y, w)
    cross, odd_cross = _form(pair[1], x, y, w)
    plus = merit(pair[2, 0, 0] + trace, squares + odd_squares, real(cross + odd_cross), weights)
    minus = merit(pair[2, 0, 0] - trace, squares - odd_squares, real(cross - odd_cross), weights)
    return plus + minus


@inlined
def _form(m: Array, x: Any, y: Any, w: Any) -> tuple[Any, Any]:
    """Return the even and odd parts of a lower triangular form at (1, x, y, w)."""
    even = fused(x * x, m[1, 1], fused(y * y, m[2, 2], fused(w * w, m[3, 3], m[0, 0])))
    even = fused(x * y, m[2, 1], fused(x * w, m[3, 1], fused(y * w, m[3, 2], even)))
    return even, _linear(m[1, 0], m[2, 0], m[3, 0], x, y, w)


@inlined
def _linear(a: Any, b: Any, c: Any, x: Any, y: Any, w: Any) -> Any:
    return fused(x, a, fused(y, b, w * c))


@inlined
def best_rotation(pairs: Array, weights: Array, trials: Array) -> Any:
    """Take the best trial, and then try steps to four sides, and the top of their parabolas."""
    best, found = -1.0, 0j
    for z in trials:
        value = _value(pairs, weights, z)
        better = value > best * (1 + 1e-12)  # rounding must not break a tie
        best, found = where(better, value, best), where(better, z, found)
    step = 0.3 * sqrt(abs2(found) + abs2(trials[1]))
    for _ in range(_ROUNDS):
        centre, height, jump, ahead = found, best, 0j, 0.0
        for side in range(5):
            direction = (1 + 0j, -1 + 0j, 1j, -1j, 0j)[side]
            z = centre + step * (direction if side < 4 else jump)
            value = _value(pairs, weights, z)
            if side % 2:
                bend = 4.0 * height - 2.0 * (ahead + value)
                slope = value - ahead
                jump += direction * where(bend * bend > slope * slope, slope / bend, 0.0)
            ahead, better = value, value > best * (1 + 1e-12)
            best, found = where(better, value, best), where(better, z, found)
        step = 0.5 * step
    return found
