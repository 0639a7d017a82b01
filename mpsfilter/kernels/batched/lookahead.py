"""The filter that knows about loss: it keeps a density matrix ρ and a derivative σ, both at θ₀.

For a unit vector e, let R and U be what ρ and σ become if e is found, before they are normalised.
With ``p = Tr R`` and the score's increment ``s = Tr U / p``, the basis is chosen to maximise

    J = Σ_e p s² + (keep · ‖U − sR‖² + purity · ‖R‖²) / p:

the information now, and rewards for what stays in the system and for knowing its state. The norm
is that of Hilbert and Schmidt.

A Hermitian matrix X is held as the real vector ``Re X + Im X``, which keeps inner products. Two
such vectors share one complex array: ``ρ + iσ``, or ``R + iU``.

With several parameters there is a σ for each of q directions in θ, and their J are added. The
lengths of the directions set their weights. The memory is

    state (q + …, d²): ρ + iσ for each direction, and then the running sums of s_a s_b, flat;
    images (2 + …, q, units, d²): R + iU for each coordinate of the unit, and scratch;
    pair (q, 3, 4, 4): what `sphere` needs.
"""

import math
from typing import Any, NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.batched.conditions import rotate
from mpsfilter.kernels.batched.filters import Memory
from mpsfilter.kernels.batched.images import find_images
from mpsfilter.kernels.batched.sphere import best_rotation, merit
from mpsfilter.kernels.batched.step import inner, take
from mpsfilter.kernels.compiler.compile import inlined
from mpsfilter.kernels.simd.lanes import abs2, conj, fused, imag, join, real, sqrt, where
from mpsfilter.kernels.simd.storage import flat

#: This much of the maximally mixed state is added at each step. It outweighs rounding, so ρ stays
#: positive, and it lets the filter recover from an outcome that is impossible at θ₀.
_DOUBT = 1e-13

#: How often each pair of vectors is turned, if there are more than two.
_SWEEPS = 3


class QubitRule(NamedTuple):
    """Any basis of a two-level unit: the ``frame``, turned to the best point of the sphere."""

    maps: Any  # what `find_images` takes, for half of the frame's 1, X, Y and Z
    weights: Array  # keep, purity, and a probability below which outcomes count for less
    frame: Array  # (entries, 2, 2): vectors in rows
    trials: Array  # for each entry, rotations z to try, from 0 outwards

    def at(self, entry: int) -> "QubitRule":
        return QubitRule((self.maps, entry), self.weights, self.frame[entry], self.trials[entry])

    def choose(self, memory: Memory) -> None:
        find_images(self.maps, memory.state, memory.images)
        _start(self.frame, memory.basis)
        _turn(memory.images[0], memory, 0, 1, self.weights, self.trials)

    def observe(self, memory: Memory, vector: Array) -> None:
        a, b = inner(self.frame[0], vector), inner(self.frame[1], vector)
        across, along = 2.0 * conj(a) * b, abs2(a) - abs2(b)
        for way in range(len(memory.pair)):
            parts = memory.images[0, way]
            for row in range(parts.shape[1]):
                total = fused(real(across), parts[1, row], parts[0, row])
                total = fused(imag(across), parts[2, row], total)
                memory.state[way, row] = fused(along, parts[3, row], total)
        _normalise(memory)


class FreeRule(NamedTuple):
    """Any basis of a larger unit. Each pair of vectors in turn is treated as a qubit."""

    maps: Any  # the same, for each real coordinate of |e⟩⟨e|
    weights: Array
    frame: Array  # (entries, k, k)
    trials: Array  # (entries, k, k, count), for each pair

    def at(self, entry: int) -> "FreeRule":
        return FreeRule((self.maps, entry), self.weights, self.frame[entry], self.trials[entry])

    def choose(self, memory: Memory) -> None:
        basis, images, k = memory.basis, memory.images, len(self.frame)
        find_images(self.maps, memory.state, memory.images)
        _start(self.frame, basis)
        for _ in range(_SWEEPS):
            for a in range(k - 1):
                for b in range(a + 1, k):
                    for way in range(len(memory.pair)):
                        _pauli_images(images[0, way], basis[a], basis[b], images[1, way])
                    _turn(images[1], memory, a, b, self.weights, self.trials[a, b])

    def observe(self, memory: Memory, vector: Array) -> None:
        _condition(memory, vector)


