"""One step of a chain: a unit meets the system, then the absorber, and is measured.

A state of system ⊗ absorber is a flat vector of length d r. Together with a unit it is a
``(k, d r)`` array. No operator on the joint space is formed, so a step costs O(d³) when r = d.
"""

from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined
from mpsfilter.kernels.lanes import abs2, conj, fused, where
from mpsfilter.kernels.sparse import Operator, Product, apply

#: An outcome with a smaller conditional probability has an amplitude of mere rounding error.
IMPOSSIBLE = 1e-30


def unit_first(unitaries: Array, k: int) -> Array:
    """Reshape unitaries on absorber ⊗ unit, ``(..., r k, r k)``, to ``(..., k, r, k, r)``."""
    r = unitaries.shape[-1] // k
    return unitaries.reshape(*unitaries.shape[:-2], r, k, r, k).swapaxes(-4, -3).swapaxes(-2, -1)


def absorption(unitary: Array, branches: int, k: int, d: int) -> Product:
    """Return the action of a unitary on absorber ⊗ unit, on a stack ``(branches, k, d r)``."""
    r = len(unitary) // k
    places = (d * r * np.arange(branches * k)[:, None] + np.arange(r)).ravel()
    matrix = np.kron(np.eye(branches), unit_first(unitary, k).reshape(k * r, k * r))
    return Product(matrix, places, places, range(0, d * r, r))


@inlined
def _apply_dense(kraus: Array, state: Array, out: Array) -> None:
    """``out[i] = (K_i ⊗ 1) state``."""
    k, d, _ = kraus.shape
    r = len(state) // d
    for i in range(k):
        for a in range(d):
            for c in range(r):
                total = kraus[i, a, 0] * state[c]
                for b in range(1, d):
                    total += kraus[i, a, b] * state[b * r + c]
                out[i, a * r + c] = total


@inlined
def emit(kraus: Operator, absorber: Operator, state: Array, scratch: Array, out: Array) -> None:
    """``out[j] = Σ_i (K_i ⊗ V_ji) state``, where ``V_ji = ⟨j|V|i⟩``. All three arrays are flat.

    An empty ``absorber`` stands for the identity.
    """
    apply(kraus, state, scratch if len(absorber) else out)
    apply(absorber, scratch, out)


@inlined
def step_onto(vector: Array, kraus: Array, absorber: Array, state: Array, scratch: Array) -> None:
    """Do `emit` and then `project`, in place. ``scratch`` is ``(2, k, d r)``.

    The operators are dense, and may differ by lane. ``absorber[j, :, i, :]`` is ``V_ji``.
    Projecting the absorber first leaves one of its k outputs to compute.
    """
    emitted, row = scratch[0], scratch[1]
    _apply_dense(kraus, state, emitted)
    if not len(absorber):
        project(vector, emitted, state)
    k, r = len(kraus), absorber.shape[1]
    for c in range(r):
        for i in range(k):
            for b in range(r):
                total = conj(vector[0]) * absorber[0, c, i, b]
                for j in range(1, k):
                    total += conj(vector[j]) * absorber[j, c, i, b]
                row[i, b] = total
        for a in range(0, len(state), r):
            total = 0j
            for i in range(k):
                for b in range(r):
                    total += row[i, b] * emitted[i, a + b]
            state[a + c] = total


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
    """``out = options[chosen]``, lane by lane."""
    for p in range(len(out)):
        value = +options[0, p]
        for way in range(1, len(options)):
            value = where(chosen > way - 0.5, options[way, p], value)
        out[p] = value
