"""One step of a chain: a unit meets the system, then the absorber, and is measured.

A state of system ⊗ absorber is a flat vector of length d r. Together with a unit it is a
``(k, d r)`` array. No operator on the joint space is formed, so a step costs O(d³) when r = d.
"""

from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.sparse import Compressed, Product, apply
from mpsfilter.kernels.compiler.compile import inlined
from mpsfilter.kernels.simd.lanes import abs2, conj, fused, where
from mpsfilter.kernels.simd.storage import flat

#: An outcome with a smaller conditional probability has an amplitude of mere rounding error.
IMPOSSIBLE = 1e-30


def unit_first(unitaries: Array, k: int) -> Array:
    """Reshape unitaries on absorber ⊗ unit, ``(..., r k, r k)``, to ``(..., k, r, k, r)``."""
    r = unitaries.shape[-1] // k
    return unitaries.reshape(*unitaries.shape[:-2], r, k, r, k).swapaxes(-4, -3).swapaxes(-2, -1)


def absorption(unitary: Array, k: int, d: int) -> Product:
    """Return the action of a unitary on absorber ⊗ unit, on a ``(k, d r)`` array."""
    r = len(unitary) // k
    places = (d * r * np.arange(k)[:, None] + np.arange(r)).ravel()
    matrix = unit_first(unitary, k).reshape(k * r, k * r)
    return Product(matrix, places, places, range(0, d * r, r))


@inlined
def emit(kraus: Compressed, absorber: Compressed, state: Array, scratch: Array, out: Array) -> None:
    """``out[a, j] = Σ_i (K_ai ⊗ V_ji) state`` for each branch a, where ``V_ji = ⟨j|V|i⟩``.

    An ``absorber`` with no terms stands for the identity.
    """
    absorbed = len(absorber) > 1
    apply(kraus, state, flat(scratch) if absorbed else flat(out))
    for branch in range(len(out) if absorbed else 0):
        apply(absorber, flat(scratch[branch]), flat(out[branch]))


@inlined
def amplitude(vector: Array, joint: Array, p: int) -> Any:
    """Entry p of ``⟨vector|joint⟩``."""
    total = conj(vector[0]) * joint[0, p]
    for i in range(1, len(vector)):
        total = fused(conj(vector[i]), joint[i, p], total)
    return total


@inlined
def project(vector: Array, joint: Array, out: Array) -> None:
    """``out = ⟨vector|joint⟩``: what is left when the unit is found in ``vector``."""
    for p in range(len(out)):
        out[p] = amplitude(vector, joint, p)


@inlined
def inner(bra: Array, ket: Array) -> Any:
    """``⟨bra|ket⟩``."""
    total = conj(bra[0]) * ket[0]
    for p in range(1, len(bra)):
        total = fused(conj(bra[p]), ket[p], total)
    return total


@inlined
def norm2(state: Array) -> Any:
    """``⟨state|state⟩``."""
    total = abs2(state[0])
    for p in range(1, len(state)):
        total += abs2(state[p])
    return total


@inlined
def scale(state: Array, factor: Any) -> None:
    """Multiply a vector in place."""
    for p in range(len(state)):
        state[p] = factor * state[p]


@inlined
def take(options: Array, chosen: Any, out: Array) -> None:
    """``out = options[chosen]``, flattened, lane by lane."""
    for p in range(len(out)):
        value = +flat(options[0])[p]
        for way in range(1, len(options)):
            value = where(chosen > way - 0.5, flat(options[way])[p], value)
        out[p] = value
