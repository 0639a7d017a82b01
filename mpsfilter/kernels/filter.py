"""The measurement filter, with and without an absorber.

Both keep a state ψ and a vector v, the conditional state at θ₀ and its derivative. A step maps
them to ``a_i = W_i ψ`` and ``u_i = W_i v + h_i ψ``, chooses a basis from those, and projects on
the outcome. With an absorber ``a_i = δ_i0 ψ``, so ψ never moves and ``h_i ψ`` is a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpsfilter._inputs import Array
from mpsfilter.kernels.bases import balanced_basis, unbiased_basis
from mpsfilter.kernels.compile import inlined, kernel
from mpsfilter.kernels.lanes import abs2, anywhere, conj, sqrt, where
from mpsfilter.kernels.step import emit, inner, norm2, project, scale


class Operators(NamedTuple):
    """What a filter is made of, at θ₀. Parts that it does not use are empty."""

    kraus: Array  # (k, d, d)
    absorber: Array  # (k, r, k, r), as `emit` takes it
    source: Array  # (k, d r): the constant h_i ψ, with an absorber
    drive: Array  # (k, d, d): h, without an absorber


class Memory(NamedTuple):
    """A filter's state and scratch space."""

    kets: Array  # (2, d r): ψ and v
    images: Array  # (3, k, d r): a, u and scratch
    pair: Array  # (2, k, k): scratch for the construction of the basis
    basis: Array  # (k, k): its rows are the vectors to measure next


def allocate(zeros: Callable[..., Array], k: int, size: int) -> Memory:
    """Return the memory of a filter, made of ``zeros(*shape)``."""
    return Memory(zeros(2, size), zeros(3, k, size), zeros(2, k, k), zeros(k, k))


@inlined
def choose_with_absorber(operators: Operators, memory: Memory) -> None:
    """Compute u and the next basis, for a filter with an absorber."""
    psi, v = memory.kets[0], memory.kets[1]
    u, b = memory.images[1], memory.pair[0, 0]
    emit(operators.kraus, operators.absorber, v, memory.images[2], u)
    for i in range(len(u)):
        for p in range(len(v)):
            u[i, p] = u[i, p] + operators.source[i, p]
        if i:
            b[i] = inner(psi, u[i])
    unbiased_basis(b, memory.basis)


@inlined
def observe_with_absorber(memory: Memory, vector: Array) -> None:
    """``v ← ⟨e|u⟩ / ⟨e|0⟩``, for the measured vector e."""
    v, scaled = memory.kets[1], memory.pair[1, 0]
    inverse = conj(vector[0]) * (1.0 / abs2(vector[0]))
    for i in range(len(vector)):
        scaled[i] = inverse * vector[i]
    project(scaled, memory.images[1], v)
    _restrain(v)


@inlined
def choose_bare(operators: Operators, memory: Memory) -> None:
    """Compute a, u and the next basis, for a filter without an absorber."""
    psi, v = memory.kets[0], memory.kets[1]
    a, u, driven = memory.images[0], memory.images[1], memory.images[2]
    emit(operators.kraus, operators.absorber, psi, a, a)
    emit(operators.kraus, operators.absorber, v, u, u)
    emit(operators.drive, operators.absorber, psi, driven, driven)
    for i in range(len(u)):
        for p in range(len(v)):
            u[i, p] = u[i, p] + driven[i, p]
    pair = memory.pair
    for i in range(len(u)):
        for j in range(i + 1):
            pair[0, i, j] = inner(a[j], a[i])
            pair[1, i, j] = 1j * (inner(a[j], u[i]) - inner(u[j], a[i]))
            pair[0, j, i] = conj(pair[0, i, j])
            pair[1, j, i] = conj(pair[1, i, j])
    balanced_basis(pair, memory.basis)


@inlined
def observe_bare(memory: Memory, vector: Array) -> None:
    """``ψ ← ⟨e|a⟩`` and ``v ← ⟨e|u⟩``; then divide both by ‖ψ‖ and remove ψ from v."""
    psi, v = memory.kets[0], memory.kets[1]
    project(vector, memory.images[0], psi)
    project(vector, memory.images[1], v)
    factor = 1.0 / sqrt(norm2(psi))
    scale(psi, factor)
    along = inner(psi, v)
    for p in range(len(v)):
        v[p] = factor * (v[p] - along * psi[p])
    _restrain(v)


@inlined
def _restrain(v: Array) -> None:
    """Keep v finite. Outcomes from a θ far from θ₀ can make it grow exponentially.

    By the time this acts the source term is lost in rounding, and only v's direction counts.
    """
    huge = norm2(v) > 1e120
    if anywhere(huge):
        scale(v, where(huge, 1e-20, 1.0))


@kernel
def advance(
    kraus: Array,
    absorber: Array,
    source: Array,
    drive: Array,
    kets: Array,
    images: Array,
    pair: Array,
    basis: Array,
    vectors: Array,
    step: int,
    outcome: int,
) -> None:
    """Take one step of a single filter. The arrays are passed flat, which is quicker.

    The measured vector is row ``outcome`` of the basis, which is copied to ``vectors[step]``, or
    if ``outcome`` is negative, what is there already. A negative ``step`` observes nothing.
    """
    operators, memory = Operators(kraus, absorber, source, drive), Memory(kets, images, pair, basis)
    if step >= 0 and outcome >= 0:
        for i in range(len(basis)):
            vectors[step, i] = basis[outcome, i]
    if len(source):
        if step >= 0:
            observe_with_absorber(memory, vectors[step])
        choose_with_absorber(operators, memory)
    else:
        if step >= 0:
            observe_bare(memory, vectors[step])
        choose_bare(operators, memory)