class AmongRule(NamedTuple):
    """The best of a list of bases."""

    maps: Any
    weights: Array
    bases: Array  # (count, k, k), vectors in rows

    def at(self, entry: int) -> "AmongRule":
        return AmongRule((self.maps, entry), self.weights, self.bases)

    def choose(self, memory: Memory) -> None:
        find_images(self.maps, memory.state, memory.images)
        image, best, chosen = memory.images[1, 0, 0], -1.0, 0.0
        for number in range(len(self.bases)):
            total = 0.0
            for vector in self.bases[number]:
                for way in range(len(memory.pair)):
                    _image(memory.images[0, way], vector, vector, 1.0, image)
                    squares, cross = _products(image, image)
                    total += merit(_trace(image), squares, cross, self.weights)
            better = total > best * (1 + 1e-12)  # rounding must not break a tie
            best, chosen = where(better, total, best), where(better, float(number), chosen)
        take(self.bases, chosen, flat(memory.basis))

    def observe(self, memory: Memory, vector: Array) -> None:
        _condition(memory, vector)


@inlined
def _condition(memory: Memory, vector: Array) -> None:
    for way in range(len(memory.pair)):
        _image(memory.images[0, way], vector, vector, 1.0, memory.state[way])
    _normalise(memory)


@inlined
def _image(images: Array, a: Array, b: Array, phase: Any, out: Array) -> None:
    """Set ``out`` to ``R + iU`` for the Hermitian part of ``phase |a⟩⟨b|``."""
    k = len(a)
    for row in range(len(out)):
        out[row] = 0.0
    for i in range(k):
        for j in range(k):
            entry = phase * a[i] * conj(b[j]) + conj(phase * a[j]) * b[i]
            coordinate = 0.5 * (real(entry) + imag(entry))
            for row in range(len(out)):
                out[row] = fused(coordinate, images[i * k + j, row], out[row])


@inlined
def _trace(image: Array) -> Any:
    d = int(math.sqrt(len(image)) + 0.5)
    total = +image[0]
    for row in range(d + 1, len(image), d + 1):
        total += image[row]
    return total


@inlined
def _products(x: Array, y: Array) -> tuple[Any, Any]:
    """Return ``⟨R, R'⟩ + i⟨U, U'⟩`` and ``⟨R, U'⟩ + ⟨U, R'⟩``, for two images."""
    first = second = cross = 0.0
    for row in range(len(x)):
        first = fused(real(x[row]), real(y[row]), first)
        second = fused(imag(x[row]), imag(y[row]), second)
        cross = fused(real(x[row]), imag(y[row]), fused(imag(x[row]), real(y[row]), cross))
    return join(first, second), cross


@inlined
def _pauli_images(images: Array, a: Array, b: Array, out: Array) -> None:
    """Set ``out`` to the images of half of 1, X, Y and Z, on the plane of two vectors."""
    for part in range(4):
        phase = -1j if part == 2 else 1 + 0j
        _image(images, b if part == 3 else a, b if part else a, phase, out[part])
    for row in range(out.shape[1]):
        top, bottom = 0.5 * out[0, row], 0.5 * out[3, row]
        out[0, row], out[3, row] = top + bottom, top - bottom


@inlined
def _start(frame: Array, basis: Array) -> None:
    for e in range(len(frame)):
        for i in range(len(frame)):
            basis[e, i] = frame[e, i]


@inlined
def _turn(parts: Array, memory: Memory, a: int, b: int, weights: Array, trials: Array) -> None:
    """Take vectors a and b to the best ``a + zb`` and ``b − z̄a``, given their Pauli images."""
    for way in range(len(parts)):
        pair, own = memory.pair[way], parts[way]
        for i in range(4):
            pair[2, 0, i] = _trace(own[i])
            for j in range(i + 1):
                squares, cross = _products(own[i], own[j])
                times = 2.0 if j < i else 1.0
                pair[0, i, j], pair[1, i, j] = times * squares, times * cross
    z = best_rotation(memory.pair, weights, trials)
    cosine = 1.0 / sqrt(1.0 + abs2(z))
    rotate(memory.basis, a, b, cosine, cosine * z)


@inlined
def _normalise(memory: Memory) -> None:
    """Turn each ``R + iU`` into the next state, and add ``s_a s_b`` to its sum, for b ≤ a."""
    q, size, scores = len(memory.pair), memory.state.shape[1], memory.images[1, :, 0, 0]
    sums = flat(memory.state)[q * size :]
    for a in range(q):
        s = _divide(memory.state[a])
        scores[a] = s
        for b in range(a + 1):
            sums[a * q + b] = sums[a * q + b] + s * real(scores[b])


@inlined
def _divide(state: Array) -> Any:
    """``ρ ← R / p`` and ``σ ← U / p − sρ``. Return s."""
    d = int(math.sqrt(len(state)) + 0.5)
    for row in range(0, len(state), d + 1):
        state[row] = state[row] + _DOUBT / d
    trace = _trace(state)
    inverse = 1.0 / real(trace)
    s = imag(trace) * inverse
    # Outcomes from a distant θ can make σ grow without limit, and then only its direction counts.
    shrink = where(s * s > 1e60, 1e-10, 1.0) * inverse
    for row in range(len(state)):
        rho = real(state[row])
        state[row] = join(inverse * rho, shrink * fused(-s, rho, imag(state[row])))
    return s
